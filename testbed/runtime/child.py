"""The processes that a run starts: `python -m testbed.runtime.child NAME=DESCRIPTOR …`.

This fork server imports the code and loads the kernels, forks once for each name, and reports how
each child ends. It never receives a plan and has no thread when it forks, so a child inherits
nothing else.

Each child receives its plan on its own pipe, which DESCRIPTOR names and the coordinator holds open.
The pipe closes if the coordinator dies for any reason, and the child then ends.
"""

import contextlib
import functools
import gc
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path

from testbed.config.plan import AIR, smallest_plan
from testbed.config.run_plan import RunPlan
from testbed.errors import InputError, RunError
from testbed.nodes.decoding import warm_up
from testbed.runtime import node_loop
from testbed.runtime.launcher import Exited

ORPHAN_GRACE_S = 4.0  # the time in which a child without a coordinator must silence its radio


def main(arguments: list[str]) -> int:
    """Fork the children, and wait for them. Each child also returns from this function."""
    pipes = {name: Connection(int(fd)) for name, fd in (a.split("=") for a in arguments)}
    gc.set_threshold(50_000)
    with _ending_if_closed(pipes.values()):  # the first compilation takes half a minute
        warm_up(smallest_plan())
    gc.freeze()  # otherwise each child's collector would touch, and so copy, every inherited page
    wires = {name: socket.socketpair() for name in pipes if name != AIR}
    ends = {name: {AIR: near} for name, (near, _) in wires.items()}
    ends[AIR] = {name: far for name, (_, far) in wires.items()}
    forked: dict[int, Connection] = {}
    for name, pipe in pipes.items():
        if not (process_id := os.fork()):
            _close(other for other in pipes.values() if other is not pipe)
            _close(end for owner in ends if owner != name for end in ends[owner].values())
            return _serve(name, pipe, ends[name])
        forked[process_id] = pipe
        _send(pipe, process_id)
    _close(end for owned in ends.values() for end in owned.values())
    while forked:
        process_id, status = os.wait()
        with forked.pop(process_id) as pipe:
            _send(pipe, Exited(os.waitstatus_to_exitcode(status)))
    return 0


@contextlib.contextmanager
def _ending_if_closed(pipes: Iterable[Connection]) -> Iterator[None]:
    """End this process at once if the coordinator closes a pipe, or dies, during the block.

    The coordinator sends nothing before it has a child's process ID, so a readable pipe is closed.
    """
    done, signal_done = Pipe(duplex=False)

    def watch() -> None:
        if done not in wait([done, *pipes]):
            os._exit(1)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    with done:
        with signal_done:
            yield
        watcher.join()


def _close(ends: Iterable[Connection | socket.socket]) -> None:
    for end in ends:
        end.close()


def _send(pipe: Connection, message: object) -> None:
    with contextlib.suppress(OSError):  # the coordinator has ended
        pipe.send(message)


def _serve(name: str, pipe: Connection, wires: dict[str, socket.socket]) -> int:
    """Run the node, or the air, of this name. `wires` carry a `sim` run's samples to each peer."""
    with contextlib.suppress(OSError):  # for `ps` and `top`, on Linux
        Path("/proc/self/comm").write_text(name)
    try:
        sys.path[:] = pipe.recv()
        plan, contact = pipe.recv()
    except (EOFError, OSError):
        return 1
    threading.Thread(target=_end_with_coordinator, args=(pipe,), daemon=True).start()
    simulated = plan.bench.backend == "sim"
    if simulated and sys.platform == "linux":
        # Simulated time has no deadlines, so a process that wakes need not preempt another.
        # The context switches that this avoids cost a tenth of a dry run's CPU time.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        if isinstance(plan, RunPlan) and simulated:
            node_loop.serve_simulated_air(plan, contact, wires)
        elif isinstance(plan, RunPlan):
            node_loop.serve_emulated_air(plan, contact, functools.partial(_send, pipe))
        elif simulated:
            node_loop.serve_simulated_radio(plan, name, contact, wires[AIR])
        else:
            signal.signal(signal.SIGTERM, _exit_once)  # so that the radio is silenced first
            node_loop.serve_radio(plan, name, contact)
    except node_loop.RunAborted:
        pass
    except (RunError, InputError, KeyboardInterrupt):
        return 1  # the cause has been reported to the coordinator
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    return 0


def _end_with_coordinator(pipe: Connection) -> None:
    with contextlib.suppress(EOFError, OSError):
        pipe.recv()
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    time.sleep(ORPHAN_GRACE_S)
    os._exit(1)


def _exit_once(signal_number: int, frame: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not interrupt the silencing
    sys.exit(1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

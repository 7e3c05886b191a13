"""Starts and ends a run's local processes.

One fresh interpreter, the fork server, imports the code and loads the kernels once, and forks them
all. The caller is never forked, because it may have a notebook's threads and open files, and it
holds the simulator's state. The fork server never receives a plan, so no child inherits one.

Each child has a pipe to the coordinator. It carries the child's process ID, its plan, and last its
exit code. Their common standard input closes if the coordinator dies, and they then end.
"""

import contextlib
import gc
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Collection, Iterable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

import cloudpickle

from testbed.config.plan import AIR, Plan, smallest_plan
from testbed.errors import InputError, RunError
from testbed.nodes.decoding import warm_up
from testbed.protocol.link import Contact
from testbed.runtime import node_loop
from testbed.runtime.workers import ONE_THREAD

GRACE_S = 3.0  # the time in which a signalled child must silence its radio and end


def start(module: str, descriptors: dict[str, int]) -> subprocess.Popen[bytes]:
    """Call a module's `main(descriptors)` in a fresh interpreter, which Ctrl-C does not reach."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {module}; {module}.main({descriptors!r})"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        pass_fds=list(descriptors.values()),
        env=os.environ | ONE_THREAD,
        start_new_session=True,
    )


class Children:
    """The local processes. A negative exit code is a signal's number, and None is unknown."""

    def __init__(self, names: Iterable[str]) -> None:
        pipes = {name: Pipe() for name in names}
        self._pipes = {name: ours for name, (ours, _) in pipes.items()}
        self._running: dict[str, int] = {}  # the process ID of each child that has its plan
        self._exit_codes: dict[str, int | None] = {}
        self._fork_server = start(__name__, {n: end.fileno() for n, (_, end) in pipes.items()})
        for _, end in pipes.values():
            end.close()

    def assign(self, name: str, plan: Plan, contact: Contact) -> None:
        """Send a child its plan. Only the air's is a `RunPlan`, with the simulator's settings."""
        pipe = self._pipes[name]
        try:
            self._running[name] = pipe.recv()  # This must be known before it can open a radio.
            pipe.send(sys.path)  # where a plan finds the user's code
            pipe.send_bytes(cloudpickle.dumps((plan, contact)))
        except (EOFError, OSError):
            self._exit_codes[name] = None

    def ended(self, awaited: Collection[str] = (), timeout_s: float = 0) -> dict[str, int | None]:
        """The exit code of each child that has ended, after waiting for the `awaited` ones."""
        deadline = time.monotonic() + timeout_s
        for name in list(self._running):
            if self._pipes[name].poll(
                max(deadline - time.monotonic(), 0) if name in awaited else 0
            ):
                del self._running[name]
                try:
                    self._exit_codes[name] = self._pipes[name].recv()
                except (EOFError, OSError):
                    self._exit_codes[name] = None
        return self._exit_codes

    def end(self, names: Collection[str], timeout_s: float) -> list[str]:
        """Wait for these to end, then signal them. Return those that could not clean up."""
        self.ended(names, timeout_s)
        for number in (signal.SIGTERM, signal.SIGKILL):
            for name in self._running.keys() & names:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(self._running[name], number)
            self.ended(names, GRACE_S)
        codes = dict.fromkeys(self._running) | self._exit_codes
        return [n for n, code in codes.items() if n in names and (code is None or code < 0)]

    def close(self) -> None:
        """End every child that is left, and the fork server."""
        self.end(self._pipes, 0)
        for pipe in self._pipes.values():
            pipe.close()
        with self._fork_server:
            self._fork_server.kill()


def main(descriptors: dict[str, int]) -> None:
    """The fork server: fork a child for each pipe, and report how each one ends."""
    pipes = {name: Connection(descriptor) for name, descriptor in descriptors.items()}
    threading.Thread(target=_end_with_coordinator, daemon=True).start()
    gc.set_threshold(50_000)
    warm_up(smallest_plan())  # The first compilation takes half a minute.
    gc.freeze()  # Otherwise each child's collector would touch, and so copy, every inherited page.
    pairs = {name: socket.socketpair() for name in pipes if name != AIR}
    wires = {name: {AIR: near} for name, (near, _) in pairs.items()}
    wires[AIR] = {name: far for name, (_, far) in pairs.items()}
    forked: dict[int, Connection] = {}
    for name, pipe in pipes.items():
        if not (process_id := os.fork()):
            for other in pipes.keys() - {name}:
                pipes[other].close()
            _close_wires(ends for owner, ends in wires.items() if owner != name)
            sys.exit(_serve(name, pipe, wires[name]))
        forked[process_id] = pipe
        with contextlib.suppress(OSError):  # The coordinator may have ended.
            pipe.send(process_id)
    _close_wires(wires.values())
    while forked:
        process_id, status = os.wait()
        with forked.pop(process_id) as pipe, contextlib.suppress(OSError):
            pipe.send(os.waitstatus_to_exitcode(status))


def _close_wires(owned: Iterable[dict[str, socket.socket]]) -> None:
    for ends in owned:
        for end in ends.values():
            end.close()


def _serve(name: str, pipe: Connection, wires: dict[str, socket.socket]) -> int:
    """Run the node, or the air, of this name. `wires` carry a `sim` run's samples to each peer."""
    threading.Thread(target=_end_with_coordinator, daemon=True).start()
    with contextlib.suppress(OSError):  # for `ps` and `top`, on Linux
        Path("/proc/self/comm").write_text(name)
    try:
        sys.path[:] = pipe.recv()
        plan, contact = pipe.recv()
    except (EOFError, OSError):
        return 1
    simulated = plan.bench.backend == "sim"
    if simulated and sys.platform == "linux":
        # Simulated time has no deadlines, so a process that wakes need not preempt another.
        # The context switches that this avoids cost a tenth of a dry run's CPU time.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        if name == AIR and simulated:
            node_loop.serve_simulated_air(plan, contact, wires)
        elif name == AIR:
            node_loop.serve_emulated_air(plan, contact)
        elif simulated:
            node_loop.serve_simulated_radio(plan, name, contact, wires[AIR])
        else:
            signal.signal(signal.SIGTERM, _exit_once)  # so that the radio is silenced first
            node_loop.serve_radio(plan, name, contact)
    except (RunError, InputError, KeyboardInterrupt):
        return 1  # The coordinator knows the cause.
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    return 0


def _end_with_coordinator() -> None:
    os.read(0, 1)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    time.sleep(GRACE_S + 1)
    os._exit(1)


def _exit_once(signal_number: int, frame: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A second one must not interrupt the silencing.
    sys.exit(1)

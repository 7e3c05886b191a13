"""Starts and ends a run's local processes.

One fresh interpreter, `child.py`, imports the code once and forks them all. The caller is never
forked, because it may have a notebook's threads and open files, and it holds the simulator's state.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe

import cloudpickle

from testbed.backends.simulated import Addresses
from testbed.config.plan import AIR, Plan
from testbed.protocol.link import Contact
from testbed.runtime.workers import ONE_THREAD

SIGNAL_GRACE_S = 3.0  # the time in which a signalled child must silence its radio and end


@dataclass(frozen=True)
class Exited:
    """The last message on a child's pipe. A negative `code` is a signal, and None is unknown."""

    code: int | None

    @property
    def killed_by(self) -> str | None:
        """The name of the signal that killed the child, if one did."""
        return signal.Signals(-self.code).name if self.code and self.code < 0 else None


class _Child:
    """The messages received so far on the pipe to one child. The first is its process ID."""

    def __init__(self, pipe: Connection) -> None:
        self.pipe = pipe
        self.process_id: int | None = None
        self.addresses: Addresses | None = None
        self.exited: Exited | None = None

    def receive(self, timeout_s: float | None) -> bool:
        """Take the next message, and return whether one arrived in time."""
        if self.exited or not self.pipe.poll(timeout_s):
            return False
        try:
            message = self.pipe.recv()
        except (EOFError, OSError):
            message = Exited(None)
        if isinstance(message, int):
            self.process_id = message
        elif isinstance(message, Addresses):
            self.addresses = message
        else:
            self.exited = message
        return True

    def wait_for_exit(self, timeout_s: float = 0.0) -> Exited | None:
        while self.receive(timeout_s):
            pass
        return self.exited


class Children:
    """The local processes. They have their own session, so Ctrl-C reaches only the coordinator."""

    def __init__(self, names: Iterable[str]) -> None:
        pipes = {name: Pipe() for name in names}
        self.names = list(pipes)
        self._children = {name: _Child(ours) for name, (ours, _) in pipes.items()}
        theirs = {name: end.fileno() for name, (_, end) in pipes.items()}
        self._fork_server = subprocess.Popen(
            [sys.executable, "-P", "-m", "testbed.runtime.child"]
            + [f"{name}={descriptor}" for name, descriptor in theirs.items()],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=list(theirs.values()),
            env=os.environ | ONE_THREAD,
            start_new_session=True,
        )
        for _, end in pipes.values():
            end.close()

    def assign(self, name: str, plan: Plan, contact: Contact) -> None:
        """Send a child its plan. Only the air's is a `RunPlan`, with the simulator's settings."""
        child = self._children[name]
        child.receive(None)  # its process ID must be known before it can open a radio
        with contextlib.suppress(OSError):  # if the child has died, `ended` reports that
            child.pipe.send(sys.path)  # where a plan finds the user's own code
            child.pipe.send_bytes(cloudpickle.dumps((plan, contact)))

    def addresses(self) -> Addresses | None:
        """Wait for the addresses of an emulated air's devices. Returns None if it ended instead."""
        self._children[AIR].receive(None)
        return self._children[AIR].addresses

    def ended(self) -> dict[str, Exited]:
        """The exit status of each child that has ended."""
        return {name: end for name, c in self._children.items() if (end := c.wait_for_exit())}

    def end(self, names: Iterable[str], timeout_s: float) -> list[str]:
        """Wait for these to end, then signal them. Return those that could not clean up."""
        ending = {name: self._children.pop(name) for name in names if name in self._children}
        started = {name: child for name, child in ending.items() if child.process_id}
        for number in (None, signal.SIGTERM, signal.SIGKILL):
            deadline = time.monotonic() + (SIGNAL_GRACE_S if number else timeout_s)
            for child in started.values():
                if number and child.process_id and not child.wait_for_exit():
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(child.process_id, number)
            for child in started.values():
                child.wait_for_exit(max(deadline - time.monotonic(), 0))
        for child in ending.values():
            child.pipe.close()
        if not self._children:
            self._fork_server.kill()
            self._fork_server.wait()
        exits = {name: child.exited or Exited(None) for name, child in started.items()}
        return [name for name, end in exits.items() if end.code is None or end.killed_by]

"""Starts the live page's process, and passes it pictures without ever waiting for it."""

import contextlib
import importlib.util
import math
import os
import secrets
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from multiprocessing.connection import Pipe

import msgspec

from testbed.errors import InputError, RunError
from testbed.protocol.live import Control, Drawn, Picture
from testbed.runtime.workers import ONE_THREAD

HOST = "127.0.0.1"
DEFAULT_PORT = 8642
CLOSING_S = 3.0
"""The page's process gets this long to tell the browsers how the bench ended."""

WATCHED_S = 3.0
"""The page counts as open for this long after a browser has drawn a picture."""

SECRET_VARIABLE = "BIA_PAGE_SECRET"
"""The secret is passed in the environment, because every user can read a process's arguments."""

_MOST_CONTROLS = 64


class LivePage:
    """Serves on `port` of loopback. By default that is 8642, or any other if that one is in use.

    `url` contains a random secret, without which the server refuses every request.
    The process has its own session, so Ctrl-C does not reach it. It ends when its pipe closes.
    """

    def __init__(self, port: int | None = None) -> None:
        if not importlib.util.find_spec("bokeh"):
            raise RunError(
                'the live page needs Bokeh. Install it in the checkout: pip install ".[live]"'
            )
        self._pipe, theirs = Pipe()
        with theirs, _listening(port) as listener:
            secret = secrets.token_hex(16)
            self.url = f"http://{HOST}:{listener.getsockname()[1]}/{secret}/"
            descriptors = theirs.fileno(), listener.fileno()
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.server", *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=descriptors,
                env=os.environ | ONE_THREAD | {SECRET_VARIABLE: secret},
                start_new_session=True,
            )
        self._unsent: deque[Picture] = deque(maxlen=1)
        self._controls: deque[Control] = deque(maxlen=_MOST_CONTROLS)
        self._drawn_s = -math.inf
        self._wake, self._shown, self._closing = threading.Event(), False, False
        self._threads = [
            threading.Thread(target=job, daemon=True) for job in (self._send, self._read)
        ]
        for thread in self._threads:
            thread.start()

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def watched(self) -> bool:
        """Whether a browser shows the page. A hidden tab draws nothing, so it does not count."""
        return time.monotonic() < self._drawn_s + WATCHED_S

    def show(self, picture: Picture) -> None:
        """Send a picture. It replaces any that the page's process has not yet taken."""
        self._shown = True
        self._unsent.append(picture)
        self._wake.set()

    def controls(self) -> list[Control]:
        """What visitors have asked for since the last call."""
        return [self._controls.popleft() for _ in range(len(self._controls))]

    def close(self) -> None:
        """Give the process time to deliver the last picture, if there is one, and then end it."""
        self._closing = True
        self._wake.set()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(CLOSING_S if self._shown else 0)
        finally:
            self._process.kill()
            self._process.wait()
            for thread in self._threads:
                thread.join()
            self._pipe.close()

    def _send(self) -> None:
        with contextlib.suppress(OSError):
            while self._unsent or not self._closing:
                if self._unsent:
                    self._pipe.send_bytes(msgspec.msgpack.encode(self._unsent.popleft()))
                else:
                    self._wake.wait()
                    self._wake.clear()

    def _read(self) -> None:
        decoder = msgspec.msgpack.Decoder(Control | Drawn)
        with contextlib.suppress(OSError, EOFError):
            while True:
                if isinstance(message := decoder.decode(self._pipe.recv_bytes()), Drawn):
                    self._drawn_s = time.monotonic()
                else:
                    self._controls.append(message)


def _listening(port: int | None) -> socket.socket:
    if port is None:
        with contextlib.suppress(OSError):
            return socket.create_server((HOST, DEFAULT_PORT))
    elif not (type(port) is int and 0 <= port < 2**16):
        raise InputError(f"--port: expected a whole number from 0 to 65535, got {port!r}.")
    try:
        return socket.create_server((HOST, port or 0))
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(f"cannot serve on port {port}: {cause}. Give another --port.") from error

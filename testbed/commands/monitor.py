"""Runs a bench for the live page alone: the Python form of `bia monitor`."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.util
import logging
import math
import os
import secrets
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from multiprocessing.connection import Pipe
from pathlib import Path

import msgspec
from msgspec.structs import replace

from scheme.baselines import usually_strongest
from testbed.backends import radios
from testbed.config.bench import Bench
from testbed.config.curves import CONTROL
from testbed.config.overrides import Overrides
from testbed.config.request import Request
from testbed.config.run_plan import RunPlan, resolve
from testbed.control import Steps
from testbed.control.coordinator import Coordinator, Listener
from testbed.errors import InputError, RunError
from testbed.measurement.live import Pictures, Readings, aim
from testbed.measurement.summarising import scheme_warnings
from testbed.protocol.live import Control, Drawn, Phase, Picture
from testbed.runtime.driving import drive
from testbed.runtime.workers import ONE_THREAD

_log = logging.getLogger("testbed")


def monitor(
    bench: str | Path | Bench,
    *,
    port: int | None = None,
    seed: int | None = None,
    overrides: Overrides = (),
    duration_s: float = math.inf,
) -> None:
    """Run a bench and serve its live page, until Ctrl-C or for `duration_s` of air time.

    Nothing is stored. The page's address is logged, and a `port` of 0 takes any free one.
    """
    request = Request.of(bench, overrides, seed)
    plan = _with_comparisons(resolve(request))
    plan = plan.with_equalisers(request.custom_equalisers(plan.bench))
    radios.check_tools(plan)
    for warning in scheme_warnings(plan):
        _log.warning("%s", warning)
    simulated = plan.bench.backend == "sim"

    def job(coordinator: Coordinator) -> Steps:
        steps = aim(readings, lambda: coordinator.nodes.now_s >= duration_s, plan)
        yield from _in_real_time(coordinator, steps) if simulated else steps

    coordinator = Coordinator(plan.blind, job)
    readings = Readings(coordinator)
    with (
        contextlib.suppress(KeyboardInterrupt),
        contextlib.closing(LivePage(port)) as page,
        shown(page, plan, readings, settable=True),
    ):
        drive(plan, coordinator, processes=not simulated)  # One process leaves the browser a core.


def _with_comparisons(plan: RunPlan) -> RunPlan:
    """The plan with the control and the usually strongest baseline added, if they fit."""
    bench, own = plan.bench, plan.bench.experiment.baselines
    missing = [name for name in (usually_strongest(plan.scheme.links), CONTROL) if name not in own]
    if not missing:
        return plan
    if not any(plan.entry(node).remote for node in plan.nodes):  # Those load the bench themselves.
        experiment = replace(bench.experiment, baselines=(*own, *missing))
        with contextlib.suppress(InputError):  # The controller's table is full.
            wider = dataclasses.replace(plan, bench=replace(bench, experiment=experiment))
            wider.check_hardware()
            return wider
    _log.warning(
        "The page cannot show %s. Add that to experiment.baselines.", " and ".join(missing)
    )
    return plan


def _in_real_time(coordinator: Coordinator, steps: Steps) -> Steps:
    """Slow a simulation down to real time. If it falls behind, it does not catch up."""
    lead_s = math.inf
    for _ in steps:
        air_s = coordinator.nodes.now_s
        time.sleep(max(air_s - time.monotonic() - lead_s, 0))
        lead_s = min(lead_s, air_s - time.monotonic() + coordinator.plan.buffer_s)
        yield


PICTURE_S = 0.125

_log = logging.getLogger("testbed")


@contextlib.contextmanager
def shown(page: LivePage, plan: RunPlan, readings: Readings, settable: bool) -> Iterator[None]:
    """Keep the page current while the block runs, and then tell it how the block ended."""
    pictures = Pictures(plan, readings, settable)
    readings.coordinator.listeners.append(_Publisher(page, pictures, readings.coordinator))
    page.show(pictures.picture(time.monotonic()))
    _log.info("The live page is at %s", page.url)
    ending: tuple[Phase, str] = "ended", "The bench has ended."
    try:
        yield
    except KeyboardInterrupt:
        ending = "ended", "The bench was stopped in its terminal."
        raise
    except BaseException as error:
        ending = "failed", f"The bench failed: {error}"
        raise
    finally:
        page.show(pictures.last_picture(time.monotonic(), *ending))


class _Publisher(Listener):
    def __init__(self, page: LivePage, pictures: Pictures, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._page = page
        self._pictures = pictures
        self._due_s = 0.0
        self._running = True

    def stepped(self) -> None:
        self._coordinator.watched = self._page.watched
        for control in self._page.controls():
            self._pictures.obey(control)
        if self._running and (now_s := time.monotonic()) >= self._due_s:
            self._due_s = max(self._due_s, now_s - PICTURE_S / 2) + PICTURE_S
            self._page.show(self._pictures.picture(now_s))
            if not self._page.running:
                self._running = False
                _log.warning("The live page's process has ended. The bench goes on without it.")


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
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "testbed.report.browser.server",
                    *map(str, descriptors),
                ],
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

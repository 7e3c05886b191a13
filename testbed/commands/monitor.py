"""`bia monitor`, and the coordinator's side of the live page, which `bia run --live` shares."""

import contextlib
import importlib.util
import logging
import math
import os
import secrets
import socket
import subprocess
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Pipe
from pathlib import Path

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
from testbed.protocol.live import DRAWN, Control, Phase, Picture
from testbed.runtime import launcher
from testbed.runtime.driving import drive

HOST = "127.0.0.1"
DEFAULT_PORT = 8642
PICTURE_S = 0.125

CLOSING_S = 3.0
"""The page's process gets this long to tell the browsers how the bench ended."""

WATCHED_S = 3.0
"""The page counts as open for this long after a browser has drawn a picture."""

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
    plan = _with_control(resolve(request))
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


def _with_control(plan: RunPlan) -> RunPlan:
    """The plan with "Antennas still" added, unless remote nodes load the bench for themselves."""
    baselines = plan.bench.experiment.baselines
    if CONTROL in baselines or any(plan.entry(node).remote for node in plan.nodes):
        return plan
    wider = plan.with_experiment(baselines=(*baselines, CONTROL))
    try:
        wider.check_hardware()
    except InputError:  # The controller's table is full.
        return plan
    return wider


def _in_real_time(coordinator: Coordinator, steps: Steps) -> Steps:
    """Slow a simulation down to real time. If it falls behind, it does not catch up."""
    lead_s = math.inf
    for _ in steps:
        air_s = coordinator.nodes.now_s
        time.sleep(max(air_s - time.monotonic() - lead_s, 0))
        lead_s = min(lead_s, air_s - time.monotonic() + coordinator.plan.buffer_s)
        yield


class LivePage:
    """Starts the page's process, and passes it pictures without ever waiting for it.

    It serves on `port` of loopback. By default that is 8642, or any other if that one is in use.
    `url` contains a random secret, without which the server refuses every request.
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
            self._pipe.send(secret)  # Every user could read it among the process's arguments.
            descriptors = {"pipe": theirs.fileno(), "listener": listener.fileno()}
            self._process = launcher.start("testbed.report.browser.server", descriptors)
        self._controls: deque[Control] = deque(maxlen=64)
        self._drawn_s = -math.inf
        self._sending: Future[None] | None = None
        self._threads = ThreadPoolExecutor(2)  # One reads, so the other sends in order.
        self._threads.submit(self._read)

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def watched(self) -> bool:
        """Whether a browser shows the page. A hidden tab draws nothing, so it does not count."""
        return time.monotonic() < self._drawn_s + WATCHED_S

    def show(self, picture: Picture) -> None:
        """Send a picture. It replaces any that the page's process has not yet taken."""
        if self._sending:
            self._sending.cancel()
        self._sending = self._threads.submit(self._pipe.send, picture)

    def controls(self) -> list[Control]:
        """What visitors have asked for since the last call."""
        return [self._controls.popleft() for _ in range(len(self._controls))]

    def close(self) -> None:
        """Give the process time to deliver the last picture, if there is one, and then end it."""
        with self._pipe, self._threads, self._process:
            try:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(CLOSING_S if self._sending else 0)
            finally:
                self._process.kill()

    def _read(self) -> None:
        while True:  # An `EOFError` ends this when the process has ended.
            if (message := self._pipe.recv()) == DRAWN:
                self._drawn_s = time.monotonic()
            else:
                self._controls.append(message)


@contextlib.contextmanager
def shown(page: LivePage, plan: RunPlan, readings: Readings, settable: bool) -> Iterator[None]:
    """Keep the page current while the block runs, and then tell it how the block ended."""
    coordinator, pictures = readings.coordinator, Pictures(plan, readings, settable)

    class Publisher(Listener):
        due_s = 0.0

        def stepped(self) -> None:
            coordinator.watched = page.watched
            for control in page.controls():
                pictures.obey(control)
            if (now_s := time.monotonic()) >= self.due_s:
                self.due_s = max(self.due_s, now_s - PICTURE_S / 2) + PICTURE_S
                page.show(pictures.picture(now_s))
                if not page.running:
                    self.due_s = math.inf
                    _log.warning("The live page's process has ended. The bench goes on without it.")

    coordinator.listeners.append(Publisher())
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
        page.show(pictures.picture(time.monotonic()).last(*ending))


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

"""Shows a coordinator's bench on the live page, for `bia monitor` and `bia run --live`."""

import contextlib
import logging
import time
from collections.abc import Iterator

from testbed.config.run_plan import RunPlan
from testbed.control.coordinator import Coordinator, Listener
from testbed.measurement.live.pictures import Pictures
from testbed.measurement.live.readings import Readings
from testbed.protocol.live import Phase
from testbed.report.browser.launch import LivePage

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

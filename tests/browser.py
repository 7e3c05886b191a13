"""Starts a command that serves the live page, and reads that page in Chromium."""

import contextlib
import re
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.benches import BIA

PATIENCE_S = 120
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
           --disable-component-update --disable-sync"""


def until(condition, what="the condition", pause=time.sleep):
    """The first true value of `condition()`."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"waited {PATIENCE_S} s for {what}"
        pause(0.05)
    return value


class Command:
    """`with Command("monitor", "sim-room") as command` serves the page at `command.url`."""

    def __init__(self, *arguments, cwd=None):
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name) / "log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*BIA, *map(str, arguments), "--port", "0"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=cwd,
                # A shell's background job inherits an ignored SIGINT.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def running(self):
        return self.process.poll() is None

    @property
    def output(self):
        return self._log.read_text()

    @property
    def url(self):
        def logged():
            running = self.running
            found = re.search(r"http://127\.0\.0\.1:\d+/\w+/", self.output)
            assert found or running, self.output
            return found

        return until(logged, "the page's address")[0]

    def interrupt(self):
        """Press Ctrl-C, and return the exit status."""
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        try:
            self.interrupt()
        finally:
            self.process.kill()
            self._folder.cleanup()


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        path = shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS.split())
        with contextlib.closing(browser):
            yield browser


class Tab:
    """The live page as a visitor sees it. `page` is Playwright's, and receivers count from 0."""

    def __init__(self, browser, url, size=(1366, 768)):
        self.page = browser.new_page(viewport={"width": size[0], "height": size[1]})
        self.page.set_default_timeout(1000 * PATIENCE_S)
        self.errors, self.requests = [], []
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.goto(url)

    def close(self):
        self.page.close()

    def until(self, condition, what="the page"):
        return until(condition, what, lambda s: self.page.wait_for_timeout(1000 * s))

    def wait_for(self, phase):
        """A picture's phase, or `connecting`, `stale` or `lost`."""
        self.until(lambda: self.phase == phase, f"the phase {phase}")

    @property
    def phase(self):
        return self.page.evaluate("document.body.dataset.phase")

    def texts(self, selector):
        """The visible text of each element that matches."""
        return self.page.evaluate(
            """selector => [...document.querySelectorAll(selector)]
                .filter(each => each.checkVisibility({visibilityProperty: true}))
                .map(each => each.innerText.trim())""",
            selector,
        )

    def shows(self, selector, *texts):
        """Wait until these are the `texts`."""
        self.until(lambda: tuple(self.texts(selector)) == texts, texts)

    def numbers(self, selector):
        """Those that are shown. A dash is left out."""
        return [float(text.replace("−", "-")) for text in self.texts(selector) if text != "–"]

    def figure(self, name):
        """`sum-rate`, `gain`, `mean-sinr`, `change` or `snr`, as soon as it is shown."""
        return self.until(lambda: self.numbers(f"#{name}"), name)[0]

    def levels_db(self, receiver):
        return self.numbers(f"#levels tr:nth-child({receiver + 3}) td")

    def plotted(self, source, column):
        """A column of `before`, `after`, `ideal`, `rates` or `spectra`."""
        return self.page.evaluate(
            """([source, column]) => Array.from(
                Bokeh.documents[0].get_model_by_name(source).data[column],
                each => each.length === undefined ? each : [...each])""",
            [source, column],
        )

    def count_paints(self):
        """From here on, `paints` counts the updates whose constellations Bokeh has painted."""
        self.page.evaluate(
            """() => {
                const model = name => Bokeh.documents[0].get_model_by_name(name)
                let last
                window.paints = 0
                Bokeh.index.get_one(model("constellations")).repainted.connect(() => {
                    window.paints += model("after").data !== last
                    last = model("after").data
                })
            }"""
        )

    @property
    def paints(self):
        return self.page.evaluate("window.paints")

    def press(self, label):
        """A curve's label, or a power such as "−20"."""
        self.page.get_by_role("button", name=label, exact=True).click()

    def position_m(self, receiver):
        return self.page.evaluate(
            """receiver => {
                const marker = document.querySelector(`[data-receiver="${receiver}"]`)
                const {e, f} = marker.transform.baseVal[0].matrix
                return [e, f]
            }""",
            receiver,
        )

    def drag(self, receiver, x_m, y_m, release=True):
        """Drag a receiver with the mouse to a point of the room."""
        start, end = self.page.evaluate(
            """points => {
                const room = document.querySelector("#room svg > g")
                room.parentNode.scrollIntoView({block: "end"})
                return points.map(point => new DOMPoint(...point))
                    .map(point => point.matrixTransform(room.getScreenCTM()))
                    .map(({x, y}) => [x, y])
            }""",
            [self.position_m(receiver), [x_m, y_m]],
        )
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=3)
        if release:
            self.page.mouse.up()

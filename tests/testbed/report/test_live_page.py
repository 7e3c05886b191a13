"""The live page in Chromium: first on real benches, and then on made-up pictures."""

import contextlib
import http.client
import itertools
import json
import re
import signal
import statistics
import subprocess
import sys
import threading
from urllib.parse import urlsplit
from urllib.request import urlopen

import numpy as np
import psutil
import pytest
from msgspec.structs import replace

from testbed.commands.monitor import LivePage
from testbed.protocol import live
from tests.browser import Command, Tab, chromium, until
from tests.processes import lives

pytestmark = pytest.mark.needs("chromium")

CARRIERS_MHZ = itertools.count(1)
READINGS = "#figures b, #snr, .sinr, #levels td, #separation td, #legend .measured, .tiles .canvas"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def notice(tab):
    """The words of the one notice, on a page that shows no reading."""
    assert tab.texts(READINGS) == []
    (text,) = tab.texts(".notice")
    return " ".join(text.split())


def all_end(processes):
    assert processes
    until(lambda: not any(map(lives, processes)), "the processes to end")


def closed(tab):
    """Wait until the page has learnt that its connection is gone."""
    tab.until(lambda: tab.page.evaluate("document.body.hasAttribute('data-closed')"))


@pytest.fixture(scope="class")
def shared(browser):
    """Gives a class's tests one bench and one tab on it, or new ones if a test has ended those."""
    kept = []

    def bench_and_tab(start):
        if not (kept and kept[0].running):
            bench = stack.enter_context(start())
            kept[:] = bench, stack.enter_context(contextlib.closing(Tab(browser, bench.url)))
        return kept

    with contextlib.ExitStack() as stack:
        yield bench_and_tab


@pytest.fixture
def tab(bench, shared):
    _, tab = shared(lambda: bench)
    yield tab
    assert tab.errors == []


class TestOnASimulatedRoom:
    """Each test leaves the curve and the power as it found them."""

    @pytest.fixture
    def bench(self, shared):
        command, tab = shared(lambda: Command("monitor", "sim-room"))
        tab.figure("sum-rate")
        return command

    def test_the_plots_fill_and_keep_changing(self, tab):
        tab.count_paints()
        columns = ("before", "x"), ("after", "y"), ("rates", "shown"), ("spectra", "ys")
        for _ in range(2):
            earlier = {each: tab.plotted(*each) for each in columns}
            for each, values in earlier.items():
                tab.until(lambda at=each, old=values: tab.plotted(*at) not in ([], old), each)
        tab.until(lambda: tab.paints >= 3)
        assert tab.texts(".stamp") == ["SIMULATED"]
        assert tab.texts("h1") == ["sim-room"]

    def test_the_page_loads_nothing_from_elsewhere(self, tab, bench):
        fetched = [url for url in tab.requests if not url.startswith(("data:", "blob:"))]
        assert {urlsplit(url).netloc for url in fetched} == {urlsplit(bench.url).netloc}

    def test_still_antennas_cost_15_db_and_releasing_them_restores_it(self, tab):
        aligned_db = tab.figure("mean-sinr")
        tab.press("Antennas still")
        tab.until(lambda: tab.figure("mean-sinr") <= aligned_db - 15)
        tab.until(lambda: "Behind" in "".join(tab.texts("#comparison")))
        tab.press("Alignment")
        tab.until(lambda: abs(tab.figure("mean-sinr") - aligned_db) < 1.5)

    def test_20_db_less_power_lowers_the_snr_and_the_sinr(self, tab):
        (power_db,) = tab.until(lambda: tab.numbers('[aria-label="Power"] [aria-pressed="true"]'))
        snr_db, sinr_db = tab.figure("snr"), tab.figure("mean-sinr")
        tab.press(f"{power_db - 20:g}".replace("-", "−"))
        tab.until(lambda: abs(tab.figure("snr") - (snr_db - 20)) <= 1)
        tab.until(lambda: tab.figure("mean-sinr") < sinr_db - 12)  # The error floor takes some.
        tab.press(f"{power_db:g}".replace("-", "−"))
        tab.until(lambda: abs(tab.figure("mean-sinr") - sinr_db) < 1.5)

    def test_a_second_tab_and_a_reload_show_the_shared_state(self, browser, bench, tab):
        def curve(tab):
            return tab.texts('[aria-label="Curve"] [aria-pressed="true"]')

        with contextlib.closing(Tab(browser, bench.url.replace("127.0.0.1", "localhost"))) as two:
            two.press("TDMA")
            tab.until(lambda: curve(tab) == ["TDMA"])
            two.page.reload()
            assert two.figure("sum-rate") > 0
            assert two.until(lambda: curve(two)) == ["TDMA"]
            tab.press("Alignment")
            two.until(lambda: curve(two) == ["Alignment"])

    def test_a_receiver_dragged_to_a_transmitter_gets_a_stronger_link_from_it(self, tab):
        def from_first_db():
            return max(tab.until(lambda: tab.levels_db(3))[:2])

        far_db = from_first_db()
        tab.drag(3, 1.9, 0.5)  # This is 0.4 m from it, where the bench draws 2.5 m or more.
        tab.until(lambda: from_first_db() > far_db + 5)
        assert tab.position_m(3) == pytest.approx((1.9, 0.5), abs=0.05)

    def test_ctrl_c_ends_the_page_and_every_process(self, tab, bench):
        children = psutil.Process(bench.process.pid).children(recursive=True)
        assert bench.interrupt() == 0
        all_end(children)
        closed(tab)
        assert notice(tab) == "Ended The bench was stopped in its terminal."
        assert tab.texts("button") == []
        assert "The live page:" not in bench.output


FAILING = """
import os
import numpy as np

def equalise(seen):
    if os.path.exists("break"):
        raise ValueError("out of order")
    return (np.linalg.pinv(seen.matrix, 1e-6) @ seen.received[..., None])[..., seen.own, 0]
"""


def test_a_runs_page_sets_nothing_and_says_why_the_run_failed(browser, tmp_path):
    (tmp_path / "mine.py").write_text(FAILING)
    keys = "scheme.users=2", "experiment.placements=1000", "experiment.equaliser=mine:equalise"
    options = "--live", "--one-process", *(f"--set={key}" for key in keys)
    with (
        Command("run", "sim-room", *options, cwd=tmp_path) as command,
        contextlib.closing(Tab(browser, command.url)) as tab,
    ):
        assert tab.figure("sum-rate") > 0
        assert tab.page.locator(".receiver").count() == 2
        assert tab.page.locator("button, .movable").count() == 0
        children = psutil.Process(command.process.pid).children(recursive=True)
        (tmp_path / "break").touch()
        closed(tab)
        assert re.match("Failed The bench failed: .*out of order", notice(tab))
        assert command.process.wait() == 1
        all_end(children)


def test_the_page_says_that_the_coordinator_was_killed(browser):
    with (
        Command("monitor", "sim-room", "--set=scheme.users=2") as command,
        contextlib.closing(Tab(browser, command.url)) as tab,
    ):
        tab.figure("sum-rate")
        children = psutil.Process(command.process.pid).children(recursive=True)
        command.process.kill()
        all_end(children)
        closed(tab)
        assert notice(tab).startswith("Failed The bench's process ended")


def made_up(users=4, text=None, **changes):
    """A live picture, with `text` in place of every name."""
    qpsk = (np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5).astype(np.complex64).tobytes()
    names = [text or f"receiver {n + 1}" for n in range(users)]
    picture = live.Picture(
        name=text or "made up",
        evidence=text or "emulated",
        phase="live",
        message=text or "",
        settable=True,
        curves=[text or "Alignment", text or "TDMA"],
        curve=0,
        powers_db=[-10, 0],
        power=1,
        snr_db=30,
        carrier_hz=915_000_000,
        sample_rate_hz=1_000_000,
        points=qpsk,
        rates=live.Rates(12, 0.5, text or "TDMA", 10, 1.2, 1.1),
        history=live.History([-2, -1, 0], [11, np.nan, 12], [10, np.nan, 10]),
        users=[live.UserView(name, 20 + n, qpsk, qpsk, 0.5) for n, name in enumerate(names)],
        receivers=[live.ReceiverView(name, [[30, 20]] * users, [-50] * 64) for name in names],
        nodes=[live.NodeView(name, True, text or "locked", 0) for name in names],
        findings=[text] if text else [],
        room=live.RoomView((8, 5), [(1, 1)], [(4, 1 + n / 2) for n in range(users)], (0, 0.25), 2),
    )
    return replace(picture, **changes)


class MadeUpBench:
    """Sends `picture` again and again, unless it is None."""

    def __init__(self):
        earlier = set(psutil.Process().children())
        self.page, self.picture, self._closing = LivePage(0), made_up(), threading.Event()
        (self.server,) = set(psutil.Process().children()) - earlier
        self.url, self._thread = self.page.url, threading.Thread(target=self._send)
        self._thread.start()

    @property
    def running(self):
        return self.page.running

    def _send(self):
        while not self._closing.wait(0.1):
            if picture := self.picture:
                self.page.show(picture)

    def controls_up_to(self, last):
        controls = []
        until(lambda: controls.extend(self.page.controls()) or last in controls, last)
        return controls

    def close(self):
        self._closing.set()
        self._thread.join()
        if self.running:
            self.server.kill()
        self.page.close()


class TestOnMadeUpPictures:
    @pytest.fixture
    def bench(self, shared):
        return shared(lambda: contextlib.closing(MadeUpBench()))[0]

    @pytest.fixture
    def show(self, bench, tab):
        def show(**changes):
            """Return when the page has drawn it, which a carrier of its own reveals."""
            mhz = next(CARRIERS_MHZ)
            bench.picture = made_up(**changes, carrier_hz=mhz * 10**6)
            tab.shows("#heading > :last-child", f"{mhz} MHz")

        show()
        bench.page.controls()
        return show

    def test_the_figures_are_the_pictures(self, tab, show):
        names = "sum-rate", "gain", "change", "snr"
        assert [tab.figure(name) for name in names] == [12, 1.2, 0.5, 30]
        tab.shows(".sinr", "20.0", "21.0", "22.0", "23.0")
        assert tab.figure("mean-sinr") == statistics.mean([20, 21, 22, 23])
        tab.shows("#comparison h2, #move h2", "Gain over TDMA", "Better since the last move")
        show(rates=live.Rates(8, -2, "TDMA", 10, 0.8, 0.7))
        tab.shows("#comparison h2, #move h2", "Behind TDMA", "Worse since the last move")
        tab.shows("#comparison p:not(.value)", "Net gain 0.70×", "Undecided at one placement")
        show(rates=live.Rates(2, None, "TDMA", 10, 0.2))  # The control has no net gain.
        tab.shows("#comparison p:not(.value)", "Undecided at one placement")

    def test_a_user_without_a_reading_leaves_no_mean(self, bench, tab, show):
        bench.picture = replace(
            made_up(), users=[live.UserView("one", 20), live.UserView("two")], rates=None
        )
        tab.shows("#sum-rate, #mean-sinr, .sinr", "–", "–", "20.0", "–")

    @pytest.mark.parametrize(
        ("users", "size"), [(2, (1920, 1080)), (7, (1024, 768)), (16, (1366, 768))]
    )
    def test_the_lead_fits_the_screen_with_each_users_points_in_its_tile(
        self, tab, show, users, size
    ):
        tab.page.set_viewport_size({"width": size[0], "height": size[1]})
        tab.page.evaluate("scrollTo(0, 0)")
        show(users=users)
        canvas, lead, *tiles = tab.page.evaluate(
            """() => [".tiles .canvas", ".lead", ".user > :last-child"]
                .flatMap(selector => [...document.querySelectorAll(selector)])
                .map(each => each.getBoundingClientRect().toJSON())"""
        )
        assert lead["bottom"] <= size[1]
        assert tab.page.evaluate("document.documentElement.scrollWidth") <= size[0]
        x, y = (np.reshape(tab.plotted("after", axis), (users, 4)) for axis in "xy")
        x, y = canvas["left"] + x * canvas["width"], canvas["bottom"] - y * canvas["height"]
        centres = [(t["left"] + t["width"] / 2, t["top"] + t["height"] / 2) for t in tiles]
        assert np.c_[x.mean(axis=1), y.mean(axis=1)] == pytest.approx(np.array(centres), abs=2)
        assert x[:, 0] - x[:, 3] == pytest.approx(y[:, 3] - y[:, 0], abs=1)  # I right, and Q up
        assert (x[:, 0] > x[:, 3]).all()

    def test_names_and_findings_stay_text(self, tab, show):
        text = r"""<img src=x onerror="alert(1)">'$$x^2$$ \(y\) {{ 7*7 }}</script>&amp;"""
        places = "h1", ".message", "button", "#figures h2", ".user h3", "#legend", "#levels"
        show(text=text)
        for place in (*places, "#separation", "#bands", "#nodes", ".finding"):
            tab.until(lambda place=place: text in " ".join(tab.texts(place)), place)
        show(text=text, phase="searching")
        tab.until(lambda: notice(tab) == f"Searching {text}")
        assert tab.page.locator("img, mjx-container").count() == 0

    @pytest.mark.parametrize("phase", ["starting", "searching"])
    def test_a_bench_that_is_not_locked_shows_no_reading(self, tab, show, phase):
        tab.until(lambda: tab.texts(READINGS))
        show(phase=phase, message="Wait.")
        tab.until(lambda: notice(tab) == f"{phase.capitalize()} Wait.")

    def test_updates_do_not_fight_a_drag(self, bench, tab, show):
        tab.drag(1, 6, 4, release=False)
        show()
        show()
        assert tab.position_m(1) == pytest.approx((6, 4), abs=0.05)
        bench.page.controls()
        tab.page.mouse.up()
        move = until(bench.page.controls)[-1]
        assert (move.receiver, move.x_m, move.y_m) == pytest.approx((1, 6, 4), abs=0.05)

    def test_only_well_formed_controls_reach_the_bench(self, bench, tab, show):
        def request(*texts):
            for text in texts:
                tab.page.evaluate(
                    "text => { Bokeh.documents[0].get_model_by_name('feed').request = text }",
                    text if isinstance(text, str) else json.dumps(text),
                )

        show(settable=False)
        assert tab.page.locator("button, .movable").count() == 0
        show()
        request(
            "not JSON",
            {"type": "SetGain", "gain_db": 70},
            {"type": "ShowCurve", "curve": 0.5},
            '{"type": "MoveReceiver", "receiver": 0, "x_m": 1e999, "y_m": 1}',
        )
        tab.press("TDMA")
        assert bench.controls_up_to(live.ShowCurve(1)) == [live.ShowCurve(1)]

    @pytest.mark.parametrize(
        ("path", "headers", "status"),
        [
            ("/", {}, 200),
            ("/", {"Host": "localhost:9"}, 200),
            ("/static/js/bokeh.min.js", {}, 200),
            ("/", {"Host": "example.org"}, 403),
            ("/", {"Host": "localhost.example.org"}, 403),
            ("/", {"Origin": "http://example.org"}, 403),
            ("/autoload.js?bokeh-autoload-element=1", {}, 403),
            ("/metadata", {}, 403),
            ("/ws", {"Host": "localhost:9", "Origin": "http://localhost:9"}, 101),
            ("/ws", {"Host": "localhost:9", "Origin": "http://localhost:10"}, 403),
            ("/ws", {"Host": "example.org", "Origin": "http://example.org"}, 403),
            ("/ws", {"Origin": "http://example.org"}, 403),
            ("/ws", {"Origin": "null"}, 403),
            ("/ws", {}, 403),
        ],
    )
    def test_other_sites_and_requests_without_the_secret_are_refused(
        self, bench, path, headers, status
    ):
        address, secret = urlsplit(bench.url).netloc, urlsplit(bench.url).path.rstrip("/")

        def get(path, headers):
            with contextlib.closing(http.client.HTTPConnection(address)) as connection:
                connection.request("GET", path, headers=headers)
                response = connection.getresponse()
                return response, response.read().decode()

        if path == "/ws":
            token = re.search(r'"token":\s*"([^"]+)"', get(f"{secret}/", {})[1])[1]
            headers = headers | {
                "Connection": "Upgrade",
                "Upgrade": "websocket",
                "Sec-WebSocket-Key": "A" * 22 + "==",
                "Sec-WebSocket-Version": "13",
                "Sec-WebSocket-Protocol": f"bokeh, {token}",
            }
        for wrong in ("", secret[:-1], "/" + "0" * 32):
            response, text = get(wrong + path, headers)
            assert response.status == 403 and secret not in text
        response, _ = get(secret + path, headers)
        assert response.status == status
        assert "frame-ancestors 'none'" in response.headers["Content-Security-Policy"]
        assert "Access-Control-Allow-Origin" not in response.headers

    def test_a_tab_that_draws_nothing_gets_no_queue_and_delays_no_other(self, browser, bench, show):
        with contextlib.closing(Tab(browser, bench.url)) as frozen:
            frozen.wait_for("live")
            frozen.page.evaluate(
                """() => {
                    const feed = Bokeh.documents[0].get_model_by_name("feed")
                    window.updates = 0
                    feed.properties.shown.change.connect(() => window.updates++)
                    window.requestAnimationFrame = () => {}
                }"""
            )
            for _ in range(4):
                show()
            assert frozen.page.evaluate("updates") <= 1

    def test_without_pictures_the_page_is_not_live_even_after_a_reload(self, bench, tab, show):
        bench.picture = None
        tab.wait_for("stale")
        assert notice(tab).startswith("Not live")
        assert tab.texts("button, #nodes, .spectrum .plot") == []
        tab.page.reload()
        tab.until(lambda: tab.phase != "connecting")
        assert notice(tab).startswith("Not live")
        show()
        assert tab.figure("sum-rate") == 12

    def test_a_frozen_server_and_then_a_killed_one_leave_no_reading(self, bench, tab, show):
        bench.server.send_signal(signal.SIGSTOP)
        tab.wait_for("stale")
        assert notice(tab).startswith("Not live")
        bench.server.kill()
        tab.wait_for("lost")
        until(lambda: not bench.running)
        assert notice(tab).startswith("Not live The connection is lost.")


def test_the_page_counts_as_watched_only_while_a_browser_draws_it(browser):
    with contextlib.closing(MadeUpBench()) as bench:
        urlopen(bench.url).close()
        assert not bench.page.watched
        with contextlib.closing(Tab(browser, bench.url)) as tab:
            tab.until(lambda: bench.page.watched)
        until(lambda: not bench.page.watched)


def test_the_server_imports_nothing_slow():
    code = "import sys, testbed.report.browser.server; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "bokeh" in modules
    assert not {"numba", "matplotlib", "simulator", "scipy"} & set(modules)

"""The live page in Chromium, on the simulated `sim-room` with four users. Use an idle machine."""

import contextlib
import os
import statistics
import tempfile
import time

import numpy as np
import psutil

import testbed
from benchmarks.tools import commands, real_time
from benchmarks.tools.tables import head, main, row
from tests.browser import Command, Tab, chromium

REPEATS = 6
MINUTES = 10


@contextlib.contextmanager
def _monitor(seed):
    with Command("monitor", "sim-room", "--seed", seed) as command, chromium() as browser:
        tab = Tab(browser, command.url)
        tab.figure("sum-rate")
        tab.count_paints()
        yield command, tab


def _paints_per_s(tab, seconds):
    before, from_s = tab.paints, time.monotonic()
    tab.page.wait_for_timeout(1000 * seconds)
    return (tab.paints - before) / (time.monotonic() - from_s)


def _delay_s(tab, act, read, least):
    """From the end of an action to a change of at least so much in what the page shows."""
    tab.page.wait_for_timeout(1500)
    before = np.array(tab.until(read))
    act()
    from_s = time.monotonic()
    tab.until(lambda: len(now := read()) == before.size and np.abs(now - before).max() > least)
    return time.monotonic() - from_s


def speed(seed):
    """Constellations painted in 20 s, and the delay from each control to its figure on the page."""
    with _monitor(seed) as (_, tab):
        print(f"{_paints_per_s(tab, 20):.1f} new constellations a second\n")

        def sinr():
            return tab.numbers("#mean-sinr")

        def dragged(point_m):
            tab.drag(0, *point_m, release=False)
            tab.page.mouse.up()

        controls = {
            "curve": (tab.press, ["Antennas still", "Alignment"], sinr, 8),
            "power": (tab.press, ["−20", "−10"], sinr, 5),
            "drag": (dragged, [(6.5, 1), (4, 3.5)], lambda: tab.levels_db(0), 3),
        }
        head("control", "median delay", "longest")
        for name, (act, values, read, least) in controls.items():
            delays_s = [
                _delay_s(tab, lambda v=value, act=act: act(v), read, least)
                for value in values * (REPEATS // 2)
            ]
            row(name, f"{statistics.median(delays_s):.2f} s", f"{max(delays_s):.2f} s")


def memory(seed):
    """Each side's proportional set size, over ten minutes with the page open."""
    head("minute", "bench", "page's server", "Chromium", "constellations a second")
    with _monitor(seed) as (command, tab):
        bench = psutil.Process(command.process.pid)
        for minute in range(1, MINUTES + 2):
            rate = _paints_per_s(tab, 60)
            browser = [p for p in psutil.Process(os.getpid()).children(True) if "chrom" in p.name()]
            groups = [bench], bench.children(), browser
            sizes = (sum(process.memory_full_info().pss for process in each) for each in groups)
            row(minute, *(f"{size / 1e6:.0f} MB" for size in sizes), f"{rate:.1f}")


def stalled(seed):
    """Emulated in real time: `bia run --live` while a tab watches, stalls, and then is closed."""
    with real_time.lab(seed, 50) as (_, keys), tempfile.TemporaryDirectory() as out:
        with Command("run", "emulated", "--live", "--out", out, *commands.settings(keys)) as run:
            with chromium() as browser:
                tab = Tab(browser, run.url)
                tab.wait_for("live")
                tab.page.wait_for_timeout(10_000)
                tab.page.evaluate("for (const from = Date.now(); Date.now() < from + 10000; );")
                children = psutil.Process(run.process.pid).children()
                (server,) = (child for child in children if "browser" in " ".join(child.cmdline()))
                server.suspend()
                time.sleep(10)
                server.resume()
                tab.wait_for("live")
            run.process.wait()
        summary = testbed.load_run(out).typed_summary
    frames = sum(curve.frames for curve in summary.curves.values())
    print(f"{sum(summary.lost_frames.values())} of {frames} frames lost in {summary.air_s:.0f} s.")


if __name__ == "__main__":
    main(__doc__, [speed, stalled, memory])

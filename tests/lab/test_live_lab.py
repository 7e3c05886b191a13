"""The live page's frames in a lab, and the emulator's moves."""

import signal

import numpy as np
import pytest

import testbed
import testbed.commands.run
from testbed.protocol.live import SetPower
from tests.lab.rig import BRIEF, GAIN_DB, assert_aligned, eventually, lab_tables

pytestmark = pytest.mark.needs("libiio", "avr")


class KeptPage:
    """Takes the place of the page's process, and keeps asking for the lowest power."""

    url, running, watched = "nowhere", True, False

    def __init__(self):
        self.pictures = []
        self.show = self.pictures.append

    def controls(self):
        return [SetPower(0)]

    def close(self):
        pass


def test_a_waiting_run_transmits_only_for_an_open_page_and_stores_none_of_that(
    open_lab, monkeypatch
):
    lab, page = open_lab(lab_tables(([1, 2],), 2, experiment=BRIEF | {"placements": 2})), KeptPage()
    monkeypatch.setattr(testbed.commands.run, "LivePage", lambda port: page)
    seen = []

    def operator():
        def stored():
            return len(lab.records("FrameResult")), len(lab.records("Surveyed"))

        before, asked_s = stored(), lab.air.now_s
        assert "transmitter 1+2" not in lab.unsafe()
        lab.served.move(1)
        page.watched = True
        eventually(lambda: lab.air.now_s > asked_s + 1 and page.pictures[-1].rates)
        seen.append(page.pictures[-1])
        assert lab.keyed("transmitter 1+2")
        page.watched = False
        eventually(lambda: "transmitter 1+2" not in lab.unsafe())
        assert stored() == before

    run = testbed.run(lab.bench(), lab.out, live=True, operator=operator, report=False)
    (picture,) = seen
    assert picture.evidence == "emulated" and "Move the antennas" in picture.message
    assert picture.powers_db[picture.power] == -10 and not picture.settable
    assert np.isclose(picture.rates.sum_rate, run.rates["bia"][1, -1].sum(), rtol=0.05)
    assert_aligned(lab, 1)
    assert page.pictures[-1].phase == "ended" and lab.unsafe() == []


def test_ctrl_c_ends_the_monitor_with_every_radio_silent(open_lab):
    lab = open_lab(lab_tables(([1, 2],)))
    monitor = lab.start("monitor", lab.bench(), "--port", 0)
    monitor.until(lambda: lab.keyed("transmitter 1+2"))
    assert lab.devices["transmitter 1+2"].tx_gain_db == [GAIN_DB] * 2
    monitor.process.send_signal(signal.SIGINT)
    monitor.ends(0)
    assert "http://127.0.0.1:" in monitor.stderr and lab.unsafe() == []


def test_typed_lines_move_the_emulated_antennas():
    with testbed.emulate("lab-two-plutos", overrides={"simulator.room": {}}) as served:

        def after(line):
            return served.obey(line), served.emulator.air.room.gains(0)

        first, second, dragged = (after(line) for line in ("1", "", "1 9 2"))
        assert "placement 2" in second[0] and "x = 8 m, y = 2 m" in dragged[0]
        assert not np.allclose(first[1], second[1]) and not np.allclose(second[1], dragged[1])
        for line in ("0", "two", "2 1 1", "1 nan 1", "1 2", "1" * 5000):
            answer, gains = after(line)
            assert "Nothing has moved" in answer and np.array_equal(gains, dragged[1])
        assert np.array_equal(after("2")[1], second[1])

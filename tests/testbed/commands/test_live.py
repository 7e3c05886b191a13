"""What the live page is sent and can set, without a browser."""

import math
import socket
import sys

import numpy as np
import pytest

import testbed
from radio.survey.spectrum import spectrum_db
from simulator.settings import Fault
from testbed import InputError, RunError
from testbed.commands.monitor import _with_control
from testbed.config.run_plan import load_plan
from testbed.control.coordinator import Coordinator
from testbed.measurement.live import Pictures, Readings, Trend, aim
from testbed.protocol.live import MoveReceiver, SetPower, ShowCurve
from testbed.runtime.driving import OneProcess

SMALL = {"scheme.users": 2, "simulator.controller_boot_s": 0, "experiment.baselines": []}


class Monitored(OneProcess):
    """`bia monitor`, stepped by a test, with air time for a clock."""

    def __init__(self, bench, overrides, settable=True):
        self.plan = plan = _with_control(load_plan(bench, overrides))

        def job(_):
            yield from aim(readings, lambda: False, plan)

        coordinator = Coordinator(plan.blind, job)
        readings = Readings(coordinator)
        self.pictures = Pictures(plan, readings, settable)
        super().__init__(plan, coordinator)

    def until(self, condition, within_s=3.0):
        end_s = self.air.now_s + within_s
        while not condition(picture := self.pictures.picture(self.air.now_s)):
            assert self.air.now_s < end_s, picture.findings
            for _ in range(4):
                self.step()
        return picture

    def after(self, seconds, *controls):
        for control in controls:
            self.pictures.obey(control)
        end_s = self.air.now_s + seconds
        return self.until(lambda p: self.air.now_s > end_s and p.rates, seconds + 3)


def test_the_picture_follows_the_true_channels_through_each_control():
    bench = Monitored("sim-room", SMALL)
    first = bench.after(0)
    assert (first.phase, first.evidence, first.findings) == ("live", "simulated", [])
    assert first.curves == ["Alignment", "Antennas still"]
    assert first.rates.baseline.endswith("(calculated)")
    assert 0.7 < first.rates.net_gain / first.rates.gain < 1
    assert first.rates.gain == pytest.approx(first.rates.sum_rate / first.rates.baseline_rate)

    def true_amplitudes(picture):
        gains = bench.air.room.gains(0).sum(axis=-1)
        return np.abs(gains) * 10 ** ((40 + picture.powers_db[picture.power]) / 20)

    def check(picture):
        shown = 10 ** (np.array([receiver.levels_db for receiver in picture.receivers]) / 20)
        true = true_amplitudes(picture)
        assert shown == pytest.approx(true, abs=0.15 * true.max())
        for user, (a, b) in zip(picture.users, bench.air.room.gains(0).sum(axis=-1), strict=True):
            apart = 1 - abs(np.vdot(a, b)) ** 2 / np.vdot(a, a).real / np.vdot(b, b).real
            assert user.separation == pytest.approx(2 * apart, abs=0.24)

    check(first)
    first = bench.after(1)
    assert first.rates.change is None
    moved = bench.after(0.5, MoveReceiver(1, 1e9, -3.0))
    assert moved.room.receivers_m == [first.room.receivers_m[0], (8, 0)]
    assert moved.receivers[1].levels_db != pytest.approx(
        np.array(first.receivers[1].levels_db), abs=1
    )
    check(moved)
    step = moved.rates.sum_rate - first.rates.sum_rate
    assert moved.rates.change == pytest.approx(step, abs=0.2)
    lower = bench.after(0.1, SetPower(first.power - 1))
    assert lower.snr_db == pytest.approx(moved.snr_db - 10, abs=1) and lower.rates.change is None
    assert lower.rates.sum_rate < moved.rates.sum_rate - 1
    still = bench.after(0, ShowCurve(1))
    assert still.rates.sum_rate == still.history.sum_rates[-1] != lower.rates.sum_rate
    wrong = ShowCurve(2), ShowCurve(-1), SetPower(5), SetPower(-1), MoveReceiver(2, 1, 1)
    same = bench.after(0, *wrong, MoveReceiver(0, math.nan, 1))
    assert (same.curve, same.power, same.room) == (1, lower.power, moved.room)


def test_a_page_that_is_not_settable_changes_nothing():
    bench = Monitored("sim-room", SMALL, settable=False)
    before = bench.pictures.picture(0)
    for control in (ShowCurve(1), SetPower(0), MoveReceiver(0, 1, 1)):
        bench.pictures.obey(control)
    after = bench.pictures.picture(0)
    assert (after.curve, after.power, after.room) == (before.curve, before.power, before.room)
    assert not bench.coordinator.nodes.take_orders()


def test_a_lost_lock_withdraws_the_numbers_names_the_receiver_and_is_tried_again():
    bench = Monitored("sim-ideal", SMALL | {"sync.lock_timeout_s": 1.2})
    bench.after(0)
    bench.air.inject(Fault("stuck", node=2))
    picture = bench.until(lambda p: not p.rates, within_s=1.6)
    assert all(user.sinr_db is None and not user.after for user in picture.users)
    picture = bench.until(lambda p: p.findings, within_s=4)
    assert picture.phase == "searching" and "receiver 2" in picture.findings[0]
    assert math.isnan(picture.history.sum_rates[-1])
    bench.air.antennas[1].stuck = False
    assert bench.until(lambda p: p.rates, within_s=6).findings == []


def test_one_receiver_plays_every_user_and_a_tone_is_seen_and_named():
    tone = {"simulator.interferers": [{"offset_hz": 250e3, "level_db": -22}], "receivers": [{}]}
    picture = Monitored("sim-pluto", SMALL | tone).after(0)
    assert [user.title for user in picture.users] == [f"user {n} at receiver 1" for n in (1, 2)]
    assert any(text.startswith("[tone]") for text in picture.findings)
    assert len(picture.receivers[0].spectrum_db) == 256


def test_a_tone_reads_its_own_level_in_its_own_bin():
    levels_db = spectrum_db(np.complex64(0.1) * np.exp(2j * np.pi * np.arange(5000) / 4))
    assert levels_db.argmax() == 128 + 64 and levels_db.max() == pytest.approx(-20, abs=0.01)


def test_the_trend_compares_with_the_time_before_the_last_move_however_long_that_takes():
    trend, times_s = Trend(), np.arange(0, 12, 0.1)
    rates = np.interp(times_s, [2.8, 4, 7.9, 8], [10, 8, 8, 8.1])  # One slow move, one small one.
    moved_s = np.select([times_s > 8, times_s > 3], [8, np.minimum(times_s, 4)], -np.inf)
    changes = list(map(trend.change, times_s, rates, moved_s))
    assert changes[:30] == [None] * 30
    assert changes[45:79] == pytest.approx([-2] * 34)
    assert changes[82:] == pytest.approx([0.1] * 38)


def test_a_live_run_stores_the_same_records_as_a_plain_one(tmp_path):
    keys = SMALL | {"experiment.placements": 2, "experiment.power_db": [-30, -10]}
    keys |= {"experiment.baselines": ["ofdma"], "experiment.choose_modes": True}
    options = {"overrides": keys, "processes": False, "report": False}
    plain = testbed.run("sim-room", tmp_path / "plain", **options)
    live = testbed.run("sim-room", tmp_path / "live", live=True, port=0, **options)
    assert live.summary == plain.summary
    stored = [(run.folder / "results.jsonl").read_text().split("\n")[1:] for run in (live, plain)]
    assert stored[0] == stored[1]


def test_a_port_in_use_or_a_missing_library_is_named_before_anything_starts(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="in use"):
        testbed.run("sim-ideal", tmp_path / "run", live=True, port=taken.getsockname()[1])
    with pytest.raises(InputError, match="Add --live"):
        testbed.run("sim-ideal", tmp_path / "run", port=0)
    monkeypatch.setitem(sys.modules, "bokeh", None)
    with pytest.raises(RunError, match=r"pip install .*\[live\]"):
        testbed.monitor("sim-ideal")
    assert not list(tmp_path.iterdir())

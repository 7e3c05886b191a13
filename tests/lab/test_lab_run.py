"""The lab backend on emulated devices: it aligns, and gets from one placement to the next."""

import subprocess
import tomllib

import numpy as np
import pytest

from testbed.commands.doctor import doctor
from testbed.commands.run import run as run_bench
from testbed.config.bench import bundled_path
from tests.closed_forms import broadcast_sum_rate
from tests.lab.rig import BRIEF, CARRIER_HZ, GAIN_DB, assert_aligned, lab_tables, rate_at_30_db

pytestmark = pytest.mark.needs("libiio", "avr")


def test_three_users_on_six_plutos_pass_the_doctor_and_align(open_lab):
    lab = open_lab(lab_tables(([1], [2], [3]), receivers=3, experiment=BRIEF))
    findings = doctor(lab.bench())
    assert {finding.outcome.value for finding in findings} <= {"ok", "warn"}, findings
    radios = [finding.observed for finding in findings if finding.code == "radio"]
    assert all(d.serial in text for d, text in zip(lab.devices.values(), radios, strict=True))
    assert lab.unsafe() == []

    assert run_bench(lab.bench(), lab.out, report=False).summary["evidence"] == "emulated"
    assert_aligned(lab)
    assert lab.unsafe() == []


def test_two_plutos_pass_the_doctor_and_reach_the_broadcast_rates(open_lab):
    tables = tomllib.loads(bundled_path("lab-two-plutos").read_text())
    tables["experiment"] |= BRIEF | {"baselines": ["alamouti"]}
    tables["radio"]["carrier_hz"] = CARRIER_HZ
    lab = open_lab(tables | {"network": {"deadline_s": 60}})
    assert tomllib.loads(lab.served.describe())["transmitters"] == tables["transmitters"]
    findings = doctor(lab.bench())
    assert {finding.outcome.value for finding in findings} <= {"ok", "warn"}, findings

    run = run_bench(lab.bench(), lab.out, report=False)
    assert run.summary["evidence"] == "emulated" and lab.unsafe() == []
    assert lab.emitted() == {(tables["radio"]["carrier_hz"], tables["radio"]["tx_gain_db"])}
    for curve, form in ("bia", "sic"), ("alamouti", "alamouti"):
        ideal = broadcast_sum_rate(form, lab.channels(), 10**3)
        assert 0.85 * ideal < rate_at_30_db(lab.results(), curve)[0] < 1.03 * ideal


def test_a_run_waits_in_silence_for_the_operator_and_keeps_its_placements_when_there_is_none(
    open_lab,
):
    lab = open_lab(lab_tables(([1, 2], [3, 4]), experiment=BRIEF | {"placements": 3}))
    run = lab.run(stdin=subprocess.PIPE)
    run.until(lambda: "Move the antennas to placement 2" in run.stderr)
    frames, asked_s = len(lab.records("FrameResult")), lab.air.now_s
    lab.served.move(1)

    def waited_in_silence():
        assert not [name for name in lab.unsafe() if name.startswith("transmitter")]
        return lab.air.now_s > asked_s + 1

    run.until(waited_in_silence)
    assert len(lab.records("FrameResult")) == frames
    run.process.stdin.write(b"\n")
    run.process.stdin.close()

    complaint = run.ends(1)
    assert "nobody can move the antennas" in complaint and "2 of 3 placements are kept" in complaint
    assert lab.unsafe() == []
    for placement in (0, 1):
        assert_aligned(lab, placement)


def test_hops_stay_in_the_band_radiate_no_burst_and_are_measured_once_settled(open_lab):
    low_hz, high_hz = 800_000_000, 1_100_000_000  # wide enough for a Pluto to calibrate by itself
    hopping = {"placements": 3, "move": "hop", "hop_band_hz": [low_hz, high_hz]}
    lab = open_lab(lab_tables(([1, 2], [3, 4]), experiment=BRIEF | hopping))
    summary = run_bench(lab.bench(), lab.out, report=False).summary

    carriers_hz = np.array([record["carrier_hz"] for record in lab.records("Placed")])
    assert carriers_hz[0] == CARRIER_HZ and np.abs(np.diff(carriers_hz)).min() > 100e6
    assert low_hz + 0.5e6 <= carriers_hz.min() and carriers_hz.max() <= high_hz - 0.5e6
    assert {device.tx_lo_hz for device in list(lab.devices.values())[:2]} == {carriers_hz[-1]}
    assert lab.emitted() == {(carrier_hz, GAIN_DB) for carrier_hz in carriers_hz}
    for placement, carrier_hz in enumerate(carriers_hz):
        assert_aligned(lab, placement, int(carrier_hz) - CARRIER_HZ)
    assert rate_at_30_db(lab.results(), "bia").size == 3
    assert summary["verdict"]["doubt"] == "dependent_placements"

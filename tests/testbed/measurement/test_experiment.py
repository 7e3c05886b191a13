"""Whole experiments on ideal hardware, against the certificate and against theory."""

import json

import numpy as np
import pytest
from scipy.special import erfc

import testbed
from testbed.errors import LockError
from testbed.storage.records import FrameResult
from tests.benches import Trial

WINDOW_ONLY = {
    "experiment.power_db": [-20, -10, 0],
    "experiment.placements": 6,
    "experiment.frames_per_point": 1,
}


def curves(overrides):
    return Trial("sim-ideal", WINDOW_ONLY | overrides).summary()["curves"]


@pytest.mark.parametrize("users", [3, 4, 5, 6, 8])
def test_paired_measures_the_papers_dof_and_the_baselines_do_not(users):
    measured = curves({"scheme.users": users})
    assert measured["bia"]["dof"] == pytest.approx(2 * users / (users + 2), abs=0.03)
    assert measured["tdma"]["dof"] == pytest.approx(1, abs=0.03)
    assert measured["static"]["dof"] < 0.2
    assert measured["bia"]["frames_lost"] == 0


@pytest.mark.parametrize(
    ("construction", "users", "modes", "dof", "tolerance"),
    [("hadamard", 4, 2, 4 / 3, 0.03), ("grouped", 9, 3, 9 / 5, 0.05)],
)
def test_other_constructions_measure_their_certificates(construction, users, modes, dof, tolerance):
    scheme = {"scheme.construction": construction, "scheme.users": users, "scheme.modes": modes}
    measured = curves(scheme | {"experiment.baselines": [], "experiment.placements": 3})
    assert measured["bia"]["dof"] == pytest.approx(dof, abs=tolerance)


def test_a_scheme_file_measures_its_own_dof(tmp_path):
    # A pair on slots 2 and 3, and a third user who shares slot 2 with them: 3 symbols in 3 slots.
    tables = {
        "modes": [[1, 1, 2], [1, 1, 2], [2, 1, 1]],
        "masks": [[[0, 1, 1]], [[0, 1, 1]], [[1, 1, 0]]],
    }
    (tmp_path / "mine.json").write_text(json.dumps(tables))
    summary = Trial(
        "sim-ideal", WINDOW_ONLY | {"scheme.file": str(tmp_path / "mine.json")}
    ).summary()
    assert (summary["users"], summary["certified_dof"]) == (3, "1")
    assert summary["curves"]["bia"]["dof"] == pytest.approx(1, abs=0.03)


def test_the_published_construction_runs_with_a_warning_and_measures_eight_ninths():
    summary = Trial("sim-ideal", WINDOW_ONLY | {"scheme.construction": "published"}).summary()
    assert summary["curves"]["bia"]["dof"] == pytest.approx(8 / 9, abs=0.04)
    assert not summary["decodable"]
    assert "does not decode" in summary["warnings"][0]


def test_measured_office_channels_give_their_ideal_rates(measured_data):
    overrides = {
        "simulator.channel_file": str(measured_data / "office-channels.npz"),
        "experiment.power_db": [-40, -30, -20, -10, 0],
        "experiment.baselines": ["tdma"],
        "experiment.frames_per_point": 1,
        "experiment.choose_modes": False,
    }
    measured = Trial("sim-ideal", overrides).summary()["curves"]
    ideal = {  # from 20 to 60 dB, as published with the data
        "bia": [6.92, 11.24, 15.66, 20.09, 24.52],
        "tdma": [5.21, 8.40, 11.70, 15.02, 18.34],
    }
    for name, rates in ideal.items():
        shares = np.divide(measured[name]["sum_rate"], rates)
        assert (shares >= 0.95).all() and (shares <= 1.02).all(), shares


@pytest.mark.parametrize("equaliser", ["zf", "mmse"])
def test_qpsk_bit_errors_agree_with_theory_for_the_measured_sinrs(equaliser):
    overrides = {
        "experiment.power_db": [-55, -50, -45],
        "experiment.placements": 8,
        "experiment.frames_per_point": 8,
        "experiment.baselines": ["tdma"],
        "experiment.equaliser": equaliser,
        "experiment.choose_modes": False,  # A choice leaves too few errors to count.
    }
    trial = Trial("sim-ideal", overrides)
    summary = trial.summary()
    for name in ("bia", "tdma"):
        for power, measured in enumerate(summary["curves"][name]["ber"]):
            frames = [f for f in trial.of(FrameResult) if (f.curve, f.power) == (name, power)]
            sinr = 10 ** (np.array([u.sinr_db for f in frames for u in f.users]) / 10)
            assert measured == pytest.approx(0.5 * erfc(np.sqrt(sinr / 2)).mean(), rel=0.1)


def test_the_measured_snr_is_the_one_that_was_set(tmp_path):
    phases = np.random.default_rng(0).random((2, 4, 4, 2))
    np.save(tmp_path / "unit.npy", np.exp(2j * np.pi * phases))
    overrides = {"simulator.channel_file": str(tmp_path / "unit.npy"), "simulator.snr_db": 47}
    measured = curves(overrides | {"experiment.placements": 2})
    assert measured["bia"]["snr_db"] == pytest.approx([27, 37, 47], abs=0.3)


def test_fewer_receivers_play_the_users_in_turn_and_the_summary_says_so():
    summary = Trial("sim-ideal", WINDOW_ONLY | {"receivers": [{}, {}, {}]}).summary()
    assert summary["curves"]["bia"]["dof"] == pytest.approx(4 / 3, abs=0.03)
    assert "3 receiver(s) played the 4 users in turn" in summary["warnings"][0]


@pytest.mark.parametrize("bench", ["sim-ideal", "sim-pluto"])
def test_an_antenna_that_acknowledges_but_never_switches_is_named(bench, tmp_path):
    overrides = {"simulator.faults": [{"kind": "stuck", "node": 2}], "sync.lock_timeout_s": 4}
    overrides["experiment.placements"] = 1
    with pytest.raises(LockError, match="receiver 2's antenna is not switching"):
        testbed.run(bench, tmp_path, overrides=overrides, processes=False, report=False)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["curves"] == {}
    assert not summary["complete"]


def test_an_antenna_that_sticks_in_mid_run_spoils_no_frame_that_counts():
    overrides = {"sync.lock_timeout_s": 2, "experiment.frames_per_point": 20}
    trial = Trial("sim-ideal", WINDOW_ONLY | overrides | {"experiment.placements": 1})
    trial.until(lambda: len(trial.of(FrameResult)) > 10)
    trial.air.antennas[1].stuck = True
    with pytest.raises(LockError, match="receiver 2's antenna is not switching"):
        trial.run()
    counted = [f for f in trial.of(FrameResult) if f.curve == "bia" and not f.fault]
    gain_db = [np.mean(f.users[1].sinr_db) - 10 * f.power for f in counted]
    assert np.ptp(gain_db) < 3  # a frame with a still antenna would lie tens of dB lower


def test_a_healthy_run_reports_no_fault_for_its_own_changes_of_gain_and_pattern():
    summary = Trial("sim-pluto", {"experiment.placements": 3}).summary()
    assert not any(summary["sync"]["events"].values())

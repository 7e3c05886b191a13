"""The loops on `sim-pluto`'s hardware, against the simulator's truth."""

import functools

import numpy as np
import pytest

import testbed
from simulator.settings import Fault
from testbed.errors import LockError
from testbed.storage.records import Event, FrameResult
from tests.benches import Trial
from tests.truth import Truth

SHORT = {
    "experiment.power_db": [-30, -20, -10, 0],
    "experiment.frames_per_point": 1,
    "experiment.baselines": ["tdma"],
}
ONE_PLACEMENT = {
    "experiment.power_db": [-30, -10],
    "experiment.placements": 1,
    "experiment.baselines": [],
    "experiment.frames_per_point": 40,
}
AT_ONCE = {"simulator.controller_boot_s": 0}
"""For tests that are about neither the first lock nor a board's restart."""


@functools.cache
def followed():
    trial = Trial("sim-pluto", SHORT)
    return Truth(trial).follow(), trial.summary()


def first_lock_s(overrides, seed):
    trial = Trial("sim-pluto", overrides, seed)
    trial.until(lambda: trial.coordinator.lock.locked)
    return trial, trial.air.now_s


def test_independent_crystals_align_as_well_as_a_shared_clock_and_beat_tdma():
    truth, summary = followed()
    bia, tdma = summary["curves"]["bia"], summary["curves"]["tdma"]
    at_30_db = SHORT | AT_ONCE | {"experiment.power_db": [-10], "experiment.baselines": []}
    shared = Trial("sim-pluto-shared-clock", at_30_db).summary()["curves"]["bia"]
    assert bia["dof"] >= 1.10 and tdma["dof"] < 1
    assert bia["sum_rate"][2] >= 1.15 * tdma["sum_rate"][2]
    assert bia["sum_rate"][2] >= 0.95 * shared["sum_rate"][0]
    assert truth.pair_offset_rms_hz < 10
    assert truth.edges_in_place >= 0.99

    sync = summary["sync"]
    assert max(sync["carrier_rms_hz"].values()) < 20
    assert max(sync["timing_rms_samples"].values()) < 2
    assert max(sync["edge_rms_samples"].values()) < 2
    # Four transmitters' noise at −40 dB is the floor, so it lies a few dB under that.
    assert 30 < bia["floor_snr_db"] < 40
    assert not bia["window_in_floor"]


def test_a_window_in_the_error_floor_is_flagged():
    overrides = SHORT | AT_ONCE | {"experiment.placements": 1, "simulator.evm_db": 25}
    summary = Trial("sim-pluto", overrides).summary()
    assert summary["curves"]["bia"]["window_in_floor"]
    assert any("error floor" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("snr_db", [55, 80])
def test_noise_below_the_converters_step_loses_no_frame_and_caps_the_measured_snr(snr_db):
    overrides = SHORT | AT_ONCE | {"experiment.placements": 2, "simulator.snr_db": snr_db}
    curve = Trial("sim-pluto", overrides).summary()["curves"]["bia"]
    assert curve["frames_lost"] == 0
    # Twelve bits round at −74 dBFS, and four links through their better modes sum to −16 dBFS.
    assert curve["snr_db"][-1] == pytest.approx(74 - 16 - 6 - 1, abs=3)


def test_with_the_loop_open_the_run_says_that_the_clocks_did_not_lock():
    with pytest.raises(LockError, match=r"clocks did not lock: transmitter \d's carrier"):
        Trial("sim-pluto", {"sync.closed_loop": False, "experiment.placements": 1}).run()


def test_with_the_loop_open_a_shared_clock_still_aligns():
    overrides = SHORT | AT_ONCE | {"sync.closed_loop": False, "experiment.placements": 2}
    assert Trial("sim-pluto-shared-clock", overrides).summary()["curves"]["bia"]["dof"] > 1


@pytest.mark.parametrize("carrier_hz", [915_000_000, 2_400_000_000])
def test_the_worst_crystals_and_resonators_lock_within_five_seconds(carrier_hz):
    overrides = {
        "radio.carrier_hz": carrier_hz,
        "simulator.tx_crystal_ppm": [25, -25, -25, 25],
        "simulator.rx_crystal_ppm": [-25, 25, -25, 25],
        "simulator.rx_controller_ppm": [5000, -5000, 5000, -5000],
    }
    trial, locked_s = first_lock_s(overrides, seed=3)
    assert locked_s < 5
    found_ppm = list(trial.coordinator.bring_up.crystal_ppm.values())
    assert found_ppm == pytest.approx([25, -25, -25, 25, -25, 25, -25, 25], abs=0.2)


def test_slow_phase_noise_is_not_taken_for_the_antennas_pulse():
    overrides = {"simulator.phase_noise_deg": 1, "simulator.phase_noise_width_hz": 1000}
    assert first_lock_s(overrides, seed=2)[1] < 5


@pytest.mark.usefixtures("own_seeds")
def test_two_beacons_that_hide_each_other_are_moved_apart():
    overrides = {"scheme.users": 2, "experiment.baselines": [], "simulator.controller_boot_s": 0.3}
    assert first_lock_s(overrides, seed=31)[1] < 2  # their crystals alone separate them after 3 s


def test_radios_on_one_clock_start_apart_and_are_aligned_over_the_air():
    trial = Trial("sim-pluto-shared-clock", ONE_PLACEMENT)
    truth = Truth(trial)
    trial.until(lambda: trial.air.now_s > 0.1)
    assert np.ptp([chain.played for chain in trial.air.transmit_chains[:4]]) > 1000
    truth.follow()
    assert np.abs(truth.timing_errors_samples).max() < 2


def test_a_serial_port_that_is_slower_still_moves_no_edge():
    trial = Trial("sim-pluto", ONE_PLACEMENT | {"simulator.serial_delay_ms": [16, 60]})
    assert Truth(trial).follow().edges_in_place >= 0.99


def test_one_faded_link_does_not_matter_to_the_steering():
    gains_db = np.zeros((4, 4))
    gains_db[0, 1] = gains_db[1, 0] = -80
    trial = Trial("sim-pluto", ONE_PLACEMENT | {"simulator.link_gain_db": gains_db.tolist()})
    assert Truth(trial).follow().pair_offset_rms_hz < 10


def test_a_transmitter_that_no_receiver_detects_is_named():
    gains_db = np.zeros((4, 4))
    gains_db[:, 2] = -80
    overrides = {"simulator.link_gain_db": gains_db.tolist(), "sync.lock_timeout_s": 1}
    with pytest.raises(LockError, match="no receiver finds transmitter 3"):
        Trial("sim-pluto", ONE_PLACEMENT | overrides).run()


@functools.cache
def undisturbed():
    trial = Trial("sim-pluto", ONE_PLACEMENT | AT_ONCE)
    summary = trial.summary()
    return summary, rates(trial)


def rates(trial):
    """The sum rate of each frame that counted, at the higher power."""
    frames = [f for f in trial.of(FrameResult) if f.power == 1 and not f.fault]
    return np.array([sum(user.rate for user in frame.users) for frame in frames])


FAULTS = {
    "underflow": (Fault("underflow", node=2, duration_s=0.0123), 1),
    "underflow of the reference": (Fault("underflow", node=1, duration_s=0.0311), 1),
    "underflow of a few samples": (Fault("underflow", node=3, duration_s=20e-6), 1),
    "overflow": (Fault("overflow", node=3, duration_s=0.0171), 1),
    "overflow of a whole frame": (Fault("overflow", node=1, duration_s=0.00968), 1),
    "reboot": (Fault("reboot", node=2), 4),
    "interference": (Fault("interference", node=4, duration_s=0.05), 1),
    "interference between headers": (Fault("interference", node=4, duration_s=0.001), 1),
}


@pytest.mark.parametrize("name", FAULTS)
def test_frames_that_a_fault_touches_are_lost_and_the_run_carries_on(name):
    fault, allowed_s = FAULTS[name]
    trial = Trial("sim-pluto", ONE_PLACEMENT | ({} if fault.kind == "reboot" else AT_ONCE))
    trial.until(lambda: len(trial.of(FrameResult)) >= 10)
    trial.air.inject(fault)
    summary = trial.summary()
    before, clean_rates = undisturbed()

    curve = summary["curves"]["bia"]
    assert curve["frames_lost"] > 0
    assert curve["frames"] - curve["frames_lost"] == before["curves"]["bia"]["frames"]
    assert rates(trial).min() > clean_rates.min() - 0.5
    assert curve["dof"] == pytest.approx(before["curves"]["bia"]["dof"], abs=0.03)
    counted_s = [frame.time_s for frame in trial.of(FrameResult) if not frame.fault]
    assert np.diff(counted_s).max() < allowed_s
    if fault.kind != "interference":
        assert fault.kind in {event.kind for event in trial.of(Event)}


def test_clipping_is_backed_away_from_before_any_frame_counts():
    overrides = ONE_PLACEMENT | {"radio.rx_gain_db": 71, "experiment.frames_per_point": 4}
    curve = Trial("sim-pluto", overrides).summary()["curves"]["bia"]
    assert curve["dof"] == pytest.approx(undisturbed()[0]["curves"]["bia"]["dof"], abs=0.03)


def test_a_moving_room_loses_no_frame_and_replays_to_the_same_rates(tmp_path):
    overrides = ONE_PLACEMENT | {"simulator.doppler_hz": 10, "experiment.frames_per_point": 30}
    quick = {"overrides": overrides, "processes": False, "report": False}
    run = testbed.run("sim-pluto", tmp_path / "run", record=True, **quick)
    assert run.summary["curves"]["bia"]["frames_lost"] == 0
    assert run.summary["curves"]["bia"]["dof"] > 1
    again = testbed.replay(run.folder, tmp_path / "again", report=False)
    assert again.rates["bia"] == pytest.approx(run.rates["bia"])

"""From one placement to the next: little dead time, but never a frame scored too early."""

import pytest

import testbed
from testbed.protocol.messages import Loss, Pause
from testbed.storage.records import FrameResult, Placed
from testbed.storage.run_folder import read_records
from tests.benches import Trial

TWO_USERS = {
    "scheme.users": 2,
    "experiment.baselines": ["tdma", "static"],
    "simulator.controller_boot_s": 0,
    "experiment.choose_modes": False,  # A choice waits for three more idle frames.
}


@pytest.mark.parametrize("buffer_samples", [8192, 16384])
def test_data_follows_each_change_of_gain_by_the_settling_time_and_fills_half_the_air(
    buffer_samples,
):
    overrides = {"experiment.placements": 4, "radio.buffer_samples": buffer_samples}
    overrides["experiment.power_db"] = [-43, -33, -23, -13, -3]  # a peak can clip at full power
    trial = Trial("sim-pluto", TWO_USERS | overrides)
    changes, gains_db = [], None
    while not trial.coordinator.finished:
        trial.step()
        before, gains_db = gains_db, [device.rx_gain_db for device in trial.air.devices]
        if gains_db != before and trial.of(Placed):
            changes.append(trial.coordinator.nodes.receivers["receiver 1"].next_frame)

    frames, frame_s = trial.of(FrameResult), trial.plan.layout.frame_s
    assert changes and not any(frame.fault for frame in frames)
    for change in changes:
        assert min(f.number for f in frames if f.number >= change) - change >= 3 + 0.06 / frame_s
    first, *_, last = trial.of(Placed)
    assert sum(f.placement > 0 for f in frames) * frame_s >= 0.5 * (last.time_s - first.time_s)


def test_frames_on_their_way_when_a_move_breaks_the_lock_are_lost_and_sent_again():
    overrides = {"experiment.placements": 2, "sync.closed_loop": False}
    trial = Trial("sim-ideal", TWO_USERS | overrides)
    radio = trial.nodes["transmitter 2"].radio
    trial.until(lambda: trial.of(Placed))
    radio.correct_crystal(0.1)  # 90 Hz, which is no fault of a frame itself
    trial.until(lambda: sum(frame.placement for frame in trial.of(FrameResult)) > 10)
    radio.correct_crystal(-0.1)
    trial.run()
    faults = [frame.fault for frame in trial.of(FrameResult) if frame.placement == 1]
    assert all(faults[:10]) and Loss.NO_LOCK in faults[:10]
    assert faults.count("") == 3 * 7 * 2  # curves, powers, frames per point


def test_a_carrier_that_drifts_just_past_its_limit_in_a_move_keeps_the_lock():
    overrides = {"experiment.placements": 2, "experiment.power_db": [0], "sync.closed_loop": False}
    trial = Trial("sim-ideal", TWO_USERS | overrides)
    trial.until(lambda: trial.of(Placed))
    trial.nodes["transmitter 2"].radio.correct_crystal(0.025)  # 23 Hz
    trial.run()
    faults = [frame.fault for frame in trial.of(FrameResult) if frame.placement == 1]
    assert Loss.NO_LOCK not in faults and faults.count("") == 3 * 2


def test_antennas_acquire_their_phase_anew_after_a_pause():
    trial = Trial("sim-ideal", TWO_USERS)
    trial.until(lambda: trial.coordinator.lock.locked)
    trial.coordinator.nodes.tell(trial.plan.receivers, Pause())
    for _ in range(2):
        trial.step()
    assert all(status.needs_tone for status in trial.coordinator.nodes.receivers.values())


def test_a_custom_equaliser_is_told_each_frames_placement_power_and_number(tmp_path):
    seen, powers_db = set(), [-20, -5]

    def equalise(given):
        seen.add((given.placement, given.power_db, given.frame))
        return given.received[..., : given.shape[2]]

    overrides = TWO_USERS | {"experiment.placements": 2, "experiment.power_db": powers_db}
    options = {"equaliser": equalise, "processes": False, "report": False}
    run = testbed.run("sim-ideal", tmp_path, overrides=overrides, **options)
    frames = [r for r in read_records(run.folder) if isinstance(r, FrameResult)]
    assert seen == {(f.placement, powers_db[f.power], f.number) for f in frames if f.curve == "bia"}

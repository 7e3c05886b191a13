import numpy as np
import pytest
from msgspec.structs import astuple
from pytest import approx

from radio.transmit.steering import Steering
from testbed.control.clocks import ClockTracker, DriftTracker
from testbed.protocol.messages import Applied
from tests.radio.transmit.test_steering import CARRIER_HZ, LAYOUT, steady


def closed_loop(free_hz, late_samples=0.0, delay_frames=10, noise_hz=0.5):
    """Each frame's carrier and timing error, as the frames themselves show them."""
    rng, steering = np.random.default_rng(0), Steering(LAYOUT, CARRIER_HZ)
    errors, tracker = [], ClockTracker(LAYOUT, CARRIER_HZ)
    for number, offset_hz in enumerate(free_hz):
        (samples,) = steering.apply(number, steady())
        tracker.remember(Applied(number, steering.shift_hz, steering.added_samples))
        late_samples += samples.size - LAYOUT.samples * (1 + offset_hz / CARRIER_HZ)
        shift_hz = np.angle(samples[200] * samples[100].conj()) * 1e4 / (2 * np.pi)
        errors.append((offset_hz + shift_hz, late_samples))
        if (due := number - delay_frames) >= 0:
            seen_hz, seen_samples = errors[due] + rng.standard_normal(2) * (noise_hz, 0.05)
            steering.correct(*astuple(tracker.observe(due, seen_samples, seen_hz, noise_hz**2)))
    return np.transpose(errors)


@pytest.mark.parametrize("delay_frames", [1, 10, 40])
@pytest.mark.parametrize("late_samples", [-6.3, 4.5])
def test_the_loop_settles_without_ringing_whatever_its_delay(late_samples, delay_frames):
    carrier_hz, timing = closed_loop(np.full(100, 150.0), late_samples, delay_frames)
    assert abs(carrier_hz[delay_frames + 1 :]).max() < 4 * 0.5
    assert abs(timing[delay_frames + 30 :]).max() < 1
    assert (timing * np.sign(late_samples)).min() > -1
    assert abs(np.diff(timing)).max() < 1.01


def test_a_lasting_offset_is_followed_by_adding_samples():
    _, timing = closed_loop(np.full(400, 2000.0))
    slips = np.rint(np.diff(timing[50:]))
    assert abs(timing[50:]).max() < 1
    assert slips.min() == 0
    assert slips.sum() == approx(slips.size * LAYOUT.samples * 2000 / CARRIER_HZ, abs=1.2)


def test_drift_leaves_little_more_than_what_happens_within_the_loops_100_ms():
    frames, walk_hz = 1500, 0.01 * np.sqrt(2) * 915
    kicks = np.random.default_rng(1).standard_normal(frames) * walk_hz * np.sqrt(LAYOUT.frame_s)
    carrier_hz, _ = closed_loop(np.cumsum(kicks + 0.004 * 915 * LAYOUT.frame_s))
    unforeseeable_hz = walk_hz * np.sqrt(11 * LAYOUT.frame_s)
    rms_hz = np.sqrt(np.mean(carrier_hz[20:] ** 2))
    assert rms_hz == approx(unforeseeable_hz, rel=4 * np.sqrt(11 / 3 / frames))


def test_reports_on_frames_from_before_the_bring_up_are_ignored():
    assert ClockTracker(LAYOUT, CARRIER_HZ).observe(0, 50.0, 1000.0, 1.0) is None


def test_the_corrections_do_not_tell_how_strong_the_links_are():
    def correction(variance_hz2):
        tracker = ClockTracker(LAYOUT, CARRIER_HZ)
        tracker.remember(Applied(0, 0.0, 0.0))
        return astuple(tracker.observe(0, 1.0, 30.0, variance_hz2))

    assert correction(0.01) == approx(correction(10.0), rel=0.002)


def test_a_poor_measurement_counts_by_its_inverse_variance():
    tracker = DriftTracker(CARRIER_HZ)
    tracker.update(0, 10.0, 1.0)
    tracker.update(0, 60.0, 4.0)
    assert tracker.offset_hz == approx((10 / 1 + 60 / 4) / (1 + 1 / 4), rel=1e-3)

"""Short training: the frame's layout, and the estimates that are interpolated from combs."""

import numpy as np
import pytest
from pytest import approx

from radio.frame.layout import Layout
from radio.receive import estimation, sync
from scheme import paired, tdma
from tests.radio.frames import FULL, Frames, frequency_response, gaussian, mean_power, noise_power


@pytest.mark.parametrize("users", [2, 3, 4, 7, 16])
@pytest.mark.parametrize(("combs", "step", "ms"), [(2, 1, 10), (4, 1, 1), (3, 2, 16), (4, 5, 10)])
def test_no_symbol_of_either_kind_of_frame_has_two_uses(users, combs, step, ms):
    cycle = paired(users), tdma(users)
    layout = Layout(users, 4, cycle[0].slots, 10**6, 16, step, ms, None, min(combs, users))
    pattern = np.repeat(layout.antenna_modes(cycle, 0), step).reshape(2, -1)
    common = np.r_[layout.identifying_at.ravel(), layout.probe_span, layout.silence_at]
    for scheme, modes, short in zip(cycle, pattern, (True, False), strict=True):
        training, payload = layout.training_at(short), layout.payload_at(scheme, short)
        used = np.r_[common, np.unique(training), payload.ravel()]
        assert np.unique(used).size == used.size and used.max() < layout.symbols
        assert np.unique(training).size == 4 * -(-users // (combs if short else 1))
        assert (modes[training] == [1, 2, 3, 4]).all()
        assert (modes[payload] == scheme.modes[0][:, None]).all()
        assert not np.isin(layout.quiet_at, training).any()


@pytest.mark.parametrize("number", [0, 1])
def test_short_and_full_training_give_the_same_channel_at_the_same_power(number):
    rng, frames = np.random.default_rng(1), Frames(paired(4), training_combs=4)
    gains, delays = gaussian(rng, 4, 2), np.array([0, 0.4, -1.5, 2.2])
    header = frames.read(rng, frames.arrive(gains, number, delays=delays), 40, number)
    expected = gains[..., None] * frequency_response(np.eye(4), delays)[:, None]
    assert mean_power(header.channel / noise_power(0) ** 0.5 - expected) < 1e-4
    assert not header.interference
    for builder in frames.builders:
        at = frames.layout.training_at(number == 0)[frames.builders.index(builder)]
        for frame in builder.loaded(number, FULL), builder.idle(number):
            assert mean_power(frame[at, 16:]) == approx(10**-1.2, rel=0.01)


@pytest.mark.parametrize("combs", [2, 3, 4])
@pytest.mark.parametrize(("paths", "most"), [(1, 0.05), (4, 0.25)])
def test_the_error_is_near_one_noise_term_a_path_and_is_reported(combs, paths, most):
    """Least squares on known delays would leave paths / 52 of the noise."""
    rng, errors, variances, noises = np.random.default_rng(combs), [], [], []
    for _ in range(30):
        h = frequency_response(gaussian(rng, 4, 4, paths), np.arange(paths) - 2.3) * 30 / paths**0.5
        raw = (h + gaussian(rng, *h.shape) / combs**0.5).astype(np.complex64)
        channel, variance, noise, _ = estimation.from_combs(
            raw, sync.phase_ramp(h[:, 0]), combs, 1.0
        )
        errors.append(mean_power(channel - h))
        variances.append(variance)
        noises.append(noise)
    assert paths / 52 < np.mean(errors) < most
    assert 0.4 < np.mean(variances) / np.mean(errors) < 2
    assert np.mean(noises) == approx(1, abs=0.15)


def test_a_burst_on_short_training_is_seen():
    rng, frames = np.random.default_rng(2), Frames(paired(4), training_combs=4)
    samples = frames.arrive(gaussian(rng, 4, 2))
    start = frames.layout.training_at(short=True)[0, 1] * 80
    samples[start : start + 80] += gaussian(rng, 80) * noise_power(3) ** 0.5
    assert frames.read(rng, samples, 40).interference

"""The simulator's own Gaussian generator against theory."""

import numpy as np
from pytest import approx
from scipy import stats

from simulator.air.levels import gaussian

COUNT = 2**21


def test_noise_is_gaussian_far_into_its_tails():
    noise = gaussian(np.random.default_rng(1), COUNT, 3.0) / 3
    axes = noise.view(np.float32) * np.sqrt(2)
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 91), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * axes.size
    assert stats.chisquare(np.histogram(axes, edges)[0], expected).pvalue > 1e-3
    assert stats.chisquare(np.histogram(np.angle(noise), 360)[0]).pvalue > 1e-3
    assert np.mean(abs(noise) ** 2, dtype=float) == approx(1, abs=4 / np.sqrt(COUNT))


def test_noise_is_uncorrelated_at_every_lag_within_and_between_calls():
    rng = np.random.default_rng(2)
    noise = np.concatenate([gaussian(rng, 16_381, 1.0) for _ in range(16)])
    for values in (noise, abs(noise) ** 2 - 1):
        correlation = np.fft.ifft(abs(np.fft.fft(values)) ** 2)[1:] / noise.size
        assert abs(correlation).max() < 5.5 / np.sqrt(noise.size)

import numpy as np
import pytest
from pytest import approx

from radio.receive import estimation, sync
from tests.radio.frames import db, frequency_response, gaussian, mean_power

LINKS = 1000


def smoothed(delays_samples, snr_db):
    """Rayleigh links with equal paths, each up to 2 samples off the receiver's own timing."""
    rng = np.random.default_rng(0)
    taps = gaussian(rng, LINKS, 2, len(delays_samples)) / np.sqrt(len(delays_samples))
    truth = frequency_response(taps, delays_samples)
    truth *= frequency_response(np.eye(LINKS), rng.uniform(-2, 2, LINKS))[:, None]
    # Preamble and frame ID are three symbols in mode 1 at full power. Training is backed off.
    deviation = 10 ** (-max(snr_db, 40) / 20)
    ramp = sync.phase_ramp(truth[:, :1] + deviation * gaussian(rng, LINKS, 3, 52)).sum(axis=1)
    truth *= deviation * 10 ** (snr_db / 20)
    raw = truth + deviation * gaussian(rng, *truth.shape)
    estimate, _, noise, _ = estimation.smooth_responses(raw.astype("F"), ramp)
    return truth, estimate, noise / deviation**2, mean_power(estimate - truth) / deviation**2


FLAT, SPREAD_50_NS = [0], [0, 0.1]
MISSED = pytest.mark.xfail(
    strict=True,
    reason="11.9 dB. Three polynomials would give 12.4, but the order is chosen from noisy data.",
)


@pytest.mark.parametrize(
    ("delays_samples", "snr_db"),
    [
        *[(FLAT, snr_db) for snr_db in (0, 10, 20, 30, 40)],
        *[(SPREAD_50_NS, snr_db) for snr_db in (0, 10, 20, 30)],
        pytest.param(SPREAD_50_NS, 40, marks=MISSED),
    ],
)
def test_estimates_are_12_db_better_than_the_noise(delays_samples, snr_db):
    *_, error = smoothed(delays_samples, snr_db)
    assert db(error) < -12


@pytest.mark.parametrize("snr_db", [10, 30, 50])
@pytest.mark.parametrize("delays_samples", [[0, 4], [0, 1, 2, 3, 4]])
def test_paths_4_samples_apart_leave_no_bias_and_still_gain_on_the_raw(delays_samples, snr_db):
    truth, estimate, _, error = smoothed(delays_samples, snr_db)
    gain = np.sum(estimate * truth.conj(), axis=(0, 1)) / np.sum(abs(truth) ** 2, axis=(0, 1))
    assert mean_power(gain - 1) < 10 ** (-(snr_db + 12) / 10)
    assert error < 0.5


@pytest.mark.parametrize("delays_samples", [[0], [0, 4]])
def test_the_trainings_own_noise_is_measured(delays_samples):
    _, _, noise, _ = smoothed(delays_samples, 30)
    assert noise.mean() == approx(1, abs=4 / np.sqrt(LINKS * 40))


def test_the_noise_of_silent_symbols_is_measured_beside_a_dc_offset():
    windows = 0.01 * gaussian(np.random.default_rng(0), 1000, 64) + 1
    # The taper leaves about half of the 48 bins independent.
    measured = estimation.noise_power(
        np.fft.fft(windows, norm="ortho").astype("F"), np.arange(1000)
    )
    assert measured == approx(1e-4, rel=4 / np.sqrt(1000 * 24))


@pytest.mark.parametrize("bits", [6, 12, 16])
def test_the_rounding_noise_is_read_off_the_samples(bits):
    exact = np.random.default_rng(bits).normal(0, 0.2, 20_000).astype(np.float32)
    rounded = np.rint(exact * 2 ** (bits - 1)) / 2 ** (bits - 1)
    error = 2 * np.mean((rounded - exact) ** 2)
    assert estimation.rounding_noise(rounded.view(np.complex64)) == approx(error, rel=0.03)
    assert estimation.rounding_noise(exact.view(np.complex64)) < 1e-15

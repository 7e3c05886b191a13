"""The noise from the silent symbols, and each link's response in each mode from the training."""

import numpy as np

from radio import ofdm, sync
from radio.arrays import Complex, Real, phasor, power

MAX_ORDER = 32
"""Polynomials up to this order follow paths ±10 samples apart; those above it hold only noise."""

ORDER_PENALTY = 2.0
"""A polynomial is kept if it holds twice the noise: as much signal as it lets noise in."""


def _polynomials() -> Complex:
    """(52, 52): orthonormal columns over the subcarriers, in order of degree."""
    frequency = ofdm.SUBCARRIERS / 26
    basis = np.ones((frequency.size, 1)) / np.sqrt(frequency.size)
    for _ in range(frequency.size - 1):
        basis = np.linalg.qr(np.column_stack([basis, frequency * basis[:, -1]]))[0]
    return np.asarray(basis, np.complex64)


_POLYNOMIALS = _polynomials()
_SYNTHESIS = _POLYNOMIALS[:, :MAX_ORDER].T.copy()
_ORDERS = np.arange(MAX_ORDER)
_TURNS_PER_DELAY = (ofdm.SUBCARRIERS / ofdm.FFT_SIZE).astype(np.float32)

# The taper keeps the neighbouring symbols' ringing out. It spreads DC over the nearest bins.
_TAPER = np.sin(np.pi * np.arange(ofdm.FFT_SIZE) / ofdm.FFT_SIZE) ** 2 * np.sqrt(8 / 3 / 64)
_QUIET = ofdm.SUBCARRIERS[np.abs(ofdm.SUBCARRIERS) > 2]
_QUIET_DFT = _TAPER[:, None].astype(np.float32) * phasor(
    -np.outer(np.arange(ofdm.FFT_SIZE), _QUIET) / ofdm.FFT_SIZE
)


def noise_power(silent_windows: Complex) -> float:
    """The noise on one used subcarrier, from (n, 64) samples in which nobody sends."""
    bins = silent_windows @ _QUIET_DFT
    return float(np.vdot(bins, bins).real / bins.size) + 1e-30


def smooth_responses(raw: Complex, sync_ramp: Complex) -> tuple[Complex, Real]:
    """Take the noise out of (users, modes, 52) raw responses. Also gives each user's noise.

    With its mean delay removed, a link's response is close to a polynomial in frequency whose
    order grows with the delay spread. Order n leaves n/52 of the noise.
    """
    delay = sync.delay_samples(sync_ramp + sync.phase_ramp(raw).sum(axis=1))
    undelay = phasor(delay[:, None] * _TURNS_PER_DELAY)[:, None]
    weights = (raw * undelay).reshape(-1, raw.shape[2]) @ _POLYNOMIALS
    weights = weights.reshape(raw.shape)
    energy = power(weights).sum(axis=1)
    noise = energy[:, MAX_ORDER:].sum(axis=1) / (raw.shape[2] - MAX_ORDER)
    gain = (energy[:, :MAX_ORDER] - ORDER_PENALTY * noise[:, None]).cumsum(axis=1)
    kept = weights[..., :MAX_ORDER] * (gain.argmax(axis=1)[:, None, None] >= _ORDERS)
    smooth = (kept.reshape(-1, MAX_ORDER) @ _SYNTHESIS).reshape(raw.shape)
    return smooth * undelay.conj(), noise / raw.shape[1]

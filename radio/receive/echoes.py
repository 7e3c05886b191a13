"""How much error the bench's own echoes cause, so that it is not taken for external interference.

A path that falls outside the cyclic prefix by n samples turns about 2n / 64 of its power into
inter-symbol and inter-carrier interference. The power delay profile says how much power that is.
"""

import numpy as np

from radio.arrays import Complex, Real
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from radio.receive import sync

TIMING_SHARE = 0.25
"""The share of the cyclic prefix by which a link's mean delay may miss the FFT window's middle."""

NEGLIGIBLE_SHARE = 3e-4
"""The margins of `error_levels` cover this much, and the taper alone shows up to a tenth of it."""

NOISE_ONLY_SAMPLES = 26
"""No echo of a channel that the frame can measure lies this far from the mean delay."""

_DELAYS = np.arange(FFT_SIZE) - FFT_SIZE // 2
_HALF = SUBCARRIERS.size // 2
_TAPER = np.hanning(_HALF + 2)[1:-1]
_TO_TAPS = _TAPER[:, None] * np.exp(2j * np.pi * np.outer(np.arange(_HALF), _DELAYS) / FFT_SIZE)
_TO_TAPS /= np.sqrt(FFT_SIZE * (_TAPER**2).sum())


def _profile(first: Complex, second: Complex, ramp: Complex) -> Real:
    """(antennas, 64): the power at each delay from the mean that two (antennas, n, 52) share.

    Each half of the band is tapered and transformed alone, because DC has no subcarrier.
    """
    centring = sync.delay_response(sync.delay_samples(ramp)).conj()[:, None]
    one, other = ((h * centring).reshape(len(h), -1, _HALF) @ _TO_TAPS for h in (first, second))
    return np.asarray((one * other.conj()).real.mean(axis=1))


def error_share(preambles: Complex, ramp: Complex, prefix_samples: int) -> float:
    """The error that echoes may cause, as a share of a symbol's power, or 0 if it is negligible.

    `preambles` (antennas, 2, 52) are the responses to each antenna's two preamble symbols. Noise
    and interference differ between the two, so they average out of the profile.
    """
    profile = _profile(preambles[:, :1], preambles[:, 1:], ramp).sum(axis=0)
    outside = np.maximum(np.abs(_DELAYS) - (0.5 - TIMING_SHARE) * prefix_samples, 0)
    share = profile @ (2 * outside / FFT_SIZE) / (np.abs(profile).sum() + 1e-30)
    return float(share) if share > NEGLIGIBLE_SHARE else 0.0


def noise_beyond_echoes(responses: Complex, ramp: Complex) -> Real:
    """(antennas,): the noise on a subcarrier of (antennas, modes, 52) unsmoothed responses."""
    far = np.abs(_DELAYS) >= NOISE_ONLY_SAMPLES
    return np.asarray(FFT_SIZE * _profile(responses, responses, ramp)[:, far].mean(axis=1))

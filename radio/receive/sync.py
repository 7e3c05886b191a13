"""Each transmit antenna's timing offset, CFO, level and echoes, from its preamble and frame ID.

The CFO is the phase between two known symbols over their lag (Moose, IEEE Trans. Commun., 1994).
The timing offset is the slope of the phase over frequency, by the mean phase increment.

A path that falls outside the cyclic prefix by n samples turns about 2n / 64 of its power into
inter-symbol and inter-carrier interference. The power delay profile says how much power that is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from radio.arrays import Complex, Real, power
from radio.frame.error_levels import NEIGHBOUR_DISTORTION, OWN_DISTORTION, TRANSMITTER_NOISE
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from scheme.compiled import compiled_twin_of

DETECTION_SNR = 0.8
"""Noise alone shows a level of 0.14 of its power, rms, so this is over five deviations."""

NOISE_MARGIN = 3.0
"""The mean power of fifty samples of noise exceeds three times its own less than once in 10^15."""

MOTION_SHARE = 0.05
"""Of the strongest link's power: ten times what 10 Hz of Doppler changes within a header."""

FADED_SHARE = 1 / 4
"""A frame ID that is this much weaker than its preamble is missing, and has not merely faded."""

COARSE_DEVIATION_CYCLES = 1 / 12
"""With less, the coarse CFO picks a wrong cycle only if it errs by over six deviations."""

_LEAST_SNR = 1e-3
_ADJACENT = (np.diff(SUBCARRIERS) == 1).astype(np.float32)
_PAIRS = float(_ADJACENT.sum())
_SAMPLES_PER_RAD = -FFT_SIZE / (2 * np.pi)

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


class SyncReading(NamedTuple):
    """Arrays run over transmit antennas. `level` is the power on a subcarrier.

    `ramp` is the `phase_ramp`, to which other symbols' can be added. `all_fit` says that no symbol
    held more error than noise and distortion explain. The means are over the detected antennas,
    weighted by power, and `residual_offset_hz` is each one's CFO less the mean.
    """

    level: Real
    ramp: Complex
    delay_samples: Real
    offset_hz: Real
    variance_hz2: Real
    detected: NDArray[np.bool_]
    all_fit: bool
    mean_delay_samples: float
    mean_offset_hz: float
    residual_offset_hz: Real


def phase_ramp(response: Complex) -> Complex:
    """Σ H[k+1] · conj(H[k]) over adjacent subcarriers, which are the last axis."""
    return np.asarray((response[..., 1:] * response[..., :-1].conj()) @ _ADJACENT)


def delay_samples(ramp: Complex) -> Real:
    """The power-weighted mean delay of a response, from its `phase_ramp`."""
    return np.asarray(np.angle(ramp) * _SAMPLES_PER_RAD)


def delay_response(delays_samples: Real) -> Complex:
    """(..., 52): the frequency response of these delays, exp(−2πj · delay · k / 64)."""
    angles = np.multiply.outer(delays_samples / _SAMPLES_PER_RAD, SUBCARRIERS)
    return np.asarray(np.exp(1j * angles), np.complex64)


def _measure(
    received: Complex, known: Complex, frame_id: Complex, noise: float, lags: Real, symbol_s: float
) -> SyncReading:
    """Read the (antennas, 3, 52) symbols at `Layout.identifying_at`, against the `noise` floor.

    `known` holds the `preamble_symbols`, and `lags` the `Layout.frame_id_lags`.
    """
    responses = received.astype(complex) * known.conj()
    responses[:, 2] *= frame_id.conj()
    first, second, last = responses.swapaxes(0, 1)
    near = (second * first.conj()).mean(axis=1)
    far = (last * (first + second).conj()).mean(axis=1)
    preamble, identifier = (power(first) + power(second)).mean(axis=1), power(last).mean(axis=1)
    ramps, shared = phase_ramp(responses), np.abs(near)

    # In a moving channel the frame ID may differ from the preamble by a complex gain, and by a
    # small term that is smooth over frequency. Its difference has 1.5 times a symbol's noise.
    apart = identifier - power(far) / (preamble + 2 * near.real + 1e-30)
    rough = identifier - np.abs(ramps[:, 2]) / _PAIRS
    changed = np.maximum(np.minimum(apart, rough), apart - MOTION_SHARE * shared.max())
    misfit = np.maximum(preamble / 2 - shared, changed / 1.5)
    level = shared * (identifier > FADED_SHARE * shared)

    # The phase from preamble to frame ID gives the CFO modulo 1 / lag. That between the preamble's
    # symbols resolves the ambiguity, if the SNR is high enough.
    inverse_snr = noise / np.maximum(shared, _LEAST_SNR * noise) + TRANSMITTER_NOISE
    variance = inverse_snr * (1 + inverse_snr / 2) / SUBCARRIERS.size / (2 * np.pi) ** 2
    fine, coarse = np.angle(far) / (2 * np.pi), np.angle(near) / (2 * np.pi) * lags
    cycles = fine + np.rint(coarse - fine) * (variance**0.5 * lags < COARSE_DEVIATION_CYCLES)
    offset_hz, variance_hz2 = cycles / (lags * symbol_s), variance / (lags * symbol_s) ** 2

    allowed = NOISE_MARGIN * noise + NEIGHBOUR_DISTORTION * level.max() + OWN_DISTORTION * level
    # A weak link must also exceed its own misfit, which the strongest link's ringing raises.
    detected = (misfit < allowed) & (level > DETECTION_SNR * np.maximum(misfit, noise))
    weights, ramp = level * detected / (level @ detected + 1e-30), ramps.sum(axis=1)
    delay, mean_hz = delay_samples(ramp), weights @ offset_hz
    means = weights @ delay, mean_hz, (offset_hz - mean_hz) * detected
    all_fit = bool((misfit < allowed).all())
    return SyncReading(level, ramp, delay, offset_hz, variance_hz2, detected, all_fit, *means)


@compiled_twin_of(
    _measure, _ADJACENT, _SAMPLES_PER_RAD, TRANSMITTER_NOISE, OWN_DISTORTION, NEIGHBOUR_DISTORTION
)
def measure(
    adjacent: Real,
    samples_per_rad: float,
    transmitter_noise: float,
    own_distortion: float,
    neighbour_distortion: float,
    received: Complex,
    known: Complex,
    frame_id: Complex,
    noise: float,
    lags: Real,
    symbol_s: float,
) -> tuple[Real, Complex, Real, Real, Real, NDArray[np.bool_], bool, float, float, Real]:
    count, size, pairs = len(received), frame_id.size, float(adjacent.sum())
    shared, level, misfit, apart, rough, delay, offset_hz, variance_hz2 = np.empty((8, count))
    ramp, h = np.zeros(count, np.complex128), np.empty((3, size), np.complex128)
    for a in range(count):
        near, far, id_ramp, preamble, identifier = 0j, 0j, 0j, 0.0, 0.0
        for n in range(3):
            id_ramp = 0j
            for k in range(size):
                sent = known[a, n, k] * frame_id[k] if n == 2 else known[a, n, k]
                h[n, k] = np.complex128(received[a, n, k]) * sent.conjugate()
            for k in range(size - 1):
                id_ramp += h[n, k + 1] * h[n, k].conjugate() * adjacent[k]
            ramp[a] += id_ramp
        for k in range(size):
            near += h[1, k] * h[0, k].conjugate() * (1 / size)
            far += h[2, k] * (h[0, k] + h[1, k]).conjugate() * (1 / size)
            preamble += (h[0, k] * h[0, k].conjugate() + h[1, k] * h[1, k].conjugate()).real / size
            identifier += (h[2, k] * h[2, k].conjugate()).real / size
        shared[a], delay[a] = abs(near), np.angle(ramp[a]) * samples_per_rad
        apart[a] = identifier - abs(far) ** 2 / (preamble + 2 * near.real + 1e-30)
        rough[a], misfit[a] = identifier - abs(id_ramp) / pairs, preamble / 2 - shared[a]
        level[a] = shared[a] * (identifier > FADED_SHARE * shared[a])
        inverse_snr = noise / max(shared[a], _LEAST_SNR * noise) + transmitter_noise
        variance = inverse_snr * (1 + inverse_snr / 2) / size / (2 * np.pi) ** 2
        cycles, lag_s = np.angle(far) / (2 * np.pi), lags[a] * symbol_s
        if variance**0.5 * lags[a] < COARSE_DEVIATION_CYCLES:
            cycles += np.rint(np.angle(near) / (2 * np.pi) * lags[a] - cycles)
        offset_hz[a], variance_hz2[a] = cycles / lag_s, variance / lag_s**2
    detected, all_fit, total, mean_delay, mean_hz = np.empty(count, np.bool_), True, 1e-30, 0.0, 0.0
    allowed, moved = NOISE_MARGIN * noise + neighbour_distortion * max(level), max(shared)
    for a in range(count):
        changed = max(min(apart[a], rough[a]), apart[a] - MOTION_SHARE * moved)
        error = max(misfit[a], changed / 1.5)
        fits = error < allowed + own_distortion * level[a]
        all_fit, detected[a] = (
            all_fit and fits,
            fits and level[a] > DETECTION_SNR * max(error, noise),
        )
        if detected[a]:
            total += level[a]
            mean_delay += level[a] * delay[a]
            mean_hz += level[a] * offset_hz[a]
    means = mean_delay / total, mean_hz / total, (offset_hz - mean_hz / total) * detected
    return (level, ramp, delay, offset_hz, variance_hz2, detected, all_fit) + means  # noqa: RUF005


def _profile(first: Complex, second: Complex, ramp: Complex) -> Real:
    """(antennas, 64): the power at each delay from the mean that two (antennas, n, 52) share.

    Each half of the band is tapered and transformed alone, because DC has no subcarrier.
    """
    centring = delay_response(delay_samples(ramp)).conj()[:, None]
    one, other = ((h * centring).reshape(len(h), -1, _HALF) @ _TO_TAPS for h in (first, second))
    return np.asarray((one * other.conj()).real.mean(axis=1))


def echo_share(preambles: Complex, ramp: Complex, prefix_samples: int) -> float:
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

"""Converts frequency responses to the sample-spaced taps that the simulator applies."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from radio.arrays import Complex, Real, power
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from radio.receive import sync
from testbed.errors import InputError

EXPORT_FORMAT = 2
"""A run exports its fitted taps with this `format`, which marks a file whose `snr_db` applies."""

MAX_TAPS = 16
MAX_DELAY_S = 1e-3
"""300 km of path. A larger number is in some other unit than seconds."""

FIT_ERROR = 1e-5
"""The largest residual of a tap fit, as a fraction of the power. A residual adds ripple that the
measured channel did not have, and at −35 dB it costs a receiver 1% of its rate."""

ESTIMATE_NOISE = 0.2
"""The fraction of the noise power left in a run's smoothed estimates, which taps need not fit."""

RIDGE = 1e-4
"""Tikhonov regularisation, needed because the unused subcarriers leave the taps ill-conditioned."""

MIN_NEIGHBOUR_CORRELATION = 0.9
"""Neighbouring points that correlate by less than this are too far apart for a spline."""

_CYCLES_PER_SAMPLE = SUBCARRIERS / FFT_SIZE
_SPLINE_MARGIN = 2


@dataclass(frozen=True)
class Band:
    """The carrier and the sample rate, which fix the frequencies of a bench's subcarriers."""

    carrier_hz: int
    sample_rate_hz: int


def on_subcarriers(response: Complex, frequency_hz: Real, band: Band) -> Complex:
    """`response` (…, n) on the 52 used subcarriers, by a cubic spline.

    The cable delay's linear phase is removed before the spline, and restored after it.
    """
    from scipy.interpolate import CubicSpline

    response, frequency_hz, wanted_hz = _near_band(response, frequency_hz, band)
    if frequency_hz.size == 1:
        return np.repeat(response, SUBCARRIERS.size, axis=-1)
    steps = response[..., 1:] * response[..., :-1].conj()
    rad_per_hz = np.angle(steps.sum(axis=-1, keepdims=True)) / np.diff(frequency_hz).mean()
    given_hz, wanted_hz = frequency_hz - wanted_hz.mean(), wanted_hz - wanted_hz.mean()
    spline = CubicSpline(given_hz, response * np.exp(-1j * rad_per_hz * given_hz), axis=-1)
    return np.asarray(spline(wanted_hz) * np.exp(1j * rad_per_hz * wanted_hz))


def of_bins(response: Complex, in_fft_order: bool, band: Band) -> Complex:
    """The same without frequencies, for an FFT's bins or for values that run from low to high.

    Of the latter, 52 are the subcarriers, 64 are the FFT's bins, and any other number spans the
    band evenly. Nulls in the middle of 64 can only be the guard band, which shows the FFT's order.
    """
    count = response.shape[-1]
    if count == FFT_SIZE:
        in_fft_order = in_fft_order or not response[..., 27:38].any()
        return response[..., SUBCARRIERS + (0 if in_fft_order else FFT_SIZE // 2)]
    if count == SUBCARRIERS.size and not in_fft_order:
        return response
    evenly = np.linspace(_CYCLES_PER_SAMPLE[0], _CYCLES_PER_SAMPLE[-1], count)
    cycles = np.fft.fftfreq(count) if in_fft_order else evenly
    return on_subcarriers(response, np.asarray(cycles * band.sample_rate_hz, float), band)


def of_paths(gains: Complex, delays_s: Real, band: Band) -> Complex:
    """H(f) = Σ gain · exp(−2πj · f · delay) on the used subcarriers, from paths (…, n).

    f is relative to the carrier, so each gain includes its path's phase at the carrier.
    """
    delays_s = np.where(gains == 0, 0, delays_s)  # Ray tracers pad with a delay of −1 or NaN.
    if not (abs(delays_s) < MAX_DELAY_S).all():
        raise InputError(f"expected delays in seconds, but one is {abs(delays_s).max():g}.")
    phases = -2j * np.pi * band.sample_rate_hz * delays_s.astype(float)
    return np.stack([(gains * np.exp(phases * f)).sum(axis=-1) for f in _CYCLES_PER_SAMPLE], -1)


def undersampling(sweeps: Iterable[tuple[Complex, Real]], band: Band) -> list[str]:
    """A doubt if responses (…, n), each with its frequencies, are too coarse to interpolate.

    Magnitudes are added over the links, so that each link may have its own delay.
    """
    correlation = total = coarsest_hz = 0.0
    for sweep in sweeps:
        response, frequency_hz, wanted_hz = _near_band(*sweep, band)
        in_band = (frequency_hz[1:] > wanted_hz[0]) & (frequency_hz[:-1] < wanted_hz[-1])
        steps_hz = np.diff(frequency_hz)
        step_hz = steps_hz[in_band].max(initial=0)
        if step_hz <= np.diff(wanted_hz).max() + 1:  # as fine as the subcarriers themselves
            continue
        alike = abs(steps_hz - step_hz) < step_hz / 4  # other segments of a sweep do not count
        lower, upper = response[..., :-1][..., alike], response[..., 1:][..., alike]
        correlation += np.abs((upper * lower.conj()).sum(axis=-1)).sum()
        total += (power(lower) + power(upper)).sum() / 2
        coarsest_hz = max(coarsest_hz, step_hz)
    if correlation >= MIN_NEIGHBOUR_CORRELATION * total:
        return []
    return [
        f"its frequencies are {coarsest_hz / 1e6:.3g} MHz apart, and neighbouring points correlate "
        f"by only {correlation / total:.2f}, so the gains between them "
        "are unknown. Measure a narrower span around the carrier."
    ]


def _near_band(response: Complex, frequency_hz: Real, band: Band) -> tuple[Complex, Real, Real]:
    """The points in and next to the band, their frequencies, and those of the subcarriers.

    Points at the same frequency are averaged. Frequencies are relative to the carrier if one is
    negative, or if the only one is zero.
    """
    if not (frequency_hz.size and np.isfinite(frequency_hz).all()):
        raise InputError("its frequencies are missing or not numbers.")
    order = np.argsort(frequency_hz)
    frequency_hz, first, repeats = np.unique(
        frequency_hz[order], return_index=True, return_counts=True
    )
    response = np.asarray(np.add.reduceat(response[..., order], first, axis=-1) / repeats, complex)
    wanted_hz = _CYCLES_PER_SAMPLE * band.sample_rate_hz
    if frequency_hz[0] >= 0 and frequency_hz[-1] > 0:
        wanted_hz = wanted_hz + band.carrier_hz
    if frequency_hz.size == 1 and wanted_hz[0] <= frequency_hz[0] <= wanted_hz[-1]:
        return response, frequency_hz, wanted_hz
    if not frequency_hz[0] - 1 <= wanted_hz[0] < wanted_hz[-1] <= frequency_hz[-1] + 1:
        raise InputError(
            f"covers {_span(frequency_hz)}, but the bench's subcarriers span {_span(wanted_hz)}. "
            "Set radio.carrier_hz and radio.sample_rate_hz to fit, or measure that band."
        )
    low, high = np.searchsorted(frequency_hz, wanted_hz[[0, -1]])
    near = slice(max(0, low - _SPLINE_MARGIN), high + _SPLINE_MARGIN)
    return response[..., near], frequency_hz[near], wanted_hz


def fitted_taps(responses: Complex, allowed: float) -> tuple[Complex, float]:
    """Taps for `responses` (placements, rx, tx, modes, 52), and the fit's residual power.

    Each link's mean delay is removed, because it comes from cables and timing, not from multipath.
    The rest is fitted by least squares, with the fewest taps whose residual is below `allowed`.
    """
    centred = np.empty(responses.shape, complex)
    for placement, out in zip(responses, centred, strict=True):
        delay = sync.delay_samples(sync.phase_ramp(placement).sum(axis=2))
        out[:] = placement * np.exp(2j * np.pi * delay[:, :, None, None] * _CYCLES_PER_SAMPLE)
    for count in range(1, MAX_TAPS, 2):
        basis = np.exp(-2j * np.pi * np.outer(np.arange(count) - count // 2, _CYCLES_PER_SAMPLE))
        ridge = RIDGE * (count > 1) * np.eye(count)
        taps = centred @ (basis.conj().T @ np.linalg.inv(basis @ basis.conj().T + ridge))
        error = np.mean([power(c - t @ basis).mean() for c, t in zip(centred, taps, strict=True)])
        if error < allowed:
            break
    return taps, float(error)


def _span(frequency_hz: Real) -> str:
    return f"{frequency_hz[0] / 1e6:.6g} to {frequency_hz[-1] / 1e6:.6g} MHz"

"""From a frame's samples to its OFDM symbols, with the DC offset and the CFO removed."""

import cmath

import numpy as np

from radio.arrays import Real, Whole, phasor, power
from radio.device import Samples
from radio.frame import ofdm
from radio.frame.ofdm import FFT_SIZE, GUARD_BINS, USED_BINS
from scheme.compiled import compiled_twin_of

_POINTS = 64
"""The compiled FFT has six stages, so it is written for this `FFT_SIZE` alone."""

_BIT_REVERSED = np.array([int(f"{n:06b}"[::-1], 2) for n in range(_POINTS)])
_BUTTERFLIES = np.array([(n, n + d) for d in 2 ** np.arange(6) for n in range(64) if not n & d])
_TWIDDLES = phasor(np.array([-(a % (b - a)) / (2 * (b - a)) for a, b in _BUTTERFLIES]))
_MIDDLE = (_POINTS - 1) / 2


def clips(samples: Samples, clip_level: float) -> bool:
    """Whether I or Q reaches the converter's limit anywhere, or is not a number."""
    axes = samples.view(np.float32)
    return not max(axes.max(), -axes.min()) < clip_level


def _spectra(
    samples: Samples, prefix_samples: int, cycles: float, payload_at: Whole
) -> tuple[Samples, complex, float]:
    """The (symbols, 64) bins, the DC offset, and the payload's highest guard-band power.

    The DC offset is the windows' mean, since the signal has DC in its prefixes alone. A CFO of
    `cycles` a sample is removed about each window's middle, and `gather` removes the rest.
    """
    windows = ofdm.windows(samples, prefix_samples)
    dc = complex(windows.mean())
    bins = ofdm.spectrum((windows - dc) * phasor(-cycles * (np.arange(FFT_SIZE) - _MIDDLE)))
    return bins, dc, float(power(bins[payload_at][:, GUARD_BINS]).mean(axis=1).max())


@compiled_twin_of(_spectra, GUARD_BINS, _TWIDDLES)
def spectra(
    guard_bins: Whole,
    twiddles: Samples,
    samples: Samples,
    prefix_samples: int,
    cycles: float,
    payload_at: Whole,
) -> tuple[Samples, complex, float]:
    """A radix-2 FFT of all the symbols side by side, which is twice as fast as scipy's."""
    step, stream = _POINTS + prefix_samples, samples[prefix_samples // 2 :]
    count, total_i, total_q = samples.size // step, np.float32(0), np.float32(0)
    for s in range(count):
        window = stream[s * step :]
        for n in range(_POINTS):
            total_i, total_q = total_i + window[n].real, total_q + window[n].imag
    dc = np.complex64(complex(total_i, total_q) / (count * _POINTS))
    real, imag = np.empty((_POINTS, count), np.float32), np.empty((_POINTS, count), np.float32)
    for n in range(_POINTS):
        rotation = np.complex64(cmath.exp(-2j * np.pi * cycles * (n - _MIDDLE)) / _POINTS**0.5)
        x, y, column = real[_BIT_REVERSED[n]], imag[_BIT_REVERSED[n]], stream[n:]
        for s in range(count):
            value = (column[np.uint64(s * step)] - dc) * rotation
            x[s], y[s] = value.real, value.imag
    for (a, b), twiddle in zip(_BUTTERFLIES, twiddles):  # noqa: B905 (numba has no strict)
        ax, ay, bx, by = real[a], imag[a], real[b], imag[b]
        for s in range(count):
            u = bx[s] * twiddle.real - by[s] * twiddle.imag
            v = bx[s] * twiddle.imag + by[s] * twiddle.real
            ax[s], ay[s], bx[s], by[s] = ax[s] + u, ay[s] + v, ax[s] - u, ay[s] - v
    bins, guard = np.empty((count, _POINTS), np.complex64), np.zeros(count, np.float32)
    for s in range(count):
        for k in range(_POINTS):
            bins[s, k] = complex(real[k, s], imag[k, s])
    for k in range(guard_bins[0], guard_bins[-1] + 1):
        for s in range(count):
            guard[s] += real[k, s] * real[k, s] + imag[k, s] * imag[k, s]
    return bins, complex(dc), guard[payload_at].max() / guard_bins.size


def _gather(bins: Samples, at: Whole, times_s: Real, offset_hz: float, own_cycles: Real) -> Samples:
    """(a, b, 52): the used subcarriers of the symbols `at`, with the carrier's phase removed.

    That is `offset_hz` times each symbol's time, plus `own_cycles`. Like `at`, those are (a, b, 1),
    or (a, b, 52) where each subcarrier comes from a symbol of its own.
    """
    return np.asarray(bins[at, USED_BINS] * phasor(-times_s[at] * offset_hz - own_cycles))


@compiled_twin_of(_gather, USED_BINS)
def gather(
    used_bins: Whole, bins: Samples, at: Whole, times_s: Real, offset_hz: float, own_cycles: Real
) -> Samples:
    out, half = np.empty((*at.shape[:2], used_bins.size), np.complex64), used_bins.size // 2
    for a, b, n in np.ndindex(at.shape):
        cycles = times_s[at[a, b, n]] * offset_hz + own_cycles[a, b, n]
        rotation, row = np.complex64(cmath.exp(-2j * np.pi * cycles)), bins[at[a, b, n]]
        if at.shape[2] > 1:
            out[a, b, n] = row[used_bins[n]] * rotation
            continue
        below, above, used = row[-half:], row[1:], out[a, b]
        for k in range(half):
            used[k] = below[k] * rotation
        for k in range(half):
            used[half + k] = above[k] * rotation
    return out


def _mix_down(samples: Samples, dc: complex, cycles: float) -> Samples:
    """`samples` less the DC offset, shifted down in frequency by `cycles` a sample."""
    return np.asarray((samples - dc) * phasor(-cycles * np.arange(samples.size)))


@compiled_twin_of(_mix_down)
def mix_down(samples: Samples, dc: complex, cycles: float) -> Samples:
    out, rotation, step = np.empty_like(samples), 1 + 0j, cmath.exp(-2j * np.pi * cycles)
    for n in range(samples.size):
        out[n], rotation = (samples[n] - dc) * rotation, rotation * step
    return out

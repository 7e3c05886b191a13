"""The noise power from the silent symbols, and each link's frequency response from the training.

The least-squares estimate on each subcarrier is smoothed by a polynomial regression over
frequency (as in Chang and Su, IEEE Trans. Commun., 2002), whose order is chosen for each link.

Training on one comb of the subcarriers is interpolated instead, by the linear MMSE estimate for a
power delay profile (Edfors, Sandell, van de Beek, Wilson and Börjesson, IEEE Trans. Commun., 1998).
The profile is exponential or uniform. Its shape and spread, and the noise, are those under which
an antenna's training in all its modes is most likely.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from radio.arrays import Complex, Real, Whole, power
from radio.device import Samples
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from radio.frame.waveform import comb_of_subcarriers
from radio.receive import sync
from radio.receive.symbols import clips
from scheme.compiled import compiled_twin_of

MAX_ORDER = 32
"""Polynomials up to this order follow paths ±10 samples apart; those above it hold only noise."""

ORDER_PENALTY = 3.0
"""A term is kept if it holds three times the noise. At Akaike's two, noise alone often passes."""

SPREADS_SAMPLES = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 0.9, 1.2, 1.6, 2.1, 2.8, 3.7])
"""The rms delay spreads that are tried."""

BLUR = 0.3
"""The mean delay is known only to this share of the spread, which blurs an exponential's onset."""

NOISE_STEPS = 2.0 ** np.arange(16)
"""The multiples of the silence's noise that are tried, since the radios' own errors add to it."""


def _polynomials() -> Real:
    """(52, 52): orthonormal columns over the subcarriers, in order of degree."""
    basis = np.ones((SUBCARRIERS.size, 1)) / np.sqrt(SUBCARRIERS.size)
    for _ in range(SUBCARRIERS.size - 1):
        basis = np.linalg.qr(np.column_stack([basis, SUBCARRIERS / 26 * basis[:, -1]]))[0]
    return np.ascontiguousarray(basis, np.float32)


_POLYNOMIALS = _polynomials()

_AWAY_FROM_DC = SUBCARRIERS[np.abs(SUBCARRIERS) > 2]
_STRIDE = 31
"""One sample in this many is enough to show the converter's step."""


def noise_power(bins: Complex, silent: Whole) -> float:
    """The noise power on one used subcarrier, from the `silent` rows of (symbols, 64) bins.

    A Hann window keeps the neighbouring symbols' ringing out. It acts on the bins as
    X[k] / 2 − (X[k − 1] + X[k + 1]) / 4, which leaves 3/8 of the noise and spreads DC a little.
    """
    rows, k = bins[silent], _AWAY_FROM_DC
    return (
        float(power(rows[:, k] / 2 - (rows[:, k - 1] + rows[:, k + 1]) / 4).mean()) * 8 / 3 + 1e-30
    )


def rounding_noise(samples: Complex) -> float:
    """The quantisation noise of the converter that made these samples: step² / 12 on I and on Q."""
    codes = int(np.bitwise_or.reduce((samples.real[::_STRIDE] * 2.0**24).astype(np.int64)))
    step = (codes & -codes) / 2**24  # This is the lowest bit that any of those samples uses.
    return step * step / 6


def _levels(
    samples: Samples, bins: Complex, silent: Whole, limit: float
) -> tuple[float, float, bool]:
    return noise_power(bins, silent), rounding_noise(samples), clips(samples, limit)


@compiled_twin_of(_levels, _AWAY_FROM_DC)
def levels(
    subcarriers: Whole, samples: Samples, bins: Complex, silent: Whole, limit: float
) -> tuple[float, float, bool]:
    energy, codes, bits, largest = 0.0, 0, samples.view(np.int32), np.int32(0)
    for symbol in silent:
        for k in subcarriers:
            tapered = bins[symbol, k] / 2 - (bins[symbol, k - 1] + bins[symbol, k + 1]) / 4
            energy += float(tapered.real) ** 2 + float(tapered.imag) ** 2
    for sample in samples[::_STRIDE]:
        codes |= int(sample.real * 2**24)
    for n in range(bits.size):  # Without their sign, floats are ordered as their bits are.
        largest = max(largest, np.int32(bits[n] & 0x7FFFFFFF))
    noise, step = energy * 8 / 3 / (silent.size * subcarriers.size), (codes & -codes) / 2**24
    return noise + 1e-30, step * step / 6, bool(largest >= np.float32(limit).view(np.int32))


def _smooth_responses(raw: Complex, sync_ramp: Complex) -> tuple[Complex, Real, Real, Real]:
    """Smooth (antennas, modes, 52) least-squares responses, given the preambles' `phase_ramp`.

    Also returns each antenna's error variance after and before, and its strongest mode's power.
    With its mean delay removed, a link's response is close to a polynomial in frequency whose
    order grows with the delay spread. Keeping n terms leaves n/52 of the noise.
    """
    ramp = sync_ramp + sync.phase_ramp(raw).sum(axis=1)
    delay = sync.delay_response(sync.delay_samples(ramp))[:, None]
    terms = (raw * delay.conj()) @ _POLYNOMIALS
    energy = power(terms).mean(axis=1)
    noise = energy[:, MAX_ORDER:].mean(axis=1)
    excess = energy[:, :MAX_ORDER] - ORDER_PENALTY * noise[:, None]
    excess[:, 0] = 0  # The constant term is always kept.
    kept = np.cumsum(excess, axis=1).argmax(axis=1) + 1
    channel = (terms * (np.arange(raw.shape[2]) < kept[:, None, None])) @ _POLYNOMIALS.T * delay
    return channel, noise * kept / raw.shape[2], noise, power(channel).mean(axis=2).max(axis=1)


@compiled_twin_of(_smooth_responses, _POLYNOMIALS)
def smooth_responses(
    basis: Real, raw: Complex, sync_ramp: Complex
) -> tuple[Complex, Real, Real, Real]:
    antennas, modes, size = raw.shape
    channel, delay, half = np.zeros_like(raw), np.empty(size, np.complex64), size // 2
    variance, noise, strongest = np.zeros((3, antennas))
    for a in range(antennas):
        ramp = np.complex128(sync_ramp[a])
        for mode, k in np.ndindex(modes, size - 1):
            ramp += raw[a, mode, k + 1] * raw[a, mode, k].conjugate() * (k != half - 1)
        phase, step = 1 + 0j, np.exp(1j * np.angle(ramp))
        for k in range(half):
            phase *= step
            delay[half + k], delay[half - 1 - k] = phase, phase.conjugate()
        real, imag = np.zeros((modes, size), np.float32), np.zeros((modes, size), np.float32)
        for mode, k in np.ndindex(modes, size):
            value = raw[a, mode, k] * delay[k].conjugate()
            for order in range(size):
                real[mode, order] += basis[k, order] * value.real
                imag[mode, order] += basis[k, order] * value.imag
        energy = real * real + imag * imag
        noise[a] = energy[:, MAX_ORDER:].mean()
        excess, best, kept = 0.0, 0.0, 1
        for order in range(1, MAX_ORDER):
            excess += energy[:, order].mean() - ORDER_PENALTY * noise[a]
            if excess > best:
                best, kept = excess, order + 1
        variance[a] = noise[a] * kept / size
        for mode in range(modes):
            strongest[a] = max(strongest[a], energy[mode, :kept].sum() / size)
            for order, k in np.ndindex(kept, size):
                term = complex(real[mode, order], imag[mode, order]) * basis[k, order]
                channel[a, mode, k] += term * delay[k]
    return channel, variance, noise, strongest


class _Comb(NamedTuple):
    """One comb's subcarriers, and the eigenvalues of their correlation under each profile.

    `analysis` (profiles, n, n) takes the comb to the eigenvectors' coordinates, and `synthesis`
    (profiles, n, 52) is those coordinates' correlation with every subcarrier.
    """

    members: Whole
    eigenvalues: Real
    analysis: Complex
    synthesis: Complex


@cache
def _comb(combs: int, number: int) -> _Comb:
    members = np.flatnonzero(comb_of_subcarriers(combs) == number)
    apart = SUBCARRIERS - SUBCARRIERS[members, None]
    x = 2 * np.pi / FFT_SIZE * np.multiply.outer(SPREADS_SAMPLES, apart)
    exponential = np.exp(1j * x - (BLUR * x) ** 2 / 2) / (1 + 1j * x)
    correlation = np.concatenate([exponential, np.sinc(3**0.5 * x / np.pi)])
    eigenvalues, vectors = np.linalg.eigh(correlation[..., members])
    synthesis = vectors.conj().swapaxes(1, 2) @ correlation
    return _Comb(members, eigenvalues.clip(0), vectors, synthesis)


def from_combs(
    raw: Complex, sync_ramp: Complex, combs: int, noise: float
) -> tuple[Complex, Real, Real, Real]:
    """As `smooth_responses`, where antenna i has trained only comb i mod `combs`.

    There it had `combs` times the power, so `raw` holds that much less of the silence's `noise`.
    """
    channel, (variance, errors) = np.empty_like(raw), np.empty((2, len(raw)))
    for antenna, responses in enumerate(raw):
        comb = _comb(combs, antenna % combs)
        measured = responses[:, comb.members].astype(complex)
        delay = _mean_delay(measured, sync_ramp[antenna], comb.members, combs)
        found = _interpolate(measured * delay[comb.members].conj(), comb, noise / combs)
        channel[antenna], variance[antenna], errors[antenna] = found[0] * delay, *found[1:]
    levels = power(channel).mean(axis=2).max(axis=1)
    return channel, variance, errors + noise * (1 - 1 / combs), levels


def _mean_delay(measured: Complex, sync_ramp: complex, members: Whole, combs: int) -> Complex:
    """(52,): its frequency response. The preamble resolves what the comb leaves ambiguous."""
    coarse, regular = np.angle(sync_ramp), np.diff(SUBCARRIERS[members]) == combs
    ramp = (measured[:, 1:] * measured[:, :-1].conj())[:, regular].sum()
    fine = np.angle(ramp * np.exp(-1j * combs * coarse) + abs(sync_ramp) / combs) / combs
    return sync.delay_response(sync.delay_samples(np.exp(1j * (coarse + fine))))


def _interpolate(measured: Complex, comb: _Comb, least: float) -> tuple[Complex, float, float]:
    """The responses, their error variance, and the noise in `measured`, which is (modes, n)."""
    terms = measured @ comb.analysis
    energy, level = power(terms).mean(axis=1), max(power(measured).mean() - least, least / 10)
    variances = level * comb.eigenvalues + least * NOISE_STEPS[:, None, None]
    cost = (np.log(variances) + energy / variances).sum(axis=2)
    step, profile = np.unravel_index(cost.argmin(), cost.shape)
    gains = level / variances[step, profile]
    responses = (terms[profile] * gains) @ comb.synthesis[profile]
    variance = level * (1 - gains @ power(comb.synthesis[profile]).mean(axis=1))
    # One step of expectation–maximisation takes the noise from the grid to the data.
    shares = least * NOISE_STEPS[step] / variances[step, profile]
    return responses, max(variance, 1e-30), energy[profile] @ shares**2 / shares.sum()

"""Removes the phase errors that are left in an equalised payload, by its pilots.

    phase = a + b · time · frequency + Σ c_n · P_n(time)

The terms are the errors of the channel estimate, of the sample clock and of the CFO (Speth,
Fechtel, Fock and Meyr, IEEE Trans. Commun., 1999). In a long frame the crystals wander too, so the
Legendre polynomials P_n go beyond the first. Time and frequency run from −1 to 1. A `grid` is
(streams, blocks, 52), and `time` holds the `time_terms`.
"""

import cmath
import math

import numpy as np

from radio.arrays import Complex, Real, Whole, power
from radio.device import Samples
from radio.frame.ofdm import DATA, PILOTS, SUBCARRIERS
from scheme.compiled import compiled_twin_of

PRIOR_RAD = 0.1
"""The deviation of each term's Gaussian prior, which keeps noisy pilots from adding error."""

STRAIGHT_S = 0.013
TERM_S = 0.005
"""The phase is a straight line in a frame of up to the first. Beyond, each `TERM_S` adds a term."""

_FREQUENCY = (SUBCARRIERS / 26).astype(np.float32)


def time_terms(blocks_s: Real, frame_s: float) -> Real:
    """(terms, blocks): P_1, P_2, … at each block's time from the middle of the frame."""
    order = min(math.ceil(frame_s / TERM_S), blocks_s.size // 2) if frame_s > STRAIGHT_S else 1
    polynomials = np.polynomial.legendre.legvander(blocks_s / (frame_s / 2), max(order, 1))
    return np.ascontiguousarray(polynomials.T[1:])


def fit_phase(grid: Complex, pilots: Complex, sinr: Real, time: Real) -> Real:
    """(a, b, c_1, …) by least squares, weighted by `sinr`, which is (streams, 1 or blocks, 52)."""
    errors = (grid[..., PILOTS] * pilots.conj()).imag
    tilt = np.outer(time[0], _FREQUENCY[PILOTS])
    terms = np.stack(np.broadcast_arrays(1, tilt, *time[..., None]))
    weights = np.broadcast_to(sinr[..., PILOTS], errors.shape)
    normal = np.einsum("sbk,ibk,jbk->ij", weights * power(pilots), terms, terms)
    fit = np.einsum("sbk,ibk,sbk->i", weights, terms, errors)
    return np.asarray(np.linalg.solve(normal + np.eye(fit.size) / (2 * PRIOR_RAD**2), fit))


def correction(fit: Real, time: Real) -> Complex:
    """(blocks, 52): the factors that remove the fitted phase."""
    phase = fit[0] + fit[1] * np.outer(time[0], _FREQUENCY) + (fit[2:] @ time)[:, None]
    return np.asarray(np.exp(-1j * phase), np.complex64)


def _correct_phase(grid: Samples, pilots: Samples, sinr: Real, time: Real) -> Samples:
    """(streams, blocks, 48): the data subcarriers, with the fitted phase removed."""
    corrected = grid * correction(fit_phase(grid, pilots, sinr, time), time)
    return np.asarray(corrected[..., DATA], np.complex64)


@compiled_twin_of(_correct_phase, PILOTS, DATA, _FREQUENCY)
def correct_phase(
    pilots_at: Whole,
    data_at: Whole,
    frequency: Real,
    grid: Samples,
    pilots: Samples,
    sinr: Real,
    time: Real,
) -> Samples:
    size = len(time) + 2
    normal, fit, terms = np.eye(size) / (2 * PRIOR_RAD**2), np.zeros(size), np.ones(size)
    for stream, block, n in np.ndindex(len(pilots), time.shape[1], pilots_at.size):
        k = pilots_at[n]
        weight = sinr[stream, block % sinr.shape[1], k]  # Pilots have unit power.
        error = (grid[stream, block, k] * pilots[stream, block, n].conjugate()).imag
        terms[1] = time[0, block] * frequency[k]
        for i in range(2, size):
            terms[i] = time[i - 2, block]
        for i in range(size):
            fit[i] += weight * terms[i] * error
            for j in range(size):
                normal[i, j] += weight * terms[i] * terms[j]
    for i, j in np.ndindex(size, size):  # Gauss–Jordan elimination spares loading LAPACK.
        factor = normal[j, i] / normal[i, i] * (i != j)
        fit[j] -= factor * fit[i]
        for n in range(size):
            normal[j, n] -= factor * normal[i, n]
    fit /= np.diag(normal)
    out = np.empty((*grid.shape[:2], data_at.size), np.complex64)
    for stream, block in np.ndindex(out.shape[:2]):
        phase, slope = fit[0], -fit[1] * time[0, block]
        for i in range(2, size):
            phase += fit[i] * time[i - 2, block]
        common = np.complex64(cmath.exp(-1j * phase))
        for n in range(data_at.size):
            angle = np.float32(slope) * frequency[data_at[n]]  # It is small enough for a series.
            tilt = np.complex64(complex(1 - angle * angle / 2, angle))
            out[stream, block, n] = grid[stream, block, data_at[n]] * common * tilt
    return out

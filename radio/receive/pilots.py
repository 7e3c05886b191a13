"""Removes the phase errors that are left in an equalised payload, by its pilots.

    phase = a + b · time · frequency + Σ c_n · P_n(time)

The terms are the errors of the channel estimate, of the sample clock and of the CFO (Speth,
Fechtel, Fock and Meyr, IEEE Trans. Commun., 1999). In a long frame the crystals wander too, so the
Legendre polynomials P_n go beyond the first. Time and frequency run from −1 to 1. A `grid` is
(streams, blocks, 52), and `time` holds the `time_terms`.

Antennas on separate radios each have a phase of their own. That rotates a stream's whole received
vector, so the equaliser's weights still hold, and the rotation is removed from its output.

A conjugated slot reverses the sign of a phase error, which then mixes the streams. So that error
has to be removed from the received symbols, ahead of the equaliser.
"""

import cmath
import math

import numpy as np

from radio.arrays import Complex, Real, Whole, phasor, power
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


def stream_rotations(
    grid: Samples,
    known: Samples,
    sinr: Real,
    time: Real,
    cycles: Real,
    radios: Whole,
    mixing: Complex | None = None,
) -> Complex:
    """(streams, blocks, 52): the factors that remove each stream's own phase.

    `cycles` is the phase that the header predicts. The `known` pilots give the rest, jointly for
    the streams that share a radio. `radios` is (streams, 1, 52), and the rest as for `fit_phase`.
    If each row of `grid` holds several streams, `mixing` says how much of each.
    """
    rotations: Complex = np.broadcast_to(phasor(-cycles), grid.shape)
    distinct = np.unique(radios)
    # A radio's phase disturbs the others' fits, so all but the last are fitted a second time.
    for radio in [*distinct, *distinct[:-1]]:
        sent: Complex = known * rotations[..., PILOTS].conj()
        own = sent * np.broadcast_to(radios == radio, grid.shape)[..., PILOTS]
        if mixing is not None:
            sent, own = mixed(mixing[:, PILOTS], sent), mixed(mixing[:, PILOTS], own)
        rotations = rotations * np.where(radios == radio, _fitted(grid, sent, own, sinr, time), 1)
    return rotations


def common_correction(
    grid: Samples, known: Samples, mixing: Complex, sinr: Real, time: Real
) -> Complex:
    """(blocks, 52): the factors that remove the common phase error θ from the received symbols.

    To first order, θ adds jθ·G·s to the equalised symbols, where G = Wᴴ·Σ·A and Σ is −1 in the
    conjugated slots. `mixing` is G. Its diagonal only rotates each stream, and `grid` is free of
    such rotations. So θ is fitted to the crosstalk.
    """
    crosstalk = mixed(mixing[:, PILOTS] * (1 - np.eye(len(grid))), known)
    return _fitted(grid, known, crosstalk, sinr, time)


def mixed(matrices: Complex, symbols: Complex) -> Samples:
    """(streams, blocks, n) symbols, each times its matrix of (blocks or 1, n, streams, streams)."""
    products = matrices @ symbols.transpose(1, 2, 0)[..., None]
    return np.asarray(products[..., 0].transpose(2, 0, 1), np.complex64)


def _fitted(grid: Samples, expected: Complex, rotated: Complex, sinr: Real, time: Real) -> Complex:
    """The correction of a phase θ that adds jθ times `rotated` to the `expected` pilots."""
    errors = grid.copy()
    errors[..., PILOTS] -= expected
    return correction(fit_phase(errors, rotated, sinr, time), time)

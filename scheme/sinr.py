"""The SINRs of one block's wanted streams, on many draws of the channel at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheme.compiled import compiled_twin_of
from scheme.equalisers import TINY, VANISHING, EqualiserKind, Indices, Matrices, solve

Real = NDArray[np.float64]

_LANES = 32
"""The compiled loop works on this many draws side by side, in vector registers."""

_WORTH_COMPILING = 1000
"""Fewer draws go to numpy, so that a node never stops to load or compile the loop."""


class Block(NamedTuple):
    """The streams that reach a receiver, of which it wants the first `own`.

    `weights`, `lags` and `antennas` are (streams, slots), and `modes` is (slots,), as in a
    `Reception`. A lag counts the slots from the stream's mean time. `slot_powers` is the scheme's.
    """

    own: int
    weights: Matrices
    lags: Real
    antennas: Indices
    modes: Indices
    slot_powers: Real


def block_sinrs(
    channels: Matrices,
    block: Block,
    amplitudes: Real,
    played: Indices,
    kind: EqualiserKind,
    level: float,
    drift_rad: float,
) -> Real:
    """(cases, own, draws). The arguments are as for `scheme.rates.stream_sinrs`."""
    few = len(channels) < _WORTH_COMPILING
    return (_sinrs if few else _sinrs_loop)(
        np.ascontiguousarray(channels),
        block,
        (amplitudes, np.ascontiguousarray(played, np.int64)),
        (kind != "zf", kind == "sic"),
        (float(level), float(drift_rad)),
    )


def _sinrs(
    channels: Matrices,
    block: Block,
    cases: tuple[Real, Indices],
    equaliser: tuple[bool, bool],
    errors: tuple[float, float],
) -> Real:
    """Each slot is whitened by its noise and errors, 1 + level · Σ power · |h|², and equalised.

    To first order, a residual CFO adds j · drift · lag · a to a stream's received vector a, and the
    weights w pass Σ |drift · wᴴ(lag · a)|² of that. `equaliser` says whether it is MMSE, and SIC.
    """
    (level, drift_rad), sinrs = errors, []
    kind: EqualiserKind = "sic" if equaliser[1] else "mmse" if equaliser[0] else "zf"
    for amplitude, played in zip(*cases, strict=True):
        gains = amplitude * channels[:, :, played[block.modes]]
        arriving = (np.abs(gains[:, : len(block.slot_powers)]) ** 2 * block.slot_powers).sum(axis=1)
        signatures = gains[:, block.antennas, np.arange(block.modes.size)] * block.weights
        signatures /= np.sqrt(1 + level * arriving[:, None])
        weights, sinr = solve(signatures, slice(0, block.own), 1.0, kind)
        if drift_rad:
            leakage = np.abs(weights @ (signatures * block.lags).swapaxes(1, 2)) ** 2
            sinr = sinr / (1 + sinr * drift_rad**2 * leakage.sum(axis=2))
        sinrs.append(sinr.T)
    return np.array(sinrs)


@compiled_twin_of(_sinrs)
def _sinrs_loop(
    channels: Matrices,
    block: Block,
    cases: tuple[Real, Indices],
    equaliser: tuple[bool, bool],
    errors: tuple[float, float],
) -> Real:
    """By Cholesky factorisation of the covariance, from the masks' non-zero entries alone.

    SIC begins at its last stream, with the others cancelled, and adds each earlier one to the
    factor by Givens rotations (Golub and Van Loan, Matrix Computations, section 6.5.4).
    """
    own, weights, lags, antennas, modes, slot_powers = block
    (amplitudes, played), (mmse, cancels), (level, drift_rad) = cases, equaliser, errors
    (streams, slots), draws = weights.shape, len(channels)
    stream_of, slot_of = np.nonzero(
        weights
    )  # These are the entries e, in the order of the streams.
    first = np.searchsorted(stream_of, np.arange(streams + 1))
    sinr = np.empty((amplitudes.size, own, draws))
    h = np.zeros((channels.shape[1], channels.shape[2], _LANES), np.complex128)
    a, w = np.empty((slot_of.size, _LANES), h.dtype), np.empty((slots, _LANES), h.dtype)
    lower = np.empty((slots, slots, _LANES), h.dtype)  # L of L·Lᴴ, below its diagonal
    inverse, scale = np.empty((slots, _LANES)), np.empty((slots, _LANES))  # 1 / L's diagonal
    total, drifted = np.empty(_LANES, h.dtype), np.empty(_LANES, h.dtype)
    loading, signal, error = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)

    def square(value: complex) -> float:
        return value.real * value.real + value.imag * value.imag

    def receive(case: int) -> None:
        """a: the whitened entries of every stream's received vector."""
        for t in range(slots):
            mode = played[case, modes[t]]
            for n in range(_LANES):
                scale[t, n] = 1 / amplitudes[case] ** 2
            for i in range(len(slot_powers)):
                share = level * slot_powers[i, t]
                if share:
                    for n in range(_LANES):
                        scale[t, n] += share * square(h[i, mode, n])
            for n in range(_LANES):
                scale[t, n] = 1 / np.sqrt(scale[t, n])
        for n in range(_LANES):
            loading[n] = mmse + TINY
        for e in range(slot_of.size):
            s, t = stream_of[e], slot_of[e]
            i, mode, weight = antennas[s, t], played[case, modes[t]], weights[s, t]
            for n in range(_LANES):
                a[e, n] = h[i, mode, n] * weight * scale[t, n]
                loading[n] += VANISHING * square(a[e, n])

    def factorise(from_stream: int) -> None:
        """L·Lᴴ = Σ a·aᴴ + λ·I, over this stream and the later ones."""
        for t in range(slots):
            for u in range(t + 1):
                for n in range(_LANES):
                    lower[t, u, n] = 0
        for e in range(first[from_stream], slot_of.size):
            for f in range(first[stream_of[e]], e + 1):
                t, u = slot_of[e], slot_of[f]
                for n in range(_LANES):
                    lower[t, u, n] += a[e, n] * a[f, n].conjugate()
        for t in range(slots):
            for u in range(t + 1):
                for v in range(u):
                    for n in range(_LANES):
                        lower[t, u, n] -= lower[t, v, n] * lower[u, v, n].conjugate()
                if u < t:
                    for n in range(_LANES):
                        lower[t, u, n] *= inverse[u, n]
            for n in range(_LANES):
                inverse[t, n] = 1 / np.sqrt(max(lower[t, t, n].real, 0.0) + loading[n])

    def load(stream: int) -> None:
        """w = a."""
        for t in range(slots):
            for n in range(_LANES):
                w[t, n] = 0
        for e in range(first[stream], first[stream + 1]):
            t = slot_of[e]
            for n in range(_LANES):
                w[t, n] = a[e, n]

    def add_to_factor() -> None:
        """L·Lᴴ += w·wᴴ."""
        cosine, sine = signal, total
        for t in range(slots):
            for n in range(_LANES):
                cosine[n] = 1 / np.sqrt(1 + square(w[t, n] * inverse[t, n]))
                inverse[t, n] *= cosine[n]
                sine[n] = w[t, n] * inverse[t, n]
            for u in range(t + 1, slots):
                for n in range(_LANES):
                    entry = lower[u, t, n]
                    lower[u, t, n] = cosine[n] * entry + sine[n].conjugate() * w[u, n]
                    w[u, n] = cosine[n] * w[u, n] - sine[n] * entry

    def substitute() -> None:
        """w = (L·Lᴴ)⁻¹·w."""
        for t in range(slots):
            for u in range(t):
                for n in range(_LANES):
                    w[t, n] -= lower[t, u, n] * w[u, n]
            for n in range(_LANES):
                w[t, n] *= inverse[t, n]
        for t in range(slots - 1, -1, -1):
            for u in range(t + 1, slots):
                for n in range(_LANES):
                    w[t, n] -= lower[u, t, n].conjugate() * w[u, n]
            for n in range(_LANES):
                w[t, n] *= inverse[t, n]

    def measure(wanted: int) -> None:
        """The powers of the signal, and of all else, that the weights w pass."""
        for n in range(_LANES):
            error[n] = TINY
        for t in range(slots):
            for n in range(_LANES):
                error[n] += square(w[t, n])
        for s in range(streams):
            for n in range(_LANES):
                total[n] = drifted[n] = 0
            for e in range(first[s], first[s + 1]):
                t, lag = slot_of[e], drift_rad * lags[s, slot_of[e]]
                for n in range(_LANES):
                    passed = w[t, n].conjugate() * a[e, n]
                    total[n] += passed
                    drifted[n] += passed * lag
            interferes = 1.0 if s > wanted or (s < wanted and not cancels) else 0.0
            for n in range(_LANES):
                error[n] += interferes * square(total[n]) + square(drifted[n])
            if s == wanted:
                for n in range(_LANES):
                    signal[n] = square(total[n])

    for start in range(0, draws, _LANES):
        count = min(_LANES, draws - start)
        for lane, antenna, mode in np.ndindex(count, h.shape[0], h.shape[1]):
            h[antenna, mode, lane] = channels[start + lane, antenna, mode]
        for case in range(amplitudes.size):
            receive(case)
            factorise(own - 1 if cancels else 0)
            for stream in range(own - 1, -1, -1):
                if cancels and stream < own - 1:
                    load(stream)
                    add_to_factor()
                load(stream)
                substitute()
                measure(stream)
                for lane in range(count):
                    sinr[case, stream, start + lane] = signal[lane] / error[lane]
    return sinr

"""The SINRs of one block's wanted streams, on many draws of the channel at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheme.compiled import compiled_twin_of
from scheme.equalisers import TINY, VANISHING, EqualiserKind, Indices, Matrices, solve

Real = NDArray[np.float64]

_LANES = 32
"""The compiled loop works on this many draws side by side, in vector registers."""

_FEW_DRAWS, _MANY_DRAWS, _LONG_BLOCK = 100, 1000, 16
"""The loop takes many draws, or more than few of a long block. So no node stops to compile it."""


class Block(NamedTuple):
    """The streams that reach a receiver, of which it wants the first `own`.

    `weights`, `lags` and `antennas` are (streams, slots), and `modes` is (slots,), as in a
    `Reception`. A lag counts the slots from the stream's mean time. `slot_powers` is the scheme's.
    The slots are in their `elimination_order`, which also gives `filled`.
    """

    own: int
    weights: Matrices
    lags: Real
    antennas: Indices
    modes: Indices
    slot_powers: Real
    filled: NDArray[np.bool_]


def elimination_order(sent: NDArray[np.bool_]) -> tuple[Indices, NDArray[np.bool_]]:
    """An order of the slots that keeps the Cholesky factor sparse, and that factor's pattern.

    `sent` is (streams, slots). The rule is minimum degree (Tinney and Walker 1967).
    """
    linked, left = sent.T.astype(float) @ sent > 0, np.ones(sent.shape[1], bool)
    order = np.empty(left.size, np.int64)
    for n in range(left.size):
        order[n] = np.where(left, linked[:, left].sum(axis=1), np.inf).argmin()
        neighbours = linked[order[n]] & left
        linked[np.ix_(neighbours, neighbours)], left[order[n]] = True, False
    return order, np.tril(linked[np.ix_(order, order)])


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
    few = len(channels) < (_FEW_DRAWS if block.modes.size > _LONG_BLOCK else _MANY_DRAWS)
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


@compiled_twin_of(_sinrs, TINY, VANISHING)
def _sinrs_loop(
    tiny: float,
    vanishing: float,
    channels: Matrices,
    block: Block,
    cases: tuple[Real, Indices],
    equaliser: tuple[bool, bool],
    errors: tuple[float, float],
) -> Real:
    """By sparse Cholesky factorisation of the covariance C = Σ a·aᴴ + λ·I, and w = C⁻¹·a.

    With q = wᴴ·a, the weights pass q² of the signal and q − q² − λ·‖w‖² of the other streams. SIC
    begins at its last stream, with the others cancelled, and adds each earlier one to the factor
    by Givens rotations (Golub and Van Loan, Matrix Computations, section 6.5.4).
    """
    own, weights, lags, antennas, modes, slot_powers, filled = block
    (amplitudes, played), (mmse, cancels), (level, drift_rad) = cases, equaliser, errors
    (streams, slots), draws = weights.shape, len(channels)
    # The masks' non-zero entries e are in the order of the streams, and L's in that of its columns.
    stream_of, slot_of = np.nonzero(weights)
    first = np.searchsorted(stream_of, np.arange(streams + 1))
    column_of, row_of = np.nonzero(filled.T)
    diagonal = np.searchsorted(column_of, np.arange(slots + 1))
    entry_at = (np.cumsum(filled.T.flatten()) - 1).reshape(slots, slots).T
    sinr = np.empty((amplitudes.size, own, draws))
    h = np.zeros((channels.shape[1], channels.shape[2], _LANES), np.complex128)
    a, w = np.empty((slot_of.size, _LANES), h.dtype), np.empty((slots, _LANES), h.dtype)
    lower = np.empty((row_of.size, _LANES), h.dtype)  # C, and then L of L·Lᴴ below its diagonal
    drifted = np.empty_like(lower)  # the covariance of what the residual CFOs add
    inverse, scale = np.empty((slots, _LANES)), np.empty((slots, _LANES))  # 1 / L's diagonal
    nonzero, sine = np.empty(slots, np.bool_), np.empty(_LANES, h.dtype)
    loading, cosine = np.empty(_LANES), np.empty(_LANES)
    passed, error = np.empty(_LANES), np.empty(_LANES)

    def inner(one: complex, other: complex) -> float:
        """Re(conj(one) · other)."""
        return one.real * other.real + one.imag * other.imag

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
                        scale[t, n] += share * inner(h[i, mode, n], h[i, mode, n])
            for n in range(_LANES):
                scale[t, n] = 1 / np.sqrt(scale[t, n])
        for n in range(_LANES):
            loading[n] = mmse + tiny
        for e in range(slot_of.size):
            s, t = stream_of[e], slot_of[e]
            i, mode, weight = antennas[s, t], played[case, modes[t]], weights[s, t]
            for n in range(_LANES):
                value = h[i, mode, n] * weight
                a[e, n] = value = complex(value.real * scale[t, n], value.imag * scale[t, n])
                loading[n] += vanishing * inner(value, value)

    def add_up(from_stream: int) -> None:
        """Σ a·aᴴ over this stream and the later ones, and the drift's covariance over all."""
        lower[:] = drifted[:] = 0
        for e in range(slot_of.size):
            s, t = stream_of[e], slot_of[e]
            for f in range(first[s], e + 1):
                at, lag = entry_at[t, slot_of[f]], drift_rad**2 * lags[s, t] * lags[s, slot_of[f]]
                counted = 1.0 * (s >= from_stream)
                for n in range(_LANES):
                    value = a[e, n] * a[f, n].conjugate()
                    lower[at, n] += complex(counted * value.real, counted * value.imag)
                    drifted[at, n] += complex(lag * value.real, lag * value.imag)

    def factorise() -> None:
        for u in range(slots):
            for n in range(_LANES):
                inverse[u, n] = 1 / np.sqrt(max(lower[diagonal[u], n].real, 0.0) + loading[n])
            for e in range(diagonal[u] + 1, diagonal[u + 1]):
                for n in range(_LANES):
                    lower[e, n] *= inverse[u, n]
                for f in range(diagonal[u] + 1, e + 1):
                    at = entry_at[row_of[e], row_of[f]]
                    for n in range(_LANES):
                        lower[at, n] -= lower[e, n] * lower[f, n].conjugate()

    def load(stream: int) -> None:
        """w = a."""
        w[:], nonzero[:] = 0, False
        for e in range(first[stream], first[stream + 1]):
            t = slot_of[e]
            nonzero[t] = True
            for n in range(_LANES):
                w[t, n] = a[e, n]

    def add_to_factor() -> None:
        """L·Lᴴ += w·wᴴ."""
        for u in range(slots):
            if nonzero[u]:
                for n in range(_LANES):
                    cosine[n] = 1 / np.sqrt(1 + inner(w[u, n], w[u, n]) * inverse[u, n] ** 2)
                    inverse[u, n] *= cosine[n]
                    sine[n] = w[u, n] * inverse[u, n]
                for e in range(diagonal[u] + 1, diagonal[u + 1]):
                    t = row_of[e]
                    nonzero[t] = True
                    for n in range(_LANES):
                        entry = lower[e, n]
                        lower[e, n] = cosine[n] * entry + sine[n].conjugate() * w[t, n]
                        w[t, n] = cosine[n] * w[t, n] - sine[n] * entry

    def substitute() -> None:
        """w = C⁻¹·w, with q in `passed`, and in `error` the noise and the drift less λ·‖w‖²."""
        passed[:] = error[:] = 0
        for u in range(slots):
            if nonzero[u]:
                for n in range(_LANES):
                    w[u, n] *= inverse[u, n]
                    passed[n] += inner(w[u, n], w[u, n])
                for e in range(diagonal[u] + 1, diagonal[u + 1]):
                    t = row_of[e]
                    nonzero[t] = True
                    for n in range(_LANES):
                        w[t, n] -= lower[e, n] * w[u, n]
        for u in range(slots - 1, -1, -1):
            sine[:] = 0
            for e in range(diagonal[u] + 1, diagonal[u + 1]):
                t = row_of[e]
                for n in range(_LANES):
                    w[u, n] -= lower[e, n].conjugate() * w[t, n]
                    sine[n] += drifted[e, n].conjugate() * w[t, n]
            for n in range(_LANES):
                w[u, n] = value = complex(
                    w[u, n].real * inverse[u, n], w[u, n].imag * inverse[u, n]
                )
                noise = 1 - loading[n] + drifted[diagonal[u], n].real
                error[n] += noise * inner(value, value) + 2 * inner(value, sine[n])

    for start in range(0, draws, _LANES):
        count = min(_LANES, draws - start)
        for lane, antenna, mode in np.ndindex(count, h.shape[0], h.shape[1]):
            h[antenna, mode, lane] = channels[start + lane, antenna, mode]
        for case in range(amplitudes.size):
            receive(case)
            add_up(own - 1 if cancels else 0)
            factorise()
            for stream in range(own - 1, -1, -1):
                if cancels and stream < own - 1:
                    load(stream)
                    add_to_factor()
                load(stream)
                substitute()
                for n in range(count):
                    q = passed[n]
                    sinr[case, stream, start + n] = q * q / max(q - q * q + error[n], tiny)
    return sinr

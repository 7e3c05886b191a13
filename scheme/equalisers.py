"""Receivers for any scheme: zero-forcing (ZF), minimum mean square error (MMSE), and MMSE with
successive interference cancellation (SIC) of a receiver's own streams.

See Tse and Viswanath, Fundamentals of Wireless Communication, section 8.3.
"""

from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scheme.compiled import compiled_twin_of
from scheme.tables import Scheme, SchemeError

EqualiserKind = Literal["zf", "mmse", "sic"]
EQUALISERS = get_args(EqualiserKind)

Matrices: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.int64]

# ZF is the limit of MMSE as the noise vanishes. This fraction of the received energy stands in for
# the limit: 130 dB down, yet a thousand times the rounding error of the covariance.
VANISHING = 1e-13
# This is added to divisors, so that a dead link gives zeros.
TINY = 1e-150


class Reception(NamedTuple):
    """How a scheme's streams reach one receiver, on each of some combs or subcarriers.

    `weights`, which include the amplitudes, and `antennas` are (rows, streams, m). Stream
    k · `scheme.symbols` + d is symbol d of user k, and `own` marks the wanted ones. `modes` (m,)
    counts from 0. `antennas` are the scheme's `gain_indices`.
    """

    weights: Matrices
    antennas: Indices
    modes: Indices
    own: slice

    def on(self, rows: ArrayLike) -> "Reception":
        """The same with these rows, in this order."""
        at = np.asarray(rows)
        return self._replace(weights=self.weights[at], antennas=self.antennas[at])

    def signatures(self, channels: NDArray[Any]) -> Matrices:
        """Aᵀ, (n, streams, m): the received vector of each stream's unit symbol.

        `channels` is (n, transmit antennas, modes), and takes the rows cyclically.
        """
        n = np.arange(len(channels))
        if self.antennas.max() >= channels.shape[1]:
            channels = with_conjugates(channels)
        rows = n % len(self.weights) if len(self.weights) > 1 else slice(None)
        gains = channels[n[:, None, None], self.antennas[rows], self.modes]
        return np.asarray(gains * self.weights[rows])


def with_conjugates(channels: NDArray[Any]) -> NDArray[Any]:
    """(n, transmit antennas, modes) gains, followed on the second axis by their conjugates."""
    return np.concatenate([channels, channels.conj()], axis=1)


@lru_cache(maxsize=64)
def reception(scheme: Scheme, receiver: int) -> Reception:
    """The `Reception` of `receiver` (from 0), with one row for each comb."""
    tables = (
        scheme.streams.weights * scheme.amplitudes[scheme.streams.antennas],
        scheme.gain_indices,
    )
    weights, antennas = (table.reshape(scheme.comb_count, -1, scheme.slots) for table in tables)
    first = receiver * scheme.symbols
    own = slice(first, first + scheme.symbol_counts[receiver])
    return Reception(weights.astype(np.complex128), antennas, scheme.modes[receiver] - 1, own)


def equaliser(
    scheme: Scheme,
    receiver: int,
    channels: ArrayLike,
    noise: float,
    kind: EqualiserKind = "zf",
    *,
    comb: int = 0,
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """Weights (..., symbols, m) with ŝ = weights @ y unbiased, and their SINR (..., symbols).

    `receiver` and `comb` count from 0. `channels` (..., transmit antennas, modes) holds the
    receiver's gain from each antenna in each mode, and `noise` is the noise variance in one slot.

    With A the matrix whose columns are the received vectors of all streams, the stream with
    column a gets w = (A·Aᴴ + λ·I)⁻¹·a, scaled so that wᴴ·a = 1. MMSE has λ = `noise` and ZF has
    λ → 0. So a stream that cannot be zero-forced gets the filter with the best ratio of signal to
    interference, and one with no signal at all gets zero weights and zero SINR. SIC's weights
    for a stream apply once the receiver's earlier streams have been subtracted from y. In a
    scheme's `conjugated` slots, y is the conjugate of what was received.
    """
    gains = np.asarray(channels, np.complex128)
    check_channels(scheme, gains.shape, kind)
    if not 0 <= receiver < scheme.users:
        raise SchemeError(f"receiver must be 0 to {scheme.users - 1}, not {receiver}")
    if not 0 <= comb < scheme.comb_count:
        raise SchemeError(f"comb must be 0 to {scheme.comb_count - 1}, not {comb}")
    streams = reception(scheme, receiver).on([comb])
    signatures = streams.signatures(gains.reshape(-1, *gains.shape[-2:]))
    weights, sinr = solve(signatures, streams.own, noise, kind)
    batch = gains.shape[:-2]
    return weights.reshape(*batch, *weights.shape[1:]), sinr.reshape(*batch, sinr.shape[1])


def solve(
    signatures: Matrices, own: slice, noise: float, kind: EqualiserKind
) -> tuple[Matrices, NDArray[np.float64]]:
    """As `equaliser`, from `Reception.signatures`.

    W = (A·Aᴴ + λ·I)⁻¹ · A_own, and SINR = |wᴴ·a|² / (Σ |wᴴ·a_other|² + noise · |w|²).
    """
    streams = signatures.swapaxes(1, 2)
    energy = (np.abs(signatures) ** 2).sum(axis=(1, 2), keepdims=True)
    loading = (0.0 if kind == "zf" else noise) + VANISHING * energy + TINY
    covariance = streams @ signatures.conj() + loading * np.eye(signatures.shape[2])
    weights = np.linalg.solve(covariance, streams[..., own]).conj().swapaxes(1, 2)

    responses, wanted = weights @ streams, np.arange(weights.shape[1])
    gain = responses[:, wanted, own.start + wanted]
    responses[:, wanted, own.start + wanted] = 0  # Subtracting it would round the leakage away.
    error = (np.abs(responses) ** 2).sum(axis=2) + noise * (np.abs(weights) ** 2).sum(axis=2)
    unbiased = weights * (gain.conj() / (np.abs(gain) ** 2 + TINY))[..., None]
    sinr = np.abs(gain) ** 2 / (error + TINY)
    if kind != "sic":
        return unbiased, sinr
    forward, _, sinr = cancellation(unbiased, sinr, signatures, own, noise)
    return forward @ unbiased, sinr


def cancellation(
    weights: Matrices, sinr: NDArray[np.float64], signatures: Matrices, own: slice, noise: float
) -> tuple[Matrices, Matrices, NDArray[np.float64]]:
    """F, B and the SINR of SIC, from `solve`'s MMSE result: ŝ_sic = F·ŝ_mmse − B·s.

    B is strictly lower triangular, so a stream's estimate uses only the symbols before it. The
    biased MMSE errors have the covariance L·D·Lᴴ, with L unit lower triangular. Subtracting the
    earlier streams leaves the errors L⁻¹·e, with the variances D = 1 / (1 + SINR).
    """
    bias, identity = sinr / (1 + sinr), np.eye(sinr.shape[1])
    biased = weights * bias[..., None]
    errors = biased @ signatures.swapaxes(1, 2)
    errors[:, :, own] -= identity
    # A QR factorisation of the errors' square root keeps the precision that D needs at high SNR.
    root = np.concatenate([errors, noise**0.5 * biased], axis=2)
    upper = np.asarray(np.linalg.qr(root.swapaxes(1, 2), mode="r"))
    lower = upper.swapaxes(1, 2) + TINY**0.5 * identity
    diagonal = np.diagonal(lower, axis1=1, axis2=2)
    inverse = np.linalg.inv(lower / diagonal[:, None])
    variance = np.minimum(np.abs(diagonal) ** 2, 1)
    unbias = np.where(variance < 1, 1 / (1 - variance + TINY), 0)[..., None]
    return unbias * inverse * bias[:, None], unbias * np.tril(inverse, -1), 1 / variance - 1


def _solve_links(
    channels: NDArray[Any],
    tables: tuple[Matrices, Indices, Indices],
    own: Indices,
    noise: float,
    mmse: bool,
) -> tuple[Matrices, NDArray[np.float64]]:
    """`solve`, from `channels` and the first three fields of a `Reception`. `own` lists streams."""
    streams = Reception(*tables, slice(own[0], own[-1] + 1))
    return solve(streams.signatures(channels), streams.own, noise, "mmse" if mmse else "zf")


@compiled_twin_of(_solve_links)
def solve_links(
    channels: NDArray[Any],
    tables: tuple[Matrices, Indices, Indices],
    own: Indices,
    noise: float,
    mmse: bool,
) -> tuple[Matrices, NDArray[np.float64]]:
    """By Cholesky factorisation, and forward and back substitution. It is for the nodes."""
    masks, antennas, modes = tables
    rows, streams, slots = masks.shape
    weights = np.empty((len(channels), own.size, slots), np.complex128)
    sinr, a = np.empty(weights.shape[:2]), np.zeros((streams, slots), np.complex128)
    lower = np.empty((slots, slots), np.complex128)  # A·Aᴴ + λ·I = L·Lᴴ, with 1 / L's diagonal
    for n in range(len(channels)):
        lower[:] = 0
        energy, row = 0.0, n % rows
        for s, t in np.ndindex(streams, slots):
            a[s, t] = value = channels[n, antennas[row, s, t], modes[t]] * masks[row, s, t]
            if value != 0:
                energy += value.real**2 + value.imag**2
                for u in range(t + 1):
                    lower[t, u] += value * a[s, u].conjugate()
        loading = noise * mmse + VANISHING * energy + TINY
        for t in range(slots):
            for u in range(t + 1):
                rest = lower[t, u]
                for v in range(u):
                    rest -= lower[t, v] * lower[u, v].conjugate()
                if u < t:
                    lower[t, u] = rest * lower[u, u].real
                else:
                    lower[t, t] = 1 / np.sqrt(max(rest.real, 0.0) + loading)
        for d, wanted in enumerate(own):
            for t in range(slots):
                rest = a[wanted, t]
                for u in range(t):
                    rest -= lower[t, u] * weights[n, d, u]
                weights[n, d, t] = rest * lower[t, t].real
            for t in range(slots - 1, -1, -1):  # This pass leaves the conjugate.
                rest = weights[n, d, t].conjugate()
                for u in range(t + 1, slots):
                    rest -= lower[u, t] * weights[n, d, u]
                weights[n, d, t] = rest * lower[t, t].real
            gain, error = 0j, TINY
            for s in range(streams):
                response = 0j
                for t in range(slots):
                    response += weights[n, d, t] * a[s, t]
                if s == wanted:
                    gain = response
                else:
                    error += response.real**2 + response.imag**2
            strength = gain.real**2 + gain.imag**2
            for t in range(slots):
                error += noise * (weights[n, d, t].real ** 2 + weights[n, d, t].imag ** 2)
                weights[n, d, t] *= gain.conjugate() * (1 / (strength + TINY))
            sinr[n, d] = strength / error
    return weights, sinr


def check_channels(scheme: Scheme, shape: tuple[int, ...], kind: str) -> None:
    """Refuse an unknown equaliser, or channels whose last two axes do not fit the scheme."""
    if kind not in EQUALISERS:
        raise SchemeError(f"no equaliser {kind!r}; choose from {', '.join(EQUALISERS)}")
    if len(shape) < 2 or shape[-2] != scheme.transmit_antennas or shape[-1] < scheme.mode_count:
        raise SchemeError(
            f"channels must end in {scheme.transmit_antennas} transmitters × at least "
            f"{scheme.mode_count} modes, but their shape is {shape}"
        )


@lru_cache(maxsize=256)
def equivalent_combs(scheme: Scheme, receiver: int) -> Indices:
    """(combs, symbols): the first comb on which each wanted symbol has the same SINR as on this.

    Such combs, like OFDMA's, share one calculation or measurement of the SINR. An SINR is a
    rational function of the channel, so two that agree on one random channel agree on all. The
    entry is −1 where a comb does not carry the symbol.
    """
    streams = reception(scheme, receiver)
    carried = scheme.streams.carried[:, receiver, : scheme.symbol_counts[receiver]]
    if scheme.comb_count == 1:
        return np.zeros(carried.shape, np.int64)
    shape = (1, scheme.transmit_antennas, scheme.mode_count, 2)
    channel = np.random.default_rng(0).standard_normal(shape).view(complex)[..., 0]
    signatures = streams.signatures(channel.repeat(scheme.comb_count, axis=0))
    _, sinr = solve(signatures, streams.own, 0.1, "mmse")
    same = np.isclose(sinr[:, None], sinr, rtol=1e-7, atol=0)
    return np.where(carried, same.argmax(axis=1), -1)


def distinct_combs(scheme: Scheme, receiver: int) -> list[tuple[int, float]]:
    """One comb of each kind at this receiver, with the share of the band that the kind has."""
    kinds = equivalent_combs(scheme, receiver)
    _, combs, counts = np.unique(kinds, axis=0, return_index=True, return_counts=True)
    return list(zip(combs.tolist(), (counts / len(kinds)).tolist(), strict=True))

"""The symbol-level model: the SINRs and rates that a scheme reaches with perfect channel knowledge.

Every calculated rate in the project comes from `stream_sinrs`.
"""

from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scheme.certificate import certify
from scheme.equalisers import (
    EqualiserKind,
    Indices,
    Matrices,
    cancellation,
    check_channels,
    distinct_combs,
    reception,
    solve,
    with_conjugates,
)
from scheme.sinr import Block, block_sinrs, elimination_order
from scheme.tables import Scheme, SchemeError


class Errors(NamedTuple):
    """The radios' own errors, which grow with the signal and so set an error floor.

    `level` is their power as a share of what arrives in a slot, spread over the whole band.
    `drift_rad` is the rms phase that a stream's residual CFO adds from one slot to the next.
    """

    level: float = 0.0
    drift_rad: float = 0.0


NO_ERRORS = Errors()


class StreamSinrs(NamedTuple):
    """`sinr` is (cases, streams, draws). `shares` is each stream's part of the slots and band."""

    sinr: NDArray[np.float64]
    shares: NDArray[np.float64]

    @property
    def rates(self) -> NDArray[np.float64]:
        """(cases, draws): Σ share · log2(1 + SINR), in bit per slot and subcarrier."""
        return np.asarray(self.shares @ np.log2(1 + self.sinr))


def stream_sinrs(
    scheme: Scheme,
    receiver: int,
    channels: Matrices,
    kind: EqualiserKind = "zf",
    errors: Errors = NO_ERRORS,
    amplitudes: ArrayLike = 1.0,
    played: ArrayLike | None = None,
    separable_only: bool = False,
) -> StreamSinrs:
    """One receiver's streams on (draws, transmit antennas, modes) channels, in several cases.

    The channels are in units of the noise's amplitude. Each case has one of the `amplitudes`, and
    a row of `played`: the antenna's modes, from 0, that serve as the scheme's. One value serves all
    cases. With `separable_only`, the streams that cannot be zero-forced have no share.
    """
    modes = np.atleast_2d(np.arange(scheme.mode_count) if played is None else played)
    scales, rows = np.broadcast_arrays(np.atleast_1d(amplitudes), np.arange(len(modes)))
    gains = np.asarray(with_conjugates(channels) if scheme.conjugated.size else channels, complex)
    sinrs, shares = [], []
    for comb, share, block, own in _blocks(scheme, receiver):
        sinrs.append(block_sinrs(gains, block, scales.astype(float), modes[rows], kind, *errors))
        counted = np.ones(own.size)
        if separable_only:
            separable = np.reshape(certify(scheme).separable[receiver], (-1, scheme.symbols))
            counted *= separable[comb, own]
        shares.append(counted * share / scheme.slots)
    return StreamSinrs(np.concatenate(sinrs, axis=1), np.concatenate(shares))


@lru_cache(maxsize=256)
def _blocks(scheme: Scheme, receiver: int) -> list[tuple[int, float, Block, Indices]]:
    """For each kind of comb that serves the receiver: its share, its block and its own symbols.

    A block leaves out the slots that no chain of streams links to a wanted one.
    """
    streams, blocks = reception(scheme, receiver), []
    for comb, share in distinct_combs(scheme, receiver):
        sent = streams.weights[comb] != 0
        if not (own := np.flatnonzero(sent[streams.own].any(axis=1))).size:
            continue
        slots = sent[streams.own].any(axis=0)
        for _ in range(scheme.slots):
            slots = sent[(linked := sent[:, slots].any(axis=1))].any(axis=0)
        linked[streams.own] = False
        kept = np.r_[streams.own.start + own, np.flatnonzero(linked)]
        order, filled = elimination_order(sent[kept][:, slots])
        rows = np.ix_(kept, times := np.flatnonzero(slots)[order])
        weights = streams.weights[comb][rows]
        energy = np.abs(weights) ** 2
        lags = times - (energy @ times / energy.sum(axis=1))[:, None]
        tables = streams.antennas[comb][rows], streams.modes[times], scheme.slot_powers[:, times]
        contiguous = map(np.ascontiguousarray, (weights, lags, *tables, filled))
        blocks.append((comb, share, Block._make((own.size, *contiguous)), own))
    return blocks


@lru_cache(maxsize=256)
def cancelled_before(scheme: Scheme, receiver: int) -> list[tuple[int, int]]:
    """For each stream that SIC helps, the earlier one whose cancellation helps it most.

    Both are indices into the streams of `stream_sinrs`, found on generic channels at 20 dB.
    """
    shape, pairs, first = (64, scheme.transmit_antennas, scheme.mode_count, 2), [], 0
    gains = with_conjugates(np.random.default_rng(0).standard_normal(shape) @ [7, 7j])
    for _, _, block, _ in _blocks(scheme, receiver):
        signatures, own = gains[:, block.antennas, block.modes] * block.weights, slice(0, block.own)
        _, feedback, sinr = cancellation(*solve(signatures, own, 1.0, "mmse"), signatures, own, 1.0)
        relief = (np.abs(feedback) ** 2 * sinr[..., None] / (1 + sinr[:, None])).mean(axis=0)
        helped = np.flatnonzero(relief.max(axis=1) > 1e-3).tolist()
        pairs += [(first + n, first + int(relief[n].argmax())) for n in helped]
        first += block.own
    return pairs


def user_rate(
    scheme: Scheme,
    receiver: int,
    channels: Matrices,
    kind: EqualiserKind = "zf",
    error_level: float = 0.0,
) -> NDArray[np.float64]:
    """(...): one receiver's share of the sum rate, on (..., transmit antennas, modes) channels."""
    draws, errors = channels.reshape(-1, *channels.shape[-2:]), Errors(error_level)
    streams = stream_sinrs(scheme, receiver, draws, kind, errors)
    return streams.rates.reshape(channels.shape[:-2])


def ideal_sum_rate(
    scheme: Scheme,
    channels: ArrayLike,
    snr_db: ArrayLike,
    kind: EqualiserKind = "zf",
    *,
    every_stream: bool = False,
) -> NDArray[np.float64]:
    """Σ log2(1 + SINR) / m over all streams, in bit per slot and subcarrier, of shape (...).

    `channels` is (..., receivers, transmit antennas, modes). `snr_db` is the SNR of a link of unit
    gain in its antenna's busiest slot. With ZF, a stream that is not separable counts as zero,
    unless `every_stream` asks for the rate that its best filter leaves it. An array of SNRs puts
    its own axes first in the result.
    """
    gains, amplitudes = np.asarray(channels), 10 ** (np.asarray(snr_db, float) / 20)
    if gains.shape[-3:-1] != (scheme.users, scheme.transmit_antennas):
        raise SchemeError(
            f"channels must end in {scheme.users} receivers × {scheme.transmit_antennas} "
            f"transmitters × modes, but their shape is {gains.shape}"
        )
    check_channels(scheme, gains.shape, kind)
    draws, separable_only = gains.reshape(-1, *gains.shape[-3:]), kind == "zf" and not every_stream
    rates = sum(
        stream_sinrs(
            scheme, k, draws[:, k], kind, NO_ERRORS, amplitudes.ravel(), None, separable_only
        ).rates
        for k in range(scheme.users)
    )
    return np.reshape(rates, amplitudes.shape + gains.shape[:-3])


def best_modes(
    scheme: Scheme, receiver: int, channels: Matrices, error_level: float, kind: EqualiserKind
) -> Indices:
    """(placements, the scheme's modes): `choose_modes` for each of several placements."""
    placements, subcarriers, antennas, modes = channels.shape
    options = np.array(list(permutations(range(modes), scheme.mode_count)))
    draws = channels.reshape(-1, antennas, modes)
    rates = stream_sinrs(scheme, receiver, draws, kind, Errors(error_level), played=options).rates
    return np.asarray(options[rates.reshape(-1, placements, subcarriers).sum(axis=2).argmax(0)] + 1)


def choose_modes(
    scheme: Scheme,
    receiver: int,
    channels: Matrices,
    error_level: float = 0.0,
    kind: EqualiserKind = "zf",
) -> tuple[int, ...]:
    """The antenna's modes, from 1, that give the highest rate as the scheme's mode 1, 2, ….

    `channels` is (subcarriers, transmit antennas, modes). The rest is as for `user_rate`.
    """
    return tuple(best_modes(scheme, receiver, channels[None], error_level, kind)[0].tolist())

"""The SINR of an equaliser's output, from its error vectors. Every measured rate begins here.

    SINR = min( 1 / mean |ŝ − s|²,  |g|² / mean |ŝ − g·s|² ),  g = Σ ŝ·conj(s) / Σ |s|²

The first term alone would reward a shrunken ŝ: all zeros would score one bit. The second is a
fit to the known payload, so it may lower a score and never raise it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from radio.arrays import Real, Whole, power
from radio.device import Samples
from radio.frame.ofdm import DATA
from radio.frame.waveform import Waveform, comb_of_subcarriers
from scheme.compiled import compiled_twin_of
from scheme.equalisers import equivalent_combs

GROUP_SYMBOLS = 32
"""With this many symbols behind each SINR, its rate reads high by at most 0.023 bit."""

OWN_GAIN_DEVIATIONS = 3.0
"""A stream's groups whose g lies within this many deviations of 1 share one estimate of g.

At a low SINR their own would be mostly noise, and the lesser of the two terms would read 15% low.
"""

_ROUNDING = 1e-5
"""The moments are single precision, so no fit leaves less of the error than this."""


def group_width(blocks: int) -> int:
    """How many neighbouring data subcarriers share one SINR, in a frame of so many blocks."""
    return next((n for n in (1, 2, 3, 4, 6, 12, 24) if n * blocks >= GROUP_SYMBOLS), 48)


class Groups(NamedTuple):
    """The groups of data subcarriers over which one user's SINRs are measured.

    `members` (streams, 48) holds each subcarrier's group, or −1 where the stream is not sent.
    `stream` and `subcarriers` hold each group's stream and size.
    """

    members: Whole
    stream: Whole
    subcarriers: Whole

    @classmethod
    def of(cls, kinds: Whole, width: int) -> "Groups":
        """Join `width` or more neighbours of one kind. `kinds` is laid out as `members` is."""
        members = np.full(kinds.shape, -1)
        groups = [
            (stream, group)
            for stream, row in enumerate(kinds)
            for alike in (np.flatnonzero(row == kind) for kind in np.unique(row[row >= 0]))
            for group in np.array_split(alike, max(alike.size // width, 1))
        ]
        for number, cells in enumerate(groups):
            members[cells] = number
        return cls(members, np.array([s for s, _ in groups]), np.bincount(members[members >= 0]))


@lru_cache(maxsize=256)
def subcarrier_groups(waveform: Waveform, curve: int, user: int) -> Groups:
    """Subcarriers of two combs share a group only if the scheme gives them the same SINR."""
    scheme = waveform.cycle[curve]
    kinds = equivalent_combs(scheme, user)[comb_of_subcarriers(scheme.comb_count)[DATA]]
    return Groups.of(kinds.T, group_width(waveform.blocks(curve)))


def measured_sinr(symbols: Samples, sent: Samples, groups: Groups) -> tuple[Real, Real]:
    """Each group's SINR, and the first term of it, from (streams, blocks, 48) symbols."""
    if symbols.shape != sent.shape or groups.members.shape != sent.shape[::2]:
        raise ValueError(f"{symbols.shape} symbols do not fit the sent ones, or their groups")
    return _sinr_loop(symbols, sent, *groups)


def decided_sinr(bit_error_rate: float, bits: int) -> float:
    """The SINR whose rate is what hard decisions carry, bits · (1 − H₂(BER)).

    It caps a non-linear equaliser, which could otherwise score without limit by deciding.
    """
    shares = [share for share in (bit_error_rate, 1 - bit_error_rate) if share > 0]
    return float(2 ** (bits * (1 + sum(share * np.log2(share) for share in shares))) - 1)


def _sinr(
    symbols: Samples, sent: Samples, members: Whole, stream: Whole, subcarriers: Whole
) -> tuple[Real, Real]:
    """The module's equation, from each group's means of |e|², e·conj(s) and |s|², for e = ŝ − s."""
    errors, counts = symbols - sent, subcarriers * sent.shape[1]
    sums = np.array([power(errors), errors * sent.conj(), power(sent)]).sum(axis=2)
    means = sums.reshape(3, -1) @ (members.reshape(-1, 1) == np.arange(counts.size)) / counts
    error, overlap, energy = means[0].real + 1e-30, means[1], means[2].real
    explained = power(overlap) / energy
    shares = explained * counts < OWN_GAIN_DEVIATIONS**2 * (error - explained)
    # Weighting by 1 / error keeps a group in a deep fade from spoiling the shared g.
    weights = (stream[:, None] == stream) * (shares / error)
    shared = weights @ overlap / (weights @ energy + 1e-30)
    excess = np.where(shares, shared, overlap / energy)  # g − 1
    rest = error - 2 * (excess * overlap.conj()).real + power(excess) * energy
    return np.minimum(1 / error, power(1 + excess) / np.maximum(rest, _ROUNDING * error)), 1 / error


@compiled_twin_of(_sinr)
def _sinr_loop(
    symbols: Samples, sent: Samples, members: Whole, stream: Whole, subcarriers: Whole
) -> tuple[Real, Real]:
    streams, blocks, size = sent.shape
    counts, overlap = subcarriers * blocks, np.zeros(stream.size, np.complex128)
    error, energy, shares, sinr = np.zeros((4, stream.size))
    for s in range(streams):
        sums = np.zeros((4, size), np.float32)
        for block in range(blocks):
            for k in range(size):
                known, e = sent[s, block, k], symbols[s, block, k] - sent[s, block, k]
                sums[0, k] += e.real * e.real + e.imag * e.imag
                sums[1, k] += e.real * known.real + e.imag * known.imag
                sums[2, k] += e.imag * known.real - e.real * known.imag
                sums[3, k] += known.real * known.real + known.imag * known.imag
        for k, n in enumerate(members[s]):
            if n >= 0:
                error[n] += sums[0, k] + 1e-30 * blocks
                overlap[n] += complex(sums[1, k], sums[2, k])
                energy[n] += sums[3, k]
    shared, weight = np.zeros(streams, np.complex128), np.full(streams, 1e-30)
    for n, s in enumerate(stream):
        explained = (overlap[n].real ** 2 + overlap[n].imag ** 2) / energy[n]
        shares[n] = explained * counts[n] < OWN_GAIN_DEVIATIONS**2 * (error[n] - explained)
        shared[s] += overlap[n] * (shares[n] / error[n])
        weight[s] += energy[n] * (shares[n] / error[n])
    for n, s in enumerate(stream):
        excess = shared[s] * (1 / weight[s]) if shares[n] else overlap[n] * (1 / energy[n])
        rest = error[n] - 2 * (excess * overlap[n].conjugate()).real
        rest += (excess.real**2 + excess.imag**2) * energy[n]
        gain = (1 + excess.real) ** 2 + excess.imag**2
        sinr[n] = counts[n] * min(1 / error[n], gain / max(rest, _ROUNDING * error[n]))
    return sinr, counts / error

"""Code blocks: the convolutional code, and the mapping of coded bytes to a payload's symbols.

The code is that of IEEE 802.11a: rate 1/2, constraint length 7, generators 133 and 171 (octal),
free distance 10. Six zero bits end each block, so n bytes become 16·n + 12 coded bits. Other rates
leave some of those out, or repeat them.

Each block has its own rate, and an equal share of the payload's symbols, from all over the frame.
Users count from 0.
"""

import hashlib
import zlib
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from radio.arrays import Complex, Real
from radio.device import Samples
from radio.frame.error_levels import OWN_ERROR
from radio.frame.ladder import LADDER
from scheme.compiled import compiled_twin_of

Bits = NDArray[np.uint8]

REPEATS = {
    "1/8": (4, 4),
    "1/4": (2, 2),
    "1/3": (2, 1),
    "1/2": (1, 1),
    "2/3": (1, 1, 1, 0),
    "3/4": (1, 1, 1, 0, 0, 1),
    "5/6": (1, 1, 1, 0, 0, 1, 1, 0, 0, 1),
    "7/8": (1, 1, 1, 0, 1, 0, 1, 0, 0, 1, 1, 0, 0, 1),
    "1": (1, 0),
}
"""For each code rate, how often each coded bit is sent, as a periodic pattern."""

_MEMORY = 6
_STATES = 2**_MEMORY
# Row g holds generator g's taps, from the newest input bit to the oldest.
_TAPS = np.array(
    [[int(tap) for tap in f"{generator:07b}"] for generator in (0o133, 0o171)], np.uint8
)
# A branch is a state's six bits and the input, the newest in bit 0. Its outputs as ±1, (2, 128):
_BRANCHES = np.arange(2 * _STATES)
_SIGNS = (-1.0) ** (_TAPS @ (_BRANCHES >> np.arange(_MEMORY + 1)[:, None] & 1))
# Beyond this a bit is certain anyway, and an infinite ratio would make the path metrics NaN.
_MAX_LLR = 1e6
_NEVER = 1e30

_CRC_BYTES = 4


@cache
def capacity_bytes(sent_bits: int, rate: str = "1/2") -> int:
    """The most bytes whose encoding fits in `sent_bits`."""
    steps = int(sent_bits * Fraction(rate))  # no pattern runs a whole bit ahead of its rate
    return max(0, (steps - _MEMORY) // 8)


def encode(data: bytes, rate: str = "1/2") -> Bits:
    """The bits to send for one block, each 0 or 1."""
    scrambler, order = _layout(len(data), rate)
    bits = np.unpackbits(np.frombuffer(data, np.uint8)) ^ scrambler
    coded = np.zeros((2, len(bits) + _MEMORY), np.uint8)
    for generator, delay in zip(*_TAPS.nonzero(), strict=True):
        coded[generator, delay : delay + len(bits)] ^= bits
    return coded.ravel("F").take(order)


def decode(llr: NDArray[np.float32], rate: str = "1/2") -> bytes:
    """The most likely block of `capacity_bytes(len(llr), rate)` bytes. Spare values are unused.

    `llr` is log P(0) / P(1) for each sent bit, to any common scale. Zero or NaN marks an erasure.
    """
    size = capacity_bytes(len(llr), rate)
    if size == 0:
        return b""
    scrambler, order = _layout(size, rate)
    sent = np.clip(llr[: len(order)], -_MAX_LLR, _MAX_LLR)
    sent[np.isnan(sent)] = 0
    coded = np.bincount(order, sent, 2 * (8 * size + _MEMORY))  # repeats add, and gaps stay 0
    bits = _viterbi(coded.astype(np.float32))
    return np.packbits(bits[:-_MEMORY] ^ scrambler).tobytes()


def shuffled(count: int) -> NDArray[np.intp]:
    """0 to `count` − 1 in a pseudo-random order that both ends know.

    A regular order can fall in step with the subcarriers, and put neighbouring bits in the same
    fade. numpy keeps PCG64's raw output the same in every version.
    """
    return np.argsort(np.random.PCG64(1).random_raw(count), kind="stable")


@lru_cache(maxsize=256)
def _layout(size: int, rate: str) -> tuple[Bits, NDArray[np.intp]]:
    """For a block of `size` bytes: the scrambler's bits, and which coded bit each sent bit is."""
    scrambler = (np.asarray(np.random.PCG64(0).random_raw(8 * size)) & 1).astype(np.uint8)
    coded = np.arange(2 * (8 * size + _MEMORY))
    sent = coded.repeat(np.resize(REPEATS[rate], len(coded)))
    return scrambler, sent[shuffled(len(sent))]


def _best_path(llr: NDArray[np.float32]) -> Bits:
    """The input bits of the path from state 0 to state 0 that correlates best with `llr`.

    metric(state) = max over the two branches into it of metric(previous) + llr · outputs.
    """
    metrics = np.r_[0, np.full(_STATES - 1, -_NEVER)]
    from_upper = []
    for pair in llr.reshape(-1, 2):
        arriving = (metrics[_BRANCHES >> 1] + pair @ _SIGNS).reshape(2, _STATES)
        metrics = arriving.max(axis=0)
        from_upper.append(arriving.argmax(axis=0))
    states = [0]
    for choice in from_upper[:0:-1]:
        states.append((states[-1] + _STATES * choice[states[-1]]) >> 1)
    return np.array(states[::-1], np.uint8) & np.uint8(1)


@compiled_twin_of(_best_path)
def _viterbi(llr: NDArray[np.float32]) -> Bits:
    """The Viterbi algorithm (Forney, Proc. IEEE, 1973), in butterflies.

    States j and j + 32 both lead to 2j and 2j + 1. Each generator taps the newest and the oldest
    bit, so the four branches of this butterfly have one metric, up to its sign.
    """
    steps, half = len(llr) // 2, _STATES // 2
    signs = _SIGNS[:, :_STATES:2].astype(np.float32)
    from_upper = np.empty((steps, 2, half), np.uint8)  # by the input bit, then j
    metrics = np.full(_STATES, -_NEVER, np.float32)
    metrics[0] = 0
    updated = np.empty((2, half), np.float32)
    for step in range(steps):
        first, second = llr[2 * step], llr[2 * step + 1]
        for j in range(half):
            branch = first * signs[0, j] + second * signs[1, j]
            lower, upper = metrics[j], metrics[j + half]
            from_upper[step, 0, j] = upper - branch > lower + branch
            from_upper[step, 1, j] = upper + branch > lower - branch
            updated[0, j] = max(lower + branch, upper - branch)
            updated[1, j] = max(lower - branch, upper + branch)
        base = updated[0, 0]  # only differences matter, and small ones keep their precision
        for j in range(half):
            metrics[2 * j], metrics[2 * j + 1] = updated[0, j] - base, updated[1, j] - base

    bits = np.empty(steps, np.uint8)
    state = 0
    for step in range(steps - 1, -1, -1):
        bits[step] = state & 1
        state = (state >> 1) + half * int(from_upper[step, state & 1, state >> 1])
    return bits


def block_bytes(symbols: int, rung: int) -> int:
    """How many bytes a block of this many symbols carries."""
    rate = LADDER[rung]
    return max(0, capacity_bytes(symbols * rate.constellation.bits, rate.code) - _CRC_BYTES)


def modulate(
    user: int, shape: tuple[int, ...], rungs: Sequence[int], blocks: Sequence[bytes]
) -> Samples:
    """A payload's symbols. Each block is cut or padded with zeros to its `block_bytes`."""
    payload = np.zeros(shape, np.complex64)
    for at, rung, block in zip(_shares(payload.size, len(rungs)), rungs, blocks, strict=True):
        rate, size = LADDER[rung], block_bytes(len(at), rung)
        block = block[:size].ljust(size, b"\0")
        bits = encode(_scrambled(user, block + _crc(block)), rate.code)
        labels = rate.constellation.labels(np.resize(bits, len(at) * rate.constellation.bits))
        payload.put(at, rate.constellation.symbols(labels))
    return payload


def demodulate(
    user: int, symbols: Complex, predicted_sinr: Real, rungs: Sequence[int]
) -> tuple[bytes, ...]:
    """The blocks in an equalised payload. One whose CRC fails is empty."""
    sinr = np.broadcast_to(predicted_sinr / (1 + OWN_ERROR * predicted_sinr), symbols.shape).ravel()
    blocks = []
    for at, rung in zip(_shares(symbols.size, len(rungs)), rungs, strict=True):
        rate = LADDER[rung]
        soft_bits = rate.constellation.likelihoods(symbols.take(at), sinr.take(at))
        data = _scrambled(user, decode(soft_bits, rate.code))
        block, crc = data[:-_CRC_BYTES], data[-_CRC_BYTES:]
        blocks.append(block if crc == _crc(block) else b"")
    return tuple(blocks)


def _crc(block: bytes) -> bytes:
    return zlib.crc32(block).to_bytes(_CRC_BYTES)


def _scrambled(user: int, data: bytes) -> bytes:
    """Scramble the bits with the user's own sequence. A second call descrambles them.

    So users with the same data send independent symbols, and none accepts another's block.
    """
    mask = hashlib.shake_128(f"block {user}".encode()).digest(len(data))
    return (int.from_bytes(data) ^ int.from_bytes(mask)).to_bytes(len(data))


@cache
def _shares(symbols: int, blocks: int) -> list[NDArray[np.intp]]:
    """Where each block's symbols lie in the flattened payload."""
    return np.array_split(shuffled(symbols), blocks)

"""Each user's link: its rate adaptation, and the code blocks that it assigns to frames.

A link chooses its modulation and coding scheme (MCS) from its acknowledgements alone. It keeps
a posterior over a grid of hypotheses. Under each, a block at MCS r is delivered with

    P = (1 − loss) / (1 + exp((needs_r + fade · (code_r − 1/2) − reach) / softness))

`reach` is the link's effective SNR, `softness` the width of its waterfall, `fade` the penalty that
faded subcarriers put on a high code rate, and `loss` the share of blocks that bursts destroy at any
rate. Bayes' rule updates the posterior with each acknowledgement. Each block then gets the best
rate for one hypothesis drawn from it (Thompson sampling; Biometrika, 1933). So one frame's blocks
try many rates while the link is unknown, which finds its rate in one round trip.

Users count from 0.
"""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import BinaryIO

import numpy as np
from scipy.special import expit

from radio.arrays import Real, Whole
from radio.frame.blocks import block_bytes
from radio.frame.ladder import LADDER, MAX_BLOCKS
from scheme import certify
from testbed.commands.send.stream import HEADER_BYTES, Incoming, Outgoing
from testbed.config.curves import Curve
from testbed.control.frame_acceptance import FrameStatus
from testbed.protocol.messages import Assign, Payload

REACH_DB = np.arange(-9, 40, 0.5)
SOFTNESS_DB = np.array([0.35, 1.0])  # For steady noise, and for a varying link.
FADE_DB = np.array([0.0, 15.0])
LOSS = np.array([0.005, 0.3])

BLOCK_BYTES = 300
"""About the best length: longer blocks fail more often, and shorter ones have more overhead."""

DRIFT = 0.02
"""The chance that `reach` moves to the next value up, or down, between two of a link's frames."""

RESET = 1e-4
"""The chance that the link changes so much between two frames that nothing learnt still holds."""

_GOLDEN = 0.6180339887
_BITS = np.array([rate.bits for rate in LADDER])

RECENT_BLOCKS = 100
LEAST_DELIVERED = 10
"""A link is too poor when fewer than this many of its recent blocks were delivered."""

TAG = 1
"""The tag of every frame, since a transfer has only one power."""

SETTLED_FRAMES = 100
"""After this many of a curve's frames, the initial rate search hardly affects its goodput."""

PATIENCE = 10
"""A baseline is stopped if it is on course to take this many times as long as the scheme took."""

PATIENCE_IF_UNDECODABLE = 2
"""The same for an interference-limited baseline, whose weakest user may never finish."""


class RateSearch:
    """The rate adaptation of one user on one curve, whose payloads have this many `symbols`."""

    def __init__(self, symbols: int) -> None:
        self._symbols = symbols
        hypotheses = _chances().shape[1]
        self._weights = np.full(hypotheses, 1 / hypotheses)
        self._draw = 0.5

    def choose(self) -> tuple[int, ...]:
        """The MCS of each block of the next frame, as an index into `LADDER`."""
        likely_bits = _BITS[(_BITS * (_chances() @ self._weights)).argmax()]
        count = min(max(round(likely_bits * self._symbols / 8 / BLOCK_BYTES), 1), MAX_BLOCKS)
        shares = np.bincount(_best_mcs(self._symbols // count), self._weights).cumsum()
        # Steps of the golden ratio spread more evenly than random draws.
        draws = (self._draw + _GOLDEN * np.arange(1, count + 1)) % 1
        self._draw = draws[-1]
        return tuple(shares.searchsorted(draws * shares[-1]).tolist())

    def learn(self, block_mcs: Sequence[int], acknowledged: Sequence[bool]) -> None:
        """Update the posterior with the acknowledgements of one frame's blocks."""
        weights = self._weights
        for chance, delivered in zip(_chances()[list(block_mcs)], acknowledged, strict=True):
            weights = weights * (chance if delivered else 1 - chance)
        by_reach = (weights / weights.sum()).reshape(len(REACH_DB), -1)
        flow = DRIFT * np.diff(by_reach, axis=0)
        by_reach[:-1] += flow
        by_reach[1:] -= flow
        self._weights = (1 - RESET) * by_reach.ravel() + RESET / weights.size


@cache
def _chances() -> Real:
    """(MCS, hypotheses): the probability P that a block is delivered."""
    reach, softness, fade, loss = np.ix_(REACH_DB, SOFTNESS_DB, FADE_DB, LOSS)
    needs = [rate.needs_db + fade * max(0.0, Fraction(rate.code) - 0.5) for rate in LADDER]
    return np.array([((1 - loss) * expit((reach - db) / softness)).ravel() for db in needs])


@cache
def _best_mcs(symbols: int) -> Whole:
    """Under each hypothesis, the MCS at which a block of this many symbols delivers most."""
    room = np.array([block_bytes(symbols, mcs) - HEADER_BYTES for mcs in range(len(LADDER))])
    best: Whole = (room[:, None] * _chances()).argmax(axis=0)
    return best


class FileLink:
    """The sending and the receiving end of a transfer, for payloads of this many `symbols`.

    `frames` counts its frames up to the last delivery that was needed, and `bytes_by_mcs` the
    file's bytes by the MCS that delivered them. A baseline keeps no bytes, so has no `incoming`.
    """

    def __init__(self, stream: BinaryIO, symbols: int, incoming: Incoming | None = None) -> None:
        self.outgoing = Outgoing(stream)
        self._incoming = incoming
        self.frames = 0
        self.bytes_by_mcs: Counter[int] = Counter()
        self._symbols = symbols
        self._search = RateSearch(symbols)
        self._recent = deque[bool](maxlen=RECENT_BLOCKS)

    @property
    def finished(self) -> bool:
        return not self.outgoing.missing

    @property
    def too_poor(self) -> bool:
        return self._recent.count(False) > RECENT_BLOCKS - LEAST_DELIVERED

    def next_payload(self) -> Payload:
        block_mcs = self._search.choose()
        rooms = (block_bytes(self._symbols // len(block_mcs), mcs) for mcs in block_mcs)
        return Payload(block_mcs, tuple(map(self.outgoing.next_block, rooms)))

    def take(self, block_mcs: Sequence[int], blocks: Sequence[bytes], valid: bool) -> None:
        """Take what the receiver decoded of a payload that was sent with these MCS.

        A block whose CRC held is good even in a lost frame. The rate adaptation ignores
        lost frames, because they show a loss of lock and not the link's quality.
        """
        self.frames += 1
        for mcs, block in zip(block_mcs, blocks, strict=False):
            before = self.outgoing.delivered_bytes
            if self._incoming:
                self._incoming.take(block)
            self.outgoing.acknowledge(block)
            self.bytes_by_mcs[mcs] += self.outgoing.delivered_bytes - before
        if valid and len(blocks) == len(block_mcs):
            acknowledged = [bool(block) for block in blocks]
            self._search.learn(block_mcs, acknowledged)
            self._recent += acknowledged


class CurveProgress:
    """One curve's `links` in one pass, by user.

    Until the first file that is not empty has arrived, all users have data: `busy_frames` counts
    those frames, and `busy_bytes` what each user was delivered in them.
    """

    def __init__(self, curve: Curve, links: Mapping[int, FileLink]) -> None:
        self.name = curve.name
        self.patience = PATIENCE if certify(curve.scheme).decodable else PATIENCE_IF_UNDECODABLE
        self.links = links
        self.busy_frames = 0
        self.busy_bytes = dict.fromkeys(links, 0)

    @property
    def frames(self) -> int:
        """The number of frames up to the last delivery that was needed."""
        return max(link.frames for link in self.links.values())

    @property
    def unfinished(self) -> list[int]:
        return [user for user, link in self.links.items() if not link.finished]

    @property
    def too_poor(self) -> list[int]:
        return [user for user in self.unfinished if self.links[user].too_poor]

    @property
    def least_share(self) -> float:
        """The share that has arrived of the file that is furthest behind."""
        return min(link.outgoing.share_acknowledged for link in self.links.values())

    def take(
        self, sent: Sequence[Payload], got: Mapping[int, Sequence[bytes]], valid: bool
    ) -> None:
        """Record one frame: what was `sent` to each user, and what each receiver `got` of it."""
        busy = not any(link.finished and link.outgoing.size_bytes for link in self.links.values())
        for user in self.unfinished:
            self.links[user].take(sent[user].mcs, got.get(user, ()), valid)
        if busy:
            self.busy_frames += 1
            self.busy_bytes = {u: link.outgoing.delivered_bytes for u, link in self.links.items()}


@dataclass
class FileLoad:
    """A `coordinator.Load` for one pass, in which the receivers measure those of all `users` that
    are `listening`. `progress` follows the plan's curves, so the scheme's comes first."""

    progress: Sequence[CurveProgress]
    listening: Sequence[int]
    users: int

    def finished(self) -> bool:
        return not any(map(self._active, self.progress))

    def assign(self, number: int) -> Assign | None:
        curve = self.progress[number % len(self.progress)]
        if not self._active(curve):
            return None
        payloads = [Payload()] * self.users
        for user in curve.unfinished:
            payloads[user] = curve.links[user].next_payload()
        return Assign(number, TAG, tuple(payloads))

    def settle(self, order: Assign, status: FrameStatus) -> None:
        curve = self.progress[order.number % len(self.progress)]
        if self._active(curve):
            received = zip(self.listening, status.reports, strict=False)
            got = {user: report.blocks for user, report in received if report}
            curve.take(order.payloads, got, valid=not status.fault)

    def _active(self, curve: CurveProgress) -> bool:
        """A baseline runs for at least as long as the scheme, whose failure ends the transfer."""
        scheme = self.progress[0]
        if scheme.too_poor or not curve.unfinished:
            return False
        if scheme.unfinished or curve.frames < max(scheme.frames, SETTLED_FRAMES):
            return True
        return curve.frames < curve.least_share * curve.patience * scheme.frames

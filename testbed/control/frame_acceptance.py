"""Joins the receivers' reports, and decides whether a frame counts and the bench is locked."""

import itertools
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from antenna_ctrl.lock import State
from testbed.config.plan import Plan
from testbed.control import NodeStatus
from testbed.control import lock_failures as failures
from testbed.control.clocks import Combiner, Offsets
from testbed.errors import Finding
from testbed.protocol.messages import HELD, FrameReport, Loss

JUMP_SAMPLES = 2.5
"""A transmitter whose timing moves this far in one frame has had a gap in its stream."""

PREFIX_SHARE = 0.25
"""The share of the cyclic prefix for timing offsets. Echoes and the switch need the rest."""

TIMING_SAMPLES = 2.0
CARRIER_HZ = 20.0
"""The largest timing offset and CFO, relative to the first transmitter, that count as locked."""

FRAMES_TO_LOCK = 3
UNLOCK_S = 0.3
"""Drift exceeds the CFO's limit now and then, so only an excess of this length ends the lock."""

DRIFT_HZ = 3 * CARRIER_HZ
"""A move does not affect the crystals, so a CFO below this is drift, and confirms the lock."""

TRACKED_SAMPLES = 4 * TIMING_SAMPLES
"""The fine loop pulls in a timing offset within this. A larger one needs a new bring-up."""

RECENT_FRAMES, UNSTABLE_SHARE = 100, 0.25
"""An antenna's edges are unstable if they are missing or misplaced in this share of the frames."""

ANTENNA_READY = (State.LOCKED.name, HELD)


class Frame(NamedTuple):
    """One frame at all receivers. `reports` has None for a receiver that missed it.

    `fault` is empty, or a `Loss`; `culprit` then names the node that showed it.
    """

    number: int
    reports: list[FrameReport | None]
    timing: Offsets
    carrier: Offsets
    fault: str
    culprit: str


class FrameStatus(NamedTuple):
    """`fault` is empty if the frame counts as data. `reports` is empty if nobody followed it."""

    number: int
    fault: str
    culprit: str = ""
    reports: Sequence[FrameReport | None] = ()


def lacks_edge(report: FrameReport | None) -> bool:
    """Whether a receiver followed the frame, and found no edge of an antenna that should switch."""
    return report is not None and report.edge_samples is None and not report.held


class FrameAcceptance:
    """A header lies mid-frame, so a frame counts only if its neighbours' headers are valid too."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._combiner = Combiner(list(plan.transmitters.values()))
        self._waiting: dict[int, list[FrameReport | None]] = {}
        self._recent: deque[Frame] = deque(maxlen=4)

    def reset(self) -> None:
        """Discard all reports, because a new bring-up changes the frame numbers."""
        self._waiting.clear()
        self._recent.clear()

    def add(self, receiver: int, report: FrameReport) -> None:
        sizes = {len(report.weights), len(report.delays_samples), len(report.offsets_hz)}
        late = bool(self._recent) and report.number <= self._recent[-1].number
        if sizes == {self._plan.transmit_antennas} and not late:
            blank: list[FrameReport | None] = [None] * len(self._plan.receivers)
            self._waiting.setdefault(report.number, blank)[receiver] = report

    def close_before(self, number: int) -> list[tuple[Frame, FrameStatus | None]]:
        """Join the reports of each frame before `number`. Each status lags two frames."""
        closed = []
        for due in sorted(n for n in self._waiting if n < number):
            self._recent.append(self._join(due, self._waiting.pop(due)))
            closed.append((self._recent[-1], self._status()))
        return closed

    def _join(self, number: int, reports: list[FrameReport | None]) -> Frame:
        seen = np.zeros((3, len(reports), self._plan.transmit_antennas))
        valid = np.zeros((len(reports), 1))
        for receiver, report in enumerate(reports):
            if report:
                seen[:, receiver] = report.weights, report.delays_samples, report.offsets_hz
                valid[receiver] = not report.fault
        weights, delays, cfos = np.where(np.isfinite(seen), seen, 0)
        weights = np.maximum(weights, 0)
        timing = self._combiner.combine(delays, weights)
        # A switch between preamble and frame ID shifts the phase as a CFO would.
        carrier = self._combiner.combine(cfos, weights * valid)
        return Frame(number, reports, timing, carrier, *self._fault(reports, timing))

    def _fault(self, reports: list[FrameReport | None], timing: Offsets) -> tuple[str, str]:
        names = list(self._plan.transmitters)
        any_detected = any(report and any(report.weights) for report in reports)
        if any_detected and not timing.known.all():
            return Loss.MISSED_PREAMBLE, names[int(timing.known.argmin())]
        for name, report in zip(self._plan.receivers, reports, strict=True):
            if report is None or report.fault:
                return (report.fault if report else Loss.GAP), name
        before = self._recent[-1].timing if self._recent else timing
        jumped = (np.abs(timing.values - before.values) > JUMP_SAMPLES) & before.known
        limit_samples = PREFIX_SHARE * self._plan.layout.prefix_samples + 1
        late = jumped | (np.abs(timing.values) > limit_samples)
        return (Loss.MISSED_PREAMBLE, names[int(late.argmax())]) if late.any() else ("", "")

    def _status(self) -> FrameStatus | None:
        if len(self._recent) < 4:
            return None
        before, frame, after, last = self._recent
        if last.number - before.number != 3:
            return FrameStatus(frame.number, Loss.GAP, "", frame.reports)
        for faulty in (frame, before, after):
            if faulty.fault:
                return FrameStatus(frame.number, faulty.fault, faulty.culprit, frame.reports)
        # One probe without an edge is a fade of the tone. Two in a row mean that nothing switches.
        for earlier, later in itertools.pairwise(self._recent):
            for name, one, two in zip(
                self._plan.receivers, earlier.reports, later.reports, strict=True
            ):
                if lacks_edge(one) and lacks_edge(two):
                    return FrameStatus(frame.number, Loss.EDGE, name, frame.reports)
        return FrameStatus(frame.number, "", "", frame.reports)


class LockMonitor:
    """A lock detector with hysteresis. `all_tracked_s` is when all transmitters were last seen."""

    def __init__(self, nodes: NodeStatus) -> None:
        self._nodes = nodes
        self._frames_in_limits = self._frames_confirming = 0
        self._in_limits_s = 0.0
        self._last_failure = failures.clock_failure("no receiver follows the frames", ())
        self.locked = self.confirmed = False
        self.all_tracked_s = 0.0
        self._bad_edges = {name: deque[bool](maxlen=RECENT_FRAMES) for name in nodes.plan.receivers}

    def unlock(self) -> None:
        self.locked, self._frames_in_limits = False, 0

    def confirm(self) -> None:
        """After a move, `confirmed` waits for fresh frames to show that the lock holds."""
        self.confirmed, self._frames_in_limits, self._frames_confirming = False, 0, 0

    def observe(self, frame: Frame) -> None:
        now_s = self._nodes.now_s
        if frame.timing.known.all() and np.abs(frame.timing.values).max() < TRACKED_SAMPLES:
            self.all_tracked_s = max(self.all_tracked_s, now_s)
        for bad, report in zip(self._bad_edges.values(), frame.reports, strict=True):
            if report and report.fault in ("", Loss.EDGE):
                bad.append(bool(report.fault) or lacks_edge(report))
        in_frame, at_receiver = self._frame_failure(frame, CARRIER_HZ), self._receiver_failure()
        beyond_drift = at_receiver or (in_frame and self._frame_failure(frame, DRIFT_HZ))
        self._frames_confirming = 0 if beyond_drift else self._frames_confirming + 1
        if in_frame or at_receiver:
            self._frames_in_limits = 0
            self._last_failure = in_frame or self._last_failure
            if now_s - self._in_limits_s > UNLOCK_S:
                self.locked = False
        else:
            self._frames_in_limits += 1
            self._in_limits_s = now_s
            self.locked |= self._frames_in_limits >= FRAMES_TO_LOCK
        self.confirmed |= self.locked and self._frames_confirming >= FRAMES_TO_LOCK

    def failure(self) -> Finding:
        """Which node and which loop kept the bench from locking."""
        return self._receiver_failure() or self._last_failure

    def antenna_failures(self) -> dict[str, Finding]:
        """The receivers whose antenna is not locked or has unstable edges, each with its cause."""
        return {
            name: failures.antenna_failure(name, status.antenna)
            for name, status in self._nodes.receivers.items()
            if status.antenna not in ANTENNA_READY
            or sum(self._bad_edges[name]) > UNSTABLE_SHARE * RECENT_FRAMES
        }

    def _receiver_failure(self) -> Finding | None:
        for name, status in self._nodes.receivers.items():
            if status.next_frame is None:
                observed = f"{name} does not find the frames"
                return failures.clock_failure(observed, failures.NO_SIGNAL, name)
            if status.antenna not in ANTENNA_READY:
                return failures.antenna_failure(name, status.antenna)
        return None

    def _frame_failure(self, frame: Frame, limit_hz: float) -> Finding | None:
        plan = self._nodes.plan
        names = list(plan.transmitters)
        if frame.fault:
            remedies = failures.FOR_LOSS.get(frame.fault, failures.UNDETECTED)
            observed = f"the bench did not lock: {frame.culprit} keeps showing {frame.fault}."
            return failures.no_lock(observed, frame.culprit, remedies=remedies)
        delays, cfos_hz = np.abs(frame.timing.values), np.abs(frame.carrier.values)
        if cfos_hz.max() > limit_hz:
            return failures.carrier_failure(plan, names[cfos_hz.argmax()], cfos_hz.max())
        if delays.max() > TIMING_SAMPLES:
            name = names[delays.argmax()]
            observed = f"{name}'s timing is {delays.max():.1f} samples from {names[0]}'s"
            return failures.clock_failure(observed, failures.TIMING, name, names[0])
        return None

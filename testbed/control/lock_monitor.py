"""Whether the bench is locked, as the receivers measure it, and if not, why."""

from collections import deque

import numpy as np

from antenna_ctrl.lock import State
from testbed.control import lock_failures as failures
from testbed.control.frame_acceptance import Frame, lacks_edge
from testbed.control.node_status import NodeStatus
from testbed.errors import Finding
from testbed.protocol import loss_reasons
from testbed.protocol.messages import HELD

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


class LockMonitor:
    """A lock detector with hysteresis. `all_tracked_s` is when all transmitters were last seen."""

    def __init__(self, nodes: NodeStatus) -> None:
        self._nodes = nodes
        self._frames_in_limits = self._frames_confirming = 0
        self._in_limits_s = 0.0
        self._last_failure = failures.no_lock(
            "the clocks did not lock: no receiver follows the frames."
        )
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
            if report and report.fault in ("", loss_reasons.EDGE):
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

"""The coordinator, which keeps the bench locked while a job decides what the frames carry."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Protocol

from msgspec.structs import replace

from antenna_ctrl.lock import State
from radio.frame.signals import FRAME_NUMBERS
from radio.survey.results import SurveyResult
from testbed.config.plan import AIR, Plan
from testbed.control import NodeStatus, Steps
from testbed.control.clocks import BringUp, ClockTracker
from testbed.control.frame_acceptance import (
    FRAMES_TO_LOCK,
    Frame,
    FrameAcceptance,
    FrameStatus,
    LockMonitor,
)
from testbed.control.lock_failures import lock_error
from testbed.errors import Finding, RunError
from testbed.protocol import messages
from testbed.protocol.messages import Loss

LEAD_BUFFERS = 3
"""A frame is assigned this many buffers before it is built, so that the order arrives in time."""

UNTRACKED_S = 0.08
"""A transmitter that goes untracked for this long has lost its timing, and is aligned again."""

PROGRESS_S = 1.0
SETTLE_S = 0.06
"""Frames stay idle for this long at a placement's final gains, in addition to those that confirm
the lock. The receivers estimate their noise floor in them, and measure the band."""


class Load(Protocol):
    """Frames to be sent, for `Coordinator.send`."""

    def finished(self) -> bool:
        """Whether nothing is left to send, unless a frame that is in flight is lost."""

    def assign(self, number: int) -> messages.Assign | None:
        """What frame `number` is to carry. None leaves it idle."""

    def settle(self, order: messages.Assign, status: FrameStatus) -> None:
        """Take what became of an assigned frame."""


class Listener:
    """The coordinator's callbacks to a job. Each does nothing unless overridden."""

    def event(self, time_s: float, kind: str, node: str) -> None:
        """`kind` is locked, unlocked, underflow, overflow, reboot, or searching. The last is
        sent each second until the bench locks, with the node that is delaying the lock."""

    def frame(self, time_s: float, frame: Frame, locked: bool) -> None:
        """Every frame that any receiver followed, idle ones too."""

    def reported(self, receiver: int, report: messages.Report) -> None:
        """Every report of a receiver, as it arrives."""

    def settled(self, status: FrameStatus) -> None:
        """What became of an assigned frame that the receivers followed."""

    def stepped(self) -> None:
        """The end of each step, before its orders go out."""


class Coordinator:
    """Runs `job`, a generator built from this class's procedures, one `step` at a time.

    It has no socket and no clock, so the same code serves processes and tests. `placement` is the
    one that the job has reached or is going to. `watched` says that a browser shows the live page.

    If the lock times out because of the antennas of receivers in `may_hold`, those antennas are
    held still and the job continues. `held` then gives each one's failure, until they are released.
    """

    def __init__(
        self, plan: Plan, job: Callable[["Coordinator"], Steps], listener: Listener | None = None
    ) -> None:
        self.plan = plan
        self.nodes = NodeStatus(plan)
        self.node_versions: dict[str, dict[str, str]] = {}
        self.bring_up = BringUp(self.nodes)
        self.lock = LockMonitor(self.nodes)
        self.finished = False
        self.listeners = [listener] if listener else []
        self.placement = 0
        self.awaiting_operator = self.watched = False
        self.may_hold: Collection[str] = ()
        self.held: dict[str, Finding] = {}
        self._paused = False
        self._acceptance = FrameAcceptance(plan)
        self._clocks: dict[str, ClockTracker] = {}
        self._steps = job(self)
        self._carrier_hz = plan.carrier_hz
        self._stage: messages.Follow | None = None
        self._was_locked = False
        self._air_placement: int | None = None
        self._ticket = 0
        self._load: Load | None = None
        self._in_flight: dict[int, messages.Assign] = {}
        self._progress_s = 0.0  # the last progress, from which the lock's time-out runs
        self._waiting_from_s: float | None = None
        self._next_free = 0
        self.surveys: dict[str, SurveyResult] = {}

    @property
    def following(self) -> bool:
        """Whether the transmitters are aligned at least coarsely."""
        return self._stage is not None

    def state_of(self, node: str) -> tuple[bool, str]:
        """Whether a node's loop is locked, and its state in a few words."""
        if node in self.plan.transmitters:
            locked = self.lock.locked
            return locked, "locked" if locked else "steering" if self.following else "beacon"
        status = self.nodes.receivers.get(node)
        if status is None or status.next_frame is None:
            return False, "searching"
        return status.antenna == State.LOCKED.name, f"antenna {status.antenna.lower()}"

    def step(self, reports: Mapping[str, list[messages.Report]]) -> dict[str, list[messages.Order]]:
        """Take what the nodes have reported, and return the orders for them."""
        for node in (AIR, *self.plan.nodes):  # a fixed order, whichever report came first
            for report in reports.get(node, ()):
                self._take(node, report)
        self._close_frames()
        self.finished = next(self._steps, True) is True
        # `prepare` changes gains and antenna patterns, so losing the lock during it is no fault.
        expected = self._waiting_from_s is not None and not self.lock.locked
        if self.lock.locked != self._was_locked and not expected:
            self._was_locked = self.lock.locked
            self._announce("locked" if self._was_locked else "unlocked")
        self._report_waiting()
        for listener in self.listeners:
            listener.stepped()
        return self.nodes.take_orders()

    def move(self, placement: int) -> Steps:
        """Have the simulated air go to a placement."""
        self.nodes.tell([AIR], messages.Move(placement))
        while self._air_placement != placement:
            yield

    def tune(self, carrier_hz: int) -> None:
        """Use this carrier from the next `prepare` on."""
        if carrier_hz != self._carrier_hz:
            self._carrier_hz, self._stage = carrier_hz, None

    def pause(self) -> Steps:
        """Silence the transmitters. The next `prepare` starts them again, and locks the bench."""
        nodes = self.nodes
        if self._paused or not nodes.receivers:  # Nothing is sent before the first `prepare`.
            return
        self._stage, self._paused, self._was_locked = None, True, False
        self.lock.unlock()
        nodes.tell(self.plan.nodes, messages.Pause())
        while not all(status.paused for status in nodes.transmitters.values()):
            yield

    def release_antennas(self) -> None:
        """Let the held antennas lock again."""
        self.nodes.tell(self.held, messages.Hold(False))
        self.held, self.may_hold = {}, ()

    def prepare(
        self, users: Sequence[int], level: bool, snapshots: bool = False, blocks: bool = False
    ) -> Steps:
        """Lock the bench with the first receivers measuring `users`. See `messages.Prepare`.

        The transmitters' queues delay a frame for longer than a new gain needs to take effect. So
        this returns once the gains are set, and the lock is confirmed while frames are queued.
        """
        if self._paused:
            self._paused = False
            self.nodes.tell(self.plan.transmitters, messages.Open())
            while any(status.paused for status in self.nodes.transmitters.values()):
                yield
        self._ticket += 1
        for n, name in enumerate(self.plan.receivers):
            user = users[n] if n < len(users) else None
            order = messages.Prepare(self._ticket, user, level, snapshots, blocks, self.placement)
            self.nodes.tell([name], order)

        def ready() -> bool:
            tickets = [status.ticket for status in self.nodes.receivers.values()]
            return self._stage is not None and tickets == [self._ticket] * len(self.plan.receivers)

        self._progress_s = self._waiting_from_s = self.nodes.now_s
        try:
            while not (ready() and self.lock.locked):
                yield from self._keep_lock()
        finally:
            self._waiting_from_s = None
        self.lock.confirm()
        steady = max(status.steady_frame for status in self.nodes.receivers.values())
        idle = FRAMES_TO_LOCK + math.ceil(SETTLE_S / self.plan.layout.frame_s)
        self._next_free = max(self._next_free, steady + idle)

    def send(self, load: Load) -> Steps:
        """Send a whole load, and lock again whenever the lock is lost."""
        self._load, self._progress_s = load, self.nodes.now_s
        try:
            while not load.finished() or self._in_flight:
                if self.lock.locked:
                    self._assign(load)
                yield from self._keep_lock()
        finally:
            self._load = None
            self._in_flight.clear()

    def survey(self) -> Steps:
        """Collect every receiver's diagnostic measurement in `surveys`, after a `LockError`."""
        self._stage, self.surveys = None, {}
        self.lock.unlock()
        count = len(self.plan.receivers)
        yield from self.bring_up.survey(self._carrier_hz, lambda: len(self.surveys) == count)

    def abandon(self, culprit: str) -> None:
        """Count the frames in flight as lost, because the node `culprit` has failed."""
        self._expire(math.inf, Loss.FAILED_NODE, culprit)

    def _announce(self, kind: str, node: str = "") -> None:
        for listener in self.listeners:
            listener.event(self.nodes.now_s, kind, node)

    def _report_waiting(self) -> None:
        now_s, from_s = self.nodes.now_s, self._waiting_from_s
        if from_s is not None and now_s > from_s + PROGRESS_S:
            self._waiting_from_s = now_s
            behind = [
                n for n, status in self.nodes.receivers.items() if status.ticket != self._ticket
            ]
            behind = behind if self.following else self.bring_up.without_signal()
            self._announce("searching", behind[0] if behind else "")

    def _keep_lock(self) -> Steps:
        """Align the transmitters if one has lost its timing, and wait for the next reports."""
        nodes, lock = self.nodes, self.lock
        timeout_s = self.plan.bench.sync.lock_timeout_s
        if self._stage is not None and nodes.now_s > self._progress_s + timeout_s:
            self._hold_antennas_or_fail()
        if (
            self._stage is None
            or nodes.now_s - lock.all_tracked_s > UNTRACKED_S + 2 * self.plan.buffer_s
        ):
            self._stage, self._next_free = None, 0
            lock.unlock()
            if self._waiting_from_s is not None:  # The lock after a hop is announced as a new one.
                self._was_locked = False
            self._expire(math.inf)
            yield from self.bring_up.align(self._carrier_hz, self._progress_s + timeout_s)
            self._acceptance.reset()
            steered = list(self.plan.transmitters)[1:]
            self._clocks = {n: ClockTracker(self.plan.layout, self._carrier_hz) for n in steered}
            lock.all_tracked_s = nodes.now_s + 2 * self.plan.loop_s
        stage = messages.Follow(
            steady=any(status.needs_tone for status in nodes.receivers.values())
        )
        if stage != self._stage:
            self._stage = stage
            nodes.tell(self.plan.nodes, stage)
        yield

    def _hold_antennas_or_fail(self) -> None:
        failing = {n: why for n, why in self.lock.antenna_failures().items() if n not in self.held}
        if not failing:
            raise lock_error(self.lock.failure())
        if refused := [name for name in failing if name not in self.may_hold]:
            raise lock_error(failing[refused[0]] if self.may_hold else self.lock.failure())
        self.held |= failing
        self.nodes.tell(failing, messages.Hold(True))
        self.lock.unlock()
        self._progress_s = self.nodes.now_s

    def _assign(self, load: Load) -> None:
        per_buffer = self.plan.buffer_s / self.plan.layout.frame_s
        built = max(status.next_frame for status in self.nodes.transmitters.values())
        first = max(self._next_free, built + math.ceil(LEAD_BUFFERS * per_buffer) + 1)
        self._next_free = max(first, built + math.ceil((LEAD_BUFFERS + 3) * per_buffer) + 2)
        if self._next_free >= FRAME_NUMBERS:
            raise RunError("the run has used up its frame numbers. Go on with --resume.")
        for number in range(first, self._next_free):
            if order := load.assign(number):
                self._in_flight[number] = order
                payloads = order.payloads
                no_blocks = tuple(messages.Payload(payload.mcs) for payload in payloads)
                self.nodes.tell(self.plan.receivers, replace(order, payloads=no_blocks))
                for name in self.plan.transmitters:
                    served = tuple(payloads[k] for k in self.plan.users_served(name) if payloads)
                    self.nodes.tell([name], replace(order, payloads=served))

    def _take(self, node: str, report: messages.Report) -> None:
        nodes = self.nodes
        if isinstance(report, messages.Move) and node == AIR:
            self._air_placement = report.placement
        elif isinstance(report, messages.TransmitterStatus) and node in self.plan.transmitters:
            nodes.transmitters[node] = report
            for applied in report.applied if node in self._clocks else ():
                self._clocks[node].remember(applied)
            if report.underflowed:
                self._announce("underflow", node)
        elif node in self.plan.receivers:
            self._take_from_receiver(node, self.plan.receivers.index(node), report)

    def _take_from_receiver(self, node: str, receiver: int, report: messages.Report) -> None:
        match report:
            case messages.ReceiverStatus():
                before = self.nodes.receivers.get(node, report)
                if 0 < before.boots < report.boots:
                    self._announce("reboot", node)
                if report.overflowed and not before.overflowed:
                    self._announce("overflow", node)
                self.nodes.receivers[node] = report
            case messages.FrameReport() if self._stage:
                self._acceptance.add(receiver, report)
            case messages.Sightings():
                self.bring_up.add(receiver, report)
            case messages.Observed(survey):
                self.surveys[node] = survey
        for listener in self.listeners:
            listener.reported(receiver, report)

    def _close_frames(self) -> None:
        following = [
            s.next_frame for s in self.nodes.receivers.values() if s.next_frame is not None
        ]
        if not (following and self._stage):
            return
        for frame, status in self._acceptance.close_before(min(following)):
            self.lock.observe(frame)
            self._steer(frame)
            for listener in self.listeners:
                listener.frame(self.nodes.now_s, frame, self.lock.locked)
            if status:
                self._settle(status)

    def _steer(self, frame: Frame) -> None:
        timing, carrier = frame.timing, frame.carrier
        for n, (name, clock) in enumerate(self._clocks.items(), 1):
            if timing.known[n] and frame.number >= 0:
                steered = self.plan.bench.sync.closed_loop and carrier.known[n]
                cfo_hz = float(carrier.values[n]) if steered else None
                delay, variance = float(timing.values[n]), float(carrier.variances[n])
                if order := clock.observe(frame.number, delay, cfo_hz, variance):
                    self.nodes.tell([name], order)

    def _settle(self, status: FrameStatus) -> None:
        self._expire(status.number)
        if self._load and (order := self._in_flight.pop(status.number, None)):
            if not self.lock.confirmed:
                self.lock.locked = False
                status = status._replace(fault=status.fault or Loss.NO_LOCK)
            self._load.settle(order, status)
            for listener in self.listeners:
                listener.settled(status)
            if not status.fault:
                self._progress_s = self.nodes.now_s

    def _expire(self, before: float, fault: Loss = Loss.MISSED_PREAMBLE, culprit: str = "") -> None:
        """Count the assigned frames `before` this number as lost: no receiver followed them."""
        for number in list(self._in_flight):
            if self._load and number < before:
                self._load.settle(self._in_flight.pop(number), FrameStatus(number, fault, culprit))

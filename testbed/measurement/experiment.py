"""The job of `bia run`: sweep the power at each placement, and journal each result."""

import functools
import logging
import time
from collections.abc import Callable, Sequence

import numpy as np

from radio.arrays import Real
from testbed.config.run_plan import RunPlan
from testbed.control import Steps
from testbed.control.coordinator import Coordinator, Listener
from testbed.control.frame_acceptance import Frame, FrameStatus
from testbed.control.lock_failures import lock_error
from testbed.control.placements import Waiting, carrier_at, go_to, idle
from testbed.errors import LockError
from testbed.measurement.findings import advised, diagnosed
from testbed.measurement.totals import Totals
from testbed.protocol.messages import Assign, Loss, Observed, Record, Recorded, Report
from testbed.storage import records
from testbed.storage.recordings import Recorder

FAILURES_IN_A_ROW = 3
"""If this many new placements fail in a row, the bench has a fault, and the run ends."""

TRIES_FOR_AN_ANTENNA = 4
"""An antenna that locks at none of this many first placements is broken, and the run ends."""

FRAMES_PER_RECORD = 25
"""The loops' residuals are journalled once for this many frames."""

_log = logging.getLogger("testbed")


class Experiment(Listener):
    """Measures `placements`. `operator(n)` blocks until a lab's antennas are at placement n.

    It is also the `Load` of each pass, which sends every curve at every power.
    `earlier` holds what a resumed run has already done. `meanwhile` is what the bench does while
    it waits for the operator and a browser shows the live page. None of that is stored.

    An antenna that fails to lock is held still, and the placement counts with what every curve
    carries then. Equal modes and a broken switch look the same, however. So until each antenna has
    locked once, the results are provisional, and they become failures if one never does.
    """

    def __init__(
        self,
        plan: RunPlan,
        placements: Sequence[int],
        keep: Callable[[records.AnyRecord], None],
        operator: Callable[[int], object] | None = None,
        recorder: Recorder | None = None,
        earlier: Totals | None = None,
    ) -> None:
        self._plan = plan
        self._placements = placements
        self._journal = keep
        self._operator = operator
        self._recorder = recorder
        self._any_measured = bool(earlier and earlier.placements)
        self._never_locked = set() if self._any_measured else set(plan.receivers)
        self._provisional: list[records.AnyRecord] = []
        self._antenna_errors: dict[int, LockError] = {}
        self._failed_earlier = earlier.failed if earlier else set()
        self._residuals: list[tuple[Real, ...]] = []
        self._placement = 0
        self._users = plan.passes[0]
        self._wanted = np.zeros((len(plan.curves), len(plan.bench.experiment.power_db)), int)
        self._radios_kept = False
        self._channels_kept: set[int] = set()
        self.meanwhile: Waiting = idle
        self.coordinator = Coordinator(plan.blind, self._steps, self)

    @property
    def _now_s(self) -> float:
        return round(self.coordinator.nodes.now_s, 3)

    def event(self, time_s: float, kind: str, node: str) -> None:
        self._journal(records.Event(round(time_s, 3), kind, node))

    def frame(self, time_s: float, frame: Frame, locked: bool) -> None:
        """Gather the loops' residuals in valid frames, and journal their rms values."""
        edges = [r.edge_samples for r in frame.reports if r and r.edge_samples is not None]
        if locked and not frame.fault and len(edges) == len(frame.reports):
            self._residuals.append((frame.carrier.values, frame.timing.values, np.array(edges)))
        if len(self._residuals) == FRAMES_PER_RECORD:
            columns, self._residuals = zip(*self._residuals, strict=True), []
            rms = [np.sqrt(np.square(each).mean(axis=0)).round(3).tolist() for each in columns]
            self._journal(records.Loops(round(time_s, 3), FRAMES_PER_RECORD, *rms))

    def reported(self, receiver: int, report: Report) -> None:
        if isinstance(report, Observed) and not self.coordinator.awaiting_operator:
            self._keep(records.Surveyed(self._placement, receiver, report.observation))
        elif isinstance(report, Recorded) and self._recorder:
            start, count = self._recorder.append(receiver, report.samples)
            if report.overflowed or not start:
                taken_s = time.time() - count / self._plan.layout.sample_rate_hz
                self._journal(records.Stamp(receiver, start, round(taken_s, 6)))
            if report.overflowed:
                self._journal(records.Gap(receiver, start, count))

    def finished(self) -> bool:
        return not self._wanted.any()

    def assign(self, number: int) -> Assign | None:
        curve = number % len(self._wanted)
        power = int(self._wanted[curve].argmax())  # This interleaves the powers.
        if not self._wanted[curve, power]:
            return None
        self._wanted[curve, power] -= 1
        return Assign(number, power + 1)

    def settle(self, order: Assign, status: FrameStatus) -> None:
        """Journal a frame's result. A lost frame is sent again."""
        curve, power = order.number % len(self._wanted), order.tag - 1
        reports = [r for r in status.reports[: len(self._users)] if r and r.decoding]
        fault, culprit = status.fault, status.culprit
        if len(reports) < len(self._users) and not fault:
            fault = Loss.MISSED_PREAMBLE
        if fault:
            self._wanted[curve, power] += 1
            reports = []
        decodings = [report.decoding for report in reports if report.decoding]
        point = self._placement, self._plan.curves[curve].name, power
        self._keep(
            records.FrameResult(self._now_s, *point, order.number, fault, culprit, decodings)
        )
        for report, decoding in zip(reports, decodings, strict=True):
            if report.channel and decoding.user not in self._channels_kept:
                self._channels_kept.add(decoding.user)
                self._keep(records.Channel(self._placement, decoding.user, report.channel))
            if report.snapshot:
                self._keep(records.Snapshot(decoding.user, power, report.snapshot))

    def _steps(self, coordinator: Coordinator) -> Steps:
        plan = self._plan
        if self._recorder:
            coordinator.nodes.tell(plan.receivers, Record(self._recorder.whole))
        in_a_row = 0
        for count, placement in enumerate(self._placements, 1):
            # Only a run's very first placement is measured where the antennas already stand.
            stays = count == 1 and not self._any_measured
            ask = self._operator and functools.partial(self._operator, placement)
            yield from go_to(coordinator, placement, None if stays else ask, self.meanwhile)
            last = count == len(self._placements)
            last_chance = last or count >= TRIES_FOR_AN_ANTENNA
            suspect = self._never_locked if last_chance else set()
            coordinator.may_hold = set(plan.receivers) - suspect
            try:
                yield from diagnosed(coordinator, self._measure(placement), plan)
                in_a_row, self._any_measured = 0, True
            except LockError as error:
                self._keep(_failure(self._now_s, placement, error))
                in_a_row += placement not in self._failed_earlier
                broken = (last_chance and self._provisional) or (last and self._never_locked)
                if broken or in_a_row == FAILURES_IN_A_ROW:
                    self._end_provisional(counts=False)
                    raise

    def _keep(self, record: records.AnyRecord) -> None:
        """Journal a record of the measurement, in order behind any that are provisional."""
        if self._provisional:
            self._provisional.append(record)
        else:
            self._journal(record)

    def _end_provisional(self, counts: bool) -> None:
        """Journal the provisional placements, as measured if they count and else as failed."""
        for record in self._provisional:
            if counts or not isinstance(record, records.Placed | records.Event):
                self._journal(record)
            elif isinstance(record, records.Placed):
                error = self._antenna_errors[record.placement]
                self._journal(_failure(record.time_s, record.placement, error))
        self._provisional.clear()

    def _measure(self, placement: int) -> Steps:
        plan, coordinator, nodes = self._plan, self.coordinator, self.coordinator.nodes
        self._placement = placement
        self._channels_kept.clear()
        for users in plan.passes:
            level = users == plan.passes[0]
            yield from coordinator.prepare(users, level, snapshots=not self._any_measured)
            if not self._radios_kept:
                self._radios_kept = True
                crystal_ppm = coordinator.bring_up.crystal_ppm
                self._keep(records.Radios(nodes.serials, crystal_ppm, coordinator.node_versions))
            self._users = users
            self._wanted[:] = plan.bench.experiment.frames_per_point
            yield from coordinator.send(self)
        self._finish(placement)

    def _finish(self, placement: int) -> None:
        plan, held, time_s = self._plan, self.coordinator.held, self._now_s
        gains_db = [status.gain_db for status in self.coordinator.nodes.receivers.values()]
        ending: list[records.AnyRecord] = [records.Event(time_s, "antenna_held", n) for n in held]
        ending.append(records.Placed(time_s, placement, carrier_at(plan, placement), gains_db))
        for finding in held.values():
            _log.warning("Placement %d: %s It was held still.", placement + 1, finding.observed)
        self._provisional += ending
        self._never_locked &= held.keys()
        if self._never_locked:
            cause = advised(held[min(self._never_locked)], plan)
            self._antenna_errors[placement] = lock_error(cause)
        else:
            self._end_provisional(counts=True)


def _failure(time_s: float, placement: int, error: LockError) -> records.Failure:
    return records.Failure(time_s, placement, str(error), error.findings)

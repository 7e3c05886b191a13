"""The main job: sweep the power at each placement, and keep every result as it arrives."""

import functools
import time
from collections.abc import Callable, Sequence

from radio.survey.results import SurveyResult
from testbed.config.run_plan import RunPlan
from testbed.control.coordinator import Coordinator, Listener
from testbed.control.frame_acceptance import Frame, Verdict
from testbed.control.node_status import Steps
from testbed.control.placements import Waiting, carrier_at, go_to, idle
from testbed.errors import LockError
from testbed.measurement.findings import diagnosed, ideal_keys
from testbed.measurement.power_sweep import PowerSweep
from testbed.measurement.residuals import Residuals
from testbed.measurement.totals import Totals
from testbed.protocol.messages import FrameReport, Record, Recorded
from testbed.storage import records
from testbed.storage.iq_recording import Recorder

FAILURES_IN_A_ROW = 3
"""So many new placements that fail one after another show a fault of the bench, and end the run."""


class Experiment(Listener):
    """Measures `placements`. `operator(n)` blocks until a lab's antennas are at placement n.

    `earlier` holds what a resumed run has already done. `meanwhile` is what the bench does while
    it waits for the operator, of which no frame or survey is kept.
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
        self._keep = keep
        self._operator = operator
        self._recorder = recorder
        self._any_measured = bool(earlier and earlier.placements)
        self._failed_earlier = earlier.failed if earlier else set()
        self._residuals = Residuals()
        self._placement = 0
        self._radios_kept = False
        self._channels_kept: set[int] = set()
        self.meanwhile: Waiting = idle
        self.coordinator = Coordinator(plan.blind, self._steps, self)

    def event(self, time_s: float, kind: str, node: str) -> None:
        self._keep(records.Event(round(time_s, 3), kind, node))

    def frame(self, time_s: float, frame: Frame, locked: bool) -> None:
        if locked and (loops := self._residuals.add(time_s, frame)):
            self._keep(loops)

    def samples(self, receiver: int, recorded: Recorded) -> None:
        if self._recorder:
            start, count = self._recorder.append(receiver, recorded.samples)
            if recorded.overflowed or not start:
                taken_s = time.time() - count / self._plan.layout.sample_rate_hz
                self._keep(records.Stamp(receiver, start, round(taken_s, 6)))
            if recorded.overflowed:
                self._keep(records.Gap(receiver, start, count))

    def observed(self, receiver: int, observation: SurveyResult) -> None:
        if not self.coordinator.awaiting_operator:
            self._keep(records.Surveyed(self._placement, receiver, observation))

    def _steps(self, coordinator: Coordinator) -> Steps:
        if self._recorder:
            coordinator.nodes.tell(self._plan.receivers, Record(self._recorder.whole))
        in_a_row = 0
        for placement in self._placements:
            # Only a run's very first placement is measured where the antennas already stand.
            stays = placement == self._placements[0] and not self._any_measured
            ask = self._operator and functools.partial(self._operator, placement)
            yield from go_to(coordinator, placement, None if stays else ask, self.meanwhile)
            try:
                yield from diagnosed(coordinator, self._measure(placement), ideal_keys(self._plan))
                in_a_row, self._any_measured = 0, True
            except LockError as error:
                time_s = round(coordinator.nodes.now_s, 3)
                self._keep(records.Failure(time_s, placement, str(error), error.findings))
                in_a_row += placement not in self._failed_earlier
                none_left = placement == self._placements[-1] and not self._any_measured
                if in_a_row == FAILURES_IN_A_ROW or none_left:
                    raise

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
            yield from coordinator.send(PowerSweep(plan, len(users), self._settled))
        gains_db = [status.gain_db for status in nodes.receivers.values()]
        self._keep(
            records.Placed(round(nodes.now_s, 3), placement, carrier_at(plan, placement), gains_db)
        )

    def _settled(
        self, verdict: Verdict, curve: int, power: int, reports: list[FrameReport]
    ) -> None:
        time_s, name = round(self.coordinator.nodes.now_s, 3), self._plan.curves[curve].name
        users = [report.decoding for report in reports if report.decoding]
        outcome = verdict.number, verdict.fault, verdict.culprit
        self._keep(records.FrameResult(time_s, self._placement, name, power, *outcome, users))
        for report, decoding in zip(reports, users, strict=True):
            if report.channel and decoding.user not in self._channels_kept:
                self._channels_kept.add(decoding.user)
                self._keep(records.Channel(self._placement, decoding.user, report.channel))
            if report.snapshot:
                self._keep(records.Snapshot(decoding.user, power, report.snapshot))

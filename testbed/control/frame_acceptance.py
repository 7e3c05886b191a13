"""Joins the receivers' reports on each frame, and decides whether the frame counts."""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.config.plan import Plan
from testbed.control.clocks import Combiner, Offsets
from testbed.protocol import loss_reasons
from testbed.protocol.messages import FrameReport

JUMP_SAMPLES = 2.5
"""A transmitter whose timing moves this far in one frame has had a gap in its stream."""

PREFIX_SHARE = 0.25
"""The share of the cyclic prefix for timing offsets. Echoes and the switch need the rest."""


@dataclass(frozen=True)
class Frame:
    """One frame at all receivers. `reports` has None for a receiver that missed it.

    `fault` is empty, or one of `loss_reasons`; `culprit` then names the node that showed it.
    """

    number: int
    reports: list[FrameReport | None]
    timing: Offsets
    carrier: Offsets
    fault: str
    culprit: str


@dataclass(frozen=True)
class Verdict:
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

    def close_before(self, number: int) -> list[tuple[Frame, Verdict | None]]:
        """Join the reports of each frame before `number`. Each verdict lags two frames."""
        closed = []
        for due in sorted(n for n in self._waiting if n < number):
            self._recent.append(self._join(due, self._waiting.pop(due)))
            closed.append((self._recent[-1], self._verdict()))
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
            return loss_reasons.MISSED_PREAMBLE, names[int(timing.known.argmin())]
        for name, report in zip(self._plan.receivers, reports, strict=True):
            if report is None or report.fault:
                return (report.fault if report else loss_reasons.GAP), name
        before = self._recent[-1].timing if self._recent else timing
        jumped = (np.abs(timing.values - before.values) > JUMP_SAMPLES) & before.known
        limit_samples = PREFIX_SHARE * self._plan.layout.prefix_samples + 1
        late = jumped | (np.abs(timing.values) > limit_samples)
        return (loss_reasons.MISSED_PREAMBLE, names[int(late.argmax())]) if late.any() else ("", "")

    def _verdict(self) -> Verdict | None:
        if len(self._recent) < 4:
            return None
        before, frame, after, last = self._recent
        if last.number - before.number != 3:
            return Verdict(frame.number, loss_reasons.GAP, "", frame.reports)
        for faulty in (frame, before, after):
            if faulty.fault:
                return Verdict(frame.number, faulty.fault, faulty.culprit, frame.reports)
        # One probe without an edge is a fade of the tone. Two in a row mean that nothing switches.
        for earlier, later in itertools.pairwise(self._recent):
            for name, one, two in zip(
                self._plan.receivers, earlier.reports, later.reports, strict=True
            ):
                if lacks_edge(one) and lacks_edge(two):
                    return Verdict(frame.number, loss_reasons.EDGE, name, frame.reports)
        return Verdict(frame.number, "", "", frame.reports)

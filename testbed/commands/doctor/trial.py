"""Runs one short placement for the doctor, and builds the finding of each check on it."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr
from msgspec.structs import replace

from antenna_ctrl.lock import State
from radio.arrays import Complex, Real, power
from radio.frame.error_levels import RADIO_ERROR
from radio.frame.layout import Layout
from radio.frame.ofdm import SUBCARRIERS
from radio.frame.signals import IDLE_TAG
from testbed.config.run_plan import RunPlan
from testbed.control.frame_acceptance import Frame
from testbed.errors import Finding, LockError, Outcome, Remedies, RunError
from testbed.measurement.experiment import Experiment
from testbed.measurement.findings import evidence_in
from testbed.measurement.findings.evidence import Evidence
from testbed.measurement.summarising import Ending, measured_results, summarise
from testbed.measurement.summary import Summary
from testbed.measurement.totals import Totals
from testbed.protocol.messages import FrameReport, Loss, ReceiverStatus
from testbed.runtime.driving import drive


def checked(
    check: str, node: str, observed: str, fix: str | Remedies = "", fails: bool = False
) -> Finding:
    """A check with no `fix` has passed. With one it is a warning, unless it `fails`."""
    outcome = Outcome.FAILED if fails else Outcome.WARNED if fix else Outcome.PASSED
    nodes, subject = ((node,), f"{node}: ") if node else ((), "")
    text, remedies = (fix, ()) if isinstance(fix, str) else ("", fix)
    return Finding(check, nodes, subject + observed, fix=text, outcome=outcome, remedies=remedies)


def failure(check: str, node: str, error: Exception) -> Finding:
    """The finding for an error, whose message names the node, the cause and the fix itself."""
    return Finding(check, (node,) if node else (), str(error), outcome=Outcome.FAILED)


def skipped(check: str, node: str, reason: str) -> Finding:
    nodes, subject = ((node,), f"{node}: ") if node else ((), "")
    return Finding(check, nodes, f"{subject}not checked: {reason}.", outcome=Outcome.SKIPPED)


LOADED_S = 1.0
"""How long data frames are sent for. With locking, the streams run for about three seconds."""

RECENT_FRAMES = 100
CHANNELS_KEPT = 4
CLIPPING_SHARE = 0.9
"""The gain control ends clipping within a few frames, so this share means it is at its limit."""


@dataclass
class View:
    """One receiver's latest reports. `channels` are (antennas, modes, 52), with |h|² an SNR."""

    reports: deque[FrameReport] = field(default_factory=lambda: deque(maxlen=RECENT_FRAMES))
    statuses: deque[ReceiverStatus] = field(default_factory=lambda: deque(maxlen=RECENT_FRAMES))
    channels: deque[Complex] = field(default_factory=lambda: deque(maxlen=CHANNELS_KEPT))

    @property
    def switches(self) -> bool:
        """Whether the antenna has been locked lately, and has trained its modes."""
        return bool(self.channels) and any(map(_antenna_locked, self.statuses))

    @property
    def clips(self) -> bool:
        return self.share(Loss.CLIPPING) > CLIPPING_SHARE

    def share(self, fault: str) -> float:
        """The share of the recent frames that showed this fault."""
        return sum(report.fault == fault for report in self.reports) / max(len(self.reports), 1)

    def link_snr(self, layout: Layout) -> Real:
        """(antennas,): each link's SNR at full power, over all modes once they are trained."""
        if self.channels:
            return np.asarray(power(np.array(self.channels)).mean(axis=(0, 2, 3)))
        # Without training, each link's SNR follows from the variance of its CFO estimate.
        weights = np.median([report.weights for report in self.reports], axis=0)
        lag_s = layout.frame_id_lags * layout.symbol_s
        spread = SUBCARRIERS.size * (2 * np.pi * lag_s) ** 2 / np.maximum(weights, 1e-9)
        return np.asarray(1 / np.maximum(np.sqrt(1 + 2 * spread) - 1 - RADIO_ERROR, 1e-9))


class Trial(Experiment):
    """Runs a bench's power sweep without moving the antennas. `error` says why it ended early.

    `events` counts the events of each kind and node since the first tracked frame. Earlier gaps
    are harmless: they come from starting a stream or correcting a crystal. `broken_frames` counts
    the frames whose timing each receiver lost while the bench was locked.
    """

    def __init__(self, plan: RunPlan, receivers: Sequence[str]) -> None:
        experiment = plan.bench.experiment
        entries = tuple(plan.bench.receivers[plan.receivers.index(name)] for name in receivers)
        points = len(plan.curves) * len(experiment.power_db) * math.ceil(plan.users / len(entries))
        frames = max(2, math.ceil(LOADED_S / plan.layout.frame_s / points))
        brief = replace(experiment, placements=1, frames_per_point=frames)
        bench = replace(plan.bench, experiment=brief, receivers=entries)
        self.plan = RunPlan(bench, plan.tested, receiver_names=(*receivers,))
        self.totals = Totals(self.plan)
        self.views = {name: View() for name in receivers}
        self.events: Counter[tuple[str, str]] = Counter()
        self.broken_frames: Counter[str] = Counter()
        self.followed_from_s: float | None = None
        self.error: RunError | None = None
        super().__init__(self.plan, [0], self.totals.add)

    @property
    def lock_failures(self) -> tuple[Finding, ...]:
        """Why the loops did not lock, if the trial ended at the lock's time-out."""
        return self.error.findings if isinstance(self.error, LockError) else ()

    @cached_property
    def results(self) -> xr.Dataset:
        return measured_results(self.totals)

    @cached_property
    def summary(self) -> Summary:
        return summarise(self.totals, Ending(), self.results)

    @cached_property
    def evidence(self) -> Evidence:
        return evidence_in(self.totals, self.results, self.summary.curves)

    def run(self) -> None:
        """Transmit until the placement is measured, or cannot be."""
        try:
            drive(self.plan, self.coordinator, processes=self.plan.bench.backend != "sim")
        except RunError as error:
            self.error = error

    def event(self, time_s: float, kind: str, node: str) -> None:
        super().event(time_s, kind, node)
        self.events[kind, node] += 1

    def frame(self, time_s: float, frame: Frame, locked: bool) -> None:
        super().frame(time_s, frame, locked)
        if self.followed_from_s is None:
            self.followed_from_s = time_s
            self.events.clear()
        if locked and frame.fault == Loss.GAP:
            self.broken_frames[frame.culprit] += 1
        shape = (self.plan.transmit_antennas, self.plan.layout.modes, SUBCARRIERS.size)
        for (name, view), report in zip(self.views.items(), frame.reports, strict=True):
            if report:
                view.reports.append(report)
                view.statuses.append(status := self.coordinator.nodes.receivers[name])
                if report.channel and report.tag == IDLE_TAG and _antenna_locked(status):
                    view.channels.append(np.frombuffer(report.channel, np.complex64).reshape(shape))


def _antenna_locked(status: ReceiverStatus) -> bool:
    return status.antenna == State.LOCKED.name

"""The newest of everything that the receivers report, whichever job sends the frames."""

import math
from collections import Counter, defaultdict, deque

import numpy as np

from radio.arrays import Complex, Real, power
from radio.frame.ofdm import SUBCARRIERS
from radio.survey.results import SurveyResult
from testbed.control.coordinator import Coordinator, Listener
from testbed.control.frame_acceptance import Frame, Verdict
from testbed.errors import Finding
from testbed.measurement import dof
from testbed.measurement.channel_distance import receiver_distance
from testbed.protocol import loss_reasons
from testbed.protocol.messages import Decoding, Watch

FRAMES_AVERAGED = 3
SURVEYS_KEPT = 2

MOVED = 0.15
"""A distance between channels that noise does not reach, and a move of a few centimetres does."""

STALE_S = 0.7
"""After this much air time without a valid frame, the readings describe the past."""

PASS_S = 1.2
"""A user's own readings last this much longer for each other user that its receiver plays."""


class Readings(Listener):
    """Keeps the valid frames at one `power`, which is at first the top of the slope's window.

    `decoded` and `points` are by curve and user. `channels`, `spectra` and `surveys` are by the
    receiver's name. `failure` says why the last attempt to lock failed, until one succeeds.
    `valid_s` is the air time of the last valid frame, and infinite before the first. `moved_s` is
    when a receiver's channels last changed.
    """

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self.plan = plan = coordinator.plan
        self.power: int | None = None
        self.decoded: dict[tuple[int, int], deque[Decoding]] = {}
        self.points: dict[tuple[int, int], bytes] = {}
        self.channels: dict[str, Complex] = {}
        self.spectra: dict[str, list[float]] = {}
        self.surveys: defaultdict[str, deque[SurveyResult]] = defaultdict(
            lambda: deque(maxlen=SURVEYS_KEPT)
        )
        self.lost: Counter[str] = Counter()
        self.failure: tuple[Finding, ...] = ()
        self.valid_s, self.moved_s = math.inf, -math.inf
        self._unmoved: dict[str, Complex] = {}
        self.lasting_s = STALE_S + PASS_S * (len(plan.passes) - 1)
        self._decoded_s: dict[tuple[int, int], float] = {}
        self._placement = coordinator.placement
        coordinator.listeners.append(self)
        coordinator.nodes.tell(plan.receivers, Watch())

    @property
    def snr_db(self) -> float | None:
        """The links' mean SNR at full power."""
        if len(self.channels) < len(self.plan.receivers):
            return None
        return float(10 * np.log10(power(np.array([*self.channels.values()])).mean() + 1e-30))

    def set_power(self, index: int) -> None:
        self.power = index
        self.decoded.clear()

    def sum_rates(self) -> Real | None:
        """Each curve's, once every curve has been measured for every user."""
        curves, users = len(self.plan.curves), self.plan.users
        if len(self.decoded) < curves * users:
            return None
        rates = [np.mean([each.rate for each in self.decoded[at]]) for at in sorted(self.decoded)]
        return np.asarray(np.reshape(rates, (curves, users)).sum(axis=1))

    def frame(self, time_s: float, frame: Frame, locked: bool) -> None:
        if frame.fault or not locked:
            return
        self.valid_s = time_s
        shape = self.plan.transmit_antennas, self.plan.layout.modes, SUBCARRIERS.size
        for name, report in zip(self.plan.receivers, frame.reports, strict=True):
            if report and len(report.channel) == 8 * np.prod(shape):
                now = self.channels[name] = np.frombuffer(report.channel, "c8").reshape(shape)
                if receiver_distance(now, self._unmoved.setdefault(name, now)) > MOVED:
                    self._unmoved[name], self.moved_s = now, time_s
        if self.power is None and (snr_db := self.snr_db) is not None:
            experiment = self.plan.bench.experiment
            *_, self.power = dof.window(
                snr_db + np.array(experiment.power_db), experiment.window_db
            )

    def verdict(self, verdict: Verdict) -> None:
        if verdict.fault:
            self.lost[verdict.culprit] += verdict.fault != loss_reasons.NO_LOCK
            return
        self.failure, curve = (), verdict.number % len(self.plan.curves)
        for report in verdict.reports:
            if report and (decoding := report.decoding) and report.tag - 1 == self.power:
                at = curve, decoding.user
                self.decoded.setdefault(at, deque(maxlen=FRAMES_AVERAGED)).append(decoding)
                self.points[at], self._decoded_s[at] = report.points, self.coordinator.nodes.now_s

    def observed(self, receiver: int, observation: SurveyResult) -> None:
        self.surveys[self.plan.receivers[receiver]].append(observation)

    def spectrum(self, receiver: int, levels_db: list[float]) -> None:
        self.spectra[self.plan.receivers[receiver]] = levels_db

    def stepped(self) -> None:
        """No sum may mix two placements, and nothing may outlast the lock."""
        if self._placement != self.coordinator.placement:
            self._placement = self.coordinator.placement
            self.decoded.clear()
        now_s = self.coordinator.nodes.now_s
        if now_s > self.valid_s + STALE_S:
            self.channels.clear()
        for at, time_s in list(self._decoded_s.items()):
            if not self.channels or now_s > time_s + self.lasting_s:
                for kept in (self.decoded, self.points, self._decoded_s):
                    kept.pop(at, None)

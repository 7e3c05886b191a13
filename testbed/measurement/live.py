"""What the live page shows, and the frames that are sent for it alone."""

import math
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from radio.arrays import Complex, Real, power
from radio.frame.ofdm import DATA, SUBCARRIERS
from radio.survey.results import SurveyResult
from scheme.rates import Errors
from testbed.backends import evidence_of
from testbed.config.plan import AIR
from testbed.config.run_plan import RunPlan
from testbed.control import Steps
from testbed.control.coordinator import Coordinator, Listener
from testbed.control.frame_acceptance import Frame, FrameStatus
from testbed.control.placements import carrier_at
from testbed.errors import Finding, LockError
from testbed.measurement import dof
from testbed.measurement.channel_distance import receiver_distance
from testbed.measurement.findings import advised, diagnosed, findings
from testbed.measurement.findings.evidence import Evidence
from testbed.measurement.findings.hardware import error_level
from testbed.measurement.findings.modes import worst_separation
from testbed.measurement.model import calculate_curve
from testbed.measurement.verdict import gain, judge
from testbed.protocol import live, messages
from testbed.protocol.messages import Assign, Decoding, Loss, Place, Watch

FRAMES_AVERAGED = 3
SURVEYS_KEPT = 2

MOVED = 0.15
"""A distance between channels that noise does not reach, and a move of a few centimetres does."""

STALE_S = 0.7
"""After this much air time without a valid frame, the readings describe the past."""

PASS_S = 1.2
"""A user's readings last this much longer for each other user that its receiver plays."""

STILL_S = 2.0
"""A move has ended when the channels have not changed for this long."""

LAG_S = 0.4
"""The rates may show a move this much sooner than the channels do."""

UNLOCKED_S = 1.5
"""A lock that is lost for longer than this is not coming back by itself, and gets a finding."""

PASS_CYCLES = 2
"""A receiver that measures several users spends about this many frames of every curve on each."""

LEAST_S, MOST_S = 1.0, 5.0
"""The receivers set their gains, choose their modes and measure the band again after `LEAST_S` if
the channels have changed, and otherwise after `MOST_S`. That stops the data for about 0.25 s."""


class _Decoded(NamedTuple):
    time_s: float
    decoding: Decoding
    points: bytes


class Readings(Listener):
    """Keeps the valid frames at one `power`, which is at first the top of the slope's window.

    `frames` has the last few by curve and user. `channels`, `spectra` and `surveys` are by the
    receiver's name. `failure` says why the last attempt to lock failed, until one succeeds.
    `valid_s` is the air time of the last valid frame, and infinite before the first. `moved_s` is
    when a receiver's channels last changed.
    """

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self.plan = plan = coordinator.plan
        self.power: int | None = None
        self.frames: dict[tuple[int, int], list[_Decoded]] = {}
        self.channels: dict[str, Complex] = {}
        self.spectra: dict[str, list[float]] = {}
        self.surveys: dict[str, list[SurveyResult]] = {}
        self.lost: Counter[str] = Counter()
        self.failure: tuple[Finding, ...] = ()
        self.valid_s, self.moved_s = math.inf, -math.inf
        self._unmoved: dict[str, Complex] = {}
        self.lasting_s = STALE_S + PASS_S * (len(plan.passes) - 1)
        self._placement = coordinator.placement
        coordinator.listeners.append(self)
        coordinator.nodes.tell(plan.receivers, Watch())

    @property
    def snr_db(self) -> float | None:
        """The links' mean SNR at full power."""
        if len(self.channels) < len(self.plan.receivers):
            return None
        return float(10 * np.log10(power(np.array([*self.channels.values()])).mean() + 1e-30))

    def sum_rates(self) -> Real | None:
        """Each curve's, once every curve has been measured for every user."""
        rates = np.full((len(self.plan.curves), self.plan.users), np.nan)
        for at, frames in self.frames.items():
            rates[at] = np.mean([frame.decoding.rate for frame in frames])
        return None if np.isnan(rates).any() else np.asarray(rates.sum(axis=1))

    def frame(self, time_s: float, frame: Frame, locked: bool) -> None:
        if frame.fault or not locked:
            return
        self.valid_s = time_s
        shape = self.plan.transmit_antennas, self.plan.layout.modes, SUBCARRIERS.size
        for name, report in zip(self.plan.receivers, frame.reports, strict=True):
            if report and report.channel:
                now = self.channels[name] = np.frombuffer(report.channel, "c8").reshape(shape)
                if receiver_distance(now, self._unmoved.setdefault(name, now)) > MOVED:
                    self._unmoved[name], self.moved_s = now, time_s
        if self.power is None and (snr_db := self.snr_db) is not None:
            experiment = self.plan.bench.experiment
            snrs_db = snr_db + np.array(experiment.power_db)
            *_, self.power = dof.window(snrs_db, experiment.window_db)

    def settled(self, status: FrameStatus) -> None:
        if status.fault:
            self.lost[status.culprit] += status.fault != Loss.NO_LOCK
            return
        self.failure, curve = (), status.number % len(self.plan.curves)
        for report in status.reports:
            if report and report.decoding and report.tag - 1 == self.power:
                frames = self.frames.setdefault((curve, report.decoding.user), [])
                frames.append(
                    _Decoded(self.coordinator.nodes.now_s, report.decoding, report.points)
                )
                del frames[:-FRAMES_AVERAGED]

    def reported(self, receiver: int, report: messages.Report) -> None:
        name = self.plan.receivers[receiver]
        if isinstance(report, messages.Observed):
            self.surveys[name] = [*self.surveys.get(name, []), report.observation][-SURVEYS_KEPT:]
        elif isinstance(report, messages.Spectrum):
            self.spectra[name] = report.levels_db

    def stepped(self) -> None:
        """No sum may mix two placements, and nothing may outlast the lock."""
        now_s, placement = self.coordinator.nodes.now_s, self.coordinator.placement
        if now_s > self.valid_s + STALE_S:
            self.channels.clear()
        if placement != self._placement or not self.channels:
            self._placement, self.frames = placement, {}
        oldest_s = now_s - self.lasting_s
        self.frames = {at: kept for at, kept in self.frames.items() if kept[-1].time_s >= oldest_s}


class Trend:
    """Compares the rates with those from before the last move. Times are air time."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Real]] = deque()
        self._moved_s = -np.inf
        self._before: Real | None = None

    def change(self, time_s: float, rates: Real, moved_s: float) -> Real | None:
        """Take the newest rates, and when the channels last changed. None until the first move."""
        if moved_s > self._moved_s + STILL_S:
            still = [each for at_s, each in self._recent if at_s < moved_s - LAG_S]
            self._before = np.mean(still, axis=0) if still else None
        self._moved_s = moved_s
        self._recent.append((time_s, rates))
        while self._recent[0][0] < time_s - STILL_S / 2:
            self._recent.popleft()
        return None if self._before is None else rates - self._before


def aim(readings: Readings, done: Callable[[], bool], plan: RunPlan) -> Steps:
    """Send every curve at one power until `done`. A failure to lock is diagnosed, and retried."""
    coordinator = readings.coordinator

    def every_pass() -> Steps:
        for users in plan.passes:
            if not done():
                prepared_s = coordinator.nodes.now_s
                yield from coordinator.prepare(users, level=users == plan.passes[0])
                yield from coordinator.send(_SteadyLoad(readings, done, prepared_s))

    while not done():
        try:
            yield from diagnosed(coordinator, every_pass(), plan)
        except LockError as error:
            readings.failure = error.findings


class _SteadyLoad:
    """A `coordinator.Load`. Some frames stay idle, since those give the channels at any power."""

    def __init__(self, readings: Readings, done: Callable[[], bool], prepared_s: float) -> None:
        self._readings, self._done, self._prepared_s = readings, done, prepared_s
        self._from_s = readings.coordinator.nodes.now_s
        self._assigned = 0

    def finished(self) -> bool:
        readings, plan = self._readings, self._readings.plan
        several = len(plan.passes) > 1
        limit_s = LEAST_S if several or readings.moved_s > self._prepared_s else MOST_S
        enough = several and self._assigned >= PASS_CYCLES * len(plan.curves)
        return self._done() or enough or readings.coordinator.nodes.now_s > self._from_s + limit_s

    def assign(self, number: int) -> Assign | None:
        plan, power = self._readings.plan, self._readings.power
        if self.finished() or power is None or not number % (len(plan.curves) + 1):
            return None
        self._assigned += 1
        return Assign(number, power + 1)

    def settle(self, order: Assign, status: FrameStatus) -> None:
        """The readings take every frame, as a listener."""


class Pictures:
    """Makes the page's pictures, and obeys its controls. Only the floor plan is not measured."""

    def __init__(self, plan: RunPlan, readings: Readings, settable: bool) -> None:
        self._plan = plan
        self._readings = readings
        self._coordinator = readings.coordinator
        self._settable = settable
        self._curve = 0
        self._room = None if plan.bench.backend == "lab" else plan.bench.simulator.room
        self._moved: dict[int, live.PointM] = {}
        self._history: deque[tuple[float, Real]] = deque()
        self._trend = Trend()
        self._sums: dict[str, Real] = {}
        self._change: Real | None = None
        self._sums_s = -math.inf
        self._surveyed: tuple[object, list[Finding]] = ({}, [])
        self._errors = Errors()

    def obey(self, control: live.Control) -> None:
        """Anything out of range is ignored, and so is everything unless the page is `settable`."""
        plan, powers = self._plan, range(len(self._plan.waveform.power_db))
        match control if self._settable else None:
            case live.ShowCurve(curve) if curve in range(len(plan.curves)):
                self._curve = curve
            case live.SetPower(index) if index in powers and index != self._readings.power:
                self._readings.power, self._readings.frames = index, {}
                self._trend, self._sums = Trend(), {}
            case live.MoveReceiver(n, x_m, y_m) if self._room and n in range(len(plan.receivers)):
                if math.isfinite(x_m + y_m):
                    self._moved[n] = self._room.nearest_inside_m(x_m, y_m, plan.layout.modes)
                    self._coordinator.nodes.tell([AIR], Place(n, *self._moved[n]))

    def picture(self, time_s: float) -> live.Picture:
        """The bench as it is now. `time_s` is the wall clock, by which the history is kept."""
        plan, readings, nodes = self._plan, self._readings, self._coordinator.nodes
        index = len(plan.waveform.power_db) - 1 if readings.power is None else readings.power
        power_db, snr_db = plan.waveform.power_db[index], readings.snr_db
        self._keep_rates(time_s, power_db)
        phase, message = self._phase()
        known = nodes.serials or plan.bench.backend != "lab"
        return live.Picture(
            name=plan.bench.name,
            evidence=evidence_of(plan.bench.backend, nodes.serials) if known else "",
            phase=phase,
            message=message,
            settable=self._settable,
            curves=[curve.label for curve in plan.curves],
            curve=self._curve,
            powers_db=list(plan.waveform.power_db),
            power=index,
            snr_db=None if snr_db is None else snr_db + power_db,
            carrier_hz=carrier_at(plan, self._coordinator.placement),
            sample_rate_hz=plan.layout.sample_rate_hz,
            points=plan.waveform.constellation.points.astype(np.complex64).tobytes(),
            rates=self._rates(power_db) if self._sums else None,
            history=self._shown_history(time_s),
            users=[self._user(user) for user in range(plan.users)],
            receivers=[self._receiver(name, power_db) for name in plan.receivers],
            nodes=[
                live.NodeView(n, *self._coordinator.state_of(n), readings.lost[n])
                for n in plan.nodes
            ],
            findings=self._findings(),
            room=self._room_view(),
        )

    def _phase(self) -> tuple[live.Phase, str]:
        coordinator, count = self._coordinator, self._plan.bench.experiment.placements
        where = f"placement {coordinator.placement + 1} of {count}"
        doing = "" if self._settable else f"Measuring {where}."
        if coordinator.awaiting_operator:
            doing = f"Move the antennas to {where}, step away, and press Enter in the terminal."
        if not coordinator.nodes.receivers:
            return "starting", "The radios are starting."
        if self._readings.channels:
            return "live", doing
        return "searching", f"The bench is not locked. {doing}".rstrip()

    def _keep_rates(self, time_s: float, power_db: float) -> None:
        """Update the sum rates. Those of the omitted baselines are calculated, as in a run."""
        plan, readings, air_s = self._plan, self._readings, self._coordinator.nodes.now_s
        if (rates := readings.sum_rates()) is not None and readings.snr_db is not None:
            self._sums = {curve.name: rates[n, None] for n, curve in enumerate(plan.curves)}
            names = [plan.receivers[user % len(plan.receivers)] for user in range(plan.users)]
            channels = np.array([[readings.channels[name][..., DATA[::4]] for name in names]])
            for curve in plan.omitted:
                found = calculate_curve(plan, curve, channels, [power_db], self._errors)
                self._sums[curve.name] = found.rates.sum(axis=2)[0]
            self._change, self._sums_s = self._trend.change(air_s, rates, readings.moved_s), air_s
            best = max(self._sums[curve.name][0] for curve in plan.baselines)
            self._history.append((time_s, np.r_[rates, best]))
        elif not readings.frames or air_s > self._sums_s + readings.lasting_s:
            self._sums = {}
            self._history.append((time_s, np.full(len(plan.curves) + 1, np.nan)))
        while self._history and self._history[0][0] < time_s - live.HISTORY_S:
            self._history.popleft()

    def _rates(self, power_db: float) -> live.Rates:
        """The shown curve against the best baseline. Only a curve under test has a net gain."""
        plan, sums, name = self._plan, self._sums, self._plan.curves[self._curve].name
        change = None if self._change is None else float(self._change[self._curve])
        rates = live.Rates(float(sums[name][0]), change)
        baselines = {curve.name: sums[curve.name] for curve in plan.baselines}
        if not (payload := gain(sums[name], baselines, power_db)):
            return rates
        net = judge(plan, sums, power_db).net_gains.get(name)
        best = next(curve for curve in plan.baselines if curve.name == payload.over)
        return replace(
            rates,
            baseline=f"{best.label} (calculated)" if best in plan.omitted else best.label,
            baseline_rate=float(sums[best.name][0]),
            gain=payload.ratio,
            net_gain=net.ratio if net else None,
        )

    def _shown_history(self, now_s: float) -> live.History:
        """Each entry of the history has every curve's rate, and then the best baseline's."""
        times_s = [time_s - now_s for time_s, _ in self._history]
        rates = np.reshape([each for _, each in self._history], (-1, len(self._plan.curves) + 1))
        return live.History(times_s, rates[:, self._curve].tolist(), rates[:, -1].tolist())

    def _user(self, user: int) -> live.UserView:
        plan, readings = self._plan, self._readings
        name = plan.receivers[user % len(plan.receivers)]
        title = name if len(plan.passes) == 1 else f"user {user + 1} at {name}"
        frames = readings.frames.get((self._curve, user))
        if not frames or name not in readings.channels:
            return live.UserView(title)
        sinr_db = float(np.mean([frame.decoding.sinr_db for frame in frames]))
        scheme, (_, newest, points) = plan.curves[self._curve].scheme, frames[-1]
        modes = np.array(newest.modes or range(1, scheme.mode_count + 1)) - 1
        separation = worst_separation(scheme, user, readings.channels[name][:, modes])
        half = len(points) // 2
        return live.UserView(title, sinr_db, points[:half], points[half:], separation)

    def _receiver(self, name: str, power_db: float) -> live.ReceiverView:
        levels_db = []
        if (channel := self._readings.channels.get(name)) is not None:
            levels_db = (10 * np.log10(power(channel).mean(axis=-1) + 1e-9) + power_db).tolist()
        return live.ReceiverView(name, levels_db, self._readings.spectra.get(name, []))

    def _findings(self) -> list[str]:
        readings, coordinator = self._readings, self._coordinator
        if readings.surveys != self._surveyed[0]:
            evidence = Evidence(coordinator.plan, readings.surveys)
            self._surveyed = dict(readings.surveys), findings(evidence, self._plan)
            self._errors = Errors(error_level(evidence))
        found = [*readings.failure, *self._surveyed[1]]
        if not readings.failure and coordinator.nodes.now_s > readings.valid_s + UNLOCKED_S:
            found.insert(0, coordinator.lock.failure())
        texts = [f"[{each.code}] {advised(each, self._plan).text}" for each in found]
        return list(dict.fromkeys(texts))

    def _room_view(self) -> live.RoomView | None:
        if not (room := self._room):
            return None
        plan, modes = self._plan, self._plan.layout.modes
        placement = 0 if plan.bench.experiment.move == "hop" else self._coordinator.placement
        drawn = room.receivers_m(plan.bench.seed, placement, len(plan.receivers), modes).tolist()
        return live.RoomView(
            room.size_m[:2],
            [point[:2] for point in room.transmitters_m(plan.transmit_antennas)],
            [self._moved.get(n, (x, y)) for n, ((x, y, _), *_) in enumerate(drawn)],
            room.antenna_step_m[:2],
            modes,
        )

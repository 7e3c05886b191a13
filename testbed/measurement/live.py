"""What the live page shows, and the frames that are sent for it alone."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable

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
from testbed.protocol import live
from testbed.protocol.messages import Decoding, Loss, Place, Watch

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

    def verdict(self, verdict: FrameStatus) -> None:
        if verdict.fault:
            self.lost[verdict.culprit] += verdict.fault != Loss.NO_LOCK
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


STILL_S = 2.0
"""A move has ended when the channels have not changed for this long."""

LAG_S = 0.4
"""The rates may show a move this much sooner than the channels do."""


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


PASS_CYCLES = 2
"""A receiver that measures several users spends about this many frames of every curve on each."""

LEAST_S, MOST_S = 1.0, 5.0
"""The receivers set their gains, choose their modes and survey the band again after `LEAST_S` if
the channels have changed, and otherwise after `MOST_S`. That stops the data for about 0.25 s."""


def aim(readings: Readings, done: Callable[[], bool], plan: RunPlan) -> Steps:
    """Send until `done`. A bench that fails to lock is diagnosed, and tried again."""
    while not done():
        try:
            yield from diagnosed(readings.coordinator, _every_pass(readings, done), plan)
        except LockError as error:
            readings.failure = error.findings


def _every_pass(readings: Readings, done: Callable[[], bool]) -> Steps:
    coordinator, passes = readings.coordinator, readings.plan.passes
    for users in passes:
        if not done():
            prepared_s = coordinator.nodes.now_s
            yield from coordinator.prepare(users, level=users == passes[0])
            yield from coordinator.send(_SteadyLoad(readings, done, prepared_s))


class _SteadyLoad:
    """A `coordinator.Load`. Some frames stay idle, since those give the channels at any power."""

    def __init__(self, readings: Readings, done: Callable[[], bool], prepared_s: float) -> None:
        self._readings = readings
        self._done = done
        self._nodes = readings.coordinator.nodes
        self._from_s = self._nodes.now_s
        self._prepared_s = prepared_s
        self._assigned = self._in_flight = 0
        self._ending = False

    @property
    def finished(self) -> bool:
        self._ending = self._ending or self._done() or self._due()
        return self._ending and not self._in_flight

    def assign(self, number: int) -> tuple[int, tuple[()]] | None:
        plan, power = self._readings.plan, self._readings.power
        if self._ending or power is None or not number % (len(plan.curves) + 1):
            return None
        self._assigned += 1
        self._in_flight += 1
        return power + 1, ()

    def settle(self, verdict: FrameStatus) -> None:
        self._in_flight -= 1

    def _due(self) -> bool:
        plan, elapsed_s = self._readings.plan, self._nodes.now_s - self._from_s
        if len(plan.passes) > 1:
            return self._assigned >= PASS_CYCLES * len(plan.curves) or elapsed_s > LEAST_S
        return elapsed_s > (LEAST_S if self._readings.moved_s > self._prepared_s else MOST_S)


UNLOCKED_S = 1.5
"""A lock that is lost for longer than this is not coming back by itself, and gets a finding."""


class Pictures:
    """Only the floor plan comes from the simulator's settings. Every number is from samples."""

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
        self._rates: list[live.Rates] = []
        self._rates_s = -math.inf
        self._surveyed: tuple[object, list[Finding]] = ({}, [])
        self._errors = Errors()

    def obey(self, control: live.Control) -> None:
        """Anything out of range is ignored, and so is everything unless the page is `settable`."""
        plan, powers = self._plan, range(len(self._plan.waveform.power_db))
        match control if self._settable else None:
            case live.ShowCurve(curve) if curve in range(len(plan.curves)):
                self._curve = curve
            case live.SetPower(index) if index in powers and index != self._readings.power:
                self._readings.set_power(index)
                self._trend, self._rates = Trend(), []
            case live.MoveReceiver(n, x_m, y_m) if self._room and n in range(len(plan.receivers)):
                if math.isfinite(x_m + y_m):
                    self._moved[n] = self._room.nearest_inside_m(x_m, y_m, plan.layout.modes)
                    self._coordinator.nodes.tell([AIR], Place(n, *self._moved[n]))

    def picture(self, time_s: float) -> live.Picture:
        """The bench as it is now. `time_s` is the wall clock, by which the history is kept."""
        plan, readings, nodes = self._plan, self._readings, self._coordinator.nodes
        index = len(plan.waveform.power_db) - 1 if readings.power is None else readings.power
        power_db, snr_db = plan.waveform.power_db[index], readings.snr_db
        self._keep_rates(time_s)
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
            rates=self._rates[self._curve] if self._rates else None,
            history=self._shown_history(time_s),
            users=[self._user(user) for user in range(plan.users)],
            receivers=[self._receiver(name, power_db) for name in plan.receivers],
            nodes=[self._node(name) for name in plan.nodes],
            findings=self._findings(),
            room=self._room_view(),
        )

    def last_picture(self, time_s: float, phase: live.Phase, message: str) -> live.Picture:
        """It keeps the history, and no reading that could be taken for a current one."""
        now = self.picture(time_s)
        return replace(
            now,
            phase=phase,
            message=message,
            settable=False,
            snr_db=None,
            rates=None,
            users=[live.UserView(user.title) for user in now.users],
            receivers=[live.ReceiverView(receiver.name) for receiver in now.receivers],
            nodes=[replace(node, locked=False, state="stopped") for node in now.nodes],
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

    def _keep_rates(self, time_s: float) -> None:
        plan, readings, air_s = self._plan, self._readings, self._coordinator.nodes.now_s
        if (rates := readings.sum_rates()) is not None and readings.snr_db is not None:
            change = self._trend.change(air_s, rates, readings.moved_s)
            self._rates, self._rates_s = self._compared(rates, change), air_s
            self._history.append((time_s, np.r_[rates, self._rates[0].baseline_rate or np.nan]))
        elif not readings.points or air_s > self._rates_s + readings.lasting_s:
            self._rates = []
            self._history.append((time_s, np.full(len(plan.curves) + 1, np.nan)))
        while self._history and self._history[0][0] < time_s - live.HISTORY_S:
            self._history.popleft()

    def _compared(self, rates: Real, change: Real | None) -> list[live.Rates]:
        """Each curve against the best baseline. The omitted ones are calculated, as in a run."""
        plan, readings = self._plan, self._readings
        power_db = plan.waveform.power_db[readings.power or 0]
        sums = {curve.name: rates[n, None] for n, curve in enumerate(plan.curves)}
        names = [plan.receivers[user % len(plan.receivers)] for user in range(plan.users)]
        channels = np.array([[readings.channels[name][..., DATA[::4]] for name in names]])
        for curve in plan.omitted:
            found = calculate_curve(plan, curve, channels, [power_db], self._errors)
            sums[curve.name] = found.rates.sum(axis=2)[0]
        judged = judge(plan, sums, power_db)
        baselines = {curve.name: sums[curve.name] for curve in plan.baselines}
        labels = {curve.name: curve.label for curve in plan.curves}
        labels |= {curve.name: f"{curve.label} (calculated)" for curve in plan.omitted}
        compared = []
        for n, curve in enumerate(plan.curves):
            own = live.Rates(float(rates[n]), None if change is None else float(change[n]))
            if over := gain(sums[curve.name], baselines, power_db):
                net = judged.net_gains.get(curve.name)
                own = replace(
                    own,
                    baseline=labels[over.over],
                    baseline_rate=float(sums[over.over][0]),
                    gain=over.ratio,
                    net_gain=net.ratio if net else None,
                )
            compared.append(own)
        return compared

    def _shown_history(self, now_s: float) -> live.History:
        """Each entry of the history has every curve's rate, and then the best baseline's."""
        times_s = [time_s - now_s for time_s, _ in self._history]
        rates = np.reshape([each for _, each in self._history], (-1, len(self._plan.curves) + 1))
        return live.History(times_s, rates[:, self._curve].tolist(), rates[:, -1].tolist())

    def _user(self, user: int) -> live.UserView:
        plan, readings, at = self._plan, self._readings, (self._curve, user)
        name = plan.receivers[user % len(plan.receivers)]
        title = name if len(plan.passes) == 1 else f"user {user + 1} at {name}"
        points, sinr_db, separation = readings.points.get(at, b""), None, None
        if frames := readings.decoded.get(at):
            sinr_db = float(np.mean([frame.sinr_db for frame in frames]))
            if (channel := readings.channels.get(name)) is not None:
                scheme = plan.curves[self._curve].scheme
                modes = np.array(frames[-1].modes or range(1, scheme.mode_count + 1)) - 1
                separation = worst_separation(scheme, user, channel[:, modes])
        half = len(points) // 16 * 8
        return live.UserView(title, sinr_db, points[:half], points[half : 2 * half], separation)

    def _receiver(self, name: str, power_db: float) -> live.ReceiverView:
        levels_db = []
        if (channel := self._readings.channels.get(name)) is not None:
            levels_db = (10 * np.log10(power(channel).mean(axis=-1) + 1e-9) + power_db).tolist()
        return live.ReceiverView(name, levels_db, self._readings.spectra.get(name, []))

    def _node(self, name: str) -> live.NodeView:
        return live.NodeView(name, *self._coordinator.state_of(name), self._readings.lost[name])

    def _findings(self) -> list[str]:
        readings, coordinator = self._readings, self._coordinator
        surveys = {name: list(kept) for name, kept in readings.surveys.items()}
        if surveys != self._surveyed[0]:
            evidence = Evidence(coordinator.plan, surveys)
            self._surveyed, self._errors = (
                (surveys, findings(evidence, self._plan)),
                Errors(error_level(evidence)),
            )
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

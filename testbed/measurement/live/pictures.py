"""Turns the readings into the `Picture` that the live page draws, and obeys its controls."""

import math
from collections import deque

import numpy as np
from msgspec.structs import replace

from radio.arrays import Real, power
from radio.frame.ofdm import DATA
from scheme.rates import Errors
from testbed.backends.evidence import evidence_of
from testbed.config.plan import AIR
from testbed.config.run_plan import RunPlan
from testbed.control.placements import carrier_at
from testbed.errors import Finding
from testbed.measurement.findings import advised, findings
from testbed.measurement.findings.evidence import Evidence
from testbed.measurement.findings.hardware import error_level
from testbed.measurement.findings.modes import worst_separation
from testbed.measurement.live.readings import Readings
from testbed.measurement.live.trend import Trend
from testbed.measurement.model import calculate_curve
from testbed.measurement.verdict import gain, judge
from testbed.protocol import live
from testbed.protocol.messages import Place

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

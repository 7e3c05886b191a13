"""Adds a run's records up into arrays, one line at a time, so memory does not grow with frames."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from radio.arrays import Complex, Real
from radio.frame.ofdm import DATA, SUBCARRIERS
from radio.receive.scoring import Groups, subcarrier_groups
from radio.survey.results import SurveyResult
from testbed import migration
from testbed.config.run_plan import RunPlan
from testbed.protocol.messages import Decoding, Loss
from testbed.storage import records

GAIN_STEP = 2.0
"""A noise floor that changes by this factor shows a change of gain, whose steps are 6 dB."""


@dataclass
class Placement:
    """One placement's sums. Arrays are (curves, powers, users), but for those noted.

    `sent` counts frames, and `lost` does by cause. `channel` is (users, antennas, modes, 52).
    `modes[curve, user]` are the antenna modes that the user's receiver chose, if it did.
    `subcarrier_rate` is `rate` with a last axis of the 48 data subcarriers. `culprits` counts the
    lost frames by the node that showed the fault.
    """

    frames: Real
    rate: Real
    signal: Real
    noise: Real
    bits: Real
    bit_errors: Real
    channel: Complex
    subcarrier_rate: Real
    sent: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    modes: dict[tuple[int, int], tuple[int, ...]] = field(default_factory=dict)
    culprits: Counter[str] = field(default_factory=Counter)
    _noise_units: dict[int, float] = field(default_factory=dict)

    @classmethod
    def empty(cls, plan: RunPlan) -> "Placement":
        curves, users = len(plan.curves), plan.users
        a, b, c, d, e, f = np.zeros((6, curves, len(plan.bench.experiment.power_db), users))
        shape = (users, plan.transmit_antennas, plan.layout.modes, SUBCARRIERS.size)
        channel = np.zeros(shape, np.complex64)
        by_subcarrier = np.zeros((*a.shape, DATA.size), np.float32)
        return cls(a, b, c, d, e, f, channel, by_subcarrier)

    def noise_unit(self, frame: Decoding) -> float:
        """The unit of `signal` and `noise`: the user's noise floor, renewed when its gain steps."""
        unit = self._noise_units.get(frame.user, 0.0)
        if not unit / GAIN_STEP < frame.floor < unit * GAIN_STEP:
            unit = self._noise_units[frame.user] = frame.floor
        return unit

    @property
    def rates(self) -> Real:
        """Bit per slot and subcarrier, in the mean over the frames."""
        return self.rate / self.frames

    @property
    def by_subcarrier(self) -> Real:
        """(curves, powers, 48): the sum rate that each data subcarrier carried."""
        return np.asarray((self.subcarrier_rate / self.frames[..., None]).sum(axis=2))

    @property
    def snr(self) -> Real:
        """(powers,): the mean SNR of one link. Each receiver has one noise at all powers."""
        noise = self.noise.sum(axis=(0, 1)) / self.frames.sum(axis=(0, 1))
        return np.asarray((self.signal.sum(axis=0) / self.frames.sum(axis=0) / noise).mean(axis=1))


class Totals:
    """The finished placements by number, and the records that describe the run as a whole.

    Times in `loops` and `events` run on from one part of a resumed run to the next. `sent`
    counts frames by curve, and `lost` by curve and cause, also in placements that never finished.
    `surveys` has the last one of each receiver at each placement.
    `foreign_losses` has the numbers of the frames that each node lost to foreign energy.
    `nonlinear` names the curves whose equaliser was not linear in some frame.
    `held` has the placements at which each receiver's antenna did not lock, and was held still.
    """

    def __init__(self, plan: RunPlan, stored: Iterable[records.AnyRecord] = ()) -> None:
        self.plan = plan
        self._open = Placement.empty(plan)
        self._open_number = 0
        self._holding: set[str] = set()
        self._part_start_s = 0.0
        self.air_s = 0.0
        self.parts: list[records.Part] = []
        self.placements: dict[int, Placement] = {}
        self.failures: list[records.Failure] = []
        self.surveys: dict[tuple[int, int], SurveyResult] = {}
        self.foreign_losses: defaultdict[str, list[int]] = defaultdict(list)
        self.sent: Counter[str] = Counter()
        self.lost: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.loops: list[tuple[float, records.Loops]] = []
        self.events: list[tuple[float, records.Event]] = []
        self.snapshots: dict[tuple[int, int], Complex] = {}
        self.radios = records.Radios({}, {})
        self.nonlinear: set[str] = set()
        self.held: defaultdict[str, set[int]] = defaultdict(set)
        for record in stored:
            self.add(record)

    @property
    def finished(self) -> list[Placement]:
        return [self.placements[number] for number in sorted(self.placements)]

    @property
    def failed(self) -> set[int]:
        """The placements that have failed, even if a later part measured them."""
        return {failure.placement for failure in self.failures}

    @property
    def untried(self) -> list[int]:
        tried = {*self.placements, *self.failed}
        return [n for n in range(self.plan.bench.experiment.placements) if n not in tried]

    def loop_rms(self, figure: str) -> dict[str, float]:
        """A figure of `Loops` over the run, by node. The first transmitter is the reference."""
        rows = [getattr(record, figure) for _, record in self.loops]
        values = np.sqrt(np.mean(np.square(rows), axis=0)).round(3).tolist() if rows else []
        if figure == "edge_samples":
            return dict(zip(self.plan.receivers, values, strict=False))
        return dict(zip(list(self.plan.transmitters)[1:], values[1:], strict=False))

    def add(self, record: records.AnyRecord) -> None:
        if isinstance(
            record,
            records.FrameResult | records.Loops | records.Event | records.Placed | records.Failure,
        ):
            self.air_s = max(self.air_s, self._part_start_s + record.time_s)
        if isinstance(record, records.FrameResult):
            self._add_frame(record)
        elif isinstance(record, records.Channel):
            row = self._open.channel[record.user]
            row[:] = np.frombuffer(record.response, np.complex64).reshape(row.shape)
        elif isinstance(record, records.Placed):
            self.placements[record.placement] = self._open
            for node in self._holding:
                self.held[node].add(record.placement)
            self._open = Placement.empty(self.plan)
        elif isinstance(record, records.Failure):
            findings = record.findings or migration.findings_of_failure(
                record.reason, self._open.culprits
            )
            self.failures.append(replace(record, findings=findings))
            self._open = Placement.empty(self.plan)
        elif isinstance(record, records.Part):
            self.parts.append(record)
            self._open, self._part_start_s = Placement.empty(self.plan), self.air_s
        elif isinstance(record, records.Loops):
            self.loops.append((self._part_start_s + record.time_s, record))
        elif isinstance(record, records.Event):
            if record.kind == "antenna_held":
                self._holding.add(record.node)
            self.events.append((self._part_start_s + record.time_s, record))
        elif isinstance(record, records.Snapshot):
            points = np.frombuffer(record.points, np.complex64).reshape(2, -1)
            self.snapshots.setdefault((record.user, record.power), points)
        elif isinstance(record, records.Surveyed):
            self.surveys[record.receiver, record.placement] = record.observation
        elif isinstance(record, records.Radios):
            self.radios = record
        if isinstance(record, records.Placed | records.Failure | records.Part):
            self._holding.clear()

    def _add_frame(self, frame: records.FrameResult) -> None:
        if frame.placement != self._open_number:  # a replay may leave any placement unfinished
            self._open, self._open_number = Placement.empty(self.plan), frame.placement
        sums, curve = self._open, self.plan.curve_index(frame.curve)
        sums.sent += 1
        self.sent[frame.curve] += 1
        if frame.fault:
            sums.lost[frame.fault] += 1
            self.lost[frame.curve][frame.fault] += 1
        if frame.culprit:
            sums.culprits[frame.culprit] += 1
        if frame.fault == Loss.INTERFERENCE:
            self.foreign_losses[frame.culprit].append(frame.number)
        for user in frame.users:
            at = curve, frame.power, user.user
            sums.frames[at] += 1
            sums.rate[at] += user.rate
            groups = subcarrier_groups(self.plan.waveform, curve, user.user)
            sums.subcarrier_rate[at] += _subcarrier_rates(user, groups)
            unit = sums.noise_unit(user)
            sums.signal[at] += user.signal / unit
            sums.noise[at] += user.noise / unit
            sums.bits[at] += user.bits
            sums.bit_errors[at] += user.bit_errors
            if not user.linear:
                self.nonlinear.add(frame.curve)
            if user.modes:
                sums.modes[curve, user.user] = user.modes


def _subcarrier_rates(user: Decoding, groups: Groups) -> Real:
    """(48,): a frame's rate, shared out by the SINR of each group of data subcarriers."""
    by_group = np.append(np.log1p(10 ** (np.array(user.sinr_db) / 10)), 0)  # Group −1 is empty.
    bits = by_group[groups.members].sum(axis=0)
    return np.asarray(bits * (user.rate / bits.mean()))

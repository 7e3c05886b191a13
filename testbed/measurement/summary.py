"""What `summary.json` holds. docs/run-folder.md explains each key."""

from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import Struct

from testbed.backends import CALCULATED
from testbed.config.curves import Role
from testbed.errors import Remedy
from testbed.measurement.intervals import Interval
from testbed.measurement.verdict import Gain, Verdict

_PER_POWER = ("power_db", "snr_db", "sum_rate", "net_sum_rate", "ideal_sum_rate", "ber")
_ENDS = ("sum_rate_low", "sum_rate_high")
COLUMNS = ("bench", "evidence", "curve", *_PER_POWER, "fitted", *_ENDS, "label")
"""Those of `Summary.rows` and of `curves.csv`."""


class UserRates(Struct, frozen=True):
    """One user's rate over the placements, and how often its receiver chose which modes."""

    rate: float
    deviation: float | None
    lowest: float
    highest: float
    chosen_modes: dict[str, int]


class CurveSummary(Struct, kw_only=True):
    """One curve's results. Lists run over the powers, except for `users` and those of a window.

    Only a curve under test has gains. An `omitted` baseline was calculated, and not sent.
    """

    label: str
    role: Role
    omitted: bool
    power_db: list[float]
    snr_db: list[float]
    sum_rate: list[float]
    sum_rate_ci: list[Interval]
    net_sum_rate: list[float]
    ideal_sum_rate: list[float]
    ber: list[float]
    ber_ci: list[Interval]
    dof: float | None
    dof_ci: Interval
    window_db: list[float]
    fitted_power_db: list[float]
    floor_snr_db: float | None
    window_in_floor: bool
    users: list[UserRates]
    frames: int
    frames_lost: int
    equaliser: str
    hard_decisions: bool
    certified_dof: str
    certificate_exact: bool
    decodable: bool
    gain: Gain | None = None
    net_gain: Gain | None = None

    @property
    def fitted(self) -> list[int]:
        """The indices of the powers that the slope was fitted over."""
        return [self.power_db.index(power_db) for power_db in self.fitted_power_db]

    @property
    def top(self) -> int:
        """The index of the highest fitted power, at which curves are compared."""
        return self.fitted[-1]


class Pair(Struct, frozen=True):
    """An additional `curve`'s sum rate, as a `ratio` to that of the curve `over`."""

    curve: str
    over: str
    power_db: float
    ratio: float
    ci: Interval


class StillLimit(Struct, frozen=True):
    """The calculated limit for still antennas at each power, and the gains over it."""

    sum_rate: list[float]
    gain: Gain
    net_gain: Gain


class SparedCurve(Struct, frozen=True):
    sum_rate: list[float]
    dof: float | None


class WithoutSpoiled(Struct, frozen=True):
    """Every curve without the `subcarriers` that a foreign signal spoils most."""

    subcarriers: list[int]
    others_spoiled: bool
    curves: dict[str, SparedCurve]


class FailedPlacement(Struct, frozen=True):
    placement: int
    reason: str
    measured_later: bool
    codes: list[str]
    nodes: list[str]


class Synchronisation(Struct, frozen=True):
    """How well the loops held. The tables are by node, except for `events`."""

    first_lock_s: float | None
    carrier_rms_hz: dict[str, float]
    timing_rms_samples: dict[str, float]
    edge_rms_samples: dict[str, float]
    crystal_ppm: dict[str, float]
    events: dict[str, int]


class StoredFinding(Struct, frozen=True):
    """A `Finding`. It is `in_error` if the summary's `error` already states it."""

    code: str
    node: str
    text: str
    nodes: list[str]
    observed: str
    cause: str
    fix: str
    in_error: bool
    figures: dict[str, float] = {}
    remedies: list[Remedy] = []


class Summary(Struct, kw_only=True):
    """Everything that a run measured, from its finished placements alone."""

    format: int
    name: str
    backend: str
    evidence: str
    complete: bool
    error: str | None
    seed: int
    users: int
    receivers: int
    construction: str
    certified_dof: str
    certificate_exact: bool
    decodable: bool
    placements: int
    placements_failed: int
    independent: bool
    failures: list[FailedPlacement]
    air_s: float
    verdict: Verdict | None
    gain: Gain | None
    net_gain: Gain | None
    curves: dict[str, CurveSummary]
    pairs: list[Pair] = []
    still_limit: StillLimit | None = None
    overtakes_db: dict[str, float | None] = {}
    crossover_db: dict[str, float | None] = {}
    without_spoiled: WithoutSpoiled | None
    mode_separation: list[list[float | None]]
    sync: Synchronisation
    lost_frames: dict[str, int]
    findings: list[StoredFinding]
    notes: list[str]
    warnings: list[str] = []
    not_modelled: list[str]
    usually_strongest: str

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Summary":
        """The typed form of `Run.summary`."""
        return msgspec.convert(stored, cls)

    def as_dict(self) -> dict[str, Any]:
        """The form that `summary.json` and `Run.summary` have."""
        stored: dict[str, Any] = msgspec.to_builtins(self)
        return stored

    def rows(self) -> list[dict[str, Any]]:
        """One for each curve and power."""
        return [
            {"bench": self.name, "evidence": CALCULATED if curve.omitted else self.evidence}
            | {"curve": name}
            | {key: getattr(curve, key)[point] for key in _PER_POWER}
            | {"fitted": curve.dof is not None and point in curve.fitted}
            | dict(zip(_ENDS, curve.sum_rate_ci[point] or (None, None), strict=True))
            | {"label": curve.label}
            for name, curve in self.curves.items()
            for point in range(len(curve.power_db))
        ]

    @property
    def main(self) -> CurveSummary:
        """The curve of the bench's `[scheme]`. There are no `curves` until a placement ends."""
        return next(iter(self.curves.values()))

    @property
    def best(self) -> CurveSummary:
        """The curve that the verdict is about, or the main one if there is no verdict."""
        return self.curves[self.verdict.curve] if self.verdict else self.main

    @property
    def calculated(self) -> bool:
        return self.evidence == CALCULATED

    @property
    def tested(self) -> dict[str, CurveSummary]:
        """The curves under test, the main one first."""
        return {n: curve for n, curve in self.curves.items() if curve.role is Role.UNDER_TEST}

    @property
    def compared(self) -> dict[str, CurveSummary]:
        """The baselines and the control."""
        return {n: curve for n, curve in self.curves.items() if curve.role is not Role.UNDER_TEST}

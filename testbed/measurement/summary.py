"""What `summary.json` holds. docs/run-folder.md explains each key.

A key that an earlier release did not write has a default, so that its summaries still convert.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import msgspec
from msgspec import Struct

from scheme.baselines import usually_strongest
from testbed.backends.evidence import CALCULATED
from testbed.config.curves import LABELS, MAIN, Role, role_of

Interval: TypeAlias = list[float] | None
"""The two ends of a 95% interval over placements, or None if there are too few."""


class UserRates(Struct, frozen=True):
    """One user's rate over the placements, and how often its receiver chose which modes."""

    rate: float
    deviation: float | None
    lowest: float
    highest: float
    chosen_modes: dict[str, int]


class Gain(Struct, frozen=True):
    """The sum rate under test, as a `ratio` to that of the best other curve, `over`."""

    over: str
    power_db: float
    ratio: float
    ci: Interval


class CurveSummary(Struct, kw_only=True):
    """One curve's results. Lists run over the powers, except for `users` and those of a window.

    Only a curve under test has gains.
    """

    label: str = ""
    role: Role = Role.BASELINE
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
    equaliser: str = ""
    certified_dof: str = ""
    certificate_exact: bool = True
    decodable: bool = True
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

    @property
    def net_share(self) -> float:
        """The net sum rate as a share of the sum rate, which is the same at every power."""
        return sum(self.net_sum_rate) / (sum(self.sum_rate) or 1)


class Pair(Struct, frozen=True):
    """A further `curve`'s sum rate, as a `ratio` to that of the curve `over`."""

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
    codes: list[str] = []
    nodes: list[str] = []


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
    nodes: list[str] = []
    observed: str = ""
    cause: str = ""
    fix: str = ""
    in_error: bool = False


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
    failures: list[FailedPlacement]
    air_s: float
    gain: Gain | None
    curves: dict[str, CurveSummary]
    without_spoiled: WithoutSpoiled | None
    overtakes_db: dict[str, float | None]
    crossover_db: dict[str, float | None]
    mode_difference: list[list[float]]
    mode_separation: list[list[float | None]]
    sync: Synchronisation
    lost_frames: dict[str, int]
    findings: list[StoredFinding]
    warnings: list[str]
    net_gain: Gain | None = None
    still_limit: StillLimit | None = None
    pairs: list[Pair] = []
    not_modelled: list[str] = []
    usually_strongest: str = usually_strongest(((0, 0), (1, 1)))

    def __post_init__(self) -> None:
        for name, curve in self.curves.items():
            if not curve.label:  # Release 0.2.0 stored neither the label nor the role.
                curve.label, curve.role = LABELS.get(name, name), role_of(name)

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Summary":
        """The typed form of `Run.summary`."""
        return msgspec.convert(stored, cls)

    def as_dict(self) -> dict[str, Any]:
        """The form that `summary.json` and `Run.summary` have."""
        stored: dict[str, Any] = msgspec.to_builtins(self)
        return stored

    @property
    def main(self) -> CurveSummary:
        """The curve of the bench's `[scheme]`. There are no `curves` until a placement ends."""
        return self.curves[MAIN]

    @property
    def gains(self) -> list[tuple[Gain, Gain]]:
        """The payload gain and the net gain, over the best baseline and then over any limit."""
        pairs = [(each.gain, each.net_gain) for each in (self, self.still_limit) if each]
        return [(gain, net) for gain, net in pairs if gain and net]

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

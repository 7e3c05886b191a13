"""The one list of checks, and the inputs that each of them is given."""

import enum
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from radio.arrays import Complex, Real, Whole, power
from radio.survey.results import SurveyResult
from testbed.config.curves import Curve
from testbed.config.plan import Plan
from testbed.errors import Finding
from testbed.measurement.channel_distance import NEARLY_SAME, distances_to_earlier, repeats
from testbed.measurement.summary import CurveSummary
from testbed.storage.records import Failure

if TYPE_CHECKING:
    import xarray as xr

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Evidence:
    """The inputs of a check. `plan` is a blind one, so no check sees the simulator's settings.

    `surveys` has each receiver's diagnostic measurements. `channels` has those of the first
    placements, and `subcarrier_rates` is (placements, curves, powers, 48). `failures` has the last
    of each placement that failed. `foreign_losses` and `held` are as in `Totals`. `found` holds
    the findings of the earlier checks.
    """

    plan: Plan
    surveys: Mapping[str, Sequence[SurveyResult]]
    results: "xr.Dataset | None" = None
    channels: Complex = field(default_factory=lambda: np.zeros((0,) * 5, complex))
    subcarrier_rates: Sequence[Real] = ()
    held: Mapping[str, Iterable[int]] = field(default_factory=dict)
    curves: Mapping[str, CurveSummary] = field(default_factory=dict)
    foreign_losses: Mapping[str, Sequence[int]] = field(default_factory=dict)
    crystal_ppm: Mapping[str, float] = field(default_factory=dict)
    cfo_rms_hz: Mapping[str, float] = field(default_factory=dict)
    failures: Mapping[int, Failure] = field(default_factory=dict)
    calculated: bool = False
    found: list[Finding] = field(default_factory=list)

    @property
    def disturbed(self) -> set[str]:
        """The receivers at which interference or a fault biases the other estimates."""
        if any(finding.code == "skew" for finding in self.found):
            return set(self.plan.receivers)
        codes = ("tone", "bursts", "switch", "gain_steps")
        return {node for finding in self.found if finding.code in codes for node in finding.nodes}

    @cached_property
    def draws(self) -> Complex:
        """`channels` without repeated placements, for tests that take them to be independent."""
        own = self.channels[:, : len(self.plan.receivers)]
        return (
            self.channels[distances_to_earlier(own) >= NEARLY_SAME]
            if repeats(own)
            else self.channels
        )

    @property
    def main(self) -> CurveSummary | None:
        """The curve under test, once a placement has been measured."""
        return next(iter(self.curves.values()), None)

    def rates(self, curve: Curve) -> Real:
        """(placements, powers, users), at the placements that have `channels`."""
        assert self.results is not None
        return np.asarray(self.results["rate"].sel(curve=curve.name)[: len(self.channels)], float)

    def modes(self, curve: Curve) -> Whole:
        """(placements, users, the curve's modes) there. The last axis is empty without a choice."""
        assert self.results is not None
        modes = self.results["modes"].sel(curve=curve.name).data[: len(self.channels)]
        return np.asarray(modes[..., : curve.scheme.mode_count if modes[..., 0].all() else 0])

    @cached_property
    def link_snr(self) -> float:
        """The mean SNR of the detected links, at full power and without external interference."""
        surveys = (survey for own in self.surveys.values() for survey in own)
        levels = [link.level for survey in surveys for link in survey.links if link.level > 0]
        return float(np.mean(levels)) if levels else 0.0

    @property
    def top_snr(self) -> float:
        """The SNR at the top of the window, where an error costs the slope most."""
        experiment = self.plan.bench.experiment
        reached = self.link_snr * 10 ** (max(experiment.power_db) / 10)
        return float(min(10 ** (experiment.window_db[1] / 10), reached))

    @cached_property
    def link_levels(self) -> Real:
        """(users, transmit antennas): each link's mean SNR at full power."""
        return np.asarray(power(self.draws).mean(axis=(0, 3, 4), dtype=float))

    def receivers_of(self, users: ArrayLike) -> tuple[str, ...]:
        """The receivers that play these users (from 0)."""
        names = self.plan.receivers
        return tuple(dict.fromkeys(names[user % len(names)] for user in np.ravel(users)))

    @property
    def undisturbed(self) -> Mask:
        """(users,): those whose receivers are not `disturbed`."""
        return np.array(
            [self.disturbed.isdisjoint(self.receivers_of(k)) for k in range(self.plan.users)]
        )

    def transmitters_of(self, antennas: ArrayLike) -> tuple[str, ...]:
        radios = self.plan.transmitters
        return tuple(name for name, own in radios.items() if np.isin(own, antennas).any())

    def named(self, nodes: Iterable[str]) -> str:
        """The nodes as the subject of a sentence."""
        names = list(dict.fromkeys(nodes))
        for kind, every in (
            ("receiver", self.plan.receivers),
            ("transmitter", self.plan.transmitters),
        ):
            if len(names) > 1 and set(names) == set(every):
                return f"every {kind}"
        return names[0] if len(names) == 1 else f"each of {listed(names)}"


class Stage(enum.IntEnum):
    """Checks run in this order, so that causes come before their effects."""

    DISTURBANCES = enum.auto()
    RADIOS = enum.auto()
    PAYLOAD = enum.auto()
    CHANNELS = enum.auto()
    METHOD = enum.auto()


Check = Callable[[Evidence], Iterator[Finding]]
CHECKS: list[tuple[Stage, Check]] = []


def check(stage: Stage) -> Callable[[Check], Check]:
    """Add a function to the checks. Within a stage they run by module, and then as written."""

    def register(function: Check) -> Check:
        CHECKS.append((stage, function))
        CHECKS.sort(key=lambda entry: (entry[0], entry[1].__module__))
        return function

    return register


def listed(items: Sequence[object], most: int | None = None) -> str:
    """Such as "a, b and c", or with `most` = 2, "a, b and 5 more"."""
    shown = list(map(str, items[:most]))
    if len(items) > len(shown):
        shown.append(f"{len(items) - len(shown)} more")
    *others, last = shown
    return f"{', '.join(others)} and {last}" if others else last

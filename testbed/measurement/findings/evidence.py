"""The evidence that every rule draws on."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from radio.arrays import Complex, Real, Whole, power
from radio.survey.results import SurveyResult
from testbed.config.curves import Curve
from testbed.config.plan import Plan
from testbed.measurement.summary import CurveSummary

if TYPE_CHECKING:
    import xarray as xr

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Evidence:
    """Samples and results. `plan` is a blind one, so no rule can see the simulator's settings.

    `surveys` has each receiver's surveys, by its name. `channels` has those of the
    placements that the checks look at. `subcarrier_rates` is (placements, curves, powers, 48).
    `foreign_losses` and `held` are as in `Totals`.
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
    calculated: bool = False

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
        """The mean SNR of the detected links, at full power and without foreign signals."""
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
        return np.asarray(power(self.channels).mean(axis=(0, 3, 4), dtype=float))

    def receivers_of(self, users: ArrayLike) -> tuple[str, ...]:
        """The receivers that play these users (from 0)."""
        names = self.plan.receivers
        return tuple(dict.fromkeys(names[user % len(names)] for user in np.ravel(users)))

    def undisturbed(self, disturbed: set[str]) -> Mask:
        """(users,): those whose receivers are not among these."""
        users = range(self.plan.users)
        return np.array([disturbed.isdisjoint(self.receivers_of(user)) for user in users])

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


def listed(items: Sequence[object]) -> str:
    """a, b and c."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last

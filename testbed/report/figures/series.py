"""What a figure of curves draws: a list of series, from one run or from several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from radio.arrays import Real
from testbed.config.curves import Role
from testbed.measurement.intervals import Interval, interval
from testbed.measurement.results import sum_rates
from testbed.measurement.summary import CurveSummary, Summary
from testbed.measurement.verdict import Gain, gain
from testbed.report.figures.styles import Style, curve_styles

if TYPE_CHECKING:
    from testbed.report.run import Run

SAME_AXIS_DB = 1.5
"""Windows whose ends are this close share a label and a shading. Few placements scatter so."""


@dataclass(frozen=True, eq=False)
class Series:
    """One curve of one run.

    `style` draws it. `key` is its legend entry, which series with the same label share. `runs` is a
    second entry where colours show runs, and `kind` one that explains lines and points.
    """

    run: Run
    name: str
    style: Style
    key: Style
    runs: Style | None = None
    kind: Style | None = None

    @cached_property
    def summary(self) -> Summary:
        return self.run.typed_summary

    @property
    def curve(self) -> CurveSummary:
        return self.summary.curves[self.name]

    @property
    def tested(self) -> bool:
        return self.curve.role is Role.UNDER_TEST

    @property
    def top_db(self) -> float:
        return self.curve.snr_db[self.curve.top]

    @property
    def has_line(self) -> bool:
        return bool(self.style.get("linestyle") != "none")

    @property
    def has_markers(self) -> bool:
        return bool(self.style["marker"] != "none")

    def sum_rates(self) -> Real:
        """(powers, placements)."""
        return sum_rates(self.run.results, self.name).T

    def gains(self) -> list[Gain | None]:
        """The gain over the best baseline at each power."""
        baselines = {c.name: sum_rates(self.run.results, c.name).T for c in self.run.plan.baselines}
        return [
            gain(rates, {k: each[n] for k, each in baselines.items()}, 0, self.summary.independent)
            for n, rates in enumerate(self.sum_rates())
        ]

    def interval(self, values: Real) -> Interval:
        """For the mean over this run's placements."""
        return interval(values) if self.summary.independent else None

    def labelled(self, label: str) -> Series:
        return replace(self, key=self.key | {"label": label})

    def noted(self, note: str) -> Series:
        """With a fact about its run added to the legend."""
        note += f" ({self.summary.evidence})" if self.kind else ""
        if self.runs:
            return replace(self, runs=self.runs | {"label": f"{self.runs['label']}, {note}"})
        return self.labelled(f"{self.key['label']}, {note}")


def series_of(run: Run) -> list[Series]:
    """Every curve of one run."""
    styles = curve_styles(run.typed_summary)
    return [Series(run, name, style, style) for name, style in styles.items()]


def only_run(series: Sequence[Series]) -> Run | None:
    """The run that all the series are from, if there is one."""
    return series[0].run if len({each.run for each in series}) == 1 else None


def common_window(series: Sequence[Series]) -> tuple[float, float] | None:
    """The SNRs between which the slopes were fitted, if the runs agree on them."""
    if any(each.curve.dof is None for each in series):
        return None
    ends = np.array([(s.curve.snr_db[s.curve.fitted[0]], s.top_db) for s in series])
    low_db, high_db = ends.mean(axis=0)
    return (low_db, high_db) if np.ptp(ends, axis=0).max() < SAME_AXIS_DB else None


def common_note(series: list[Series], note: Callable[[Series], str]) -> tuple[list[Series], str]:
    """A fact for an axis's label if it holds for every series. Otherwise the legend gets it."""
    if len(notes := set(map(note, series))) == 1:
        return series, notes.pop()
    return [each.noted(note(each)) for each in series], ""


def at_top(series: list[Series]) -> tuple[list[Series], str]:
    """`common_note` for the SNR at the top of the window, such as "at 30 dB"."""
    tops_db = [each.top_db for each in series]
    if np.ptp(tops_db) < SAME_AXIS_DB:
        return series, f"at {np.mean(tops_db):z.0f} dB"
    return common_note(series, lambda each: f"at {each.top_db:z.0f} dB")

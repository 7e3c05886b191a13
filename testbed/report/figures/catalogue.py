"""A run's figures by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from testbed.errors import InputError
from testbed.report import wording
from testbed.report.figures import curves, receivers, users
from testbed.report.figures.drawing import PaperFigure, house_style
from testbed.report.figures.floor_plan import floor_plan
from testbed.report.figures.loops import loop_residuals
from testbed.report.figures.scheme_grid import tested_schemes
from testbed.report.figures.series import Series, series_of

if TYPE_CHECKING:
    from testbed.report.run import Run

OF_SERIES: dict[str, Callable[[list[Series], bool], PaperFigure | None]] = {
    "sum-rate": curves.sum_rate,
    "gain": curves.gain,
    "user-rates": users.user_rates,
    "user-rate-cdf": users.user_rate_cdf,
    "local-slope": curves.local_slope,
    "bit-error-rate": curves.bit_error_rate,
}
"""Figures of curves on common axes, from one run or several. The second argument is `plain`."""

OF_ONE_RUN: dict[str, Callable[[Run], PaperFigure | None]] = {
    "scheme": lambda run: tested_schemes(run.plan.tested),
    "constellations": receivers.constellations,
    "mode-difference": receivers.mode_difference,
    "floor-plan": lambda run: floor_plan(run.plan, run.results["placement"].data - 1),
    "loops": lambda run: loop_residuals(run.totals),
}

FIGURES = (*OF_SERIES, *OF_ONE_RUN)
"""Each one's function returns None if there is nothing to show."""


def check_name(name: str) -> None:
    if name not in FIGURES:
        raise InputError(f"unknown figure {name!r}. Choose from {', '.join(FIGURES)}.")


def draw(
    run: Run,
    names: Iterable[str] = FIGURES,
    stamp: bool = True,
    plain: bool = False,
) -> Iterator[tuple[str, PaperFigure]]:
    """Yield one figure at a time. Without `stamp`, only its metadata gives the kind of evidence."""
    series = series_of(run)
    for name in names:
        with house_style():
            if name in OF_ONE_RUN:
                figure = OF_ONE_RUN[name](run)
            else:
                figure = OF_SERIES[name](series, plain) if series else None
            if figure:
                figure.stamp(wording.stamp(run.typed_summary), stamp)
        if figure:
            yield name, figure

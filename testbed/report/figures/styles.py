"""Each curve's colour, marker and line, which are the same in every figure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from matplotlib import colormaps
from matplotlib.colors import to_hex

from scheme.baselines import BASELINES
from testbed.config.curves import CONTROL, Role
from testbed.measurement.summary import CurveSummary, Summary
from testbed.report.figures.drawing import Style

if TYPE_CHECKING:
    from testbed.report.run import Run

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000", "#56b4e9", "#999999")
"""The palette of Okabe and Ito, whose colours colour-blind readers can distinguish."""

# Colours and markers differ in number, so a combination repeats only after 56 curves.
_DASHES = ((5, 1.5), (5, 1, 1, 1), (2.5, 1), (5, 1, 1, 1, 1, 1), (9, 1.5))
_TESTED = (
    (COLOURS[0], "#000000", "#7b3294", "#b2182b", "#01665e", "#e7298a", COLOURS[6]),
    "os^DvX<>",
    ("-", *((0, dashes) for dashes in _DASHES)),
)
_COMPARED = (
    (COLOURS[2], COLOURS[1], *COLOURS[3:5], "#8c510a", COLOURS[7], "#808000"),
    "^sDvPX<>p",
    [(0, dashes) for dashes in _DASHES[::-1]],
)


def curve_styles(*summaries: Summary) -> dict[str, Style]:
    """The style and label of each curve of these runs: those under test first, the control last."""
    curves = {name: curve for summary in summaries for name, curve in summary.curves.items()}
    tested = [name for name, curve in curves.items() if curve.role is Role.UNDER_TEST]
    places = {name: n for n, name in enumerate(tested)}
    order = dict.fromkeys([*tested, *BASELINES, *curves])
    return {
        name: curve_style(name, places.get(name)) | {"label": curves[name].label}
        for name in sorted(order, key=lambda name: name == CONTROL)
        if name in curves
    }


def curve_style(name: str, place: int | None) -> Style:
    """A curve under test has filled markers, and a style that follows from its `place` among them.

    A baseline has open markers, and a style that follows from its place in `BASELINES`.
    """
    n = [CONTROL, *BASELINES, name].index(name) if place is None else place
    choices = _COMPARED if place is None else _TESTED
    colour, marker, line = (each[n % len(each)] for each in choices)
    look = {"linewidth": 0.7, "mfc": "white"} if place is None else {"linewidth": 1.0}
    return {"color": colour, "marker": marker, "linestyle": line, "mew": 0.6, **look}


def distinct_colours(count: int) -> Sequence[str]:
    """The palette's first colours, or a gradient if the palette has too few."""
    if count <= len(COLOURS):
        return COLOURS[:count]
    return [to_hex(colormaps["viridis"](n / count)) for n in range(count)]


@dataclass(frozen=True, eq=False)
class Series:
    """One curve of one run, with the `style` that draws it and its `key` in the legend.

    Where colours show the runs, `run_key` is the legend's entry for its run.
    """

    run: Run
    name: str
    style: Style
    key: Style
    run_key: Style | None = None

    @property
    def summary(self) -> Summary:
        return self.run.typed_summary

    @property
    def curve(self) -> CurveSummary:
        return self.summary.curves[self.name]

    @property
    def has_line(self) -> bool:
        return bool(self.style["linestyle"] != "none")

    @property
    def is_line_or_points(self) -> bool:
        """Whether it is in a figure that shows calculations as lines, and runs as points."""
        return not self.has_line or self.style["marker"] == "none"

    def noted(self, note: str) -> Series:
        """The same series, with a fact about its run added to the legend."""
        if self.is_line_or_points:
            note += f" ({self.summary.evidence})"
        key = self.run_key or self.key
        key = key | {"label": f"{key['label']}, {note}"}
        return replace(self, run_key=key) if self.run_key else replace(self, key=key)


def series_of(run: Run) -> list[Series]:
    """Every curve of one run."""
    styles = curve_styles(run.typed_summary)
    return [Series(run, name, style, style) for name, style in styles.items()]

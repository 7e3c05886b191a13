"""Each curve's colour, marker and line, which are the same in every figure."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from matplotlib import colormaps
from matplotlib.colors import to_hex

from scheme.baselines import BASELINES
from testbed.config.curves import CONTROL, MAIN, Role
from testbed.measurement.summary import Summary
from testbed.report.figures.drawing import COLOURS

Style: TypeAlias = dict[str, Any]
"""Arguments of matplotlib's `plot`."""

# Colours and markers differ in number, so a combination repeats only after 56 curves or more.
_TESTED = (
    (COLOURS[0], "#000000", "#7b3294", "#8c510a", "#b2182b", "#01665e", "#808000"),
    "os^DvX<>",
    ("-", (0, (5, 1.5)), (0, (5, 1, 1, 1)), (0, (2.5, 1)), (0, (5, 1, 1, 1, 1, 1)), (0, (9, 1.5))),
)
_COMPARED = (
    (COLOURS[2], COLOURS[1], *COLOURS[3:6], COLOURS[7], "#4d9221"),
    "^sDvPX<>p",
    (":", "-.", "--", (0, (5, 1, 1, 1, 1, 1))),
)


def curve_styles(*summaries: Summary, monochrome: bool = False) -> dict[str, Style]:
    """The style and label of each curve of these runs, with the control last."""
    curves = {name: curve for summary in summaries for name, curve in summary.curves.items()}
    tested = [name for name, curve in curves.items() if curve.role is Role.UNDER_TEST]
    places = {name: n for n, name in enumerate(dict.fromkeys([MAIN, *tested]))}
    order = dict.fromkeys([*places, *BASELINES, *curves])
    return {
        name: curve_style(name, places.get(name), monochrome) | {"label": curves[name].label}
        for name in sorted(order, key=lambda name: name == CONTROL)
        if name in curves
    }


def curve_style(name: str, place: int | None, monochrome: bool = False) -> Style:
    """A curve under test has filled markers, and a style that follows from its `place` among them.

    A baseline has open markers, and a style that follows from its place in `BASELINES`.
    `monochrome` is for figures whose colours mean something else: the lines then differ instead.
    """
    tested = place is not None
    n = [CONTROL, *BASELINES, name].index(name) if place is None else place
    colour, marker, line = (each[n % len(each)] for each in (_TESTED if tested else _COMPARED))
    style: Style = {"marker": marker} | ({} if monochrome else {"color": colour})
    if tested:
        return style | {"linestyle": line, "linewidth": 1.0, "mew": 0.4, "zorder": 3}
    style |= {"linewidth": 0.7, "mfc": "white", "mew": 0.6}
    return style | {"linestyle": line if monochrome else "-"}


def distinct_colours(count: int) -> Sequence[str]:
    """The palette's first colours, or a gradient if the palette has too few."""
    if count <= len(COLOURS):
        return COLOURS[:count]
    return [to_hex(colormaps["viridis"](n / count)) for n in range(count)]

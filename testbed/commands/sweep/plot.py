"""A sweep's figures: DoF, sum rate and gain against its first key, with lines for the others."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from radio.arrays import Real
from testbed.commands.sweep.grid import value_text
from testbed.commands.sweep.table import Sweep, column_of, left_out
from testbed.config.curves import LABELS, MAIN, Role, role_of
from testbed.report.figures.drawing import (
    COLOURS,
    COLUMN_IN,
    GREY,
    LEGEND_ROW_IN,
    PaperFigure,
    house_style,
    new_figure,
)
from testbed.report.figures.styles import curve_styles
from testbed.report.wording import counted, shortened
from testbed.storage.run_folder import FIGURES

MAX_TICKS = 12
MAX_LABEL = 28
MAX_SNR_SPREAD_DB = 4
LOGARITHMIC_SPAN = 100

QUANTITIES = {
    "dof": "DoF (fitted slope)",
    "sum_rate": "Sum rate{at}\n(bit per slot and subcarrier)",
    "gain": "Gain over the best baseline{at}",
    "net_gain": "Net gain over the best baseline{at}",
}
"""What has a figure of its own, with the label of its axis."""

Style = dict[str, Any]

_CERTIFIED: Style = {"marker": "_", "linestyle": (0, (1, 2)), "linewidth": 0.7, "ms": 7}
_CAPS: Style = {"marker": "_", "linestyle": "", "ms": 3.5, "mew": 0.8, "zorder": 1.9}
_NET: Style = {"mfc": "white", "linestyle": "--", "linewidth": 0.7}
_UNITS = {"db": "dB", "hz": "Hz", "ppm": "ppm", "ns": "ns", "us": "µs", "ms": "ms", "s": "s"}
_UNITS |= {"deg": "degrees", "m": "m", "samples": "samples"}
_CAPITALS = {"snr": "SNR", "evm": "EVM", "dc": "DC", "rx": "receive", "tx": "transmit"}


def write_figures(sweep: Sweep, kinds: Sequence[str], stamp: bool) -> None:
    """Write the overview, and each quantity that the sweep has into `figures/`."""
    sweep_figure(sweep, stamp).write(sweep.folder, "sweep", ("pdf", "png"))
    for quantity in QUANTITIES:
        if any(row[column_of(MAIN, quantity)] is not None for row in sweep.rows):
            figure = quantity_figure(sweep, quantity, stamp)
            figure.write(sweep.folder / FIGURES, quantity.replace("_", "-"), kinds)


@house_style()
def sweep_figure(sweep: Sweep, stamp: bool = True) -> PaperFigure:
    """The overview: DoF, sum rate and both gains, side by side."""
    lines, figure = _Lines(sweep), new_figure(3.0, 2 * COLUMN_IN)
    quantities = ["dof", "sum_rate"] + ["gain"] * any(each.compared for each in sweep.summaries)
    keys: dict[object, Style] = {}
    for axes, quantity in zip(figure.subplots(1, len(quantities)), quantities, strict=True):
        keys |= lines.draw(axes, quantity)
        if quantity == "gain":
            lines.plot(axes, "net_gain", {name: s | _NET for name, s in lines.tested.items()})
            keys["net"] = _NET | {"label": "Net gain", "marker": "o"}
    return lines.finish(figure, keys.values(), 6, stamp)


@house_style()
def quantity_figure(sweep: Sweep, quantity: str, stamp: bool = True) -> PaperFigure:
    """One of `QUANTITIES`, as wide as a journal's column."""
    lines, figure = _Lines(sweep), new_figure()
    keys = lines.draw(figure.subplots(), quantity)
    legend_rows = math.ceil(len(keys) / 3) + (2 + len(lines.groups) // 3 if lines.others else 0)
    figure.set_figheight(figure.get_figheight() + legend_rows * LEGEND_ROW_IN)
    return lines.finish(figure, keys.values(), 3, stamp)


class _Lines:
    """A line for each curve and each combination of the other keys, which then sets the colour."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.others = sweep, sweep.keys[1:]
        self.groups: dict[tuple[str, ...], list[dict[str, Any]]] = {}
        for row in sweep.rows:
            values = tuple(value_text(row[key]) for key in self.others)
            self.groups.setdefault(values, []).append(row)
        self.named = bool(self.others) and len(self.groups) <= len(COLOURS)
        self.styles = curve_styles(*sweep.summaries, monochrome=bool(self.others))
        for name, style in self.styles.items():
            # The main curve is named by its construction only at points that have further curves.
            labels = {each.curves[name].label for each in sweep.summaries if name in each.curves}
            labels -= {LABELS[MAIN]} if name == MAIN else set()
            style["label"] = labels.pop() if len(labels) == 1 else LABELS.get(name, name)
        self.tested = {n: s for n, s in self.styles.items() if role_of(n) is Role.UNDER_TEST}
        self.styles = self.tested | self.styles

    def draw(self, axes: Axes, quantity: str) -> dict[object, Style]:
        """Draw a quantity with its labels, and return the styles for the legend."""
        styles = self.tested if quantity.endswith("gain") else self.styles
        self.plot(axes, quantity, styles)
        axes.set_ylabel(QUANTITIES[quantity].format(at=self._at_snr()))
        keys: dict[object, Style] = {("curve", name): style for name, style in styles.items()}
        if quantity == "dof":
            colours = {n: {"color": s["color"]} if "color" in s else {} for n, s in styles.items()}
            certified = {name: colours[name] | _CERTIFIED for name in reversed(self.tested)}
            self.plot(axes, "certified_dof", certified)  # The main curve's lies on top.
            keys["certified"] = _CERTIFIED | {"label": "Certified"}
        elif quantity == "sum_rate":
            axes.set_ylim(0, 1.08 * max(axes.get_ylim()[1], 1))
        else:
            axes.axhline(1, color="black", linewidth=0.6)
        return keys

    def plot(self, axes: Axes, quantity: str, styles: dict[str, Style]) -> None:
        """A failed point leaves a gap, but a line passes a point where its curve is left out."""
        first = self.sweep.keys[0]
        for n, rows in enumerate(self.groups.values()):
            x, joined = _abscissa(axes, first, [row[first] for row in rows])
            x += 0 if joined else 0.5 * ((n + 0.5) / len(self.groups) - 0.5)
            for curve, own in styles.items():
                style: Style = {"color": COLOURS[n if self.named else 0], **own}
                style |= {} if joined else {"linestyle": ""}
                kept = [i for i in np.argsort(x) if curve not in left_out(rows[i])]
                y, low, high = (
                    np.array([rows[i].get(column_of(curve, quantity + end)) for i in kept], float)
                    for end in ("", "_low", "_high")
                )
                axes.plot(x[kept], y, **style)
                axes.vlines(x[kept], low, high, style["color"], linewidth=0.8)
                for end in (low, high):  # Caps tell overlapping bars apart.
                    axes.plot(x[kept], end, color=style["color"], **_CAPS)

    def finish(
        self, figure: PaperFigure, keys: Iterable[Style], columns: int, stamp: bool
    ) -> PaperFigure:
        """Add the legend and the stamp."""
        handles = [Line2D([], [], **Style(color=GREY) | style) for style in keys]
        if self.named:
            for name, colour in zip(self.groups, COLOURS, strict=False):
                label = shortened(", ".join(name), MAX_LABEL)
                handles.append(Line2D([], [], color=colour, label=label, linewidth=3))
        words = ", ".join(map(_in_words, self.others))
        title = f"One {'colour' if self.named else 'line'} for each: {words}" if words else None
        labels = [str(handle.get_label()) for handle in handles]
        columns = min(columns, max(1, 22 * columns // (max(map(len, labels), default=0) + 2)))
        place: dict[str, Any] = {"loc": "outside lower center", "title_fontsize": 7}
        figure.legend(handles, labels, title=title, ncols=columns, **place)
        return figure.stamp(self._stamp(), stamp)

    def _at_snr(self) -> str:
        """The SNR at which the curves are compared, unless it differs widely between points."""
        snr_db = [round(row["snr_db"]) for row in self.sweep.rows if row["snr_db"] is not None]
        if not snr_db or max(snr_db) - min(snr_db) > MAX_SNR_SPREAD_DB:
            return ",\nat the top of the window"
        return f" at {_span(snr_db)} dB"

    def _stamp(self) -> str:
        rows, failed = self.sweep.rows, self.sweep.failed
        text = f"{rows[0]['evidence'].capitalize()}: {counted(len(rows), 'point')}"
        if placements := [summary.placements for summary in self.sweep.summaries]:
            text += f" of {_span(placements)} placement{'s' * (max(placements) > 1)}"
        if any(row[column_of(MAIN, "sum_rate_low")] is not None for row in rows):
            text += ", 95% intervals"
        return text + (f", {failed} without a result" if failed else "")


def _span(values: list[int]) -> str:
    return " to ".join(f"{value:,}" for value in sorted({min(values), max(values)}))


def _in_words(key: str) -> str:
    """Such as "Delay spread (ns)" for simulator.delay_spread_ns."""
    *words, last = re.split(r"[._]", re.sub(r"^(simulator|experiment|scheme|radio)\.", "", key))
    unit = f" ({_UNITS[last]})" if last in _UNITS and words and "per" not in words else ""
    text = " ".join(_CAPITALS.get(word, word) for word in (words if unit else [*words, last]))
    return text[:1].upper() + text[1:] + unit


def _abscissa(axes: Axes, key: str, values: list[Any]) -> tuple[Real, bool]:
    """Each value's position, and whether the values are numbers that a line may join."""
    axes.set_xlabel("Number of users, K" if key == "scheme.users" else _in_words(key))
    if all(type(value) in (int, float) and math.isfinite(value) for value in values):
        if min(values) > 0 and max(values) > LOGARITHMIC_SPAN * min(values):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        elif all(isinstance(value, int) for value in values):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if max(values) - min(values) <= MAX_TICKS:
                axes.set_xticks(values)
        axes.update_datalim([(value, 1) for value in values], updatey=False)
        return np.array(values, float), True
    step = math.ceil(len(values) / MAX_TICKS)
    labels = [shortened(value_text(value), MAX_LABEL) for value in values[::step]]
    slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if len("".join(labels)) > 36 else {}
    axes.set_xticks(range(0, len(values), step), labels, **slant)
    axes.set_xlim(-0.5, len(values) - 0.5)
    return np.arange(len(values), dtype=float), False

"""A sweep's figures: slope, sum rate and gains against its first key, with a colour per group.

A group is the points that share the values of the other keys.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from radio.arrays import Real
from testbed.commands.sweep.grid import value_text
from testbed.config.curves import LABELS, Role, role_of
from testbed.report.figures.curves import SAME_SNR_DB
from testbed.report.figures.drawing import GREY, PaperFigure, Style, house_style
from testbed.report.figures.styles import COLOURS, curve_styles, distinct_colours
from testbed.report.wording import counted, short_label, shortened
from testbed.storage.run_folder import FIGURES

if TYPE_CHECKING:
    from testbed.commands.sweep.table import Row, Sweep

MAX_TICKS, MAX_LABEL, LOGARITHMIC_SPAN = 12, 20, 100
SNR_KEY = "simulator.snr_db"
"""This sets the SNR at full power, but curves are compared at the top of the window."""

QUANTITIES = {
    "dof": "Slope, fitted up to {snr}\n(bit per doubling of power)",
    "sum_rate": "Sum rate at {snr}\n(bit per slot and subcarrier)",
    "gain": "Gain at {snr}\nover {over}",
    "net_gain": "Net gain at {snr}\nover {over}",
}
"""What has a figure of its own, with the label of its axis."""

_Points = list[tuple[float, float, "Row"]]
_CERTIFIED: Style = {"marker": "_", "linestyle": (0, (1, 2)), "linewidth": 0.7, "markersize": 7}
_UNITS = {"db": "dB", "hz": "Hz", "ppm": "ppm", "ns": "ns", "us": "µs", "ms": "ms", "s": "s"}
_UNITS |= {"deg": "degrees", "m": "m", "samples": "samples"}
_WORDS = {"snr": "SNR", "evm": "EVM", "dc": "DC", "rx": "receive", "tx": "transmit"}


def quantities(sweep: Sweep) -> list[str]:
    """The `QUANTITIES` that some point has."""
    tested = [curve for summary in sweep.summaries for curve in summary.tested.values()]
    return [name for name in QUANTITIES if any(getattr(c, name) is not None for c in tested)]


def write_figures(sweep: Sweep, kinds: Sequence[str], stamp: bool) -> None:
    """Write the overview, and each quantity that the sweep has into `figures/`."""
    sweep_figure(sweep, stamp).write(sweep.folder, "sweep", ("pdf", "png"))
    for quantity in quantities(sweep):
        figure = quantity_figure(sweep, quantity, stamp)
        figure.write(sweep.folder / FIGURES, quantity.replace("_", "-"), kinds)


def sweep_figure(sweep: Sweep, stamp: bool = True) -> PaperFigure:
    """The overview, with a panel for each quantity."""
    shown = list(QUANTITIES) if "gain" in quantities(sweep) else ["dof", "sum_rate"]
    return _figure(sweep, shown, stamp)


def quantity_figure(sweep: Sweep, quantity: str, stamp: bool = True) -> PaperFigure:
    """One of `QUANTITIES`, as wide as a journal's column."""
    return _figure(sweep, [quantity], stamp)


@house_style()
def _figure(sweep: Sweep, shown: list[str], stamp: bool) -> PaperFigure:
    labels = {key: _value_labels(sweep, key) for key in sweep.keys}
    groups: dict[str, list[Row]] = defaultdict(list)
    for row in sweep.rows:
        values = (f"{_in_words(k)}: {labels[k][value_text(row[k])]}" for k in sweep.keys[1:])
        groups[", ".join(values)].append(row)
    ticks = [] if _is_numeric(sweep) else list(labels[sweep.keys[0]].values())
    slanted = len("".join(ticks)) > 36
    below_in, rows = 0.95 if slanted else 0.45, math.ceil(len(shown) / 2)
    figure = PaperFigure([2.15] * rows, [0, below_in][:rows], len(shown) // rows, below_in=below_in)
    for axes, quantity in zip(figure.axes, shown, strict=True):
        _scale_abscissa(axes, sweep, ticks, slanted)
        _plot(figure, axes, sweep, quantity, list(groups.values()))
    if "dof" in shown:
        figure.add_key(_CERTIFIED | {"label": "Certified DoF"})
    if len(groups) > 1:
        keys = list(zip(groups, distinct_colours(len(groups)), strict=True))
        for label, colour in keys[:: math.ceil(len(keys) / len(COLOURS))]:
            figure.add_key({"label": label, "color": colour, "linewidth": 3})
    text = f"{sweep.rows[0]['evidence'].capitalize()}: {counted(len(sweep.rows), 'point')}"
    if counts := sorted({summary.placements for summary in sweep.summaries}):
        least = f"{counts[0]:,} to " if counts[1:] else ""
        text += f" of {least}{counted(counts[-1], 'placement')}"
    text += ", 95% intervals" if figure.bars else ""
    text += f", {sweep.failed} without a result" if sweep.failed else ""
    return figure.finish(text, stamp)


def _plot(
    figure: PaperFigure, axes: Axes, sweep: Sweep, quantity: str, groups: list[list[Row]]
) -> None:
    """Draw one quantity of each curve and group, and label it."""
    numeric, is_gain = _is_numeric(sweep), quantity.endswith("gain")
    drawn: dict[str, list[_Points]] = defaultdict(list)
    for name, style in _styles(sweep).items():
        tested = role_of(name) is Role.UNDER_TEST
        if is_gain and not tested:
            continue
        style |= {} if numeric else {"linestyle": "none"}
        figure.add_key(style | {"color": GREY} if groups[1:] else style)
        colours = distinct_colours(len(groups)) if groups[1:] else [style["color"]]
        cells = [[sweep.estimate(row, name, quantity) for row in rows] for rows in groups]
        if groups[1:] and numeric and cells.count(cells[0]) == len(cells):
            colours = [GREY]  # The other keys do not affect this curve, so it is drawn once.
        for n, (rows, own, colour) in enumerate(zip(groups, cells, colours, strict=False)):
            x = _abscissa(sweep, rows) + (0 if numeric else ((n + 0.5) / len(groups) - 0.5) / 2)
            # A failed point leaves a gap, but a line passes a point that lacks its curve.
            kept = [i for i in np.argsort(x) if rows[i]["error"] or own[i][0] is not None]
            y, look = np.array([own[i][0] for i in kept], float), style | {"color": colour}
            figure.plot_curve(axes, x[kept], y, [own[i][1] for i in kept], look)
            points = zip(x[kept], y, (rows[i] for i in kept), strict=True)
            drawn[name].append([point for point in points if not point[2]["error"]])
            if quantity == "dof" and tested:
                limits = np.array([sweep.estimate(rows[i], name, "certified_dof")[0] for i in kept])
                axes.plot(x[kept], limits.astype(float), color=colour, **_CERTIFIED)
    _label(figure, axes, sweep, quantity, drawn)
    if is_gain:
        axes.axhline(1, color="black", linewidth=0.6)
    # The axis ends on ticks, so that every point lies between two of them.
    low, high = axes.get_ylim()
    low = low if is_gain else min(0, axes.dataLim.y0)
    ticks = MaxNLocator(9, steps=[1, 2, 5, 10]).tick_values(low, high)
    axes.set(yticks=ticks, ylim=(ticks[0], ticks[-1]))


def _label(
    figure: PaperFigure, axes: Axes, sweep: Sweep, quantity: str, drawn: dict[str, list[_Points]]
) -> None:
    """Name the SNR and the best baseline on the axis or, where they vary, beside the points."""
    curve, lines = next(iter(drawn.items()), ("", []))
    rows = [row for row in sweep.rows if not row["error"]]
    snr_db = [row["snr_db"] for row in rows]
    on_abscissa = sweep.keys[0] == SNR_KEY
    varies = not rows or np.ptp(snr_db) > SAME_SNR_DB
    snr = "each point's SNR" if varies else f"{np.mean(snr_db):z.0f} dB"
    best = {row["point"]: sweep.estimate(row, curve, f"{quantity}_over")[0] for row in rows}
    names = set(best.values()) - {None}
    over = LABELS[next(iter(names))] if len(names) == 1 else "the best baseline"
    axes.set_ylabel(QUANTITIES[quantity].format(snr=snr, over=over))

    def note(row: Row) -> str:
        at = f"{row['snr_db']:z.0f} dB" if varies and not on_abscissa else ""
        return f"{short_label(best[row['point']]) if len(names) > 1 else ''} {at}".strip()

    for line in lines[: len(COLOURS)]:
        figure.add_notes(axes, [(x, y, note(row)) for x, y, row in line if note(row)])


def _styles(sweep: Sweep) -> dict[str, Style]:
    """Each curve's style. If its label differs between points, it gets its built-in label."""
    styles = curve_styles(*sweep.summaries)
    for name, style in styles.items():
        if len({each.curves[name].label for each in sweep.summaries if name in each.curves}) > 1:
            style["label"] = LABELS.get(name, name)
    return styles


def _is_numeric(sweep: Sweep) -> bool:
    """Whether the first key's values are numbers, which a line may join."""
    values = (row[sweep.keys[0]] for row in sweep.rows)
    return all(type(value) in (int, float) and math.isfinite(value) for value in values)


def _abscissa(sweep: Sweep, rows: list[Row]) -> Real:
    """The position of each point of a group."""
    if not _is_numeric(sweep):
        return np.arange(len(rows), dtype=float)
    return np.array(
        [row["snr_db" if sweep.keys[0] == SNR_KEY else sweep.keys[0]] for row in rows], float
    )


def _scale_abscissa(axes: Axes, sweep: Sweep, ticks: list[str], slanted: bool) -> None:
    key = sweep.keys[0]
    axes.set_xlabel(_in_words(key))
    if ticks:
        step = math.ceil(len(ticks) / MAX_TICKS)
        slant: Style = {"rotation": 30, "ha": "right"} if slanted else {}
        axes.set_xticks(range(0, len(ticks), step), ticks[::step], **slant)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif key == SNR_KEY:
        axes.set_xlabel("SNR of one link at which the curves are compared (dB)")
    else:
        values = sorted({row[key] for row in sweep.rows})
        axes.update_datalim([(value, 1) for value in values], updatey=False)
        if 0 < LOGARITHMIC_SPAN * values[0] < values[-1]:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        elif all(isinstance(value, int) for value in values):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if values[-1] - values[0] <= MAX_TICKS:
                axes.set_xticks(values)


def _value_labels(sweep: Sweep, key: str) -> dict[str, str]:
    """Each value's label, by its text. A long list or table is named by its first point."""
    labels: dict[str, str] = {}
    for row in sweep.rows:
        text = value_text(row[key])
        unwieldy = len(text) > MAX_LABEL and isinstance(row[key], list | tuple | dict)
        labels.setdefault(
            text, f"as at point {row['point']}" if unwieldy else shortened(text, MAX_LABEL)
        )
    return labels


def _in_words(key: str) -> str:
    """Such as "Delay spread (ns)" for simulator.delay_spread_ns."""
    if key == "scheme.users":
        return "Number of users"
    *words, last = re.split(r"[._]", re.sub(r"^(simulator|experiment|scheme|radio)\.", "", key))
    unit = f" ({_UNITS[last]})" if last in _UNITS and words and "per" not in words else ""
    text = " ".join(_WORDS.get(word, word) for word in (words if unit else [*words, last]))
    return text[:1].upper() + text[1:] + unit

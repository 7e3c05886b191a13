"""The users' rates at the top of the window. The sum rate alone can hide a user with a low rate."""

import numpy as np

from testbed.report.figures.curves import plot_series
from testbed.report.figures.drawing import PaperFigure, new_plot
from testbed.report.figures.legend import with_legend
from testbed.report.figures.series import Series, at_top
from testbed.report.figures.styles import Style

MAX_STEPS = 300
"""A CDF of more rates is drawn through this many of them, evenly spaced in probability."""

_LINE_MARKERS, _MOST_POINTS = 6, 20


def user_rates(series: list[Series], plain: bool = False) -> PaperFigure:
    """Each user's range, quartiles and mean, for the curves under test and the best baseline.

    A series that is drawn as points has only the mean and its interval.
    """
    best = {each.curve.gain.over for each in series if each.curve.gain}
    series, at = at_top([s for s in series if s.tested or s.name in best or not best])
    looks = [(each.style["color"], each.key["label"]) for each in series]
    columns = list(dict.fromkeys(looks))
    most, pitch = max(each.summary.users for each in series), min(0.32, 0.8 / len(columns))
    figure, axes = new_plot()
    for each, look in zip(series, looks, strict=True):
        rates, colour = each.run.rates[each.name][:, each.curve.top].T, each.style["color"]
        x = np.arange(1, len(rates) + 1) + pitch * (columns.index(look) - (len(columns) - 1) / 2)
        means = rates.mean(axis=1, dtype=float)
        if not each.has_line:
            plot_series(axes, each, x, means, map(each.interval, rates))
            continue
        lowest, lower, upper, highest = np.quantile(rates, [0, 0.25, 0.75, 1], axis=1)
        width, alpha = min(8, 140 * pitch / most), 1 if each.has_markers else 0.3
        axes.vlines(x, lowest, highest, colour, linewidth=0.7, alpha=alpha, zorder=1)
        axes.vlines(x, lower, upper, colour, linewidth=width, alpha=alpha, zorder=1)
        # Where colours show the runs, only the marker identifies a curve.
        marker = each.key["marker"] if each.has_markers or each.runs else "_"
        size = width if marker == "_" else min(4, width + 1)
        face, edge = (colour, "white") if each.tested and each.has_markers else ("white", colour)
        axes.plot(x, means, ls="none", marker=marker, mfc=face, mec=edge, mew=0.6, ms=size)
    axes.set(xlabel="User", xticks=range(1, most + 1), xlim=(0.4, most + 0.6), ylabel=_label(at))
    axes.set_ylim(bottom=0)
    axes.grid(False, axis="x")
    return with_legend(figure, series)


def user_rate_cdf(series: list[Series], plain: bool = False) -> PaperFigure:
    """The empirical CDF of the rates of all users at all placements."""
    series, at = at_top(series)
    figure, axes = new_plot()
    for n, each in enumerate(series):
        rates = np.sort(each.run.rates[each.name][:, each.curve.top], axis=None)
        most = MAX_STEPS if each.has_line else _MOST_POINTS
        ranks = np.linspace(0, rates.size - 1, min(most, rates.size)).round().astype(int)
        x, shares = rates[ranks], (ranks + 1) / rates.size
        style: Style = {**each.style, "label": ""}
        if each.has_line:
            x, shares = np.r_[x[0], x], np.r_[0, shares]
            every = -(-ranks.size // _LINE_MARKERS)  # Staggered, so that close curves show all.
            style["markevery"] = 1 + every * (2 * n + 1) // (2 * len(series)), every
            style["drawstyle"] = "steps-post" if ranks.size == rates.size else "default"
        axes.plot(x, shares, **style, clip_on=False)
    axes.set(xlabel=_label(at), ylabel="CDF over users and placements", ylim=(0, 1.02))
    axes.set_xlim(left=0)
    return with_legend(figure, series)


def _label(at: str) -> str:
    return " ".join(filter(None, ["User's rate", at, "(bit per slot and subcarrier)"]))

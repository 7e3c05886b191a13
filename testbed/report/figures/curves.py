"""The figures against SNR: sum rate, gain, local slope and bit error rate."""

from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator
from numpy.typing import ArrayLike

from testbed.config.curves import LABELS, Role
from testbed.measurement import dof
from testbed.measurement.intervals import Interval
from testbed.report.figures.drawing import GREY, PaperFigure, new_plot
from testbed.report.figures.legend import with_legend
from testbed.report.figures.series import Series, common_note, common_window, only_run
from testbed.report.figures.styles import Style
from testbed.report.wording import estimate, ideal_equaliser

MAX_MARKERS = 30
SUM_RATE_LABEL = "Sum rate (bit per slot and subcarrier)"

LOWEST_CALCULATED_BER = 1e-6
"""The axis ends here. A formula gives rates as low as 10⁻²⁰⁰, which no experiment could check."""

_IDEAL: Style = {"linestyle": (0, (1, 1.5)), "linewidth": 0.7}
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def sum_rate(series: list[Series], plain: bool = False) -> PaperFigure:
    """Each curve, and in one run the ideal equaliser's on the same channels."""
    figure, axes = _against_snr(series, SUM_RATE_LABEL)
    for each in series:
        curve = each.curve
        plot_series(axes, each, curve.snr_db, curve.sum_rate, curve.sum_rate_ci)
        if only_run(series):
            _plot_ideal(axes, each, curve.snr_db, curve.ideal_sum_rate)
    _label_ideal(axes, series)
    axes.set_ylim(bottom=0)
    if not plain and common_window(series):
        series = list(map(_with_dof, series))
    return _with_window_and_legend(figure, series, plain)


def gain(series: list[Series], plain: bool = False) -> PaperFigure | None:
    """Each scheme's sum rate over that of the best baseline at each SNR, as in the tables.

    For a single scheme, thin lines give its ratios to the other baselines that come close.
    """
    gains = {each: each.gains() for each in series if each.curve.gain}
    if not gains:
        return None

    def over(each: Series) -> str:
        names = {found.over for found in gains[each] if found}
        return f"over {LABELS[names.pop()] if len(names) == 1 else 'the best baseline'}"

    shown, note = common_note(list(gains), over)
    figure, axes = _against_snr(shown, f"Gain in sum rate {note or 'over the best baseline'}")
    for each, found in gains.items():
        ratios = [np.nan if gain is None else gain.ratio for gain in found]
        plot_series(axes, each, each.curve.snr_db, ratios, (g.ci if g else None for g in found))
    for other in _close_baselines(series, *gains) if len(gains) == 1 else ():
        ratios = np.divide(shown[0].curve.sum_rate, np.maximum(other.curve.sum_rate, 1e-9)).tolist()
        label, colour = f"Over {other.curve.label}", other.style["color"]
        axes.plot(other.curve.snr_db, ratios, color=colour, linewidth=0.7, label=label)
    axes.axhline(1, color="black", linewidth=0.6)
    return _with_window_and_legend(figure, shown, plain)


def local_slope(series: list[Series], plain: bool = False) -> PaperFigure | None:
    """The slope between neighbouring powers, which falls where the error floor begins."""
    if not (
        series := [
            each for each in series if each.run.power_db.size > 1 and not each.curve.hard_decisions
        ]
    ):
        return None
    figure, axes = _against_snr(series, "Slope (bit per doubling of power)")
    certified = defaultdict(list)
    for each in series:
        octaves = np.diff(each.run.power_db) / dof.DB_PER_OCTAVE
        between_db = np.convolve(each.curve.snr_db, [0.5, 0.5], "valid")
        slopes = np.diff(each.sum_rates(), axis=0) / octaves[:, None]
        plot_series(axes, each, between_db, slopes.mean(axis=1), map(each.interval, slopes))
        if only_run(series):
            _plot_ideal(axes, each, between_db, np.diff(each.curve.ideal_sum_rate) / octaves)
        if each.tested:
            certified[each.curve.certified_dof].append(each)
    _label_ideal(axes, series)
    for limit, (first, *others) in certified.items():
        alone = len(certified) > 1 and all(s.style["color"] == first.style["color"] for s in others)
        colour = first.style["color"] if alone else GREY
        axes.axhline(float(Fraction(limit)), color=colour, lw=0.5, label=f"Certified {limit}")
    summary = series[0].summary
    if only_run(series) and (floor_db := summary.main.floor_snr_db) is not None:
        label = "Error floor" + f" of {summary.main.label}" * (len(summary.tested) > 1)
        axes.axvline(floor_db, color=GREY, linestyle="--", linewidth=0.7, label=label)
    return _with_window_and_legend(figure, series, plain)


def bit_error_rate(series: list[Series], plain: bool = False) -> PaperFigure | None:
    """The uncoded bit error rate. The logarithmic axis cannot show a point without errors."""
    lowest = {each: LOWEST_CALCULATED_BER * each.summary.calculated for each in series}
    if not any(ber > lowest[each] for each in series for ber in each.curve.ber):
        return None
    least = min(max(ber, 1.3 * lowest[each]) for each in series for ber in each.curve.ber if ber)
    series, modulation = common_note(series, _modulation)
    figure, axes = _against_snr(series, f"Bit error rate, uncoded {modulation}".strip())
    axes.set_yscale("log")
    axes.set_ylim(10 ** np.floor(np.log10(least) - 0.1), 1)
    for each in series:
        curve = each.curve
        plot_series(axes, each, curve.snr_db, [ber or np.nan for ber in curve.ber], curve.ber_ci)
    axes.yaxis.set_major_formatter(FuncFormatter(_power_of_ten))
    axes.yaxis.set_minor_locator(NullLocator())
    return _with_window_and_legend(figure, series, plain)


def plot_series(
    axes: Axes, series: Series, x: ArrayLike, values: ArrayLike, cis: Iterable[Interval]
) -> None:
    """Draw the points in the series' style. Each marker gets an error bar for its interval."""
    size = 3.2 if np.size(x) <= MAX_MARKERS else 1.0
    style: Style = {"markersize": size, **series.style, "label": ""}
    axes.plot(x, values, **style)
    if series.has_markers:
        bars = np.array([[*(ends or (np.nan, np.nan)), np.nan] for ends in cis]).ravel()
        colour = series.style["color"]
        axes.plot(np.repeat(x, 3), bars, "_-", color=colour, ms=size, mew=0.5, lw=0.5, zorder=1.9)


def _close_baselines(series: list[Series], tested: Series) -> list[Series]:
    """A baseline that is far behind would compress the axis around 1, the region of interest."""
    top = tested.curve.top
    least = max(curve.sum_rate[top] for curve in tested.summary.compared.values()) / 2
    own = (each for each in series if each.run is tested.run and each.curve.role is Role.BASELINE)
    return [each for each in own if each.curve.sum_rate[top] > least]


def _with_dof(series: Series) -> Series:
    """An entry that stands for several series has no one slope."""
    if series.runs or series.kind or (curve := series.curve).dof is None:
        return series
    shortest = min(estimate(curve.dof, curve.dof_ci)[0], f"{curve.dof:z.2f}", key=len)
    return series.noted(f"slope {shortest}")


def _modulation(series: Series) -> str:
    return series.run.bench.experiment.modulation.upper().replace("QAM", "-QAM")


def _power_of_ten(value: float, position: int) -> str:
    return "10" + str(round(np.log10(value))).translate(_SUPERSCRIPT)


def _against_snr(series: list[Series], label: str) -> tuple[PaperFigure, Axes]:
    figure, axes = new_plot()
    snr_db = np.concatenate([each.curve.snr_db for each in series])
    margin_db = max(1.0, 0.03 * np.ptp(snr_db))
    axes.set_xlim(min(snr_db) - margin_db, max(snr_db) + margin_db)
    kind = "Mean" if any(each.summary.calculated for each in series) else "Measured"
    axes.set(xlabel=f"{kind} SNR of one link (dB)", ylabel=label)
    axes.locator_params(nbins=8, steps=[1, 2, 5, 10])
    return figure, axes


def _plot_ideal(axes: Axes, series: Series, snr_db: ArrayLike, values: ArrayLike) -> None:
    axes.plot(snr_db, values, color=series.style["color"], **_IDEAL)


def _label_ideal(axes: Axes, series: list[Series]) -> None:
    if (run := only_run(series)) and run.power_db.size > 1:
        axes.plot([], [], color=GREY, label=f"Ideal {ideal_equaliser(series[0].summary)}", **_IDEAL)


def _with_window_and_legend(figure: PaperFigure, series: list[Series], plain: bool) -> PaperFigure:
    if not plain and (window := common_window(series)):
        figure.axes[0].axvspan(*window, color="#f1efe6", zorder=0, label="Fitted window")
    return with_legend(figure, series)

"""The figures of curves on common axes, from one run or from several."""

from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from radio.arrays import Real
from testbed.config.curves import LABELS, Role
from testbed.measurement import dof, verdict
from testbed.measurement.intervals import Interval, interval
from testbed.measurement.results import sum_rates
from testbed.report import wording
from testbed.report.figures import NothingToShowError, of_curves
from testbed.report.figures.drawing import GREY, PaperFigure, Style
from testbed.report.figures.styles import Series

SAME_SNR_DB = 1.5
"""SNRs this close share one label. The mean SNR of a few placements scatters by about as much."""

LOWEST_CALCULATED_BER = 1e-6
"""The axis ends here. A formula gives rates as low as 10⁻²⁰⁰, which no experiment could check."""

MAX_STEPS = 300
"""A CDF of more rates is drawn through this many of them, evenly spaced in probability."""

_IDEAL: Style = {"linestyle": (0, (1, 1.5)), "linewidth": 0.7}
_UNIT = "(bit per slot and subcarrier)"


@of_curves("sum-rate", "Sum rate")
def sum_rate(series: list[Series], plain: bool) -> PaperFigure:
    if not plain and _common_window(series):
        series = list(map(_with_slope, series))
    figure, axes = _against_snr(series, f"Sum rate {_UNIT}", plain)
    for each in series:
        curve = each.curve
        figure.plot_curve(axes, curve.snr_db, curve.sum_rate, curve.sum_rate_ci, each.style)
    figure.caption.append(
        "Each curve is the sum of the users' rates, averaged over the placements."
    )
    _plot_ideal(figure, series, lambda each: (each.curve.snr_db, each.curve.ideal_sum_rate))
    if any(each.curve.role is Role.CONTROL for each in series):
        figure.caption.append("With the antennas still, the masks do not align the interference.")
    axes.set_ylim(bottom=0)
    return figure


@of_curves("gain", "Gain")
def gain(series: list[Series], plain: bool) -> PaperFigure:
    if not (gains := {each: _gains(each) for each in series if each.curve.gain}):
        raise NothingToShowError("There is no gain to show.")
    best = list(dict.fromkeys(LABELS[g.over] for found in gains.values() for g in found if g))
    over = best[0] if len(best) == 1 else "the best baseline"
    first, others = next(iter(gains)), list[Series]()
    if len(gains) == 1 and _is_one_run(series):
        # The ratio to a baseline that is far behind would compress the axis around 1.
        rates = {s: s.curve.sum_rate[s.curve.top] for s in series if s.curve.role is Role.BASELINE}
        close = (each for each, rate in rates.items() if 2 * rate > max(rates.values()))
        others = [each for each in close if [LABELS[each.name]] != best]
    if others:
        figure, axes = _against_snr([first.noted(f"over {over}")], "Gain in sum rate", plain)
    else:
        figure, axes = _against_snr(list(gains), f"Gain in sum rate over {over}", plain)
    for each, found in gains.items():
        ratios, cis = (
            [g.ratio if g else np.nan for g in found],
            [g.ci if g else None for g in found],
        )
        figure.plot_curve(axes, each.curve.snr_db, ratios, cis, each.style)
    figure.caption.append(
        "This is the gain of the payload, before headers are charged, over the baseline that is "
        f"best at each SNR: {' or '.join(best)}. Above 1, a scheme is ahead."
    )
    if best[1:] and _is_one_run(series):
        points = zip(first.curve.snr_db, gains[first], strict=True)
        figure.add_notes(axes, [(x, g.ratio, wording.short_label(g.over)) for x, g in points if g])
    for other in others:
        ratios = list(np.divide(first.curve.sum_rate, np.maximum(other.curve.sum_rate, 1e-9)))
        look = {"color": other.style["color"], "label": f"Over {other.curve.label}"}
        axes.plot(other.curve.snr_db, ratios, linewidth=0.7, **look)
    axes.axhline(1, color="black", linewidth=0.6)
    return figure


@of_curves("user-rates", "Each user")
def user_rates(series: list[Series], plain: bool) -> PaperFigure:
    """For the curves under test and the best baseline. A sum rate can hide a user's low rate."""
    best = {each.curve.gain.over for each in series if each.curve.gain}
    shown = [s for s in series if s.curve.role is Role.UNDER_TEST or s.name in best or not best]
    series, label = _at_top(shown)
    figure, axes = _new_plot(series, "User", label)
    looks = [(each.style["color"], each.key["label"]) for each in series]
    columns = list(dict.fromkeys(looks))
    most, pitch = max(each.summary.users for each in series), min(0.32, 0.8 / len(columns))
    for each, look in zip(series, looks, strict=True):
        rates, colour = each.run.rates[each.name][:, each.curve.top].T, each.style["color"]
        x = np.arange(1, len(rates) + 1) + pitch * (columns.index(look) - (len(columns) - 1) / 2)
        width, style = min(8, 140 * pitch / most), each.style | {"linestyle": "none"}
        if each.has_line:
            lowest, lower, upper, highest = np.quantile(rates, [0, 0.25, 0.75, 1], axis=1)
            axes.vlines(x, lowest, highest, colour, linewidth=0.7, alpha=0.35, zorder=1)
            axes.vlines(x, lower, upper, colour, linewidth=width, alpha=0.35, zorder=1)
        if style["marker"] == "none":
            style |= {"marker": "_", "markersize": width}
        cis = [] if each.has_line else _intervals(each, rates)
        figure.plot_curve(axes, x, rates.mean(axis=1, dtype=float), cis, style)
    figure.caption.append("Each marker is a user's mean rate.")
    if any(each.has_line for each in series):
        figure.caption.append("A pale line spans all placements, and its box the middle half.")
    axes.set(xticks=range(1, most + 1), xlim=(0.4, most + 0.6), ylim=(0, None))
    axes.grid(False, axis="x")
    return figure


@of_curves("user-rate-cdf", "Distribution of the users' rates")
def user_rate_cdf(series: list[Series], plain: bool) -> PaperFigure:
    series, label = _at_top(series)
    figure, axes = _new_plot(series, label, "CDF over users and placements")
    for n, each in enumerate(series):
        rates = np.sort(each.run.rates[each.name][:, each.curve.top], axis=None)
        count = min(MAX_STEPS if each.has_line else 20, rates.size)
        ranks = np.linspace(0, rates.size - 1, count).round().astype(int)
        x, shares = rates[ranks], (ranks + 1) / rates.size
        style = each.style | {"markersize": 3.2, "clip_on": False}
        if each.has_line:
            x, shares = np.r_[x[0], x], np.r_[0, shares]
            every = -(-count // 6)  # The markers are staggered, so that those of close curves show.
            style["markevery"] = 1 + every * (2 * n + 1) // (2 * len(series)), every
            style["drawstyle"] = "steps-post" if count == rates.size else "default"
        figure.plot_curve(axes, x, shares, [], style)
    figure.caption.append(
        "Each curve gives the share of all users and placements whose rate is at most that on the "
        "axis. Its lower end shows the users that a scheme serves worst."
    )
    axes.set(xlim=(0, None), ylim=(0, 1.02))
    return figure


@of_curves("local-slope", "Local slope")
def local_slope(series: list[Series], plain: bool) -> PaperFigure:
    if not (
        series := [s for s in series if s.run.power_db.size > 1 and not s.curve.hard_decisions]
    ):
        raise NothingToShowError("A slope needs two powers, and rates without hard decisions.")

    def slopes(each: Series, rates: ArrayLike) -> tuple[Real, Real]:
        octaves = np.diff(each.run.power_db) / dof.DB_PER_OCTAVE
        return np.convolve(each.curve.snr_db, [0.5, 0.5], "valid"), np.diff(rates) / octaves

    figure, axes = _against_snr(series, "Slope (bit per doubling of power)", plain)
    for each in series:
        between_db, own = slopes(each, sum_rates(each.run.results, each.name))
        figure.plot_curve(axes, between_db, own.mean(axis=0), _intervals(each, own.T), each.style)
    figure.caption.append("This is the slope of the sum rate between neighbouring powers.")
    _plot_ideal(figure, series, lambda each: slopes(each, each.curve.ideal_sum_rate))
    tested = [each.curve for each in series if each.curve.role is Role.UNDER_TEST]
    limits = sorted({Fraction(curve.certified_dof) for curve in tested})
    label = f"Certified DoF {', '.join(map(str, limits))}"
    for limit in limits:
        axes.axhline(float(limit), color=GREY, linewidth=0.5, label=label)
    if not all(curve.decodable for curve in tested):
        figure.caption.append("Symbols that cannot be separated add no slope.")
    main = series[0].summary.main
    if _is_one_run(series) and main.floor_snr_db is not None:
        axes.axvline(main.floor_snr_db, color=GREY, ls="--", linewidth=0.7, label="Error floor")
        figure.caption.append(
            f"The error floor of {main.label} begins at {main.floor_snr_db:z.0f} dB, where the "
            "hardware's own errors equal the noise. Above it, more power adds little rate."
        )
    return figure


@of_curves("bit-error-rate", "Bit error rate")
def bit_error_rate(series: list[Series], plain: bool) -> PaperFigure:
    points = [
        (ber, LOWEST_CALCULATED_BER if each.summary.calculated or each.curve.omitted else 0)
        for each in series
        for ber in each.curve.ber
    ]
    if not any(ber > lowest for ber, lowest in points):
        if series[0].summary.calculated:
            raise NothingToShowError("It is below 10⁻⁶ at every power.")
        raise NothingToShowError("No bit was wrong at any power.")
    series, modulation = _common_note(series, _modulation)
    figure, axes = _against_snr(series, f"Bit error rate, uncoded {modulation}".strip(), plain)
    bottom = 10 ** np.floor(np.log10(min(max(b, 1.3 * low) for b, low in points if b)) - 0.1)
    axes.set(yscale="log", ylim=(bottom, 1))
    for each in series:
        errors = [ber or np.nan for ber in each.curve.ber]
        figure.plot_curve(axes, each.curve.snr_db, errors, each.curve.ber_ci, each.style)
    figure.caption.append("It covers all users and placements, so the worst links dominate it.")
    if any(ber < bottom for ber, _ in points):
        figure.caption.append("Points without errors, or below the axis, are left out.")
    # The house font has no superscript digits, and a second font or mathtext is slow to load.
    decades = np.arange(round(np.log10(bottom)), 1)
    axes.set_yticks(10.0**decades, ["10    "] * decades.size)
    axes.minorticks_off()
    raised: Style = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
    for decade in decades:
        axes.annotate(
            str(decade).replace("-", "−"), (0, 10.0**decade), (-12.5, 0), size=6, **raised
        )
    return figure


def _gains(series: Series) -> list[verdict.Gain | None]:
    """The gain at each power, by the function that gives it in the tables."""
    run, independent = series.run, series.summary.independent
    baselines = {curve.name: sum_rates(run.results, curve.name).T for curve in run.plan.baselines}
    return [
        verdict.gain(rates, {name: each[n] for name, each in baselines.items()}, 0, independent)
        for n, rates in enumerate(sum_rates(run.results, series.name).T)
    ]


def _intervals(series: Series, rows: Iterable[Real]) -> list[Interval]:
    return [interval(row) if series.summary.independent else None for row in rows]


def _is_one_run(series: list[Series]) -> bool:
    return len({each.run for each in series}) == 1


def _common_window(series: list[Series]) -> list[float]:
    """The SNRs between which the slopes were fitted, or none if the runs differ in them."""
    ends = np.array([np.take(s.curve.snr_db, [s.curve.fitted[0], s.curve.top]) for s in series])
    agree = all(s.curve.dof is not None for s in series) and np.ptp(ends, 0).max() < SAME_SNR_DB
    return list(ends.mean(axis=0)) if agree else []


def _common_note(series: list[Series], note: Callable[[Series], str]) -> tuple[list[Series], str]:
    """A fact for an axis's label if it holds for every series. Otherwise the legend gets it."""
    if len(notes := set(map(note, series))) == 1:
        return series, notes.pop()
    return [each.noted(note(each)) for each in series], ""


def _at_top(series: list[Series]) -> tuple[list[Series], str]:
    """The label for users' rates at the top of the window. It or the legend gives that SNR."""
    tops_db = {each: each.curve.snr_db[each.curve.top] for each in series}
    if np.ptp(values := list(tops_db.values())) < SAME_SNR_DB:
        return series, f"User's rate at {np.mean(values):z.0f} dB {_UNIT}"
    return [each.noted(f"at {at:z.0f} dB") for each, at in tops_db.items()], f"User's rate {_UNIT}"


def _with_slope(series: Series) -> Series:
    """A legend's entry that stands for several series gets no slope."""
    if series.run_key or series.is_line_or_points or (curve := series.curve).dof is None:
        return series
    shortest = min(wording.estimate(curve.dof, curve.dof_ci)[0], f"{curve.dof:z.2f}", key=len)
    return series.noted(f"slope {shortest}")


def _modulation(series: Series) -> str:
    return series.run.bench.experiment.modulation.upper().replace("QAM", "-QAM")


def _new_plot(series: list[Series], x_label: str, y_label: str) -> tuple[PaperFigure, Axes]:
    """Empty axes, and the legend's entries for these series."""
    figure = PaperFigure()
    for key in [each.key for each in series] + [s.run_key for s in series if s.run_key]:
        figure.add_key(key)
    for kind in (each for each in series if each.is_line_or_points):
        look = {"marker": "none"} if kind.has_line else {"marker": "o", "linestyle": "none"}
        figure.add_key({"label": kind.summary.evidence.capitalize(), **look})
    figure.axes[0].set(xlabel=x_label, ylabel=y_label)
    return figure, figure.axes[0]


def _against_snr(series: list[Series], label: str, plain: bool) -> tuple[PaperFigure, Axes]:
    kind = "Mean" if any(each.summary.calculated for each in series) else "Measured"
    figure, axes = _new_plot(series, f"{kind} SNR of one link (dB)", label)
    snr_db = np.concatenate([each.curve.snr_db for each in series])
    margin_db = max(1.0, 0.04 * np.ptp(snr_db))
    axes.set_xlim(min(snr_db) - margin_db, max(snr_db) + margin_db)
    axes.locator_params(nbins=8, steps=[1, 2, 5, 10])
    if not plain and (window := _common_window(series)):
        axes.axvspan(window[0], window[1], color="#f1efe6", zorder=0, label="Fitted window")
    return figure, axes


def _plot_ideal(
    figure: PaperFigure,
    series: list[Series],
    ideal: Callable[[Series], tuple[ArrayLike, ArrayLike]],
) -> None:
    """In a figure of one run, add each curve's `ideal` points as a dotted line."""
    if _is_one_run(series) and np.size(ideal(series[0])[0]) > 1:
        for each in series:
            figure.axes[0].plot(*ideal(each), color=each.style["color"], **_IDEAL)
        name = wording.ideal_equaliser(series[0].summary)
        figure.add_key({"label": f"Ideal {name}", **_IDEAL})
        figure.caption.append(
            f"Dotted lines are ideal {name} on the same channels, with perfect channel knowledge "
            "and none of the hardware's errors."
        )

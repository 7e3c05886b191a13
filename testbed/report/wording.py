"""Puts a summary's numbers into sentences for the pages, and into the terminal's table."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import zip_longest

from rich.cells import cell_len

from testbed.config.curves import LABELS
from testbed.measurement.intervals import Interval
from testbed.measurement.summary import CurveSummary, Pair, Summary, UserRates
from testbed.measurement.verdict import (
    ENOUGH_PLACEMENTS,
    MOST_LOST,
    RESOLUTION,
    Doubt,
    Gain,
    doubt_about,
    outcome,
)

_DOUBTS: dict[Doubt, str] = {
    "lost_frames": f"more than {MOST_LOST:.0%} of the frames were lost",
    "dependent_placements": "the placements are not independent draws",
    "few_placements": f"a decision takes at least {ENOUGH_PLACEMENTS} placements",
    "": "the interval of the net gain includes 1",
}

_EQUALISERS = {"zf": "zero-forcing", "mmse": "MMSE", "sic": "MMSE-SIC"}

_TDMA_VARIANTS = {
    "equal_average_power": "TDMA at equal average power",
    "tdma_best_mode": "TDMA in its strongest mode",
}


def counted(number: int, noun: str) -> str:
    """Such as "1 placement" and "30 placements"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def curve_name(summary: Summary, name: str) -> str:
    """The curve's label, with its stored name if that differs: "Antennas still (static)"."""
    label = summary.curves[name].label
    return label if label.lower() == name.lower() else f"{label} ({name})"


def main_name(summary: Summary) -> str:
    """The main curve's label inside a sentence. One that the user chose keeps its capitals."""
    label = summary.main.label
    return label.lower() if label == LABELS[next(iter(summary.curves))] else label


def short_label(name: str) -> str:
    """A built-in curve's label, or its stored name if the label is too long to stand by a point."""
    return LABELS[name] if len(LABELS[name]) < 10 else name


def equaliser(curve: CurveSummary) -> str:
    return _EQUALISERS.get(curve.equaliser, curve.equaliser)


def ideal_equaliser(summary: Summary) -> str:
    """The equaliser that gives the ideal rates. For a custom equaliser, that is zero-forcing."""
    names = {_EQUALISERS.get(c.equaliser, _EQUALISERS["zf"]) for c in summary.tested.values()}
    return names.pop() if len(names) == 1 else "equalisation"


def certificate(curve: CurveSummary) -> str:
    """Such as "4/3 = 1.33", followed by any reservation."""
    limit = "" if curve.certificate_exact else ", by singular values"
    return fraction(curve.certified_dof) + (limit if curve.decodable else ", does not decode")


def assumptions(summary: Summary) -> list[str]:
    """What a calculation takes for granted. A run has no such sentences."""
    assumed = "The calculation assumes perfect channel knowledge and synchronisation."
    return [assumed] if summary.calculated else []


def estimate(value: float, ci: Interval) -> tuple[str, str]:
    """A value and its interval, to the precision that the interval supports, rounded outwards."""
    if not ci:
        return f"{value:z.2f}", ""
    digits = _supported_digits(ci, 1e-3)
    low, high = _outwards(ci, digits)
    short = min(digits, 2)
    places = short if low <= round(value, short) <= high else digits
    return f"{value:z.{places}f}", f"{low:z.{digits}f} to {high:z.{digits}f}"


def ratio(value: float, ci: Interval) -> tuple[str, str]:
    """Like `estimate`, with enough digits to show on which side of 1 the interval lies."""
    if not ci:
        return estimate(value, ci)
    digits = max(2, _supported_digits(ci, RESOLUTION))
    while outcome(ci) != outcome(_outwards(ci, digits)) and digits < 6:
        digits += 1
    low, high = _outwards(ci, digits)
    return f"{value:z.{digits}f}", f"{low:z.{digits}f} to {high:z.{digits}f}"


def with_interval(texts: tuple[str, str], words: str = "95% interval ") -> str:
    """An `estimate` or a `ratio` as one text."""
    shown, ends = texts
    return f"{shown} ({words}{ends})" if ends else shown


def paired_outcome(ci: Interval, placements: int, *summaries: Summary) -> str:
    """What the interval of a ratio between two schemes shows, by the rules of the verdict."""
    doubts = [each.verdict.doubt for each in summaries if each.verdict and each.verdict.doubt]
    independent = all(each.independent for each in summaries)
    if doubt := doubts[0] if doubts else doubt_about(placements, independent, 1):
        return f"undecided, because {_DOUBTS[doubt]}"
    return {"beats": "better", "loses": "worse", "undecided": "not distinguishable"}[outcome(ci)]


def _supported_digits(ci: list[float], finest: float) -> int:
    return max(1, -math.floor(math.log10(max((ci[1] - ci[0]) / 2, finest))))


def _outwards(ci: list[float], digits: int) -> list[float]:
    scale = 10**digits
    return [math.floor(ci[0] * scale + 1e-6) / scale, math.ceil(ci[1] * scale - 1e-6) / scale]


def placements(summary: Summary) -> str:
    """Such as "29 placements, 1 failed"."""
    failed = f", {summary.placements_failed} failed" if summary.placements_failed else ""
    return counted(summary.placements, "placement") + failed


def verdict(summary: Summary) -> str:
    """The summary's verdict as a sentence or two, or why there is none."""
    tested = summary.best
    if not (found := summary.verdict):
        if tested.hard_decisions:
            return f"{tested.label} makes hard decisions, so it is compared by its bit error rate."
        return "Every baseline has a rate of zero, so there is no gain."
    baseline = f"{summary.curves[found.over].label}, the best baseline"
    if found.outcome == "undecided":
        return f"{tested.label} against {baseline}, is undecided, because {_DOUBTS[found.doubt]}."
    if found.outcome == "beats":
        return f"{tested.label} beats {baseline}, after each pays for its header."
    text = f"{tested.label} loses to {baseline}, after each pays for its header."
    ahead = tested.gain and outcome(tested.gain.ci) == "beats"
    return f"{text} It is ahead on the payload alone." if ahead else text


def other_warnings(summary: Summary) -> list[str]:
    """The warnings without their copies of the findings, which are shown separately."""
    copies = {finding.text for finding in summary.findings}
    return [warning for warning in summary.warnings if warning not in copies]


def chosen_modes(user: UserRates, most: int = 3) -> str:
    """A receiver's most frequent choices, such as "3+1 (9×), 2+4 (5×), …"."""
    ranked = sorted(user.chosen_modes.items(), key=lambda choice: -choice[1])
    shown = [f"{modes.replace(' ', '+')} ({count}×)" for modes, count in ranked[:most]]
    return ", ".join([*shown, "…"] if len(ranked) > most else shown)


def stamp(summary: Summary, shown: int | None = None) -> str:
    """The line that heads a figure, which may show only some of the placements."""
    part = f"{shown:,} of " if shown and shown < summary.placements else ""
    size = f"{summary.users} users, {part}{placements(summary)}"
    return f"{summary.evidence.capitalize()}: {size}{'' if summary.complete else ', cut short'}"


def fraction(value: Fraction | str, digits: int = 2) -> str:
    """Such as "4/3 = 1.33"."""
    value = Fraction(value)
    return str(value) if value.denominator == 1 else f"{value} = {float(value):.{digits}f}"


def shortened(text: str, length: int = 36) -> str:
    """The end of a long text, because paths differ at their ends."""
    return text if len(text) <= length else f"…{text[1 - length :]}"


def crossovers(summary: Summary) -> dict[str, str]:
    """Where the main curve overtakes each baseline, and then each calculated variant of TDMA."""
    snr_db, variants = summary.main.snr_db, summary.crossover_db

    def where(crossover_db: float | None) -> str:
        if len(snr_db) < 2:
            return "unknown: it takes two powers"
        if crossover_db is None:
            return "not at the SNRs that could be compared"
        if crossover_db <= snr_db[0]:
            return f"ahead already at {crossover_db:z.0f} dB, the lowest SNR"
        return f"above {crossover_db:z.1f} dB"

    rows = {curve_name(summary, name): where(at) for name, at in summary.overtakes_db.items()}
    return rows | {label: where(variants[key]) for key, label in _TDMA_VARIANTS.items() if variants}


def result_table(summary: Summary) -> str:
    """The `headline`, the tables of curves and of users, and the warnings."""
    lines = headline(summary)
    if summary.curves:
        tables = [aligned(_curves(summary), 2), aligned(_users(summary), 1)]
        if len(summary.tested) > 1:
            tables.insert(0, aligned(_tested(summary), 3))
        for table in tables:
            lines += ["", *table]
        lines += ["", *_error_floors(summary)]
    return "\n".join([*lines, *other_warnings(summary)]).rstrip()


def headline(summary: Summary) -> list[str]:
    """A line each for the run, the best scheme's slope and gains, the verdict and the findings."""
    size = f"{summary.users} users, {placements(summary)}"
    lines = [f"{summary.name} ({summary.evidence}): {size}"]
    if summary.curves:
        best = summary.best
        whose = f" for {best.label}" if len(summary.tested) > 1 else ""
        lines[0] += f", certified DoF {fraction(best.certified_dof)}{whose}"
        low_db, top_db = best.snr_db[best.fitted[0]], best.snr_db[best.top]
        if best.dof is not None:
            slope = with_interval(estimate(best.dof, best.dof_ci))
            lines.append(f"Slope {slope}{whose}, fitted from {low_db:z.0f} to {top_db:z.0f} dB.")
        if (gain := best.gain) and (net := best.net_gain):
            lines.append(f"Gain  {_ratio(gain)} over {gain.over}, at {top_db:z.0f} dB.")
            lines.append(f"Net   {_ratio(net)} over {net.over}, after each pays for its header.")
        lines.append(verdict(summary))
        lines += [
            f"{summary.curves[pair.curve].label} over {summary.main.label}: {_ratio(pair)} at "
            f"{top_db:z.0f} dB, on the same placements: "
            f"{paired_outcome(pair.ci, summary.placements, summary)}."
            for pair in summary.pairs
        ]
    findings = [f"[{finding.code}] {finding.text}" for finding in summary.findings]
    return lines + assumptions(summary) + findings


def _ratio(gain: Gain | Pair, words: str = "95% interval ") -> str:
    return with_interval(ratio(gain.ratio, gain.ci), words)


def _error_floors(summary: Summary) -> Iterator[str]:
    """Those of the curves under test, and the best baseline's if it is lower than the main one."""
    curves, main_db = list(summary.tested.values()), summary.main.floor_snr_db or math.inf
    best = summary.curves[summary.gain.over] if summary.gain else None
    if best and best.floor_snr_db is not None and best.floor_snr_db < main_db:
        curves.append(best)
    for curve in (curve for curve in curves if curve.floor_snr_db is not None):
        alone = curve is summary.main and len(summary.tested) == 1
        start = "The" if alone else f"For {curve.label}, the"
        yield f"{start} error floor begins at {curve.floor_snr_db:.0f} dB."


def _tested(summary: Summary) -> Iterator[Sequence[str]]:
    yield "under test", "equaliser", "certified DoF", "gain", "net gain"
    for curve in summary.tested.values():
        gains = (curve.gain, curve.net_gain)
        cells = (f"{_ratio(gain, '')} over {gain.over}" if gain else "none" for gain in gains)
        yield curve.label, equaliser(curve), certificate(curve), *cells


def _curves(summary: Summary) -> Iterator[Sequence[str]]:
    lost_title = "" if summary.calculated else "frames lost"
    yield "curve", "", "slope", "95% interval", "sum rate", "net bit/s/Hz", "BER", lost_title
    for name, curve in summary.curves.items():
        slope = ("none", "") if curve.dof is None else estimate(curve.dof, curve.dof_ci)
        rate = f"{curve.sum_rate[curve.top]:.2f} bit at {curve.snr_db[curve.top]:z.0f} dB"
        net, ber = f"{curve.net_sum_rate[curve.top]:.2f}", f"{curve.ber[curve.top]:.1e}"
        lost = f"{curve.frames_lost} of {curve.frames}" if curve.frames else ""
        yield name, curve.label, *slope, rate, net, ber, lost


def _users(summary: Summary) -> Iterator[Sequence[str]]:
    users, (_, *additional) = summary.main.users, summary.tested
    others = additional + ([summary.gain.over] if summary.gain else [])
    own, whose = (summary.main.label, f" by {summary.main.label}") if additional else ("bit", "")
    modes = f"modes chosen{whose}" if users[0].chosen_modes else ""
    yield "user", own, "deviation", "lowest", *others, modes
    for n, user in enumerate(users):
        rates = [user.rate, user.deviation, user.lowest]
        rates += [summary.curves[name].users[n].rate for name in others]
        cells = ("" if rate is None else f"{rate:.2f}" for rate in rates)
        yield str(n + 1), *cells, chosen_modes(user)


def aligned(rows: Iterable[Sequence[str]], texts: int = 0) -> list[str]:
    """The rows as lines. The first `texts` columns are aligned left, and the others right."""
    columns = []
    for n, column in enumerate(zip_longest(*rows, fillvalue="")):
        width = max(map(cell_len, column))
        gaps = ((cell, " " * (width - cell_len(cell))) for cell in column)
        columns.append([cell + gap if n < texts else gap + cell for cell, gap in gaps])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]

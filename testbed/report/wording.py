"""Puts a summary's numbers into words, for the report and the terminal."""

import math
from fractions import Fraction

from testbed.config.curves import LABELS, MAIN
from testbed.measurement.intervals import Interval
from testbed.measurement.summary import CurveSummary, Summary, UserRates
from testbed.measurement.verdict import (
    ENOUGH_PLACEMENTS,
    MOST_LOST,
    RESOLUTION,
    Doubt,
    doubt_about,
    outcome,
)
from testbed.report.pairing import EQUAL_SNR_DB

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
    """The main curve's label inside a sentence. A user's own keeps its capitals."""
    label = summary.main.label
    return label.lower() if label == LABELS[MAIN] else label


def obtained(summary: Summary) -> str:
    return "calculated" if summary.calculated else "measured"


def equaliser(curve: CurveSummary) -> str:
    return _EQUALISERS.get(curve.equaliser, curve.equaliser)


def ideal_equaliser(summary: Summary) -> str:
    """The equaliser that gives the ideal rates. A user's own is compared with zero-forcing."""
    names = {_EQUALISERS.get(c.equaliser, _EQUALISERS["zf"]) for c in summary.tested.values()}
    return names.pop() if len(names) == 1 else "equalisation"


def certificate(curve: CurveSummary) -> str:
    """Such as "4/3 = 1.33", with what limits it."""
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
    """The same with all the digits that it takes to see the interval, and its side of 1."""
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


def snr_pair(snr_db: float, over_db: float) -> str:
    """The SNR of a paired ratio, or both runs' if they differ."""
    if abs(snr_db - over_db) < EQUAL_SNR_DB:
        return f"{over_db:z.0f} dB"
    return f"{snr_db:z.1f} dB against {over_db:z.1f} dB"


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
    failed = summary.placements_failed
    return counted(summary.placements, "placement") + f", {failed} failed" * bool(failed)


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
    return ", ".join(shown + ["…"] * (len(ranked) > most))


def stamp(summary: Summary) -> str:
    """The line that heads every figure."""
    size = f"{summary.users} users, {placements(summary)}"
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
            return f"ahead already at {crossover_db:z.0f} dB, the lowest SNR {obtained(summary)}"
        return f"above {crossover_db:z.1f} dB"

    rows = {curve_name(summary, name): where(at) for name, at in summary.overtakes_db.items()}
    return rows | {label: where(variants[key]) for key, label in _TDMA_VARIANTS.items() if variants}

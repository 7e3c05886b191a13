"""Puts a summary's numbers into words, for the report and the terminal."""

import math
from fractions import Fraction
from itertools import chain

from testbed.config.curves import LABELS, MAIN
from testbed.measurement.pairing import EQUAL_SNR_DB
from testbed.measurement.summary import CurveSummary, Gain, Interval, Summary, UserRates

RESOLUTION = 1e-5
"""A ratio this close to 1 counts as 1, since a calculation stores its rates in single precision."""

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
    """What a calculation leaves out. A run has no such sentences."""
    if not summary.calculated:
        return []
    keys = ", ".join(summary.not_modelled)
    ideal = "The calculation assumes perfect channel knowledge and synchronisation."
    return [ideal, *[f"It does not model these keys of the bench: {keys}."] * bool(keys)]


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
    while _side_of_one(ci) != _side_of_one(_outwards(ci, digits)) and digits < 6:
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


def outcome(ci: Interval, *summaries: Summary) -> str:
    """What the interval of a paired ratio shows, in these runs."""
    if not ci:
        return "too few placements to tell"
    if any(map(_repeats, summaries)):
        return "undecided, since the placements repeat"
    return ("not distinguishable", "better", "worse")[_side_of_one(ci)]


def _supported_digits(ci: list[float], finest: float) -> int:
    return max(1, -math.floor(math.log10(max((ci[1] - ci[0]) / 2, finest))))


def _outwards(ci: list[float], digits: int) -> list[float]:
    scale = 10**digits
    return [math.floor(ci[0] * scale + 1e-6) / scale, math.ceil(ci[1] * scale - 1e-6) / scale]


def _side_of_one(ci: list[float]) -> int:
    return (ci[0] > 1 + RESOLUTION) - (ci[1] < 1 - RESOLUTION)


def _repeats(summary: Summary) -> bool:
    return any(finding.code == "repeated_placements" for finding in summary.findings)


def placements(summary: Summary) -> str:
    """Such as "29 placements, 1 failed"."""
    failed = summary.placements_failed
    return counted(summary.placements, "placement") + f", {failed} failed" * bool(failed)


def verdict(summary: Summary) -> str:
    """Whether the main curve beat the best baseline, in a sentence or two."""
    strongest = summary.usually_strongest
    add_strongest = f'add "{strongest}" to experiment.baselines'
    if not summary.gains:
        if summary.compared:
            return "Every baseline has a rate of zero, so there is no gain."
        return f"No baseline was {obtained(summary)}, so there is no gain: {add_strongest}."
    (gain, net), *over_limit = summary.gains
    repeated = _repeats(summary)
    proven = not repeated and all(map(_above_one, chain(*summary.gains)))
    result = "loses to" if gain.ratio < 1 else "beats" if proven else "is ahead of"
    best = curve_name(summary, gain.over)
    text = f"{summary.main.label} {result} {best}, the best baseline {obtained(summary)}"
    if loses(summary) and gain.ratio >= 1:
        text += ", on the payload alone. After paying for the header it loses"
        text += ", but that interval includes 1" * bool(net.ci and net.ci[1] >= 1)
    elif repeated:
        text += ", but the placements repeat, so this may not hold at others"
    elif not gain.ci:
        text += ", on too few placements to tell"
    elif gain.ci[0] <= 1 <= gain.ci[1]:
        text += ", but the interval includes 1"
    elif gain.ratio >= 1 and not _above_one(net):
        text += ", but the net gain's interval includes 1"
    elif gain.ratio >= 1 and not proven:
        text += f". That is no win, because it does not surely pass {over_limit[0][0].over}"
    if strongest not in summary.curves and gain.ratio >= 1:
        text += f". {LABELS[strongest]} is usually stronger: {add_strongest}"
    return f"{text}."


def loses(summary: Summary) -> bool:
    """Whether a baseline is ahead, on the payload or after the header."""
    return any(gain.ratio < 1 for gain in (summary.gain, summary.net_gain) if gain)


def _above_one(gain: Gain) -> bool:
    return gain.ci is not None and gain.ci[0] > 1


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

"""Turns several runs into one list of series, for any figure of curves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING

from testbed.config.curves import CONTROL, Role
from testbed.report.figures.drawing import GREY
from testbed.report.figures.series import Series
from testbed.report.figures.styles import Style, curve_style, distinct_colours
from testbed.report.pairing import same_baseline, same_curve, same_hardware
from testbed.report.wording import shortened

if TYPE_CHECKING:
    from testbed.report.run import Run

_LINE: Style = {"marker": "none"}
_POINTS: Style = {"linestyle": "none", "markersize": 3.6}
_CONTROLS: list[Style] = [{}, {"marker": "<", "linestyle": "--"}, {"marker": ">", "linestyle": ":"}]
"""Each main scheme has a control of its own, so a few of them get a style each."""


@dataclass
class _Entry:
    """One legend entry: a curve, with any calculation of it. `owners` are the labels of its runs.

    `drawn` holds a run and its name for the curve, by whether that run is a calculation.
    """

    label: str
    role: Role
    name: str
    owners: list[str]
    drawn: dict[bool, tuple[Run, str]]


def overlay(runs: Mapping[str, Run], names: Collection[str]) -> list[Series]:
    """The named curves of runs, which are given by their labels.

    Each entry has a style of its own. If a baseline has several entries, colours show the runs
    instead. Beside measurements, a calculation is a line, and the measurements are points.
    """
    entries = _entries(runs, names)
    kinds = {label: run.typed_summary.evidence for label, run in runs.items()}
    measured = [kinds[label] for label, run in runs.items() if not run.typed_summary.calculated]
    mixed, measured = 0 < len(measured) < len(runs), list(dict.fromkeys(measured))
    shown = {n: shortened(n) + f" ({kinds[n]})" * (len(measured) > 1) for n in runs}
    owners = {tuple(e.owners): " and ".join(shown[n] for n in e.owners) for e in entries}
    colours = dict(zip(owners, distinct_colours(len(owners)), strict=True))
    compared = Counter(entry.name for entry in entries if entry.role is not Role.UNDER_TEST)
    by_run = compared.pop(CONTROL, 0) > len(_CONTROLS) or max(compared.values(), default=0) > 1
    controls = iter(_CONTROLS)

    series, places, numbers = [], dict[str, int](), count()
    for entry in entries:
        own, label = tuple(entry.owners), entry.label
        if not by_run and (len(own) < len(runs) or len(measured) > 1):
            label = owners[own] if own == (label,) else f"{label}, {owners[own]}"
        # Where colours show the runs, a scheme has one marker in all of them.
        identity = entry.label if by_run else str(id(entry))
        if entry.role is Role.UNDER_TEST and identity not in places:
            places[identity] = next(numbers)
        style = curve_style(entry.name, places.get(identity), by_run) | {"label": label}
        style |= next(controls) if entry.role is Role.CONTROL and not by_run else {}
        forms = {each: (_LINE if each else _POINTS) if mixed else {} for each in entry.drawn}
        key = style | (forms[next(iter(forms))] if len(forms) == 1 and not by_run else {})
        coloured = {"color": colours[own], "linewidth": 3, "label": owners[own]} if by_run else None
        for calculated, (run, name) in entry.drawn.items():
            kind = run.typed_summary.evidence if calculated or len(measured) == 1 else "measured"
            explained = {"marker": "o", "label": kind.capitalize()} | forms[calculated]
            series.append(
                Series(
                    run,
                    name,
                    style | forms[calculated] | ({"color": colours[own]} if by_run else {}),
                    {"color": GREY} | key,
                    coloured,
                    {"color": GREY} | explained if mixed else None,
                )
            )
    return series


def _entries(runs: Mapping[str, Run], names: Collection[str]) -> list[_Entry]:
    """The curves under test, then the baselines, and then the control."""
    entries: list[_Entry] = []
    for owner, run in runs.items():
        summary = run.typed_summary
        for name in (name for name in summary.curves if name in names):
            curve, kind = summary.curves[name], summary.calculated
            if not (entry := _entry_for(entries, owner, run, name)):
                entries.append(entry := _Entry(curve.label, curve.role, name, [], {}))
            entry.owners.append(owner)
            entry.drawn.setdefault(kind, (run, name))
    return sorted(entries, key=lambda entry: list(Role).index(entry.role))


def _entry_for(entries: list[_Entry], owner: str, run: Run, name: str) -> _Entry | None:
    """The entry that already draws this baseline, or else that lacks this kind of its curve."""
    kind, counterparts = run.typed_summary.calculated, []
    for entry in (entry for entry in entries if owner not in entry.owners):
        if kind not in entry.drawn:
            if same_curve(*entry.drawn[not kind], run, name):
                counterparts.append(entry)
        elif entry.name == name and same_baseline(entry.drawn[kind][0], run, name):
            return entry
    return max(
        counterparts,
        key=lambda entry: (same_hardware(entry.drawn[not kind][0], run), entry.name == name),
        default=None,
    )

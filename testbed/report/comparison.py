"""Several runs in common figures, tables and one page."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from testbed.config.curves import CONTROL, Role
from testbed.errors import InputError
from testbed.measurement.summary import COLUMNS
from testbed.report import figures, wording
from testbed.report.figures.drawing import GREY, PaperFigure, Style, house_style
from testbed.report.figures.styles import Series, curve_style, distinct_colours
from testbed.report.pairing import EQUAL_SNR_DB, Pairing, same_curve, same_hardware
from testbed.report.run import Run
from testbed.report.writing import page
from testbed.storage.exports import csv_bytes
from testbed.storage.run_folder import write_whole

NAME, DEFAULT_FIGURE = "compare", "sum-rate"

_LINE: Style = {"marker": "none"}
_POINTS: Style = {"linestyle": "none"}
_CONTROL_MARKERS = "^<>"
"""Each main scheme has a control of its own, so up to three get a marker each."""


@dataclass(frozen=True)
class Comparison:
    """`runs` holds the runs by their labels. `curves` and `figures` name those to draw."""

    folder: Path
    runs: dict[str, Run]
    curves: tuple[str, ...]
    figures: tuple[str, ...] = (DEFAULT_FIGURE,)
    plain: bool = False

    @cached_property
    def _pairing(self) -> Pairing:
        return Pairing(self.runs)

    def table(self) -> list[dict[str, Any]]:
        """Every run's `Run.table`, with its label in the column `run`."""
        return [{"run": label} | row for label, run in self.runs.items() for row in run.table()]

    def pairs(self) -> list[dict[str, Any]]:
        """The paired ratios between runs that share their channels, as in `pairs.csv`."""
        return [dict(row) for row in self._pairing.rows]

    def describe(self) -> str:
        """Each run's slope, gain, findings and warnings, and then how the runs pair, as text."""
        parts = [
            "\n  ".join([label, *wording.headline(summary), *wording.other_warnings(summary)])
            for label, summary in ((n, run.typed_summary) for n, run in self.runs.items())
        ]
        paired = [*self._pairing.remarks, *map(_pair_sentence, self.pairs())]
        return "\n\n".join([*parts, "\n".join(paired)]).rstrip()

    def figure(
        self, name: str | None = None, *, stamp: bool = True, plain: bool | None = None
    ) -> PaperFigure:
        """Any figure of curves, as for `Run.figure`. The default is the first of `figures`."""
        if not (entry := figures.entry(name := name or self.figures[0])).of_curves:
            others = ", ".join(n for n, each in figures.catalogue().items() if each.of_curves)
            raise InputError(
                f"the figure {name!r} has no curves on common axes, so it cannot be overlaid. Draw "
                f"each run's with `bia figures`, or choose from {others}."
            )
        kinds = dict.fromkeys(run.typed_summary.evidence for run in self.runs.values())
        text = f"{' and '.join(kinds).capitalize()}: {wording.counted(len(self.runs), 'run')}"
        try:
            with house_style():
                figure = entry.function(
                    list(self._series()), self.plain if plain is None else plain
                )
                return figure.finish(text, stamp)
        except figures.NothingToShowError as reason:
            raise InputError(f"these curves have nothing to show in {name!r}. {reason}") from None

    def write(self, formats: Sequence[str], stamp: bool) -> None:
        """Write the figures, the CSV files and the page into `folder`."""
        write_whole(self.folder / f"{NAME}.csv", csv_bytes(("run", *COLUMNS), self.table()))
        if pairs := self.pairs():
            write_whole(self.folder / "pairs.csv", csv_bytes(list(pairs[0]), pairs))
        drawn = {}
        for name in self.figures:
            figure = self.figure(name, stamp=stamp)
            stem = NAME if name == DEFAULT_FIGURE else f"{NAME}-{name}"
            file = figure.write(self.folder, stem, formats)[0].name
            drawn[name] = figures.entry(name).title, figure, file
        values = {"runs": self.runs, "remarks": self._pairing.remarks, "pairs": pairs}
        text = page("compare.html", figures=drawn, snr_text=_snr_text, **values)
        write_whole(self.folder / f"{NAME}.html", text)

    def _series(self) -> Iterator[Series]:
        """Each legend entry has a style. If a baseline has several entries, colours show the runs.

        Where there are both, a calculation is drawn as lines and a measurement as points.
        """
        entries, summaries = self._entries(), {n: run.typed_summary for n, run in self.runs.items()}
        mixed = len({summary.calculated for summary in summaries.values()}) > 1
        shown = {label: wording.shortened(label) for label in self.runs}
        if tagged := len({each.evidence for each in summaries.values() if not each.calculated}) > 1:
            shown = {
                label: f"{text} ({summaries[label].evidence})" for label, text in shown.items()
            }
        owners = {
            entry.owners: " and ".join(map(shown.__getitem__, entry.owners)) for entry in entries
        }
        colours = dict(zip(owners, distinct_colours(len(owners)), strict=True))
        compared = Counter(entry.name for entry in entries if entry.role is not Role.UNDER_TEST)
        controls, markers = compared.pop(CONTROL, 0), iter(_CONTROL_MARKERS)
        by_run = controls > len(_CONTROL_MARKERS) or max(compared.values(), default=0) > 1
        places: dict[object, int] = {}
        for n, entry in enumerate(entries):
            own, label, place, run_key = entry.owners, entry.label, None, None
            if not by_run and (len(own) < len(self.runs) or tagged):
                label = owners[own] if own == (label,) else f"{label}, {owners[own]}"
            if entry.role is Role.UNDER_TEST:
                # Where colours show the runs, a scheme has the same marker in all of them.
                place = places.setdefault(label if by_run else n, len(places))
            style = key = curve_style(entry.name, place) | {"label": label}
            if by_run:
                style, key = style | {"color": colours[own]}, key | {"color": GREY}
                run_key = {"color": colours[own], "linewidth": 3, "label": owners[own]}
            elif entry.role is Role.CONTROL:
                style["marker"] = next(markers)
            for calculated, (owner, name) in entry.drawn.items():
                form = (_LINE if calculated else _POINTS) if mixed else {}
                own_key = key | form if len(entry.drawn) == 1 and not by_run else key
                yield Series(self.runs[owner], name, style | form, own_key, run_key)

    def _entries(self) -> list["_Entry"]:
        """The curves under test, then the baselines, and then the controls."""
        entries: list[_Entry] = []
        for owner, run in self.runs.items():
            for name, curve in run.typed_summary.curves.items():
                if name in self.curves:
                    if not (entry := self._entry_for(entries, owner, name)):
                        entries.append(entry := _Entry(curve.label, curve.role, name, (), {}))
                    entry.owners += (owner,)
                    entry.drawn.setdefault(run.typed_summary.calculated, (owner, name))
        return sorted(entries, key=lambda entry: list(Role).index(entry.role))

    def _entry_for(self, entries: list["_Entry"], owner: str, name: str) -> "_Entry | None":
        """The entry that already draws this baseline, or else one that draws its counterpart.

        The counterpart of a measured curve is a calculation of it, and the reverse.
        """
        run, counterparts = self.runs[owner], []
        calculated = run.typed_summary.calculated
        for entry in (entry for entry in entries if owner not in entry.owners):
            other, other_name = entry.drawn.get(calculated) or entry.drawn[not calculated]
            if calculated in entry.drawn:
                if other_name == name and self._pairing.same_baseline(other, owner, name):
                    return entry
            elif same_curve(self.runs[other], other_name, run, name):
                counterparts.append(
                    ((same_hardware(self.runs[other], run), other_name == name), entry)
                )
        return max(counterparts, key=lambda each: each[0])[1] if counterparts else None

    def _repr_png_(self) -> bytes:
        return self.figure().content("png", dpi=150)


@dataclass
class _Entry:
    """One legend entry: a curve, with any calculation of it. `owners` are the labels of its runs.

    `drawn` holds a run's label and its name for the curve, by whether that run is a calculation.
    """

    label: str
    role: Role
    name: str
    owners: tuple[str, ...]
    drawn: dict[bool, tuple[str, str]]


def _snr_text(row: dict[str, Any]) -> str:
    """The SNR of a paired ratio, or both runs' if they differ."""
    if abs(row["snr_db"] - row["over_snr_db"]) < EQUAL_SNR_DB:
        return f"{row['over_snr_db']:z.0f} dB"
    return f"{row['snr_db']:z.1f} dB against {row['over_snr_db']:z.1f} dB"


def _pair_sentence(row: dict[str, Any]) -> str:
    ci = None if row["ratio_low"] is None else [row["ratio_low"], row["ratio_high"]]
    return (
        f"{row['label']} in {row['run']} over {row['over_label']} in {row['over_run']}: "
        f"{wording.with_interval(wording.ratio(row['ratio'], ci))} at {_snr_text(row)}, "
        f"on {wording.counted(row['placements'], 'paired placement')}: {row['verdict']}."
    )

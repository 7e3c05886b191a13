"""Several runs in common figures, tables and one page."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.measurement.channel_distance import shared_placements
from testbed.measurement.summary import COLUMNS
from testbed.report import wording
from testbed.report.figures import catalogue
from testbed.report.figures.drawing import PaperFigure, house_style
from testbed.report.figures.overlay import overlay
from testbed.report.page import page
from testbed.report.pairing import PairedRatio, UnpairedError, paired_ratios
from testbed.report.result_table import headline
from testbed.report.run import Run
from testbed.storage.csv_text import csv_bytes
from testbed.storage.run_folder import write_whole

NAME = "compare"
DEFAULT_FIGURE = "sum-rate"
PAIR_COLUMNS = (
    *("run", "evidence", "curve", "label", "over_run", "over_evidence", "over", "over_label"),
    *("snr_db", "over_snr_db", "placements", "ratio", "ratio_low", "ratio_high", "verdict"),
)


@dataclass(frozen=True)
class Comparison:
    """`runs` holds the runs by their labels. `curves` and `figures` name those to draw."""

    folder: Path
    runs: dict[str, Run]
    curves: tuple[str, ...]
    figures: tuple[str, ...] = (DEFAULT_FIGURE,)
    plain: bool = False

    def table(self) -> list[dict[str, Any]]:
        """Every run's `Run.table`, with its label in the column `run`."""
        return [{"run": label} | row for label, run in self.runs.items() for row in run.table()]

    def pairs(self) -> list[dict[str, Any]]:
        """The paired ratios between runs that share their channels, as in `pairs.csv`."""
        return [dict(row) for row in self._pairing[0]]

    def describe(self) -> str:
        """Each run's slope, gain, findings and warnings, and then how the runs pair, as text."""
        parts = [
            "\n  ".join([label, *headline(summary), *wording.other_warnings(summary)])
            for label, summary in ((n, run.typed_summary) for n, run in self.runs.items())
        ]
        paired = [*self.shared_channels(), *map(_pair_sentence, self.pairs()), *self._pairing[1]]
        return "\n\n".join([*parts, "\n".join(paired)]).rstrip()

    def shared_channels(self) -> list[str]:
        """For each later run, whether it has the same channels as an earlier one."""
        sentences, runs = [], list(self.runs.items())
        for n, (label, run) in enumerate(runs[1:], 1):
            counts = {name: shared_placements(run.channels, r.channels) for name, r in runs[:n]}
            other = max(counts, key=counts.__getitem__)
            if counts[other]:
                first = "first " * (len(run.channels) < run.typed_summary.placements)
                sentences.append(
                    f"{label} shares its channels with {other} at {counts[other]} of its {first}"
                    f"{wording.counted(len(run.channels), 'placement')}."
                )
            else:
                sentences.append(
                    f"{label} shares no channels with {' or '.join(counts)}, so part of any "
                    "difference is due to the draws."
                )
        return sentences

    def figure(
        self, name: str | None = None, *, stamp: bool = True, plain: bool | None = None
    ) -> PaperFigure:
        """Any figure of curves, as for `Run.figure`. The default is the first of `figures`."""
        catalogue.check_name(name := name or self.figures[0])
        if name not in catalogue.OF_SERIES:
            raise InputError(
                f"the figure {name!r} has no curves on common axes, so it cannot be overlaid. Draw "
                f"each run's with `bia figures`, or choose from {', '.join(catalogue.OF_SERIES)}."
            )
        kinds = dict.fromkeys(run.typed_summary.evidence for run in self.runs.values())
        text = f"{' and '.join(kinds).capitalize()}: {wording.counted(len(self.runs), 'run')}"
        with house_style():
            series = overlay(self.runs, self.curves)
            if figure := catalogue.OF_SERIES[name](series, self.plain if plain is None else plain):
                return figure.stamp(text, stamp)
        raise InputError(f"these curves have nothing to show in {name!r}. Each report says why.")

    def write(self, formats: Sequence[str], stamp: bool) -> None:
        """Write the figures, the CSV files and the page into `folder`."""
        write_whole(self.folder / f"{NAME}.csv", csv_bytes(("run", *COLUMNS), self.table()))
        if pairs := self.pairs():
            write_whole(self.folder / "pairs.csv", csv_bytes(PAIR_COLUMNS, pairs))
        images = {}
        for name in self.figures:
            figure = self.figure(name, stamp=stamp)
            stem = NAME if name == DEFAULT_FIGURE else f"{NAME}-{name}"
            images[name] = figure.write(self.folder, stem, formats)[0].name, figure.embedded()
        shared = [*self.shared_channels(), *self._pairing[1]]
        text = page("compare.html", runs=self.runs, images=images, shared=shared, pairs=pairs)
        write_whole(self.folder / f"{NAME}.html", text)

    @cached_property
    def _pairing(self) -> tuple[list[dict[str, Any]], list[str]]:
        """Each run's ratios to the first earlier one that it pairs with, and why some have none."""
        rows, unpaired, labels = [], [], list(self.runs)
        for n, label in enumerate(labels):
            reasons = []
            for other in labels[:n]:
                try:
                    ratios = paired_ratios(self.runs[label], self.runs[other])
                except UnpairedError as error:
                    reasons.append(f"{label} cannot be paired with {other}, because {error}.")
                else:
                    rows += [self._row(label, other, ratio) for ratio in ratios]
                    break
            else:
                unpaired += reasons
        return rows, unpaired

    def _row(self, label: str, other: str, pair: PairedRatio) -> dict[str, Any]:
        own, over = self.runs[label].typed_summary, self.runs[other].typed_summary
        cells = (
            *(label, own.evidence, pair.curve, own.curves[pair.curve].label),
            *(other, over.evidence, pair.over, over.curves[pair.over].label),
            *(pair.snr_db, pair.over_snr_db, pair.placements),
            *(pair.ratio, *(pair.ci or (None, None))),
            wording.paired_outcome(pair.ci, pair.placements, own, over),
        )
        return dict(zip(PAIR_COLUMNS, cells, strict=True))

    def _repr_png_(self) -> bytes:
        return self.figure().content("png", dpi=150)


def _pair_sentence(row: dict[str, Any]) -> str:
    ci = None if row["ratio_low"] is None else [row["ratio_low"], row["ratio_high"]]
    return (
        f"{row['label']} in {row['run']} over {row['over_label']} in {row['over_run']}: "
        f"{wording.with_interval(wording.ratio(row['ratio'], ci))} "
        f"at {wording.snr_pair(row['snr_db'], row['over_snr_db'])}, "
        f"on {wording.counted(row['placements'], 'paired placement')}: {row['verdict']}."
    )

"""Overlays runs: the Python form of `bia compare`."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from testbed.config.curves import MAIN
from testbed.errors import InputError
from testbed.report.comparison import DEFAULT_FIGURE, NAME, Comparison
from testbed.report.figures.drawing import check_formats
from testbed.report.figures.styles import curve_styles
from testbed.report.run import Run, load_run
from testbed.storage.run_folder import claimed, occupied, write_whole


def compare(
    runs: Sequence[str | Path | Run],
    out: str | Path | None = None,
    *,
    labels: Sequence[str] = (),
    curves: Sequence[str] = (),
    figures: Sequence[str] = (),
    formats: Sequence[str] = ("pdf",),
    stamp: bool = True,
    plain: bool = False,
) -> Comparison:
    """Write the runs' curves into `out` as common figures, CSV files and one page.

    `labels` name the runs, in place of their folders. `curves` selects curves by their name, label
    or construction. `figures` names those to draw, in place of the sum rate. `formats` are pdf, svg
    or png. `stamp` and `plain` are as for `Run.figure`. Repeating the call finishes an interrupted
    comparison.
    """
    kinds = check_formats(formats)
    if isinstance(runs, str | Path | Run) or not runs:
        raise InputError("give a list of the runs to compare.")
    loaded = [run if isinstance(run, Run) else load_run(run) for run in runs]
    for run in loaded:
        if not run.typed_summary.curves:
            raise InputError(f"{run.folder} has no finished placement to compare. Leave it out.")
    labels = labels or _folder_labels([run.folder.resolve() for run in loaded])
    if not len(labels) == len(set(labels)) == len(loaded):
        raise InputError(f"give {len(loaded)} different labels, one for each run, or none.")
    shown = _selected_curves(loaded, _listed(curves))
    names = tuple(dict.fromkeys(map(str.lower, _listed(figures)))) or (DEFAULT_FIGURE,)
    draft = Comparison(Path(), dict(zip(labels, loaded, strict=True)), shown, names, plain)
    for name in names:
        draft.figure(name)  # One that cannot be drawn is refused before anything is written.
    folders = {label: str(run.folder.resolve()) for label, run in draft.runs.items()}
    request = json.dumps({"runs": folders, "curves": shown, "figures": names}, indent=1).encode()

    def continues(folder: Path) -> bool:
        began, finished = folder / f"{NAME}.json", (folder / f"{NAME}.html").exists()
        if finished or not began.is_file() or began.read_bytes() != request:
            raise occupied(folder)
        return True

    with claimed(out, NAME, continues) as (folder, _):
        write_whole(folder / f"{NAME}.json", request)
        comparison = replace(draft, folder=folder)
        comparison.write(kinds, stamp)
    return comparison


def _selected_curves(runs: list[Run], asked: Sequence[str]) -> tuple[str, ...]:
    """The names of the curves asked for. A name has priority over a label or a construction."""
    summaries = [run.typed_summary for run in runs]
    present = list(curve_styles(*summaries))
    aliases = [(c.label, name) for summary in summaries for name, c in summary.curves.items()]
    for run, summary in zip(runs, summaries, strict=True):
        aliases.append((summary.construction, MAIN))
        aliases += [(entry.construction or entry.name, entry.name) for entry in run.bench.curves]
    selected = set()
    for text in asked:
        named = {name for name in present if name.casefold() == text.casefold()}
        matches = named or {name for alias, name in aliases if alias.casefold() == text.casefold()}
        if not matches:
            raise InputError(f"no run has a curve {text!r}. Choose from {', '.join(present)}.")
        selected |= matches
    return tuple(name for name in present if name in selected or not asked)


def _listed(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _folder_labels(folders: list[Path]) -> list[str]:
    """The shortest endings of the paths that all differ."""
    for depth in range(1, max(len(folder.parts) for folder in folders) + 1):
        labels = [str(Path(*folder.parts[-depth:])) for folder in folders]
        if len(set(labels)) == len(labels):
            return labels
    raise InputError("a run is named twice. Name each once.")

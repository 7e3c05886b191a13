"""Overlays runs: the Python form of `bia compare`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from testbed.errors import InputError
from testbed.report.comparison import DEFAULT_FIGURE, Comparison
from testbed.report.figures.drawing import check_formats
from testbed.report.figures.styles import curve_styles
from testbed.report.run import Run, load_run
from testbed.storage.run_folder import new_folder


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

    `labels` name the runs, in place of their folders. `curves` limits the figures to those named.
    `figures` names those to draw, in place of the sum rate. `formats` are pdf, svg or png. `stamp`
    and `plain` are as for `Run.figure`.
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
    present = list(curve_styles(*(run.typed_summary for run in loaded)))
    asked = [name.casefold() for name in _listed(curves)]
    if unknown := [name for name in asked if name not in map(str.casefold, present)]:
        raise InputError(f"no run has a curve {unknown[0]!r}. Choose from {', '.join(present)}.")
    shown = tuple(name for name in present if not asked or name.casefold() in asked)
    names = tuple(dict.fromkeys(map(str.lower, _listed(figures)))) or (DEFAULT_FIGURE,)
    draft = Comparison(Path(), dict(zip(labels, loaded, strict=True)), shown, names, plain)
    for name in names:
        draft.figure(name)  # One that cannot be drawn is refused before anything is written.
    comparison = replace(draft, folder=new_folder(out, "compare"))
    comparison.write(kinds, stamp)
    return comparison


def _listed(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _folder_labels(folders: list[Path]) -> list[str]:
    """The shortest endings of the paths that all differ."""
    for depth in range(1, max(len(folder.parts) for folder in folders) + 1):
        labels = [str(Path(*folder.parts[-depth:])) for folder in folders]
        if len(set(labels)) == len(labels):
            return labels
    raise InputError("a run is named twice. Name each once.")

"""A sweep's folder: a list of points, and a run folder for each. docs/sweeps.md describes it."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from testbed import migration
from testbed.backends import CALCULATED
from testbed.commands.sweep.grid import value_text
from testbed.commands.sweep.table import (
    Sweep,
    note_keys_without_effect,
    point_folder,
    result_columns,
    results,
)
from testbed.config.run_plan import RunPlan
from testbed.errors import InputError
from testbed.measurement.summary import Summary
from testbed.report.run import load_run
from testbed.storage.manifest import Manifest, changes, check_equalisers, listed, versions_of
from testbed.storage.records import FORMAT
from testbed.storage.run_folder import BENCH, FIGURES, check_format, stored_plan

GRID = "sweep.json"
ERROR = "error.txt"


class StoredPoint(msgspec.Struct):
    """`left_out` says why each curve that the point lacks is left out, by the curve's name."""

    text: str
    values: dict[str, Any]
    bench: str
    left_out: dict[str, str]


class Grid(msgspec.Struct):
    """The content of `sweep.json`."""

    points: list[StoredPoint]
    calculated: bool
    format: int = FORMAT

    @classmethod
    def read(cls, folder: Path) -> "Grid":
        path = folder / GRID
        try:
            stored = migration.sweep(json.loads(path.read_bytes()), folder)
            check_format(path, stored["format"])
            return msgspec.convert(stored, cls)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{folder} is not a sweep's folder: it has no {GRID}.") from error
        except (ValueError, KeyError, TypeError, AttributeError, msgspec.ValidationError) as error:
            raise InputError(f"{path} is damaged: {error}.") from error


def is_sweep(folder: Path) -> bool:
    return (folder / GRID).exists()


def point_changes(place: Path, plan: RunPlan) -> dict[str, Any]:
    """How `plan` differs from the point that is stored in `place`, as in `manifest.changes`."""
    try:
        stored, manifest = stored_plan(place), Manifest.read(place)
    except InputError:  # The point is missing or damaged, and will be stored again.
        return {}
    changed = changes(stored, manifest, plan)
    if not changed and any(curve.own_equaliser for curve in plan.tested):
        check_equalisers(place, stored.bench.versions, versions_of(plan, manifest.kind))
    return changed


def check_same(folder: Path, grid: Grid, plans: Mapping[int, RunPlan | str]) -> None:
    """Refuse to resume the sweep in `folder` with other points than it began with."""
    stored, fix = Grid.read(folder), "Resume it as it began, or name another folder."
    if grid.calculated != stored.calculated:
        how, flag = ("calculated", "with") if stored.calculated else ("simulated", "without")
        raise InputError(
            f"{folder} holds a {how} sweep. Resume it {flag} --calculate, or name another folder."
        )
    if [point.text for point in grid.points] != [point.text for point in stored.points]:
        raise InputError(f"{folder} was swept over another grid, which {GRID} lists. {fix}")
    for number, plan in plans.items():
        place = point_folder(folder, number)
        if isinstance(plan, str):
            if (place / BENCH).exists():
                raise InputError(f"{folder} had another bench at point {number}: {plan} {fix}")
        elif changed := point_changes(place, plan):
            if not any(isinstance(value, Path) for value in changed.values()):
                fix = f"To resume it as it began, add {as_arguments(changed)}."
            raise InputError(f"{folder} was swept with another bench: {listed(changed)}. {fix}")


def as_arguments(values: dict[str, Any]) -> str:
    """The `--set` arguments that give keys these values."""
    return " ".join(f"--set '{k}={'' if v is None else value_text(v)}'" for k, v in values.items())


def point_result(place: Path) -> Summary | str:
    """A finished point's summary, or else why it has none."""
    with contextlib.suppress(OSError):
        return (place / ERROR).read_text("utf-8", "replace").strip()
    try:
        summary = load_run(place).typed_summary
    except InputError as error:
        return str(error)
    return summary if summary.complete else "it is not finished. Resume the sweep."


def load_sweep(folder: str | Path) -> Sweep:
    """Load a sweep, finished or not. A point without results has an `error` in their place."""
    return gathered(Path(folder), Grid.read(Path(folder)), {})


def gathered(folder: Path, grid: Grid, known: Mapping[int, Summary]) -> Sweep:
    """The table of a sweep's points. The summaries that are `known` are not read again."""
    evidence = CALCULATED if grid.calculated else "simulated"
    rows, summaries = [], []
    for number, point in enumerate(grid.points, 1):
        cells = {"point": number, "bench": point.bench, "evidence": evidence, **point.values}
        result = known.get(number) or point_result(point_folder(folder, number))
        if isinstance(result, str):
            cells["error"] = result
        else:
            notes = [f"The curve {name} is left out: {why}" for name, why in point.left_out.items()]
            cells |= results(result, point.left_out, notes)
            summaries.append(result)
        rows.append(cells)
    keys = tuple(grid.points[0].values)
    empty = dict.fromkeys(["point", "bench", "evidence", *keys, *result_columns(summaries)])
    rows = [empty | cells for cells in rows]
    note_keys_without_effect(rows, keys)
    return Sweep(folder, keys, rows, tuple(summaries))


def save_figures(folder: Path, out: Path | None, formats: Sequence[str], stamp: bool) -> list[Path]:
    """Draw a stored sweep's figures into `out`, or else into its `figures/`."""
    from testbed.commands.sweep.plot import quantities
    from testbed.report.figures.drawing import check_formats

    kinds, out, done = check_formats(formats), out or folder / FIGURES, load_sweep(folder)
    if out.is_file():
        raise InputError(f"{out} is a file. Name a folder for the figures.")
    names = ["sweep", *(quantity.replace("_", "-") for quantity in quantities(done))]
    return [path for n in names for path in done.figure(n, stamp=stamp).write(out, n, kinds)]

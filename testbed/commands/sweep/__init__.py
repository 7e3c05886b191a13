"""Runs or calculates a grid of benches into one table: the Python form of `bia sweep`."""

import contextlib
import dataclasses
import json
import logging
import shutil
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path

import cloudpickle
import msgspec
from numpy.typing import ArrayLike

from testbed.commands.sweep import folder as stored
from testbed.commands.sweep.folder import ERROR, GRID, Grid, StoredPoint, point_folder
from testbed.commands.sweep.grid import Point, Vary, grid_points, point_text
from testbed.commands.sweep.plans import Plans, plan_points, with_checked_functions
from testbed.commands.sweep.table import Sweep, table_csv
from testbed.commands.sweep.workers import OUTPUTS, Cluster, Files, Job, Local, outcomes
from testbed.config.bench import bundled_path, scheme_file
from testbed.config.overrides import Overrides, parse_overrides
from testbed.config.request import BenchSource, Equaliser, GivenCurves, Request, SchemeSource
from testbed.config.run_plan import RunPlan
from testbed.errors import InputError, RunError
from testbed.measurement.summary import Summary
from testbed.storage.manifest import MANIFEST, Kind
from testbed.storage.run_folder import BENCH, SUMMARY, claimed, occupied, store_plan, write_whole

MANY_POINTS = 100
"""Checking more points than this takes long enough to be announced."""

_log = logging.getLogger("testbed")


def sweep(
    bench: BenchSource,
    vary: Vary,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    scheme: SchemeSource | None = None,
    channels: ArrayLike | None = None,
    equaliser: Equaliser | None = None,
    curves: GivenCurves | None = None,
    calculate: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    formats: Sequence[str] = ("pdf",),
    stamp: bool = True,
) -> Sweep:
    """Run a `sim` bench, or `calculate` any bench, at every combination of the values in `vary`.

    `vary` is a list of "section.key=A,B,…", or a mapping from keys to their values. Points run on
    local `workers`, or on the Dask cluster at `scheduler`, with the same results. A point that
    fails is counted in `Sweep.failed`, and raises nothing. `resume` runs what `out` still lacks.
    `scheme`, `channels`, `equaliser` and `curves` are as for `run`, but any scheme may be a
    function of the number of users. `formats` and `stamp` are as for `Run.save_figures`.
    """
    _check_workers(workers, scheduler)
    request = Request.of(bench, overrides, seed, scheme, channels, equaliser, curves)
    request, points = with_checked_functions(request), grid_points(vary, request.changes)
    if not calculate and (
        backends := {_top_level(request, p, "backend") for p in points} - {"sim"}
    ):
        raise InputError(
            f"{request.origin}: only simulated benches can be swept, and the backend here is "
            f"{min(backends)}. Use --set backend=sim, or --calculate."
        )
    if len(points) > MANY_POINTS:
        _log.info("Checking %d points.", len(points))
    plans, left_out = plan_points(request, points, calculate)
    # Matplotlib takes a second to import, so a faulty grid is refused before that.
    from testbed.commands.sweep.plot import write_figures
    from testbed.report.figures.drawing import check_formats

    kinds, restored = check_formats(formats), {}
    if resume:
        if not out:
            raise InputError("name the sweep to resume with --out.")
        Grid.read(Path(out))
        is_bundled = request.path and request.path == bundled_path(str(bench))
        if is_bundled and (restored := _as_it_began(Path(out), plans)):
            with contextlib.suppress(InputError):  # The check of sameness then says what differs.
                changes = [*parse_overrides(restored), *request.changes]
                as_begun = dataclasses.replace(request, changes=changes)
                plans, left_out = plan_points(as_begun, points, calculate)
    grid = Grid([], calculate)
    for number, point in enumerate(points, 1):
        values, name = {c.key: c.value for c in point}, _top_level(request, point, "name")
        grid.points.append(StoredPoint(point_text(point), values, name, left_out.get(number, {})))

    def continues(folder: Path) -> bool:
        if not resume:
            raise occupied(folder, resumable=stored.is_sweep(folder))
        stored.check_same(folder, grid, plans)
        return True

    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(contextlib.closing(Cluster(scheduler))) if scheduler else None
        folder, _ = stack.enter_context(claimed(out, f"sweep-{grid.points[0].bench}", continues))
        if restored:
            _log.warning("The sweep resumes as it began, with %s.", stored.as_arguments(restored))
        try:
            write_whole(folder / GRID, json.dumps(msgspec.to_builtins(grid), indent=1) + "\n")
            (scratch := (folder / ".scratch").resolve()).mkdir(exist_ok=True)
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            pool = cluster or stack.enter_context(contextlib.closing(Local(workers, scratch)))
            done = stored.gathered(folder, grid, _run_points(folder, grid, plans, pool))
            write_whole(folder / "sweep.csv", table_csv(done))
            write_whole(folder / "sweep.txt", f"{done.describe()}\n")
            write_figures(done, kinds, stamp)
            return done
        except (RunError, KeyboardInterrupt) as error:
            raise type(error)(
                f"{str(error) or 'interrupted.'}\nFinished points are kept. To continue, repeat "
                f"the command with --out {folder} --resume"
            ) from error


def _check_workers(workers: object, scheduler: str | None) -> None:
    if workers is None:
        return
    if isinstance(workers, bool) or not isinstance(workers, Integral) or int(workers) < 1:
        raise InputError(f"--workers: expected a whole number from 1, got {workers!r}.")
    if scheduler:
        raise InputError(
            "--workers counts local workers, but the cluster at --scheduler has its own. Keep one."
        )


def _top_level(request: Request, point: Point, key: str) -> str:
    """The value of a key outside any section, even if the point's bench is invalid."""
    values = {change.key: change.value for change in (*request.changes, *point)}
    return str(values.get(key, getattr(request.bench, key)))


def _as_it_began(folder: Path, plans: Plans) -> dict[str, object]:
    """A bundled bench may change between releases, so keys that are not set take stored values."""
    for number, plan in plans.items():
        if isinstance(plan, RunPlan) and ((place := point_folder(folder, number)) / BENCH).exists():
            return {
                key: value
                for key, value in stored.point_changes(place, plan).items()
                # Curves and equalisers can name code, which is never imported from a folder.
                if not (isinstance(value, Path) or key == "curves" or key.endswith("equaliser"))
            }
    return {}


def _run_points(
    folder: Path, grid: Grid, plans: Plans, pool: Local | Cluster
) -> dict[int, Summary]:
    """Run the points that have no results yet, and return the summaries of all that then do."""
    kind: Kind = "calculation" if grid.calculated else "run"
    finished, jobs, copies = {}, {}, dict[Path, Path]()
    for number, plan in plans.items():
        place, point = point_folder(folder, number), grid.points[number - 1]
        if isinstance(plan, str):
            write_whole(place / ERROR, f"{plan}\n")
            _log.info("Point %d (%s) cannot run: %s", number, point.text, plan)
        elif isinstance(summary := stored.point_result(place), Summary):
            # The stored summary may be damaged, so it is written again from the results.
            write_whole(place / SUMMARY, json.dumps(summary.as_dict(), indent=1) + "\n")
            finished[number] = summary
        else:
            for name in (*OUTPUTS, ERROR):
                (place / name).unlink(missing_ok=True)
            kept = store_plan(place, plan, kind, copies)
            pickled = cloudpickle.dumps(dataclasses.replace(kept, given=None))
            jobs[number] = Job((place / MANIFEST).read_bytes(), pickled, plan.given, plan.users)
        if names := ", ".join(point.left_out):
            _log.info("Point %d (%s) leaves out %s.", number, point.text, names)
    total = len(finished) + len(jobs)
    _log.info("Running %d of %d points, into %s.", len(jobs), len(plans), folder)
    for count, (number, outcome) in enumerate(outcomes(pool, jobs), len(finished) + 1):
        place, text = point_folder(folder, number), grid.points[number - 1].text
        if isinstance(outcome, str):
            write_whole(place / ERROR, f"{outcome}\n")
            _log.info("[%d/%d] Point %d (%s) failed: %s", count, total, number, text, outcome)
        else:
            for name, content in outcome.items():
                write_whole(place / name, content)
            finished[number] = msgspec.json.decode(outcome[SUMMARY], type=Summary)
            _log.info("[%d/%d] Point %d (%s) is done.", count, total, number, text)
    return finished

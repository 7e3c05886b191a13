"""Checks a sweep's points, runs them, and stores each result as it arrives."""

import contextlib
import dataclasses
import json
import logging
import shutil
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path

import msgspec
from numpy.typing import ArrayLike

from radio.receive.own_equaliser import OwnEqualiser
from testbed.commands.sweep.folder import (
    ERROR,
    GRID,
    Grid,
    StoredPoint,
    as_arguments,
    check_same,
    gathered,
    is_sweep,
    point_changes,
    point_folder,
    point_result,
)
from testbed.commands.sweep.grid import Point, Vary, grid_points
from testbed.commands.sweep.plans import Checked, Planner, SchemeSource, SweptCurves
from testbed.commands.sweep.table import Sweep, table_csv
from testbed.commands.sweep.workers import OUTPUTS, Cluster, Files, Job, Local, outcomes
from testbed.config.bench import Bench
from testbed.config.bundled import bundled_benches
from testbed.config.channels.load import ChannelReader
from testbed.config.load import read_source
from testbed.config.overrides import Overrides, parse_overrides
from testbed.config.own_equaliser import packed, with_equaliser
from testbed.config.run_plan import RunPlan
from testbed.errors import InputError, RunError
from testbed.measurement.summary import Summary
from testbed.storage.manifest import MANIFEST, Kind, scheme_file
from testbed.storage.provenance import software_versions
from testbed.storage.run_folder import BENCH, SUMMARY, claimed, occupied, store_plan, write_whole

SCRATCH = ".scratch"
MANY_POINTS = 100
"""Checking more points than this takes long enough to be announced."""

_log = logging.getLogger("testbed")


def sweep(
    bench: str | Path | Bench,
    vary: Vary,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    scheme: SchemeSource | None = None,
    channels: ArrayLike | None = None,
    equaliser: str | OwnEqualiser | None = None,
    curves: SweptCurves | None = None,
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
    points = grid_points(vary, overrides := with_equaliser(overrides, equaliser), seed)
    source, origin = read_source(bench)
    fixed = {change.path: change.value for change in parse_overrides(overrides)}

    def top_level(point: Point, key: str) -> str:
        """The value of a key outside any section, even if the point's bench is invalid."""
        return str(point.values.get(key, fixed.get((key,), getattr(source, key))))

    if not calculate and (backends := {top_level(p, "backend") for p in points} - {"sim"}):
        raise InputError(
            f"{origin}: only simulated benches can be swept, and the backend here is "
            f"{min(backends)}. Use --set backend=sim, or --calculate."
        )
    planner = Planner(bench, scheme, ChannelReader(channels), equaliser, curves or {}, calculate)
    if len(points) > MANY_POINTS:
        _log.info("Checking %d points.", len(points))
    checked, restored = planner.check(points), dict[str, object]()
    # Matplotlib takes a second to import, so a faulty grid is refused before that.
    from testbed.commands.sweep.plot import write_figures
    from testbed.report.figures.drawing import check_formats

    kinds = check_formats(formats)
    if resume:
        if not out:
            raise InputError("name the sweep to resume with --out.")
        Grid.read(Path(out))
        if str(bench).lower() in bundled_benches():
            checked, restored = _as_it_began(Path(out), planner, points, checked)
    grid = Grid(
        [
            StoredPoint(str(p), p.values, top_level(p, "name"), checked.left_out.get(p.number, {}))
            for p in points
        ],
        calculate,
    )

    def continues(folder: Path) -> bool:
        if not resume:
            raise occupied(folder, resumable=is_sweep(folder))
        check_same(folder, grid, checked.plans, checked.errors)
        return True

    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(contextlib.closing(Cluster(scheduler))) if scheduler else None
        folder, _ = stack.enter_context(claimed(out, f"sweep-{grid.points[0].bench}", continues))
        if restored:
            _log.warning("The sweep resumes as it began, with %s.", as_arguments(restored))
        try:
            write_whole(folder / GRID, json.dumps(msgspec.to_builtins(grid), indent=1) + "\n")
            finished = _finished_points(folder, checked.plans) if resume else {}
            todo = {n: plan for n, plan in checked.plans.items() if n not in finished}
            jobs = _stored_jobs(folder, todo, "calculation" if calculate else "run")
            _log.info("Running %d of %d points, into %s.", len(jobs), len(points), folder)
            for number, error in checked.errors.items():
                _keep(point_folder(folder, number), error)
                _log.info("Point %d (%s) cannot run: %s", number, points[number - 1], error)
            for number, reasons in checked.left_out.items():
                if names := ", ".join(reasons):
                    _log.info("Point %d (%s) leaves out %s.", number, points[number - 1], names)

            (scratch := (folder / SCRATCH).resolve()).mkdir(exist_ok=True)
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            pool = cluster or stack.enter_context(contextlib.closing(Local(workers, scratch)))
            for count, (number, outcome) in enumerate(outcomes(pool, jobs), len(finished) + 1):
                _keep(point_folder(folder, number), outcome)
                if not isinstance(outcome, str):
                    finished[number] = msgspec.json.decode(outcome[SUMMARY], type=Summary)
                how = f"failed: {outcome}" if isinstance(outcome, str) else "is done."
                point, total = points[number - 1], len(checked.plans)
                _log.info("[%d/%d] Point %d (%s) %s", count, total, number, point, how)

            done = gathered(folder, grid, finished)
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


def _as_it_began(
    folder: Path, planner: Planner, points: list[Point], checked: Checked
) -> tuple[Checked, dict[str, object]]:
    """A bundled bench may change between releases, so keys that are not set take stored values."""
    stored = (n for n in checked.plans if (point_folder(folder, n) / BENCH).exists())
    if not (first := next(stored, None)):
        return checked, {}
    restored = {
        key: value
        for key, value in point_changes(point_folder(folder, first), checked.plans[first]).items()
        # Curves and equalisers can name code, which is never imported from a folder.
        if not (isinstance(value, Path) or key == "curves" or key.endswith("equaliser"))
    }
    if restored:
        with contextlib.suppress(InputError):  # The check of sameness then says what differs.
            as_begun = [dataclasses.replace(p, overrides=restored | p.overrides) for p in points]
            return planner.check(as_begun), restored
    return checked, {}


def _finished_points(folder: Path, numbers: Iterable[int]) -> dict[int, Summary]:
    """Each one's `summary.json` is written again from its results, in case it is damaged."""
    finished = {}
    for number in numbers:
        if isinstance(summary := point_result(place := point_folder(folder, number)), Summary):
            write_whole(place / SUMMARY, json.dumps(summary.as_dict(), indent=1) + "\n")
            finished[number] = summary
    return finished


def _stored_jobs(folder: Path, plans: dict[int, RunPlan], kind: Kind) -> dict[int, Job]:
    """Begin each point's run folder. The largest networks take longest, and so come first."""
    jobs, copies = {}, dict[Path, Path]()
    channels: dict[str | None, Files] = {}
    for number, plan in sorted(plans.items(), key=lambda item: -item[1].users):
        place, source = point_folder(folder, number), plan.bench.simulator.channel_file
        for name in (*OUTPUTS, ERROR):
            (place / name).unlink(missing_ok=True)
        stored = store_plan(place, plan, kind, software_versions(plan), copies)
        if source not in channels:
            copy = stored.bench.simulator.channel_file
            paths = [Path(copy), *Path(copy).rglob("*")] if copy else []
            channels[source] = _read(place, filter(Path.is_file, paths))
        names = [MANIFEST, BENCH, *map(scheme_file, range(len(plan.tested)))]
        files = _read(place, (place.resolve() / name for name in names))
        equalisers = packed(plan.own_equalisers)
        jobs[number] = Job(files, channels[source], equalisers, kind == "calculation")
    return jobs


def _read(place: Path, paths: Iterable[Path]) -> Files:
    return {str(path.relative_to(place.resolve())): path.read_bytes() for path in paths}


def _keep(place: Path, outcome: Files | str) -> None:
    files = {ERROR: f"{outcome}\n"} if isinstance(outcome, str) else outcome
    for name, content in files.items():
        write_whole(place / name, content)

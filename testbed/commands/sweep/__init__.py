"""Runs or calculates a grid of benches into one table: the Python form of `bia sweep`."""

import contextlib
import dataclasses
import functools
import json
import logging
import shutil
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

import cloudpickle
import msgspec
from numpy.typing import ArrayLike

from scheme import Scheme, SchemeError
from testbed.commands.calculate import calculation_plan
from testbed.commands.sweep import folder as stored
from testbed.commands.sweep.folder import ERROR, GRID, Grid, StoredPoint
from testbed.commands.sweep.grid import Point, Vary, grid_points, point_text
from testbed.commands.sweep.table import Sweep, check_columns, point_folder, table_csv
from testbed.commands.sweep.workers import OUTPUTS, Cluster, Job, Local, outcomes
from testbed.config.bench import bundled_path
from testbed.config.channels.load import Channels
from testbed.config.curves import MAIN
from testbed.config.overrides import Overrides, parse_overrides
from testbed.config.request import BenchSource, Equaliser, GivenCurves, Request, SchemeSource
from testbed.config.run_plan import RunPlan, resolve
from testbed.errors import CurveError, InputError, RunError
from testbed.measurement.summary import Summary
from testbed.storage.manifest import MANIFEST, Kind, channel_digest
from testbed.storage.run_folder import BENCH, SUMMARY, claimed, occupied, store_plan, write_whole

MANY_POINTS = 100
"""Checking more points than this takes long enough to be announced."""

Plans = dict[int, RunPlan | str]
"""By point number, from 1: its plan, or else why it cannot run."""

Reasons = dict[str, str]
"""Why each curve that a point lacks is left out, by the curve's name."""

_log = logging.getLogger("testbed")


class _FunctionError(Exception):
    """A user's function is faulty, which refuses the sweep and not just one point."""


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
    request, points = _with_checked_functions(request), grid_points(vary, request.changes)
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


def plan_points(
    request: Request, points: Sequence[Point], calculate: bool
) -> tuple[Plans, dict[int, Reasons]]:
    """Each point's plan, without the additional curves that do not fit there.

    Refuses a sweep in which no point can run, or in which a curve fits at no point.
    """
    plans, left_out, channels = Plans(), dict[int, Reasons](), dict[str, Channels]()
    for number, point in enumerate(points, 1):
        here = dataclasses.replace(request, changes=[*request.changes, *point])
        try:
            plan, left_out[number] = _plan(here, calculate)
        except _FunctionError as error:
            raise InputError(str(error)) from error.__cause__
        except InputError as error:
            plans[number] = str(error)
            continue
        check_columns(curve.name for curve in plan.curves)
        if plan.given:  # Points with the same channels share one copy of them in memory.
            shared = channels.setdefault(channel_digest(plan), plan.given)
            plan = dataclasses.replace(plan, given=shared)
        plans[number] = plan
    if not left_out:
        raise InputError(f"no point of the sweep can run. At {point_text(points[0])}: {plans[1]}")
    fitted = {c.name for plan in plans.values() if isinstance(plan, RunPlan) for c in plan.tested}
    for number, reasons in left_out.items():
        for name, reason in reasons.items():
            if name not in fitted:
                at = point_text(points[number - 1])
                raise InputError(f"the curve {name} fits at no point. At {at}: {reason}")
    return plans, left_out


def _plan(request: Request, calculate: bool) -> tuple[RunPlan, Reasons]:
    def without(names: Sequence[str]) -> RunPlan:
        fewer = dataclasses.replace(request, left_out=names)
        return calculation_plan(fewer) if calculate else resolve(fewer)

    names, left_out = [entry.name for entry in request.overridden().curves], Reasons()
    try:
        plan = without([])
    except InputError:
        # The curves share the controller's table, so the earlier ones have priority.
        plan = without(names)
        for n, name in enumerate(names, 1):
            try:
                plan = without([*left_out, *names[n:]])
            except InputError as error:
                left_out[name] = error.reason if isinstance(error, CurveError) else str(error)
    plan = plan.with_equalisers(request.custom_equalisers(plan.bench))
    plan.check_picklable()
    return plan, left_out


def _with_checked_functions(request: Request) -> Request:
    """Each function is called once for a number of users, so even a random scheme is shared."""

    @functools.cache
    def made(curve: str, users: int) -> Scheme:
        function = request.schemes[curve]
        assert callable(function)
        argument = "scheme" if curve == MAIN else f"curves[{curve!r}]"
        call = f"{argument}: for {users} users, your function"
        try:
            scheme = function(users)
        except SchemeError:
            raise
        except Exception as error:
            raise _FunctionError(f"{call} raised {type(error).__name__}: {error}") from error
        if not isinstance(scheme, Scheme):
            raise _FunctionError(
                f"{call} returned a {type(scheme).__name__}. Return a Scheme, or raise "
                "SchemeError where there is none."
            )
        if scheme.users != users:
            raise _FunctionError(f"{call} returned a scheme for {scheme.users} users.")
        return scheme

    schemes: dict[str, SchemeSource] = {
        curve: functools.partial(made, curve) if callable(source) else source
        for curve, source in request.schemes.items()
    }
    return dataclasses.replace(request, schemes=schemes)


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

"""Checks a sweep's points, runs them, and stores each result as it arrives."""

import contextlib
import dataclasses
import logging
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

from numpy.typing import ArrayLike

from radio.receive.own_equaliser import OwnEqualiser
from testbed.backends.evidence import CALCULATED
from testbed.commands.sweep import cluster
from testbed.commands.sweep.folder import (
    SCRATCH,
    Manifest,
    as_arguments,
    check_same,
    finished_summary,
    keep,
    opened,
    original_values,
    point_folder,
)
from testbed.commands.sweep.grid import Point, Vary, grid_points
from testbed.commands.sweep.local import run_locally
from testbed.commands.sweep.plans import Checked, Planner, SchemeSource, SweptCurves
from testbed.commands.sweep.table import (
    Sweep,
    check_columns,
    note_keys_without_effect,
    result_columns,
    results,
    table_csv,
)
from testbed.config.bench import Bench
from testbed.config.bundled import bundled_benches
from testbed.config.channels.load import ChannelReader
from testbed.config.load import read_source
from testbed.config.overrides import Overrides, parse_overrides
from testbed.config.own_equaliser import with_equaliser
from testbed.errors import InputError, RunError
from testbed.storage.provenance import software_versions
from testbed.storage.run_folder import store_run, write_whole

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
    from testbed.commands.sweep.plot import write_figures
    from testbed.report.figures.drawing import check_formats

    _check_workers(workers, scheduler)
    kinds = check_formats(formats)
    points = grid_points(vary, with_equaliser(overrides, equaliser), seed)
    source, origin = read_source(bench)
    for point in points:
        if not calculate and (backend := _top_level(source, point, "backend")) != "sim":
            raise InputError(
                f"{origin}: only simulated benches can be swept, and the backend here is "
                f"{backend}. Use --set backend=sim, or --calculate."
            )
    name = _top_level(source, points[0], "name")
    planner = Planner(bench, scheme, ChannelReader(channels), equaliser, curves or {}, calculate)
    checked, manifest = _checked(planner, points)
    # A bundled bench may have changed with the release, so its stored values are tried too.
    if resume and out and str(bench).lower() in bundled_benches():
        stored = original_values(Path(out), checked.packer.plans)
        # These keys can name code, which is never imported from a folder.
        stored = {k: v for k, v in stored.items() if k != "curves" and not k.endswith("equaliser")}
        as_begun = [dataclasses.replace(p, overrides=stored | p.overrides) for p in points]
        if stored:
            with contextlib.suppress(InputError):  # `opened` refuses the sweep, with the fix.
                begun = _checked(planner, as_begun)
                check_same(Path(out), begun[1], {})
                checked, manifest = begun
                _log.warning("The sweep resumes as it began, with %s.", as_arguments(stored))
    jobs, plans, errors = checked.packer.jobs, checked.packer.plans, checked.errors
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(cluster.connected(scheduler)) if scheduler else None
        folder = stack.enter_context(opened(out, name, manifest, plans, resume))
        # The largest networks take longest, so they start first and the workers end together.
        order = sorted(jobs, key=lambda number: -plans[number].users)
        todo = {number: jobs[number] for number in order if not finished_summary(folder, number)}
        copies: dict[Path, Path] = {}
        for n in todo:
            store_run(point_folder(folder, n), plans[n], software_versions(plans[n]), copies)
        done = len(jobs) - len(todo)
        _log.info("Running %d of %d points, into %s.", len(todo), len(points), folder)
        for number, error in errors.items():
            _log.info("Point %d (%s) cannot run: %s", number, points[number - 1], error)
        for number, reasons in checked.left_out.items():
            if reasons:
                names = ", ".join(reasons)
                _log.info("Point %d (%s) leaves out %s.", number, points[number - 1], names)
        if client:
            outcomes = cluster.run_on_cluster(client, todo)
        else:
            outcomes = run_locally(todo, (folder / SCRATCH).resolve(), workers)
        try:
            with contextlib.closing(outcomes):
                for number, outcome in outcomes:
                    keep(folder, number, outcome)
                    errors[number], done = outcome.error, done + 1
                    how = f"failed: {outcome.error}" if outcome.error else "is done."
                    point = points[number - 1]
                    _log.info("[%d/%d] Point %d (%s) %s", done, len(jobs), number, point, how)
            evidence = CALCULATED if calculate else "simulated"
            swept = _write_table(folder, source, points, checked, evidence)
            write_figures(swept, kinds, stamp)
            return swept
        except (RunError, KeyboardInterrupt) as error:
            raise type(error)(
                f"{str(error) or 'interrupted.'}\nFinished points are kept. To continue, repeat "
                f"the command with --out {folder} --resume"
            ) from error


def _top_level(source: Bench, point: Point, key: str) -> str:
    """The value at a point of a key outside any section, even if the point's bench is invalid."""
    changes = {change.path: change.value for change in parse_overrides(point.overrides)}
    return str(changes.get((key,), getattr(source, key)))


def _check_workers(workers: object, scheduler: str | None) -> None:
    if workers is None:
        return
    if isinstance(workers, bool) or not isinstance(workers, Integral) or int(workers) < 1:
        raise InputError(f"--workers: expected a whole number from 1, got {workers!r}.")
    if scheduler:
        raise InputError(
            "--workers counts local workers, but the cluster at --scheduler has its own. Keep one."
        )


def _checked(planner: Planner, points: list[Point]) -> tuple[Checked, Manifest]:
    checked = planner.check(points)
    check_columns(curve.name for plan in checked.packer.plans.values() for curve in plan.curves)
    digests = [checked.digests.get(point.number) for point in points]
    return checked, Manifest(list(map(str, points)), digests, planner.calculate)


def _write_table(
    folder: Path, source: Bench, points: list[Point], checked: Checked, evidence: str
) -> Sweep:
    rows, summaries = [], []
    for point in points:
        number, name = point.number, _top_level(source, point, "name")
        cells = {"point": number, "bench": name, "evidence": evidence, **point.values}
        cells["error"] = checked.errors.get(number) or None
        if number in checked.digests and (summary := finished_summary(folder, number)):
            summaries.append(summary)
            cells |= results(summary, checked.left_out[number], checked.notes(number))
        rows.append(cells)
    keys = tuple(points[0].values)
    empty = dict.fromkeys(["point", "bench", "evidence", *keys, *result_columns(summaries)])
    rows = [empty | cells for cells in rows]
    note_keys_without_effect(rows, keys)
    done = Sweep(folder, keys, rows, tuple(summaries))
    write_whole(folder / "sweep.csv", table_csv(done))
    write_whole(folder / "sweep.txt", f"{done.describe()}\n")
    return done

"""Checks a sweep's points, runs them, and stores each result as it arrives."""

import contextlib
import dataclasses
import logging
from pathlib import Path

from numpy.typing import ArrayLike

from radio.receive.own_equaliser import OwnEqualiser
from scheme import Scheme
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
from testbed.commands.sweep.job import Packer
from testbed.commands.sweep.local import run_locally
from testbed.commands.sweep.table import Sweep, note_keys_without_effect, row, table_csv
from testbed.config.bench import Bench
from testbed.config.bundled import bundled_benches
from testbed.config.channels.load import ChannelReader
from testbed.config.load import read_source
from testbed.config.overrides import Overrides, parse_overrides
from testbed.config.own_equaliser import own_equalisers, with_equaliser
from testbed.config.run_plan import load_plan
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
    scheme: Scheme | None = None,
    channels: ArrayLike | None = None,
    equaliser: str | OwnEqualiser | None = None,
    scheduler: str | None = None,
    resume: bool = False,
) -> Sweep:
    """Run a `sim` bench at every combination of the values in `vary`, into the folder `out`.

    `vary` is a list of "section.key=A,B,…", or a mapping from keys to their values. Points run on
    the local cores, or on the Dask cluster at `scheduler`, with the same results. A point that
    fails is counted in `Sweep.failed`, and raises nothing. `resume` runs what `out` still lacks.
    `scheme`, `channels` and `equaliser` are as for `run`.
    """
    points = grid_points(vary, with_equaliser(overrides, equaliser), seed)
    source, origin = read_source(bench)
    for point in points:
        if (backend := _top_level(source, point, "backend")) != "sim":
            raise InputError(
                f"{origin}: only simulated benches can be swept, and the backend here is "
                f"{backend}. Use --set backend=sim."
            )
    name = _top_level(source, points[0], "name")
    reader = ChannelReader(channels)
    packer, errors, manifest = _check_points(bench, points, scheme, reader, equaliser)
    # A bundled bench may have changed with the release, so its stored values are tried too.
    if resume and out and str(bench).lower() in bundled_benches():
        stored = original_values(Path(out), packer.plans)
        stored.pop("experiment.equaliser", None)  # Code that a folder names is never imported.
        as_begun = [dataclasses.replace(p, overrides=stored | p.overrides) for p in points]
        if stored:
            with contextlib.suppress(InputError):  # `opened` refuses the sweep, with the fix.
                checked = _check_points(bench, as_begun, scheme, reader, equaliser)
                check_same(Path(out), checked[2], {})
                packer, errors, manifest = checked
                _log.warning("The sweep resumes as it began, with %s.", as_arguments(stored))
    jobs, plans = packer.jobs, packer.plans
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(cluster.connected(scheduler)) if scheduler else None
        folder = stack.enter_context(opened(out, name, manifest, plans, resume))
        todo = {number: job for number, job in jobs.items() if not finished_summary(folder, number)}
        copies: dict[Path, Path] = {}
        for n in todo:
            store_run(point_folder(folder, n), plans[n], software_versions(plans[n]), copies)
        done = len(jobs) - len(todo)
        _log.info("Running %d of %d points, into %s.", len(todo), len(points), folder)
        for number, error in errors.items():
            _log.info("Point %d (%s) cannot run: %s", number, points[number - 1], error)
        if client:
            outcomes = cluster.run_on_cluster(client, todo)
        else:
            outcomes = run_locally(todo, (folder / SCRATCH).resolve())
        try:
            with contextlib.closing(outcomes):
                for number, outcome in outcomes:
                    keep(folder, number, outcome)
                    errors[number], done = outcome.error, done + 1
                    how = f"failed: {outcome.error}" if outcome.error else "is done."
                    point = points[number - 1]
                    _log.info("[%d/%d] Point %d (%s) %s", done, len(jobs), number, point, how)
            return _write_results(folder, source, points, errors)
        except (RunError, KeyboardInterrupt) as error:
            raise type(error)(
                f"{str(error) or 'interrupted.'}\nFinished points are kept. To continue, repeat "
                f"the command with --out {folder} --resume"
            ) from error


def _top_level(source: Bench, point: Point, key: str) -> str:
    """The value at a point of a key outside any section, even if the point's bench is invalid."""
    changes = {change.path: change.value for change in parse_overrides(point.overrides)}
    return str(changes.get((key,), getattr(source, key)))


def _check_points(
    bench: str | Path | Bench,
    points: list[Point],
    scheme: Scheme | None,
    reader: ChannelReader,
    equaliser: str | OwnEqualiser | None,
) -> tuple[Packer, dict[int, str], Manifest]:
    """The valid points' jobs, the error of each invalid point by number, and their manifest."""
    packer, digests, errors = Packer(), {}, {}
    for point in points:
        try:
            plan = load_plan(bench, point.overrides, None, scheme, reader)
            own = own_equalisers(plan.bench, bench, point.overrides, equaliser)
            plan = dataclasses.replace(plan, own_equalisers=own)
            digests[point.number] = packer.pack(point.number, plan)
        except InputError as error:
            errors[point.number] = str(error)
    if not digests:
        raise InputError(f"no point of the sweep can run. At {points[0]}: {errors[1]}")
    manifest = Manifest(list(map(str, points)), [digests.get(point.number) for point in points])
    return packer, errors, manifest


def _write_results(
    folder: Path, source: Bench, points: list[Point], errors: dict[int, str]
) -> Sweep:
    from testbed.commands.sweep.plot import sweep_figure

    rows, summaries = [], []
    for point in points:
        summaries.append(summary := finished_summary(folder, point.number))
        name = _top_level(source, point, "name")
        rows.append(row(name, point, summary, errors.get(point.number, "")))
    empty = dict.fromkeys(column for cells in rows for column in cells)
    rows = [empty | cells for cells in rows]
    note_keys_without_effect(rows, keys := tuple(points[0].values))
    done = Sweep(folder, keys, rows, tuple(filter(None, summaries)))
    write_whole(folder / "sweep.csv", table_csv(done))
    write_whole(folder / "sweep.txt", f"{done.describe()}\n")
    sweep_figure(done).write(folder, "sweep", ("pdf", "png"))
    return done

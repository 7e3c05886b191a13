"""Calculates a bench at symbol level, into a run folder: the Python form of `bia calculate`."""

import contextlib
import dataclasses
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from msgspec.structs import replace
from numpy.typing import ArrayLike

from scheme import Scheme
from testbed.config.bench import dry_run_of, with_stated_devices
from testbed.config.overrides import Overrides
from testbed.config.request import BenchSource, GivenCurves, Request
from testbed.config.run_plan import RunPlan, resolve
from testbed.measurement.calculation import calculated_results, check_calculable
from testbed.measurement.results import as_arrays
from testbed.measurement.summarising import Ending, scheme_warnings
from testbed.measurement.totals import Totals
from testbed.report.run import Run, load_run, write_outputs
from testbed.storage import run_folder
from testbed.storage.manifest import new_part, versions_of

PLACEMENTS, MOST_PLACEMENTS = 10_000, 100_000
"""The default gives a mean sum rate to about ±0.04 bit. A channel file is used whole."""

_log = logging.getLogger("testbed")


def calculate(
    bench: BenchSource,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    scheme: Scheme | None = None,
    channels: ArrayLike | None = None,
    equaliser: str | None = None,
    curves: GivenCurves | None = None,
    resume: bool = False,
    report: bool = True,
    progress: bool = False,
) -> Run:
    """Calculate a bench's curves with perfect channel knowledge, and write the run folder `out`.

    The arguments are as for `run`. It takes at least 10,000 placements, unless `overrides` set
    `experiment.placements` or the channels given are fewer. No device is opened, and a lab bench
    gets the hardware that `emulate` would give it. Repeating the call finishes or repairs `out`.
    With `resume`, `bench` may be that folder.
    """
    request = Request.of(bench, overrides, seed, scheme, channels, equaliser, curves, resume)
    plan, out = calculation_plan(request), out or request.folder
    with run_folder.opened(plan, "calculation", out, resume) as (folder, plan, continued):
        for warning in scheme_warnings(plan):
            _log.warning("%s", warning)
        if continued:
            with contextlib.suppress(run_folder.DamagedError):
                stored = load_run(folder)
                return write_outputs(folder, stored.totals, Ending(), report, stored.results)
        return calculate_into(folder, plan, report, progress)


def calculate_into(
    folder: Path, plan: RunPlan, report: bool = False, progress: bool = False
) -> Run:
    """Calculate a plan that is stored in `folder`."""
    with _progress_bar(plan, progress) as advance:
        results = calculated_results(plan, advance)
    part = new_part(folder, 1, versions_of(plan, "calculation"))
    run_folder.write_rates(folder, part, as_arrays(plan, results))
    return write_outputs(folder, Totals(plan, [part]), Ending(), report, results)


def calculation_plan(request: Request) -> RunPlan:
    """`resolve` for a calculation. A calculation's own bench keeps its number of placements."""
    bench = request.bench
    if bench.backend == "lab":
        bench = with_stated_devices(dry_run_of(bench))
    request = dataclasses.replace(request, bench=replace(bench, backend="sim"))
    if not (request.path and run_folder.kind_in(request.path.parent) == "calculation"):
        # A channel file lowers this to its own number of placements.
        least = MOST_PLACEMENTS if request.overridden().simulator.channel_file else PLACEMENTS
        experiment = replace(bench.experiment, placements=max(bench.experiment.placements, least))
        request = dataclasses.replace(request, bench=replace(request.bench, experiment=experiment))
    plan = resolve(request, hardware=False)
    check_calculable(plan)
    return plan


@contextlib.contextmanager
def _progress_bar(plan: RunPlan, shown: bool) -> Iterator[Callable[[int], object]]:
    """A bar on a terminal, and otherwise a line for each tenth of the placements."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    total, console = plan.bench.experiment.placements, Console(stderr=True, quiet=not shown)
    columns = "Calculating", BarColumn(), MofNCompleteColumn(), "placements", TimeRemainingColumn()
    drawn = shown and sys.stderr.isatty()
    with Progress(*columns, console=console, transient=True, disable=not drawn) as bar:
        task = bar.add_task("", total=total)

        def advance(count: int) -> None:
            before = int(bar.tasks[0].completed)
            bar.advance(task, count)
            if not drawn and 10 * (before + count) // total > 10 * before // total:
                console.print(f"Calculated {before + count:,} of {total:,} placements.")

        yield advance

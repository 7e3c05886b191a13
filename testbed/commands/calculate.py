"""Calculates a bench at symbol level, into a run folder: the Python form of `bia calculate`."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from numpy.typing import ArrayLike

from scheme import Scheme
from testbed.config.bench import Bench
from testbed.config.channels.load import ChannelReader
from testbed.config.dry_run import dry_run_of
from testbed.config.further_curves import GivenCurves
from testbed.config.load import read_source
from testbed.config.overrides import Overrides, joined, parse_overrides
from testbed.config.own_equaliser import with_equaliser
from testbed.config.run_plan import RunPlan, load_plan
from testbed.measurement.calculation import calculated_results, check_calculable
from testbed.measurement.results import as_arrays
from testbed.measurement.summarising import Ending, scheme_warnings
from testbed.measurement.totals import Totals
from testbed.report.run import Run, load_run, write_outputs
from testbed.storage import run_folder
from testbed.storage.calculation import write_rates
from testbed.storage.provenance import new_part, software_versions

PLACEMENTS, MOST_PLACEMENTS = 10_000, 100_000
"""The default gives a mean sum rate to about ±0.04 bit. A channel file is used whole."""

_log = logging.getLogger("testbed")


def calculate(
    bench: str | Path | Bench,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    scheme: Scheme | None = None,
    channels: ArrayLike | ChannelReader | None = None,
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
    overrides = with_equaliser(overrides, equaliser)
    if resume:
        bench, out = run_folder.source_to_resume(bench, out)
    plan = calculation_plan(bench, overrides, seed, scheme, channels, curves)
    with run_folder.claimed_for(plan, "calculation", out, resume) as (folder, continued):
        for warning in scheme_warnings(plan):
            _log.warning("%s", warning)
        if continued:
            with contextlib.suppress(run_folder.DamagedError):
                stored = load_run(folder)
                return write_outputs(folder, stored.totals, Ending(), report, stored.results)
        plan = run_folder.store_plan(folder, plan, "calculation", software_versions(plan))
        return calculate_into(folder, plan, report, progress)


def calculate_into(
    folder: Path, plan: RunPlan, report: bool = False, progress: bool = False
) -> Run:
    """Calculate a plan that is stored in `folder`."""
    with _progress_bar(plan, progress) as advance:
        results = calculated_results(plan, advance)
    part = new_part(folder, 1, software_versions(plan))
    write_rates(folder, part, as_arrays(plan, results))
    return write_outputs(folder, Totals(plan, [part]), Ending(), report, results)


def calculation_plan(
    bench: str | Path | Bench,
    overrides: Overrides = (),
    seed: int | None = None,
    scheme: Scheme | None = None,
    channels: ArrayLike | ChannelReader | None = None,
    curves: GivenCurves | None = None,
) -> RunPlan:
    """`load_plan` for a calculation. A calculation's own bench keeps its number of placements."""
    written, _ = read_source(bench)
    defaults: dict[str, object] = {"backend": "sim"}
    if isinstance(bench, Bench) or not _is_of_a_calculation(Path(bench)):
        # A channel file lowers this to its own number of placements.
        given = channels.array if isinstance(channels, ChannelReader) else channels
        changes = parse_overrides(overrides)
        files = [c.value for c in changes if c.path == ("simulator", "channel_file")]
        from_file = given is not None or [written.simulator.channel_file, *files][-1]
        least = MOST_PLACEMENTS if from_file else PLACEMENTS
        defaults["experiment.placements"] = max(written.experiment.placements, least)
    source = dry_run_of(written) if written.backend == "lab" else bench
    plan = load_plan(source, joined(defaults, overrides), seed, scheme, channels, curves, False)
    check_calculable(plan)
    return plan


def _is_of_a_calculation(bench: Path) -> bool:
    return bench.is_file() and run_folder.kind_in(bench.parent) == "calculation"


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

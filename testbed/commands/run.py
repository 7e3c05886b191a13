"""Runs a bench into a run folder: the Python form of `bia run`."""

import contextlib
import functools
import logging
from collections.abc import Callable
from pathlib import Path

from numpy.typing import ArrayLike

from radio.receive.own_equaliser import Observation as Observation  # for the public API
from scheme import Scheme
from testbed.backends import radios
from testbed.commands.monitor import LivePage, shown
from testbed.config.overrides import Overrides
from testbed.config.request import BenchSource, Equaliser, GivenCurves, Request
from testbed.config.run_plan import RunPlan, resolve
from testbed.control.placements import wait_for_enter
from testbed.errors import InputError, LockError, RunError
from testbed.measurement.experiment import Experiment
from testbed.measurement.live import Readings, aim
from testbed.measurement.summarising import Ending, scheme_warnings
from testbed.measurement.totals import Totals
from testbed.report.live import LiveView
from testbed.report.run import Run, write_outputs
from testbed.runtime.driving import drive
from testbed.storage import manifest, recordings, run_folder
from testbed.storage.records import AnyRecord

_log = logging.getLogger("testbed")


def run(
    bench: BenchSource,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    scheme: Scheme | None = None,
    channels: ArrayLike | None = None,
    equaliser: Equaliser | None = None,
    curves: GivenCurves | None = None,
    record: bool = False,
    resume: bool = False,
    processes: bool = True,
    report: bool = True,
    progress: bool = False,
    live: bool = False,
    port: int | None = None,
    operator: Callable[[], object] = wait_for_enter,
) -> Run:
    """Run a bench, write its run folder `out`, and return the results.

    `overrides` are as for `--set`. `scheme` and an array of `channels` take the place of the
    bench's own. The folder keeps a copy of both, however they were given. `equaliser` is a function
    of an `Observation`, or a value of `experiment.equaliser`. `curves` names additional schemes to
    test, each a `Scheme` or a pair of one and its equaliser.

    Without `processes`, a `sim` bench runs in this process, with the same result. `report` writes
    report.html and its figures, and `progress` shows a table in the terminal. `live` serves the
    page that `monitor` does, on `port`, without its controls. In a lab, `operator` blocks
    until the antennas have been moved; a notebook can pass `input`. A run that is cut short raises
    `RunError`, and keeps its finished placements.
    """
    if port is not None and not live:
        raise InputError("--port is that of the live page. Add --live.")
    request = Request.of(bench, overrides, seed, scheme, channels, equaliser, curves, resume)
    plan, out = resolve(request), out or request.folder
    radios.check_tools(plan, processes)

    def ready(plan: RunPlan, placements: int) -> RunPlan:
        """The plan with its custom equalisers, if so many placements can be measured."""
        plan = plan.with_equalisers(request.custom_equalisers(plan.bench))
        if processes:
            plan.check_picklable()
        if record:
            recordings.check_room(Path(out or "."), plan, placements)
        return plan

    if not resume:  # All that can be refused is refused before a folder is made.
        plan = ready(plan, plan.bench.experiment.placements)
    with (
        contextlib.closing(LivePage(port)) if live else contextlib.nullcontext() as page,
        run_folder.opened(plan, "run", out, resume) as (folder, plan, _),
    ):
        for warning in scheme_warnings(plan):
            _log.warning("%s", warning)
        (folder / run_folder.RESULTS).touch()
        totals = Totals(plan, run_folder.read_records(folder))
        if not (todo := _unmeasured(totals)):  # The report needs neither equalisers nor radios.
            return write_outputs(folder, totals, Ending(), report)
        versions = plan.bench.versions
        if resume:
            record = record or any(part.datatype for part in totals.parts[-1:])
            plan = ready(plan, len(todo))
            versions = manifest.versions_of(plan, "run")
            began_with = run_folder.stored_plan(folder).bench.versions
            manifest.check_equalisers(folder, began_with, versions)
        for name, was in request.bench.versions.items():
            if (now := versions.get(name, was)) != was:
                _log.warning("In the original run, %s was %s. It is now %s.", name, was, now)
        return measure(
            folder, plan, totals, versions, record, processes, report, progress, page, operator
        )


def measure(
    folder: Path,
    plan: RunPlan,
    totals: Totals,
    versions: dict[str, str],
    record: bool = False,
    processes: bool = False,
    report: bool = False,
    progress: bool = False,
    page: LivePage | None = None,
    operator: Callable[[], object] = wait_for_enter,
) -> Run:
    """Measure the placements of a plan that is stored in `folder`, except those in `totals`."""
    log = run_folder.ResultLog(folder)
    todo, number = _unmeasured(totals), len(totals.parts) + 1
    view = LiveView(plan, plan.bench.experiment.placements - len(todo), shown=progress)
    samples = recordings.Recorder(folder, plan, number) if record else None

    def keep(entry: AnyRecord) -> None:
        log.append(entry)
        totals.add(entry)
        view.add(entry)

    def ask(placement: int) -> None:
        view.say(f"Move the antennas to placement {placement + 1}, step away, and press Enter.")
        operator()

    try:
        datatype = samples.datatype if samples else ""
        keep(manifest.new_part(folder, number, versions, datatype))
        experiment = Experiment(plan, todo, keep, ask, samples, totals)
        with _watched(page, plan, experiment), view.showing(experiment.coordinator):
            drive(plan, experiment.coordinator, processes)
    except (RunError, KeyboardInterrupt) as error:
        raise _cut_short(folder, plan, totals, error, report) from error
    except Exception as error:
        _cut_short(folder, plan, totals, RunError(f"{type(error).__name__}: {error}"), report)
        raise
    finally:
        log.close()
    return write_outputs(folder, totals, Ending(), report)


def _unmeasured(totals: Totals) -> list[int]:
    """The placements that were never tried come before those that failed."""
    return [*totals.untried, *sorted(totals.failed - totals.placements.keys())]


def _watched(
    page: LivePage | None, plan: RunPlan, experiment: Experiment
) -> contextlib.AbstractContextManager[None]:
    """Show the run on the live page, if there is one. It keeps updating while the run waits."""
    if not page:
        return contextlib.nullcontext()
    readings = Readings(experiment.coordinator)
    experiment.meanwhile = functools.partial(aim, readings, plan=plan)
    return shown(page, plan, readings, settable=False)


def _cut_short(
    folder: Path, plan: RunPlan, totals: Totals, error: BaseException, report: bool
) -> BaseException:
    """Summarise the finished placements, and return the error with a line on how to resume."""
    reason = str(error) or "interrupted."
    causes = error.findings if isinstance(error, LockError) else ()
    with contextlib.suppress(RunError):  # The disk may be what failed.
        write_outputs(folder, totals, Ending(reason, causes=causes), report)
    done, wanted = len(totals.placements), plan.bench.experiment.placements
    kept = f"{done} of {wanted} placements are kept. To go on: bia run {folder} --resume"
    message = f"{reason}\n{kept}" if done else reason
    return LockError(message, causes) if causes else type(error)(message)

"""Runs a bench into a run folder: the Python form of `bia run`."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable
from pathlib import Path

from numpy.typing import ArrayLike

from radio.receive.own_equaliser import Observation as Observation  # for the public API
from radio.receive.own_equaliser import OwnEqualiser
from scheme import Scheme
from testbed.backends import radios
from testbed.commands.live import shown
from testbed.config.bench import Bench
from testbed.config.channels.load import ChannelReader
from testbed.config.further_curves import GivenCurves
from testbed.config.load import in_folder
from testbed.config.overrides import Overrides
from testbed.config.own_equaliser import own_equalisers, packed, with_equaliser
from testbed.config.run_plan import RunPlan, load_plan
from testbed.control.placements import wait_for_enter
from testbed.errors import InputError, LockError, RunError
from testbed.measurement.experiment import Experiment
from testbed.measurement.findings import ideal_keys
from testbed.measurement.live.aiming import aim
from testbed.measurement.live.readings import Readings
from testbed.measurement.summarising import Ending, scheme_warnings
from testbed.measurement.totals import Totals
from testbed.report.browser.launch import LivePage
from testbed.report.live import LiveView
from testbed.report.run import Run, write_outputs
from testbed.runtime.many_processes import drive
from testbed.storage import iq_recording, provenance, resuming, run_folder
from testbed.storage.records import AnyRecord, Part

_log = logging.getLogger("testbed")


def run(
    bench: str | Path | Bench,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    scheme: Scheme | None = None,
    channels: ArrayLike | ChannelReader | None = None,
    equaliser: str | OwnEqualiser | None = None,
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
    of an `Observation`, or a value of `experiment.equaliser`. `curves` adds further schemes under
    test by name, each a `Scheme` or a pair of one and its equaliser.

    Without `processes`, a `sim` bench runs in this process, with the same result. `report` writes
    report.html and its figures, and `progress` shows a table in the terminal. `live` serves the
    page that `monitor` does, on `port`, without its controls. In a lab, `operator` blocks
    until the antennas have been moved; a notebook can pass `input`. A run that is cut short raises
    `RunError`, and keeps its finished placements.
    """
    source, overrides = bench, with_equaliser(overrides, equaliser)
    if resume and not isinstance(bench, Bench) and Path(bench).is_dir():
        bench, out = Path(bench, run_folder.BENCH), out or bench
    plan = load_plan(bench, overrides, seed, scheme, channels, curves)
    radios.check_tools(plan, processes)
    imported = functools.partial(own_equalisers, plan.bench, source, overrides, equaliser, curves)
    if port is not None and not live:
        raise InputError("--port is that of the live page. Add --live.")
    with contextlib.ExitStack() as opened:
        page = opened.enter_context(contextlib.closing(LivePage(port))) if live else None
        if resume:
            log = run_folder.ResultLog(resuming.folder_to_resume(plan, out))
        else:
            plan = dataclasses.replace(plan, own_equalisers=imported())
            if processes:
                packed(plan.own_equalisers)  # refused, if at all, before a folder is made
            if record:
                iq_recording.check_room(Path(out or "."), plan, plan.bench.experiment.placements)
            log = run_folder.claim_folder(out, plan.bench.name)

        opened.callback(log.close)
        folder, earlier_versions = log.folder, plan.bench.versions
        if resume:
            plan = dataclasses.replace(plan, bench=in_folder(plan.bench, folder))
        else:
            plan = run_folder.store_run(folder, plan, _versions(plan))
        for warning in scheme_warnings(plan):
            _log.warning("%s", warning)
        totals = Totals(plan, run_folder.read_records(folder))
        todo = [*totals.untried, *sorted(totals.failed - totals.placements.keys())]
        versions = plan.bench.versions
        if resume and todo:  # a finished run's report needs none of its code
            plan = dataclasses.replace(plan, own_equalisers=imported())
            resuming.check_equaliser(folder, totals.parts, versions := _versions(plan))
        if todo:
            provenance.warn_of_other_versions(earlier_versions, versions)
        if resume and totals.parts and totals.parts[-1].datatype:
            record = True
        if resume and record:
            iq_recording.check_room(folder, plan, len(todo))
        view = LiveView(plan, plan.bench.experiment.placements - len(todo), shown=progress)

        def keep(entry: AnyRecord) -> None:
            log.append(entry)
            totals.add(entry)
            view.add(entry)

        def ask(placement: int) -> None:
            view.say(f"Move the antennas to placement {placement + 1}, step away, and press Enter.")
            operator()

        def begin() -> Experiment:
            part = len(totals.parts) + 1
            samples = iq_recording.Recorder(folder, plan, part) if record else None
            keep(
                Part(
                    part,
                    provenance.now(),
                    samples.datatype if samples else "",
                    channel_digest=resuming.channel_digest(plan),
                    command=provenance.command_line(),
                    versions=versions,
                )
            )
            return Experiment(plan, todo, keep, ask, samples, totals)

        try:
            if todo:
                experiment = begin()
                with _watched(page, plan, experiment), view.showing(experiment.coordinator):
                    drive(plan, experiment.coordinator, processes)
        except (RunError, KeyboardInterrupt) as error:
            raise _cut_short(folder, plan, totals, error, report) from error
        except Exception as error:
            _cut_short(folder, plan, totals, RunError(f"{type(error).__name__}: {error}"), report)
            raise
        return write_outputs(folder, totals, Ending(), report)


def _watched(
    page: LivePage | None, plan: RunPlan, experiment: Experiment
) -> contextlib.AbstractContextManager[None]:
    """Show the run on the page, if there is one, with frames of its own while the run waits."""
    if not page:
        return contextlib.nullcontext()
    readings = Readings(experiment.coordinator)
    experiment.meanwhile = functools.partial(aim, readings, ideal_keys=ideal_keys(plan))
    return shown(page, plan, readings, settable=False)


def _cut_short(
    folder: Path, plan: RunPlan, totals: Totals, error: BaseException, report: bool
) -> BaseException:
    """Keep what there is, and return the error with a line on how to go on."""
    reason = str(error) or "interrupted."
    causes = error.findings if isinstance(error, LockError) else ()
    with contextlib.suppress(RunError):  # The disk may be what failed.
        write_outputs(folder, totals, Ending(reason, causes=causes), report)
    done, wanted = len(totals.placements), plan.bench.experiment.placements
    kept = f"{done} of {wanted} placements are kept. To go on: bia run {folder} --resume"
    message = f"{reason}\n{kept}" if done else reason
    return LockError(message, causes) if causes else type(error)(message)


def _versions(plan: RunPlan) -> dict[str, str]:
    return provenance.software_versions(plan) | provenance.driver_versions(plan)

"""Runs a bench into a run folder: the Python form of `bia run`."""

import contextlib
import datetime
import logging
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from radio.arrays import decibels, power
from testbed import backend, recorder, run_folder
from testbed.bench import Bench
from testbed.bench_file import bench_scheme, load_bench
from testbed.bench_overrides import Overrides
from testbed.coordinator import Coordinator
from testbed.errors import InputError, RunError
from testbed.experiment import Experiment
from testbed.live import LiveView
from testbed.outputs import write_outputs
from testbed.placements import wait_for_enter
from testbed.plan import Plan
from testbed.records import AnyRecord, Part
from testbed.results import Run
from testbed.session import conduct
from testbed.summary import Ending, scheme_warnings
from testbed.tally import Tally

ODD_CHANNEL_GAIN_DB = 20.0
"""A channel file this far from unit power is likely to hold raw S21 or converter counts."""

_log = logging.getLogger("testbed")


def load_plan(
    bench: str | Path | Bench, overrides: Overrides = (), seed: int | None = None
) -> Plan:
    """A bench and all the files that it names, checked before anything starts."""
    loaded = load_bench(bench, overrides, seed)
    plan = Plan(loaded, bench_scheme(loaded))
    channels = None if loaded.backend == "lab" else backend.given_channels(plan)
    if channels is not None:
        gain_db = decibels(float(power(channels).sum(axis=-1).mean()))
        if abs(gain_db) > ODD_CHANNEL_GAIN_DB:
            _log.warning(
                "The channel file's mean gain is %+.0f dB, so the mean SNR is %.0f dB. Divide h by "
                "its rms to run at simulator.snr_db.",
                gain_db,
                loaded.simulator.snr_db + gain_db,
            )
    if channels is not None and len(channels) < loaded.experiment.placements:
        # Going round the file again would pass repeats off as fresh draws.
        _log.warning("The channel file has %d placements, so only those are run.", len(channels))
        experiment = replace(loaded.experiment, placements=len(channels))
        plan = Plan(replace(loaded, experiment=experiment), plan.scheme)
    return plan


def run(
    bench: str | Path | Bench,
    out: str | Path | None = None,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    record: bool = False,
    resume: bool = False,
    processes: bool = True,
    report: bool = True,
    progress: bool = False,
    operator: Callable[[], object] = wait_for_enter,
) -> Run:
    """Run a bench, write its run folder `out`, and return the results.

    `overrides` are as for `--set`. Without `processes`, a `sim` bench runs in this process, with
    the same result. `report` writes report.html and its figures, and `progress` shows the live
    view. In a lab, `operator` blocks until the antennas have been moved; a notebook can pass
    `input`. A run that is cut short raises `RunError`, and keeps its finished placements.
    """
    if resume and not isinstance(bench, Bench) and Path(bench).is_dir():
        bench, out = Path(bench, run_folder.BENCH), out or bench
    plan = load_plan(bench, overrides, seed)
    backend.check_tools(plan, processes)
    if resume:
        folder = _folder_to_resume(plan, out)
    else:
        if record:
            recorder.check_room(Path(out or "."), plan, plan.bench.experiment.placements)
        folder = run_folder.new_folder(out, plan.bench.name)
        plan = run_folder.store_plan(folder, plan)
    for warning in scheme_warnings(plan):
        _log.warning("%s", warning)

    with contextlib.closing(run_folder.ResultLog(folder)) as log:
        tally = Tally(plan, run_folder.read_records(folder))
        todo = [n for n in range(plan.bench.experiment.placements) if n not in tally.placements]
        if resume and tally.parts and tally.parts[-1].datatype:
            record = True
        if resume and record:
            recorder.check_room(folder, plan, len(todo))
        view = LiveView(plan, len(tally.placements), shown=progress)

        def keep(entry: AnyRecord) -> None:
            log.append(entry)
            tally.add(entry)
            view.add(entry)

        def ask(placement: int) -> None:
            view.say(f"Move the antennas to placement {placement + 1}, step away, and press Enter.")
            operator()

        def begin() -> Coordinator:
            part = len(tally.parts) + 1
            samples = recorder.Recorder(folder, plan, part) if record else None
            started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
            keep(Part(part, started, samples.datatype if samples else ""))
            return Experiment(plan, todo, keep, ask, samples).coordinator

        try:
            if todo:
                with view.showing(coordinator := begin()):
                    conduct(coordinator, processes)
        except (RunError, KeyboardInterrupt) as error:
            raise _cut_short(folder, plan, tally, error, report) from error
        return write_outputs(folder, plan, tally, Ending(), report)


def _cut_short(
    folder: Path, plan: Plan, tally: Tally, error: BaseException, report: bool
) -> BaseException:
    """Keep what there is, and return the error with a line on how to go on."""
    reason = str(error) or "interrupted."
    with contextlib.suppress(RunError):  # the disk may be what failed
        write_outputs(folder, plan, tally, Ending(reason), report)
    done, wanted = len(tally.placements), plan.bench.experiment.placements
    kept = f"{done} of {wanted} placements are kept. To go on: bia run {folder} --resume"
    return type(error)(f"{reason}\n{kept}" if done else reason)


def _folder_to_resume(plan: Plan, out: str | Path | None) -> Path:
    """`out`, or else this bench's newest run. It must be of the same experiment."""
    dated = Path("runs").glob(f"{run_folder.folder_stem(plan.bench.name)}-{'[0-9]' * 8}-*")
    if not (folder := Path(out) if out else max(dated, default=None)):
        raise InputError(f"no run of {plan.bench.name} under runs/ to resume. Name one with --out.")
    stored = run_folder.stored_plan(folder)
    ours, theirs = plan.digests(), stored.digests()
    differing = [part for part in ours if ours[part] != theirs[part]] + [
        key
        for key in ("backend", "seed", "experiment", "sync")
        if getattr(plan.bench, key) != getattr(stored.bench, key)
    ]
    if replace(plan.bench.simulator, faults=()) != replace(stored.bench.simulator, faults=()):
        differing.append("simulator")
    if differing:
        raise InputError(
            f"{folder} was run with another {', '.join(dict.fromkeys(differing))}. To finish it as "
            f"it began: bia run {folder} --resume"
        )
    return folder

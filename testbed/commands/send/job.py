"""The coordinator's job of carrying files, by the scheme and by each baseline, frame by frame."""

import json
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from radio.frame.ladder import LADDER
from radio.frame.ofdm import DATA
from scheme.equalisers import EQUALISERS
from testbed.backends import radios
from testbed.backends.evidence import evidence_of
from testbed.commands.send.file_link import LEAST_DELIVERED, RECENT_BLOCKS, FileLink
from testbed.commands.send.files import deliver, read_files
from testbed.commands.send.load import SETTLED_FRAMES, CurveProgress, FileLoad
from testbed.commands.send.transfer import Delivery, Transfer
from testbed.config.bench import Bench
from testbed.config.curves import MAIN, Role, role_of
from testbed.config.load import load_bench
from testbed.config.overrides import Overrides
from testbed.config.run_plan import RunPlan, load_plan
from testbed.control.coordinator import Coordinator
from testbed.control.node_status import Steps
from testbed.control.placements import go_to
from testbed.errors import InputError, LockError, RunError
from testbed.measurement.findings import diagnosed, ideal_keys
from testbed.measurement.summarising import scheme_warnings
from testbed.runtime.many_processes import drive

PROGRESS_S = 2.0
"""Air time between lines of progress."""

TOP_SHARE = 0.25
"""With more of its bytes at the highest rate, a curve's goodput understates its links."""

_log = logging.getLogger("testbed")


def send(
    bench: str | Path | Bench,
    files: Sequence[str | Path],
    out: str | Path,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    processes: bool = True,
) -> Transfer:
    """Carry `files[n]` to user n, and write each under `out` by its name.

    Each link adapts its rate. So does each baseline, which carries the same files for comparison.
    Users without a file are sent filler. `seed`, `overrides` and `processes` are as for `run`. If
    any file cannot get through, `RunError` names its user, and nothing is written.
    """
    plan = _transfer_plan(loaded := load_bench(bench, overrides, seed))
    paths = [Path(file) for file in ([files] if isinstance(files, str | Path) else files)]
    if not 1 <= len(paths) <= plan.users:
        raise InputError(f"{plan.users} users carry 1 to {plan.users} files, got {len(paths)}.")
    contents = read_files(paths, Path(out))
    job = _Job(plan, contents)
    if (named := loaded.experiment.equaliser) != (used := plan.bench.experiment.equaliser):
        why = ", which needs known symbols here" if named == "sic" else ": only a run uses your own"
        job.notes.append(f"{used.upper()} decoded the files in place of {named}{why}.")
    if loaded.curves:
        job.notes.append("The files went through [scheme]. Only a run measures the further curves.")
    radios.check_tools(plan, processes)
    for warning in scheme_warnings(plan):
        _log.warning("%s", warning)
    if any(plan.entry(node).remote for node in plan.nodes):
        _log.info(
            "Start each remote node with --set 'experiment.power_db=[%s]' "
            "--set 'experiment.baselines=%s' --set experiment.equaliser=%s%s.",
            *plan.waveform.power_db,
            json.dumps(plan.bench.experiment.baselines),
            plan.bench.experiment.equaliser,
            " --set 'curves=[]'" * bool(loaded.curves),
        )

    job.run(processes)
    arrived = job.arrived()
    targets = tuple(Path(out, path.name) for path in paths)
    for target, content in zip(targets, arrived, strict=True):
        deliver(target, content)
    curves = {
        name: Delivery.of(passes, *_charges(plan, plan.curve_index(name)))
        for name, passes in job.progress.items()
    }
    return Transfer(
        files=targets,
        sizes_bytes=tuple(map(len, arrived)),
        evidence=evidence_of(plan.bench.backend, job.coordinator.nodes.serials),
        modulation=job.main_modulation(),
        air_s=sum(each.frames for each in job.progress[MAIN]) * plan.layout.frame_s,
        tdma_air_s=curves["tdma"].air_s,
        notes=(*job.notes, *_cautions(curves, plan.layout.frame_s)),
        curves=curves,
    )


def _transfer_plan(bench: Bench) -> RunPlan:
    """The bench at its highest power and first placement. TDMA is always among the baselines."""
    power_db = (max(bench.experiment.power_db),)
    names = dict.fromkeys(("tdma", *bench.experiment.baselines))
    baselines = tuple(name for name in names if role_of(name) is Role.BASELINE)
    experiment = replace(bench.experiment, power_db=power_db, baselines=baselines, placements=1)
    if experiment.equaliser == "sic":
        experiment = replace(experiment, equaliser="mmse")
    elif experiment.equaliser not in EQUALISERS:
        experiment = replace(experiment, equaliser="zf")
    return load_plan(replace(bench, experiment=experiment, curves=()))


def _charges(plan: RunPlan, curve: int) -> tuple[float, float]:
    """The air time of one of the curve's frames, and its net goodput over its goodput.

    Training that takes the place of a baseline's payload is charged in neither.
    """
    waveform, layout = plan.waveform, plan.layout
    own, most = (
        np.r_[layout.payload_spans(short)].size for short in (waveform.is_short(curve), True)
    )
    sent_share = waveform.payload_at(curve).size * DATA.size / layout.samples
    net = plan.net_share(plan.curves[curve], plan.main) / sent_share
    return layout.frame_s * own / most, net * own / most


def _cautions(curves: Mapping[str, Delivery], frame_s: float) -> Iterator[str]:
    """What keeps the goodputs from showing what the links can carry."""
    if (busy_s := min(curve.busy_s for curve in curves.values())) < SETTLED_FRAMES * frame_s:
        yield (
            f"All users had data for only {busy_s:.2f} s, so these goodputs are partly those of "
            "the search for the rates. To compare the curves, give every user 200 kB or more."
        )
    capped = [f"{n} {c.top_share:.0%}" for n, c in curves.items() if c.top_share > TOP_SHARE]
    if capped:
        yield (
            f"Many bytes went at the highest rate, where more SNR adds nothing ({', '.join(capped)}"
            "). That ceiling favours the curve with more streams; the gain of `bia run` has none."
        )


def _named(users: Sequence[int]) -> str:
    return ", ".join(f"user {user + 1}" for user in users)


class _Job:
    """`progress` has, for each curve, one entry for each pass."""

    def __init__(self, plan: RunPlan, contents: Sequence[bytes]) -> None:
        def begin(curve: int, users: Sequence[int]) -> CurveProgress:
            links = {
                user: FileLink(content, int(plan.waveform.data_cells(curve, user).sum()))
                for user, content in enumerate(contents)
                if user in users
            }
            return CurveProgress(plan.curves[curve], links)

        self._plan = plan
        self._passes = [users for users in plan.passes if users[0] < len(contents)]
        self.progress = {
            curve.name: [begin(n, users) for users in self._passes]
            for n, curve in enumerate(plan.curves)
        }
        self._links = [link for each in self.progress[MAIN] for link in each.links.values()]
        ideal = ideal_keys(plan)
        self.coordinator = Coordinator(
            plan.blind, lambda own: diagnosed(own, self._steps(own), ideal)
        )
        self.notes: list[str] = []

    def run(self, processes: bool) -> None:
        """Carry the files. Only the scheme has to finish."""
        if len(self._passes) > 1:
            self.notes.append(
                f"{len(self._plan.receivers)} receiver(s) took the files in {len(self._passes)} "
                "passes, with all transmitters on. Goodputs and air times add those passes."
            )
        try:
            drive(self._plan, self.coordinator, processes)
        except RunError as error:
            waiting = [user for user, link in enumerate(self._links) if not link.finished]
            if not waiting:
                self.notes.append(f"The baselines were cut short: {error}")
            elif isinstance(error, LockError):
                message = f"{error}\nNo file arrived for {_named(waiting)}."
                raise LockError(message, error.findings) from error
            else:
                raise
        for name, passes in self.progress.items():
            if poor := [user for each in passes for user in each.too_poor]:
                self.notes.append(f"{name.upper()} did not finish: {_too_poor(poor)}")
            elif (share := min(each.least_share for each in passes)) < 1:
                self.notes.append(
                    f"{name.upper()} did not finish: it was stopped with {int(100 * share)}% of "
                    "its slowest file delivered."
                )

    def arrived(self) -> list[bytes]:
        """The files as the scheme's receivers got them."""
        contents = []
        for user, link in enumerate(self._links):
            if (content := link.incoming.content()) is None:
                raise RunError(
                    f"the file of {_named([user])} arrived with a wrong SHA-256, so nothing was "
                    "written. Send again."
                )
            contents.append(content)
        return contents

    def main_modulation(self) -> str:
        """The modulation that carried the most of the scheme's bytes."""
        carried: Counter[str] = Counter()
        for link in self._links:
            for rung, size in link.bytes_by_rung.items():
                carried[LADDER[rung].modulation] += size
        return carried.most_common()[0][0]

    def _steps(self, coordinator: Coordinator) -> Steps:
        _log.info("Locking the bench.")
        yield from go_to(coordinator, 0, None)
        for number, users in enumerate(self._passes):
            yield from coordinator.prepare(users, level=number == 0, blocks=True)
            progress = [passes[number] for passes in self.progress.values()]
            main = self.progress[MAIN][number]
            _log.info("Sending to %s.", _named(list(main.links)))
            load = FileLoad(progress, main, users, self._plan.users)
            yield from self._logging_progress(coordinator.send(load), progress)
            if poor := main.too_poor:
                raise RunError(
                    f"{_too_poor(poor)} Nothing was written. Raise the power or move the antennas."
                )

    def _logging_progress(self, steps: Steps, progress: Sequence[CurveProgress]) -> Steps:
        nodes = self.coordinator.nodes
        said_s = nodes.now_s
        for _ in steps:
            if nodes.now_s - said_s >= PROGRESS_S:
                said_s = nodes.now_s
                shares = (f"{each.name} {int(100 * each.least_share)}%" for each in progress)
                _log.info("Delivered of the slowest file: %s.", ", ".join(shares))
            yield


def _too_poor(users: Sequence[int]) -> str:
    return (
        f"the link is too poor for {_named(users)}: fewer than {LEAST_DELIVERED} in "
        f"{RECENT_BLOCKS} blocks came through, down to the lowest rate."
    )

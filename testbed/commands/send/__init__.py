"""Carries one file per user through the scheme at once: the Python form of `bia send`."""

import contextlib
import json
import logging
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
from msgspec.structs import replace

from radio.frame.ladder import LADDER
from radio.frame.ofdm import DATA
from scheme.equalisers import EQUALISERS
from testbed.backends import evidence_of, radios
from testbed.commands.send.link import (
    LEAST_DELIVERED,
    RECENT_BLOCKS,
    SETTLED_FRAMES,
    CurveProgress,
    FileLink,
    FileLoad,
)
from testbed.commands.send.stream import Incoming, check_targets, deliver, read_file, write_stream
from testbed.config.bench import Bench
from testbed.config.curves import MAIN, Role
from testbed.config.overrides import Overrides
from testbed.config.run_plan import RunPlan, load_bench, load_plan
from testbed.control import Steps
from testbed.control.coordinator import Coordinator
from testbed.control.placements import go_to
from testbed.errors import InputError, LockError, RunError
from testbed.measurement.findings import diagnosed
from testbed.measurement.summarising import scheme_warnings
from testbed.runtime.driving import drive
from testbed.storage.run_folder import disk_error

PROGRESS_S = 2.0
"""Air time between lines of progress."""

TOP_SHARE = 0.25
"""If the highest MCS carries more of a curve's bytes than this, that MCS limits its goodput."""

_log = logging.getLogger("testbed")


@dataclass(frozen=True)
class Delivery:
    """How one curve carried the files. Times count only its own frames.

    Goodputs are measured over `busy_s`, the time in which all users had data. `air_s` is the time
    to the last delivery, or None if the curve did not finish. `rates` names the MCS that carried
    most of each file, and `top_share` is the share of all bytes that the highest MCS carried.
    `net_goodput_bit_per_s` is the total if the curve pays only for the header that it needs.
    """

    user_goodput_bit_per_s: tuple[float, ...]
    busy_s: float
    air_s: float | None
    rates: tuple[str, ...]
    top_share: float
    net_goodput_bit_per_s: float

    @classmethod
    def of(
        cls, passes: Sequence[CurveProgress], frame_s: float, net_share: float = 1
    ) -> "Delivery":
        """Passes add their air times. All transmitters are on in each, so goodputs add too."""
        goodputs = tuple(
            8 * size / (max(each.busy_frames, 1) * frame_s)
            for each in passes
            for size in each.busy_bytes.values()
        )
        by_mcs = [+link.bytes_by_mcs for each in passes for link in each.links.values()]
        total = sum(by_mcs, Counter())
        finished = not any(each.unfinished for each in passes)
        return cls(
            user_goodput_bit_per_s=goodputs,
            busy_s=min(each.busy_frames for each in passes) * frame_s,
            air_s=sum(each.frames for each in passes) * frame_s if finished else None,
            rates=tuple(str(LADDER[n.most_common()[0][0]]) if n else "none" for n in by_mcs),
            top_share=total[len(LADDER) - 1] / max(total.total(), 1),
            net_goodput_bit_per_s=sum(goodputs) * net_share,
        )

    @property
    def goodput_bit_per_s(self) -> float:
        """The goodput of all users together, while all had data."""
        return sum(self.user_goodput_bit_per_s)


@dataclass(frozen=True)
class Transfer:
    """Files that have arrived, in the users' order, and how each of the `curves` carried them.

    `air_s` is the scheme's time to its last delivery, and `modulation` the one that carried most
    of its bytes. `evidence` says whether the transfer was simulated, emulated or measured.
    """

    files: tuple[Path, ...]
    sizes_bytes: tuple[int, ...]
    evidence: str
    modulation: str
    air_s: float
    notes: tuple[str, ...] = ()
    curves: Mapping[str, Delivery] = field(default_factory=dict, hash=False)

    @property
    def rival(self) -> str | None:
        """The baseline with the most goodput while all users had data, if any had some."""
        baselines = {n: curve.goodput_bit_per_s for n, curve in self.curves.items() if n != MAIN}
        return max(baselines, key=lambda name: baselines[name]) if any(baselines.values()) else None

    @property
    def gain_over_rival(self) -> float | None:
        """The scheme's goodput over that of `rival`, while all users had data."""
        if self.rival is None:
            return None
        return self.curves[MAIN].goodput_bit_per_s / self.curves[self.rival].goodput_bit_per_s

    @property
    def net_gain(self) -> float | None:
        """The scheme's net goodput over the best baseline's, if any baseline had some."""
        nets = {name: curve.net_goodput_bit_per_s for name, curve in self.curves.items()}
        scheme, best = nets.pop(MAIN, 0), max(nets.values(), default=0)
        return scheme / best if best else None

    @property
    def goodput_bit_per_s(self) -> float:
        """The bits of all the files over the scheme's time to the last delivery."""
        return 8 * sum(self.sizes_bytes) / self.air_s

    def describe(self) -> str:
        """What `bia send` prints."""
        lines = [
            f"user {user}: {path}, {size:,} byte(s), SHA-256 checked"
            for user, (path, size) in enumerate(zip(self.files, self.sizes_bytes, strict=True), 1)
        ]
        lines += [
            f"The scheme's main rate for each: {', '.join(self.curves[MAIN].rates)}.",
            f"Goodput in kbit/s while all users had data ({self.evidence}):",
            f"{'curve':9}{'in all':>6}{'last delivery':>16}   each user",
            *(_row(name, curve) for name, curve in self.curves.items()),
        ]
        if self.rival:
            lines.append(
                f"The scheme's goodput is {self.gain_over_rival:.2f} × {self.rival.upper()}'s, the "
                f"best baseline's, and {self.net_gain:.2f} × net, where each pays for its header. "
                "One placement leaves the result undecided."
            )
        if ended := {
            n: curve.air_s for n, curve in self.curves.items() if curve.air_s and n != MAIN
        }:
            first = min(ended, key=lambda name: ended[name])
            lines.append(
                f"Its last delivery took {self.air_s / ended[first]:.2f} × as long as "
                f"{first.upper()}'s, the earliest baseline's."
            )
        lines.append(
            "Air time counts only each curve's frames, with headers and retransmissions. No curve "
            "gives an idle user's share to the others."
        )
        return "\n".join([*lines, *self.notes])


def _row(name: str, curve: Delivery) -> str:
    last = "unfinished" if curve.air_s is None else f"{curve.air_s:.2f} s"
    users = "".join(f"{goodput / 1e3:7.0f}" for goodput in curve.user_goodput_bit_per_s)
    return f"{name:9}{curve.goodput_bit_per_s / 1e3:6.0f}{last:>16}{users}"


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
    plan, notes = _transfer_plan(load_bench(bench, overrides, seed))
    paths = [Path(file) for file in ([files] if isinstance(files, str | Path) else files)]
    if not 1 <= len(paths) <= plan.users:
        raise InputError(f"{plan.users} users carry 1 to {plan.users} files, got {len(paths)}.")
    targets = tuple(Path(out, path.name) for path in paths)
    with contextlib.ExitStack() as stack:
        try:
            spools = [stack.enter_context(tempfile.TemporaryFile()) for _ in paths * 2]
            streams = [write_stream(read_file(path), spools.pop()) for path in paths]
        except OSError as error:
            raise disk_error(Path(tempfile.gettempdir()), error) from error
        check_targets([path.name for path in paths], Path(out))
        ends = [Incoming(spool) for spool in spools]
        loads = [
            _load(plan, users, streams, ends) for users in plan.passes if users[0] < len(paths)
        ]
        links = [link for load in loads for link in load.progress[0].links.values()]
        radios.check_tools(plan, processes)
        _announce(plan)
        coordinator = Coordinator(plan.blind, lambda c: diagnosed(c, _carry(c, loads), plan))
        try:
            drive(plan, coordinator, processes)
        except RunError as error:  # Only the scheme has to finish.
            waiting = [user for user, link in enumerate(links) if not link.finished]
            if not waiting:
                notes.append(f"The baselines were cut short: {error}")
            elif isinstance(error, LockError):
                message = f"{error}\nNo file arrived for {_named(waiting)}."
                raise LockError(message, error.findings) from error
            else:
                raise
        _write_files(ends, targets)
    passes = {c.name: [load.progress[n] for load in loads] for n, c in enumerate(plan.curves)}
    curves = {name: Delivery.of(passes[name], *_charges(plan, n)) for n, name in enumerate(passes)}
    carried: Counter[str] = Counter()
    for link in links:
        for mcs, size in link.bytes_by_mcs.items():
            carried[LADDER[mcs].modulation] += size
    return Transfer(
        files=targets,
        sizes_bytes=tuple(link.outgoing.size_bytes for link in links),
        evidence=evidence_of(plan.bench.backend, coordinator.nodes.serials),
        modulation=carried.most_common()[0][0],
        air_s=sum(each.frames for each in passes[MAIN]) * plan.layout.frame_s,
        notes=(*notes, *_remarks(plan, passes, curves)),
        curves=curves,
    )


def _transfer_plan(bench: Bench) -> tuple[RunPlan, list[str]]:
    """The bench at its highest power and first placement, and notes on what it does not use."""
    power_db, named, notes = (max(bench.experiment.power_db),), bench.experiment.equaliser, []
    used = "mmse" if named == "sic" else named if named in EQUALISERS else "zf"
    if named != used:
        notes.append(
            f"{used.upper()} decoded the files in place of {named}, which only a run uses."
        )
    if bench.curves:
        notes.append("The files went through [scheme]. Only a run measures the additional schemes.")
    experiment = replace(bench.experiment, power_db=power_db, equaliser=used, placements=1)
    plan = load_plan(replace(bench, experiment=experiment, curves=()))
    listed = [curve.name for curve in plan.curves if curve.role is Role.BASELINE]
    plan = plan.with_experiment(baselines=tuple(dict.fromkeys(["tdma", *listed])))
    plan.check_hardware()
    return plan, notes


def _load(
    plan: RunPlan, users: Sequence[int], streams: Sequence[BinaryIO], ends: Sequence[Incoming]
) -> FileLoad:
    """The pass that carries these users' streams. Only the scheme's links deliver to the `ends`."""
    progress = []
    for n, curve in enumerate(plan.curves):
        links = {}
        for user in users[: len(streams) - users[0]]:
            symbols = int(plan.waveform.data_cells(n, user).sum())
            links[user] = FileLink(streams[user], symbols, ends[user] if n == 0 else None)
        progress.append(CurveProgress(curve, links))
    return FileLoad(progress, users, plan.users)


def _announce(plan: RunPlan) -> None:
    for warning in scheme_warnings(plan):
        _log.warning("%s", warning)
    if any(plan.entry(node).remote for node in plan.nodes):
        _log.info(
            "Start each remote node with --set 'experiment.power_db=[%s]' "
            "--set 'experiment.baselines=%s' --set experiment.equaliser=%s --set 'curves=[]'.",
            *plan.waveform.power_db,
            json.dumps(plan.bench.experiment.baselines),
            plan.bench.experiment.equaliser,
        )


def _carry(coordinator: Coordinator, loads: Sequence[FileLoad]) -> Steps:
    """The coordinator's job: send each pass's load, and log its progress."""
    _log.info("Locking the bench.")
    yield from go_to(coordinator, 0, None)
    for load in loads:
        yield from coordinator.prepare(load.listening, level=load is loads[0], blocks=True)
        scheme, logged_s = load.progress[0], coordinator.nodes.now_s
        _log.info("Sending to %s.", _named(scheme.links))
        for _ in coordinator.send(load):
            if coordinator.nodes.now_s - logged_s >= PROGRESS_S:
                logged_s = coordinator.nodes.now_s
                shares = (f"{each.name} {int(100 * each.least_share)}%" for each in load.progress)
                _log.info("Delivered of the slowest file: %s.", ", ".join(shares))
            yield
        if poor := scheme.too_poor:
            raise RunError(
                f"{_too_poor(poor)} Nothing was written. Raise the power or move the antennas."
            )


def _write_files(ends: Sequence[Incoming], targets: Sequence[Path]) -> None:
    """Write the files once every hash has been checked. Only one is in memory at a time."""
    if damaged := [user for user, end in enumerate(ends) if end.content() is None]:
        raise RunError(
            f"the file of {_named(damaged)} arrived with a wrong SHA-256, so nothing was written. "
            "Send again."
        )
    for end, target in zip(ends, targets, strict=True):
        try:
            deliver(target, end.content() or b"")
        except OSError as error:
            raise disk_error(target, error) from error


def _charges(plan: RunPlan, curve: int) -> tuple[float, float]:
    """The air time of one of the curve's frames, and the ratio of its net goodput to its goodput.

    The air time leaves out a baseline's longer training. The net goodput replaces the header that
    was sent by the one that a run's net gain charges.
    """
    waveform, layout = plan.waveform, plan.layout
    payload, longest = (
        np.r_[layout.payload_spans(short)].size for short in (waveform.is_short(curve), True)
    )
    sent_share = waveform.payload_at(curve).size * DATA.size / layout.samples
    net = plan.net_share(plan.curves[curve], plan.main) / sent_share
    return layout.frame_s * payload / longest, net * payload / longest


def _remarks(
    plan: RunPlan, passes: Mapping[str, Sequence[CurveProgress]], curves: Mapping[str, Delivery]
) -> Iterator[str]:
    """Say what was run, and where short files or the highest MCS hid the links' limits."""
    if (count := len(passes[MAIN])) > 1:
        yield (
            f"{len(plan.receivers)} receiver(s) took the files in {count} passes, with all "
            "transmitters on. Goodputs and air times add those passes."
        )
    for name, progress in passes.items():
        if poor := [user for each in progress for user in each.too_poor]:
            yield f"{name.upper()} did not finish: {_too_poor(poor)}"
        elif (share := min(each.least_share for each in progress)) < 1:
            stopped = f"it was stopped with {int(100 * share)}% of its slowest file delivered"
            yield f"{name.upper()} did not finish: {stopped}."
    if (busy_s := min(c.busy_s for c in curves.values())) < SETTLED_FRAMES * plan.layout.frame_s:
        yield (
            f"All users had data for only {busy_s:.2f} s, so these goodputs are partly those of "
            "the search for the rates. To compare the curves, give every user 200 kB or more."
        )
    if capped := [f"{n} {c.top_share:.0%}" for n, c in curves.items() if c.top_share > TOP_SHARE]:
        yield (
            f"Many bytes went at the highest rate, where more SNR adds nothing ({', '.join(capped)}"
            "). That ceiling favours the curve with more streams; the gain of `bia run` has none."
        )


def _named(users: Iterable[int]) -> str:
    return ", ".join(f"user {user + 1}" for user in users)


def _too_poor(users: Sequence[int]) -> str:
    return (
        f"the link is too poor for {_named(users)}: fewer than {LEAST_DELIVERED} in "
        f"{RECENT_BLOCKS} blocks were delivered, even at the lowest rate."
    )

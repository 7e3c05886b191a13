"""Decodes a run's recorded samples again: the Python form of `bia replay`."""

import contextlib
import dataclasses
import functools
import logging
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from radio.device import Samples
from radio.receive.header import HeaderReader
from radio.receive.symbols import clips
from testbed import migration
from testbed.config.channels.load import ChannelReader
from testbed.config.overrides import Overrides
from testbed.config.plan import tested_curves
from testbed.config.request import Equaliser, Request
from testbed.config.rules import experiment_problems, refuse_first
from testbed.config.run_plan import RunPlan
from testbed.errors import InputError
from testbed.measurement.summarising import Ending
from testbed.measurement.totals import Totals
from testbed.nodes.decoding import EqualisedFrame, ReceivedFrame, UserDecoder, fault_in
from testbed.protocol.messages import Decoding, FramePosition
from testbed.report.run import Run, write_outputs
from testbed.storage import recordings, records, run_folder
from testbed.storage.manifest import Manifest, channel_digest

KEYS = ("experiment.equaliser", "curves.N.equaliser", "experiment.window_db", "name")
"""What a replay can change. Every other key has affected the samples."""

DAMAGED = "a damaged recording"
SAME_RATE = 0.005
"""The fraction by which a frame's rate may differ from the run's, under the run's own settings."""

_MISSING = "The recording is truncated or missing. Frames left out"
_DAMAGED = "The recording is damaged, or is another run's. Frames lost to that"
_DIFFERING = (
    "The samples or the decoder have changed since the run. Frames that score differently with "
    "the run's own settings"
)

_log = logging.getLogger("testbed")


def replay(
    folder: str | Path,
    out: str | Path | None = None,
    *,
    overrides: Overrides = (),
    equaliser: Equaliser | None = None,
    report: bool = True,
) -> Run:
    """Decode the recordings of the run in `folder` into a new run folder `out`.

    `overrides` are as for `--set`, for the keys in `KEYS`, and `equaliser` is as for `run`. Frames
    that the recordings no longer hold are left out, with a warning in the summary. `folder` is
    only read.
    """
    folder = Path(folder)
    original = run_folder.stored_plan(folder)
    plan = _overridden(original, Request.of(original.bench, overrides, equaliser=equaliser))
    if not any((folder / recordings.FOLDER).glob("*.sigmf-data")):
        raise InputError(f"{folder} has no recordings. Make a run with `bia run BENCH --record`.")
    if Path(out or "runs").resolve().is_relative_to(folder.resolve()):
        raise InputError(f"a replay never writes inside {folder}. Name another folder with --out.")
    with run_folder.opened(_with_channels(plan, folder), "replay", out) as (target, plan, _):
        run_folder.write_whole(target / run_folder.RESULTS, "")  # An unfinished replay restarts.
        player = _Player(folder, original, plan, Manifest.read(target).identity)
        totals = Totals(plan)
        with contextlib.closing(run_folder.ResultLog(target)) as log:
            for record in player.replayed():
                log.append(record)
                totals.add(record)
        warnings = player.warnings()
        if not totals.placements:
            warnings.append(
                "No DoF: no placement has a frame at every point. The frames that were decoded are "
                f"in {run_folder.RESULTS}."
            )
        for warning in warnings:
            _log.warning("%s", warning)
        built_in = len(plan.tested) == 1 and not plan.main.own_name
        how = f", with the {plan.main.equaliser.upper()} equaliser" if built_in else ""
        note = f"This is a replay of the samples recorded in {folder.resolve().name}{how}."
        return write_outputs(target, totals, Ending(notes=(note, *warnings)), report)


def _overridden(plan: RunPlan, request: Request) -> RunPlan:
    for change in request.changes:
        if re.sub(r"\d+", "N", change.key) not in KEYS:
            raise InputError(
                f"--set {change.key}: the samples are already recorded, so a replay can change "
                f"only {', '.join(KEYS)}."
            )
    bench = request.overridden()
    refuse_first(request.origin, experiment_problems(bench))
    plan = RunPlan(bench, tested_curves(bench, [curve.scheme for curve in plan.tested]))
    return plan.with_equalisers(request.custom_equalisers(bench))


def _with_channels(plan: RunPlan, folder: Path) -> RunPlan:
    """The plan with the run's channel file read, so that the replay's folder gets a copy."""
    with contextlib.suppress(InputError):
        read = dataclasses.replace(plan, given=plan.read_channels(ChannelReader(quiet=True)))
        if Manifest.read(folder).channel_digest in ("", channel_digest(read)):
            return read
    path = plan.bench.simulator.channel_file
    _log.warning("%s is missing or has changed since the run, so the replay has no copy.", path)
    return plan


class _Player:
    """Turns a run's records into the replay's. The stored frames only locate the samples."""

    def __init__(self, folder: Path, original: RunPlan, plan: RunPlan, identity: str) -> None:
        self._folder, self._original, self._plan, self._identity = folder, original, plan, identity
        self._readers = [
            HeaderReader(plan.waveform, plan.family(name).clip_level) for name in plan.receivers
        ]
        self._decoder = functools.cache(UserDecoder)
        self._part = records.Part(0, "")
        self._measured = np.zeros((len(plan.curves), len(plan.waveform.power_db), plan.users), bool)
        self._channels_kept: set[tuple[int, int, int]] = set()
        self._troubles: dict[str, Counter[str]] = defaultdict(Counter)

    def replayed(self) -> Iterator[records.AnyRecord]:
        for record in run_folder.read_records(self._folder):
            if isinstance(record, records.Part):
                self._part, self._measured[:] = record, False
                # The replay's folder holds no samples, and so has no datatype.
                yield replace(record, datatype="", format=records.FORMAT, identity=self._identity)
            elif isinstance(record, records.FrameResult) and not record.fault:
                yield from self._frame(record)
            elif isinstance(record, records.Placed | records.Failure):
                if self._measured.all() or isinstance(record, records.Failure):
                    yield record
                self._measured[:] = False
            elif not isinstance(record, records.Channel | records.Snapshot | records.Gap):
                yield record

    def warnings(self) -> list[str]:
        """What was wrong with the recordings, once `replayed` has ended."""
        return [
            f"{trouble}: {', '.join(f'{count} of {name}' for name, count in files.items())}."
            for trouble, files in self._troubles.items()
        ]

    def _frame(self, result: records.FrameResult) -> Iterator[records.AnyRecord]:
        payloads: list[tuple[Decoding, EqualisedFrame]] = []
        culprit, kept = "", self._channels_kept
        for old in result.users:
            own = FramePosition(
                result.number, result.power + 1, old.start, old.offset_hz, old.floor
            )
            samples = [(where, self._samples(old, where)) for where in (own, *old.neighbours)]
            read = [self._read(old, where, part) for where, part in samples if part is not None]
            valid = [frame for frame in read if frame and not fault_in(frame)]
            if len(read) < len(samples):
                self._troubles[_MISSING][self._path(old).name] += 1
            elif len(valid) < len(read):
                self._troubles[_DAMAGED][self._path(old).name] += 1
                culprit = culprit or self._plan.receivers[old.receiver]
            else:
                decoder = self._decoder(self._plan, old.user, old.receiver)
                payload = decoder.equalise(valid[0], valid[1:], old.modes, result.placement)
                payloads.append((old, payload))
        if culprit:
            yield replace(result, fault=DAMAGED, culprit=culprit, users=[])
        elif payloads:
            curve, power = self._plan.curve_index(result.curve), result.power
            yield replace(result, users=[self._measure(curve, *each) for each in payloads])
            for old, payload in payloads:
                channel = payload.frame.channel_bytes(self._plan)
                if channel and (key := (self._part.number, result.placement, old.user)) not in kept:
                    kept.add(key)
                    yield records.Channel(result.placement, old.user, channel)
                if points := self._decoder(self._plan, old.user, old.receiver).snapshot(payload):
                    yield records.Snapshot(old.user, power, points)
                self._measured[curve, power, old.user] = True

    def _path(self, old: Decoding) -> Path:
        return recordings.data_path(self._folder, old.receiver, self._part.number)

    def _samples(self, old: Decoding, where: FramePosition) -> Samples | None:
        kind, count = self._part.datatype, self._plan.layout.samples
        if kind not in recordings.SAMPLE_BYTES:
            return None
        return recordings.read_samples(self._path(old), kind, where.start, count)

    def _read(self, old: Decoding, where: FramePosition, samples: Samples) -> ReceivedFrame | None:
        """None if the samples clip. Damaged ones can be too large to compute with."""
        reader = self._readers[old.receiver]
        if clips(samples, reader.clip_level):
            return None
        header = reader.read(samples, where.number, where.tag, where.offset_hz, where.floor)
        return ReceivedFrame(header, where)

    def _measure(self, curve: int, old: Decoding, payload: EqualisedFrame) -> Decoding:
        new = self._decoder(self._plan, old.user, old.receiver).measure(payload)
        # Damage to a payload leaves the header valid, and shows only in the score. The score of
        # a custom equaliser cannot be checked, because the folder does not keep its code.
        if not _same(new.rate, old.rate) and not self._original.curves[curve].own_name:
            decoder = self._decoder(self._original, old.user, old.receiver)
            as_run = decoder.equalise(payload.frame, payload.neighbours, old.modes)
            score = as_run.decoder.score(payload.frame.where.number, as_run.equalised)
            rates = [score.rate]
            if migration.scored_by_plain_sinr(self._original.bench.versions):
                rates.append(as_run.decoder.rate(score.plain_sinr))
            if not any(_same(rate, old.rate) for rate in rates):
                self._troubles[_DIFFERING][self._path(old).name] += 1
        return new


def _same(rate: float, recorded: float) -> bool:
    return math.isclose(rate, recorded, rel_tol=SAME_RATE, abs_tol=1e-4)

"""Decodes a run's recorded samples again: the Python form of `bia replay`."""

import contextlib
import dataclasses
import functools
import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from radio.device import Samples
from radio.frame.signals import IDLE_TAG
from radio.receive.header import HeaderReader
from radio.receive.own_equaliser import OwnEqualiser
from radio.receive.symbols import clips
from testbed import migration
from testbed.config.further_curves import check_names
from testbed.config.overrides import Overrides, apply_overrides, parse_overrides
from testbed.config.own_equaliser import own_equalisers, with_equaliser
from testbed.config.rules import check_rules
from testbed.config.run_plan import RunPlan, load_plan
from testbed.config.typed_table import TableError
from testbed.errors import InputError
from testbed.measurement.summarising import Ending
from testbed.measurement.totals import Totals
from testbed.nodes.decoding import EqualisedFrame, ReceivedFrame, UserDecoder, fault_in
from testbed.nodes.surveying import Surveying
from testbed.protocol.messages import Decoding, FramePosition
from testbed.report.run import Run, write_outputs
from testbed.storage import iq_recording, provenance, records, run_folder
from testbed.storage.manifest import Manifest, channel_digest

KEYS = ("experiment.equaliser", "curves.N.equaliser", "experiment.window_db", "name")
"""What a replay can change. Every other key has affected the samples."""

DAMAGED = "a damaged recording"
IDLE_BEFORE = 6
"""This many frames are idle, and at the final gain, before a placement's first with data."""

SAME_RATE = 0.005
"""The fraction by which a frame's rate may differ from the run's, under the run's own settings."""

_log = logging.getLogger("testbed")


def replay(
    folder: str | Path,
    out: str | Path | None = None,
    *,
    overrides: Overrides = (),
    equaliser: str | OwnEqualiser | None = None,
    report: bool = True,
) -> Run:
    """Decode the recordings of the run in `folder` into a new run folder `out`.

    `overrides` are as for `--set`, for the keys in `KEYS`, and `equaliser` is as for `run`. Frames
    that the recordings no longer hold are left out, with a warning in the summary. `folder` is
    only read.
    """
    folder, overrides = Path(folder), with_equaliser(overrides, equaliser)
    original = run_folder.stored_plan(folder)
    plan = _overridden(original, overrides)
    _check_recorded(folder)
    own = own_equalisers(plan.bench, folder, overrides, equaliser)
    if Path(out or "runs").resolve().is_relative_to(folder.resolve()):
        raise InputError(f"a replay never writes inside {folder}. Name another folder with --out.")
    plan = _with_channels(dataclasses.replace(plan, own_equalisers=own), original, folder)
    with run_folder.claimed_for(plan, "replay", out) as (target, _):
        plan = run_folder.store_plan(target, plan, "replay", provenance.software_versions(plan))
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
        name = plan.bench.experiment.equaliser
        how = "" if own or plan.further else f", with the {name.upper()} equaliser"
        note = f"This is a replay of the samples recorded in {folder.resolve().name}{how}."
        return write_outputs(target, totals, Ending(notes=(note, *warnings)), report)


def _overridden(plan: RunPlan, overrides: Overrides) -> RunPlan:
    changes = parse_overrides(overrides)
    for change in changes:
        key = ".".join(map(str, change.path))
        if re.sub(r"\d+", "N", key) not in KEYS:
            raise InputError(
                f"--set {key}: the samples are already recorded, so a replay can change only "
                f"{', '.join(KEYS)}."
            )
    bench = apply_overrides(plan.bench, changes)
    without_files = replace(bench, simulator=replace(bench.simulator, channel_file=None))
    try:
        if changes:
            check_names(bench)
            check_rules(without_files, plan.scheme)
    except TableError as error:
        raise InputError(f"--set {error}") from None
    return dataclasses.replace(plan, bench=bench)


def _with_channels(plan: RunPlan, original: RunPlan, folder: Path) -> RunPlan:
    """The plan with the run's channel file read, so that the replay's folder gets a copy."""
    if plan.bench.backend == "lab" or not (path := plan.bench.simulator.channel_file):
        return plan
    with contextlib.suppress(InputError):
        read = dataclasses.replace(plan, given=load_plan(original.bench).given)
        if Manifest.read(folder).channel_digest in ("", channel_digest(read)):
            return read
    _log.warning("%s is missing or has changed since the run, so the replay has no copy.", path)
    return plan


def _check_recorded(folder: Path) -> None:
    if not any((folder / iq_recording.FOLDER).glob("*.sigmf-data")):
        raise InputError(f"{folder} has no recordings. Make a run with `bia run BENCH --record`.")


class _Player:
    """Turns a run's records into the replay's. The stored frames only locate the samples."""

    def __init__(self, folder: Path, original: RunPlan, plan: RunPlan, identity: str) -> None:
        self._identity = identity
        self._folder = folder
        self._plan = plan
        self._readers = [
            HeaderReader(plan.waveform, plan.family(n).clip_level) for n in plan.receivers
        ]
        self._original = original
        self._decoder = functools.cache(UserDecoder)
        self._part = records.Part(0, "")
        self._measured = np.zeros(
            (len(plan.curves), len(plan.waveform.power_db), plan.users), dtype=bool
        )
        self._surveyed: set[tuple[int, int]] = set()
        self._channels_kept: set[tuple[int, int, int]] = set()
        self._missing, self._damaged, self._differing = (Counter[str]() for _ in range(3))

    def replayed(self) -> Iterator[records.AnyRecord]:
        for record in run_folder.read_records(self._folder):
            if isinstance(record, records.Part):
                self._part, self._measured[:] = record, False
                # The replay's folder holds no samples, and so has no datatype.
                yield replace(record, datatype="", format=records.FORMAT, identity=self._identity)
            elif isinstance(record, records.FrameResult) and not record.fault:
                yield from self._frame(record)
            elif isinstance(record, records.Surveyed):
                self._surveyed.add((record.receiver, record.placement))
                yield record
            elif isinstance(record, records.Placed | records.Failure):
                if self._measured.all() or isinstance(record, records.Failure):
                    yield record
                self._measured[:] = False
            elif not isinstance(record, records.Channel | records.Snapshot | records.Gap):
                yield record

    def warnings(self) -> list[str]:
        """What was wrong with the recordings, once `replayed` has ended."""
        troubles = (
            (self._missing, "The recording is truncated or missing. Frames left out"),
            (self._damaged, "The recording is damaged, or is another run's. Frames lost to that"),
            (
                self._differing,
                "The samples or the decoder have changed since the run. Frames that score "
                "differently with the run's own settings",
            ),
        )
        return [
            f"{trouble}: {', '.join(f'{count} of {name}' for name, count in files.items())}."
            for files, trouble in troubles
            if files
        ]

    def _frame(self, result: records.FrameResult) -> Iterator[records.AnyRecord]:
        payloads: list[tuple[Decoding, EqualisedFrame]] = []
        culprit, kept = "", self._channels_kept
        for old in result.users:
            own = FramePosition(
                result.number, result.power + 1, old.start, old.offset_hz, old.floor
            )
            if (old.receiver, result.placement) not in self._surveyed:
                yield from self._survey(result.placement, old, own)
            samples = [(where, self._samples(old, where)) for where in (own, *old.neighbours)]
            read = [self._read(old, where, part) for where, part in samples if part is not None]
            valid = [frame for frame in read if frame and not fault_in(frame)]
            if len(read) < len(samples):
                self._missing[self._path(old).name] += 1
            elif len(valid) < len(read):
                self._damaged[self._path(old).name] += 1
                culprit = culprit or self._plan.receivers[old.receiver]
            else:
                decoder = self._decoder(self._plan, old.user, old.receiver)
                payloads.append((old, decoder.equalise(valid[0], valid[1:], old.modes)))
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

    def _survey(
        self, placement: int, old: Decoding, first: FramePosition
    ) -> Iterator[records.Surveyed]:
        """The diagnostic measurement of a placement that has none, on the frames up to `first`."""
        self._surveyed.add((old.receiver, placement))
        surveying = Surveying(self._plan.layout, self._readers[old.receiver].clip_level)
        surveying.begin()
        for back in range(IDLE_BEFORE, -1, -1):
            number, start = first.number - back, first.start - back * self._plan.layout.samples
            where = replace(first, number=number, tag=IDLE_TAG if back else first.tag, start=start)
            samples = self._samples(old, where)
            if samples is not None and (frame := self._read(old, where, samples)):
                surveying.frame(samples, frame, fault_in(frame), settled=True)
        return (
            records.Surveyed(placement, old.receiver, r.observation) for r in surveying.reports()
        )

    def _path(self, old: Decoding) -> Path:
        return iq_recording.data_path(self._folder, old.receiver, self._part.number)

    def _samples(self, old: Decoding, where: FramePosition) -> Samples | None:
        kind, count = self._part.datatype, self._plan.layout.samples
        if kind not in iq_recording.SAMPLE_BYTES:
            return None
        return iq_recording.read_samples(self._path(old), kind, where.start, count)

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
                self._differing[self._path(old).name] += 1
        return new


def _same(rate: float, recorded: float) -> bool:
    return math.isclose(rate, recorded, rel_tol=SAME_RATE, abs_tol=1e-4)

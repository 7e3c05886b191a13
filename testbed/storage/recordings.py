"""Each receiver's raw samples, as a SigMF recording. bia.sigmf-ext.md describes its metadata."""

import bisect
import heapq
import itertools
import json
import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from radio.arrays import Whole
from radio.device import Samples
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from testbed import migration
from testbed.backends import evidence_of
from testbed.config.run_plan import RunPlan
from testbed.control.placements import carrier_at
from testbed.errors import InputError, RunError
from testbed.protocol.messages import RECORDED_FULL_SCALE, Decoding
from testbed.storage.records import AnyRecord, FrameResult, Gap, Part, Radios, Stamp
from testbed.storage.run_folder import disk_error, read_records, stored_plan, write_whole, writing

FOLDER = "recordings"
SAMPLE_BYTES = {"ci16_le": 4, "cf32_le": 8}
FULL_SCALE = {"ci16_le": RECORDED_FULL_SCALE, "cf32_le": 1}

# To estimate a recording's size: the air time of the first lock, and of the start of each pass.
LOCK_S = 5.0
PASS_OVERHEAD_S = 0.8

EXTENSION = {"name": "bia", "version": "1.1.0", "optional": True}
DESCRIPTION = Path(__file__).with_name("bia.sigmf-ext.md")

SLIP_SAMPLES = 4
"""How far two frames may be from a whole number of frames apart, if no sample is missing."""

START, COUNT = "core:sample_start", "core:sample_count"
Fields = dict[str, Any]
Own = TypeVar("Own", Gap, Stamp)


def data_path(folder: Path, receiver: int, part: int) -> Path:
    """The data file of a receiver (from 0) in a part (from 1) of a run."""
    return folder / FOLDER / f"receiver{receiver + 1}-part{part}.sigmf-data"


def datatype(plan: RunPlan) -> str:
    """The SigMF datatype: 16-bit integers if they hold the ADC's samples exactly, else floats."""
    bench = plan.bench
    integers = bench.backend != "sim" or 0 < bench.simulator.converter_bits <= 12
    scales = {plan.family(name).adc_full_scale for name in plan.receivers}
    return "ci16_le" if integers and scales == {RECORDED_FULL_SCALE} else "cf32_le"


def check_room(folder: Path, plan: RunPlan, placements: int) -> None:
    """Refuse to record what the disk under `folder` cannot hold."""
    experiment = plan.bench.experiment
    frames = len(plan.curves) * len(experiment.power_db) * experiment.frames_per_point
    air_s = LOCK_S + placements * len(plan.passes) * (
        frames * plan.layout.frame_s + PASS_OVERHEAD_S
    )
    samples = air_s * plan.layout.sample_rate_hz * len(plan.receivers)
    existing = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())
    needed, free = samples * SAMPLE_BYTES[datatype(plan)], shutil.disk_usage(existing).free
    if needed > free:
        raise RunError(
            f"recording needs about {needed / 1e6:,.0f} MB, and the disk under {existing} has "
            f"{free / 1e6:,.0f} MB free. Make room, or measure fewer placements."
        )


def read_samples(path: Path, kind: str, start: int, count: int) -> Samples | None:
    """Reads samples of datatype `kind` at the receiver's scale, or None if any is missing."""
    size = SAMPLE_BYTES[kind]
    try:
        with path.open("rb") as file:
            file.seek(start * size)
            raw = file.read(count * size)
    except OSError:
        return None
    if len(raw) < count * size:
        return None
    components = np.frombuffer(raw, "<i2" if kind == "ci16_le" else "<f4").astype(np.float32)
    components /= FULL_SCALE[kind]
    return components.view(np.complex64)


class Recorder:
    """Records one part of a run. A sample's index in its file is the receiver's sample count."""

    def __init__(self, folder: Path, plan: RunPlan, part: int) -> None:
        self.datatype = datatype(plan)
        self.whole = self.datatype == "ci16_le"
        self._paths = [data_path(folder, n, part) for n in range(len(plan.receivers))]

    def append(self, receiver: int, samples: bytes) -> tuple[int, int]:
        """Append to a receiver's file. Returns the first new sample's index, and their number."""
        path, size = self._paths[receiver], SAMPLE_BYTES[self.datatype]
        try:
            path.parent.mkdir(exist_ok=True)
            with path.open("ab") as file:
                start = file.tell()
                file.write(samples)
        except OSError as error:
            raise disk_error(path, error) from error
        return start // size, len(samples) // size


def write_metadata(folder: Path, plan: RunPlan) -> None:
    """Write a `.sigmf-meta` beside each `.sigmf-data` of a run, from the run's results."""
    if not (folder / FOLDER).is_dir():
        return
    parts = [part for part in read_records(folder) if isinstance(part, Part) and part.datatype]
    write_whole(folder / FOLDER / DESCRIPTION.name, DESCRIPTION.read_bytes())
    for part, receiver in itertools.product(parts, range(len(plan.receivers))):
        if (recording := Recording(folder, plan, part, receiver)).data.is_file():
            recording.write()


def symbol_modes(recording: str | Path) -> tuple[Whole, Whole]:
    """Where each symbol of a recording's measured frames starts, and its antenna mode, from 1.

    Both are (frames, symbols). A start is that of the symbol's prefix, within which the antenna
    switches. `recording` is either of the two SigMF files, or their path without a suffix.
    """
    path = Path(recording)
    path = path.parent / f"{re.sub(r'[.]sigmf-(data|meta)$', '', path.name)}.sigmf-meta"
    try:
        meta = json.loads(path.read_bytes())
        notes: Iterable[Fields] = meta["annotations"]
        if not migration.recording_has_modes(meta):
            part, receiver = meta["global"]["bia:part"], meta["global"]["bia:receiver"] - 1
            plan = stored_plan(folder := path.absolute().parent.parent)
            parts = {r.number: r for r in read_records(folder) if isinstance(r, Part)}
            notes = Recording(folder, plan, parts[part], receiver).annotations()
        if not (frames := [note for note in notes if "bia:modes" in note]):
            return np.zeros((0, 0), int), np.zeros((0, 0), int)
        modes = np.array([list(map(int, frame["bia:modes"])) for frame in frames])
        starts = np.array([[frame[START]] for frame in frames], int)
        return starts + frames[0][COUNT] // modes.shape[1] * np.arange(modes.shape[1]), modes
    except InputError as error:
        raise InputError(f"{path} holds no modes. Put it in its run folder: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}.") from error
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not the metadata of a recording by `bia run --record`."
        ) from error


@dataclass(frozen=True)
class Recording:
    """What a run's results say of one receiver's samples in one part."""

    folder: Path
    plan: RunPlan
    part: Part
    receiver: int

    @property
    def data(self) -> Path:
        return data_path(self.folder, self.receiver, self.part.number)

    @cached_property
    def _samples(self) -> int:
        return self.data.stat().st_size // SAMPLE_BYTES[self.part.datatype]

    def write(self) -> None:
        """The annotations are streamed, since a long run has 100,000."""
        from sigmf import SigMFFile  # Only a run that records pays for this import.

        stated = json.dumps(SigMFFile(global_info=self._global()).get_global_info(), indent=1)
        captures = json.dumps([c for c in self._captures() if c[START] < self._samples], indent=1)
        with writing(self.data.with_suffix(".sigmf-meta"), "w") as file:
            file.write(f'{{"global": {stated},\n"captures": {captures},\n"annotations": [')
            for n, annotation in enumerate(self.annotations()):
                file.write(f"{',' if n else ''}\n{json.dumps(annotation)}")
            file.write("\n]}\n")

    def annotations(self) -> Iterator[Fields]:
        """The annotations that lie wholly within the file, ordered by start as SigMF requires."""
        comment = "The radio dropped samples in or near this buffer."
        gaps = (
            {START: gap.start, COUNT: gap.count, "core:label": "gap", "core:comment": comment}
            for gap in self._own(Gap)
        )
        merged = heapq.merge(gaps, self._frames(), key=lambda note: note[START])
        whole = (note for note in merged if note[START] + note[COUNT] <= self._samples)
        return (note | self._band(note[START]) for note in whole)

    def _band(self, start: int) -> Fields:
        """The edges of the occupied subcarriers, without which inspectrum draws no annotation.

        They are relative to 0 Hz in a capture without a frequency, as SigMF specifies.
        """
        starts, carriers = self._tuning
        carrier_hz = carriers[bisect.bisect_right(starts, start) - 1] or 0
        half_hz = float(SUBCARRIERS.max() + 0.5) * self.plan.layout.sample_rate_hz / FFT_SIZE
        return {
            "core:freq_lower_edge": carrier_hz - half_hz,
            "core:freq_upper_edge": carrier_hz + half_hz,
        }

    def _records(self) -> Iterator[AnyRecord]:
        ours = itertools.dropwhile(lambda record: record != self.part, read_records(self.folder))
        next(ours, None)
        return itertools.takewhile(lambda record: not isinstance(record, Part), ours)

    def _own(self, kind: type[Own]) -> Iterator[Own]:
        return (r for r in self._records() if isinstance(r, kind) and r.receiver == self.receiver)

    def _decoded(self) -> Iterator[tuple[FrameResult, Decoding, list[FrameResult]]]:
        """Each frame that this receiver decoded, with those that were lost since the last."""
        lost: list[FrameResult] = []
        for frame in self._records():
            if isinstance(frame, FrameResult):
                lost += [frame] if frame.fault else []
                for decoding in frame.users:
                    if decoding.receiver == self.receiver:
                        yield frame, decoding, lost
                        lost = []

    def _frames(self) -> Iterator[Fields]:
        last, modes_of = None, cache(self._modes)
        for frame, decoding, lost in self._decoded():
            here = frame.number, decoding.start
            if lost and last:
                yield from self._lost_between(last, here, lost)
            fields = {"core:label": frame.curve, "bia:user": decoding.user + 1}
            fields["bia:modes"] = modes_of(frame.curve, decoding.user, decoding.modes)
            yield self._described(frame, decoding.start) | fields
            last = here

    def _modes(self, curve: str, user: int, chosen: tuple[int, ...]) -> str:
        """A digit for each symbol of a frame. The probe's marker depends on the curve's index."""
        layout, place = self.plan.layout, self.plan.curve_index(curve)
        cycle = self.plan.waveform.cycle[place : place + 1] * (place + 1)
        slots = layout.antenna_modes(cycle, user, [chosen] * len(cycle) if chosen else ())
        return "".join(str(mode) * layout.symbols_per_slot for mode in slots[-layout.slots :])

    def _lost_between(
        self, before: tuple[int, int], after: tuple[int, int], lost: list[FrameResult]
    ) -> Iterator[Fields]:
        """A lost frame has no position of its own: it lies between two that were decoded."""
        size, (first, start), (last, end) = self.plan.layout.samples, before, after
        unbroken = abs(end - start - (last - first) * size) <= SLIP_SAMPLES
        numbers = [first, *(frame.number for frame in lost), last]
        if unbroken and numbers == sorted(set(numbers)):
            for frame in lost:
                fields = {"core:label": "lost", "bia:fault": frame.fault}
                yield self._described(frame, start + (frame.number - first) * size) | fields
        elif end > start + size:
            yield {
                START: start + size,
                COUNT: end - start - size,
                "core:label": "lost stretch",
                "bia:frames_lost": len(lost),
                "bia:fault": ", ".join(dict.fromkeys(frame.fault for frame in lost)),
            }

    def _described(self, frame: FrameResult, start: int) -> Fields:
        return {
            START: start,
            COUNT: self.plan.layout.samples,
            "bia:frame": frame.number,
            "bia:curve": frame.curve,
            "bia:power_db": self.plan.bench.experiment.power_db[frame.power],
            "bia:placement": frame.placement + 1,
        }

    @cached_property
    def _tuning(self) -> tuple[list[int], list[int | None]]:
        """The samples at which the carrier changes, and each carrier, which is None in a hop."""
        carriers: dict[int, int | None] = {0: self.plan.carrier_hz}
        tuned_hz, end = self.plan.carrier_hz, 0
        for frame, decoding, _ in self._decoded():
            if (carrier_hz := carrier_at(self.plan, frame.placement)) != tuned_hz:
                carriers |= {end: None, decoding.start: carrier_hz}
            tuned_hz, end = carrier_hz, decoding.start + self.plan.layout.samples
        return list(carriers), list(carriers.values())

    def _captures(self) -> Iterator[Fields]:
        """No capture spans a hop or a gap, which may lie at either end of a flagged buffer."""
        carriers = dict(zip(*self._tuning, strict=True))
        stamps = {stamp.start: stamp.unix_s for stamp in self._own(Stamp)}
        breaks = {at for gap in self._own(Gap) for at in (gap.start, gap.start + gap.count)}
        carrier_hz, zero_s, rate_hz = None, None, self.plan.layout.sample_rate_hz
        for at in sorted(carriers.keys() | breaks):
            carrier_hz = carriers.get(at, carrier_hz)
            zero_s = stamps[at] - at / rate_hz if at in stamps else zero_s
            capture: Fields = {START: at} | ({"core:frequency": carrier_hz} if carrier_hz else {})
            if zero_s is not None:
                when = datetime.fromtimestamp(zero_s + at / rate_hz, UTC)
                capture["core:datetime"] = when.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
            yield capture

    def _global(self) -> Fields:
        bench, name = self.plan.bench, self.plan.receivers[self.receiver]
        serials = next((r.serials for r in self._records() if isinstance(r, Radios)), {})
        kind = evidence_of(bench.backend, serials)
        radio = self.plan.family(name).label if kind == "over the air" else f"{kind} radio"
        return {
            "core:datatype": self.part.datatype,
            "core:sample_rate": bench.radio.sample_rate_hz,
            "core:description": f"{bench.name} ({kind}): {name}, part {self.part.number}",
            "core:hw": f"{radio} {serials.get(name, '')}".strip(),
            "core:recorder": "bia-testbed",
            "core:extensions": [EXTENSION],
            "bia:evidence": kind,
            "bia:receiver": self.receiver + 1,
            "bia:part": self.part.number,
            "bia:started": self.part.started,
            "bia:full_scale": FULL_SCALE[self.part.datatype],
            "bia:symbol_samples": self.plan.layout.symbol_samples,
            "bia:prefix_samples": self.plan.layout.prefix_samples,
        }

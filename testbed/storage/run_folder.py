"""The run folder on disk. docs/run-folder.md describes its files."""

import contextlib
import dataclasses
import fcntl
import itertools
import json
import logging
import os
import re
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace
from numpy.typing import NDArray

from testbed.config.bench import Bench
from testbed.config.formats.arrays import npy_bytes
from testbed.config.further_curves import curve_file
from testbed.config.load import (
    GIVEN_CHANNELS,
    GIVEN_SCHEME,
    bench_toml,
    in_folder,
    read_stored_bench,
)
from testbed.config.run_plan import RunPlan
from testbed.config.scheme_file import read_scheme, scheme_json
from testbed.errors import InputError, RunError
from testbed.storage.manifest import (
    MANIFEST,
    Manifest,
    changed_keys,
    file_sha256,
    listed,
    original_bench,
)
from testbed.storage.records import FORMAT, AnyRecord, Failure, Part, Placed

BENCH = "bench.toml"
SCHEME = GIVEN_SCHEME
RESULTS = "results.jsonl"
SUMMARY = "summary.json"
REPORT = "report.html"
FIGURES = "figures"
CHANNELS = "channels.npz"
RATES = "rates.npz"
"""A calculation has this file in place of the results."""

_CHANNEL_COPY = Path(GIVEN_CHANNELS).stem
_TOUCHSTONE = re.compile(r"\.(s\d+p|ts|np[yz]|mat|h5|hdf5|csv|tsv)", re.IGNORECASE)
_DECODER: msgspec.json.Decoder[AnyRecord] = msgspec.json.Decoder(AnyRecord)
_log = logging.getLogger("testbed")


def folder_stem(name: str) -> str:
    """A bench's name, reduced to the characters that are safe in a folder's name."""
    encoding = sys.getfilesystemencoding()
    name = name.encode(encoding, errors="replace").decode(encoding)
    return re.sub(r"[^\w.-]+", "-", name).strip("-.")[:60] or "run"


def check_unused(out: str | Path | None) -> None:
    """Refuse a folder that is not empty."""
    if out and (folder := Path(out)).exists() and (not folder.is_dir() or any(folder.iterdir())):
        fix = ", or finish that run with --resume" if (folder / RESULTS).exists() else ""
        raise InputError(f"{folder} already exists, and is never overwritten. Name another{fix}.")


def new_folder(out: str | Path | None, name: str) -> Path:
    """Make `out`, or else a dated folder under `runs`. A folder that is not empty is refused."""
    folder = Path(out or Path("runs", f"{folder_stem(name)}-{time.strftime('%Y%m%d-%H%M%S')}"))
    check_unused(out)
    stem = folder.name
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        for copy in itertools.count(2):
            try:
                folder.mkdir(exist_ok=bool(out))
                break
            except FileExistsError:
                if out:
                    raise
                folder = folder.with_name(f"{stem}-{copy}")
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}.") from error
    return folder


def claim_folder(out: str | Path | None, name: str) -> "ResultLog":
    """Make a folder as `new_folder` does, and lock it before anything is written there.

    A run in `out` that measured nothing is first moved aside.
    """
    folder = Path(out).resolve() if out else None
    if folder and (folder / RESULTS).is_file() and not Path.cwd().is_relative_to(folder):
        _move_aside_if_unmeasured(folder)
    return ResultLog(new_folder(out, name), new=True)


def _move_aside_if_unmeasured(folder: Path) -> None:
    def measured() -> bool:
        return any(isinstance(record, Placed) for record in read_records(folder))

    if measured():
        return
    names = (folder.with_name(f"{folder.name}-failed-{n}") for n in itertools.count(1))
    with contextlib.closing(ResultLog(folder)):  # refuses a run that is still going
        if not measured():  # It may have finished since the first check.
            aside = folder.rename(next(path for path in names if not path.exists()))
            _log.warning("The run in %s measured nothing, and is now in %s.", folder, aside)


def write_whole(path: Path, content: str | bytes | Iterable[bytes | memoryview]) -> Path:
    """Write a file atomically, and make its folder. A failure leaves the previous content."""
    if isinstance(content, str):
        content = content.encode(errors="replace")
    draft = path.with_name(f".{path.name}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
        return draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise disk_error(path, error) from error


def disk_error(path: Path, error: OSError) -> RunError:
    """The error for a write that failed."""
    return RunError(f"cannot write {path}: {error.strerror}. Make room on that disk.")


def store_run(
    folder: Path, plan: RunPlan, versions: dict[str, str], copies: dict[Path, Path] | None = None
) -> RunPlan:
    """Store all that is needed to repeat a run. The returned plan names the folder's copies.

    Runs that are stored with the same `copies` share one copy of each channel file, through hard
    links. After a failure the folder is emptied again, so that a new run can take it.
    """
    bench = _with_stored_schemes(replace(plan.bench, versions=versions))
    schemes = [SCHEME, *(curve_file(n + 1) for n in range(len(bench.curves)))]
    files = [plan.bench.scheme.file, *(entry.file for entry in plan.bench.curves)]
    sources = {
        copy: file for copy, file in zip(schemes, files, strict=True) if file and file != copy
    }
    try:
        if plan.given and (source := bench.simulator.channel_file):
            array = plan.given.array
            copy = _copy_channels(Path(source), array, folder, {} if copies is None else copies)
            sources |= {copy: source} if array is None else {}
            bench = replace(bench, simulator=replace(bench.simulator, channel_file=copy))
        main, *further = (
            file_sha256(write_whole(folder / name, scheme_json(curve.scheme)))
            for name, curve in zip(schemes, plan.tested, strict=True)
        )
        manifest = Manifest(bench_toml(bench), main, sources, further)
        write_whole(folder / MANIFEST, json.dumps(msgspec.to_builtins(manifest), indent=1) + "\n")
        write_whole(folder / BENCH, manifest.bench)  # last, because it marks the folder as a run's
        return dataclasses.replace(plan, bench=in_folder(bench, folder))
    except BaseException:
        with contextlib.suppress(OSError):
            written = [folder / name for name in (*schemes, MANIFEST)]
            for path in (*folder.glob(f"{_CHANNEL_COPY}*"), *written):
                if path.is_dir():
                    shutil.rmtree(path)
                path.unlink(missing_ok=True)
            (folder / RESULTS).unlink()
        raise


def _with_stored_schemes(bench: Bench) -> Bench:
    """The bench with each scheme file under the name that a run folder gives it."""
    curves = [replace(e, file=e.file and curve_file(n)) for n, e in enumerate(bench.curves, 1)]
    scheme = replace(bench.scheme, file=bench.scheme.file and SCHEME)
    return replace(bench, scheme=scheme, curves=tuple(curves))


def _copy_channels(
    source: Path, array: NDArray[Any] | None, folder: Path, copies: dict[Path, Path]
) -> str:
    """Copy an array, a channel file or a folder's Touchstone files, and return the copy's name."""
    if source.is_dir():
        name = _CHANNEL_COPY
        found = [*source.glob("*"), *source.glob("*/*")]
        files = [path for path in found if _TOUCHSTONE.fullmatch(path.suffix) and path.is_file()]
        originals = {folder / name / path.relative_to(source): path for path in files}
    else:
        name = _CHANNEL_COPY + source.suffix
        originals = {folder / name: source}
    for copy, original in originals.items():
        try:
            earlier = copies[original]
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.unlink(missing_ok=True)
            copy.hardlink_to(earlier)
        except (KeyError, OSError):  # It is the first copy, or the file system has no hard links.
            try:
                content = original.read_bytes() if array is None else npy_bytes(array)
            except OSError as error:
                raise InputError(f"{original}: cannot read it: {error.strerror}.") from error
            copies[original] = write_whole(copy, content)
    return name


def check_is_run(folder: Path) -> None:
    """Refuse a folder that lacks a run's bench or scheme."""
    for name in (BENCH, SCHEME):
        if not (folder / name).is_file():
            raise InputError(f"{folder} is not a run folder: it has no {name}.")


def stored_plan(folder: Path) -> RunPlan:
    """The plan with which the run in `folder` was measured. It needs no file outside the folder."""
    check_is_run(folder)
    bench = read_stored_bench(folder / BENCH)
    original = original_bench(folder)
    if original and (edits := changed_keys(original, bench)):
        _log.warning(
            "%s has been edited since the run began: %s. The original values are used.",
            folder / BENCH,
            listed(edits),
        )
        bench = replace(original, name=bench.name, notes=bench.notes)
    # `versions` marks a bench as a run's, so that its equaliser is not imported automatically.
    bench = replace(bench, versions=bench.versions or {"bia-testbed": "unknown"})
    further = tuple(read_scheme(folder / curve_file(n + 1)) for n in range(len(bench.curves)))
    bench = in_folder(_with_stored_schemes(bench), folder)
    return RunPlan(bench, read_scheme(folder / SCHEME), further=further)


def read_records(folder: Path) -> Iterator[AnyRecord]:
    """Yields the record on each line of the results. A truncated last line is skipped."""
    path = folder / RESULTS
    if not path.exists():
        return
    intact_lines = 0
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            if not line.endswith(b"\n"):
                return
            try:
                record = _DECODER.decode(line)
            except (msgspec.DecodeError, UnicodeDecodeError) as error:
                raise InputError(f"{path}, line {number} is damaged: {error}.") from error
            if isinstance(record, Part) and record.format > FORMAT:
                raise InputError(f"{path} has format {record.format}. Update bia-testbed.")
            if isinstance(record, Placed):
                if record.line not in (0, number):
                    raise InputError(
                        f"{path}: a line is {'missing' if record.line > number else 'extra'} "
                        f"between lines {intact_lines + 1} and {number}. Put the file back, or "
                        f"keep only its first {intact_lines} lines and resume the run."
                    )
                intact_lines = number
            yield record


class ResultLog:
    """Appends records to a run's results as they arrive. Only one may be open on a folder.

    Opening it changes no existing file. With `new`, the results must not exist yet.
    """

    def __init__(self, folder: Path, new: bool = False) -> None:
        self.folder = folder
        self._path = folder / RESULTS
        self._lines: int | None = None
        in_use = InputError(f"{folder} is in use by a run that is still going.")
        try:
            self._file = self._path.open("xb" if new else "ab", buffering=0)
        except (FileExistsError, FileNotFoundError) as error:
            raise in_use from error
        except OSError as error:
            raise disk_error(self._path, error) from error
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Another run may have moved the folder aside just before the lock was taken.
            locked = os.path.samestat(os.fstat(self._file.fileno()), self._path.stat())
        except (BlockingIOError, FileNotFoundError):
            locked = False
        if not locked:
            self._file.close()
            raise in_use

    def append(self, record: AnyRecord) -> None:
        """Write a record as one line. The end of a placement, and a failure, are synced to disk."""
        try:
            self._lines = 1 + (self._drop_cut_line() if self._lines is None else self._lines)
            if isinstance(record, Placed):
                record = replace(record, line=self._lines)
            line = msgspec.json.encode(record) + b"\n"
            while line:
                line = line[self._file.write(line) :]
            if isinstance(record, Placed | Failure):
                os.fsync(self._file.fileno())
        except OSError as error:
            raise disk_error(self._path, error) from error

    def _drop_cut_line(self) -> int:
        """Remove a last line that was cut short, and return the number of whole lines."""
        with self._path.open("rb") as lines:
            sizes = [len(line) for line in lines if line.endswith(b"\n")]
        self._file.truncate(sum(sizes))
        return len(sizes)

    def close(self) -> None:
        self._file.close()

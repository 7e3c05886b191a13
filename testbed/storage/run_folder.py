"""Claims, writes and reads the folders of all commands. docs/run-folder.md describes the files."""

import contextlib
import dataclasses
import itertools
import json
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import safer
from msgspec.structs import replace

from testbed import migration
from testbed.config.bench import GIVEN_CHANNELS, Bench, in_folder, read_bench, scheme_file
from testbed.config.plan import tested_curves
from testbed.config.run_plan import RunPlan
from testbed.config.scheme_file import read_scheme, scheme_json
from testbed.errors import InputError, RunError
from testbed.storage.manifest import (
    MANIFEST,
    Kind,
    Manifest,
    changed_keys,
    changes,
    listed,
    versions_of,
)
from testbed.storage.records import FORMAT, AnyRecord, Failure, Part, Placed

BENCH = "bench.toml"
RESULTS = "results.jsonl"
SUMMARY = "summary.json"
REPORT = "report.html"
FIGURES = "figures"
CHANNELS = "channels.npz"
LOCK = ".lock"
RATES = "rates.npz"
"""A calculation has this file in place of `RESULTS`."""

_CHANNEL_COPY = Path(GIVEN_CHANNELS).stem
_CHANNEL_FILE = re.compile(r"\.(s\d+p|ts|np[yz]|mat|h5|hdf5|csv|tsv)", re.IGNORECASE)
_DECODER: msgspec.json.Decoder[AnyRecord] = msgspec.json.Decoder(AnyRecord)
_log = logging.getLogger("testbed")


@contextlib.contextmanager
def claimed(
    out: str | Path | None, name: str, continues: Callable[[Path], bool]
) -> Iterator[tuple[Path, bool]]:
    """Make the folder `out`, or else a dated one under `runs`, and hold its lock.

    If the folder holds files already, `continues` decides. It returns True to carry on with them,
    returns False to move them aside, or raises to refuse. Yields the folder and that decision.
    """
    from filelock import FileLock, Timeout  # Only commands that write pay for this import.

    dated = f"runs/{_stem(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
    unused = (f"{dated}-{n}" if n > 1 else dated for n in itertools.count(1))
    try:
        folder = Path(out) if out else _new_folder(unused)
        folder.mkdir(parents=True, exist_ok=True)
        if _contents(folder) and not (folder / LOCK).exists():
            continues(folder)  # A folder that is refused does not even get a lock file.
        lock = FileLock(folder / LOCK)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{out} is in use by a command that is still going.") from None
    except OSError as error:
        raise InputError(f"cannot write in {out or 'runs'}: {error.strerror}.") from error
    try:
        continued = bool(_contents(folder)) and continues(folder)
        if not continued and _contents(folder):
            # The files move, but the folder stays, and so its lock is held throughout.
            aside = _new_folder(f"{folder.resolve()}-failed-{n}" for n in itertools.count(1))
            for path in _contents(folder):
                path.rename(aside / path.name)
            _log.warning("%s held no results, and its files are now in %s.", folder, aside)
        yield folder, continued
    finally:
        lock.release()


def occupied(folder: Path, resumable: bool = False) -> InputError:
    """The error for a folder that holds something else."""
    fix = ", or finish it with --resume" if resumable else ""
    return InputError(f"{folder} already exists, and is never overwritten. Name another{fix}.")


def _stem(name: str) -> str:
    """A bench's name, reduced to the characters that are safe in a folder's name."""
    encoding = sys.getfilesystemencoding()
    name = name.encode(encoding, errors="replace").decode(encoding)
    return re.sub(r"[^\w.-]+", "-", name).strip("-.")[:60] or "run"


def _new_folder(names: Iterator[str]) -> Path:
    """Make the first of these folders that does not exist yet."""
    while True:
        with contextlib.suppress(FileExistsError):
            (folder := Path(next(names))).mkdir(parents=True)
            return folder


def _contents(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.name != LOCK and not path.match(".*.draft")]


@contextlib.contextmanager
def writing(path: Path, mode: str = "wb") -> Iterator[Any]:
    """Open a file that replaces `path` once it is whole. A failure leaves the previous content."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        draft.unlink(missing_ok=True)  # A killed command may have left it.
        if path.is_symlink():  # safer would write to the link's target, outside the folder.
            path.unlink()
        with safer.open(path, mode, temp_file=str(draft), make_parents=True) as file:
            yield file
    except OSError as error:
        raise disk_error(path, error) from error


def write_whole(path: Path, content: str | bytes | Iterable[bytes | memoryview]) -> Path:
    """Write a file through `writing`. Text is stored as UTF-8."""
    if isinstance(content, str):
        content = content.encode(errors="replace")
    with writing(path) as file:
        file.writelines([content] if isinstance(content, bytes) else content)
    return path


def disk_error(path: Path, error: OSError) -> RunError:
    """The error for a write that failed."""
    return RunError(f"cannot write {path}: {error.strerror}. Make room on that disk.")


@contextlib.contextmanager
def opened(
    plan: RunPlan, kind: Kind, out: str | Path | None, resume: bool = False
) -> Iterator[tuple[Path, RunPlan, bool]]:
    """Claim the folder of a run, a replay or a calculation, and store the plan unless it is there.

    Only the same experiment continues, and a run only with `resume`. Repeating a calculation or an
    unfinished replay loses no measurement. Yields the folder, the plan with the folder's copies of
    its files, and whether it continues.
    """
    name = f"{plan.bench.name}-replay" if kind == "replay" else plan.bench.name
    if resume:
        out = Path(out or _newest_folder(name, kind))
        if kind == "run":
            Manifest.read(out)  # A run that does not exist cannot be resumed.

    def continues(folder: Path) -> bool:
        same_kind, finished = kind_in(folder) == kind, (folder / SUMMARY).exists()
        repeatable = kind == "calculation" or (kind == "replay" and not finished)
        try:
            if not (resume or (repeatable and same_kind)):
                raise occupied(folder, resumable=same_kind and kind == "run")
            _check_same(folder, plan, kind)
        except InputError:
            if (resume and (folder / BENCH).exists()) or not _failed_before_any_result(folder):
                raise
            return False
        return True

    with claimed(out, name, continues) as (folder, continued):
        if continued and kind != "replay":
            yield folder, dataclasses.replace(plan, bench=in_folder(plan.bench, folder)), True
        else:
            yield folder, store_plan(folder, plan, kind), False


def kind_in(folder: Path) -> Kind | None:
    """What a folder holds, if it is a run folder."""
    with contextlib.suppress(InputError):
        return Manifest.read(folder).kind
    return None


def _newest_folder(name: str, kind: Kind) -> Path:
    for folder in sorted(Path("runs").glob(f"{_stem(name)}-{'[0-9]' * 8}-*"), reverse=True):
        if kind_in(folder) == kind:
            return folder
    raise InputError(f"no {kind} of {name} under runs/ to resume. Name one with --out.")


def _failed_before_any_result(folder: Path) -> bool:
    if Path.cwd().is_relative_to(folder.resolve()) or (folder / RATES).exists():
        return False
    if (folder / RESULTS).exists():
        return not any(isinstance(record, Placed) for record in read_records(folder))
    begun = (folder / MANIFEST).exists() and kind_in(folder) is not None
    return begun and not (folder / SUMMARY).exists()


def _check_same(folder: Path, plan: RunPlan, kind: Kind) -> None:
    manifest = Manifest.read(folder)
    command = "calculate" if manifest.kind == "calculation" else "run"
    fix = f"To finish it as it began: bia {command} {folder} --resume"
    if (manifest.kind == "calculation") != (kind == "calculation"):
        raise InputError(f"{folder} holds a {manifest.kind}, and not a {kind}. {fix}")
    if edits := changed_keys(manifest.original_bench(folder), read_bench(folder / BENCH)):
        raise InputError(
            f"{folder / BENCH} has been edited since the run began: {listed(edits)}. Undo that to "
            f"resume, or start again with: bia {command} {folder / BENCH}"
        )
    if changed := changes(stored_plan(folder), manifest, plan):
        raise InputError(
            f"{folder} began with another {listed(changed)}, and is never overwritten. {fix}"
        )
    curves, powers = [curve.name for curve in plan.curves], len(plan.bench.experiment.power_db)
    migration.check_unnumbered_results(folder, curves, powers, plan.users)


def store_plan(
    folder: Path, plan: RunPlan, kind: Kind, copies: dict[Path, Path] | None = None
) -> RunPlan:
    """Store all that is needed to repeat a plan. The returned plan names the folder's copies.

    Plans that are stored with the same `copies` share each channel file, through hard links.
    """
    bench = _with_stored_schemes(replace(plan.bench, versions=versions_of(plan, kind)))
    schemes = [plan.bench.scheme.file, *(entry.file for entry in plan.bench.curves)]
    files = {scheme_file(n): file for n, file in enumerate(schemes)}
    originals: dict[str, Path] = {}
    if plan.given and (source := bench.simulator.channel_file):
        name, originals = _channel_files(Path(source))
        bench = replace(bench, simulator=replace(bench.simulator, channel_file=name))
        files[name] = source
    # A path that is still relative stands for something that was given in Python.
    sources = {name: file for name, file in files.items() if file and os.path.isabs(file)}
    manifest = Manifest.of(dataclasses.replace(plan, bench=bench), kind, sources)
    # The manifest comes first, since it shows whose files these are. The bench completes them.
    write_whole(folder / MANIFEST, json.dumps(msgspec.to_builtins(manifest), indent=1) + "\n")
    for name, original in originals.items():
        _copy(plan, original, folder / name, {} if copies is None else copies)
    for n, curve in enumerate(plan.tested):
        write_whole(folder / scheme_file(n), scheme_json(curve.scheme))
    write_whole(folder / BENCH, manifest.bench)
    return dataclasses.replace(plan, bench=in_folder(bench, folder))


def _with_stored_schemes(bench: Bench) -> Bench:
    """The bench with each scheme file under the name that a run folder gives it."""
    curves = [replace(e, file=e.file and scheme_file(n)) for n, e in enumerate(bench.curves, 1)]
    scheme = replace(bench.scheme, file=bench.scheme.file and scheme_file(0))
    return replace(bench, scheme=scheme, curves=tuple(curves))


def _channel_files(source: Path) -> tuple[str, dict[str, Path]]:
    """The name of the copy of a channel file or a folder of them, and each file to copy."""
    if not source.is_dir():
        return _CHANNEL_COPY + source.suffix, {_CHANNEL_COPY + source.suffix: source}
    found = [*source.glob("*"), *source.glob("*/*")]
    files = [path for path in found if _CHANNEL_FILE.fullmatch(path.suffix) and path.is_file()]
    return _CHANNEL_COPY, {f"{_CHANNEL_COPY}/{path.relative_to(source)}": path for path in files}


def _copy(plan: RunPlan, original: Path, copy: Path, copies: dict[Path, Path]) -> None:
    if original in copies:
        with contextlib.suppress(OSError):  # The file system may have no hard links.
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.unlink(missing_ok=True)
            copy.hardlink_to(copies[original])
            return
    with writing(copy) as file:
        if plan.given and plan.given.array is not None:
            np.save(file, plan.given.array)
        else:
            file.write(original.read_bytes())
    copies[original] = copy


def stored_plan(folder: Path) -> RunPlan:
    """The plan with which the run in `folder` was measured. It needs no file outside the folder."""
    original = Manifest.read(folder).original_bench(folder)
    bench = read_bench(folder / BENCH)
    if edits := changed_keys(original, bench):
        edited = f"{folder / BENCH} has been edited since the run began: {listed(edits)}."
        _log.warning("%s The original values are used.", edited)
        bench = replace(original, name=bench.name, notes=bench.notes)
    # `versions` marks a bench as a run's, so that its equaliser is not imported automatically.
    bench = replace(bench, versions=bench.versions or {"bia-testbed": "unknown"})
    schemes = [read_scheme(folder / scheme_file(n)) for n in range(1 + len(bench.curves))]
    return RunPlan(in_folder(_with_stored_schemes(bench), folder), tested_curves(bench, schemes))


def read_records(folder: Path) -> Iterator[AnyRecord]:
    """Yields the record on each line of the results. A truncated last line is skipped."""
    path = folder / RESULTS
    if not path.exists():
        if (folder / SUMMARY).exists():
            raise InputError(f"{path} is missing. Put it back, or resume the run to measure again.")
        return
    identity, intact_lines = Manifest.read(folder).identity if kind_in(folder) else "", 0
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            if not line.endswith(b"\n"):
                return
            try:
                record = _DECODER.decode(line)
            except (msgspec.DecodeError, UnicodeDecodeError) as error:
                raise InputError(f"{path}, line {number} is damaged: {error}.") from error
            if isinstance(record, Part):
                check_format(path, record.format)
                if record.identity and identity not in ("", record.identity):
                    raise InputError(f"{path} is another run's. Put this run's own file back.")
            if isinstance(record, Placed):
                if record.line not in (0, number):
                    raise InputError(
                        f"{path}: a line is {'missing' if record.line > number else 'extra'} "
                        f"between lines {intact_lines + 1} and {number}. Put the file back, or "
                        f"keep only its first {intact_lines} lines and resume the run."
                    )
                intact_lines = number
            yield record


def check_format(path: Path, stated: int) -> None:
    """Refuse a file that a later release wrote."""
    if stated > FORMAT:
        raise InputError(f"{path} has format {stated}. Update bia-testbed.")


def write_rates(folder: Path, part: Part, arrays: Mapping[str, Any]) -> None:
    """Write a calculation's results. `part` is kept beside the arrays, as JSON text."""
    with writing(folder / RATES) as file:
        np.savez(file, part=msgspec.json.encode(part).decode(), **arrays)


def read_rates(folder: Path) -> tuple[Part, dict[str, Any]]:
    """Raises `DamagedError` if the file is unusable, or was calculated for another bench."""
    try:
        with (folder / RATES).open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            arrays = dict(stored)
        part = msgspec.json.decode(str(arrays.pop("part")), type=Part)
    except Exception as error:  # zipfile and numpy raise many kinds, depending on the damaged byte.
        raise damaged_rates(folder, error) from error
    check_format(folder / RATES, part.format)
    if part.identity != Manifest.read(folder).identity:
        raise damaged_rates(folder, "it was calculated for another bench or seed")
    return part, arrays


class DamagedError(InputError):
    """A calculation's results are unusable, and calculating them again repairs the folder."""


def damaged_rates(folder: Path, cause: object) -> DamagedError:
    fix = f"Calculate it again: bia calculate {folder} --resume"
    return DamagedError(f"{folder / RATES} is damaged: {cause}. {fix}")


class ResultLog:
    """Appends records to the results of a claimed folder, as they arrive."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / RESULTS
        self._lines: int | None = None
        try:
            self._file = self._path.open("ab", buffering=0)
        except OSError as error:
            raise disk_error(self._path, error) from error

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

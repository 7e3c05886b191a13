"""Claims, writes and reads the folders of all commands. docs/run-folder.md describes the files."""

import contextlib
import dataclasses
import itertools
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import msgspec
import safer
from msgspec.structs import replace
from numpy.typing import NDArray

from testbed import migration
from testbed.config.bench import Bench
from testbed.config.files import npy_bytes
from testbed.config.load import GIVEN_CHANNELS, GIVEN_SCHEME, in_folder, read_stored_bench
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
    scheme_file,
)
from testbed.storage.records import FORMAT, AnyRecord, Failure, Part, Placed

BENCH = "bench.toml"
SCHEME = GIVEN_SCHEME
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

    try:
        folder = Path(out) if out else _dated_folder(name)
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
            _move_aside(folder.resolve())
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


def _dated_folder(name: str) -> Path:
    dated = f"runs/{_stem(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
    return _new_folder(itertools.chain([dated], (f"{dated}-{n}" for n in itertools.count(2))))


def _new_folder(names: Iterator[str]) -> Path:
    """Make the first of these folders that does not exist yet."""
    while True:
        (folder := Path(next(names))).parent.mkdir(exist_ok=True)
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder


def _contents(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.name != LOCK and not path.match(".*.draft")]


def _move_aside(folder: Path) -> None:
    """The files move, but the folder stays, and so its lock is held throughout."""
    aside = _new_folder(f"{folder}-failed-{n}" for n in itertools.count(1))
    for path in _contents(folder):
        path.rename(aside / path.name)
    _log.warning("%s held no results, and its files are now in %s.", folder, aside)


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


def claimed_for(
    plan: RunPlan, kind: Kind, out: str | Path | None, resume: bool = False
) -> contextlib.AbstractContextManager[tuple[Path, bool]]:
    """`claimed`, for a run, a replay or a calculation. Only the same experiment continues.

    A run continues only with `resume`. A calculation and an unfinished replay also continue
    without it, since repeating them loses no measurement.
    """
    name = f"{plan.bench.name}-replay" if kind == "replay" else plan.bench.name
    if resume:
        out = out or _newest_folder(name, kind)
    if resume and kind == "run":
        Manifest.read(Path(out or ""))  # A run that does not exist cannot be resumed.

    def continues(folder: Path) -> bool:
        try:
            stored = kind_in(folder)
            repeatable = kind == "calculation" or (
                kind == "replay" and not (folder / SUMMARY).exists()
            )
            if not (resume or (repeatable and stored == kind)):
                raise occupied(folder, resumable=stored == kind == "run")
            _check_same(folder, plan, kind)
        except InputError:
            if (resume and (folder / BENCH).exists()) or not _failed_before_any_result(folder):
                raise
            return False
        return True

    return claimed(out, name, continues)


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
    return (
        (folder / MANIFEST).exists() and not (folder / SUMMARY).exists() and bool(kind_in(folder))
    )


def _check_same(folder: Path, plan: RunPlan, kind: Kind) -> None:
    manifest = Manifest.read(folder)
    command = "calculate" if manifest.kind == "calculation" else "run"
    fix = f"To finish it as it began: bia {command} {folder} --resume"
    if (manifest.kind == "calculation") != (kind == "calculation"):
        raise InputError(f"{folder} holds a {manifest.kind}, and not a {kind}. {fix}")
    if edits := changed_keys(manifest.original_bench(folder), read_stored_bench(folder / BENCH)):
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


def source_to_resume(
    bench: str | Path | Bench, out: str | Path | None
) -> tuple[str | Path | Bench, str | Path | None]:
    """The bench and the folder of a command with `--resume`, whose `bench` may be the folder."""
    if isinstance(bench, Bench) or not Path(bench).is_dir():
        return bench, out
    return Path(bench, BENCH), out or bench


def store_plan(
    folder: Path,
    plan: RunPlan,
    kind: Kind,
    versions: dict[str, str],
    copies: dict[Path, Path] | None = None,
) -> RunPlan:
    """Store all that is needed to repeat a plan. The returned plan names the folder's copies.

    Plans that are stored with the same `copies` share each channel file, through hard links.
    """
    bench = _with_stored_schemes(replace(plan.bench, versions=versions))
    files = [plan.bench.scheme.file, *(entry.file for entry in plan.bench.curves)]
    sources = {scheme_file(n): file for n, file in enumerate(files) if file and os.path.isabs(file)}
    array = plan.given.array if plan.given else None
    originals: dict[str, Path] = {}
    if plan.given and (source := bench.simulator.channel_file):
        name, originals = _channel_files(Path(source))
        bench = replace(bench, simulator=replace(bench.simulator, channel_file=name))
        if array is None:
            sources[name] = source
    manifest = Manifest.of(dataclasses.replace(plan, bench=bench), kind, sources)
    # The manifest comes first, since it shows whose files these are. The bench completes them.
    write_whole(folder / MANIFEST, manifest.text())
    for name, original in originals.items():
        _copy(original, array, folder / name, {} if copies is None else copies)
    for n, curve in enumerate(plan.tested):
        write_whole(folder / scheme_file(n), scheme_json(curve.scheme))
    write_whole(folder / BENCH, manifest.bench)
    return dataclasses.replace(plan, bench=in_folder(bench, folder))


def _with_stored_schemes(bench: Bench) -> Bench:
    """The bench with each scheme file under the name that a run folder gives it."""
    curves = [replace(e, file=e.file and scheme_file(n)) for n, e in enumerate(bench.curves, 1)]
    scheme = replace(bench.scheme, file=bench.scheme.file and SCHEME)
    return replace(bench, scheme=scheme, curves=tuple(curves))


def _channel_files(source: Path) -> tuple[str, dict[str, Path]]:
    """The name of the copy of a channel file or a folder of them, and each file to copy."""
    if not source.is_dir():
        return _CHANNEL_COPY + source.suffix, {_CHANNEL_COPY + source.suffix: source}
    found = [*source.glob("*"), *source.glob("*/*")]
    files = [path for path in found if _CHANNEL_FILE.fullmatch(path.suffix) and path.is_file()]
    return _CHANNEL_COPY, {f"{_CHANNEL_COPY}/{path.relative_to(source)}": path for path in files}


def _copy(original: Path, array: NDArray[Any] | None, copy: Path, copies: dict[Path, Path]) -> None:
    if original in copies:
        with contextlib.suppress(OSError):  # The file system may have no hard links.
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.unlink(missing_ok=True)
            copy.hardlink_to(copies[original])
            return
    try:
        content = original.read_bytes() if array is None else npy_bytes(array)
    except OSError as error:
        raise InputError(f"{original}: cannot read it: {error.strerror}.") from error
    copies[original] = write_whole(copy, content)


def stored_plan(folder: Path) -> RunPlan:
    """The plan with which the run in `folder` was measured. It needs no file outside the folder."""
    original, bench = (
        Manifest.read(folder).original_bench(folder),
        read_stored_bench(folder / BENCH),
    )
    if edits := changed_keys(original, bench):
        _log.warning(
            "%s has been edited since the run began: %s. The original values are used.",
            folder / BENCH,
            listed(edits),
        )
        bench = replace(original, name=bench.name, notes=bench.notes)
    # `versions` marks a bench as a run's, so that its equaliser is not imported automatically.
    bench = replace(bench, versions=bench.versions or {"bia-testbed": "unknown"})
    main, *further = (read_scheme(folder / scheme_file(n)) for n in range(1 + len(bench.curves)))
    return RunPlan(in_folder(_with_stored_schemes(bench), folder), main, further=tuple(further))


def read_records(folder: Path) -> Iterator[AnyRecord]:
    """Yields the record on each line of the results. A truncated last line is skipped."""
    path = folder / RESULTS
    if (kind := kind_in(folder)) == "calculation":
        raise damaged_rates(folder, "it is missing")
    if not path.exists():
        if (folder / SUMMARY).exists():
            raise InputError(f"{path} is missing. Put it back, or resume the run to measure again.")
        return
    identity, intact_lines = Manifest.read(folder).identity if kind else "", 0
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

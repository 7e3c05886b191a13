"""The sweep's folder on disk. docs/sweeps.md describes its files."""

import contextlib
import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from testbed.commands.sweep.grid import value_text
from testbed.commands.sweep.job import Outcome
from testbed.config.load import in_folder, read_stored_bench
from testbed.config.run_plan import RunPlan
from testbed.errors import InputError
from testbed.measurement.summary import Summary
from testbed.report.run import load_run
from testbed.storage.manifest import differences
from testbed.storage.run_folder import BENCH, SUMMARY, new_folder, write_whole

MANIFEST = "sweep.json"
ERROR = "error.txt"
SCRATCH = ".scratch"
FORMAT = 2


class Manifest(msgspec.Struct):
    """Each point's values as text, and its job's digest, which is None for an invalid point."""

    points: list[str]
    digests: list[str | None]
    calculated: bool = False
    format: int = FORMAT


@contextlib.contextmanager
def opened(
    out: str | Path | None, name: str, manifest: Manifest, plans: dict[int, RunPlan], resume: bool
) -> Iterator[Path]:
    """Creates the folder or opens it to resume, locks it, and provides its `SCRATCH` folder."""
    if resume:
        if not out:
            raise InputError("name the sweep to resume with --out.")
        check_same(folder := Path(out), manifest, plans)
    elif out and Path(out, MANIFEST).exists():
        raise InputError(f"{out} already holds a sweep. Name another, or finish it with --resume.")
    else:
        folder = new_folder(out, f"sweep-{name}")
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, lock := os.open(folder, os.O_RDONLY))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"{folder} is in use by a sweep that is still going.") from error
        write_whole(folder / MANIFEST, msgspec.json.format(msgspec.json.encode(manifest)))
        (folder / SCRATCH).mkdir(exist_ok=True)
        stack.callback(shutil.rmtree, folder / SCRATCH, ignore_errors=True)
        yield folder


def point_folder(folder: Path, point: int) -> Path:
    """The run folder of a point, counted from 1."""
    return folder / "points" / f"{point:04}"


def keep(folder: Path, point: int, outcome: Outcome) -> None:
    """Write a point's results, or its error if it failed."""
    place = point_folder(folder, point)
    if outcome.error:
        write_whole(place / ERROR, f"{outcome.error}\n")
        return
    (place / ERROR).unlink(missing_ok=True)
    for name, content in outcome.files.items():
        write_whole(place / name, content)


def finished_summary(folder: Path, point: int) -> Summary | None:
    """A point's summary, or None if the point is unfinished or its summary is damaged."""
    place = point_folder(folder, point)
    try:
        stored = json.loads((place / SUMMARY).read_bytes())
        # An earlier release stored fewer keys, which follow from the point's results.
        whole = set(stored) >= set(Summary.__struct_fields__)
        summary = Summary.of(stored) if whole else load_run(place).typed_summary
    except (OSError, ValueError, TypeError, msgspec.ValidationError):
        return None
    return summary if summary.complete else None


def check_same(folder: Path, current: Manifest, plans: dict[int, RunPlan]) -> None:
    """Refuse to resume the sweep in `folder` with other points than it began with."""
    try:
        stored = msgspec.json.decode((folder / MANIFEST).read_bytes(), type=Manifest)
    except OSError as error:
        raise InputError(f"{folder} is not a sweep's folder: it has no {MANIFEST}.") from error
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged: {error}.") from error
    if stored.format > FORMAT:
        raise InputError(f"{folder / MANIFEST} has format {stored.format}. Update bia-testbed.")
    fix = "Resume it as it began, or name another folder."
    if current.calculated != stored.calculated:
        how, flag = ("calculated", "with") if stored.calculated else ("simulated", "without")
        raise InputError(
            f"{folder} holds a {how} sweep. Resume it {flag} --calculate, or name another folder."
        )
    if current.points != stored.points:
        raise InputError(f"{folder} was swept over another grid, which {MANIFEST} lists. {fix}")
    # A point that was invalid, for example because a file was missing, may be valid now.
    digests = zip(stored.digests, current.digests, strict=False)
    if any(old not in (None, new) for old, new in digests) and any(folder.glob(f"*/*/{BENCH}")):
        if changes := as_arguments(original_values(folder, plans)):
            fix = f"To resume it as it began, add {changes}. Or name another folder."
        raise InputError(f"{folder} was swept with another bench, seed, --set or file. {fix}")


def original_values(folder: Path, plans: dict[int, RunPlan]) -> dict[str, Any]:
    """The keys in which the first stored point differs from its plan, with their stored values."""
    for point, plan in plans.items():
        with contextlib.suppress(InputError):
            place = point_folder(folder, point)
            return dict(differences(in_folder(read_stored_bench(place / BENCH), place), plan.bench))
    return {}


def as_arguments(values: dict[str, Any]) -> str:
    """The `--set` arguments that give keys these values."""
    return " ".join(f"--set '{k}={'' if v is None else value_text(v)}'" for k, v in values.items())

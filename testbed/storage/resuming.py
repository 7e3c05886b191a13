"""Finds the run to resume, and refuses to continue it as any other experiment than it began."""

import hashlib
import json
import logging
from collections import Counter, defaultdict
from pathlib import Path

from testbed.config.curves import MAIN
from testbed.config.further_curves import curve_file
from testbed.config.load import in_folder, read_stored_bench
from testbed.config.run_plan import RunPlan
from testbed.config.schema import SchemeSection
from testbed.config.scheme_file import scheme_json
from testbed.errors import InputError
from testbed.storage import run_folder
from testbed.storage.manifest import changed_keys, listed, original_bench
from testbed.storage.provenance import EQUALISER
from testbed.storage.records import FrameResult, Part, Placed
from testbed.storage.run_folder import BENCH, RESULTS, SCHEME, SUMMARY

_log = logging.getLogger("testbed")


def folder_to_resume(plan: RunPlan, out: str | Path | None) -> Path:
    """`out`, or else this bench's newest run. It must be of the same experiment, and unedited."""
    dated = Path("runs").glob(f"{run_folder.folder_stem(plan.bench.name)}-{'[0-9]' * 8}-*")
    if not (folder := Path(out) if out else max(dated, default=None)):
        raise InputError(f"no run of {plan.bench.name} under runs/ to resume. Name one with --out.")
    run_folder.check_is_run(folder)
    if (folder / run_folder.RATES).exists():
        raise InputError(f"{folder} holds a calculation, which a run cannot resume.")
    original = original_bench(folder)
    if original and (edits := changed_keys(original, read_stored_bench(folder / BENCH))):
        raise _edited(folder, edits)
    stored = run_folder.stored_plan(folder)
    if not original:
        _check_against_results(folder, stored)

    changes = changed_keys(stored.bench, plan.bench)
    for n, (now, was) in enumerate(zip(plan.tested, stored.tested, strict=False)):
        key, file = (f"curves.{n}", curve_file(n)) if n else ("scheme", SCHEME)
        if scheme_json(now.scheme) == scheme_json(was.scheme):  # however it was given
            for name in SchemeSection.__struct_fields__:
                changes.pop(f"{key}.{name}", None)
        else:
            changes[key] = f"that of {folder / file}"
    _check_channels(folder, plan, stored, changes)
    if changes:
        raise InputError(
            f"{folder} was run with another {listed(changes)}. To finish it as it began: "
            f"bia run {folder} --resume"
        )
    return folder


def channel_digest(plan: RunPlan) -> str:
    """A hash of the bench's channel file as it was read, or nothing if there is no file."""
    if plan.channels is None:
        return ""
    return hashlib.sha256(plan.channels.astype("<c8").tobytes()).hexdigest()[:16]


def check_equaliser(folder: Path, parts: list[Part], versions: dict[str, str]) -> None:
    """Refuse a user's own equaliser whose code has changed since an earlier part used it."""
    for part in parts:
        for entry, earlier in part.versions.items():
            if entry.startswith(EQUALISER) and versions.get(entry, earlier) != earlier:
                key = "experiment.equaliser" if entry == EQUALISER else f"the {entry}"
                raise InputError(
                    f"{key}: its code has changed since {folder} began, as {earlier}, and a run "
                    "cannot mix two equalisers. Put the code back, or start a new run."
                )


def _edited(folder: Path, edits: dict[str, str]) -> InputError:
    return InputError(
        f"{folder / BENCH} has been edited since the run began: {listed(edits)}. Undo that to "
        f"resume, or start a new run with: bia run {folder / BENCH}"
    )


def _check_channels(folder: Path, plan: RunPlan, stored: RunPlan, changes: dict[str, str]) -> None:
    """Refuse other channels, or add their key to `changes` if only the paths can be compared."""
    if changes or not (digest := channel_digest(plan)):
        return
    path, original = (in_folder(p.bench, folder).simulator.channel_file for p in (plan, stored))
    earlier = {r.channel_digest for r in run_folder.read_records(folder) if isinstance(r, Part)}
    if earlier - {"", digest}:
        raise InputError(
            f"simulator.channel_file: {path} has changed since {folder} began, and a run cannot "
            "mix two rooms. Put the file back, or start a new run."
        )
    if digest not in earlier and path != original:
        changes["simulator.channel_file"] = str(original)
    elif earlier == {""}:
        _log.warning("%s keeps no hash of its channel file, which is taken as unchanged.", folder)


def _check_against_results(folder: Path, stored: RunPlan) -> None:
    """Without a manifest, only the edits that contradict the summary or the frames are found."""
    bench, experiment = stored.bench, stored.bench.experiment
    points: defaultdict[int, set[tuple[str, int, int]]] = defaultdict(set)
    frames, finished = Counter[str](), []
    for record in run_folder.read_records(folder):
        if isinstance(record, FrameResult):
            frames[record.curve] += 1
            points[record.placement] |= {(record.curve, record.power, u.user) for u in record.users}
        elif isinstance(record, Placed):
            finished.append(record.placement)
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        curves = summary["curves"]
        facts = {
            "backend": (summary["backend"], bench.backend),
            "seed": (summary["seed"], bench.seed),
            "experiment.baselines": (
                list(curves)[len(stored.tested) :],
                list(experiment.baselines),
            ),
            "experiment.power_db": (curves[MAIN]["power_db"], list(experiment.power_db)),
            "experiment.window_db": (curves[MAIN]["window_db"], list(experiment.window_db)),
        }
        current = summary["placements"] == len(finished)
        lines_missing = current and any(frames[name] < curves[name]["frames"] for name in curves)
    except (OSError, ValueError, KeyError, TypeError):  # A run that was killed has no summary.
        facts, lines_missing = {}, False
    if edits := {key: json.dumps(was) for key, (was, now) in facts.items() if was != now}:
        raise _edited(folder, edits)

    names = {curve.name for curve in stored.curves}
    expected = {
        (name, power, user)
        for name in names
        for power in range(len(experiment.power_db))
        for user in range(stored.users)
    }
    if (
        lines_missing
        or frames.keys() - names
        or any(measured - expected for measured in points.values())
        or any(points[placement] != expected for placement in finished)
    ):
        raise InputError(
            f"the frames in {folder / RESULTS} do not match the run's experiment.power_db and "
            f"experiment.baselines. A line is missing, or {BENCH} was edited. Put the file back."
        )
    _log.warning("%s has no manifest, so not every edit of its bench can be detected.", folder)

"""Brings what any release stored to today's format, as it is read. Stored files are not changed."""

import contextlib
import csv
import hashlib
import json
import logging
import os
import re
import tomllib
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from testbed.errors import Finding, InputError, Outcome

Table = dict[str, Any]

_EXPERIMENT_OF_FORMAT_1 = {
    "power_db": [-60, -50, -40, -30, -20, -10, 0],
    "baselines": ["tdma", "static"],
    "window_db": [40, 60],
    "choose_modes": False,
}
_REPLAY_NOTES = ("This is a replay", "The recording is", "The samples or")
_log = logging.getLogger("testbed")


def bench(tables: Table, origin: str) -> Table:
    """A bench's tables in format 2.

    One that states format 1, as every folder's does, keeps that format's defaults and so its rates.
    It loses `tx_calibration`, which was written out as true without anybody asking for it.
    """
    if (stated := _value(tables, "format")) == 2:
        return tables
    if isinstance(stated, int) and stated > 2:  # It may have keys that are unknown here.
        raise InputError(f"{origin}: format: {stated} is newer than 2. Upgrade bia-testbed.")
    tables = dict(tables)
    if isinstance(entries := _value(tables, "transmitters"), list | dict):
        entries = entries if isinstance(entries, list) else [entries]
        tables[_key(tables, "transmitters")] = list(map(_with_antennas, entries))
    if stated != 1 or isinstance(stated, bool):
        return tables
    tables[_key(tables, "format")] = 2
    if isinstance(experiment := _value(tables, "experiment", {}), dict):
        defaults = {_key(experiment, key): value for key, value in _EXPERIMENT_OF_FORMAT_1.items()}
        tables[_key(tables, "experiment")] = defaults | experiment
    if isinstance(radio := _value(tables, "radio"), dict):
        tables[_key(tables, "radio")] = radio | {_key(radio, "tx_calibration"): False}
    return tables


def with_runs_scheme(tables: Table, path: Path) -> Table:
    """A run of 0.1.0 or 0.2.0 kept a copy of its scheme file, but its bench names the original."""
    files = ("results.jsonl", "scheme.json", "manifest.json")
    found = [path.with_name(name).exists() for name in files]
    if path.name != "bench.toml" or found != [True, True, False]:
        return tables
    scheme = tables.get("scheme")
    if not (isinstance(scheme, dict) and os.path.isabs(str(scheme.get("file")))):
        return tables
    _log.warning("The scheme is read from the run's own copy, and not from %s.", scheme["file"])
    return tables | {"scheme": scheme | {"file": "scheme.json"}}


def names_runs_channels(versions: dict[str, str], channel_file: str) -> bool:
    """Whether a run stored a bench with these values, and read that very channel file.

    Releases 0.1.0 and 0.2.0 kept no copy of the file, so their benches name the original.
    """
    is_copy = Path(channel_file).stem == "given-channels"
    return bool(versions) and (is_copy or versions.get("bia-testbed") in ("0.1.0", "0.2.0"))


def _with_antennas(entry: Any) -> Any:
    """A transmitter's `users` was another name for its `antennas`."""
    if not isinstance(entry, dict) or (users := _value(entry, "users")) is None:
        return entry
    if users and _value(entry, "antennas") not in (None, [], users):
        return entry  # They contradict each other, so `users` is refused as an unknown key.
    rest = {key: value for key, value in entry.items() if key != _key(entry, "users")}
    return rest | {_key(entry, "antennas"): users or _value(entry, "antennas", [])}


def _key(table: Table, name: str) -> str:
    """`name` as the table spells it. Users may write any letter case, and - for _."""
    return next((key for key in table if key.casefold().replace("-", "_") == name), name)


def _value(table: Table, name: str, default: Any = None) -> Any:
    return table.get(_key(table, name), default)


def manifest(folder: Path) -> Table:
    """A run folder's `manifest.json`. What a release did not store follows from the other files."""
    path = folder / "manifest.json"
    stored: Table = json.loads(path.read_bytes()) if path.exists() else _inferred_manifest(folder)
    if "kind" in stored:
        return stored
    calculated = _summary(folder).get("evidence") == "calculated" or (folder / "rates.npz").exists()
    first = next(_records(folder), {})
    return stored | {
        "kind": "calculation" if calculated else "run",
        "channel_digest": first.get("channel_digest", ""),
    }


def _inferred_manifest(folder: Path) -> Table:
    """Releases 0.1.0 and 0.2.0 stored none, but their summaries show some of the original keys."""
    try:
        tables = tomllib.loads((folder / "bench.toml").read_text("utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{folder / 'bench.toml'} is damaged: {error}.") from error
    scheme_sha256 = hashlib.sha256((folder / "scheme.json").read_bytes()).hexdigest()
    summary, experiment = _summary(folder), tables.setdefault("experiment", {})
    if summary.get("format") == 1 and summary.get("curves"):
        main, *_ = summary["curves"].values()
        tables |= {key: summary[key] for key in ("backend", "seed") if summary[key] is not None}
        experiment |= {key: main[key] for key in ("power_db", "window_db")}
        experiment["baselines"] = list(summary["curves"])[1 + len(tables.get("curves", ())) :]
    return {"bench": tomli_w.dumps(tables), "scheme_sha256": scheme_sha256}


def check_unnumbered_results(folder: Path, curves: list[str], powers: int, users: int) -> None:
    """Releases 0.1.0 and 0.2.0 did not number their lines, so their frames are counted instead."""
    if (folder / "manifest.json").exists():
        return
    points: defaultdict[int, set[tuple[str, int, int]]] = defaultdict(set)
    frames, finished = Counter[str](), []
    for record in _records(folder):
        if record["record"] == "FrameResult":
            frames[record["curve"]] += 1
            here = {(record["curve"], record["power"], each["user"]) for each in record["users"]}
            points[record["placement"]] |= here
        elif record["record"] == "Placed":
            finished.append(record["placement"])
    summary, expected = _summary(folder), set(product(curves, range(powers), range(users)))
    counted = summary.get("curves", {}) if summary.get("placements") == len(finished) else {}
    if (
        any(frames[name] < curve["frames"] for name, curve in counted.items())
        or any(measured - expected for measured in points.values())
        or any(points[placement] != expected for placement in finished)
    ):
        raise InputError(
            f"the frames in {folder / 'results.jsonl'} do not match the run's experiment.power_db "
            "and experiment.baselines. A line is missing, or bench.toml was edited. Put it back."
        )


def findings_of_failure(reason: str, culprits: Counter[str]) -> tuple[Finding]:
    """Releases up to 0.2.0 stored none. The `culprits` of the lost frames show the node, if any."""
    nodes = tuple(node for node, _ in culprits.most_common(1))
    return (Finding("no_lock", nodes, reason, outcome=Outcome.FAILED),)


def notes(summary: Table) -> tuple[str, ...]:
    """A summary's `notes`. In format 1, a replay's were among its warnings."""
    if "notes" in summary:
        return tuple(summary["notes"])
    return tuple(text for text in summary["warnings"] if str(text).startswith(_REPLAY_NOTES))


def rates(arrays: Table, curves: list[str]) -> Table:
    """The arrays of `rates.npz`. Format 1 did not name its curves, which are the plan's."""
    return {"curves": np.array(curves)} | arrays


def sweep(stored: Table, folder: Path) -> Table:
    """A sweep's `sweep.json` in format 2. Format 1 had each point's values only as text."""
    if stored.get("format", 1) != 1:
        return stored
    table: dict[str, Table] = {}
    with contextlib.suppress(OSError), (folder / "sweep.csv").open(encoding="utf-8") as file:
        table = {row["point"]: row for row in csv.DictReader(file)}
    points = []
    for number, text in enumerate(stored["points"], 1):
        row = table.get(str(number), {})
        pairs = (each.partition("=") for each in re.split(r", (?=[\w.]+=)", text))
        points.append(
            {
                "text": text,
                "values": {key: _number_or_text(value) for key, _, value in pairs},
                "bench": row.get("bench", ""),
                "left_out": dict.fromkeys(row.get("left_out", "").splitlines(), "it does not fit."),
            }
        )
    return {"format": 2, "calculated": stored.get("calculated", False), "points": points}


def recording_has_modes(metadata: Table) -> bool:
    """Version 1.0.0 of the SigMF extension had none. They follow from the run's results."""
    return "bia:symbol_samples" in metadata["global"]


def scored_by_plain_sinr(versions: Table) -> bool:
    """Release 0.1.0 scored a frame by the first of the two terms of today's SINR."""
    return bool(versions.get("bia-testbed") == "0.1.0")


def _number_or_text(text: str) -> object:
    with contextlib.suppress(ValueError):
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    return text


def _summary(folder: Path) -> Table:
    """A run that was killed has none."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / "summary.json").read_bytes()))
    return {}


def _records(folder: Path) -> Iterator[Table]:
    """The lines of the results up to any damage, which the reader of records reports."""
    with contextlib.suppress(OSError, ValueError), (folder / "results.jsonl").open("rb") as lines:
        yield from map(json.loads, lines)

"""A run's `manifest.json`: its bench and scheme as it began, against which edits are detected."""

import hashlib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from testbed.config.bench import Bench
from testbed.config.load import as_bench
from testbed.errors import InputError

MANIFEST = "manifest.json"

_FREE_KEYS = re.compile(
    r"name|notes|network\..*|antenna\.board|simulator\.faults"
    r"|(transmitters|receivers)\.\d+\.(uri|port|identity|remote)"
)
"""The keys that may change between the parts of a run."""

_FILE_KEYS = ("scheme.file", "simulator.channel_file")
"""A file may move, so only its presence is compared here. Its content has a hash."""

_NODE_LISTS = ("transmitters", "receivers")


class Manifest(Struct, frozen=True):
    """`bench` is the text of `bench.toml`. `sources` gives the original of each copied file."""

    bench: str
    scheme_sha256: str
    sources: dict[str, str] = {}


def file_sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def original_bench(folder: Path, scheme_file: Path) -> Bench | None:
    """The bench with which a run began, if it has a manifest. An edited scheme is refused."""
    if not (path := folder / MANIFEST).exists():
        return None
    try:
        manifest = msgspec.json.decode(path.read_bytes(), type=Manifest)
        tables = tomllib.loads(manifest.bench)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error
    if file_sha256(scheme_file) != manifest.scheme_sha256:
        raise InputError(f"{scheme_file} has been edited since the run began. Put it back.")
    return as_bench(tables, str(path))


def changed_keys(original: Bench, current: Bench) -> dict[str, str]:
    """Each key that affects the results and differs, with its `original` value as text."""
    changes = differences(original, current)
    return {key: _text(key, value) for key, value in changes if not _FREE_KEYS.fullmatch(key)}


def listed(changes: dict[str, str]) -> str:
    """The result of `changed_keys`, for a message."""
    return ", ".join(f"{key} (it was {value})" for key, value in changes.items())


def differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each key in which two benches differ, as `--set` names it, with its `old` value."""
    if old == new or key == "versions" or (key in _FILE_KEYS and bool(old) == bool(new)):
        return
    if isinstance(old, Struct) and isinstance(new, Struct):
        for name in old.__struct_fields__:
            inner = f"{key}.{name}".lstrip(".")
            yield from differences(getattr(old, name), getattr(new, name), inner)
    elif key in _NODE_LISTS and len(old) == len(new):
        for number, (old_entry, new_entry) in enumerate(zip(old, new, strict=True), 1):
            yield from differences(old_entry, new_entry, f"{key}.{number}")
    else:
        yield key, msgspec.to_builtins(old)


def _text(key: str, value: Any) -> str:
    if key in _NODE_LISTS:
        return f"a list of {len(value)}"
    if value is None:
        return "not set"
    return repr(value) if isinstance(value, float) else msgspec.json.encode(value).decode()

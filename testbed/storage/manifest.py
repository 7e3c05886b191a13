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
from testbed.config.further_curves import curve_file
from testbed.config.load import GIVEN_SCHEME, as_bench
from testbed.errors import InputError

MANIFEST = "manifest.json"

_FREE_KEYS = re.compile(
    r"name|notes|(scheme|curves\.\d+)\.label|network\..*|antenna\.board|simulator\.faults"
    r"|(transmitters|receivers)\.\d+\.(uri|port|identity|remote)"
)
"""The keys that may change between the parts of a run."""

_FILE_KEYS = re.compile(r"(scheme|curves\.\d+)\.file|simulator\.channel_file")
"""A file may move, so only its presence is compared here. Its content has a hash."""

_TABLE_LISTS = ("transmitters", "receivers", "curves")


class Manifest(Struct, frozen=True):
    """`bench` is the text of `bench.toml`. `sources` gives the original of each copied file."""

    bench: str
    scheme_sha256: str
    sources: dict[str, str] = {}
    curves_sha256: list[str] = []


def file_sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def original_bench(folder: Path) -> Bench | None:
    """The bench with which a run began, if it has a manifest. An edited scheme is refused."""
    if not (path := folder / MANIFEST).exists():
        return None
    try:
        manifest = msgspec.json.decode(path.read_bytes(), type=Manifest)
        tables = tomllib.loads(manifest.bench)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error
    for n, sha256 in enumerate([manifest.scheme_sha256, *manifest.curves_sha256]):
        file = folder / (curve_file(n) if n else GIVEN_SCHEME)
        if not file.is_file() or file_sha256(file) != sha256:
            raise InputError(f"{file} has been edited since the run began. Put it back.")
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
    if old == new or key == "versions" or (_FILE_KEYS.fullmatch(key) and bool(old) == bool(new)):
        return
    if isinstance(old, Struct) and isinstance(new, Struct):
        for name in old.__struct_fields__:
            inner = f"{key}.{name}".lstrip(".")
            yield from differences(getattr(old, name), getattr(new, name), inner)
    elif key in _TABLE_LISTS and len(old) == len(new):
        for number, (old_entry, new_entry) in enumerate(zip(old, new, strict=True), 1):
            yield from differences(old_entry, new_entry, f"{key}.{number}")
    else:
        yield key, msgspec.to_builtins(old)


def _text(key: str, value: Any) -> str:
    if key in _TABLE_LISTS:
        return f"a list of {len(value)}"
    if value is None:
        return "not set"
    return repr(value) if isinstance(value, float) else msgspec.json.encode(value).decode()

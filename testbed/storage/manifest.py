"""A folder's `manifest.json`, which says what experiment it holds, and the check of sameness."""

import hashlib
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct, ValidationError
from msgspec.structs import replace

from testbed import migration
from testbed.config.bench import Bench
from testbed.config.further_curves import curve_file
from testbed.config.load import GIVEN_SCHEME, as_bench, bench_toml
from testbed.config.run_plan import RunPlan
from testbed.config.schema import SchemeSection
from testbed.config.scheme_file import scheme_json
from testbed.errors import InputError

MANIFEST = "manifest.json"

Kind = Literal["run", "replay", "calculation"]

_FREE_KEYS = re.compile(
    r"name|notes|(scheme|curves\.\d+)\.label|network\..*|antenna\.board|simulator\.faults"
    r"|(transmitters|receivers)\.\d+\.(uri|port|identity|remote)"
)
"""The keys that may change between the parts of a run."""

_FILE_KEYS = re.compile(r"(scheme|curves\.\d+)\.file|simulator\.channel_file")
"""A file may move, so its content is compared in place of its path."""

_TABLE_LISTS = ("transmitters", "receivers", "curves")


class Manifest(Struct, frozen=True):
    """`bench` is the text of `bench.toml`, and `sources` gives the original of each copied file.

    `identity` is a hash of the bench, its schemes and its channels. The results repeat it, so that
    those of another experiment are recognised.
    """

    kind: Kind
    bench: str
    scheme_sha256: str
    curves_sha256: list[str] = []
    sources: dict[str, str] = {}
    channel_digest: str = ""
    identity: str = ""

    @classmethod
    def of(cls, plan: RunPlan, kind: Kind, sources: dict[str, str]) -> "Manifest":
        main, *further = (_sha256(scheme_json(curve.scheme).encode()) for curve in plan.tested)
        digest = channel_digest(plan) if plan.given else ""
        manifest = cls(kind, bench_toml(plan.bench), main, further, channel_digest=digest)
        identity = _sha256(msgspec.json.encode(manifest))[:16]
        return replace(manifest, sources=sources, identity=identity)

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        try:
            return msgspec.convert(migration.manifest(folder), cls)
        except InputError:
            raise
        except FileNotFoundError as error:
            missing = Path(error.filename).name
            raise InputError(f"{folder} is not a run folder: it has no {missing}.") from error
        except (OSError, ValueError, TypeError, KeyError, RecursionError, ValidationError) as error:
            raise InputError(f"{folder / MANIFEST} is damaged: {error}.") from error

    def text(self) -> str:
        return json.dumps(msgspec.to_builtins(self), indent=1) + "\n"

    def original_bench(self, folder: Path) -> Bench:
        """The bench with which the run in `folder` began. An edited scheme file is refused."""
        for n, sha256 in enumerate([self.scheme_sha256, *self.curves_sha256]):
            file = folder / scheme_file(n)
            if not file.is_file() or _sha256(file.read_bytes()) != sha256:
                raise InputError(f"{file} has been edited since the run began. Put it back.")
        try:
            return as_bench(tomllib.loads(self.bench), str(folder / MANIFEST))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{folder / MANIFEST} is damaged: {error}.") from error


def scheme_file(curve: int) -> str:
    """The name under which a folder keeps the scheme of a curve under test, counted from 0."""
    return curve_file(curve) if curve else GIVEN_SCHEME


def channel_digest(plan: RunPlan) -> str:
    """A hash of the bench's channel file as it was read. It is empty if there is no file."""
    return "" if plan.channels is None else _sha256(plan.channels.astype("<c8").tobytes())[:16]


def changes(stored: RunPlan, manifest: Manifest, plan: RunPlan) -> dict[str, Any]:
    """What makes `plan` another experiment than the stored one: each key, with its stored value.

    A scheme or a channel file with another content has the `Path` of the stored file as its value.
    """
    changed = changed_keys(stored.bench, plan.bench)
    for n, (was, now) in enumerate(zip(stored.tested, plan.tested, strict=False)):
        table = f"curves.{n}" if n else "scheme"
        if scheme_json(was.scheme) == scheme_json(now.scheme):  # However it was described.
            for key in SchemeSection.__struct_fields__:
                changed.pop(f"{table}.{key}", None)
        elif not any(key.startswith(f"{table}.") for key in changed):
            changed[f"{table}.file"] = Path(scheme_file(n))
    if plan.given and not changed:
        original = manifest.channel_digest or channel_digest(stored)
        if channel_digest(plan) != original:
            changed["simulator.channel_file"] = Path(stored.bench.simulator.channel_file or "")
    return changed


def changed_keys(original: Bench, current: Bench) -> dict[str, Any]:
    """Each key that affects the results and differs, with its `original` value."""
    found = differences(original, current)
    return {key: value for key, value in found if not _FREE_KEYS.fullmatch(key)}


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


def listed(changed: dict[str, Any]) -> str:
    """The result of `changes` or `changed_keys`, for a message."""

    def described(key: str, value: Any) -> str:
        if isinstance(value, Path):
            return "its content has changed"
        if key in _TABLE_LISTS:
            return f"it was a list of {len(value)}"
        return "it was not set" if value is None else f"it was {json.dumps(value)}"

    return ", ".join(f"{key} ({described(key, value)})" for key, value in changed.items())


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

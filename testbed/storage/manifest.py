"""Which experiment a folder holds, which code produced it, and whether another is the same."""

import contextlib
import datetime
import functools
import hashlib
import importlib.metadata
import inspect
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any, Literal

import msgspec
from msgspec import Struct, ValidationError
from msgspec.structs import replace

from antenna_ctrl import protocol
from testbed import __version__, migration
from testbed.backends import radios
from testbed.config.bench import Bench, as_bench, bench_toml, scheme_file
from testbed.config.plan import Plan
from testbed.config.request import equaliser_name
from testbed.config.run_plan import RunPlan
from testbed.config.schema import SchemeSection
from testbed.config.scheme_file import scheme_json
from testbed.config.typed_table import join
from testbed.errors import InputError
from testbed.storage.records import Part

MANIFEST = "manifest.json"

Kind = Literal["run", "replay", "calculation"]

_FREE_KEYS = re.compile(
    r"name|notes|versions|(scheme|curves\.\d+)\.label|network\..*|antenna\.board|simulator\.faults"
    r"|(transmitters|receivers)\.\d+\.(uri|port|identity|remote)"
)
"""The keys that may change between the parts of a run."""

_FILE_KEYS = re.compile(r"(scheme|curves\.\d+)\.file|simulator\.channel_file")
"""A file may move, so its content is compared in place of its path."""

_TABLE_LISTS = ("transmitters", "receivers", "curves")
_DESCRIBE = "git --git-dir=.git describe --always --abbrev=40 --exclude=* --dirty=-modified"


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
    return dict(_differences(original, current, ""))


def _differences(old: Any, new: Any, key: str) -> Iterator[tuple[str, Any]]:
    if old == new or _FREE_KEYS.fullmatch(key) or (_FILE_KEYS.fullmatch(key) and old and new):
        return
    if isinstance(old, Struct) and isinstance(new, Struct):
        for name in old.__struct_fields__:
            yield from _differences(getattr(old, name), getattr(new, name), join(key, name))
    elif key in _TABLE_LISTS and len(old) == len(new):
        for number, (old_entry, new_entry) in enumerate(zip(old, new, strict=True), 1):
            yield from _differences(old_entry, new_entry, join(key, number))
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


def new_part(folder: Path, number: int, versions: dict[str, str], datatype: str = "") -> Part:
    """The record of a part that begins now. The command of a Python call is that of its script."""
    program, *arguments = sys.argv or [""]
    command = shlex.join([Path(program).name or "python", *arguments])
    return Part(
        number,
        datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        datatype,
        identity=Manifest.read(folder).identity,
        command=os.fsencode(command).decode(errors="replace"),
        versions=versions,
    )


@functools.cache
def commit(package: Path = Path(__file__).parents[1]) -> str:
    """The commit of the running code, with "-modified" if it was edited. Empty if it is unknown.

    An installed copy has the stamp that setup.py gave it. Git is never left to search the parent
    folders, since a virtual environment may lie in another project's repository.
    """
    with contextlib.suppress(OSError):
        return (package / "commit.txt").read_text().strip()
    described = subprocess.run(_DESCRIBE, shell=True, cwd=package.parent, capture_output=True)
    return described.stdout.decode().strip()


def versions_of(plan: Plan, kind: Kind) -> dict[str, str]:
    """Those of this package, the libraries and any custom equaliser, and of a run's drivers."""
    versions = {"bia-testbed": __version__, "commit": commit() or "unknown"}
    versions |= {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")}
    versions["python"] = platform.python_version()
    for curve in plan.tested:
        if function := curve.own_equaliser:
            entry = "equaliser" if curve is plan.main else f"equaliser of {curve.name}"
            versions[entry] = f"{curve.own_name} sha256:{_sha256(_code_of(function))}"
    if kind == "run" and plan.bench.backend != "sim":
        if local := [node for node in plan.nodes if not plan.entry(node).remote]:
            versions["radio-libraries"] = radios.check_libraries(plan, local)
        versions["controller-protocol"] = str(protocol.VERSION)  # The driver refuses any other.
    return versions


def check_equalisers(folder: Path, earlier: dict[str, str], current: dict[str, str]) -> None:
    """Refuse to continue with a custom equaliser whose code has changed."""
    for entry, version in earlier.items():
        if entry.startswith("equaliser") and current.get(entry, version) != version:
            raise InputError(
                f"the {entry}: its code has changed since {folder} began with {version}, and "
                "results cannot mix two equalisers. Put the code back, or name another folder."
            )


def _code_of(function: Any) -> bytes:
    """The source of a function's module, or only its definition if it is in a script or notebook.

    A script also holds the call that starts the run, which is edited in order to resume it.
    """
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    defined = function if inspect.isroutine(function) else type(function)
    with contextlib.suppress(OSError, TypeError):
        if defined.__module__ == "__main__":
            return inspect.getsource(defined).encode()
        return Path(inspect.getfile(defined)).read_bytes()
    code = getattr(function if defined is function else function.__call__, "__code__", None)
    if code is None:
        return equaliser_name(function).encode()
    constants = [value for value in code.co_consts if not isinstance(value, CodeType | frozenset)]
    return repr((code.co_code, code.co_names, constants)).encode()


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

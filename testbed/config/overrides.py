"""Changes to single keys of a bench, as `--set section.key=VALUE` makes them."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
from msgspec import inspect as types

from testbed.config import typed_table
from testbed.config.bench import Bench
from testbed.config.files import toml_value
from testbed.config.typed_table import TableError, join, kind_of, shown, validated, without_none
from testbed.errors import InputError

Overrides = Sequence[str | tuple[str, object]] | Mapping[str, object]
"""Either "section.key=VALUE" texts, or Python values by dotted key, as a mapping or as pairs."""


@dataclass(frozen=True)
class Override:
    """A validated value, and its path in the bench: field names and list positions (from 1)."""

    path: tuple[str | int, ...]
    value: object

    @property
    def key(self) -> str:
        return ".".join(map(str, self.path))

    @property
    def is_of_a_device(self) -> bool:
        """Such a key may belong to a device that only the defaults create."""
        return self.key.startswith(("transmitters.", "receivers."))


def parse_overrides(overrides: Overrides, flag: str = "--set") -> list[Override]:
    """Validates each key and value against the bench's schema. An error begins with `flag`."""
    if isinstance(overrides, Mapping):
        overrides = list(overrides.items())
    entries = [overrides] if isinstance(overrides, str) else overrides
    try:
        pairs = [entry if isinstance(entry, tuple) else _split(entry) for entry in entries]
        return [_parse(key, _plain(value)) for key, value in pairs]
    except TableError as error:
        raise InputError(f"{flag} {error}") from None


def apply_overrides(bench: Bench, overrides: Sequence[Override]) -> Bench:
    """The bench with each override applied. Setting the position after a list's end appends."""
    if not overrides:
        return bench
    tables = msgspec.to_builtins(bench)
    try:
        for override in overrides:
            tables = _replaced(tables, override.path, override.value, "")
        with contextlib.suppress(msgspec.ValidationError):
            return msgspec.convert(tables, Bench)
        # Each value was valid, but a list has grown too long or a new entry lacks a key.
        return msgspec.convert(validated(tables, Bench), Bench)
    except TableError as error:
        raise InputError(f"--set {error}") from None


def _split(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise TableError(shown(text), "write section.key=VALUE, like scheme.users=6.")
    return key, value.strip()


def _plain(value: object) -> object:
    """Converts paths, ranges and numpy values to the built-in types of parsed TOML."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value


def _parse(dotted: str, value: object) -> Override:
    annotation, key = Bench, ""
    path: list[str | int] = []
    for name in dotted.split("."):
        step, annotation = _step(annotation, name.strip(), key)
        path.append(step)
        key = join(key, step)
    if isinstance(value, str):
        value = _from_text(value, kind_of(annotation))
    return Override(tuple(path), validated(value, annotation, key, Bench))


def _step(annotation: Any, name: str, key: str) -> tuple[str | int, Any]:
    """The field or list position that `name` refers to, and its annotation."""
    kind = without_none(kind_of(annotation))
    if isinstance(kind, types.StructType):
        name = typed_table.field_name(name, kind, key, Bench)
        return name, typed_table.field_types(kind.cls)[name]
    if isinstance(kind, types.DictType):
        return name, str
    if not isinstance(kind, types.VarTupleType):
        raise TableError(key, f"has no part {shown(name)}. Set it as a whole.")
    if not (name.isdecimal() and len(name) < 9 and int(name) > 0):
        raise TableError(key, f"is a list. Name an entry by its number from 1, like {key}.1.")
    return int(name), typed_table.item_type(annotation)


def _from_text(text: str, kind: types.Type) -> object:
    """A TOML value or an unquoted string. An empty text unsets an optional key."""
    if not text and isinstance(kind, types.UnionType):
        return None
    value = toml_value(text)
    kind = without_none(kind)
    # A shell removes the quotes from ["tdma","static"].
    bare_list = re.fullmatch(r"\[([\w\s,]*)\]", text)
    if bare_list and isinstance(kind, types.VarTupleType) and _is_text(kind.item_type):
        return bare_list[1].replace(",", " ").split()
    # An unquoted name may look like a number or a date, or contain TOML's comment sign.
    return text if _is_text(kind) and not isinstance(value, str) else value


def _is_text(kind: types.Type) -> bool:
    return isinstance(kind, types.StrType) or (
        isinstance(kind, types.LiteralType) and isinstance(kind.values[0], str)
    )


def _replaced(container: Any, path: tuple[str | int, ...], value: object, key: str) -> object:
    if not path:
        return value
    step, rest, inner_key = path[0], path[1:], join(key, path[0])
    if isinstance(step, str):
        table = container or {}
        return {**table, step: _replaced(table.get(step), rest, value, inner_key)}
    entries = list(container or ())
    if step > len(entries) + 1:
        raise TableError(inner_key, f"no such entry: {key} has {len(entries)}.")
    old = entries[step - 1] if step <= len(entries) else None
    entries[step - 1 : step] = [_replaced(old, rest, value, inner_key)]
    return entries

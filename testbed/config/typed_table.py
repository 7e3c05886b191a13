"""Validates parsed TOML or JSON with msgspec, and explains each error by its key and its fix.

Unambiguous variants are normalised first: letter case, `915e6` for an integer, and a single value
for a list of one. Messages give dotted keys, with list entries counted from 1.
"""

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import Any, get_args, get_origin

import msgspec
from msgspec import inspect as types

kind_of = cache(types.type_info)

_BRITISH = {"liz": "lis", "niz": "nis", "tiz": "tis", "center": "centre", "neighbor": "neighbour"}
_PLAIN_WORDS = {
    "Expected": "expected",
    " | null": "",
    "`object`": "a table of keys and values",
    "`array` of length": "a list of length",
    "`array`": "a list in square brackets",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`int`": "a whole number",
    "`float`": "a number",
    "number >=": "number of at least",
    "number <=": "number of at most",
    ">=": "at least",
    "<=": "at most",
    ">": "above",
}
"""Replaces the Python terms in msgspec's messages."""


class TableError(ValueError):
    """An invalid key or value. The caller adds which file or argument it came from."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """The form in which names are compared: without case, hyphens or American spellings."""
    plain = unicodedata.normalize("NFKC", name).strip().casefold().replace("-", "_")
    return re.sub("|".join(_BRITISH), lambda match: _BRITISH[match[0]], plain)


def suggestion(name: str, valid: Iterable[str]) -> str:
    """A sentence that gives the valid name closest to `name`, or all of them if none is close."""
    spellings = {fold(spelling): spelling for spelling in valid}
    longer = [spelling for spelling in spellings if spelling.startswith(fold(name) + "_")]
    if nearest := longer or difflib.get_close_matches(fold(name), spellings, n=1):
        return f"Did you mean {spellings[nearest[0]]}?"
    return f"Choose from {', '.join(spellings.values())}."


def shown(value: object) -> str:
    """`value` as a message quotes it: short, and on one line."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict | list | tuple):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) >= 10**30:
        return "a number of over 30 digits"
    text = "null" if value is None else repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else text[:59] + "…"


def without_none(kind: types.Type) -> types.Type:
    """`T` from `T | None`."""
    if isinstance(kind, types.UnionType):
        (kind,) = (option for option in kind.types if not isinstance(option, types.NoneType))
    return kind


def join(parent: str, name: object) -> str:
    """The dotted key of `name` in the table or list at `parent`."""
    return f"{parent}.{name}" if parent else str(name)


@cache
def field_types(table: type[msgspec.Struct]) -> dict[str, Any]:
    """The annotation of each field, with its constraints."""
    return {field.name: field.type for field in msgspec.structs.fields(table)}


def item_type(annotation: Any) -> Any:
    """The annotation of a tuple's items. The tuple may be constrained or optional."""
    while get_origin(annotation) is not tuple:
        annotation = get_args(annotation)[0]
    return get_args(annotation)[0]


def field_name(name: str, table: types.StructType, parent: str, root: type) -> str:
    """The schema's spelling of `name` in the table at `parent`, which is part of `root`."""
    names = {fold(spelling): spelling for spelling in field_types(table.cls)}
    if fold(name) in names:
        return names[fold(name)]
    fix = suggestion(name, names.values())
    for section, key in _keys(kind_of(root)):
        if fold(key) == fold(name):
            top = "at the top, before the first [section]"
            fix = f"It belongs {f'in {section}, as {section}.{key}' if section else top}."
            break
    raise TableError(join(parent, shown(name).strip("'")), f"unknown key. {fix}")


def validated(value: Any, annotation: Any, key: str = "", root: type | None = None) -> Any:
    """`value` in the built-in types that convert to `annotation`, the type of `key` in `root`.

    The parts of a table or list are validated before the whole, so an error has the innermost key.
    """
    root = root or annotation
    match without_none(kind_of(annotation)), value:
        case types.StructType() as table, dict():
            value = _validated_table(value, table, key, root)
        case types.VarTupleType() | types.TupleType(), list() | tuple():
            each = item_type(annotation)
            value = [validated(item, each, join(key, n), root) for n, item in enumerate(value, 1)]
        case types.VarTupleType(item_type=item_kind), _ if _is_list_of_one(value, item_kind, key):
            return validated([value], annotation, key, root)
        case types.LiteralType(values=[str(), *_] as choices), str():
            value = next((choice for choice in choices if fold(str(choice)) == fold(value)), value)
        case types.IntType() | types.LiteralType(), float() if value.is_integer():
            value = int(value)
        case types.FloatType(), int() if type(value) is int and abs(value) < 1e300:
            value = float(value)
        case types.StrType(), str():
            _check_text(value, key)
    try:
        msgspec.convert(value, annotation)
    except msgspec.ValidationError as error:
        raise TableError(key, _problem(value, annotation, key, str(error))) from None
    return value


def _validated_table(given: dict[Any, Any], table: types.StructType, key: str, root: type) -> Any:
    values = {}
    for written, item in given.items():
        if (name := field_name(str(written), table, key, root)) in values:
            raise TableError(join(key, name), "given twice. Keep one.")
        values[name] = validated(item, field_types(table.cls)[name], join(key, name), root)
    if missing := [f.name for f in table.fields if f.required and f.name not in values]:
        raise TableError(join(key, missing[0]), "missing, and it has no default.")
    return values


def _keys(kind: types.Type, parent: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(kind, types.VarTupleType):
        yield from _keys(kind.item_type, join(parent, 1))
    for field in getattr(without_none(kind), "fields", ()):
        yield parent, field.name
        yield from _keys(field.type, join(parent, field.name))


def _is_list_of_one(value: object, item_kind: types.Type, key: str) -> bool:
    """Whether a single value may stand for a list. In a matrix it may not."""
    nested = isinstance(item_kind, types.VarTupleType) or key.rpartition(".")[2].isdigit()
    return not (nested or value is None or (isinstance(value, str) and "," in value))


def _check_text(text: str, key: str) -> None:
    if re.search("[\ufffd\ud800-\udfff]", text):
        raise TableError(key, "has characters in an unknown encoding. Save the file as UTF-8.")
    if re.search("[\0-\x1f]", re.sub("[\n\t]", "", text) if key == "notes" else text):
        raise TableError(key, f"{shown(text)} has a control character. In a path, write / for \\.")


def _problem(value: Any, annotation: Any, key: str, reason: str) -> str:
    """msgspec's `reason` in a user's terms, with a likely correction if that would be valid."""
    if isinstance(kind := without_none(kind_of(annotation)), types.LiteralType):
        if isinstance(value, str) and isinstance(kind.values[0], str):
            return f"{shown(value)} is unknown. {suggestion(value, map(str, kind.values))}"
        reason = f"expected {' or '.join(map(shown, kind.values))}"
    for term, plain in _PLAIN_WORDS.items():
        reason = reason.partition(", got")[0].replace(term, plain)
    got = str(len(value)) if "length" in reason and isinstance(value, list) else shown(value)
    corrections: list[tuple[object, str]] = []
    if isinstance(value, str) and isinstance(kind, types.IntType | types.FloatType):
        got += ". Write it with no quotes and no unit, and with a decimal point, not a comma"
    elif type(value) in (int, float) and abs(value) < 1e30:
        for unit, exponent in (("MHz", 6), ("GHz", 9), ("kHz", 3)) if "_hz" in key else ():
            advice = f"It is in hertz: for {value:g} {unit} write {value:g}e{exponent}."
            corrections += [(round(value * 10**exponent), advice)] if value > 0 else []
        if "_db" in key:
            corrections.append((-value, f"If only the sign is wrong, write {-value:g}."))
        corrections.append((str(value), "Put it in quotes."))
    for corrected, advice in corrections:
        with contextlib.suppress(msgspec.ValidationError):
            msgspec.convert(corrected, annotation)
            return f"{reason}, got {got}. {advice}"
    return f"{reason}, got {got}."

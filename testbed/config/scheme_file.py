"""Scheme files: the JSON that `bia scheme --json` prints, or its two tables in another format."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import compress, product
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from scheme import Scheme, SchemeError, certify
from scheme.table_checks import MAX_COMBS, MAX_SLOTS, MAX_SYMBOLS, MAX_USERS, as_table, check_size
from testbed.config.files import (
    FileError,
    Sheet,
    array_format,
    complex_number,
    field_of,
    find,
    numbers,
    read_arrays,
    read_sheet,
    read_text,
)
from testbed.config.typed_table import TableError, fold, shown, validated
from testbed.errors import InputError

MAX_MEGABYTES = 32

_KEYS = ("modes", "masks", "to", "combs", "symbol", "conjugated")
_Modes = Annotated[tuple[int, ...], Meta(min_length=1, max_length=MAX_SLOTS)]
_Masks = Annotated[tuple[Any, ...], Meta(max_length=MAX_SLOTS)]
_PerMask = tuple[tuple[int, ...], ...]
_MasksByAntenna = Annotated[tuple[_Masks, ...], Meta(min_length=1, max_length=MAX_USERS)]


class _Comb(Struct):
    """The masks of each transmit antenna, and the receiver that wants each of them."""

    masks: _MasksByAntenna
    to: _PerMask | None = None
    symbol: _PerMask | None = None


class _SchemeFile(Struct):
    """A file has either `masks` or `combs`. Its other keys are notes, or follow from the tables."""

    modes: Annotated[tuple[_Modes, ...], Meta(min_length=2, max_length=MAX_USERS)]
    masks: _MasksByAntenna | None = None
    to: _PerMask | None = None
    symbol: _PerMask | None = None
    conjugated: tuple[int, ...] = ()
    combs: Annotated[tuple[_Comb, ...], Meta(min_length=1, max_length=MAX_COMBS)] | None = None


def read_scheme(path: str | Path) -> Scheme:
    """The scheme in a file."""
    try:
        if kind := array_format(path := Path(path)):
            return _scheme(*_array_tables(path, kind))
        text = read_text(path, MAX_MEGABYTES)
        if not text.lstrip().startswith(("{", "[")) and (tables := _sheet_tables(path)):
            return _scheme(*tables)
        if path.suffix.lower() in (".csv", ".tsv"):
            raise FileError("expected a header like user,row,slot 1,slot 2.")
        return scheme_from_json(text)
    except (FileError, TableError, SchemeError) as error:
        raise InputError(f"{path}: {error}") from None


def scheme_from_json(text: str) -> Scheme:
    """The reverse of `scheme_json`."""
    tables = validated(_without_notes(_parse(text)), _SchemeFile)
    if tables.get("masks") and tables.get("combs"):
        raise TableError("combs", "each comb has its own masks, so give masks or combs, not both.")
    if not (tables.get("masks") or tables.get("combs")):
        raise TableError("masks", "missing.")
    streams = _joined_combs(tables) if tables.get("combs") else {"masks": _antennas(tables, "")}
    return _scheme(**tables | {"combs": None} | streams)


def scheme_json(scheme: Scheme) -> str:
    """The scheme and its certificate, with one row of a table on each line."""
    certificate = certify(scheme)
    combs = [_comb_tables(scheme, scheme.combs == n + 1) for n in range(scheme.comb_count)]
    content = {
        "users": scheme.users,
        "slots": scheme.slots,
        "modes": scheme.modes.tolist(),
        **(combs[0] if len(combs) == 1 else {"combs": combs}),
        **({"conjugated": scheme.conjugated.tolist()} if scheme.conjugated.size else {}),
        "clean_dimensions": certificate.clean_dimensions,
        "dof": str(certificate.dof),
        "decodable": certificate.decodable,
    } | ({} if certificate.exact else {"exact": False})
    text = msgspec.json.format(msgspec.json.encode(content, enc_hook=_written)).decode()
    return re.sub(r"\[([^][]+)\]", lambda row: f"[{' '.join(row[1].split())}]", text)


def _comb_tables(scheme: Scheme, on_comb: Any) -> dict[str, Any]:
    tables = {"masks": scheme.masks} | ({} if scheme.is_interference_channel else {"to": scheme.to})
    if scheme != replace(scheme, symbol=None):  # type: ignore[arg-type]  # None is the default
        tables["symbol"] = scheme.symbol
    return {
        key: [rows[own].tolist() for rows, own in zip(table, on_comb, strict=True)]
        for key, table in tables.items()
    }


def _scheme(modes: Any, masks: Any, **others: Any) -> Scheme:
    """Modes that count from 0 have only one meaning, so they are accepted too."""
    table = as_table(modes, "modes", ("users", "slots"))
    return Scheme(table + 1 if table.size and table.min() == 0 else table, masks, **others)


def _joined_combs(tables: dict[str, Any]) -> dict[str, Any]:
    """The tables in which each antenna has its masks of every comb, one comb after another."""
    count, users = len(tables["combs"][0]["masks"]), len(tables["modes"])
    joined: defaultdict[str, list[list[Any]]] = defaultdict(lambda: [[] for _ in range(count)])
    for number, comb in enumerate(tables["combs"], 1):
        key, masks = f"combs.{number}", _antennas(comb, f"combs.{number}.")
        if len(masks) != count:
            raise TableError(f"{key}.masks", f"expected a list for each of {count} antennas.")
        own = {
            name: rows for name in ("to", "symbol") if (rows := comb.get(name, tables.get(name)))
        }
        if "to" not in own and count != users:
            raise TableError(f"{key}.to", f"missing, but {count} antennas serve {users} users.")
        if "symbol" not in own and any("symbol" in other for other in tables["combs"]):
            raise TableError(f"{key}.symbol", "missing. Give it for every comb or for none.")
        own.setdefault("to", [[n] * len(rows) for n, rows in enumerate(masks, 1)])
        own |= {"masks": masks, "combs": [[number] * len(rows) for rows in masks]}
        for name, table in own.items():
            if list(map(len, table)) != list(map(len, masks)):
                raise TableError(
                    f"{key}.{name}", "expected an entry for each mask of each antenna."
                )
            for antenna, entries in enumerate(table):  # A mask of zeros is padding.
                joined[name][antenna] += compress(entries, map(any, masks[antenna]))
    return joined


def _written(weight: complex) -> float | str:
    if weight.imag:
        return str(weight).strip("()")
    return int(weight.real) if weight.real.is_integer() else weight.real


def _without_notes(content: object) -> object:
    """Drops the keys that are not tables. One that may be a misspelt table is refused."""
    if not isinstance(content, dict):
        return content
    # Text under the name of an optional table, such as "to": "the group", is a note.
    tables = {
        key: item
        for key, item in content.items()
        if fold(key) in _KEYS[:2] or (fold(key) in _KEYS and isinstance(item, list))
    }
    if len(set(map(fold, tables)) & {"modes", "masks", "combs"}) < 2:
        return {key: item for key, item in content.items() if get_close_matches(fold(key), _KEYS)}
    absent = set(_KEYS[2:]) - set(map(fold, tables))
    for key, note in content.items():
        similar = [] if key in tables else get_close_matches(fold(key), absent, n=1, cutoff=0.55)
        if similar and _could_be(similar[0], note):
            raise TableError(
                shown(key),
                f'looks like the table "{similar[0]}". Write "{similar[0]}": [...], with no quotes '
                "around the list, or give a note another name.",
            )
    return tables


def _could_be(table: str, note: object) -> bool:
    """Whether a note has the form of this table, or is a list of numbers in quotes."""
    if isinstance(note, str):
        return bool(re.fullmatch(r"[][\s,;]*\d[][\d\s,;]*", note))
    entry = {"conjugated": int, "combs": dict}.get(table, list)
    return isinstance(note, list) and bool(note) and isinstance(note[0], entry)


def _antennas(tables: dict[str, Any], within: str) -> list[list[list[complex]]]:
    return [_masks(own, f"{within}masks.{n}") for n, own in enumerate(tables["masks"], 1)]


def _masks(rows: list[Any], key: str) -> list[list[complex]]:
    """One antenna's masks. A single one needs no list around it."""
    if rows and not any(isinstance(row, list) for row in rows):
        return [_weights(rows, key)]
    return [_weights(row, f"{key}.{number}") for number, row in enumerate(rows, 1)]


def _weights(row: object, key: str) -> list[complex]:
    if not isinstance(row, list):
        raise TableError(key, f"expected a list in square brackets, got {shown(row)}.")
    if len(row) > MAX_SLOTS:
        raise TableError(key, f"expected at most {MAX_SLOTS} in the list, got {len(row)}.")
    if set(map(type, row)) <= {int, float, bool}:
        return row
    weights: list[Any] = [complex_number(item) if isinstance(item, str) else item for item in row]
    for slot, weight in enumerate(weights):
        if not isinstance(weight, int | float | complex):
            raise TableError(
                f"{key}.{slot + 1}",
                f'expected a weight, like 1, -0.5 or "0.6+0.8j", got {shown(row[slot])}.',
            )
    return weights


def _parse(text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=_each_key_once)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        problem = f"not valid JSON: {error.msg}. `bia scheme --json` prints an example."
        raise TableError(place, problem) from None
    except TableError:
        raise
    except (ValueError, RecursionError):
        raise TableError("", "a number is too long, or lists are nested too deep.") from None


def _each_key_once(pairs: list[tuple[str, object]]) -> dict[str, object]:
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise TableError(shown(key), "given twice. Keep one.")
        table[key] = value
    return table


def _array_tables(path: Path, kind: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """The arrays `modes` and `masks`, in any letter case and perhaps in a struct."""

    arrays = read_arrays(path, kind)
    for name in arrays:
        if field_of(name) in ("to", "combs", "symbol", "conjugated"):
            raise FileError(f"{shown(name)} is read only from JSON. Save the scheme as JSON.")
    modes, masks = (numbers(arrays, find(arrays, table)) for table in ("modes", "masks"))
    if masks.ndim == 2:  # Each user has one symbol, or there is one slot, whose axis MATLAB drops.
        masks = masks[:, None] if masks.shape == modes.shape else masks[..., None]
    return modes, masks


def _sheet_tables(path: Path) -> tuple[list[Any], list[Any]] | None:
    """Modes and masks from a table headed user, row, slot 1, …; None if there is no such header."""
    if not (sheet := read_sheet(path, _is_header)):
        return None
    check_size(2, len(slots := _slot_columns(sheet.header)))
    if len(sheet.rows) > MAX_USERS * (MAX_SYMBOLS + 1):
        raise FileError(f"over the limit of {MAX_USERS} users with {MAX_SYMBOLS} symbols each.")
    users = sheet.indices(sheet.header.index("user")).tolist()
    rows = _rows_by_user(sheet, users)
    everyone = range(min(1, *users), max(users) + 1)
    check_size(len(everyone))
    for user, kind in product(everyone, ("modes", "mask")):
        if not rows[user, kind]:
            raise FileError(f"user {user} has no {kind} row.")
    values = np.transpose([sheet.numbers(column) for column in slots])
    modes = values[[rows[user, "modes"][0] for user in everyone]]
    masks = [values[rows[user, "mask"]] for user in everyone]
    return list(modes if modes.imag.any() else modes.real), masks


def _is_header(names: Sequence[str]) -> bool:
    return "user" in names and "row" in names


def _slot_columns(header: list[str]) -> list[int]:
    """The slots' columns, in the order of their numbers. Other columns are notes."""
    found = [(re.fullmatch(r"(?:slot|t)?_?(\d{1,6})", name), n) for n, name in enumerate(header)]
    slots = sorted((int(number[1]), column) for number, column in found if number)
    if not slots:
        raise FileError("the header names no slot. Write user,row,slot 1,slot 2 and so on.")
    for expected, (slot, _) in enumerate(slots, min(1, slots[0][0])):
        if slot != expected:
            fault = (
                f"slot {slot} is given twice" if slot < expected else f"slot {expected} is missing"
            )
            raise FileError(f"in the header, {fault}.")
    return [column for _, column in slots]


def _rows_by_user(sheet: Sheet, users: list[int]) -> dict[tuple[int, str], list[int]]:
    """Each user's row of modes and its rows of masks, ordered by number or else as in the file."""
    column, labelled = sheet.header.index("row"), {}
    for row, user in enumerate(users):
        label = re.fullmatch(r"(mode|mask|symbol)s?[ _]*(\d{0,6})", fold(sheet.rows[row][column]))
        if not label:
            raise sheet.error(row, column, "is unknown. Write modes, mask, or mask 2 and so on.")
        mask = label[1] != "mode"
        key = (user, "mask", int(label[2] or 10**6 + row)) if mask else (user, "modes", 0)
        if key in labelled:
            raise sheet.error(row, column, f"is given twice for user {user}. Keep one.")
        labelled[key] = row
    rows = defaultdict(list)
    for (user, kind, _), row in sorted(labelled.items()):
        rows[user, kind].append(row)
    return rows

"""Scheme files: the JSON that `bia scheme --json` prints, or its two tables in another format."""

import json
import re
from collections import defaultdict
from dataclasses import replace
from difflib import get_close_matches
from itertools import compress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from scheme import Scheme, certify
from scheme.tables import as_table, check_size
from testbed.config import files
from testbed.config.typed_table import fold, shown, validated
from testbed.errors import InputError

_OPTIONAL = ("to", "combs", "symbol", "conjugated")
_Rows = tuple[tuple[int, ...], ...]


class _Comb(msgspec.Struct):
    masks: tuple[tuple[Any, ...], ...] = ()
    to: _Rows | None = None
    symbol: _Rows | None = None


class _SchemeFile(_Comb):
    modes: _Rows = ()
    conjugated: tuple[int, ...] = ()
    combs: tuple[_Comb, ...] = ()


def read_scheme(path: str | Path) -> Scheme:
    """The scheme in a file."""
    with files.errors_in(path := Path(path)):
        if kind := files.array_format(path):
            return _from_arrays(files.read_arrays(path, kind))
        text = files.read_text(path)
        if text.lstrip().startswith(("{", "[")):
            return scheme_from_json(text)
        if columns := files.csv_columns(text, lambda names: {"user", "row"} <= set(names)):
            return _from_columns(columns)
        raise InputError(
            "expected JSON as `bia scheme --json` prints it, or CSV under user,row,slot 1,slot 2."
        )


def scheme_from_json(text: str) -> Scheme:
    """The reverse of `scheme_json`."""
    try:
        content = json.loads(text, object_pairs_hook=_each_key_once)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error}. See `bia scheme --json`.") from None
    tables = validated(_without_notes(content), _SchemeFile)
    if "modes" not in tables or bool(tables.get("masks")) == bool(tables.get("combs")):
        raise InputError("expected the table modes, and either masks or combs.")
    if tables.get("combs"):
        return _scheme(**tables | _joined_combs(tables))
    return _scheme(**tables | {"masks": _masks(tables["masks"], "masks"), "combs": None})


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


def _written(weight: complex) -> float | str:
    if weight.imag:
        return str(weight).strip("()")
    return int(weight.real) if weight.real.is_integer() else weight.real


def _scheme(modes: Any, masks: Any, **others: Any) -> Scheme:
    """Modes that count from 0 have only one meaning, so they are accepted too."""
    table = as_table(modes, "modes", ("users", "slots"))
    return Scheme(table + 1 if table.size and table.min() == 0 else table, masks, **others)


def _each_key_once(pairs: list[tuple[str, object]]) -> dict[str, object]:
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{shown(key)}: given twice. Keep one.")
        table[key] = value
    return table


def _without_notes(content: object) -> object:
    """Drops the keys that are not tables. One that may be a misspelt table is refused."""
    if not isinstance(content, dict):
        return content
    names = {"modes", "masks", *_OPTIONAL}
    tables = {k: item for k, item in content.items() if fold(k) in names and isinstance(item, list)}
    absent = names - set(map(fold, tables))
    for key, note in content.items():
        similar = [] if key in tables else get_close_matches(fold(key), absent, n=1, cutoff=0.55)
        if similar and _could_be(similar[0], note):
            raise InputError(
                f'{shown(key)} looks like the table "{similar[0]}". Write "{similar[0]}": [...], '
                "with no quotes around the list, or give a note another name."
            )
    return tables


def _could_be(table: str, note: object) -> bool:
    """Whether a note has the form of this table, or is a list of numbers in quotes."""
    if isinstance(note, str):
        return bool(re.fullmatch(r"[][\s,;]*\d[][\d\s,;]*", note))
    entry = {"conjugated": int, "combs": dict}.get(table, list)
    return isinstance(note, list) and bool(note) and isinstance(note[0], entry)


def _masks(by_antenna: list[list[Any]], key: str) -> list[list[list[complex]]]:
    """Each antenna's masks. A single one needs no list around it."""
    masks = []
    for antenna, own in enumerate(by_antenna, 1):
        rows = own if all(isinstance(row, list) for row in own) else [own]
        masks.append([[_weight(item, f"{key}.{antenna}") for item in row] for row in rows])
    return masks


def _weight(item: object, key: str) -> complex:
    weight = files.complex_number(item) if isinstance(item, str) else item
    if not isinstance(weight, int | float | complex):
        raise InputError(f'{key}: expected a weight, like -0.5 or "0.6+0.8j", got {shown(item)}.')
    return weight


def _joined_combs(tables: dict[str, Any]) -> dict[str, Any]:
    """The tables in which each antenna has its masks of every comb, one comb after another."""
    antennas = len(tables["combs"][0].get("masks", ()))
    joined: dict[str, list[list[Any]]] = defaultdict(lambda: [[] for _ in range(antennas)])
    for number, comb in enumerate(tables["combs"], 1):
        masks = _masks(comb.get("masks", ()), f"combs.{number}.masks")
        own: dict[str, Any] = {"masks": masks, "combs": [[number] * len(rows) for rows in masks]}
        own["to"] = comb.get("to") or tables.get("to") or []
        if not own["to"] and antennas == len(tables["modes"]):
            own["to"] = [[antenna] * len(rows) for antenna, rows in enumerate(masks, 1)]
        if any(each.get("symbol") for each in (tables, *tables["combs"])):
            own["symbol"] = comb.get("symbol") or tables.get("symbol") or []
        for name, table in own.items():
            if len(table) != antennas or list(map(len, table)) != list(map(len, masks)):
                raise InputError(
                    f"combs.{number}.{name}: missing or incomplete. Give an entry for each mask "
                    f"of each of the {antennas} antennas."
                )
            for antenna, entries in enumerate(table):  # A mask of zeros is padding.
                joined[name][antenna] += compress(entries, map(any, masks[antenna]))
    return {"masks": []} | joined


def _from_arrays(arrays: files.Arrays) -> Scheme:
    if others := [name for name in arrays if files.field_of(name) in _OPTIONAL]:
        raise InputError(f"{shown(others[0])} is read only from JSON. Save the scheme as JSON.")
    modes, masks = (arrays[files.find(arrays, table)] for table in ("modes", "masks"))
    if masks.ndim == 2:  # Each user has one symbol, or there is one slot, whose axis MATLAB drops.
        masks = masks[:, None] if masks.shape == modes.shape else masks[..., None]
    return _scheme(modes, masks)


def _from_columns(columns: list[files.Column]) -> Scheme:
    """A table headed user, row, slot 1, …, whose other columns are notes."""
    named = {column.name: column for column in reversed(columns)}
    found = [(re.fullmatch(r"(?:slot|t)?_?(\d{1,6})", column.name), column) for column in columns]
    slots = sorted(((int(n[1]), column) for n, column in found if n), key=lambda slot: slot[0])
    numbers = [number for number, _ in slots]
    if not slots or numbers != list(range(min(1, numbers[0]), numbers[-1] + 1)):
        raise InputError("the header must name each slot once, as in user,row,slot 1,slot 2.")
    users = named["user"].integers()
    labels = [
        re.fullmatch(r"modes?|(?:mask|symbol)s?[ _]*(\d*)", fold(c)) for c in named["row"].cells
    ]
    named["row"].check([bool(label) for label in labels], "is unknown. Write modes or mask.")
    values = np.transpose([column.numbers() for _, column in slots])
    everyone, modes, masks = range(min(1, users.min()), users.max() + 1), [], []
    check_size(len(everyone))
    for user in everyone:
        own = [(label[1], row) for row, label in enumerate(labels) if label and users[row] == user]
        # Masks are ordered by their numbers, or else as in the file.
        mask_rows = {int(n or files.MAX_INDEX + row): row for n, row in own if n is not None}
        mode_rows = [row for n, row in own if n is None]
        if len(mode_rows) != 1 or not 0 < len(mask_rows) == len(own) - 1:
            raise InputError(f"user {user} needs one row of modes, and one row for each mask.")
        modes.append(values[mode_rows[0]])
        masks.append(values[[row for _, row in sorted(mask_rows.items())]])
    return _scheme(np.real_if_close(modes), masks)

"""Brings what any release stored to today's format, as it is read. Stored files are not changed."""

from typing import Any

Table = dict[str, Any]

_EXPERIMENT_OF_FORMAT_1 = {
    "power_db": [-60, -50, -40, -30, -20, -10, 0],
    "baselines": ["tdma", "static"],
    "window_db": [40, 60],
    "choose_modes": False,
}


def bench(tables: Table) -> Table:
    """A bench's tables in format 2.

    One that states format 1, as every folder's does, keeps that format's defaults and so its rates.
    It loses `tx_calibration`, which was written out as true without anybody asking for it.
    """
    if (stated := _value(tables, "format")) == 2:
        return tables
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

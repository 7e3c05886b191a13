"""A sweep's results as rows, as CSV and as text."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from scheme.baselines import BASELINES
from testbed.commands.sweep.grid import value_text
from testbed.config.curves import CONTROL, MAIN, Role, role_of
from testbed.errors import InputError
from testbed.measurement.intervals import Interval
from testbed.measurement.summary import Summary
from testbed.report.result_table import aligned
from testbed.report.wording import estimate, ratio, verdict
from testbed.storage.csv_text import csv_bytes

_PER_CURVE = ("dof", "dof_low", "dof_high", "sum_rate", "net_sum_rate")
_GAIN = ("gain", "gain_low", "gain_high", "gain_over")
_NET_GAIN = tuple(f"net_{column}" for column in _GAIN)
_RATE_INTERVAL = ("sum_rate_low", "sum_rate_high")
_RATIO = ("ratio", "ratio_low", "ratio_high")
_CI = "95% interval"
_SHOWN = ("certified", "slope", _CI, "gain", _CI, "net gain", _CI, "over", "sum rate", _CI)


def column_of(curve: str, quantity: str) -> str:
    """The name of a curve's column. Those of the main curve's gains and certificate are bare."""
    bare = curve == MAIN and quantity in ("certified_dof", *_GAIN, *_NET_GAIN)
    return quantity if bare else f"{curve}_{quantity}"


def _columns_of(curves: Iterable[str], quantities: Sequence[str] = _PER_CURVE) -> list[str]:
    return [column_of(curve, quantity) for curve in curves for quantity in quantities]


# These columns keep the places that they had in release 0.2.0. Any other curve's columns follow.
_FIXED_COLUMNS = (
    *("certified_dof", "placements", "snr_db"),
    *_columns_of([MAIN, *list(BASELINES)[:1], CONTROL]),
    *("floor_snr_db", "frames", "frames_lost", "warnings", "error", *_GAIN),
    *_columns_of(list(BASELINES)[1:3]),
    *("placements_failed", "findings", *_NET_GAIN, "verdict"),
)


def _columns(curves: Iterable[str]) -> list[str]:
    names = dict.fromkeys([MAIN, *curves])
    later = [name for name in names if name not in (MAIN, CONTROL, *list(BASELINES)[:3])]
    further = [name for name in later if role_of(name) is Role.UNDER_TEST]
    return [
        *_FIXED_COLUMNS,
        *_columns_of(later),
        *_columns_of(names, _RATE_INTERVAL),
        *_columns_of(further, ("certified_dof", *_GAIN, *_NET_GAIN, *_RATIO)),
        "left_out",
    ]


def result_columns(summaries: Iterable[Summary]) -> list[str]:
    """The columns that follow the varied keys, in a sweep with these results."""
    return _columns(name for summary in summaries for name in summary.curves)


def check_columns(curves: Iterable[str]) -> None:
    """Refuse a curve's name, such as "net", that would put two results in one column."""
    for column, count in Counter(_columns(curves)).items():
        if count > 1:
            raise InputError(
                f"a curve's name would give the table two columns {column}. Rename that curve."
            )


def results(summary: Summary, absent: Iterable[str], notes: list[str]) -> dict[str, Any]:
    """A finished point's cells. Rates are those at the top of the main curve's fitted window.

    `absent` names the curves that were left out, and `notes` precede the run's warnings.
    """
    main, curves = summary.main, summary.curves
    cells: dict[str, Any] = {}

    def put(curve: str, quantities: Sequence[str], *values: object) -> None:
        cells.update(zip(_columns_of([curve], quantities), values, strict=True))

    for name, curve in curves.items():
        rates = curve.sum_rate[main.top], curve.net_sum_rate[main.top]
        put(name, _PER_CURVE, curve.dof, *_ends(curve.dof_ci), *rates)
        put(name, _RATE_INTERVAL, *_ends(curve.sum_rate_ci[main.top]))
    for name, curve in summary.tested.items():
        put(name, ["certified_dof"], float(Fraction(curve.certified_dof)))  # 4/3 reads as a date.
        for quantities, gain in ((_GAIN, curve.gain), (_NET_GAIN, curve.net_gain)):
            if gain:
                put(name, quantities, gain.ratio, *_ends(gain.ci), gain.over)
    for pair in summary.pairs:
        put(pair.curve, _RATIO, pair.ratio, *_ends(pair.ci))
    return cells | {
        "placements": summary.placements,
        "placements_failed": summary.placements_failed,
        "findings": " ".join(dict.fromkeys(each.code for each in summary.findings)) or None,
        "snr_db": main.snr_db[main.top],
        "floor_snr_db": main.floor_snr_db,
        "frames": sum(curve.frames for curve in curves.values()),
        "frames_lost": sum(curve.frames_lost for curve in curves.values()),
        "verdict": verdict(summary),
        "warnings": "\n".join([*notes, *summary.warnings]) or None,
        "left_out": "\n".join(absent) or None,
    }


def left_out(row: Mapping[str, Any]) -> list[str]:
    """The names of the curves that do not exist or fit at this point."""
    return str(row["left_out"] or "").splitlines()


def _ends(interval: Interval) -> Sequence[float | None]:
    return interval or (None, None)


def note_keys_without_effect(rows: list[dict[str, Any]], keys: tuple[str, ...]) -> None:
    """Add a warning to the finished points' rows for each varied key that changed no result."""
    finished, labels = [row for row in rows if not row["error"]], {"point", "bench", "warnings"}
    for key in keys:
        groups: dict[tuple[str, ...], list[str]] = {}
        for row in finished:
            others = tuple(value_text(row[other]) for other in keys if other != key)
            results = [cell for column, cell in row.items() if column not in (*labels, *keys)]
            groups.setdefault(others, []).append(repr(results))
        compared = [results for results in groups.values() if len(results) > 1]
        if compared and all(len(set(results)) == 1 for results in compared):
            note = f"{key} had no effect: points that differ only in it have the same results."
            for row in finished:
                row["warnings"] = f"{row['warnings'] or ''}\n{note}".lstrip()


@dataclass(frozen=True)
class Sweep:
    """A finished sweep. `rows` has one dict per point, with the columns of `sweep.csv`.

    `keys` are the varied keys, which are columns too. `summaries` has those of the finished points.
    """

    folder: Path
    keys: tuple[str, ...]
    rows: list[dict[str, Any]]
    summaries: tuple[Summary, ...] = field(default=(), repr=False)

    @property
    def failed(self) -> int:
        """How many points have an `error` in place of results."""
        return sum(bool(row["error"]) for row in self.rows)

    def describe(self) -> str:
        """The table as text, then each failure and warning with the points that it concerns."""
        tested = dict.fromkeys([MAIN, *(name for each in self.summaries for name in each.tested)])
        table = [["point", *self.keys, "curve", *_SHOWN, f"ratio to {MAIN}", _CI]]
        for row in self.rows:
            absent = left_out(row)
            for name in tested:
                cells = [str(row["point"]), *(value_text(row[key]) for key in self.keys), name]
                if row[column_of(name, "sum_rate")] is not None:
                    table.append([*cells, *_cells(row, name)])
                elif name == MAIN or name in absent:
                    cells += ["", "left out" if name in absent else "failed"]
                    table.append(cells + [""] * (len(table[0]) - len(cells)))
        if len(tested) == 1:
            at = 1 + len(self.keys)
            table = [[*cells[:at], *cells[at + 1 : -2]] for cells in table]
        remarks: dict[tuple[str, str], list[str]] = {}
        for column, verb in (("error", " failed"), ("warnings", "")):
            for row in self.rows:
                for remark in (row[column] or "").splitlines():
                    remarks.setdefault((verb, remark), []).append(str(row["point"]))
        first = self.rows[0]
        lines = [f"{first['bench']} ({first['evidence']}), in {self.folder}", *aligned(table)]
        for (verb, remark), points in remarks.items():
            which = f"Point{'s' * (len(points) > 1)} {', '.join(points)}"
            lines.append(f"{'All' if len(points) == len(self.rows) else which}{verb}: {remark}")
        return "\n".join(lines)


def _cells(row: dict[str, Any], curve: str) -> list[str]:
    def cell(quantity: str) -> Any:
        return row[column_of(curve, quantity)]

    def estimated(quantity: str) -> tuple[str, str]:
        if cell(quantity) is None:
            return "none", ""
        ends = [cell(f"{quantity}_low"), cell(f"{quantity}_high")]
        written = estimate if quantity in ("dof", "sum_rate") else ratio
        return written(cell(quantity), None if None in ends else ends)

    return [
        f"{cell('certified_dof'):.2f}",
        *estimated("dof"),
        *estimated("gain"),
        *estimated("net_gain"),
        cell("gain_over") or "",
        f"{cell('sum_rate'):.2f} bit at {row['snr_db']:z.0f} dB",
        estimated("sum_rate")[1],
        *(("", "") if curve == MAIN else estimated("ratio")),
    ]


def table_csv(sweep: Sweep) -> bytes:
    """The content of `sweep.csv`."""
    rows = (
        row | {k: value_text(row[k]) for k in sweep.keys if isinstance(row[k], dict | list | tuple)}
        for row in sweep.rows
    )
    return csv_bytes(list(sweep.rows[0]), rows)

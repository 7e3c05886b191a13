"""A sweep's results as rows, as CSV and as text."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from scheme.baselines import BASELINES
from testbed.commands.sweep.grid import Point, value_text
from testbed.config.curves import CONTROL, MAIN
from testbed.measurement.summary import Summary
from testbed.report.result_table import aligned
from testbed.report.wording import estimate, verdict
from testbed.storage.csv_text import csv_bytes

_PER_CURVE = ("dof", "dof_low", "dof_high", "sum_rate", "net_sum_rate")
_GAIN = ("gain", "gain_low", "gain_high", "gain_over")
_NET_GAIN = tuple(f"net_{column}" for column in _GAIN)
_CI = "95% interval"
_SHOWN = ("certified", "DoF", _CI, "gain", _CI, "net gain", _CI, "over", "sum rate")


def _columns_of(curves: Iterable[str]) -> list[str]:
    return [f"{curve}_{column}" for curve in curves for column in _PER_CURVE]


# These columns keep the places that they had in release 0.2.0. Any other curve's columns follow.
_FIXED_COLUMNS = (
    *("certified_dof", "placements", "snr_db"),
    *_columns_of([MAIN, *list(BASELINES)[:1], CONTROL]),
    *("floor_snr_db", "frames", "frames_lost", "warnings", "error", *_GAIN),
    *_columns_of(list(BASELINES)[1:3]),
    *("placements_failed", "findings", *_NET_GAIN, "verdict"),
)


def row(bench: str, point: Point, summary: Summary | None, error: str) -> dict[str, Any]:
    """A point's row. Rates are those at the top of its fitted window; None is not measured."""
    cells = {"point": point.number, "bench": bench, "evidence": "simulated", **point.values}
    cells |= dict.fromkeys(_FIXED_COLUMNS) | {"error": error or None}
    if summary is None:
        return cells
    main, curves = summary.main, summary.curves
    for columns, gain in ((_GAIN, summary.gain), (_NET_GAIN, summary.net_gain)):
        if gain:
            cells |= zip(columns, (gain.ratio, *(gain.ci or (None, None)), gain.over), strict=True)
    for name, curve in curves.items():
        interval = curve.dof_ci or (None, None)
        values = curve.dof, *interval, curve.sum_rate[main.top], curve.net_sum_rate[main.top]
        cells |= zip(_columns_of([name]), values, strict=True)
    return cells | {
        "certified_dof": float(Fraction(summary.certified_dof)),  # Spreadsheets read 4/3 as a date.
        "placements": summary.placements,
        "placements_failed": summary.placements_failed,
        "findings": " ".join(dict.fromkeys(each.code for each in summary.findings)) or None,
        "snr_db": main.snr_db[main.top],
        "floor_snr_db": main.floor_snr_db,
        "frames": sum(curve.frames for curve in curves.values()),
        "frames_lost": sum(curve.frames_lost for curve in curves.values()),
        "verdict": verdict(summary),
        "warnings": "\n".join(summary.warnings) or None,
    }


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
        table = [["point", *self.keys, *_SHOWN], *map(self._cells, self.rows)]
        remarks: dict[tuple[str, str], list[str]] = {}
        for column, verb in (("error", " failed"), ("warnings", "")):
            for row in self.rows:
                for remark in (row[column] or "").splitlines():
                    remarks.setdefault((verb, remark), []).append(str(row["point"]))
        lines = [f"{self.rows[0]['bench']} (simulated), in {self.folder}", *aligned(table)]
        for (verb, remark), points in remarks.items():
            which = f"Point{'s' * (len(points) > 1)} {', '.join(points)}"
            lines.append(f"{'All' if len(points) == len(self.rows) else which}{verb}: {remark}")
        return "\n".join(lines)

    def _cells(self, row: dict[str, Any]) -> list[str]:
        def estimated(column: str) -> tuple[str, str]:
            if row[column] is None:
                return "none", ""
            ends = [row[f"{column}_low"], row[f"{column}_high"]]
            return estimate(row[column], None if None in ends else ends)

        cells = [str(row["point"]), *(value_text(row[key]) for key in self.keys)]
        if row["error"]:
            return [*cells, "", "failed", *[""] * (len(_SHOWN) - 2)]
        return [
            *cells,
            f"{row['certified_dof']:.2f}",
            *estimated(f"{MAIN}_dof"),
            *estimated("gain"),
            *estimated("net_gain"),
            row["gain_over"] or "",
            f"{row[f'{MAIN}_sum_rate']:.2f} bit at {row['snr_db']:z.0f} dB",
        ]


def table_csv(sweep: Sweep) -> bytes:
    """The content of `sweep.csv`."""
    rows = (
        row | {k: value_text(row[k]) for k in sweep.keys if isinstance(row[k], dict | list | tuple)}
        for row in sweep.rows
    )
    return csv_bytes(list(sweep.rows[0]), rows)

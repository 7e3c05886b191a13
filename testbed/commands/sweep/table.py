"""A sweep's results as rows, as labelled arrays, as CSV and as text."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from testbed.commands.sweep.grid import value_text
from testbed.config.curves import Role, role_of
from testbed.errors import InputError
from testbed.measurement.intervals import Interval
from testbed.measurement.summary import Summary
from testbed.report import wording
from testbed.report.run import load_run
from testbed.storage.exports import csv_bytes

if TYPE_CHECKING:
    from testbed.report.figures.drawing import PaperFigure

Row = dict[str, Any]

_ALWAYS = ("bia", "tdma", "ofdma", "tin", "static")
"""These curves have columns even if no point has them. The first is the main curve."""

_OF_POINT = (
    *("placements", "placements_failed", "snr_db", "floor_snr_db", "frames", "frames_lost"),
    *("verdict", "verdict_curve", "verdict_over", "verdict_outcome"),
    *("findings", "warnings", "left_out", "error"),
)
_ENDS = ("", "_low", "_high")
_RATES = (*(name + end for name in ("dof", "sum_rate") for end in _ENDS), "net_sum_rate")
_GAINS = ("certified_dof", *(g + end for g in ("gain", "net_gain") for end in (*_ENDS, "_over")))
_RATIO = tuple("ratio" + end for end in _ENDS)
_OUTCOMES = {"beats": "beats", "loses": "loses to", "undecided": "undecided against"}


def column_of(curve: str, quantity: str) -> str:
    """The name of a curve's column. The main curve's gains and certificate have no prefix."""
    return quantity if curve == _ALWAYS[0] and quantity in _GAINS else f"{curve}_{quantity}"


def _columns(curves: Iterable[str]) -> list[str]:
    names = dict.fromkeys([_ALWAYS[0], *curves, *_ALWAYS])
    tested = [name for name in names if role_of(name) is Role.UNDER_TEST]
    groups = (tested, _GAINS), (tested[1:], _RATIO), (names, _RATES)
    own = (
        column_of(name, q) for owners, quantities in groups for name in owners for q in quantities
    )
    return [*_OF_POINT, *own]


def result_columns(summaries: Iterable[Summary]) -> list[str]:
    """The columns that follow the varied keys, in a sweep with these results."""
    return _columns(name for summary in summaries for name in summary.curves)


def check_columns(curves: Iterable[str]) -> None:
    """Refuse a curve's name, such as "net", that would put two results in one column."""
    column, count = Counter(_columns(curves)).most_common(1)[0]
    if count > 1:
        raise InputError(f"a curve's name would give the table two columns {column}. Rename it.")


def results(summary: Summary, absent: Iterable[str], notes: list[str]) -> Row:
    """A finished point's cells. Rates are those at the top of the fitted window.

    `absent` names the curves that were left out, and `notes` precede the run's warnings.
    """
    main, curves, cells = summary.main, summary.curves, Row()

    def put(curve: str, quantity: str, value: float | None, ci: Interval) -> None:
        columns = (column_of(curve, quantity + end) for end in _ENDS)
        cells.update(zip(columns, [value, *(ci or ())], strict=False))

    for name, curve in curves.items():
        put(name, "dof", curve.dof, curve.dof_ci)
        put(name, "sum_rate", curve.sum_rate[main.top], curve.sum_rate_ci[main.top])
        put(name, "net_sum_rate", curve.net_sum_rate[main.top], None)
    for name, curve in summary.tested.items():
        # A spreadsheet would read the fraction 4/3 as a date.
        put(name, "certified_dof", float(Fraction(curve.certified_dof)), None)
        for quantity, gain in (("gain", curve.gain), ("net_gain", curve.net_gain)):
            if gain:
                put(name, quantity, gain.ratio, gain.ci)
                cells[column_of(name, f"{quantity}_over")] = gain.over
    for pair in summary.pairs:
        put(pair.curve, "ratio", pair.ratio, pair.ci)
    if summary.verdict:
        cells |= {f"verdict_{k}": getattr(summary.verdict, k) for k in ("curve", "over", "outcome")}
    return cells | {
        "placements": summary.placements,
        "placements_failed": summary.placements_failed,
        "findings": " ".join(dict.fromkeys(each.code for each in summary.findings)) or None,
        "snr_db": main.snr_db[main.top],
        "floor_snr_db": main.floor_snr_db,
        "frames": sum(curve.frames for curve in curves.values()),
        "frames_lost": sum(curve.frames_lost for curve in curves.values()),
        "verdict": wording.verdict(summary),
        "warnings": "\n".join([*notes, *summary.warnings]) or None,
        "left_out": "\n".join(absent) or None,
    }


def note_keys_without_effect(rows: list[Row], keys: tuple[str, ...]) -> None:
    """Add a warning to the finished points' rows for each varied key that changed no result."""
    finished, labels = [r for r in rows if not r["error"]], {"point", "bench", "warnings", *keys}
    for key in keys:
        groups = defaultdict(list)
        for row in finished:
            others = tuple(value_text(row[other]) for other in keys if other != key)
            groups[others].append(repr([row[column] for column in row if column not in labels]))
        compared = [results for results in groups.values() if len(results) > 1]
        if compared and all(len(set(results)) == 1 for results in compared):
            note = f"{key} had no effect: points that differ only in it have the same results."
            for row in finished:
                row["warnings"] = f"{row['warnings'] or ''}\n{note}".lstrip()


@dataclass(frozen=True)
class Sweep:
    """A sweep's results. `rows` has one dict per point, with the columns of `sweep.csv`.

    `keys` are the varied keys, which are columns too. `summaries` has those of the finished points.
    `print` gives the terminal's table, and a notebook shows the overview figure too.
    """

    folder: Path
    keys: tuple[str, ...]
    rows: list[Row] = field(repr=False)
    summaries: tuple[Summary, ...] = field(default=(), repr=False)

    @property
    def failed(self) -> int:
        """How many points have an `error` in place of results."""
        return sum(bool(row["error"]) for row in self.rows)

    @cached_property
    def dataset(self) -> xr.Dataset:
        """The finished points' `Run.dataset` along `point`, with each varied key as a coordinate.

        It is read when first used. It is NaN where a point lacks a curve, placement, power or user.
        """
        if not (rows := [row for row in self.rows if not row["error"]]):
            raise InputError(f"{self.folder} has no finished point. Resume the sweep.")
        parts = [load_run(point_folder(self.folder, row["point"])).dataset for row in rows]
        absent = {"label": "", "omitted": False, "hard_decisions": False}
        joined = xr.concat(parts, "point", "all", list(absent), join="outer", fill_value=absent)
        order = dict.fromkeys(name for part in parts for name in part["curve"].data.tolist())
        keys = {key: _coordinate([row[key] for row in rows]) for key in ("point", *self.keys)}
        return joined.sel(curve=list(order)).assign_coords(keys)

    def figure(self, name: str = "sweep", *, stamp: bool = True) -> "PaperFigure":
        """The overview, or one of dof, sum-rate, gain and net-gain, as for `Run.figure`."""
        from testbed.commands.sweep import plot

        if name == "sweep":
            return plot.sweep_figure(self, stamp)
        if name not in (names := {each.replace("_", "-"): each for each in plot.quantities(self)}):
            raise InputError(f"no figure {name!r}. Choose from {', '.join(['sweep', *names])}.")
        return plot.quantity_figure(self, names[name], stamp)

    @staticmethod
    def estimate(row: Row, curve: str, quantity: str) -> tuple[Any, Interval]:
        """A curve's cell in a row, and its interval. Either may be None."""
        value, *ends = (row.get(column_of(curve, quantity + end)) for end in _ENDS)
        return value, [end for end in ends if end is not None] or None

    def describe(self) -> str:
        """The table as text, then each failure and warning with the points that it concerns."""
        tested = dict.fromkeys([_ALWAYS[0], *(n for each in self.summaries for n in each.tested)])
        ci = "95% interval"
        titles = [
            "point",
            *self.keys,
            "curve",
            "certified",
            "slope",
            ci,
            "sum rate",
            ci,
            "gain",
            ci,
        ]
        table = [[*titles, "over", "net gain", ci, "verdict", f"ratio to {_ALWAYS[0]}", ci]]
        remarks = defaultdict(list)
        for row in self.rows:
            for name in tested:
                if cells := self._cells(row, name):
                    table.append(
                        [*(value_text(row[k]) for k in ("point", *self.keys)), name, *cells]
                    )
            for column, verb in (("error", " failed"), ("warnings", "")):
                for remark in (row[column] or "").splitlines():
                    remarks[f"{verb}: {remark}"].append(str(row["point"]))
        if len(tested) == 1:
            at = titles.index("curve")
            table = [cells[:at] + cells[at + 1 : len(table[0]) - 2] for cells in table]
        lines = [f"{self.rows[0]['bench']} ({self.rows[0]['evidence']}), in {self.folder}"]
        lines += wording.aligned(table)
        for remark, points in remarks.items():
            which = f"Points {', '.join(points)}" if points[1:] else f"Point {points[0]}"
            lines.append(("All" if len(points) == len(self.rows) else which) + remark)
        return "\n".join(lines)

    def _cells(self, row: Row, curve: str) -> Sequence[str]:
        """One line of the printed table. There is none for a curve that the point never had."""
        if curve in (row["left_out"] or "").splitlines():
            return "", "left out"
        if row[column_of(curve, "sum_rate")] is None:
            return ("", "failed") if curve == _ALWAYS[0] else ()

        def texts(quantity: str) -> tuple[str, str]:
            value, ci = self.estimate(row, curve, quantity)
            written = wording.estimate if quantity in _RATES else wording.ratio
            return ("", "") if value is None else written(value, ci)

        (rate, rate_ci), verdict = texts("sum_rate"), ""
        if row["verdict_curve"] == curve:
            verdict = f"{_OUTCOMES[row['verdict_outcome']]} {row['verdict_over']}"
        return [
            *(texts("certified_dof")[0], *texts("dof")),
            *(f"{rate} bit at {row['snr_db']:z.0f} dB", rate_ci),
            *(*texts("gain"), row[column_of(curve, "gain_over")] or ""),
            *(*texts("net_gain"), verdict, *texts("ratio")),
        ]

    __str__ = describe

    def _repr_html_(self) -> str:
        from testbed.report.writing import page

        return page("notebook.html", text=str(self), figures={"sweep": self.figure()})


def _coordinate(values: list[Any]) -> tuple[str, list[Any]]:
    """A key's values along `point`. Unless all are numbers or truth values, they become text."""
    if all(isinstance(value, int | float) for value in values):
        return "point", values
    return "point", list(map(value_text, values))


def table_csv(sweep: Sweep) -> bytes:
    """The content of `sweep.csv`."""
    rows = (
        row | {k: value_text(row[k]) for k in sweep.keys if isinstance(row[k], dict | list | tuple)}
        for row in sweep.rows
    )
    return csv_bytes(list(sweep.rows[0]), rows)


def point_folder(folder: Path, point: int) -> Path:
    """The run folder of a point, counted from 1."""
    return folder / "points" / f"{point:04}"

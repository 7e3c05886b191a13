"""Renders the HTML pages, and writes a run's figures, page and tables into its folder."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jinja2
import numpy as np

from testbed.backends import CALCULATED
from testbed.config.bench import bench_toml
from testbed.measurement.summary import COLUMNS
from testbed.report import figures, wording
from testbed.report.figures.styles import curve_styles
from testbed.storage.exports import csv_bytes, csv_rows
from testbed.storage.run_folder import FIGURES, REPORT, write_whole

if TYPE_CHECKING:
    from testbed.report.run import Run

_USER_COLUMNS = ("evidence", "curve", "power_db", "placement", "user", "rate", "chosen_modes")
_BATCH = 1000


def page(template: str, **values: object) -> str:
    """One of `templates/`, as a single file that works offline. Text from a user is escaped."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("testbed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["fixed"] = lambda value, digits: f"{value:z.{digits}f}".replace("-", "−")
    return templates.get_template(template).render(values, wording=wording)


def write_report(run: Run) -> None:
    """Write `report.html`, `figures/*.pdf` and the CSV files. A full disk raises `RunError`."""
    write_whole(run.folder / "curves.csv", csv_bytes(COLUMNS, run.table()))
    write_whole(run.folder / "users.csv", _user_rows(run))
    drawn = dict(figures.draw(run))
    for name, figure in drawn.items():
        if not isinstance(figure, str):
            figure.write(run.folder / FIGURES, name, ["pdf"])
    text = page(
        "report.html",
        run=run,
        summary=run.typed_summary,
        styles=curve_styles(run.typed_summary),
        bench_toml=bench_toml(run.bench),
        figures=drawn,
        catalogue=figures.catalogue(),
    )
    write_whole(run.folder / REPORT, text)


def _user_rows(run: Run) -> Iterator[bytes]:
    """Each user's rate and modes at each placement, at the top of the fitted window.

    A calculation can have millions of rows, so the numbers are formatted without the csv module.
    """
    yield csv_rows([_USER_COLUMNS])
    summary = run.typed_summary
    for name, curve in summary.curves.items():
        evidence = CALCULATED if curve.omitted else summary.evidence
        start = csv_rows([(evidence, name, curve.power_db[curve.top])]).rstrip()
        rates = run.rates[name][:, curve.top]
        modes = run.modes.get(name, np.zeros((*rates.shape, 0)))
        rate = b"%.7g" if summary.calculated else b"%a"
        row = b",%d,%d," + rate + b"," + b" ".join([b"%d"] * modes.shape[2]) + b"\r\n"
        numbers, users = run.results["placement"].data[:, None], np.arange(rates.shape[1]) + 1
        for first in range(0, len(rates), _BATCH):
            part = slice(first, first + _BATCH)
            own = np.broadcast_arrays(numbers[part], users, rates[part])
            columns = [each.ravel().tolist() for each in (*own, *np.moveaxis(modes[part], 2, 0))]
            yield start + start.join(map(row.__mod__, zip(*columns, strict=True)))

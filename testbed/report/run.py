"""The public `Run`: a folder's results, as arrays, tables and figures."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from radio.arrays import Complex, Real, Whole
from scheme import Scheme
from testbed import migration
from testbed.config.bench import Bench
from testbed.config.curves import Curve
from testbed.config.run_plan import RunPlan
from testbed.errors import InputError
from testbed.measurement.calculation import stored_results
from testbed.measurement.results import chosen_modes, tidy, values
from testbed.measurement.summarising import Ending, measured_results, summarise
from testbed.measurement.summary import Summary
from testbed.measurement.totals import Totals
from testbed.report.wording import result_table
from testbed.storage import run_folder
from testbed.storage.exports import channel_file
from testbed.storage.recordings import write_metadata
from testbed.storage.run_folder import CHANNELS, FIGURES, SUMMARY, write_whole

if TYPE_CHECKING:
    from testbed.report.figures.drawing import PaperFigure


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The results of a run, a replay or a calculation. Only finished placements count.

    `print` gives the terminal's table, and a notebook shows the main figures too.
    """

    folder: Path
    totals: Totals
    results: xr.Dataset
    typed_summary: Summary

    @classmethod
    def of(
        cls, folder: Path, totals: Totals, ending: Ending, results: xr.Dataset | None = None
    ) -> "Run":
        """From a calculation's `results`, or else from the frames in `totals`."""
        results = measured_results(totals) if results is None else results
        return cls(folder, totals, results, summarise(totals, ending, results))

    @property
    def dataset(self) -> xr.Dataset:
        """`rate` by curve, placement, power_db and user, with `ideal_sum_rate`, `ber` and `snr`.

        `run.dataset.to_dataframe()` is a tidy table of them.
        """
        return tidy(self.results)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return self.typed_summary.as_dict()

    @property
    def plan(self) -> RunPlan:
        return self.totals.plan

    @property
    def bench(self) -> Bench:
        return self.plan.bench

    @property
    def scheme(self) -> Scheme:
        return self.plan.scheme

    @property
    def schemes(self) -> dict[str, Scheme]:
        """Each curve's scheme, by the curve's name."""
        return {curve.name: curve.scheme for curve in self._curves}

    @property
    def power_db(self) -> Real:
        return self.results["power_db"].to_numpy()

    @property
    def rates(self) -> dict[str, Real]:
        """Each curve's (placements, powers, users), in bit per slot and subcarrier."""
        return {curve.name: values(self.results, "rate", curve.name) for curve in self._curves}

    @property
    def modes(self) -> dict[str, Whole]:
        """Each curve's (placements, users, its modes): the antenna modes chosen, from 1."""
        chosen = {curve.name: chosen_modes(self.results, curve) for curve in self._curves}
        return {name: modes for name, modes in chosen.items() if modes.size}

    @property
    def channels(self) -> Complex:
        """(placements, users, transmit antennas, modes, 52), where |h|² is the SNR at full power.

        A calculation keeps those of its first 100 placements.
        """
        return self.results["channel"].to_numpy()

    @property
    def _curves(self) -> list[Curve]:
        shown = self.typed_summary.curves
        return [c for c in self.plan.all_curves if c in self.plan.curves or c.name in shown]

    def table(self) -> list[dict[str, Any]]:
        """One row for each curve and power, as in `curves.csv`. `pandas.DataFrame` takes it."""
        return self.typed_summary.rows()

    def figure(
        self, name: str = "sum-rate", *, stamp: bool = True, plain: bool = False
    ) -> "PaperFigure":
        """One of the report's figures, as a matplotlib figure to show, change or `savefig`.

        Without `stamp`, only a saved file's metadata says whether the run was simulated. `plain`
        leaves out the window's shading and the slope in the legend.
        """
        from testbed.report.figures import draw

        ((_, figure),) = draw(self, [name], stamp, plain)
        if isinstance(figure, str):
            raise InputError(f"{self.folder} has nothing to show in {name!r}. {figure}".strip())
        return figure

    def save_figures(
        self,
        out: str | Path | None = None,
        *,
        formats: Sequence[str] = ("pdf",),
        stamp: bool = True,
        plain: bool = False,
    ) -> list[Path]:
        """Write every figure as pdf, svg or png into `out`, or else the run's `figures/`."""
        from testbed.report.figures import draw
        from testbed.report.figures.drawing import check_formats

        folder, kinds = Path(out or self.folder / FIGURES), check_formats(formats)
        if folder.is_file():
            raise InputError(f"{folder} is a file. Name a folder for the figures.")
        drawn = ((n, f) for n, f in draw(self, (), stamp, plain) if not isinstance(f, str))
        return [path for name, figure in drawn for path in figure.write(folder, name, kinds)]

    def __str__(self) -> str:
        return result_table(self.typed_summary)

    def __repr__(self) -> str:
        summary = self.typed_summary
        return f"<Run {summary.name!r} ({summary.evidence}) in {self.folder}>"

    def _repr_html_(self) -> str:
        from testbed.report.figures import draw
        from testbed.report.writing import page

        figures = dict(draw(self, ["sum-rate", "gain", "user-rates", "user-rate-cdf"]))
        return page("notebook.html", text=str(self), figures=figures)


def load_run(folder: str | Path) -> Run:
    """Load a run or a calculation, finished or not. Its summary follows from its stored results."""
    folder = Path(folder)
    plan = run_folder.stored_plan(folder)
    if run_folder.kind_in(folder) != "calculation":
        totals = Totals(plan, run_folder.read_records(folder))
        return Run.of(folder, totals, _stored_ending(folder, totals))
    part, arrays = run_folder.read_rates(folder)
    try:
        results = stored_results(plan, migration.rates(arrays, [c.name for c in plan.curves]))
    except (KeyError, IndexError, ValueError) as error:
        raise run_folder.damaged_rates(folder, error) from error
    return Run.of(folder, Totals(plan, [part]), Ending(), results)


def _stored_ending(folder: Path, totals: Totals) -> Ending:
    """How the run ended, which only its summary records. A stale or damaged one says nothing."""
    try:
        stored = json.loads((folder / SUMMARY).read_bytes())
        counts = stored["placements"], len(stored.get("failures", ()))
        error, notes = stored["error"] or "", migration.notes(stored)
    except (OSError, ValueError, KeyError, TypeError):
        return Ending()
    if counts != (len(totals.placements), len(totals.failures)):
        return Ending()
    last = totals.failures[-1] if totals.failures else None
    return Ending(error, notes, last.findings if last and last.reason == error else ())


def write_outputs(
    folder: Path, totals: Totals, ending: Ending, report: bool, results: xr.Dataset | None = None
) -> Run:
    """Write the summary, the channels, the recordings' metadata and, if wanted, the report."""
    run = Run.of(folder, totals, ending, results)
    write_whole(folder / SUMMARY, json.dumps(run.summary, indent=1, allow_nan=False) + "\n")
    if totals.placements:
        write_whole(folder / CHANNELS, channel_file(run.channels, run.plan.gain_offsets_db))
    write_metadata(folder, run.plan)
    if report:
        from testbed.report.writing import write_report

        write_report(run)
    return run

"""The public `Run`: a run's results, with methods that draw and print them."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.errors import InputError
from testbed.measurement import run as measured
from testbed.measurement.totals import Totals, stored_totals
from testbed.report.result_table import result_table
from testbed.storage.run_folder import FIGURES

if TYPE_CHECKING:
    from testbed.report.figures.drawing import PaperFigure


class Run(measured.Run):
    """A run's results and figures. `print` gives the terminal's table; a notebook shows more.

    The fields are those of `testbed.measurement.run.Run`, and in docs/python.md.
    """

    def figure(
        self, name: str = "sum-rate", *, stamp: bool = True, plain: bool = False
    ) -> "PaperFigure":
        """One of the report's figures, as a matplotlib figure to show, change or `savefig`.

        Without `stamp`, only a saved file's metadata says whether the run was simulated. `plain`
        leaves out the window's shading and the DoF in the legend.
        """
        from testbed.report.figures import catalogue

        catalogue.check_name(name)
        for _, figure in catalogue.draw(self, self._totals, [name], stamp, plain):
            return figure
        raise InputError(f"{self.folder} has nothing to show in {name!r}. Its report says why.")

    def save_figures(
        self,
        out: str | Path | None = None,
        *,
        formats: Sequence[str] = ("pdf",),
        stamp: bool = True,
        plain: bool = False,
    ) -> list[Path]:
        """Write every figure as pdf, svg or png into `out`, or else the run's `figures/`."""
        from testbed.report.figures import catalogue
        from testbed.report.figures.drawing import check_formats

        folder, kinds = Path(out or self.folder / FIGURES), check_formats(formats)
        if folder.is_file():
            raise InputError(f"{folder} is a file. Name a folder for the figures.")
        drawn = catalogue.draw(self, self._totals, stamp=stamp, plain=plain)
        return [path for name, figure in drawn for path in figure.write(folder, name, kinds)]

    @cached_property
    def _totals(self) -> Totals:
        return stored_totals(self.folder)

    def __str__(self) -> str:
        return result_table(self.summary)

    def __repr__(self) -> str:
        summary = self.typed_summary
        return f"<Run {summary.name!r} ({summary.evidence}) in {self.folder}>"

    def _repr_html_(self) -> str:
        from testbed.report.figures import catalogue
        from testbed.report.page import page

        drawn = catalogue.draw(
            self, self._totals, ["sum-rate", "gain", "user-rates", "user-rate-cdf"]
        )
        images = {name: figure.embedded() for name, figure in drawn}
        return page("notebook.html", text=str(self), images=images)


def load_run(folder: str | Path) -> Run:
    """Load a run, finished or not. A run that was killed is summarised from its records."""
    return Run(**vars(measured.load_run(folder)))

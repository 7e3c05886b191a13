"""What all figures share: one style, the width of a journal's column, and rendering to bytes.

Nothing here touches pyplot or the backend, so a notebook's own plots are not affected.
"""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from testbed.errors import InputError
from testbed.storage.run_folder import write_whole

COLUMN_IN = 3.5
GREY = "#555555"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
"""The palette of Okabe and Ito, whose colours colour-blind readers can distinguish."""

_STYLE: dict[str, Any] = {
    # Both fonts come with matplotlib. STIX matches a journal's Times, and a PDF embeds it faster
    # than DejaVu Sans, which supplies only the characters that STIX lacks.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "savefig.dpi": 300,
    "text.parse_math": False,  # a $ in a file's name does not start a formula
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "bia",
}
FORMATS = ("pdf", "svg", "png")
_UNDATED: dict[str, dict[str, str | None]] = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "png": {},
}
LEGEND_ROW_IN = 0.135


class PaperFigure(Figure):
    """A figure that is saved in the house style, with its stamp in the file's metadata."""

    _stamp = ""

    def stamp(self, text: str, shown: bool = True) -> "PaperFigure":
        """Label the figure with its kind of evidence, such as simulated, and freeze its layout."""
        self._stamp = text
        if shown:
            top = 1 - 0.04 / self.get_figheight()
            heading = self.suptitle(text, x=0.99, ha="right", fontsize=7, color=GREY)
            if not self.get_layout_engine():
                heading.set_y(top)
        if engine := self.get_layout_engine():
            engine.execute(self)
            self.set_layout_engine(None)  # otherwise each format repeats the layout
        return self

    def savefig(self, fname: Any, **options: Any) -> None:
        kind = (options.get("format") or Path(str(fname)).suffix[1:] or "png").lower()
        if kind in FORMATS:
            description = {"Subject" if kind == "pdf" else "Description": self._stamp}
            options["metadata"] = _UNDATED[kind] | description | (options.get("metadata") or {})
        with house_style():
            super().savefig(fname, **options)

    def content(self, kind: str, **options: Any) -> bytes:
        """The bytes of a file in one of `FORMATS`."""
        file = io.BytesIO()
        self.savefig(file, format=kind, **options)
        return file.getvalue()

    def write(self, folder: Path, name: str, kinds: Sequence[str]) -> list[Path]:
        """Write `folder/name.kind` for each of these `FORMATS`. A full disk raises `RunError`."""
        return [write_whole(folder / f"{name}.{kind}", self.content(kind)) for kind in kinds]

    def embedded(self) -> str:
        """The figure as the `src` of an HTML image."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.content("svg")).decode()

    def _repr_png_(self) -> bytes:
        return self.content("png", dpi=150)


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Applies the style while drawing and rendering, then restores the caller's settings."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(height_in: float = 2.7, width_in: float = COLUMN_IN) -> PaperFigure:
    """An empty figure with matplotlib's constrained layout."""
    figure = PaperFigure((width_in, height_in), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def new_plot() -> tuple[PaperFigure, Axes]:
    """One pair of axes with space below for a legend."""
    figure = PaperFigure()
    FigureCanvasAgg(figure)
    axes = figure.add_axes((0, 0, 1, 1))
    place_plot(figure, 0)
    return figure, axes


def place_plot(figure: PaperFigure, legend_in: float) -> None:
    """Size a `new_plot` for a legend of this height. Fixed margins align a paper's plots."""
    below_in, axes_in, above_in = 0.5 + legend_in, 2.15, 0.2
    height_in = below_in + axes_in + above_in
    figure.set_size_inches(COLUMN_IN, height_in)
    figure.axes[0].set_position((0.15, below_in / height_in, 0.82, axes_in / height_in))


def check_formats(formats: Sequence[str]) -> list[str]:
    """The formats that a user asked for, as `FORMATS` spells them."""
    names = [formats] if isinstance(formats, str) else formats
    kinds = [name.lower().removeprefix(".") for name in names]
    if not kinds or set(kinds) - set(FORMATS):
        raise InputError(f"a figure is saved as {', '.join(FORMATS)}, not as {formats!r}.")
    return kinds

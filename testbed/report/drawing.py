"""What all figures share: one style, the width of a journal's column, and rendering to bytes.

Nothing here touches pyplot or the backend, so a notebook's own plots are left as they were.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

COLUMN_IN = 3.5
GREY = "#555555"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
"""Okabe and Ito's, which colour-blind readers can tell apart."""

_STYLE: dict[str, Any] = {
    "font.size": 7.5,
    "axes.titlesize": 7.5,
    "legend.fontsize": 6.5,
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
    "text.parse_math": False,  # a $ in a file's name is a $
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "bia",
}
_UNDATED: dict[str, dict[str, str | None]] = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "png": {},
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw and render inside this. The caller's own settings are put back afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(height_in: float = 2.7, width_in: float = COLUMN_IN) -> Figure:
    """An empty figure that lays itself out."""
    figure = Figure((width_in, height_in), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def render(figure: Figure, stamp: str, *formats: str) -> list[bytes]:
    """The figure in each format. `stamp` heads it, so that a copy still says what it is of."""
    figure.suptitle(stamp, x=0.99, ha="right", fontsize=6.5, color=GREY)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)  # or each format would lay it out again
    files = []
    for name in formats:
        file = io.BytesIO()
        figure.savefig(file, format=name, metadata=_UNDATED[name])
        files.append(file.getvalue())
    return files

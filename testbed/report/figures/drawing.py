"""The figure that reports, comparisons and sweeps all draw on, with its one plotter of curves.

Nothing here touches pyplot or the backend, so a notebook's own plots are not affected.
"""

import base64
import contextlib
import functools
import io
import math
import tempfile
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, TypeAlias

import matplotlib
import numpy as np
from fontTools import subset
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike
from rich.cells import cell_len

from testbed.errors import InputError
from testbed.measurement.intervals import Interval
from testbed.storage.run_folder import write_whole

Style: TypeAlias = dict[str, Any]
"""Arguments of matplotlib's `plot`."""

COLUMN_IN, GREY = 3.5, "#555555"
MAX_MARKERS, MAX_NOTES, MAX_NESTED = 30, 8, 24
"""Beyond these numbers, a curve's markers shrink, its notes are thinned, and curves may overlap."""

_LEFT_IN, _TOP_IN, _LEGEND_ROW_IN, _LETTER_IN, _KEY_IN = 0.6, 0.2, 0.135, 0.043, 0.4
_FONTS = ["STIXLatin", "STIXGeneral", "DejaVu Sans"]
"""The last two come with matplotlib. STIX matches a journal's Times."""

_SETTINGS: dict[Any, Any] = {
    **{key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"},
    "font.family": _FONTS[:1],
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 2.4,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.35,
    "legend.borderpad": 0,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.2,
    "ytick.major.pad": 1,
    "savefig.dpi": 300,
    "text.parse_math": False,  # A $ in a file's name must not start a formula.
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "svg.hashsalt": "bia",
}
_UNDATED: dict[str, dict[str, str | None]] = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "png": {},
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Applies the style while drawing and rendering, then restores the caller's settings."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _install_latin_font()
        yield


def check_formats(formats: Sequence[str]) -> list[str]:
    """The formats that a user asked for, in lower case and without a dot."""
    names = [formats] if isinstance(formats, str) else formats
    kinds = [name.lower().removeprefix(".") for name in names]
    if not kinds or set(kinds) - set(_UNDATED):
        raise InputError(f"a figure is saved as {', '.join(_UNDATED)}, not as {formats!r}.")
    return kinds


class PaperFigure(Figure):
    """Rows of panels of these heights, with a gap above each, in `columns` of a journal's width.

    Margins are fixed, which aligns a paper's plots and is much faster than a layout engine. The
    legend lists the `keys`, and then whatever has a label in a panel. `caption` holds sentences for
    the page, and `placements` says how many are shown if that is not all.
    """

    def __init__(
        self,
        heights_in: Sequence[float] = (2.15,),
        above_in: Sequence[float] | float = 0,
        columns: int = 1,
        right_in: float = 0.1,
        below_in: float = 0.45,
    ) -> None:
        bottoms_in = _TOP_IN + np.cumsum(np.add(heights_in, above_in))
        width_in, total_in = columns * COLUMN_IN, bottoms_in[-1] + below_in
        super().__init__((width_in, total_in))
        FigureCanvasAgg(self)
        self.caption: list[str] = []
        self.placements: int | None = None
        self.keys: dict[object, Artist] = {}
        self.curves: list[Line2D] = []
        self.bars: dict[Line2D, Line2D] = {}
        self._stamp = ""
        for bottom_in, height_in in zip(bottoms_in, heights_in, strict=True):
            for left_in in _LEFT_IN + COLUMN_IN * np.arange(columns):
                box = left_in, total_in - bottom_in, COLUMN_IN - _LEFT_IN - right_in, height_in
                axes = self.add_axes(tuple(np.divide(box, [width_in, total_in] * 2)))
                left = offset_copy(axes.transAxes, self, x=0.04 - _LEFT_IN)
                below = offset_copy(axes.transAxes, self, y=0.2 - below_in)
                axes.xaxis.set_label_coords(0.5, 0, below)
                axes.yaxis.set_label_coords(0, 0.5, left)
                axes.yaxis.label.set_verticalalignment("top")

    def add_key(self, style: Style) -> None:
        """Add a line to the legend, unless it is there already."""
        identity = style["label"], style.get("color"), style.get("marker")
        self.keys[identity] = Line2D([], [], **{"color": GREY, **style})

    def plot_curve(
        self, axes: Axes, x: ArrayLike, y: ArrayLike, cis: Iterable[Interval], style: Style
    ) -> None:
        """Draw a curve, with an error bar at each marker that has an interval."""
        size = 3.2 if np.size(x) <= MAX_MARKERS else 1.0
        self.curves += axes.plot(x, y, **{"markersize": size, **style, "label": ""})
        ends = np.array([[*(ci or (np.nan, np.nan)), np.nan] for ci in cis]).ravel()
        if style["marker"] != "none" and np.isfinite(ends).any():
            look: Style = {
                "color": style["color"],
                "ms": size,
                "mew": 0.5,
                "lw": 0.5,
                "zorder": 1.9,
            }
            (self.bars[self.curves[-1]],) = axes.plot(np.repeat(x, 3), ends, "_-", **look)

    def add_notes(self, axes: Axes, points: Sequence[tuple[float, float, str]]) -> None:
        """Write a text above each of a curve's points or, if they are many, where it changes."""
        if len(points) > MAX_NOTES:
            points = [each for n, each in enumerate(points) if not n or each[2] != points[n - 1][2]]
        look: Style = {"textcoords": "offset points", "ha": "center", "size": 6, "color": GREY}
        for x, y, note in points[:: 1 + (len(points) - 1) // MAX_NOTES or 1]:
            axes.annotate(note, (x, y), (0, 6), **look)
            axes.margins(0.1, 0.12)

    def finish(self, stamp: str, shown: bool = True) -> Self:
        """Add the legend, and the stamp that gives the kind of result, such as simulated.

        The metadata of a saved file has the stamp, even if it is not `shown`.
        """
        self._stamp = stamp
        self._add_legend()
        for axes in self.axes:
            self._enlarge_covered_markers(axes)
        if self.bars:
            self.caption.append("Error bars are 95% intervals over the placements.")
        if shown:
            top = 1 - 0.04 / self.get_figheight()
            self.suptitle(stamp, x=0.99, y=top, ha="right", fontsize=7, color=GREY)
        return self

    def _add_legend(self) -> None:
        """Below the panels, in as many columns as fit. The figure grows to hold it."""
        labelled = [key for axes in self.axes for key in axes.get_legend_handles_labels()[0]]
        keys = [*self.keys.values(), *{key.get_label(): key for key in labelled}.values()]
        if not keys:
            return
        labels = [textwrap.fill(str(key.get_label()), 56) for key in keys]
        letters = (cell_len(label) + 0.6 * sum(map(str.isupper, label)) for label in labels)
        widths_in = [_KEY_IN + _LETTER_IN * count for count in letters]
        fitting = [
            count
            for count in range(1, min(len(keys), 8) + 1)
            if sum(map(max, np.array_split(widths_in, count))) < self.get_figwidth()
        ]
        columns = min(fitting or [1], key=lambda count: math.ceil(len(keys) / count))
        # A legend would omit any label that begins with an underscore, so they are set afterwards.
        legend = self.legend(keys, ["label"] * len(keys), loc="lower center", ncols=columns)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
        rows = max(map(sum, np.array_split([1 + each.count("\n") for each in labels], columns)))
        legend_in = 0.05 + rows * _LEGEND_ROW_IN
        self.set_figheight(self.get_figheight() + legend_in)
        share = legend_in / self.get_figheight()
        for axes in self.axes:
            x, y, width, height = axes.get_position(original=True).bounds
            axes.set_position((x, share + y * (1 - share), width, height * (1 - share)))

    def _enlarge_covered_markers(self, axes: Axes) -> None:
        """Where a later curve's marker covers another, draw that one again, larger and behind."""
        curves = [c for c in self.curves if c.axes is axes and c.get_marker() != "none"]
        curves = [c for c in curves if np.size(c.get_xdata()) <= MAX_MARKERS]
        if len(curves) > MAX_NESTED or any(line.get_markevery() for line in curves):
            return
        axes.autoscale_view()
        above, sizes_above = np.empty((0, 2)), np.empty(0)
        for line in reversed(curves):
            data, least = np.asarray(line.get_xydata()), line.get_markersize()
            points = axes.transData.transform(data) * 72 / self.dpi
            covered = np.linalg.norm(points[:, None] - above, axis=2) < least / 2
            sizes = (covered * np.minimum(sizes_above + 1.8, 9)).max(axis=1, initial=least)
            above, sizes_above = np.vstack([above, points]), np.r_[sizes_above, sizes]
            for size in np.unique(sizes[sizes > least]):
                (behind := Line2D(*data[sizes == size].T)).update_from(line)
                behind.set(linestyle="none", markersize=size, zorder=2 - size / 100)
                axes.add_artist(behind)

    def savefig(self, fname: Any, **options: Any) -> None:
        kind = (options.get("format") or Path(str(fname)).suffix[1:] or "png").lower()
        if kind in _UNDATED:
            description = {"Subject" if kind == "pdf" else "Description": self._stamp}
            options["metadata"] = _UNDATED[kind] | description | (options.get("metadata") or {})
        with house_style():
            for text in self.findobj(Text):
                if not text.get_text().isascii() and text.get_fontfamily()[0] in _FONTS:
                    text.set_fontfamily(_fonts_for(text.get_text()))
            super().savefig(fname, **options)

    def content(self, kind: str, **options: Any) -> bytes:
        """The bytes of a pdf, svg or png file."""
        self.savefig(file := io.BytesIO(), format=kind, **options)
        return file.getvalue()

    def write(self, folder: Path, name: str, kinds: Sequence[str]) -> list[Path]:
        """Write `folder/name.kind` for each of these formats. A full disk raises `RunError`."""
        return [write_whole(folder / f"{name}.{kind}", self.content(kind)) for kind in kinds]

    def embedded(self) -> str:
        """The figure as the `src` of an HTML image."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.content("svg")).decode()

    def _repr_png_(self) -> bytes:
        return self.content("png", dpi=150)


@functools.cache
def _install_latin_font() -> object:
    """Reduce STIX to Latin letters once. Each PDF would otherwise parse its 3,000 glyphs again."""
    file = tempfile.NamedTemporaryFile(suffix=".ttf")  # noqa: SIM115
    options = subset.Options(layout_features=["kern"])
    options.drop_tables += ["FFTM", "GSUB"]
    with subset.load_font(font_manager.findfont(_FONTS[1]), options) as font:
        (subsetter := subset.Subsetter(options)).populate(unicodes=[*range(32, 127), ord("−")])
        subsetter.subset(font)
        for record in font["name"].names:
            if record.nameID in (1, 6):  # These are the family and the PostScript name.
                record.string = _FONTS[0]
        font.save(file.name)
    font_manager.fontManager.addfont(file.name)
    return file  # The cache keeps the file until the process ends.


def _fonts_for(text: str) -> list[str]:
    """The house fonts, followed by installed ones for any characters that those lack."""
    names, missing = list[str](), set(map(ord, text.replace("\n", "")))

    def paths() -> Iterator[str]:
        yield from map(font_manager.findfont, _FONTS)
        yield from sorted(font_manager.findSystemFonts())

    for path in paths():
        with contextlib.suppress(OSError, RuntimeError):  # A damaged or bitmap font is no use.
            font = font_manager.get_font(path)
            if found := set(filter(font.get_char_index, missing)):
                if font.family_name not in font_manager.get_font_names():
                    font_manager.fontManager.addfont(path)
                names, missing = [*names, font.family_name], missing - found
        if not missing:
            break
    return names or _FONTS[:1]

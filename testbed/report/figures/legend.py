"""The legend below a plot, in as many columns as fit. The figure grows to hold it."""

import math
import textwrap
from collections.abc import Sequence

from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from testbed.report.figures.drawing import COLUMN_IN, PaperFigure, place_plot
from testbed.report.figures.series import Series

_SIZE_PT, _HANDLE, _PAD, _SPACING = 7, 2.4, 0.5, 1.2
"""The font's size, and in units of it the width of a key, the gap after it and that of columns."""

_WIDTH_PT = 72 * COLUMN_IN - 8
_MOST_LETTERS = 56


def with_legend(figure: PaperFigure, series: Sequence[Series]) -> PaperFigure:
    """The series' entries, and then those of anything else that has a label in the plot."""
    keys = [s.key for s in series] + [s.runs for s in series] + [s.kind for s in series]
    unique = {(key["label"], key["color"], key.get("marker")): key for key in keys if key}
    handles, labels = figure.axes[0].get_legend_handles_labels()
    handles = [*(Line2D([], [], **key) for key in unique.values()), *handles]
    labels = [textwrap.fill(text, _MOST_LETTERS) for text in (*(k[0] for k in unique), *labels)]
    widths = [_width_pt(label) + (_HANDLE + _PAD + _SPACING) * _SIZE_PT for label in labels]
    fitting = (n for n in (4, 3, 2) if sum(map(max, _split(widths, n))) < _WIDTH_PT)
    columns = min([1, *fitting], key=lambda n: (math.ceil(len(labels) / n), n))
    legend = figure.legend(
        handles,
        ["label"] * len(labels),  # A legend would omit any label that begins with _.
        loc="lower center",
        ncols=columns,
        fontsize=_SIZE_PT,
        handlelength=_HANDLE,
        handletextpad=_PAD,
        columnspacing=_SPACING,
        labelspacing=0.35,
        borderpad=0,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    place_plot(figure, legend.get_window_extent().height / figure.dpi)
    return figure


def _split(widths: list[float], columns: int) -> list[list[float]]:
    """As a legend fills its columns: the first ones are the longer."""
    starts = [n * (len(widths) // columns) + min(n, len(widths) % columns) for n in range(columns)]
    return [widths[a:b] or [math.inf] for a, b in zip(starts, [*starts[1:], None], strict=True)]


def _width_pt(text: str) -> float:
    font, measure = FontProperties(size=_SIZE_PT), text_to_path.get_text_width_height_descent
    return max(measure(line, font, ismath=False)[0] for line in text.split("\n"))

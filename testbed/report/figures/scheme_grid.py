"""The scheme as a grid: the streams sent in each slot, and each receiver's antenna mode."""

from __future__ import annotations

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy
from numpy.typing import NDArray

from scheme import Scheme
from testbed.report.figures import of_run
from testbed.report.figures.drawing import PaperFigure, Style
from testbed.report.figures.styles import distinct_colours
from testbed.report.scheme_view import destination, scheme_size, weight_text

if TYPE_CHECKING:
    from testbed.report.run import Run

MAX_RULED = 40
"""With more cells along a side, the lines between them would hide them."""

MAX_NUMBERED_SLOTS = 24
MAX_LETTERS, MAX_LABELS = 54, 36
"""How many characters of weights fit across the figure, and how many labels beside it."""

ROW_IN, MAX_MASKS_IN = 0.17, 3.2
_SILENT = "#f0f0f0"
_SWATCH: Style = {"linewidth": 5, "solid_capstyle": "butt"}
_ASTERISK: Style = {"ls": "none", "marker": (6, 2, 0), "ms": 5, "c": "k", "label": "Conjugated"}
_MODES = ("#fdf0c8", "#e69f00", "#8fd3bd", "#b8629a")


@of_run("scheme", "The schemes under test")
def tested_schemes(run: Run) -> PaperFigure:
    """Curves that differ only in their equaliser share one grid."""
    labels = defaultdict(list)
    for curve in run.plan.tested:
        labels[curve.scheme].append(curve.label)
    titles = [", ".join(each) for each in labels.values()]
    figure = scheme_grid(*labels, titles=titles if run.plan.tested[1:] else ())
    figure.caption += [f"{t}: {scheme_size(s)}." for t, s in zip(titles, labels, strict=True)]
    figure.caption.append(
        "The upper grid shows the slots in which each symbol is sent, and the lower one the mode "
        "of each receiver's antenna."
    )
    if not run.scheme.is_interference_channel:
        figure.caption.append("A row's colour and label show the receiver (rx) that wants it.")
    if any(scheme.comb_count > 1 for scheme in labels):
        figure.caption.append("A row's label names the comb of subcarriers that carries it.")
    return figure


def scheme_grid(*schemes: Scheme, titles: Sequence[str] = ()) -> PaperFigure:
    """One row for each stream of each transmit antenna, above one for each receiver's modes.

    A stream's colour shows its receiver or, in an interference channel, its comb. An asterisk
    above a slot shows that it is conjugated. Several schemes stand one above the other.
    """
    titles = [textwrap.fill(title, MAX_LETTERS) for title in titles] or [""] * len(schemes)
    labels = list(map(_stream_labels, schemes))
    heights_in, gaps_in = list[float](), list[float]()
    for scheme, title in zip(schemes, titles, strict=True):
        above_in = (0.4 if heights_in else 0.05) + 0.14 * len(title.splitlines())
        masks_in = np.clip(scheme.masks[..., 0].size * ROW_IN, 0.6, MAX_MASKS_IN)
        heights_in += [masks_in, np.clip(scheme.users * ROW_IN, 0.4, 2.2)]
        gaps_in += [above_in, 0.12]
    letters = max((len(text) for each in labels for text, _ in each), default=0)
    figure = PaperFigure(heights_in, gaps_in, right_in=0.1 + 0.04 * letters, below_in=0.35)
    for n, scheme in enumerate(schemes):
        top, bottom = figure.axes[2 * n : 2 * n + 2]
        top.set_title(titles[n], pad=10 if scheme.conjugated.size else 4)
        _plot_masks(figure, top, scheme)
        for text, height in labels[n]:
            top.text(1.02, height, text, va="center", size=6, transform=top.get_yaxis_transform())
        _cells(bottom, scheme.modes - 1, scheme.users, _MODES, "Receiver")
        if scheme.slots <= MAX_NUMBERED_SLOTS:
            for (user, slot), mode in np.ndenumerate(scheme.modes):
                bottom.text(slot + 1, user + 1, str(mode), ha="center", va="center", fontsize=6)
        bottom.set_xlabel("Slot")
        bottom.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    for n in range(max(scheme.mode_count for scheme in schemes)):
        figure.add_key({"label": f"Mode {n + 1}", "color": _MODES[n], **_SWATCH})
    return figure


def _plot_masks(figure: PaperFigure, axes: Axes, scheme: Scheme) -> None:
    antennas, depth, _ = scheme.masks.shape
    weights = scheme.masks.reshape(-1, scheme.slots)
    groups = (scheme.combs if scheme.is_interference_channel else scheme.to).reshape(-1, 1)
    cells = np.where(groups > 0, groups * (weights != 0), -1)
    colours = distinct_colours(cells.max())
    label = "Transmitter" if scheme.is_interference_channel else "Transmit antenna"
    _cells(axes, cells, antennas, [_SILENT, *colours], label)
    axes.set_xticks([])
    if scheme.masks.dtype.kind == "c":
        _weights(axes, weights, depth)
    if len(colours) == 1:
        figure.add_key({"label": "Symbol sent", "color": colours[0], **_SWATCH})
    if scheme.conjugated.size:
        above = offset_copy(axes.transData, figure, y=4, units="points")
        at = scheme.conjugated, np.full(scheme.conjugated.size, 0.5)
        axes.plot(*at, clip_on=False, transform=above, **_ASTERISK)


def _stream_labels(scheme: Scheme) -> list[tuple[str, float]]:
    """The text and height for each block of streams that share an antenna, comb and receiver.

    If some symbol is in several masks, each stream has a label of its own, with its symbol.
    """
    repeats = np.count_nonzero(scheme.to) > np.count_nonzero(scheme.streams.carried)

    def label(antenna: int, mask: int) -> str:
        symbol = f" symbol {scheme.symbol[antenna, mask]}" if repeats else ""
        return (destination(scheme, antenna, mask) + symbol).strip()

    blocks = groupby(np.argwhere(scheme.to), lambda at: (at[0], label(*at)))
    labels = [(text, np.mean(list(rows), axis=0)) for (_, text), rows in blocks if text]
    shown, depth = labels[:: 1 + max(len(labels) - 1, 0) // MAX_LABELS], scheme.masks.shape[1]
    return [(text, antenna + 0.5 + (mask + 0.5) / depth) for text, (antenna, mask) in shown]


def _weights(axes: Axes, weights: NDArray[np.complex128], depth: int) -> None:
    """Write each weight in its cell: as a number if that fits, and otherwise as a phasor."""
    rows, slots = np.nonzero(weights)
    sent, heights = weights[rows, slots], 0.5 + (rows + 0.5) / depth
    texts = [weight_text(weight) for weight in sent.tolist()]
    letters = weights.shape[1] * max(map(len, texts))
    if len(weights) * ROW_IN <= MAX_MASKS_IN and letters <= MAX_LETTERS:
        for slot, height, text in zip(slots.tolist(), heights, texts, strict=True):
            axes.text(slot + 1, height, text, ha="center", va="center", fontsize=6, color="white")
    elif max(weights.shape) <= MAX_RULED:
        cell_in = min(ROW_IN, MAX_MASKS_IN / max(weights.shape))
        arrows = sent / np.abs(weights).max(axis=1)[rows] * 0.8 * cell_in
        vectors = slots + 1, heights, arrows.real, arrows.imag
        axes.quiver(*vectors, scale=1, units="inches", width=0.01, pivot="middle", color="white")


def _cells(
    axes: Axes, table: NDArray[np.int64], groups: int, colours: Sequence[str], label: str
) -> None:
    rows, slots = table.shape
    extent = (0.5, slots + 0.5, groups + 0.5, 0.5)
    pixels = to_rgba_array([*colours, "none"])[table]  # Index −1, for no stream, stays blank.
    axes.imshow(pixels, extent=extent, aspect="auto", interpolation="nearest")
    if slots <= MAX_RULED:
        axes.vlines(np.arange(1, slots) + 0.5, *extent[2:], color="white", linewidth=0.6)
    if rows <= MAX_RULED:
        axes.hlines(np.arange(1, rows) * groups / rows + 0.5, *extent[:2], "white", linewidth=0.6)
    axes.hlines(np.arange(1, groups) + 0.5, *extent[:2], color="white", linewidth=1.8)
    axes.set(ylabel=label, yticks=range(1, groups + 1), frame_on=False)
    axes.tick_params(length=0)
    axes.grid(False)

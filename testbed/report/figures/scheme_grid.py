"""The scheme as a grid: the streams sent in each slot, and each receiver's antenna mode."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby, repeat

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy
from numpy.typing import NDArray

from scheme import Scheme
from testbed.config.curves import LABELS, MAIN, Curve
from testbed.report.figures.drawing import PaperFigure, new_figure
from testbed.report.figures.styles import distinct_colours
from testbed.report.scheme_view import destination, weight_text

MAX_RULED = 40
"""With more cells along a side, the lines between them would hide them."""

MAX_NUMBERED_SLOTS = 24
MAX_LETTERS, MAX_LABELS = 54, 36
"""How many characters of weights fit across the figure, and how many labels beside it."""

ROW_IN = 0.17
MAX_MASKS_IN = 3.2

_SILENT = "#f0f0f0"
_MODES = ("#fdf0c8", "#e69f00", "#8fd3bd", "#b8629a")
_MODE_LABELS = [f"Mode {n + 1}" for n in range(len(_MODES))]


def tested_schemes(curves: Sequence[Curve]) -> PaperFigure:
    """The grid of each scheme under test. Curves that differ only in their equaliser share one."""
    labels = defaultdict(list)
    for curve in curves:
        labels[curve.scheme].append(curve.label)
    titles = [textwrap.fill(", ".join(each), MAX_LETTERS) for each in labels.values()]
    return scheme_grid(*labels, titles=[] if titles == [LABELS[MAIN]] else titles)


def scheme_grid(*schemes: Scheme, titles: Sequence[str] = ()) -> PaperFigure:
    """One row for each stream of each transmit antenna, above one for each receiver's modes.

    A stream's colour shows its receiver or, in an interference channel, its comb. An asterisk
    above a slot shows that it is conjugated. Several schemes stand one above the other.
    """
    heights_in = [
        min(rows * ROW_IN, most_in)
        for scheme in schemes
        for rows, most_in in ((scheme.masks[..., 0].size, MAX_MASKS_IN), (scheme.users, 2.2))
    ]
    titles_in = sum(0.15 * len(title.splitlines()) for title in titles)
    figure = new_figure(sum(heights_in) + 0.5 + 0.55 * len(schemes) + titles_in)
    panels = figure.subplots(len(heights_in), height_ratios=heights_in).reshape(-1, 2)
    keys: dict[str, Artist] = {}
    for scheme, (top, bottom), title in zip(schemes, panels, titles or repeat(""), strict=False):
        top.sharex(bottom)
        top.tick_params(labelbottom=False)
        top.set_title(title, pad=10 if scheme.conjugated.size else 4)
        keys |= {str(key.get_label()): key for key in _grid(figure, top, bottom, scheme)}
    handles = sorted(keys.values(), key=lambda key: key.get_label() in _MODE_LABELS)
    figure.legend(
        handles=handles, loc="outside lower center", ncols=3, handlelength=0.9, columnspacing=0.8
    )
    return figure


def _grid(figure: PaperFigure, top: Axes, bottom: Axes, scheme: Scheme) -> list[Artist]:
    """Draw one scheme's masks and modes, and return the keys that it needs in the legend."""
    antennas, depth, _ = scheme.masks.shape
    weights = scheme.masks.reshape(-1, scheme.slots)
    groups = (scheme.combs if scheme.is_interference_channel else scheme.to).reshape(-1, 1)
    cells = np.where(groups > 0, groups * (weights != 0), -1)
    colours = distinct_colours(cells.max())
    label = "Transmitter" if scheme.is_interference_channel else "Transmit antenna"
    _cells(top, cells, antennas, [_SILENT, *colours], label)
    _cells(bottom, scheme.modes - 1, scheme.users, _MODES, "Receiver")
    if weighted := scheme.masks.dtype.kind == "c":
        _weights(top, weights, depth)
    keys: list[Artist] = []
    if len(colours) == 1:
        keys += [Patch(color=colours[0], label="Weighted symbol" if weighted else "Symbol sent")]
    _label_streams(top, scheme)
    if scheme.conjugated.size:
        above = scheme.conjugated, np.full(scheme.conjugated.size, 0.5)
        keys += top.plot(
            *above,
            linestyle="none",
            marker=(6, 2, 0),
            markersize=5,
            color="black",
            clip_on=False,
            transform=offset_copy(top.transData, figure, y=4, units="points"),
            label="Conjugated",
        )
    if scheme.slots <= MAX_NUMBERED_SLOTS:
        for (user, slot), mode in np.ndenumerate(scheme.modes):
            bottom.text(slot + 1, user + 1, str(mode), ha="center", va="center", fontsize=6)
    bottom.set_xlabel("Slot")
    bottom.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    return keys + [Patch(color=_MODES[n], label=_MODE_LABELS[n]) for n in range(scheme.mode_count)]


def _label_streams(axes: Axes, scheme: Scheme) -> None:
    """Label each block of neighbouring streams that share an antenna, a comb and a receiver.

    If some symbol is in several masks, each stream has a label of its own, with its symbol.
    """
    repeats = np.count_nonzero(scheme.to) > np.count_nonzero(scheme.streams.carried)

    def label(antenna: int, mask: int) -> str:
        symbol = f" symbol {scheme.symbol[antenna, mask]}" if repeats else ""
        return (destination(scheme, antenna, mask) + symbol).strip()

    blocks = groupby(np.argwhere(scheme.to), lambda at: (at[0], label(*at)))
    labels = [(text, np.mean(list(rows), axis=0)) for (_, text), rows in blocks if text]
    for text, (antenna, mask) in labels[:: 1 + max(len(labels) - 1, 0) // MAX_LABELS]:
        height = antenna + 0.5 + (mask + 0.5) / scheme.masks.shape[1]
        axes.text(1.02, height, text, va="center", size=6, transform=axes.get_yaxis_transform())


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

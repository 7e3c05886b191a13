"""Figures of each receiver: its constellation, and how well its modes separate signals."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.patches import Rectangle

from testbed.report.figures.drawing import COLOURS, GREY, PaperFigure, new_figure
from testbed.report.wording import shortened

if TYPE_CHECKING:
    from testbed.report.run import Run

COLUMNS = 4
HALF_SIDE = 2.2
"""Half the side of a constellation's square, in rms amplitudes."""

MAX_NUMBERED_USERS = 8


def constellations(run: Run) -> PaperFigure | None:
    """The main curve's points before and after the equaliser, near the top of the fitted window."""
    totals = run.totals
    if not totals.snapshots or not (summary := run.typed_summary).curves:
        return None
    users_at, top = Counter(point for _, point in totals.snapshots), summary.main.top
    point = max(users_at, key=lambda point: (users_at[point], -abs(point - top)))
    users = sorted(user for user, at in totals.snapshots if at == point)
    columns, bands = min(len(users), COLUMNS), math.ceil(len(users) / COLUMNS)
    pitch, margin = 2.15 * HALF_SIDE, 1.08 * HALF_SIDE
    band = 2.3 * pitch

    # The squares share one pair of axes: laying out 32 separate axes would take seconds.
    figure = new_figure(0.5 + bands * 1.85 * (COLUMNS / max(columns, 3)))
    axes = figure.subplots()
    stages = ("Received", "Equalised")
    for place, user in enumerate(users):
        x, y = place % COLUMNS * pitch, -(place // COLUMNS) * band
        axes.text(x, y + margin, f"Receiver {user + 1}", ha="center", va="bottom", size=6.5)
        for stage, points in enumerate(totals.snapshots[user, point]):
            centre = complex(x, y - stage * pitch)
            shown = centre + points[np.maximum(abs(points.real), abs(points.imag)) < HALF_SIDE]
            colour = (GREY, COLOURS[0])[stage]
            axes.plot(shown.real, shown.imag, ".", color=colour, ms=1.6, mew=0, rasterized=True)
            corner = (centre.real - HALF_SIDE, centre.imag - HALF_SIDE)
            axes.add_patch(Rectangle(corner, *[2 * HALF_SIDE] * 2, fill=False, ec="#bbb", lw=0.5))
            if place % COLUMNS == 0:
                axes.text(-margin, centre.imag, stages[stage], rotation=90, ha="right", va="center")
    axes.set_xlim(-1.5 * HALF_SIDE, (columns - 0.5) * pitch)
    axes.set_ylim(-(bands - 1) * band - 1.5 * pitch, 1.5 * HALF_SIDE)
    axes.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    label, snr_db = shortened(summary.main.label), summary.main.snr_db[point]
    axes.set_xlabel(f"{label}: I and Q at an SNR of {snr_db:z.0f} dB")
    return figure


def mode_difference(run: Run) -> PaperFigure | None:
    """The summary's `mode_separation`: a row for each receiver, a column per transmit antenna."""
    if not (values := np.array(run.typed_summary.mode_separation, float)).size:
        return None
    users, antennas = values.shape
    figure = new_figure()
    axes = figure.subplots()
    edges = np.arange(antennas + 1) + 0.5, np.arange(users + 1) + 0.5
    cells = axes.pcolormesh(*edges, values, cmap="cividis", vmin=0, vmax=1, ec="w", lw=0.4)
    if users <= MAX_NUMBERED_USERS:
        for receiver, transmitter in np.argwhere(~np.isnan(values)):
            value = values[receiver, transmitter]
            ink = "white" if value < 0.55 else "black"
            at = transmitter + 1, receiver + 1
            axes.text(*at, f"{value:.2f}", ha="center", va="center", color=ink, size=6.5)
    label = "Interfering transmitter" if run.scheme.is_interference_channel else "Transmit antenna"
    axes.set(xlabel=label, xticks=range(1, antennas + 1), frame_on=False)
    axes.set(ylabel="Receiver", yticks=range(1, users + 1), ylim=(users + 0.5, 0.5))
    axes.tick_params(length=0, labelsize=7.5 if users <= MAX_NUMBERED_USERS else 6)
    axes.grid(False)
    figure.colorbar(cells, extend="max", label="Separation (0 none, 1 independent)")
    return figure

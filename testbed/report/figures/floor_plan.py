"""The antennas' positions in a simulated room, seen from above."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Rectangle

from testbed.config.run_plan import RunPlan
from testbed.report.figures.drawing import COLOURS, GREY, PaperFigure, new_figure

MAX_PLACEMENTS = 100
"""More placements would only fill the receivers' region with dots."""

_SENDING, _RECEIVING = COLOURS[1], COLOURS[0]


def floor_plan(plan: RunPlan, placements: Sequence[int]) -> PaperFigure | None:
    """Each transmit antenna, and the receivers at each placement, numbered at the first."""
    bench = plan.bench
    if bench.backend == "lab" or not (room := bench.simulator.room):
        return None
    moved = bench.experiment.move != "hop"
    numbers = placements[:MAX_PLACEMENTS] if moved and len(placements) else [0]
    shape = len(plan.receivers), plan.layout.modes
    first, *later = (room.receivers_m(bench.seed, number, *shape)[..., :2] for number in numbers)
    sources = np.array(room.transmitters_m(plan.transmit_antennas))[:, :2]
    length, width, _ = room.size_m
    (x, y, _), (far_x, far_y, _) = room.rx_corners_m

    figure = new_figure(float(np.clip(3.1 * width / length, 0.8, 4)) + 0.95)
    axes = figure.subplots()
    axes.add_patch(
        Rectangle((x, y), far_x - x, far_y - y, color="#e8f1f8", label="Receivers' region")
    )
    if later:
        others = np.concatenate(later)[:, 0].T
        axes.plot(*others, ".", color=GREY, markersize=1.2, label="At later placements")
    lines = axes.plot(*first.T, "o-", color=_RECEIVING, markersize=2.2, linewidth=0.7)
    lines[0].set_label("Receivers' antennas")
    axes.plot(*sources.T, "^", color=_SENDING, ms=5, label="Transmit antennas", clip_on=False)
    beside: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
    for points, colour, side in ((sources, _SENDING, -7), (first.mean(axis=1), _RECEIVING, 6)):
        for number, point in enumerate(points, 1):
            axes.annotate(str(number), point, (side, 0), color=colour, **beside)
    axes.set(xlim=(0, length), ylim=(0, width), xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.spines[:].set(visible=True, linewidth=1.2)
    axes.grid(False)
    figure.legend(loc="outside lower center", ncols=2, reverse=True)
    return figure

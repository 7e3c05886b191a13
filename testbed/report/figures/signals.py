"""Figures of one run's signals: constellations, mode separation, the room and the clock loops."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.patches import Rectangle

from radio.arrays import Real
from testbed.control.frame_acceptance import CARRIER_HZ, TIMING_SAMPLES
from testbed.report import wording
from testbed.report.figures import NothingToShowError, of_run
from testbed.report.figures.drawing import GREY, PaperFigure, Style
from testbed.report.figures.styles import COLOURS

if TYPE_CHECKING:
    from testbed.report.run import Run

HALF_SIDE = 2.2
"""Half the side of a constellation's square, in rms amplitudes."""

COLUMNS, MAX_NUMBERED_USERS, MAX_PLACEMENTS, MAX_POINTS = 4, 8, 100, 300
_SENDING, _RECEIVING, _FAULT = COLOURS[1], COLOURS[0], "#c00000"


@of_run("constellations", "Constellations")
def constellations(run: Run) -> PaperFigure:
    """The main curve's points before and after the equaliser, near the top of the fitted window."""
    snapshots, summary = run.totals.snapshots, run.typed_summary
    if summary.calculated or not summary.curves:
        raise NothingToShowError
    if not snapshots:
        raise NothingToShowError("This run kept no constellation points.")
    users_at = Counter(point for _, point in snapshots)
    point = max(users_at, key=lambda point: (users_at[point], -abs(point - summary.main.top)))
    users = sorted(user for user, at in snapshots if at == point)
    columns, bands = min(len(users), COLUMNS), math.ceil(len(users) / COLUMNS)
    pitch, margin = 2.15 * HALF_SIDE, 1.08 * HALF_SIDE
    band = 2.3 * pitch

    # The squares share one pair of axes, because 32 separate ones would take seconds to draw.
    figure = PaperFigure([bands * 1.6 * COLUMNS / max(columns, 3)], below_in=0.25)
    axes, stages = figure.axes[0], ("Received", "Equalised")
    for place, user in enumerate(users):
        x, y = place % COLUMNS * pitch, -(place // COLUMNS) * band
        axes.text(x, y + margin, f"Receiver {user + 1}", ha="center", va="bottom", size=6.5)
        for stage, points in enumerate(snapshots[user, point]):
            centre, colour = complex(x, y - stage * pitch), (GREY, _RECEIVING)[stage]
            shown = centre + points[np.maximum(abs(points.real), abs(points.imag)) < HALF_SIDE]
            axes.plot(shown.real, shown.imag, ".", color=colour, ms=1.6, mew=0, rasterized=True)
            corner = (centre.real - HALF_SIDE, centre.imag - HALF_SIDE)
            axes.add_patch(Rectangle(corner, *[2 * HALF_SIDE] * 2, fill=False, ec="#bbb", lw=0.5))
            if place % COLUMNS == 0:
                axes.text(-margin, centre.imag, stages[stage], rotation=90, ha="right", va="center")
    axes.set_xlim(-margin, (columns - 0.5) * pitch)
    axes.set_ylim(-(bands - 1) * band - 1.5 * pitch, 1.5 * HALF_SIDE)
    axes.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    label, snr_db = wording.shortened(summary.main.label), summary.main.snr_db[point]
    axes.set_xlabel(f"{label}: I and Q at an SNR of {snr_db:z.0f} dB")
    figure.placements = 1
    figure.caption.append(
        f"The points are from one frame of {wording.main_name(summary)}. The upper squares show "
        "the first slot as received, at unit power, and the lower ones the user's first stream "
        "after the equaliser. Points outside a square are not drawn."
    )
    return figure


@of_run("mode-difference", "Separation by the modes")
def mode_separation(run: Run) -> PaperFigure:
    """The summary's `mode_separation`: a row for each receiver, a column per transmit antenna."""
    if not (values := np.array(run.typed_summary.mode_separation, float)).size:
        raise NothingToShowError
    (users, antennas), figure = values.shape, PaperFigure(right_in=0.7)
    axes, edges = figure.axes[0], (np.arange(antennas + 1) + 0.5, np.arange(users + 1) + 0.5)
    cells = axes.pcolormesh(*edges, values, cmap="cividis", vmin=0, vmax=1, ec="w", lw=0.4)
    if users <= MAX_NUMBERED_USERS:
        for receiver, antenna in np.argwhere(~np.isnan(values)):
            value, at = values[receiver, antenna], (antenna + 1, receiver + 1)
            ink = "white" if value < 0.55 else "black"
            axes.text(*at, f"{value:.2f}", ha="center", va="center", color=ink, size=6.5)
    label = "Interfering transmitter" if run.scheme.is_interference_channel else "Transmit antenna"
    axes.set(xlabel=label, xticks=range(1, antennas + 1), frame_on=False)
    axes.set(ylabel="Receiver", yticks=range(1, users + 1), ylim=(users + 0.5, 0.5))
    axes.tick_params(length=0, labelsize=7.5 if users <= MAX_NUMBERED_USERS else 6)
    axes.grid(False)
    scale, label = axes.inset_axes((1.04, 0, 0.04, 1)), "Separation (0 none, 1 independent)"
    figure.colorbar(cells, scale, extend="max", label=label, ticks=[0, 0.5, 1])
    figure.placements = len(run.channels)
    modes = "two modes" if run.scheme.mode_count <= 2 else "two most alike modes"
    figure.caption.append(
        f"Each cell shows how well a receiver's {modes} separate that transmit antenna's signal "
        "from the others that the receiver wants. It is 0 if the modes differ only by a common "
        "factor, about 1 if they are independent, and at most 2. A receiver whose row is near 0 "
        "can separate the signals only by amplifying the noise."
    )
    return figure


@of_run("floor-plan", "The simulated room")
def floor_plan(run: Run) -> PaperFigure:
    """Each transmit antenna, and the receivers at each placement, numbered at the first."""
    plan, bench = run.plan, run.bench
    if bench.backend == "lab" or not (room := bench.simulator.room):
        raise NothingToShowError
    placements = (run.results["placement"].data[:MAX_PLACEMENTS] - 1).tolist()
    numbers = placements if placements and bench.experiment.move != "hop" else [0]
    shape = len(plan.receivers), plan.layout.modes
    first, *later = (room.receivers_m(bench.seed, number, *shape)[..., :2] for number in numbers)
    sources = np.array(room.transmitters_m(plan.transmit_antennas))[:, :2]
    length, width, height = room.size_m
    (x, y, _), (far_x, far_y, _) = room.rx_corners_m

    figure = PaperFigure([float(np.clip(2.85 * width / length, 0.8, 4))])
    axes, region = figure.axes[0], Rectangle((x, y), far_x - x, far_y - y, color="#e8f1f8")
    axes.plot(*sources.T, "^", color=_SENDING, ms=5, label="Transmit antennas", clip_on=False)
    axes.plot(*first.T, "o-", color=_RECEIVING, ms=2.2, lw=0.7)[0].set_label("Receivers' antennas")
    if later:
        others = np.concatenate(later)[:, 0].T
        axes.plot(*others, ".", color=GREY, ms=1.2, zorder=1.5, label="At later placements")
    axes.add_patch(region).set_label("Receivers' region")
    beside: Style = {"textcoords": "offset points", "ha": "center", "va": "center"}
    for points, colour, side in ((sources, _SENDING, -7), (first.mean(axis=1), _RECEIVING, 6)):
        for number, point in enumerate(points, 1):
            axes.annotate(str(number), point, (side, 0), color=colour, **beside)
    axes.set(xlim=(0, length), ylim=(0, width), xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.spines[:].set(visible=True, linewidth=1.2)
    axes.grid(False)
    figure.placements = len(placements)
    figure.caption.append(
        f"The room is seen from above. It is {height:g} m high, and a reflection keeps "
        f"{room.reflection:g} of the amplitude. The receivers are numbered at the first placement."
    )
    return figure


@of_run("loops", "Clock and antenna loops")
def loop_residuals(run: Run) -> PaperFigure:
    """One panel for each loop, with a mark at each fault of a stream and each loss of lock."""
    if run.typed_summary.calculated:
        raise NothingToShowError
    if not run.totals.loops:
        raise NothingToShowError("This run kept no record of locked loops.")
    times_s, records = zip(*run.totals.loops, strict=True)
    carrier, timing = [r.carrier_hz[1:] for r in records], [r.timing_samples[1:] for r in records]
    steered, edges = tuple(run.plan.transmitters)[1:], [r.edge_samples for r in records]
    panels = [
        ("Carrier\n(Hz)", carrier, steered, CARRIER_HZ),
        ("Timing\n(samples)", timing, steered, TIMING_SAMPLES),
        ("Antenna edge\n(samples)", edges, run.plan.receivers, 0.0),
    ][0 if steered else 2 :]
    faults = run.typed_summary.sync.events
    faults_s = sorted({round(t, 1) for t, event in run.totals.events if event.kind in faults})

    figure = PaperFigure([0.85] * len(panels), 0.12, right_in=0.85)
    for axes, (label, table, names, limit) in zip(figure.axes, panels, strict=True):
        axes.sharex(figure.axes[0])
        axes.tick_params(labelbottom=axes is figure.axes[-1])
        shown_s, values = worst_of_each_span(np.array(times_s), np.array(table))
        axes.set_prop_cycle(color=COLOURS[:1] if len(names) > 5 else COLOURS)
        lines = axes.plot(shown_s, values, ".-" if shown_s.size < 10 else "-", linewidth=0.6)
        texts = (
            [f"Each {names[0].split()[0]}"] if len(names) > 5 else list(map(str.capitalize, names))
        )
        place: Style = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "handlelength": 1}
        axes.legend(lines[: len(texts)], texts, **place)
        if limit:
            axes.axhline(limit, color=GREY, linestyle="--", linewidth=0.7, label="Lock threshold")
        if faults_s:
            marks: Style = {"transform": axes.get_xaxis_transform(), "label": "Fault or lost lock"}
            axes.plot(faults_s, [0.95] * len(faults_s), "|", color=_FAULT, ms=6, **marks)
        axes.set(ylabel=label, ylim=(0, 1.15 * max(values.max(), limit or 1.0)))
    figure.axes[-1].set_xlabel("Air time (s)")
    figure.caption.append(
        "These are the rms residuals while locked, as the receivers measure them."
    )
    if steered:
        figure.caption.append("Carrier and timing are relative to the first transmitter.")
    if len(times_s) > MAX_POINTS:
        figure.caption.append("Each point is the worst of its span of time.")
    return figure


def worst_of_each_span(time_s: Real, values: Real) -> tuple[Real, Real]:
    """Reduces (records, nodes) values to `MAX_POINTS` maxima. Means would hide an excursion."""
    starts = np.arange(0, time_s.size, math.ceil(time_s.size / MAX_POINTS))
    return time_s[starts], np.maximum.reduceat(values, starts)

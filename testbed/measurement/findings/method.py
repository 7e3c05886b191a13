"""What weakens the headline itself: error floors, and failed or repeated placements."""

from collections.abc import Iterable, Iterator

import numpy as np

from testbed.config.curves import Role
from testbed.control.lock_failures import NO_EDGE
from testbed.errors import Finding, change, in_lab, otherwise
from testbed.measurement.channel_distance import repeats
from testbed.measurement.dof import DB_PER_OCTAVE, error_floor_db
from testbed.measurement.findings.evidence import Evidence, Stage, check, listed
from testbed.measurement.findings.hardware import error_level, predicted_rates
from testbed.measurement.intervals import surely_above

MOST_LISTED = 6

UNEXPLAINED_DB = 2.0
"""A floor this far below that of the radios' own errors has another cause."""

ROOM_FLOOR = (
    *otherwise("lower experiment.window_db"),
    *change("lower", "doppler_hz", "delay_spread_ns", "switch_settling_us", "crystal_walk_ppm"),
    *in_lab("Lower experiment.window_db, keep the room still, or raise frame.prefix_samples."),
)

NOISE_LIMITED_SLOPE = 0.5
"""A curve with less ideal slope is limited by interference, so its rate does not show a floor."""


ERROR_FLOOR = (
    *otherwise("lower experiment.window_db"),
    *change("raise", "evm_db", "converter_bits"),
    *change("lower", "phase_noise_deg", "crystal_walk_ppm"),
    *in_lab("Lower experiment.window_db, let the radios warm up, and balance the links."),
)
REPEATED_PLACEMENTS = (
    *otherwise(
        "give simulator.channel_file a different placement for each of the run's",
        "simulator.channel_file",
    ),
    *otherwise("have the antennas move between placements"),
    *in_lab("Move every receiver's antenna by half a wavelength or more between placements."),
)


@check(Stage.METHOD)
def error_floor(evidence: Evidence) -> Iterator[Finding]:
    """The radios are blamed only if their measured errors account for the floor."""
    if not ((main := evidence.main) and main.window_in_floor and main.floor_snr_db is not None):
        return
    observed = (
        f"the window reaches into the error floor, which begins at {main.floor_snr_db:z.0f} dB, so "
        "the slope shows the errors more than the scheme."
    )
    fix, remedies = "", ERROR_FLOOR
    if evidence.found:
        fix, remedies = "Fix the findings above first.", ()
    elif evidence.link_snr:
        curve, power_db = evidence.plan.main, np.array(main.power_db)
        rates = predicted_rates(evidence, curve, power_db, error_level(evidence)).sum(2).mean(0)
        radios_db = error_floor_db(np.array(main.snr_db), rates, np.array(main.ideal_sum_rate))
        if radios_db is None or radios_db > main.floor_snr_db + UNEXPLAINED_DB:
            remedies = ROOM_FLOOR
    figures = {"floor_db": main.floor_snr_db}
    yield Finding("floor", (), observed, fix=fix, remedies=remedies, figures=figures)


@check(Stage.METHOD)
def baseline_floor(evidence: Evidence) -> Iterator[Finding]:
    """The best baseline's floor, if it is in the window and the scheme's own is not.

    In the floor, errors cost more than halving the power would. A floor near the top of the window
    is estimated on either side of it, so that loss is tested over placements and receivers.
    """
    plan, curves = evidence.plan, evidence.curves
    compared = [curve for curve in plan.curves if curve.role is Role.BASELINE]
    if not (main := evidence.main) or main.window_in_floor or not compared:
        return
    curve = max(compared, key=lambda each: curves[each.name].sum_rate[main.top])
    if not (best := curves[curve.name]).window_in_floor:
        return
    power_db = main.power_db[main.top] - np.array([0, DB_PER_OCTAVE])
    full, halved = predicted_rates(evidence, curve, power_db, 0).swapaxes(0, 1)
    measured = evidence.rates(curve)[:, main.top]
    losses = (halved - measured)[:, : len(plan.receivers)]  # Further passes repeat the channels.
    if (full - halved).sum(axis=1).mean() > NOISE_LIMITED_SLOPE and surely_above(losses, 0):
        observed = (
            f"the window reaches into the error floor of {best.label}, the best baseline, which "
            f"begins at {best.floor_snr_db:z.0f} dB. The scheme's own lies higher, so part of the "
            "gain comes from the radios' errors."
        )
        yield Finding("floor", (), observed, remedies=ERROR_FLOOR)


@check(Stage.METHOD)
def repeated_placements(evidence: Evidence) -> Iterator[Finding]:
    """Placements that lie nearer to an earlier one than independent draws would."""
    if repeated := repeats(evidence.channels[:, : len(evidence.plan.receivers)]):
        observed = (
            f"the channels at {repeated} of the {len(evidence.channels)} placements are nearly "
            "those of an earlier one. They are not independent draws, so there are no intervals."
        )
        figures = {"repeated": float(repeated)}
        yield Finding(
            "repeated_placements", (), observed, remedies=REPEATED_PLACEMENTS, figures=figures
        )


@check(Stage.METHOD)
def held_antennas(evidence: Evidence) -> Iterator[Finding]:
    """The placements at which a receiver could not lock its antenna, and was measured without."""
    for node, placements in evidence.held.items():
        observed = (
            f"the antenna of {node} did not lock at {_placements(placements)}, and was held still. "
            "Every curve was measured there, and counts."
        )
        yield Finding("antenna_held", (node,), observed, remedies=NO_EDGE)


@check(Stage.METHOD)
def failed_placements(evidence: Evidence) -> Iterator[Finding]:
    if not (failures := evidence.failures) or not len(evidence.channels):
        return
    observed = (
        f"the bench did not lock at {_placements(failures)}. Until a resumed run measures such a "
        "placement, all its frames count as lost."
    )
    nodes = dict.fromkeys(node for failure in failures.values() for node in failure.nodes)
    cause = f"The first reason: {failures[min(failures)].reason}"
    yield Finding("failed_placements", tuple(nodes), observed, cause)


def _placements(indices: Iterable[int]) -> str:
    """Such as "placements 2, 5 and 9", from indices that count from 0."""
    numbers = [index + 1 for index in sorted(indices)]
    return (
        f"placements {listed(numbers, MOST_LISTED)}" if numbers[1:] else f"placement {numbers[0]}"
    )

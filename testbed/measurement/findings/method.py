"""What weakens the headline itself: error floors, and failed or repeated placements."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from testbed.config.curves import Role
from testbed.control.lock_failures import NO_EDGE
from testbed.errors import Finding
from testbed.measurement.channel_distance import repeats
from testbed.measurement.dof import DB_PER_OCTAVE
from testbed.measurement.findings import fixes
from testbed.measurement.findings.evidence import Evidence, listed
from testbed.measurement.findings.shortfall import predicted_rates
from testbed.measurement.intervals import surely_above
from testbed.storage.records import Failure

MOST_LISTED = 6

NOISE_LIMITED_SLOPE = 0.5
"""A curve with less ideal slope is limited by interference, so its rate does not show a floor."""


def error_floor(evidence: Evidence, explained: bool) -> Iterator[Finding]:
    """If it is `explained`, other findings name what raised it."""
    if (main := evidence.main) and main.window_in_floor:
        observed = (
            f"the window reaches into the error floor, which begins at {main.floor_snr_db:z.0f} "
            "dB, so the slope shows the errors more than the scheme."
        )
        fix = "Fix the findings above first." if explained else fixes.ERROR_FLOOR.on(evidence.plan)
        yield Finding("floor", (), observed, fix=fix)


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
        yield Finding("floor", (), observed, fix=fixes.ERROR_FLOOR.on(plan))


def repeated_placements(evidence: Evidence) -> Iterator[Finding]:
    """Placements that lie nearer to an earlier one than independent draws would."""
    if repeated := repeats(evidence.channels[:, : len(evidence.plan.receivers)]):
        observed = (
            f"the channels at {repeated} of the {len(evidence.channels)} placements are nearly "
            "those of an earlier one. They are not independent draws, so there are no intervals."
        )
        fix = fixes.REPEATED_PLACEMENTS.on(evidence.plan)
        yield Finding("repeated_placements", (), observed, fix=fix)


def held_antennas(evidence: Evidence) -> Iterator[Finding]:
    """The placements at which a receiver could not lock its antenna, and was measured without."""
    for node, placements in evidence.held.items():
        observed = (
            f"the antenna of {node} did not lock at {_placements(placements)}, and was held still. "
            "Every curve was measured there, and counts."
        )
        yield Finding("antenna_held", (node,), observed, fix=NO_EDGE.on(evidence.plan))


def failed_placements(evidence: Evidence, failures: Mapping[int, Failure]) -> Iterator[Finding]:
    """`failures` has the last failure of each placement that failed, counted from 0."""
    if not failures or not len(evidence.channels):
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
    numbers = [str(index + 1) for index in sorted(indices)]
    if len(numbers) > MOST_LISTED:
        numbers[MOST_LISTED:] = [f"{len(numbers) - MOST_LISTED} more"]
    return f"placements {listed(numbers)}" if numbers[1:] else f"placement {numbers[0]}"

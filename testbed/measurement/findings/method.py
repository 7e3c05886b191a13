"""What weakens the headline itself: error floors, and failed, repeated or few placements."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy.special

from radio.arrays import Real
from testbed.config.curves import Role
from testbed.errors import Finding
from testbed.measurement.channel_distance import NEARLY_SAME, channel_distances
from testbed.measurement.dof import DB_PER_OCTAVE
from testbed.measurement.findings import fixes
from testbed.measurement.findings.evidence import FALSE_ALARM, Evidence, listed, surely_above
from testbed.measurement.findings.shortfall import predicted_rates
from testbed.measurement.intervals import MIN_PLACEMENTS
from testbed.storage.records import Failure

ENOUGH_PLACEMENTS = 10
"""From here on, simulated intervals cover the long-run slope as often as they claim."""

WIDEST_INTERVAL = 0.6
"""An interval this wide around a slope of 4/3 reaches down to TDMA's slope of 1."""

MOST_LISTED = 6

NOISE_LIMITED_SLOPE = 0.5
"""A curve with less ideal slope is limited by interference, so its rate does not show a floor."""

MOST_REPEATED = 0.05
"""Up to this share of repeated placements narrows an interval by no more than about as much."""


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
    compared = [curve for curve in plan.curves if curve.role is not Role.UNDER_TEST]
    if not (main := evidence.main) or main.window_in_floor or not compared:
        return
    curve = max(compared, key=lambda each: curves[each.name].sum_rate[main.top])
    if not (best := curves[curve.name]).window_in_floor:
        return
    power_db = main.power_db[main.top] - np.array([0, DB_PER_OCTAVE])
    full, halved = predicted_rates(evidence, curve, power_db, 0).swapaxes(0, 1)
    measured = [p.rates[plan.curve_index(curve.name), main.top] for p in evidence.placements]
    losses = (halved - measured)[:, : len(plan.receivers)]  # Further passes repeat the channels.
    if (full - halved).sum(axis=1).mean() > NOISE_LIMITED_SLOPE and surely_above(losses, 0):
        observed = (
            f"the window reaches into the error floor of {best.label}, the best baseline, which "
            f"begins at {best.floor_snr_db:z.0f} dB. The scheme's own lies higher, so part of the "
            "gain comes from the radios' errors."
        )
        yield Finding("floor", (), observed, fix=fixes.ERROR_FLOOR.on(plan))


def repeated_placements(evidence: Evidence) -> Iterator[Finding]:
    """Placements that lie nearer to an earlier one than independent draws would.

    Of two Rayleigh draws of a link's power, |p − p′| / (p + p′) is uniform from 0 to 1, and the
    link's distance is no less. So the mean over n links is below d with a probability of at most
    (n·d)ⁿ / n!, and the number of pairs that come so near is about Poisson-distributed.
    """
    plan, count = evidence.plan, len(evidence.placements)
    if count < MIN_PLACEMENTS:  # There is no interval to distrust.
        return
    nearest = np.sort(distances_to_earlier(evidence)[1:])
    near = nearest[nearest < NEARLY_SAME] + 1e-12
    links = len(plan.receivers) * plan.transmit_antennas
    chance = np.exp(links * np.log(links * near) - scipy.special.gammaln(links + 1))
    expected = chance * count * (count - 1) / 2
    at_least_so_many = scipy.special.gammainc(np.arange(1, near.size + 1), expected)
    if near.size > MOST_REPEATED * count and at_least_so_many.min() < FALSE_ALARM / count:
        observed = (
            f"the channels at {near.size} of the {count} placements are nearly those of an earlier "
            "one. They are not independent draws, so no interval of this run can be trusted."
        )
        yield Finding("repeated_placements", (), observed, fix=fixes.REPEATED_PLACEMENTS.on(plan))


def distances_to_earlier(evidence: Evidence) -> Real:
    """How far each placement's channels lie from those of the nearest earlier one."""
    channels = np.array([p.channel[: len(evidence.plan.receivers)] for p in evidence.placements])
    distances = channel_distances(channels, channels)
    return np.array([row[:n].min(initial=np.inf) for n, row in enumerate(distances)])


def few_placements(evidence: Evidence) -> Iterator[Finding]:
    if not (main := evidence.main) or main.dof is None:
        return
    count, ends = len(evidence.placements), main.dof_ci
    if count < MIN_PLACEMENTS:
        observed = f"no interval: it takes {MIN_PLACEMENTS} placements, and there are {count}."
    elif count < ENOUGH_PLACEMENTS or not ends or ends[1] - ends[0] > WIDEST_INTERVAL:
        observed = f"do not rely on the interval: with {count} placements, one outlier decides it."
    else:
        return
    needed = ENOUGH_PLACEMENTS if count < ENOUGH_PLACEMENTS else 3 * count
    fix = f"Raise experiment.placements to {needed} or more."
    yield Finding("few_placements", (), observed, fix=fix)


def failed_placements(evidence: Evidence, failures: Mapping[int, Failure]) -> Iterator[Finding]:
    """`failures` has the last failure of each placement that failed, counted from 0."""
    if not failures or not evidence.placements:
        return
    numbers = [str(number + 1) for number in sorted(failures)]
    if len(numbers) > MOST_LISTED:
        numbers[MOST_LISTED:] = [f"{len(numbers) - MOST_LISTED} more"]
    observed = (
        f"placement{'s' * (len(failures) > 1)} {listed(numbers)} failed to lock. Alignment is "
        "worst in such places, so the figures are optimistic."
    )
    nodes = dict.fromkeys(node for failure in failures.values() for node in failure.nodes)
    cause = f"The first reason: {failures[min(failures)].reason}"
    yield Finding("failed_placements", tuple(nodes), observed, cause)

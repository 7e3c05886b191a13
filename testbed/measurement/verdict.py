"""The gain over the best baseline, and the one verdict that every command and page shows."""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

from msgspec import Struct

from radio.arrays import Real
from testbed.config.plan import Plan
from testbed.measurement.intervals import (
    MIN_PLACEMENTS,
    TAIL,
    Interval,
    ratio_interval,
    surely_above,
)

ENOUGH_PLACEMENTS = 10
"""With fewer, an interval lies wholly above the true gain too often to decide on."""

MOST_LOST = 0.1
"""Beyond this share of lost frames, those that are left are no fair sample."""

RESOLUTION = 1e-5
"""A ratio this close to 1 counts as 1, since a calculation stores its rates in single precision."""

Outcome = Literal["beats", "loses", "undecided"]
Doubt = Literal["", "lost_frames", "dependent_placements", "few_placements"]


class Gain(Struct, frozen=True):
    """A sum rate at `power_db`, as a `ratio` to that of the best baseline, `over`."""

    over: str
    power_db: float
    ratio: float
    ci: Interval


class Verdict(Struct, frozen=True, omit_defaults=True):
    """How the best `curve` under test fares against the best baseline, `over`, after overhead.

    A `doubt` leaves the outcome undecided, whatever the interval.
    """

    curve: str
    over: str
    outcome: Outcome
    doubt: Doubt = ""


class Judgement(NamedTuple):
    """The payload's gain and the net gain of each curve under test that has them, by its name."""

    gains: dict[str, Gain]
    net_gains: dict[str, Gain]
    verdict: Verdict | None


def judge(
    plan: Plan,
    sum_rates: Mapping[str, Real],
    power_db: float,
    delivered: Mapping[str, float] | None = None,
    independent: bool = True,
    unscored: Collection[str] = (),
) -> Judgement:
    """Compare the curves under test with every baseline, from each one's sum rates by placement.

    `delivered` is the share of each curve's air time that losses leave. The `unscored` curves have
    rates that cannot be compared with the baselines'.
    """
    gains: dict[str, Gain] = {}
    net_gains: dict[str, Gain] = {}
    delivered = delivered or {}
    for tested in (curve for curve in plan.tested if curve.name not in unscored):
        compared = (tested, *plan.baselines)
        shares = [plan.net_share(c, tested) * delivered.get(c.name, 1) for c in compared]
        payload = {curve.name: sum_rates[curve.name] for curve in compared}
        net = {
            name: rates * share
            for (name, rates), share in zip(payload.items(), shares, strict=True)
        }
        for found, rates in ((gains, payload), (net_gains, net)):
            if each := gain(rates.pop(tested.name), rates, power_db, independent):
                found[tested.name] = each
    if not net_gains:
        return Judgement(gains, net_gains, None)
    best = max(net_gains, key=lambda name: net_gains[name].ratio)
    doubt = doubt_about(sum_rates[best].size, independent, min(delivered.values(), default=1))
    found_outcome = "undecided" if doubt else outcome(net_gains[best].ci)
    return Judgement(gains, net_gains, Verdict(best, net_gains[best].over, found_outcome, doubt))


def gain(
    rates: Real, baselines: Mapping[str, Real], power_db: float, independent: bool = True
) -> Gain | None:
    """From each placement's sum rates. None if every baseline's are 0.

    The baseline that is best in one run need not be in the long run. So the interval runs from the
    least lower end to the least upper end, among the baselines that are not surely behind the best.
    """
    means = {name: float(each.mean()) for name, each in baselines.items() if each.any()}
    if not means:
        return None
    best, ci = max(means, key=means.__getitem__), None
    if independent and rates.size >= MIN_PLACEMENTS:
        close = [
            each for each in baselines.values() if not surely_above(baselines[best] - each, 0, TAIL)
        ]
        ends = [found for each in close if (found := ratio_interval(rates, each))]
        ci = [min(low for low, _ in ends), min(high for _, high in ends)]
    return Gain(best, power_db, float(rates.mean()) / means[best], ci)


def doubt_about(placements: int, independent: bool, delivered: float) -> Doubt:
    """What keeps an interval from deciding anything, if something does."""
    if delivered < 1 - MOST_LOST - RESOLUTION:
        return "lost_frames"
    if not independent:
        return "dependent_placements"
    return "few_placements" if placements < ENOUGH_PLACEMENTS else ""


def outcome(ci: Interval) -> Outcome:
    """The side of 1 on which the whole interval of a ratio lies."""
    if ci and ci[0] > 1 + RESOLUTION:
        return "beats"
    return "loses" if ci and ci[1] < 1 - RESOLUTION else "undecided"

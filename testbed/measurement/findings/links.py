"""Findings from the links' levels: users without a signal, uneven links, and weak interference."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from radio.arrays import decibels, power
from scheme import certify, ideal_sum_rate
from scheme.baselines import interference_as_noise
from testbed.errors import Finding, change, in_lab, otherwise
from testbed.measurement import dof
from testbed.measurement.findings.evidence import Evidence, Mask, Stage, check, listed
from testbed.measurement.findings.modes import NO_SIGNAL, mode_separation
from testbed.measurement.intervals import FALSE_ALARM

MOST_NAMED = 12
"""At most this many users without a signal are listed."""

UNEVEN_DB = 5.0
WEAK_WANTED_DB = 2.0
"""A smaller difference costs too little slope to be reported, however significant it is."""

MOST_UNEVEN = 3
"""At most this many groups of links are reported."""

OVER_CERTIFICATE = 0.05
"""No rate grows faster than its certificate, but a measured slope is a little noisy."""

TESTED_SNR_DB = 30.0
"""Treating interference as noise is tested over the 20 dB below this SNR, or below a higher one.
At a lower SNR its rate is limited by noise, so it would keep a slope anyway."""

TAIL_SLOPE = 0.3
"""Fading of the cross links leaves that scheme this slope, or more with few users or placements."""

WEAK_CROSS_DB = 10.0
FEWEST_DRAWS = 8
"""With more draws of the wanted links than this, fading seldom makes cross links that weak."""


UNEVEN_LINKS = (
    *change("even out", "link_gain_db"),
    *change("lower", "link_spread_db"),
    *change("check the gains in", "channel_file", "room"),
    *otherwise("set the transmit gains that `bia doctor` advises"),
    *in_lab(
        "Check the antennas and cables, even out the distances, and set the transmit gains that "
        "`bia doctor` advises."
    ),
)
WEAK_INTERFERENCE = (
    *change("raise the cross links in", "link_gain_db", "channel_file"),
    *change("even out the distances in", "room"),
    *in_lab(
        "Place the radios so that every receiver gets about the same power from every transmitter."
    ),
)


class _Group(NamedTuple):
    """Links that one cause would move together, as (receivers, transmit antennas)."""

    links: Mask
    subject: str
    nodes: tuple[str, ...]


@check(Stage.CHANNELS)
def blocked_users(evidence: Evidence) -> Iterator[Finding]:
    """Reports users who get no signal at a placement, as where a ray tracer found no path.

    Only a calculation has such placements. In a run they fail to lock, and are reported as failed.
    """
    blocked = [
        (placement, int(user))
        for placement, each in enumerate(evidence.channels, 1)
        for user in np.flatnonzero(power(each).max(axis=(1, 2, 3)) < NO_SIGNAL)
    ]
    if not blocked:
        return
    places = [f"user {user + 1} in placement {placement}" for placement, user in blocked]
    observed = (
        f"in the first {len(evidence.channels)} placements, no signal reaches "
        f"{listed(places, MOST_NAMED)}. Their rates count as zero on every curve."
    )
    nodes = evidence.receivers_of([user for _, user in blocked])
    yield Finding("blocked_users", nodes, observed, fix="Check those users' channel gains.")


@check(Stage.CHANNELS)
def uneven_links(evidence: Evidence) -> Iterator[Finding]:
    """Reports the group of links whose level differs most from the rest, removes it, and repeats.

    The test is the likelihood ratio between two mean powers and one, for exponential draws.
    External interference raises the noise, so the receivers that it has disturbed are left out.
    """
    if not (main := evidence.main):
        return
    plan, levels = evidence.plan, evidence.link_levels + 1e-9
    left = np.ones_like(plan.scheme.wanted) & evidence.undisturbed[:, None]
    separation = mode_separation(evidence.draws, plan.scheme.wanted)
    unlike = 0.0 if np.isnan(separation).all() else min(float(np.nanmean(separation)), 1)
    # Correlated modes count as one draw, and so do the passes of one receiver.
    draws = len(evidence.draws) * (1 + (plan.layout.modes - 1) * unlike**2)
    draws *= len(plan.receivers) / plan.users
    groups = list(_groups(evidence))

    def contrast(group: _Group) -> tuple[float, float]:
        """The log-likelihood ratio, and how much stronger the rest is."""
        own, rest = levels[left & group.links], levels[left & ~group.links]
        if not own.size or not rest.size:
            return 0.0, 1.0
        mean = levels[left].mean()
        score = draws * sum(part.size * np.log(mean / part.mean()) for part in (own, rest))
        # Rounding makes two complementary groups tie, so that the weaker one is reported.
        return round(float(score), 6), float(rest.mean() / own.mean())

    for _ in range(MOST_UNEVEN):
        score, weaker = contrast(group := max(groups, key=contrast))
        if score < np.log(len(groups) / FALSE_ALARM):
            return
        snr_db = decibels(float(levels[left & group.links].mean())) + main.power_db[main.top]
        weaker_db, left = decibels(weaker), left & ~group.links
        # If the wanted links are the stronger ones, `weak_interference` reports it.
        if abs(weaker_db) > UNEVEN_DB if group.nodes else weaker_db > WEAK_WANTED_DB:
            observed = (
                f"{group.subject} {abs(weaker_db):.0f} dB "
                f"{'weaker' if weaker_db > 0 else 'stronger'} than the other links: "
                f"{snr_db:z.0f} dB where the curve says {main.snr_db[main.top]:z.0f} dB."
            )
            nodes, figures = group.nodes or plan.receivers, {"weaker_db": weaker_db}
            yield Finding("uneven_links", nodes, observed, remedies=UNEVEN_LINKS, figures=figures)


def _groups(evidence: Evidence) -> Iterator[_Group]:
    plan = evidence.plan
    rows, columns = np.indices(plan.scheme.wanted.shape)
    yield _Group(plan.scheme.wanted, "the wanted links are", ())
    for n, receiver in enumerate(plan.receivers):
        yield _Group(rows % len(plan.receivers) == n, f"the links to {receiver} are", (receiver,))
    for antenna in range(plan.transmit_antennas):
        (transmitter,) = evidence.transmitters_of(antenna)
        alone = len(plan.transmitters[transmitter]) == 1
        source = transmitter if alone else f"antenna {antenna + 1} of {transmitter}"
        yield _Group(columns == antenna, f"the links from {source} are", (transmitter,))
        for user in range(plan.users):
            (receiver,) = evidence.receivers_of(user)
            role = f" as user {user + 1}" if len(plan.passes) > 1 else ""
            subject = f"the link from {source} to {receiver}{role} is"
            yield _Group((rows == user) & (columns == antenna), subject, (receiver, transmitter))


@check(Stage.CHANNELS)
def weak_interference(evidence: Evidence) -> Iterator[Finding]:
    """Reports cross links that are too weak for the slope to be a measure of alignment.

    With strong interference, no slope exceeds the certificate, and treating interference as noise
    gives no slope at all. A broadcast has no cross links to be weak.
    """
    plan, wanted, count = evidence.plan, evidence.plan.scheme.wanted, len(evidence.draws)
    if not (main := evidence.main) or wanted.all():
        return
    signs, top, levels = [], main.top, evidence.link_levels
    certified = certify(plan.scheme).dof
    if main.dof is not None and main.dof > certified + OVER_CERTIFICATE:
        signs.append(f"the slope of {main.dof:.2f} exceeds the certificate's {certified}")
    # These rates are calculated, so that they show whichever baselines were run.
    tested_db = main.power_db[top] + np.array([-20, 0]) + max(TESTED_SNR_DB - main.snr_db[top], 0)
    scheme = interference_as_noise(plan.scheme.links)
    channels = np.moveaxis(evidence.draws[..., ::4], -1, 1)
    rates = ideal_sum_rate(scheme, channels, [*tested_db, main.power_db[top]], "mmse")
    *tested, at_once = rates.mean(axis=(1, 2))
    slope, ahead = float(dof.slope(tested_db, np.array(tested))), at_once > main.sum_rate[top]
    below_db = decibels(float(levels[wanted].mean() / (levels[~wanted].mean() + 1e-30)))
    if slope > TAIL_SLOPE + 3 / (plan.users - 1) ** 2 / np.sqrt(count) and below_db > 0:
        signs.append(f"everyone sending at once keeps a slope of {slope:.2f}")
    elif below_db > WEAK_CROSS_DB and ahead and count * plan.users > FEWEST_DRAWS:
        signs.append("everyone sending at once carries more")
    if not signs:
        return
    observed = f"the cross links lie {below_db:z.0f} dB below the wanted ones, and {listed(signs)}."
    cause = "There is little interference to align, so the slope is no measure of alignment here."
    nodes, figures = plan.receivers, {"below_db": below_db}
    yield Finding(
        "weak_interference", nodes, observed, cause, remedies=WEAK_INTERFERENCE, figures=figures
    )

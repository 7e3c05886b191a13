"""How well the antenna modes separate the transmit antennas, and the findings if they do not."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy.special

from radio.arrays import Complex, Real, Whole, decibels, power
from radio.frame.ofdm import DATA
from scheme import Scheme
from scheme.rates import Errors
from testbed.config.plan import Plan
from testbed.control.lock_failures import NO_EDGE, no_lock
from testbed.errors import Finding, Remedies, change, in_lab, otherwise
from testbed.measurement.findings.evidence import Evidence, Mask, Stage, check, listed
from testbed.measurement.findings.hardware import error_level
from testbed.measurement.intervals import FALSE_ALARM, surely_above
from testbed.measurement.model import choose_modes, user_rates

NO_SIGNAL = 1e-6
"""A link whose SNR at full power is below this carries nothing, and says nothing of the modes."""

ALIKE_DB = 1.0
LOCALLY_ALIKE_DB = 4.0
"""The SNR that correlated modes may cost unreported: for all users, and for a receiver or pair."""

COMMON_FACTOR_DB = 6.0
"""Above this cost, the modes' channels are close to proportional."""

SAME_DIFFERENCE = 0.002
"""With two users, independent modes differ by less than this in one placement in 100,000."""

WEAK_MODE_DB = 3.0
"""A mode that is weaker than the others by less than this is not reported, even if significant."""

LIKE_SEPARATION = 0.2
UNEVEN_DB = 15.0
"""Limits for a single placement. With two users, fading alone passes the first one time in 10, and
the second one time in 180."""


WEAK_MODE = (
    *change("even out the modes' gains in", "channel_file"),
    *in_lab("Check that mode's antenna element, its cable and its port of the switch."),
)
CLOSE_PAIR = (
    *otherwise("move them apart in simulator.room.tx_m", "simulator.room"),
    *change("check them in", "channel_file"),
    *in_lab("Move their antennas a metre apart, on cables if one radio feeds both."),
)
LIKE_MODES = (
    *change("lower", "mode_correlation"),
    *change("raise", "switch_isolation_db"),
    *otherwise("check the modes in simulator.channel_file", "simulator.channel_file"),
    *otherwise("lengthen simulator.room.antenna_step_m", "simulator.room"),
    *in_lab(
        "Give each port of the switch its own antenna, half a wavelength from the next or with "
        "crossed polarisation. Cables of unequal length alone change nothing."
    ),
)
STALE_CHOICE = (
    *change("lower", "doppler_hz"),
    *otherwise("list fewer experiment.power_db"),
    *otherwise("lower experiment.frames_per_point", "experiment.frames_per_point"),
    *in_lab("Keep people, fans and cables still, or shorten each placement's sweep of powers."),
)


def separability(channels: Complex) -> Real:
    """(pairs of modes, antennas, antennas) from one receiver's (antennas, modes, subcarriers).

    It is sin² of the angle between two transmit antennas' (h(a), h(b)): the share of the one's
    power that is left when the other is zero-forced. A factor between the modes that is common to
    all antennas leaves it at 0. For independent Rayleigh modes it is uniform from 0 to 1.
    """
    first, second = np.transpose(list(itertools.combinations(range(channels.shape[1]), 2)))
    a, b = (channels[:, modes].swapaxes(0, 1).astype(complex) for modes in (first, second))
    both, across = power(a) + power(b), a * b.conj()
    whole = both @ both.swapaxes(1, 2)
    # Σ |a_i·b_j − a_j·b_i|² over the subcarriers, multiplied out.
    half = power(a) @ power(b).swapaxes(1, 2) - (across @ across.conj().swapaxes(1, 2)).real
    return np.asarray(((half + half.swapaxes(1, 2)) / (whole + 1e-30)).clip(1e-9, 1))


def mode_separation(channels: Complex, wanted: Mask) -> Real:
    """(receivers, transmit antennas): how well a receiver's modes separate each antenna's signal.

    `channels` is as in `Run`, and `wanted` as in `Scheme`. The figure is twice the mean
    `separability` of that antenna from the others that the receiver wants, for the most alike two
    modes: about 1 if they are independent. It is NaN for a receiver's only wanted antenna.
    """
    against = wanted[:, :, None] & ~np.eye(wanted.shape[1], dtype=bool)
    counts = against.sum(axis=1)
    sums = (_separabilities(channels).mean(axis=0) * against[:, None]).sum(axis=2)
    return np.where(counts > 0, 2 * sums.min(axis=1) / counts.clip(1), np.nan)


def worst_separation(scheme: Scheme, receiver: int, channels: Complex) -> float | None:
    """The least separation that the scheme relies on, from (antennas, its modes, subcarriers).

    It is twice the `separability`, on the scale of `mode_separation`.
    Each two antennas are separated by whichever two modes do it best. It is None for one mode.
    """
    sharing = _sharing_a_mask(scheme)[receiver] & ~np.eye(len(channels), dtype=bool)
    if channels.shape[1] < 2 or not sharing.any():
        return None
    return 2 * float(separability(channels).max(axis=0)[sharing].min())


@check(Stage.CHANNELS)
def weak_modes(evidence: Evidence) -> Iterator[Finding]:
    """Each mode that is weaker than the others at a receiver, over the placements."""
    users = np.flatnonzero(evidence.undisturbed)
    for mode, below_db in enumerate(_weakness_db(evidence, users).T, 1):
        if below_db.any():
            nodes = evidence.receivers_of(users[below_db > 0])
            others = "modes" if evidence.plan.layout.modes > 2 else "mode"
            figures = {"mode": mode, "weaker_db": float(below_db[below_db > 0].mean())}
            observed = (
                f"at {evidence.named(nodes)}, mode {mode} is {figures['weaker_db']:.0f} dB weaker "
                f"than the other {others}."
            )
            yield Finding("uneven_links", nodes, observed, remedies=WEAK_MODE, figures=figures)


@check(Stage.CHANNELS)
def like_modes(evidence: Evidence) -> Iterator[Finding]:
    """One-sided tests against independent Rayleigh modes, with a Bonferroni correction.

    For such modes −ln(separability) is exponential with mean 1, so its sums are gamma-distributed.
    Every pair of transmit antennas can show that modes are correlated, but only pairs that share a
    mask lose SNR by it. A weak mode has its own finding, and is first raised to the others' level.
    External interference corrupts the channel estimates, so disturbed receivers are left out.
    """
    plan, count = evidence.plan, len(evidence.draws)
    users = np.flatnonzero(evidence.undisturbed)
    antennas, wanted = plan.transmit_antennas, plan.scheme.wanted[users]
    receivers = len(evidence.receivers_of(users))
    if not (count and receivers) or antennas < 2 or plan.scheme.mode_count < 2:
        return
    raised = 10 ** (_weakness_db(evidence, users)[:, None, :, None] / 20)
    channels = evidence.draws[:, users] * raised
    reached = power(channels).max(axis=(3, 4))[:, :, None] >= NO_SIGNAL
    both = reached[..., None] & reached[..., None, :]
    # A pair with a blocked link gets the mean loss of independent modes, which is no evidence.
    losses = np.where(both, -np.log(_separabilities(channels)), 1).mean(axis=0)
    sharing = _sharing_a_mask(plan.scheme)[users]
    others = ~np.eye(antennas, dtype=bool)

    def alike(mean: Real, paid: Real, draws: int, tests: int, allowed_db: float) -> Mask:
        chance = scipy.special.gammaincc(draws, draws * mean)
        return np.asarray((chance < FALSE_ALARM / tests) & (_cost_db(paid) > allowed_db))

    by_pair = losses.mean(axis=(0, 1)) * others
    close = np.triu(alike(by_pair, by_pair, count * receivers, antennas**2, LOCALLY_ALIKE_DB))
    if 0 < close.sum() <= antennas // 2 and antennas > 2:
        others &= ~(close | close.T)
        close &= sharing.any(axis=0)
    else:
        close[:] = False  # If most pairs are hard to separate, the cause is in the receivers.
    if close.any():
        which = ", or ".join(f"{one} from {other}" for one, other in np.argwhere(close) + 1)
        observed = (
            f"the receivers' modes can hardly separate transmit antenna {which}, which costs "
            f"{_cost_db(by_pair[close].mean()):.0f} dB."
        )
        nodes, cause = evidence.transmitters_of(np.argwhere(close)), "They may stand together."
        yield Finding("like_modes", nodes, observed, cause, remedies=CLOSE_PAIR)
    # (receivers, antennas, antennas): each pair that includes an antenna that the receiver wants.
    seen = np.triu((wanted[:, :, None] | wanted[:, None, :]) & others)
    by_receiver, paid = (
        (losses * each[:, None]).sum(axis=(2, 3)) / each.sum(axis=(1, 2)).clip(1)[:, None]
        for each in (seen, seen & sharing)
    )
    # Of all the pairs of n antennas, only n − 1 are independent.
    draws = count * int(np.clip(seen.sum(axis=(1, 2)).min(), 1, antennas - 1))
    named = alike(by_receiver, paid, draws, by_receiver.size, LOCALLY_ALIKE_DB)
    rest, rest_paid = (np.ma.array(x, mask=named).mean(0).filled(0) for x in (by_receiver, paid))
    receivers_left = min(int((~named).sum(axis=0).min()), receivers)
    named |= alike(rest, rest_paid, draws * max(receivers_left, 1), rest.size, ALIKE_DB)
    if named.any():
        nodes = evidence.receivers_of(users[named.any(axis=1)])
        modes = _mode_pairs(plan)[(paid * named).sum(axis=0).argmax()]
        cost_db = _cost_db(paid[named].mean())
        common = cost_db > COMMON_FACTOR_DB
        how = "differ by little more than a common factor" if common else "are alike"
        observed = (
            f"at {evidence.named(nodes)}, modes {listed(modes)} {how}: separating the users costs "
            f"{cost_db:.0f} dB more than with independent modes."
        )
        figures = {"cost_db": float(cost_db)}
        yield Finding("like_modes", nodes, observed, remedies=LIKE_MODES, figures=figures)


def modes_at_one_placement(plan: Plan, receiver: str, channels: Complex) -> Finding:
    """One receiver's most alike two modes, from (frames, antennas, modes, 52) responses.

    One placement cannot tell correlated modes from fading, so any fix first asks for another.
    """
    for first, second in (pairs := _mode_pairs(plan)):
        one, other = channels[:, :, first - 1], channels[:, :, second - 1]
        difference = float(power(one - other).sum() / (power(one).sum() + power(other).sum()))
        if difference < SAME_DIFFERENCE:
            observed = (
                f"{receiver}: its modes {first} and {second} give the same channel: they differ by "
                f"{difference:.4f}."
            )
            return no_lock(observed, receiver, remedies=NO_EDGE, code="like_modes")
    observed, fix = f"{receiver}: it switches.", ""
    remedies: Remedies = ()
    if (others := ~np.eye(plan.transmit_antennas, dtype=bool)).any():
        separations = 2 * np.mean([separability(h)[:, others] for h in channels], axis=(0, 2))
        observed += (
            f" Modes {listed(pairs[separations.argmin()])} separate the users by "
            f"{separations.min():.2f} (0 alike but for a common factor, 1 independent)."
        )
        if separations.min() < LIKE_SEPARATION:
            fix = "Like modes cost SNR. See whether they stay so at another placement."
            remedies = LIKE_MODES
    strengths = power(channels).mean(axis=(0, 1, 3))
    if (uneven_db := decibels(float(strengths.max() / strengths.min()))) > UNEVEN_DB:
        observed += f" Mode {strengths.argmin() + 1} is {uneven_db:.0f} dB weaker than the best."
        fix = "If it stays so at another placement, check that element and its cable."
    return Finding("like_modes", (receiver,), observed, fix=fix, remedies=remedies)


def _weakness_db(evidence: Evidence, users: Whole) -> Real:
    """(users, modes): how far a mode lies below the others, or 0 where fading explains that.

    A mode's share of a link's power has a mean of 1/M, whatever the link's gain. Its variance is
    that of Beta(1, M − 1) for flat, independent modes, and less otherwise. Each receiver is tested
    alone and the rest together, one-sided, with a Bonferroni correction.
    """
    plan, modes = evidence.plan, evidence.plan.layout.modes
    if modes < 2 or not (len(evidence.draws) and users.size):
        return np.zeros((users.size, modes))
    powers = power(evidence.draws[:, users]).mean(axis=-1) + 1e-9
    deficit = 1 / modes - (powers / powers.sum(axis=-1, keepdims=True)).mean(axis=(0, 2))
    levels_db = 10 * np.log10(powers).mean(axis=(0, 2))
    below_db = (levels_db.mean(axis=1, keepdims=True) - levels_db) * modes / (modes - 1)
    variance = (modes - 1) / modes**2 / (modes + 1) / (len(powers) * plan.transmit_antennas)
    limit = -scipy.special.ndtri(FALSE_ALARM / (modes * (users.size + 1))) * np.sqrt(variance)
    weak = (deficit > limit) & (below_db > WEAK_MODE_DB)
    for mode in range(modes):
        rest = ~weak[:, mode]
        # The passes of one receiver count as one draw.
        if receivers := len(evidence.receivers_of(users[rest])):
            together = deficit[rest, mode].mean() > limit / np.sqrt(receivers)
            weak[:, mode] |= together & (below_db[:, mode] > WEAK_MODE_DB)
    return np.asarray(below_db * weak)


@lru_cache(maxsize=32)
def _sharing_a_mask(scheme: Scheme) -> Mask:
    """(receivers, antennas, antennas): the pairs that only a receiver's modes can separate.

    A stream that it wants then has the same slots and comb as one from the other antenna. If a
    receiver has no such stream, as in some schemes from files, all its pairs count.
    """
    groups: defaultdict[tuple[int, bytes], list[tuple[int, int]]] = defaultdict(list)
    for antenna, mask in np.argwhere(scheme.to):
        slots = (scheme.masks[antenna, mask] != 0).tobytes()
        groups[scheme.combs[antenna, mask], slots].append((antenna, scheme.to[antenna, mask] - 1))
    sharing = np.zeros((scheme.users, *[scheme.transmit_antennas] * 2), bool)
    for group in groups.values():
        for (antenna, receiver), (other, _) in itertools.permutations(group, 2):
            sharing[receiver, antenna, other] = sharing[receiver, other, antenna] = antenna != other
    sharing[~sharing.any(axis=(1, 2))] = True
    return sharing


def _separabilities(channels: Complex) -> Real:
    """(placements, receivers, pairs of modes, antennas, antennas), on every fourth subcarrier."""
    return np.array([[separability(receiver[..., ::4]) for receiver in h] for h in channels])


def _mode_pairs(plan: Plan) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(1, plan.layout.modes + 1), 2))


def _cost_db(mean_loss: Real) -> Real:
    """The SNR lost against independent modes, whose mean −ln(separability) is 1."""
    return np.asarray(10 / np.log(10) * (mean_loss - 1))


LEAST_LOSS = 0.01
"""As a share of the rate. On still channels, the estimates' noise costs under a tenth of this."""

LEAST_SNR_DB = 20.0
"""Below this, the noise in a channel estimate can make other modes look better."""


@check(Stage.PAYLOAD)
def stale_choice(evidence: Evidence) -> Iterator[Finding]:
    """Repeats each receiver's choice on the stored channels, which come from a later frame.

    External interference corrupts the channel estimates, so the disturbed receivers are left out.
    """
    plan, main = evidence.plan, evidence.main
    users = np.flatnonzero(evidence.undisturbed)
    if not (main and users.size) or max(main.snr_db) < LEAST_SNR_DB:
        return
    known = evidence.calculated or any(finding.code == "motion" for finding in evidence.found)
    if known or not (made := evidence.modes(plan.main)).size:
        return
    channels, errors = evidence.channels[..., DATA[::3]], Errors(error_level(evidence))
    fresh = choose_modes(plan, plan.main, channels, errors.level)
    best, chosen = (
        user_rates(plan.main, channels, [main.power_db[main.top]], errors, modes)[:, 0, users]
        for modes in (fresh, made)
    )
    losses = (best - chosen) / (best.mean() + 1e-30)
    if surely_above(losses, LEAST_LOSS):
        stale = losses.mean(axis=0) > LEAST_LOSS
        nodes = evidence.receivers_of(np.compress(stale, users))
        observed = (
            f"the channels at {evidence.named(nodes)} changed after the modes were chosen: "
            f"calculated, those modes carry {losses[:, stale].mean():.0%} less than a fresh "
            "choice. The gain is not that of a still room."
        )
        yield Finding("motion", nodes, observed, remedies=STALE_CHOICE)

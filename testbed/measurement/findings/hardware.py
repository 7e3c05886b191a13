"""Findings on the radios and the room: IQ image, compression, EVM, timing skew and motion.

An error that is proportional to the signal does most harm at the highest SNR of the DoF window. So
the limits named `OVER_NOISE` are multiples of the noise at that SNR. Each is set so that its fault
is reported before it lowers the slope by 0.05: see docs/findings.md.

The surveys see only the preambles. What harms the payload alone shows here: a slow switch, long
echoes, wandering carriers, or motion that the surveys took for slow.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, compress

import numpy as np
from msgspec.structs import astuple

from radio.arrays import Real, decibels
from radio.frame.error_levels import RADIO_ERROR
from radio.frame.ofdm import DATA
from radio.survey.links import FREEDOM
from radio.survey.surveyor import IDLE_SYNCS
from scheme.rates import Errors
from testbed.config.curves import Curve
from testbed.control.frame_acceptance import PREFIX_SHARE
from testbed.control.lock_failures import LEVELS, LONGER_PREFIX, SHARED_CLOCK, WANDERING
from testbed.errors import Finding, Remedies, change, in_lab, otherwise
from testbed.measurement import dof
from testbed.measurement.findings.evidence import Evidence, Mask, Stage, check
from testbed.measurement.intervals import surely_above
from testbed.measurement.model import user_rates

IMAGE_OVER_NOISE = 0.08
ERROR_OVER_NOISE = 0.22
MOTION_OVER_NOISE = 0.09
COMPRESSION_OVER_NOISE = 0.3
"""This limit applies at full power, since distortion falls faster than the signal does."""

STOCK_OVER_NOISE = 1.6 * RADIO_ERROR * 1e3
"""The total error of a link between stock radios, 2 dB above one radio's, at an SNR of 30 dB."""

SEVERE_ERROR = 20 * RADIO_ERROR
"""An error of this share of the signal is severe. At five times this, every frame is rejected."""

DEVIATIONS = 4.0
"""A faded link's error estimate is noisy, so it must be this many deviations too high."""

FIT_RESIDUE = 0.1
"""The share of each impairment that the fit attributes to the others."""

SHARE_SCATTER = 2.0
"""An amplifier's distortion depends on the frame ID, so links may differ by this factor."""

PHASE_NOISE_SHARE = 0.4
"""An error is phase noise if this share of it is in the phase. Pure phase noise gives 0.7."""

SEVERE_DOPPLER_CYCLES = 0.1
"""Beyond this many Doppler cycles in a frame, interpolating between two headers fails."""

LOCKING_SNR = 30.0
"""Below this linear SNR, an antenna's edges and a CFO are too noisy to lock on."""

SPREAD_PPM = 16.0
"""Untrimmed crystals this far apart cost four users 3% of their rate at 30 dB: docs/radios.md."""


INVERTED = (
    *otherwise("take it out of simulator.inverted", "simulator.inverted"),
    *in_lab(
        "Check that radio's driver and firmware, and any mixer or swapped I and Q cable ahead of "
        "it."
    ),
)
WEAK_LINKS = (
    *LEVELS,
    *in_lab("Check its antenna, its cable and its switch's supply, and raise the transmit gains."),
)
CRYSTALS = (
    *change("lower", "crystal_ppm", "tx_crystal_ppm", "rx_crystal_ppm"),
    *SHARED_CLOCK,
    *in_lab(
        "Give the radios one reference, with clock_source= in their addresses, or replace the one "
        "that is furthest off."
    ),
)
SKEW = (
    *otherwise("even out the antennas' delays in simulator.channel_file", "simulator.channel_file"),
    *change("lower", "delay_spread_ns"),
    *otherwise("raise frame.prefix_samples"),
    *in_lab(
        "Restart that radio, and check that its driver starts all channels with one timed write. "
        "If the skew stays, raise frame.prefix_samples beyond it, or give each antenna its own "
        "radio."
    ),
)
IMAGE = (
    *change("raise", "rx_image_db"),
    *in_lab(
        "Check radio.quadrature_tracking, and restart that radio with its antenna connected. A "
        "LimeSDR corrects its image only if radio.tx_calibration is true."
    ),
)
COMPRESSION = (
    *change("raise", "amplifier_backoff_db"),
    *otherwise("lower the transmit gain"),
    *in_lab("Lower its gain_db by 6 dB, or take out an amplifier behind it."),
)
SATURATION = (
    *otherwise("raise saturation_db in simulator.rx_defects", "simulator.rx_defects"),
    *otherwise("lower the transmit gains"),
    *in_lab(
        "Put an attenuator ahead of that receiver, take out its preamplifier, or lower the "
        "transmit gains."
    ),
)
DISTORTION = (
    *change("raise", "evm_db", "image_db", "converter_bits"),
    *change("check", "rx_defects"),
    *LONGER_PREFIX,
    *in_lab(
        "Lower the transmit gains, and check the radios' supplies and cables. For a slow switch or "
        "long echoes, raise frame.prefix_samples."
    ),
)
PHASE_NOISE = (
    *change("lower", "phase_noise_deg"),
    *in_lab("Give the radios a cleaner reference and supply, and check the reference's cable."),
)
MOTION = (
    *change("lower", "doppler_hz"),
    *otherwise("shorten frame.duration_ms"),
    *in_lab(
        "Keep people, fans and cables still while a placement is measured, or shorten "
        "frame.duration_ms."
    ),
)
PAYLOAD_ERRORS = (
    *otherwise("raise frame.prefix_samples"),
    *otherwise("set frame.training_combs to 1", "frame.training_combs"),
    *change("lower", "switch_settling_us", "delay_spread_ns"),
    *change("check", "rx_defects"),
    *in_lab(
        "Raise frame.prefix_samples, or use a faster switch. If frame.training_combs is above 1, "
        "lower it."
    ),
)


@check(Stage.RADIOS)
def inverted_or_weak(evidence: Evidence) -> Iterator[Finding]:
    """Report swapped I and Q, or weak links, from the measurement that follows a failed lock."""
    if len(evidence.channels):  # That measurement describes only the placement that failed.
        return
    last = {name: surveys[-1] for name, surveys in evidence.surveys.items() if surveys[-1].loudest}
    if nodes := tuple(name for name, survey in last.items() if survey.inverted):
        observed = f"{evidence.named(nodes)} receives a mirrored spectrum."
        cause = "Its I and Q are swapped."
        yield Finding("inverted", nodes, observed, cause, remedies=INVERTED, severe=True)
    peaks = {
        name: survey.loudest for name, survey in last.items() if name not in evidence.disturbed
    }
    if nodes := tuple(name for name, peak in peaks.items() if peak < LOCKING_SNR):
        observed = f"{evidence.named(nodes)} finds no transmitter above its noise."
        if best := max(link.level for name in nodes for link in last[name].links):
            observed = (
                f"the links to {evidence.named(nodes)} are too weak to lock on: the strongest has "
                f"an SNR of {decibels(best):z.0f} dB."
            )
        code = "uneven_links" if max(peaks.values()) > 10 * LOCKING_SNR else "weak_links"
        yield Finding(code, nodes, observed, remedies=WEAK_LINKS, severe=True)


@check(Stage.RADIOS)
def untrimmed_crystals(evidence: Evidence) -> Iterator[Finding]:
    """Report crystals that are far apart and have no trim. Trimmed ones are set between them."""
    plan, ppm = evidence.plan, evidence.crystal_ppm
    nodes = sorted((n for n in ppm if not plan.family(n).trims_crystal), key=ppm.__getitem__)
    if nodes and (spread_ppm := ppm[nodes[-1]] - ppm[nodes[0]]) > SPREAD_PPM:
        observed = (
            f"the crystals of {nodes[0]} and {nodes[-1]} lie {spread_ppm:.0f} ppm apart, and have "
            "no trim. Steering aligns the carriers but not the sample clocks, which slide by "
            f"{spread_ppm * 1e-6 * plan.layout.samples:.2f} samples in a frame, and it moves the "
            "carrier leak towards the data. Both lower the rates at high SNR."
        )
        yield Finding("crystals", (nodes[0], nodes[-1]), observed, remedies=CRYSTALS)


@check(Stage.DISTURBANCES)
def skew(evidence: Evidence) -> Iterator[Finding]:
    """Report two antennas of one radio whose timing differs by more than the prefix allows.

    The timing loop moves a radio's antennas together, so it cannot remove this. Echoes shift each
    link on its own, so the figure is the median over the receivers, at the worst placement.
    """
    plan, layout = evidence.plan, evidence.plan.layout
    for name, antennas in plan.transmitters.items():
        seen = []
        for surveys in zip(*evidence.surveys.values(), strict=False):
            rows = [s.arrivals for s in surveys if len(s.arrivals) == plan.transmit_antennas]
            arrivals = np.array(rows, float).reshape(-1, plan.transmit_antennas)
            for one, other in combinations(antennas, 2):
                lags = arrivals[:, other] - arrivals[:, one]
                if 2 * (lags := lags[np.isfinite(lags)]).size >= len(surveys):
                    lag = float(np.median(lags))
                    seen.append((abs(lag), (other, one) if lag > 0 else (one, other)))
        lag, (late, early) = max(seen, default=(0.0, (0, 0)))
        if lag > PREFIX_SHARE * layout.prefix_samples + 1:
            observed = (
                f"the transmit antennas of {name} arrive apart: antenna {late + 1} is {lag:.0f} "
                f"samples ({lag / layout.sample_rate_hz * 1e6:.3g} µs) behind antenna {early + 1}. "
                f"The cyclic prefix has {layout.prefix_samples} samples."
            )
            figures = {"lag_samples": lag, "antenna": late + 1}
            yield Finding("skew", (name,), observed, remedies=SKEW, severe=True, figures=figures)


@check(Stage.RADIOS)
def impairments(evidence: Evidence) -> Iterator[Finding]:
    """Report the impairments of the preambles, at the receivers that are not disturbed."""
    receivers = [name for name in evidence.surveys if name not in evidence.disturbed]
    if not receivers or not evidence.link_snr:
        return
    level, compression, error, jitter, change = link_sums(evidence, receivers)
    level = level + 1  # This keeps an undetected link's shares finite.
    images = np.array([np.median([each.image for each in evidence.surveys[r]]) for r in receivers])
    distinct = images > FIT_RESIDUE * error.sum(axis=1) / level.sum(axis=1)
    yield from _image(evidence, receivers, images * distinct)
    yield from (motion := list(_motion(evidence, receivers, level, change)))
    surveys = np.array([[len(evidence.surveys[name])] for name in receivers])
    variance = (error + surveys) ** 2 / (
        surveys * IDLE_SYNCS * FREEDOM
    )  # The error includes noise.
    yield from _compression(evidence, receivers)
    error = error - FIT_RESIDUE * (compression.clip(0) + images.clip(0)[:, None] * level)
    if not any(finding.severe for finding in motion):  # Motion adds to the measured error.
        allowed = ERROR_OVER_NOISE * (2 if motion else 1) / evidence.top_snr
        yield from _quality(evidence, receivers, level, error, variance, jitter, allowed)


def link_sums(evidence: Evidence, receivers: Sequence[str]) -> Real:
    """(fields of `LinkQuality`, receivers, transmit antennas), summed over the surveys."""
    sums = [
        np.sum([[astuple(link) for link in each.links] for each in evidence.surveys[name]], axis=0)
        for name in receivers
    ]
    return np.moveaxis(np.array(sums), -1, 0)


def error_level(evidence: Evidence) -> float:
    """The radios' own errors as a share of the signal, over all measured links."""
    if not evidence.link_snr:
        return 0.0
    level, _, error, _, _ = link_sums(evidence, list(evidence.surveys)).sum(axis=(1, 2))
    return max(float(error / level), 0.0)


def doppler_hz(level: Real, change: Real) -> Real:
    """In Clarke's model the envelope's rms rate of change is π · f_D · rms, whatever the CFO."""
    return np.asarray(np.sqrt(np.maximum(change, 0) / level) / np.pi)


def _error(
    code: str, nodes: tuple[str, ...], observed: str, cause: str, remedies: Remedies, share: float
) -> Finding:
    """The finding for an error that is this `share` of the signal."""
    severe, figures = share > SEVERE_ERROR, {"below_db": -decibels(share)}
    return Finding(code, nodes, observed, cause, severe=severe, remedies=remedies, figures=figures)


def _image(evidence: Evidence, receivers: Sequence[str], shares: Real) -> Iterator[Finding]:
    if nodes := tuple(compress(receivers, shares * evidence.top_snr > IMAGE_OVER_NOISE)):
        worst = float(shares.max())
        observed = (
            f"{evidence.named(nodes)} has an IQ image: each subcarrier's mirror lies only "
            f"{-decibels(worst):z.0f} dB below it."
        )
        yield _error("image", nodes, observed, "", IMAGE, worst)


def _compression(evidence: Evidence, receivers: Sequence[str]) -> Iterator[Finding]:
    """Report nonlinear distortion, and attribute it to a transmitter or to a receiver.

    A transmitter's distortion is the same share of its signal at every receiver and placement. A
    receiver's grows with the received power, so only the strongest links show it.
    """
    surveys = [(name, each) for name in receivers for each in evidence.surveys[name]]
    rows = np.array([[astuple(link) for link in each.links] for _, each in surveys])
    level, distortion, error, _, _ = np.moveaxis(rows, -1, 0)  # Each is (surveys, antennas).
    level, distortion = level + 1, distortion - FIT_RESIDUE * error
    # This is the whole error's variance, with the noise. The distortion's own is a fiftieth of it.
    variance = (error + 1) ** 2 / (IDLE_SYNCS * FREEDOM)

    def harmful(part: Real, links: Mask) -> float:
        share = float(part[links].sum() / level[links].sum())
        significant = part[links].sum() > np.sqrt(variance[links].sum())
        return share if significant and share * evidence.link_snr > COMPRESSION_OVER_NOISE else 0.0

    # A link that is too weak to show the distortion does not count against the transmitter.
    upper_bound = distortion + np.sqrt(variance) / 2
    weaker = level <= np.median(level, axis=0)
    on_weaker = (upper_bound * weaker).sum(axis=0) / (level * weaker).sum(axis=0)
    on_half = np.quantile(upper_bound / level, 0.5, axis=0, method="lower")
    bound = SHARE_SCATTER * np.minimum(on_weaker, on_half).clip(0)
    on_every_link = distortion.sum(axis=0) <= bound * level.sum(axis=0)
    names, antennas = np.meshgrid([n for n, _ in surveys], range(len(bound)), indexing="ij")
    sent = np.array([harmful(distortion, antennas == n) for n in range(len(bound))]) * on_every_link
    if sent.any():
        nodes, worst = evidence.transmitters_of(np.flatnonzero(sent)), float(sent.max())
        observed = (
            f"the signal of {evidence.named(nodes)} has distortion that follows its envelope, only "
            f"{-decibels(worst):z.0f} dB below it at full power."
        )
        cause = ""
        if len(surveys) > 1:
            cause = "It is alike on weak and strong links, so the amplifier is in compression."
        yield _error("compression", nodes, observed, cause, COMPRESSION, worst)
    excess = (distortion - bound * level).clip(0) * (sent == 0)
    received = np.array([harmful(excess, names == name) for name in receivers])
    if nodes := tuple(compress(receivers, received)):
        worst = float(received.max())
        observed = (
            f"{evidence.named(nodes)} has distortion that follows the envelope, only "
            f"{-decibels(worst):z.0f} dB below the signal at full power."
        )
        cause = "The same signals are cleaner on other links, so the receiver saturates."
        yield _error("compression", nodes, observed, cause, SATURATION, worst)


def _quality(
    evidence: Evidence,
    receivers: Sequence[str],
    level: Real,
    error: Real,
    variance: Real,
    jitter: Real,
    allowed: float,
) -> Iterator[Finding]:
    """Report an EVM above `allowed`, a share of the signal. Arrays are (receivers, antennas).

    It is attributed to the transmitters or to the receivers, whichever have the worse single node.
    The finding names every node of that side whose error is within 3 dB of the worst.
    """

    def shares(axis: int) -> Real:
        share = error.sum(axis) / level.sum(axis)
        deviation = np.sqrt(variance.sum(axis)) / level.sum(axis)
        significant = share - DEVIATIONS * deviation > STOCK_OVER_NOISE / evidence.top_snr
        return np.asarray(np.where(significant, share, np.minimum(share, allowed)))

    by_antenna, by_receiver = shares(0), shares(1)
    if (worst := float(max(by_antenna.max(), by_receiver.max()))) <= allowed:
        return
    if min(by_antenna.min(), by_receiver.min()) > worst / 2:
        nodes, where = evidence.plan.nodes, "on every link"
        if (worst := float(error.sum() / level.sum())) <= allowed:
            return
    elif by_antenna.max() > by_receiver.max():
        nodes = evidence.transmitters_of(np.flatnonzero(by_antenna > max(allowed, worst / 2)))
        where = f"from {evidence.named(nodes)}"
    else:
        nodes = tuple(compress(receivers, by_receiver > max(allowed, worst / 2)))
        where = f"at {evidence.named(nodes)}"
    observed = (
        f"the signal's quality is poor {where}: its error lies only {-decibels(worst):z.0f} dB "
        "below it."
    )
    cause, remedies = "", DISTORTION
    if jitter.sum() > PHASE_NOISE_SHARE * error.sum():
        cause = f"It is phase noise, about {np.degrees(np.sqrt(worst)):.2g}° rms."
        remedies = PHASE_NOISE
    yield _error("quality", nodes, observed, cause, remedies, worst)


def _motion(
    evidence: Evidence, receivers: Sequence[str], level: Real, change: Real
) -> Iterator[Finding]:
    """Report Doppler. One receiver's estimate is noisy, so it is averaged with that of all."""
    own_hz, all_hz = (doppler_hz(level.sum(axis), change.sum(axis)) for axis in (1, None))
    shifts_hz, layout = np.sqrt((own_hz**2 + all_hz**2) / 2), evidence.plan.layout
    # The mean square error of linear interpolation between headers, and the change between slots.
    curvature = (2 * np.pi * shifts_hz * layout.frame_s) ** 4 * 3 / 8 / 120
    slots = (2 * np.pi * shifts_hz * layout.symbol_s * layout.symbols_per_slot) ** 2
    if (fast := (curvature + slots) * evidence.top_snr > MOTION_OVER_NOISE).any():
        nodes = tuple(compress(receivers, fast))
        typical_hz = float(np.sqrt(np.mean(own_hz[fast] ** 2)))
        observed = (
            f"the channels at {evidence.named(nodes)} change too fast to follow: about "
            f"{typical_hz:.2g} Hz of Doppler."
        )
        severe = typical_hz * layout.frame_s > SEVERE_DOPPLER_CYCLES
        figures = {"doppler_hz": typical_hz}
        yield Finding("motion", nodes, observed, remedies=MOTION, severe=severe, figures=figures)


LEAST_SLOPE = 0.025
STOCK_SLOPE = 0.01
"""Half of the loss that must be named, and what estimation and steering cost a stock bench."""

SHORTFALL_FALSE_ALARM = 0.01
MOVING_HZ = 2.0
"""A Doppler estimate above this is motion, and no longer the estimator's noise."""

WANDER_OVER_NOISE = 0.1
"""Leakage of this share of the noise, at the top of the window, costs 0.4 dB."""


@check(Stage.PAYLOAD)
def shortfall(evidence: Evidence) -> Iterator[Finding]:
    """Report a slope below the predicted one, if no earlier finding accounts for it.

    The gap must be large, and pass a one-sided t-test over placements unless the CFOs show why.
    """
    plan, main, count = evidence.plan, evidence.main, len(evidence.channels)
    if evidence.found or plan.main.own_name:
        return
    if not (main and main.dof is not None and count > 1 and evidence.link_snr):
        return
    level, *_, change = link_sums(evidence, list(evidence.surveys)).sum(axis=(1, 2))
    power_db, fitted = np.array(main.fitted_power_db), main.fitted
    measured = evidence.rates(plan.main)[:, fitted]
    gaps = predicted_rates(evidence, plan.main, power_db, error_level(evidence)) - measured
    slopes = dof.slope(power_db, gaps.sum(axis=2))
    slope, moving_hz = float(slopes.mean()), float(doppler_hz(level, change))
    cost = f"the slope is {slope:.2f} less than the channels and the preambles' errors predict"
    if slope < LEAST_SLOPE:
        return
    if moving_hz > MOVING_HZ:
        if surely_above(slopes, LEAST_SLOPE, SHORTFALL_FALSE_ALARM):  # Tracking costs some slope.
            observed = f"{cost}, and the channels change at about {moving_hz:.2g} Hz of Doppler."
            yield Finding("motion", plan.receivers, observed, remedies=MOTION)
    elif nodes := _wandering(evidence):
        worst_hz = max(evidence.cfo_rms_hz.values())
        observed = (
            f"{cost}: the carrier of {evidence.named(nodes)} wanders from the first transmitter's "
            f"faster than it is steered, by up to {worst_hz:.2g} Hz rms."
        )
        yield Finding("wander", nodes, observed, remedies=WANDERING)
    elif surely_above(slopes, STOCK_SLOPE, SHORTFALL_FALSE_ALARM):
        # A slow switch, long echoes and short training all look like this, so no cause is named.
        observed = f"{cost}, so the payload has errors that the preambles do not show."
        yield Finding("quality", plan.receivers, observed, remedies=PAYLOAD_ERRORS)


def predicted_rates(evidence: Evidence, curve: Curve, power_db: Real, error: float) -> Real:
    """(placements, powers, users), with errors of `error` times the power that arrives."""
    channels = evidence.channels[..., DATA[::4]]
    return user_rates(curve, channels, power_db, Errors(error), evidence.modes(curve))


def _wandering(evidence: Evidence) -> tuple[str, ...]:
    """A residual CFO of Δf leaks interference as (2π · Δf · t)², where t is half a block."""
    layout = evidence.plan.layout
    half_block_s = layout.block_slots * layout.slot_samples / layout.sample_rate_hz / 2
    limit_hz = np.sqrt(WANDER_OVER_NOISE / evidence.top_snr) / (2 * np.pi * half_block_s)
    return tuple(name for name, rms_hz in evidence.cfo_rms_hz.items() if rms_hz > limit_hz)

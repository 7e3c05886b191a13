"""Findings on the radios and the room: IQ image, compression, EVM, timing skew and motion.

An error that is proportional to the signal does most harm at the highest SNR of the DoF window. So
the limits named `OVER_NOISE` are multiples of the noise at that SNR. Each is set so that its fault
is reported before it lowers the slope by 0.05: see docs/findings.md.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, compress

import numpy as np
from msgspec.structs import astuple

from radio.arrays import Real, decibels
from radio.frame.error_levels import RADIO_ERROR
from radio.survey.links import FREEDOM
from radio.survey.surveyor import IDLE_SYNCS
from testbed.control.frame_acceptance import PREFIX_SHARE
from testbed.errors import Finding
from testbed.measurement.findings import fixes
from testbed.measurement.findings.evidence import Evidence, Mask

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


def inverted_or_weak(evidence: Evidence, disturbed: set[str]) -> Iterator[Finding]:
    """Report swapped I and Q, or weak links, from the measurement that follows a failed lock."""
    plan = evidence.plan
    last = {name: surveys[-1] for name, surveys in evidence.surveys.items() if surveys[-1].loudest}
    if nodes := tuple(name for name, survey in last.items() if survey.inverted):
        observed = f"{evidence.named(nodes)} receives a mirrored spectrum."
        cause = "Its I and Q are swapped."
        yield Finding("inverted", nodes, observed, cause, fixes.INVERTED.on(plan), severe=True)
    peaks = {name: survey.loudest for name, survey in last.items() if name not in disturbed}
    if nodes := tuple(name for name, peak in peaks.items() if peak < LOCKING_SNR):
        observed = f"{evidence.named(nodes)} finds no transmitter above its noise."
        if best := max(link.level for name in nodes for link in last[name].links):
            observed = (
                f"the links to {evidence.named(nodes)} are too weak to lock on: the strongest has "
                f"an SNR of {decibels(best):z.0f} dB."
            )
        code = "uneven_links" if max(peaks.values()) > 10 * LOCKING_SNR else "weak_links"
        yield Finding(code, nodes, observed, fix=fixes.WEAK_LINKS.on(plan), severe=True)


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
        yield Finding("crystals", (nodes[0], nodes[-1]), observed, fix=fixes.CRYSTALS.on(plan))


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
            yield Finding("skew", (name,), observed, fix=fixes.SKEW.on(plan), severe=True)


def impairments(evidence: Evidence, disturbed: set[str]) -> Iterator[Finding]:
    """Report the impairments of the preambles, at the receivers that are not `disturbed`."""
    receivers = [name for name in evidence.surveys if name not in disturbed]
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


def _image(evidence: Evidence, receivers: Sequence[str], shares: Real) -> Iterator[Finding]:
    if nodes := tuple(compress(receivers, shares * evidence.top_snr > IMAGE_OVER_NOISE)):
        worst, fix = float(shares.max()), fixes.IMAGE.on(evidence.plan)
        observed = (
            f"{evidence.named(nodes)} has an IQ image: each subcarrier's mirror lies only "
            f"{-decibels(worst):z.0f} dB below it."
        )
        yield Finding("image", nodes, observed, fix=fix, severe=worst > SEVERE_ERROR)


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
        cause, fix = "", fixes.COMPRESSION.on(evidence.plan)
        if len(surveys) > 1:
            cause = "It is alike on weak and strong links, so the amplifier is in compression."
        yield Finding("compression", nodes, observed, cause, fix, worst > SEVERE_ERROR)
    excess = (distortion - bound * level).clip(0) * (sent == 0)
    received = np.array([harmful(excess, names == name) for name in receivers])
    if nodes := tuple(compress(receivers, received)):
        worst, fix = float(received.max()), fixes.SATURATION.on(evidence.plan)
        observed = (
            f"{evidence.named(nodes)} has distortion that follows the envelope, only "
            f"{-decibels(worst):z.0f} dB below the signal at full power."
        )
        cause = "The same signals are cleaner on other links, so the receiver saturates."
        yield Finding("compression", nodes, observed, cause, fix, worst > SEVERE_ERROR)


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
    cause, fix = "", fixes.DISTORTION
    if jitter.sum() > PHASE_NOISE_SHARE * error.sum():
        cause = f"It is phase noise, about {np.degrees(np.sqrt(worst)):.2g}° rms."
        fix = fixes.PHASE_NOISE
    yield Finding("quality", nodes, observed, cause, fix.on(evidence.plan), worst > SEVERE_ERROR)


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
        yield Finding("motion", nodes, observed, fix=fixes.MOTION.on(evidence.plan), severe=severe)

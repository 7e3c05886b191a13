"""Each link's level, clipping, and the transmit gains that balance the links."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from msgspec.structs import astuple

from radio.arrays import Real, decibels
from radio.frame.error_levels import RADIO_ERROR
from radio.receive.acquisition import SEARCH_PPM
from testbed.commands.doctor.outcomes import checked, skipped
from testbed.commands.doctor.trial import Trial, View
from testbed.config.run_plan import RunPlan
from testbed.control.lock_failures import FOR_LOSS
from testbed.errors import Finding, Outcome
from testbed.measurement.findings import fixes
from testbed.protocol import loss_reasons

TARGET_DB = 40.0
"""Twelve bits allow this much back-off, and a radio's own errors lie about this far down."""

TOLERANCE_DB = 6.0
"""Closer than this, one placement cannot tell a wrong gain from fading."""

FOREIGN_SHARE = 0.05
"""A single burst costs three of the hundred recent frames, so more means that it recurs."""

BENCH_TOO_WEAK_DB = 20.0
ANTENNA_TOO_WEAK_DB = 30.0
"""Fading alone takes the mean of all links, or of one antenna's, this far below the target in
about one placement in a million."""

MIXER_RESOLUTION = 1e-6
"""Of the signal: the filters' ringing hides an image or a leakage that is weaker than this."""

MIXER_NOISE = 10.0
"""Noise scatters a survey's sums by about 2.5, and a fault must exceed four times that."""

_HIDE_MIXERS = ("image", "tone", "bursts", "switch")
_OUT_OF_RANGE = (
    f"Otherwise a crystal may lie outside the search's ±{SEARCH_PPM:g} ppm: restart the radio."
)


def check_levels(trial: Trial) -> Iterator[Finding]:
    """One finding for each receiver's links, then one for the transmit gains."""
    plan = trial.plan
    if trial.lock_failures and not any(view.reports for view in trial.views.values()):
        if trial.coordinator.bring_up.crystal_ppm and not plan.bench.sync.closed_loop:
            yield skipped("levels", "", "the carriers are too far apart")
        else:
            found = trial.lock_failures[0]
            yield replace(found, code="levels", fix=f"{found.fix} {_OUT_OF_RANGE}")
        return
    rows = []
    for node, view in trial.views.items():
        if not view.reports:
            yield skipped("levels", node, "it followed no frame")
        elif view.clips:
            observed = f"it clips even at a receive gain of {view.statuses[-1].gain_db:g} dB."
            fix = "Lower the transmit gains by 20 dB, or move the antennas apart."
            yield checked("levels", node, observed, fix, fails=True)
        else:
            rows.append(view.link_snr(plan.layout))
            yield _links(plan, node, view, rows[-1])
    if rows:
        yield _gains(plan, np.mean(rows, axis=0))
    else:
        yield skipped("gains", "", "no link was measured")


def _links(plan: RunPlan, node: str, view: View, snr: Real) -> Finding:
    levels = ", ".join(f"{decibels(link):z.0f}" if link >= 1 else "under 0" for link in snr)
    observed = (
        f"SNR {levels} dB from antennas 1 to {snr.size}, at a receive gain of "
        f"{view.statuses[-1].gain_db:g} dB."
    )
    if view.channels and (share := view.share(loss_reasons.FOREIGN)) > FOREIGN_SHARE:
        observed += f" {share:.0%} of its frames hold foreign energy."
        return checked("levels", node, observed, FOR_LOSS[loss_reasons.FOREIGN].on(plan))
    return checked("levels", node, observed)


def _gains(plan: RunPlan, snr: Real) -> Finding:
    """`snr` is each transmit antenna's mean over the receivers."""
    target_db = max(TARGET_DB, plan.bench.experiment.window_db[1])
    short_db = target_db - 10 * np.log10(snr)
    stated_db, limits_db = np.zeros(plan.transmit_antennas), np.zeros((plan.transmit_antennas, 2))
    for entry, antennas in zip(plan.bench.transmitters, plan.transmitters.values(), strict=True):
        stated_db[list(antennas)] = entry.gain_db
        limits = plan.bench.family(entry).known_limits(real=plan.bench.backend == "lab")
        limits_db[list(antennas)] = np.trunc(limits.tx_gain_db)
    wanted_db = np.rint(stated_db + short_db)
    gains_db = wanted_db.clip(*limits_db.T).astype(int)
    settings = " ".join(
        f"--set 'transmitters.{n}.gain_db={gains_db[list(antennas)].tolist()}'"
        for n, antennas in enumerate(plan.transmitters.values(), 1)
    )
    fix = f"For {target_db:g} dB from each: {settings}"
    if (beyond := np.flatnonzero(wanted_db > limits_db[:, 1]) + 1).size:
        fix = (
            f"Full gain is too low for antenna {', '.join(map(str, beyond))}: check the antennas "
            f"and cables, or move them closer. Nearest to {target_db:g} dB from each: {settings}"
        )
    mean_db = decibels(float(snr.mean()))
    means = ", ".join(f"{max(target_db - short, 0):.0f}" for short in short_db)
    observed = f"the signals arrive with {means} dB on average."
    if mean_db < target_db - BENCH_TOO_WEAK_DB or short_db.max() > ANTENNA_TOO_WEAK_DB:
        return checked("gains", "", f"{observed} That is too weak.", fix, fails=True)
    outcome = Outcome.WARNED if np.abs(short_db).max() > TOLERANCE_DB else Outcome.PASSED
    return Finding("gains", (), observed, fix=fix, outcome=outcome)


def mixer_levels_db(trial: Trial, excluded: Collection[str]) -> tuple[float, float] | None:
    """How far the transmitters' IQ image and LO leakage lie below their signal at full power.

    It is measured at the receivers that are not `excluded`, and is None if noise would hide it.
    """
    measured = [
        astuple(survey.mixers)
        for node, surveys in trial.evidence.surveys.items()
        for survey in surveys
        if survey.mixers and node not in excluded
    ]
    tone, image, tone_step, leakage_step = np.reshape(measured, (-1, 4)).sum(axis=0)
    if min(tone, tone_step) * RADIO_ERROR <= MIXER_NOISE * len(measured) ** 0.5:
        return None
    shares = np.maximum([image / tone, leakage_step / tone_step], MIXER_RESOLUTION)
    return -decibels(shares[0]), -decibels(shares[1])


def check_mixers(trial: Trial, causes: list[Finding]) -> Finding:
    """Whether calibrating would help. `causes` are the findings that may disturb a receiver."""
    excluded = {node for cause in causes if cause.code in _HIDE_MIXERS for node in cause.nodes}
    if not (levels_db := mixer_levels_db(trial, excluded)):
        return skipped("mixers", "", "noise or the receivers' own errors would hide them")
    observed = (
        f"the transmitters' IQ image is about {levels_db[0]:.0f} dB below their signal, and their "
        f"LO leakage about {levels_db[1]:.0f} dB."
    )
    if min(levels_db) >= -decibels(RADIO_ERROR):
        return checked("mixers", "", f"{observed} Neither exceeds a radio's other errors.")
    fix = fixes.CALIBRATED if trial.plan.bench.radio.tx_calibration else fixes.UNCALIBRATED
    return checked("mixers", "", observed, fix.on(trial.plan))

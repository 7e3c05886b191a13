"""The checks of a trial on the air: levels, mixers, streams, clocks, antennas, lock and gain."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np
from msgspec.structs import astuple

from radio.arrays import Real, decibels
from radio.families import module_at
from radio.frame.error_levels import RADIO_ERROR
from radio.receive.acquisition import SEARCH_PPM
from testbed.commands.doctor.trial import Trial, View, checked, failure, skipped
from testbed.config.run_plan import RunPlan
from testbed.control.lock_failures import (
    FOR_LOSS,
    antenna_failure,
)
from testbed.errors import Finding, Outcome, change, in_lab
from testbed.measurement.findings.method import error_floor
from testbed.measurement.findings.modes import modes_at_one_placement
from testbed.measurement.summarising import scheme_warnings
from testbed.protocol.messages import Loss
from testbed.report import wording

TARGET_DB = 40.0
"""The SNR to aim for. Twelve bits allow this much back-off, and a radio's EVM is about −40 dB."""

TOLERANCE_DB = 6.0
"""One placement cannot tell a gain error that is smaller than this from fading."""

INTERFERED_SHARE = 0.05
"""One burst costs three of the last 100 frames, so a larger share means that bursts recur."""

BENCH_TOO_WEAK_DB = 20.0
ANTENNA_TOO_WEAK_DB = 30.0
"""Fading alone takes the mean of all links, or of one antenna's, this far below the target in
about one placement in a million."""

MIXER_RESOLUTION = 1e-6
"""The filters' ringing hides an image or a leakage that is under this share of the signal."""

MIXER_NOISE = 10.0
"""Four deviations of the noise in one diagnostic measurement's `MixerErrors`."""

_HIDE_MIXERS = ("image", "tone", "bursts", "switch")
_OUT_OF_RANGE = (
    f"Otherwise a crystal may lie outside the search's ±{SEARCH_PPM:g} ppm: restart the radio."
)

RESONATOR_PPM = 5000.0
"""The usual tolerance of a ceramic resonator, ±0.5%."""

VISIBLE_SNR = 10.0
"""Below this SNR, an antenna that switches may show no detectable edge."""

_OVERLOADED = (
    "The host or its USB link does not keep up. Close other programs, spread the radios over USB "
    "controllers or hosts, raise radio.queued_buffers, or lower radio.sample_rate_hz."
)


CALIBRATED = (
    *change("raise", "image_db", "carrier_leak_db"),
    *in_lab(
        "The radios have calibrated already. Let them warm up, check that their antennas are "
        "connected, and exchange them one at a time."
    ),
)
UNCALIBRATED = (
    *change("raise", "image_db", "carrier_leak_db"),
    *in_lab(
        "Calibrating would help. Set radio.tx_calibration = true, if your licence or your "
        "shielding allows each radio a short burst at full output."
    ),
)


def check_levels(trial: Trial) -> Iterator[Finding]:
    """One finding for each receiver's links, then one for the transmit gains."""
    plan = trial.plan
    if trial.lock_failures and not any(view.reports for view in trial.views.values()):
        if trial.coordinator.bring_up.crystal_ppm and not plan.bench.sync.closed_loop:
            yield skipped("levels", "", "the carriers are too far apart")
        else:
            found = trial.lock_failures[0]
            yield replace(found, code="levels", fix=f"{found.fix} {_OUT_OF_RANGE}", remedies=())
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
    if view.channels and (share := view.share(Loss.INTERFERENCE)) > INTERFERED_SHARE:
        observed += f" {share:.0%} of its frames hold external interference."
        return checked("levels", node, observed, FOR_LOSS[Loss.INTERFERENCE])
    return checked("levels", node, observed)


def _gains(plan: RunPlan, snr: Real) -> Finding:
    """Advise the gains that give the target SNR. `snr` is each transmit antenna's mean."""
    target_db = max(TARGET_DB, plan.bench.experiment.window_db[1])
    shortfall_db = target_db - 10 * np.log10(snr)
    stated_db, limits_db = np.zeros(plan.transmit_antennas), np.zeros((plan.transmit_antennas, 2))
    for entry, antennas in zip(plan.bench.transmitters, plan.transmitters.values(), strict=True):
        stated_db[list(antennas)] = entry.gain_db
        limits = plan.bench.family(entry).known_limits(real=plan.bench.backend == "lab")
        limits_db[list(antennas)] = np.trunc(limits.tx_gain_db)
    wanted_db = np.rint(stated_db + shortfall_db)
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
    means = ", ".join(f"{max(target_db - short, 0):.0f}" for short in shortfall_db)
    observed = f"the signals arrive with {means} dB on average."
    if mean_db < target_db - BENCH_TOO_WEAK_DB or shortfall_db.max() > ANTENNA_TOO_WEAK_DB:
        return checked("gains", "", f"{observed} That is too weak.", fix, fails=True)
    outcome = Outcome.WARNED if np.abs(shortfall_db).max() > TOLERANCE_DB else Outcome.PASSED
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
    fix = CALIBRATED if trial.plan.bench.radio.tx_calibration else UNCALIBRATED
    return checked("mixers", "", observed, fix)


def check_streams(trial: Trial) -> Iterator[Finding]:
    """Check for lost samples by the radios' flags, and by the frames' timing where no flag rose."""
    plan, span_s = trial.plan, trial.coordinator.nodes.now_s - (trial.followed_from_s or 0.0)
    gaps = [
        checked("streams", node, f"{count} {kind}(s) in {span_s:.1f} s.", _OVERLOADED, fails=True)
        for (kind, node), count in trial.events.items()
        if kind in ("underflow", "overflow")
    ]
    if not gaps:
        for node, count in trial.broken_frames.items():
            observed = f"it lost the timing for {count} frame(s), although no radio flagged a gap."
            fix = f"If interference covered them, find a quieter carrier. Otherwise: {_OVERLOADED}"
            gaps.append(checked("streams", node, observed, fix, fails=True))
    if trial.error and not trial.lock_failures:
        gaps.append(failure("node", "", trial.error))
    rate = f"{plan.layout.sample_rate_hz / 1e6:g} MS/s"
    observed = f"{len(plan.nodes)} radios at {rate} for {span_s:.1f} s without a gap."
    if unreported := [
        node
        for node in plan.transmitters
        if not module_at(plan.entry(node).uri or "").reports_underflows
    ]:
        observed += (
            f" The radio of {' and of '.join(unreported)} does not report a short underflow, "
            "so only the frames' timing was checked for one."
        )
    yield from gaps or [checked("streams", "", observed)]


def check_boards(trial: Trial) -> Iterator[Finding]:
    """Measure each controller's clock error from the switching edges in the samples."""
    for node, view in trial.views.items():
        if reboots := trial.events["reboot", node]:
            observed = f"its controller restarted {reboots} time(s)."
            fix = "Check its USB cable and supply, and that no other program opens its port."
            yield checked("board", node, observed, fix, fails=True)
        elif not view.switches:
            yield skipped(
                "board", node, "its clock can be measured only while the antenna is locked"
            )
        else:
            ppm = view.statuses[-1].controller_ppm
            observed = f"its controller's clock is off by {ppm:+z.0f} ppm."
            fix = f"A resonator keeps within {RESONATOR_PPM:.0f} ppm. Try another board."
            yield checked("board", node, observed, fix if abs(ppm) > RESONATOR_PPM else "")


def check_crystals(trial: Trial) -> Iterator[Finding]:
    """Measure each crystal against the mean of all, since the bench has no better reference."""
    errors_ppm = trial.coordinator.bring_up.crystal_ppm
    if not errors_ppm:
        yield skipped("crystal", "", "not every radio was found on the air")
    for node, ppm in errors_ppm.items():
        cfo_hz, fix = ppm * 1e-6 * trial.plan.carrier_hz, ""
        observed = f"{ppm:+z.2f} ppm ({cfo_hz:+z,.0f} Hz) from the mean of all."
        furthest_ppm = max(abs(ppm - other) for other in errors_ppm.values())
        family = trial.plan.family(node)  # Crystals without a trim have another check.
        if family.trims_crystal and min(abs(ppm), furthest_ppm / 2) > family.crystal_ppm:
            fix = f"That is beyond any {family.label}. Restart it, to restore its xo_correction."
        yield checked("crystal", node, observed, fix)


def check_antennas(trial: Trial) -> Iterator[Finding]:
    """Check in the samples that each antenna switches. An acknowledgement does not prove it."""
    for node, view in trial.views.items():
        if not view.reports or view.clips:
            yield skipped("antenna", node, "its receiver has no clean frames")
        elif view.switches:
            found = modes_at_one_placement(trial.plan, node, np.array(view.channels))
            outcome = found.outcome if found.fix or found.remedies else Outcome.PASSED
            yield replace(found, code="antenna", outcome=outcome)
        elif not trial.lock_failures:
            yield skipped("antenna", node, "the streams ended before it could lock")
        elif view.link_snr(trial.plan.layout).sum() < VISIBLE_SNR:
            yield skipped("antenna", node, "its links are too weak to show an edge")
        else:
            found = antenna_failure(node, view.statuses[-1].antenna)
            yield replace(found, code="antenna")


def check_lock(trial: Trial, explained: bool) -> Finding:
    """Whether all loops hold at once. If `explained`, another check has found why they do not."""
    if trial.error and explained:
        return skipped("lock", "", "a failure above comes first")
    if trial.lock_failures:
        return replace(trial.lock_failures[0], code="lock")
    totals = trial.totals
    locked_s = next(time_s for time_s, event in totals.events if event.kind == "locked")
    observed = f"locked after {locked_s:.1f} s"
    if cfo_rms_hz := totals.loop_rms("carrier_hz"):
        observed += f", with the carriers within {max(cfo_rms_hz.values()):.1f} Hz rms"
    if unlocks := trial.events["unlocked", ""]:
        warm_up = "Let the radios warm up, and keep the room still."
        fix = "Fix the failures above first." if explained else warm_up
        return checked("lock", "", f"{observed}. It was lost {unlocks} time(s).", fix)
    return checked("lock", "", f"{observed}.")


_HARDWARE = "The hardware's errors take the gain: let the radios warm up, and balance the links."
_CHANNELS = "These channels hold no gain: balance the links, and make the modes less alike."
_MORE_ANTENNAS = " Four antennas win far more often than two."


def check_gain(trial: Trial) -> Iterator[Finding]:
    """Sum rates at the top of the window, as decoded and as ideal hardware would give them."""
    summary = trial.summary
    if trial.error or not (summary.curves and summary.best.gain and summary.best.net_gain):
        yield skipped("forecast", "", "the placement was not measured")
        return
    plan, best, top = trial.plan, summary.best, summary.best.top
    gain, net_gain = summary.best.gain, summary.best.net_gain
    baseline = summary.curves[gain.over]
    observed = (
        f"{best.sum_rate[top]:.2f} bit at {best.snr_db[top]:.0f} dB against "
        f"{baseline.sum_rate[top]:.2f} for {baseline.label}, the best baseline: a gain of "
        f"{gain.ratio:.2f} ×, and {net_gain.ratio:.2f} × after the header. Ideal hardware would "
        f"give {best.ideal_sum_rate[top]:.2f} against {baseline.ideal_sum_rate[top]:.2f} on these "
        f"channels. {wording.verdict(summary)}"
    )
    if undecodable := scheme_warnings(plan):
        fix = f"{undecodable[0]} Choose another scheme."
    elif Fraction(best.certified_dof) <= 1:
        fix = (
            f"A scheme of {best.certified_dof} DoF checks the wiring, but cannot beat TDMA's slope."
        )
    elif gain.ratio > 1:  # The header is no fault of the hardware, which the doctor checks.
        fix = ""
    elif best.ideal_sum_rate[top] > baseline.ideal_sum_rate[top]:
        fix = _HARDWARE
    else:
        fix = _CHANNELS + (_MORE_ANTENNAS if plan.layout.modes < 4 else "")
    yield checked("forecast", "", observed, fix)

    observed = f"no error floor shows up to {best.snr_db[-1]:.0f} dB."
    if (floor_db := summary.main.floor_snr_db) is not None:
        observed = f"the error floor begins at {floor_db:.0f} dB. More power adds little beyond it."
    yield next(error_floor(trial.evidence), checked("floor", "", observed))

"""What a reader must know of a run's method before quoting it."""

from dataclasses import replace

from radio.arrays import decibels
from scheme.certificate import losses
from scheme.equalisers import EQUALISERS
from testbed.backends.calculated import MODELLED, ChannelSource
from testbed.config.bench import Bench
from testbed.config.run_plan import HOPS_REPEAT_CHANNELS, RunPlan
from testbed.measurement.findings.evidence import listed
from testbed.measurement.summary import Summary
from testbed.measurement.totals import Totals
from testbed.storage.manifest import differences

LOST_SHARE_WARNING = 0.02
"""A bench in good order loses next to no frames, and losses can bias the rates upward."""

NET_CHANGE_WARNING = 0.02
"""Net gains are printed to about this share."""

OFF_WINDOW_DB = 6.0
"""The slope grows with the SNR, so a fit that ends this far from the window is another figure."""

INTERSYMBOL_OVER_NOISE = 0.25
"""Interference at this share of the noise costs 1 dB."""


def scheme_warnings(plan: RunPlan) -> list[str]:
    """What can be said of the schemes under test before they run."""
    return [
        f"{f'The scheme of {curve.label}' if plan.further else 'This scheme'} does not decode. "
        + " ".join(lost)
        for curve in plan.tested
        if (lost := losses(curve.scheme))
    ]


def equaliser_warnings(totals: Totals) -> list[str]:
    """How each curve with a user's own equaliser was scored."""
    plan, warnings = totals.plan, []
    modulation, kind = plan.bench.experiment.modulation, plan.main.equaliser
    others = "The baselines and the ideal rates are by zero-forcing."
    if kind != "zf":
        others = f"Its ideal rates are by zero-forcing. The baselines use {kind.upper()}."
    for curve in plan.tested:
        if curve.own_name and totals.calculated:
            warnings.append(
                f"The equaliser {curve.own_name} needs samples, so {curve.label} is calculated "
                "with zero-forcing. Use bia run to score that equaliser."
            )
        elif curve.own_name:
            warnings.append(
                f"{curve.label} was decoded by the equaliser {curve.own_name}. {others}"
            )
        if curve.name in totals.nonlinear:
            warnings.append(
                "That equaliser is not linear, so each stream scores at most what its decisions "
                f"carry: {plan.waveform.constellation.bits} bit a symbol with {modulation}. The "
                "baselines have no such ceiling: compare bit error rates, or raise "
                "experiment.modulation."
            )
    return warnings


def shared_frame_warnings(plan: RunPlan) -> list[str]:
    """How the net gains differ from those that each scheme would have in a frame of its own."""
    changes, shared = [], plan.layout
    for curve in plan.tested:
        alone = replace(shared, block_slots=curve.scheme.slots, further_block_slots=())
        own, now = (
            layout.payload_at(curve.scheme, True).size / layout.still_payload_symbols
            for layout in (alone, shared)
        )
        if curve.scheme.mode_count > 1 and abs(change := own / now - 1) > NET_CHANGE_WARNING:
            changes.append(f"{change:+.0%} for {curve.label}")
    if not changes:
        return []
    return [
        f"The schemes share one frame, which their blocks make {shared.frame_s * 1e3:.0f} ms long. "
        f"In a bench of its own, the net gain would change by {listed(changes)}."
    ]


def not_modelled(plan: RunPlan) -> list[str]:
    """The keys that the bench sets, and that a calculation leaves out."""
    changed = (key for key, _ in differences(Bench(), plan.bench))
    own = (key for key, name in plan.bench.equalisers.values() if name not in EQUALISERS)
    return [*(key for key in changed if not MODELLED.fullmatch(key)), *dict.fromkeys(own)]


def _long_echo_warnings(plan: RunPlan, snr_db: float) -> list[str]:
    """A calculation treats every subcarrier on its own, which holds only within the prefix."""
    share = ChannelSource(plan).intersymbol_share(prefix := plan.layout.prefix_samples)
    if share * 10 ** (snr_db / 10) < INTERSYMBOL_OVER_NOISE:
        return []
    return [
        f"The channels' echoes outlast the cyclic prefix of {prefix} samples. The calculation "
        f"leaves out their interference, about {-decibels(share):z.0f} dB below the signal, so its "
        "rates are too high. Raise frame.prefix_samples, or lower radio.sample_rate_hz."
    ]


def run_warnings(plan: RunPlan, summary: Summary) -> list[str]:
    """What the bench and its summary show."""
    experiment, warnings = plan.bench.experiment, scheme_warnings(plan)
    warnings += shared_frame_warnings(plan)
    if plan.given:
        warnings += [f"The channel file: {warning}" for warning in plan.given.warnings]
    if len(plan.passes) > 1:
        warnings.append(
            f"{len(plan.receivers)} receiver(s) played the {plan.users} users in turn, with all "
            "transmitters on. The sum rate adds the rates of those passes."
        )
    if not summary.curves:
        return warnings
    curve, (low, high) = summary.main, experiment.window_db
    fitted_db = [curve.snr_db[point] for point in curve.fitted]
    off_db = max(abs(fitted_db[0] - low), abs(fitted_db[-1] - high))
    if summary.calculated:
        warnings += _long_echo_warnings(plan, fitted_db[-1])
    if not summary.complete:
        warnings.append(
            f"Only {summary.placements} of {experiment.placements} placements finished."
        )
    if curve.dof is None:
        warnings.append(
            f"No DoF: only one power lies in or nearest to the window of {low:g} to {high:g} dB. "
            "Change experiment.window_db or experiment.power_db."
        )
    if curve.dof is not None and off_db > OFF_WINDOW_DB:
        warnings.append(
            f"The slope was fitted from {fitted_db[0]:.0f} to {fitted_db[-1]:.0f} dB, the nearest "
            f"SNRs to the window of {low:g} to {high:g} dB."
        )
    if plan.hops_repeat_channels:
        warnings.append(HOPS_REPEAT_CHANNELS)
    elif experiment.move == "hop":
        warnings.append(
            "The placements are carrier hops at one position. They are not independent draws, so "
            "the interval is narrower than the room warrants."
        )
    if curve.frames_lost > LOST_SHARE_WARNING * curve.frames:
        warnings.append(f"{curve.frames_lost} of {curve.frames} frames were lost and sent again.")
    return warnings

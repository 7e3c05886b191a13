"""The gain over the best baseline to expect, from the one placement that was measured."""

import contextlib
from collections.abc import Iterator

from scheme import SchemeError, certify
from scheme.baselines import BASELINES
from testbed.commands.doctor.outcomes import checked, skipped
from testbed.commands.doctor.trial import Trial
from testbed.config.curves import MAIN, Role, compared_curve
from testbed.errors import Finding
from testbed.measurement import model
from testbed.measurement.curves import results_of
from testbed.measurement.findings.method import error_floor
from testbed.measurement.still_limit import still_limit
from testbed.measurement.warnings import scheme_warnings

_ONE_PLACEMENT = "This is one placement: another can differ by several bits, either way."
_HARDWARE = "The hardware's errors take the gain: let the radios warm up, and balance the links."
_CHANNELS = "These channels hold no gain: balance the links, and make the modes less alike."
_HEADER = "Alignment loses net: raise frame.training_combs or frame.duration_ms. "
_MORE_ANTENNAS = "Four antennas with experiment.choose_modes win far more often than two. "


def check_gain(trial: Trial) -> Iterator[Finding]:
    """Sum rates at the top of the window, as decoded and as ideal hardware would give them."""
    if trial.error:
        yield skipped("forecast", "", "the placement was not measured")
        return
    plan, curves = trial.plan, trial.evidence.curves
    main, top = curves[MAIN], curves[MAIN].top
    rate, ideal = main.sum_rate[top], main.ideal_sum_rate[top]
    baselines = [
        (curve.sum_rate[top], curve.ideal_sum_rate[top], curve.label)
        for curve in curves.values()
        if curve.role is not Role.UNDER_TEST
    ]
    # A baseline that the bench leaves out is taken to lose as much to the hardware as alignment.
    baselines += [
        (calculated * rate / max(ideal, rate, 1e-9), calculated, f"calculated {label}")
        for label, calculated in _unmeasured_baselines(trial, main.power_db[top])
    ]
    if (results := results_of(trial.totals)) and (limit := still_limit(plan, results, main)):
        baselines.append((limit.sum_rate[top], limit.sum_rate[top], limit.gain.over))
    best_rate, best_ideal, label = max(baselines)
    gain = rate / max(best_rate, 1e-9)
    waveform = plan.waveform
    net_gain = gain * waveform.net_share(plan.curve_index(MAIN)) / waveform.still_share
    observed = (
        f"{rate:.2f} bit at {main.snr_db[top]:.0f} dB against {best_rate:.2f} for {label}, "
        f"the best baseline: a gain of {gain:.2f} ×, and {net_gain:.2f} × after the header. "
        f"Ideal hardware would give {ideal:.2f} against {best_ideal:.2f} on these channels."
    )
    if undecodable := scheme_warnings(plan):
        fix = f"{undecodable[0]} Choose another scheme."
    elif (dof := certify(plan.scheme).dof) <= 1:
        fix = f"A scheme of {dof} DoF checks the wiring, but cannot beat TDMA's slope."
    elif gain > 1:  # The header is no fault of the hardware, which the doctor checks.
        observed, fix = f"{observed} {_HEADER * (net_gain < 1)}{_ONE_PLACEMENT}", ""
    elif ideal > best_ideal:
        fix = f"{_HARDWARE} {_ONE_PLACEMENT}"
    else:
        fix = f"{_CHANNELS} {_MORE_ANTENNAS if plan.layout.modes < 4 else ''}{_ONE_PLACEMENT}"
    yield checked("forecast", "", observed, fix)

    observed = f"no error floor shows up to {main.snr_db[-1]:.0f} dB."
    if (floor_db := main.floor_snr_db) is not None:
        observed = f"the error floor begins at {floor_db:.0f} dB. More power adds little beyond it."
    yield next(error_floor(trial.evidence, explained=False), checked("floor", "", observed))


def _unmeasured_baselines(trial: Trial, power_db: float) -> Iterator[tuple[str, float]]:
    """The label and the ideal sum rate of each baseline that the bench leaves out."""
    plan, channels = trial.plan, trial.totals.placements[0].channel[None]
    for name in BASELINES:
        if name not in trial.evidence.curves:
            with contextlib.suppress(SchemeError):  # It does not fit this network.
                curve = compared_curve(name, plan.main)
                modes = model.chosen_modes(plan, curve, channels, 0.0)
                rates = model.user_rates(curve, channels, [power_db], modes=modes)
                yield curve.label, float(rates.sum())

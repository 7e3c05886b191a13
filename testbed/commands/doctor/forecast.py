"""The gain over the best baseline to expect, from the one placement that was measured."""

from collections.abc import Iterator
from fractions import Fraction

from testbed.commands.doctor.outcomes import checked, skipped
from testbed.commands.doctor.trial import Trial
from testbed.errors import Finding
from testbed.measurement.findings.method import error_floor
from testbed.measurement.summarising import scheme_warnings
from testbed.report import wording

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
    yield next(error_floor(trial.evidence, explained=False), checked("floor", "", observed))

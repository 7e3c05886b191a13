"""Whether the modes that the receivers chose were still the best when the frames were scored."""

from collections.abc import Iterator

import numpy as np

from radio.frame.ofdm import DATA
from scheme.rates import Errors
from testbed.errors import Finding
from testbed.measurement.findings import fixes
from testbed.measurement.findings.evidence import Evidence
from testbed.measurement.findings.hardware import error_level
from testbed.measurement.intervals import surely_above
from testbed.measurement.model import choose_modes, user_rates

LEAST_LOSS = 0.01
"""As a share of the rate. On still channels, the estimates' noise costs under a tenth of this."""

LEAST_SNR_DB = 20.0
"""Below this, the noise in a channel estimate can make other modes look better."""


def stale_choice(evidence: Evidence, disturbed: set[str]) -> Iterator[Finding]:
    """Repeats each receiver's choice on the stored channels, which come from a later frame.

    A foreign signal corrupts the channel estimates, so the `disturbed` receivers are left out.
    """
    plan, main = evidence.plan, evidence.main
    users = np.flatnonzero(evidence.undisturbed(disturbed))
    if not (main and users.size) or max(main.snr_db) < LEAST_SNR_DB:
        return
    if not (made := evidence.modes(plan.main)).size:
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
        yield Finding("motion", nodes, observed, fix=fixes.STALE_CHOICE.on(plan))

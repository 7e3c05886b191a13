"""The most that a blind transmitter can send to still antennas, calculated on a run's channels.

One user at a time gets log₂(1 + SNR·‖h‖²) from all its transmit antennas. Alamouti's code reaches
that with two. With more, no measured baseline does, so a win must also pass this limit.
"""

from testbed.config.plan import Plan
from testbed.measurement.gain import gain
from testbed.measurement.results import Results
from testbed.measurement.summary import CurveSummary, StillLimit

LABEL = "the calculated limit for still antennas"


def still_limit(plan: Plan, results: Results, main: CurveSummary) -> StillLimit | None:
    """With the radios' errors, and the same choice of modes as every curve."""
    if not results.still.size:
        return None
    limits, rates = results.still.astype(float), results.curves[0].sum_rates[:, main.top]
    over, net = (
        gain(rates * factor, {LABEL: limits[:, main.top]}, main.power_db[main.top])
        for factor in (1, main.net_share / plan.waveform.still_share)
    )
    return StillLimit(limits.mean(axis=0).tolist(), over, net) if over and net else None

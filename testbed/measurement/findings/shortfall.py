"""A slope that falls short of what the measured channels, noise and links' errors predict.

The surveys see only the preambles. What harms the payload alone shows here: a slow switch, long
echoes, wandering carriers, or motion that the surveys took for slow.
"""

from collections.abc import Iterator

import numpy as np

from radio.arrays import Real
from radio.frame.ofdm import DATA
from scheme.equalisers import EQUALISERS
from scheme.rates import Errors
from testbed.config.curves import Curve
from testbed.control.lock_failures import WANDERING
from testbed.errors import Finding
from testbed.measurement import dof
from testbed.measurement.findings import fixes
from testbed.measurement.findings.evidence import Evidence
from testbed.measurement.findings.hardware import doppler_hz, error_level, link_sums
from testbed.measurement.intervals import surely_above
from testbed.measurement.model import user_rates

LEAST_SLOPE = 0.025
STOCK_SLOPE = 0.01
"""Half of the loss that must be named, and what estimation and steering cost a stock bench."""

SHORTFALL_FALSE_ALARM = 0.01
MOVING_HZ = 2.0
"""A Doppler estimate above this is motion, and no longer the estimator's noise."""

WANDER_OVER_NOISE = 0.1
"""Leakage of this share of the noise, at the top of the window, costs 0.4 dB."""


def shortfall(evidence: Evidence) -> Iterator[Finding]:
    """Named if it is large, and passes a one-sided t-test over placements or the CFOs show why."""
    plan, main, count = evidence.plan, evidence.main, len(evidence.channels)
    built_in = plan.bench.experiment.equaliser in EQUALISERS
    if not (main and main.dof is not None and count > 1 and built_in and evidence.link_snr):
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
            yield Finding("motion", plan.receivers, observed, fix=fixes.MOTION.on(plan))
    elif nodes := _wandering(evidence):
        worst_hz = max(evidence.cfo_rms_hz.values())
        observed = (
            f"{cost}: the carrier of {evidence.named(nodes)} wanders from the first transmitter's "
            f"faster than it is steered, by up to {worst_hz:.2g} Hz rms."
        )
        yield Finding("wander", nodes, observed, fix=WANDERING.on(plan))
    elif surely_above(slopes, STOCK_SLOPE, SHORTFALL_FALSE_ALARM):
        # A slow switch, long echoes and short training all look like this, so no cause is named.
        observed = f"{cost}, so the payload has errors that the preambles do not show."
        yield Finding("quality", plan.receivers, observed, fix=fixes.PAYLOAD_ERRORS.on(plan))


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

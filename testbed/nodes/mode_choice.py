"""A receiver's choice of antenna modes for each curve, from idle frames, which are never scored."""

import numpy as np

from radio.arrays import power
from radio.frame.ofdm import DATA
from scheme.mode_choice import choose_modes
from testbed.config.plan import Plan
from testbed.nodes.decoding import ReceivedFrame

CHOICE_FRAMES = 3
"""The newest frame gives the channel. All of them give the noise and the error floor."""


def choose(plan: Plan, user: int, frames: list[ReceivedFrame]) -> tuple[tuple[int, ...], ...]:
    """Each curve's best modes at the top of the window, or at full power if that is below it."""
    headers = [frame.header for frame in frames]
    noise = float(np.mean([header.noise for header in headers]))
    signal = float(np.mean([power(header.channel) for header in headers])) + 1e-30
    error_floor = (
        max(float(np.mean([header.training_noise for header in headers])) - noise, 0) / signal
    )
    back_off = float(plan.choice_power(np.array(signal / noise)))
    channels = headers[-1].channel[..., DATA[::3]].transpose(2, 0, 1) * np.sqrt(back_off / noise)
    return tuple(
        choose_modes(curve.scheme, user, channels, error_floor, curve.equaliser)
        for curve in plan.curves
    )

"""The simulator's channels and hardware, reduced to what the symbol-level model takes.

Placement n has the channels that it has in a dry run with the same seed.
"""

import math
import re
from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from radio.arrays import Complex, Real, power
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from scheme.rates import Errors
from testbed.config.run_plan import RunPlan

MODELLED = re.compile(
    r"name|notes|seed|backend|transmitters|receivers|curves|(scheme|frame)\..*"
    r"|experiment\.(?!frames_per_point).*|antenna\.(modes|pin_levels)"
    r"|radio\.(carrier_hz|sample_rate_hz|tx_gain_db)"
    r"|simulator\.(snr_.*|channel_.*|room|delay_spread_ns|mode_correlation|link_.*|shared_clock"
    r"|crystal_walk_ppm|phase_noise_deg|evm_db|(rx_)?image_db|switch_isolation_db)"
)
"""The bench keys that a calculation takes into account."""

STEERING_LAG_S = 0.12
"""A crystal walks for about this long before the loop corrects it. That gives the 4.5 Hz rms
between two transmitters that `sim-pluto` measures."""

MOST_SUBCARRIERS = 16
_SUBCARRIERS_PER_VARIATION = 35
"""Sampling the band this finely keeps the spread of a placement's rates near that of all 48."""


def hardware_errors(plan: RunPlan) -> Errors:
    """EVM, IQ images and both radios' phase noise, and the drift between separate transmitters.

    A receiver tracks the mean CFO of n transmitters, which leaves 1 − 1/n of each one's variance.
    """
    model, layout = plan.bench.simulator, plan.layout
    level = sum(10 ** (-db / 10) for db in (model.evm_db, model.image_db, model.rx_image_db))
    level += 2 * math.radians(model.phase_noise_deg) ** 2 * SUBCARRIERS.size / FFT_SIZE
    clocks = 1 if model.shared_clock else len(plan.transmitters)
    walk_hz = model.crystal_walk_ppm * 1e-6 * plan.carrier_hz
    cfo_hz = walk_hz * math.sqrt(STEERING_LAG_S * (1 - 1 / clocks))
    return Errors(level, 2 * math.pi * cfo_hz * layout.slot_samples / layout.sample_rate_hz)


class ChannelSource:
    """Gives the frequency responses that the receivers of a still room would measure."""

    def __init__(self, plan: RunPlan) -> None:
        from simulator.air.channel import Room, through_switch

        bench = plan.bench
        model = replace(bench.simulator, doppler_hz=0.0)
        shape = len(plan.receivers), plan.transmit_antennas, plan.layout.modes
        band = plan.carrier_hz, bench.radio.sample_rate_hz
        self._room = Room(model, shape, *band, bench.seed, plan.channels, not model.band_limited)
        self._leak = through_switch(np.eye(shape[2], dtype=complex), model, axis=0)
        self._receiver_of = np.arange(plan.users) % shape[0]
        self._amplitudes = 10 ** ((model.snr_db + plan.gain_offsets_db) / 20)[:, None, None]

    def responses(self, placements: Iterable[tuple[int, int]], subcarriers: Real) -> Complex:
        """(placements, users, transmit antennas, modes, subcarriers), where |h|² is the SNR.

        Each placement is given by its number, and by its carrier's hop from the bench's, in Hz.
        """
        gains = []
        for number, hop_hz in placements:
            self._room.place(number, hop_hz)
            gains.append(self._room.gains(0.0))
        paths = self._leak @ np.array(gains)[:, self._receiver_of] * self._amplitudes
        cycles = np.outer(self._room.delays_samples, subcarriers / FFT_SIZE)
        return np.asarray(paths @ np.exp(-2j * np.pi * cycles))

    def intersymbol_share(self, prefix_samples: int) -> float:
        """The interference from paths outside the best-placed cyclic prefix, over the signal.

        A path that misses the prefix by d samples spoils about 2·d / 64 of its power.
        """
        delays = self._room.delays_samples
        profile = power(self._room.gains(0.0)).sum(axis=(0, 1, 2))
        late = delays - delays[:, None]
        missed = np.maximum(-late, late - prefix_samples).clip(0)
        return float(
            (np.minimum(2 * missed / FFT_SIZE, 1) @ profile).min() / (profile.sum() + 1e-30)
        )


def sampled_subcarriers(responses: Complex) -> Real:
    """The middles of equal parts of the band: the more, the more these responses vary across it."""
    magnitudes = np.abs(responses)
    variation = math.sqrt(magnitudes.var(axis=-1).mean() / (power(responses).mean() + 1e-30))
    count = min(max(math.ceil(_SUBCARRIERS_PER_VARIATION * variation), 1), MOST_SUBCARRIERS)
    return np.asarray((np.arange(count) + 0.5 - count / 2) * (np.ptp(SUBCARRIERS) + 1) / count)

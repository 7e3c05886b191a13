"""The simulator's channels and hardware, reduced to what the symbol-level model takes.

Placement n has the channels that it has in a dry run with the same seed.
"""

import math
import re
from collections.abc import Iterable

import numpy as np
from msgspec.structs import fields, replace

from radio.arrays import Complex, Real, power
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from radio.receive.gain_control import TARGET_DBFS
from scheme.equalisers import EQUALISERS
from scheme.rates import Errors
from testbed.config.bench import Bench
from testbed.config.run_plan import RunPlan

MODELLED = re.compile(
    r"simulator\.(snr_.*|channel_.*|room|delay_spread_ns|mode_correlation|link_.*|shared_clock"
    r"|crystal_walk_ppm|phase_noise_deg|evm_db|(rx_)?image_db|switch_isolation_db|converter_bits"
    r"|filters)"
)
"""The simulator's keys that a calculation takes into account."""

FILTER_ERROR = 8e-6
"""The share of the signal by which the radios' filters ring beyond a prefix of 16 samples, as dry
runs at 60 dB show it. It falls with the square of the prefix."""

STEERING_LAG_S = 0.12
"""A crystal walks for about this long before the loop corrects it. That gives the 4.5 Hz rms
between two transmitters that `sim-pluto` measures."""

MOST_SPREAD, MOST_SPREAD_ON_COMBS = 3.7, 5.0
"""The longest rms delay spread, in samples, that training resolves. On combs it is divided by their
number. Up to here, a dry run's gain stays within about 0.02 of the calculated one."""

_PROFILE_PLACEMENTS = 20
_SUBCARRIERS_PER_VARIATION, _SUBCARRIERS_PER_SAMPLE = 35, 8


def not_modelled(bench: Bench) -> list[str]:
    """The simulator's keys that the bench sets and the model leaves out, at harmless levels."""
    model = bench.simulator
    keys = (f"simulator.{f.name}" for f in fields(model) if getattr(model, f.name) != f.default)
    return [key for key in keys if not MODELLED.fullmatch(key)]


class ChannelSource:
    """Gives the responses that the receivers of a still room would measure, and their `errors`."""

    def __init__(self, plan: RunPlan) -> None:
        from simulator.air.channel import Room, through_switch

        self._plan, bench = plan, plan.bench
        model = replace(bench.simulator, doppler_hz=0.0)
        shape = len(plan.receivers), plan.transmit_antennas, plan.layout.modes
        band = plan.carrier_hz, bench.radio.sample_rate_hz
        self._room = Room(model, shape, *band, bench.seed, plan.channels, not model.band_limited)
        self._leak = through_switch(np.eye(shape[2], dtype=complex), model, axis=0)
        self._receiver_of = np.arange(plan.users) % shape[0]
        self._amplitudes = 10 ** ((model.snr_db + plan.gain_offsets_db) / 20)[:, None, None]
        first = self._paths((n, 0) for n in range(_PROFILE_PLACEMENTS))
        self._profile = power(first).sum(axis=(0, 1, 2, 3)) / (power(first).sum() + 1e-30)
        delays = self._room.delays_samples
        self._spread_samples = math.sqrt(self._profile @ (delays - self._profile @ delays) ** 2)
        ringing = FILTER_ERROR * (16 / bench.frame.prefix_samples) ** 2 if model.band_limited else 0
        level = model.error_level + ringing + self._intersymbol_share()
        self.errors = Errors(level, self._drift_rad())

    def responses(self, placements: Iterable[tuple[int, int]], subcarriers: Real) -> Complex:
        """(placements, users, transmit antennas, modes, subcarriers), where |h|² is the SNR.

        Each placement is given by its number, and by its carrier's hop from the bench's, in Hz.
        The noise includes the ADC's. A receiver sets its gain by the strongest mode of each link.
        """
        cycles = np.outer(self._room.delays_samples, subcarriers / FFT_SIZE)
        responses = self._paths(placements) @ np.exp(-2j * np.pi * cycles)
        model = self._plan.bench.simulator
        if model.converter_bits and not model.snr_as_measured:
            peak = power(responses).mean(axis=4).max(axis=3).sum(axis=2)
            share = 4.0 ** (1 - model.converter_bits) / 6 / 10 ** (TARGET_DBFS / 10)
            noise = 1 + share * (1 + peak * SUBCARRIERS.size / FFT_SIZE)
            responses /= np.sqrt(noise)[..., None, None, None]
        return np.asarray(responses)

    def sampled_subcarriers(self, responses: Complex) -> Real:
        """The middles of equal parts of the band, the more the further these responses vary.

        Modes chosen on too few subcarriers would fit those, and overstate the rate. With these
        numbers, that is under 0.3%, and the spread of the rates is that of all 48 subcarriers.
        """
        variation = math.sqrt(
            np.abs(responses).var(axis=-1).mean() / (power(responses).mean() + 1e-30)
        )
        most = np.clip(round(_SUBCARRIERS_PER_SAMPLE * self._spread_samples), 8, 16)
        count = np.clip(math.ceil(_SUBCARRIERS_PER_VARIATION * variation), 1, most)
        return np.asarray((np.arange(count) + 0.5 - count / 2) * (np.ptp(SUBCARRIERS) + 1) / count)

    def unmodelled(self) -> dict[str, str]:
        """The keys whose values would change the answer, each with what the model lacks."""
        plan, bench = self._plan, self._plan.bench
        model, frame = bench.simulator, bench.frame
        apart = len(plan.transmitters) > 1 and not model.shared_clock
        offset = model.crystal_ppm or model.tx_crystal_ppm or model.crystal_walk_ppm
        crystals_ppm = np.abs([model.crystal_ppm, *model.tx_crystal_ppm, *model.rx_crystal_ppm])
        settling_samples = model.switch_settling_us * 1e-6 * bench.radio.sample_rate_hz
        combs = plan.layout.training_combs
        echoes = (
            "channel_file" if model.channel_file else "room" if model.room else "delay_spread_ns"
        )
        conditions = {
            "simulator.doppler_hz": (model.doppler_hz, "motion"),
            "simulator.interferers": (model.interferers, "external interference"),
            "simulator.faults": (model.faults, "faults"),
            "simulator.rx_defects": (model.rx_defects, "a receiver's defects"),
            "simulator.inverted": (model.inverted, "a mirrored spectrum"),
            "simulator.amplifier_backoff_db": (model.amplifier_backoff_db < 20, "compression"),
            "simulator.carrier_leak_db": (model.carrier_leak_db < 30, "so strong a carrier leak"),
            "simulator.dc_offset_db": (model.dc_offset_db < 20, "so large a DC offset"),
            "simulator.switch_settling_us": (
                settling_samples > frame.prefix_samples / 2,
                "a switch that takes over half of the cyclic prefix",
            ),
            "simulator.crystal_ppm": (crystals_ppm.max() > 50, "crystals too far apart to lock"),
            "simulator.crystal_ramp_ppm_per_s": (
                apart and model.crystal_ramp_ppm_per_s > 0.05,
                "so fast a drift",
            ),
            "sync.closed_loop": (apart and offset and not bench.sync.closed_loop, "free carriers"),
            f"simulator.{echoes}": (
                self._spread_samples > (MOST_SPREAD_ON_COMBS / combs if combs > 1 else MOST_SPREAD),
                "the estimation error from echoes that the frame's training cannot resolve",
            ),
        }
        for name, (key, equaliser) in bench.equalisers.items():
            custom = equaliser not in EQUALISERS
            conditions[key] = custom, f"the custom equaliser {equaliser} of the curve {name}"
        return {key: reason for key, (holds, reason) in conditions.items() if holds}

    def _paths(self, placements: Iterable[tuple[int, int]]) -> Complex:
        gains = []
        for number, hop_hz in placements:
            self._room.place(number, hop_hz)
            gains.append(self._room.gains(0.0))
        return np.asarray(self._leak @ np.array(gains)[:, self._receiver_of] * self._amplitudes)

    def _intersymbol_share(self) -> float:
        """The interference from paths outside the best-placed cyclic prefix, over the signal.

        A path that misses the prefix by d samples spoils about 2·d / 64 of its power.
        """
        delays = self._room.delays_samples
        late = delays - delays[:, None]
        missed = np.maximum(-late, late - self._plan.bench.frame.prefix_samples).clip(0)
        return float((np.minimum(2 * missed / FFT_SIZE, 1) @ self._profile).min())

    def _drift_rad(self) -> float:
        """Tracking the mean CFO of n transmitters leaves 1 − 1/n of each one's variance."""
        plan, model = self._plan, self._plan.bench.simulator
        clocks = 1 if model.shared_clock else len(plan.transmitters)
        walk_hz = model.crystal_walk_ppm * 1e-6 * plan.carrier_hz
        cfo_hz = walk_hz * math.sqrt(STEERING_LAG_S * (1 - 1 / clocks))
        return 2 * math.pi * cfo_hz * plan.layout.slot_samples / plan.layout.sample_rate_hz

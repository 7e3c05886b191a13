"""The hardware model's parameters: the `[simulator]` section of a bench.

Every default is the ideal case, so a bench names the impairments that it wants.
"""

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from radio.arrays import Real
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS

Ppm = Annotated[float, Meta(ge=-150, le=150)]
ControllerPpm = Annotated[float, Meta(ge=-10_000, le=10_000)]
DelayMs = Annotated[float, Meta(ge=0, le=200)]
Rejection = Annotated[float, Meta(ge=0)]
"""An impairment's level below the wanted signal, in dB. `inf` disables the impairment."""

Metres = Annotated[float, Meta(ge=0, le=200)]
Side = Annotated[float, Meta(ge=0.5, le=200)]
Step = Annotated[float, Meta(ge=-200, le=200)]
Point = tuple[Metres, Metres, Metres]
ChannelAxis = Literal["placements", "rx", "tx", "modes", "taps", "paths", "subcarriers", "fft_bins"]

OFF = float("inf")
LIGHT_M_PER_S = 299_792_458.0
MAX_REFLECTIONS = 6
"""The image method includes paths of up to this many reflections."""

MAX_ECHO_SAMPLES = 6
"""The greatest path delay in a room, for which the air needs 16 delays per transmit antenna."""

SERIAL_PREFIX = "virtual-"
"""Every simulated radio's serial begins with this, so no result is labelled over the air."""

_TABLE_HEIGHT_M = 1.1
_POSITION_STREAM = 0x500
"""This arbitrary tag separates the positions' random stream from the others of the same seed."""


class Fault(Struct, frozen=True, forbid_unknown_fields=True):
    """A fault that is injected at air time `at_s`.

    `node` is a transmit antenna for `underflow`, and otherwise a receiver. `level_db` is the power
    of `interference` relative to one link at full power. A `stuck` antenna never recovers.
    """

    kind: Literal["underflow", "overflow", "reboot", "interference", "stuck"]
    at_s: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    node: Annotated[int, Meta(ge=1)] = 1
    duration_s: Annotated[float, Meta(gt=0, le=60)] = 0.02
    level_db: Annotated[float, Meta(ge=-100, le=60)] = 0.0


class Interferer(Struct, frozen=True, forbid_unknown_fields=True):
    """An interfering signal, `offset_hz` from the carrier of receiver `node`, or of every receiver.

    `level_db` is its power while on, relative to one link at full power. A width of 0 is a tone.
    It is continuous, or else on for the first `on_s` of every `period_s`.
    """

    node: Annotated[int, Meta(ge=1)] | None = None
    level_db: Annotated[float, Meta(ge=-100, le=60)] = 0.0
    offset_hz: Annotated[float, Meta(ge=-1e8, le=1e8)] = 0.0
    width_hz: Annotated[float, Meta(ge=0, le=1e8)] = 0.0
    on_s: Annotated[float, Meta(gt=0, le=3600)] | None = None
    period_s: Annotated[float, Meta(gt=0, le=3600)] | None = None


class ReceiverDefect(Struct, frozen=True, forbid_unknown_fields=True):
    """Defects of receiver `node`, or of every receiver. Each is off by default.

    Levels are relative to one link at full power.
    """

    node: Annotated[int, Meta(ge=1)] | None = None
    saturation_db: Annotated[float, Meta(ge=-20)] = OFF
    edge_kick_db: Annotated[float, Meta(le=20)] = -OFF
    edge_decay_us: Annotated[float, Meta(gt=0, le=1000)] = 10.0
    mode_dc_db: Annotated[float, Meta(le=20)] = -OFF
    gain_step_db: Annotated[float, Meta(ge=-20, le=20)] = 0.0
    gain_step_deg: Annotated[float, Meta(ge=-180, le=180)] = 0.0
    gain_step_s: Annotated[float, Meta(gt=0, le=3600)] = 0.03


class RoomPlan(Struct, frozen=True, forbid_unknown_fields=True):
    """A rectangular room and its antennas. Points are (x, y, z) from one of its lower corners."""

    size_m: tuple[Side, Side, Side] = (8.0, 5.0, 3.0)
    reflection: Annotated[float, Meta(ge=0, le=1)] = 0.6
    tx_m: tuple[Point, ...] = ()
    rx_region_m: tuple[Point, Point] | None = None
    antenna_step_m: tuple[Step, Step, Step] = (0.0, 0.164, 0.0)

    def transmitters_m(self, antennas: int) -> tuple[Point, ...]:
        """Place the transmit antennas. The default is a row, with each pair half of it apart."""
        row = [*range(0, antennas, 2), *range(1, antennas, 2)]
        return self.tx_m or tuple(
            self._on_table(3 / 16, 0.1 + 0.8 * row.index(antenna) / max(antennas - 1, 1))
            for antenna in range(antennas)
        )

    def receivers_m(self, seed: int, placement: int, receivers: int, modes: int) -> Real:
        """Draw (receivers, modes, 3) positions. Adding receivers or modes moves no others."""
        rng = np.random.default_rng([seed, placement, _POSITION_STREAM])
        return self.antennas_m(rng.random((receivers, 3)), modes)

    def antennas_m(self, fractions: Real, modes: int) -> Real:
        """Return (n, modes, 3) positions for receivers at (n, 3) fractions of the region."""
        one, other = np.array(self.rx_corners_m)
        first = one + fractions * (other - one)
        return np.asarray(first[:, None] + np.arange(modes)[:, None] * self.antenna_step_m)

    def nearest_inside_m(self, x_m: float, y_m: float, modes: int) -> tuple[float, float]:
        """Return the nearest place for a receiver's first antenna that keeps them all indoors."""
        span = (modes - 1) * np.array(self.antenna_step_m[:2])
        x, y = np.clip([x_m, y_m], (-span).clip(0), self.size_m[:2] - span.clip(0)).tolist()
        return x, y

    @property
    def rx_corners_m(self) -> tuple[Point, Point]:
        return self.rx_region_m or (
            self._on_table(0.5, 0.2),
            self._on_table(0.75, 0.8),
        )

    @property
    def longest_path_m(self) -> float:
        """No path is longer than one whose reflections all lie along the longest side."""
        *others, longest = sorted(self.size_m)
        return math.hypot((MAX_REFLECTIONS + 1) * longest, *others)

    def _on_table(self, along: float, across: float) -> Point:
        length, width, height = self.size_m
        return along * length, across * width, min(_TABLE_HEIGHT_M, height / 2)


class ChannelAntennas(Struct, frozen=True, forbid_unknown_fields=True):
    """The file's antenna or port for each transmit antenna, and for each mode of each receiver."""

    tx: tuple[Annotated[int, Meta(ge=1)], ...] = ()
    rx: tuple[tuple[Annotated[int, Meta(ge=1)], ...], ...] = ()


class Model(Struct, frozen=True, forbid_unknown_fields=True):
    """The hardware model. docs/bench.md gives each key's meaning."""

    snr_db: Annotated[float, Meta(ge=-20, le=100)] = 60.0
    snr_as_measured: bool = False

    channel_file: str | None = None
    room: RoomPlan | None = None
    channel_array: str | None = None
    channel_axes: tuple[ChannelAxis, ...] = ()
    channel_frequency: str | None = None
    channel_delays: str | None = None
    channel_antennas: ChannelAntennas | None = None
    channel_scale: Literal["as_given", "unit"] | None = None
    channel_real: bool = False
    channel_fit_error: Annotated[float, Meta(gt=0, le=1)] = 0.01
    delay_spread_ns: Annotated[float, Meta(ge=0, le=5000)] = 0.0
    mode_correlation: Annotated[float, Meta(ge=0, le=1)] = 0.0
    doppler_hz: Annotated[float, Meta(ge=0, le=50)] = 0.0
    link_gain_db: tuple[tuple[Annotated[float, Meta(ge=-200, le=40)], ...], ...] = ()
    link_spread_db: Annotated[float, Meta(ge=0, le=40)] = 0.0

    crystal_ppm: Annotated[float, Meta(ge=0, le=100)] = 0.0
    tx_crystal_ppm: tuple[Ppm, ...] = ()
    rx_crystal_ppm: tuple[Ppm, ...] = ()
    crystal_ramp_ppm_per_s: Annotated[float, Meta(ge=0, le=1)] = 0.0
    crystal_walk_ppm: Annotated[float, Meta(ge=0, le=1)] = 0.0
    shared_clock: bool = False
    phase_noise_deg: Annotated[float, Meta(ge=0, le=10)] = 0.0
    phase_noise_width_hz: Annotated[float, Meta(gt=0, le=1e7)] = 100e3

    converter_bits: Annotated[int, Meta(ge=0, le=16)] = 0
    evm_db: Rejection = OFF
    carrier_leak_db: Rejection = OFF
    image_db: Rejection = OFF
    amplifier_backoff_db: Annotated[float, Meta(ge=0)] = OFF
    rx_image_db: Rejection = OFF
    inverted: tuple[Annotated[int, Meta(ge=1)], ...] = ()
    dc_offset_db: Rejection = OFF
    filters: bool = False
    fractional_start: bool = False

    switch_settling_us: Annotated[float, Meta(ge=0, le=1000)] = 0.0
    switch_isolation_db: Rejection = OFF
    controller_ppm: Annotated[float, Meta(ge=0, le=10_000)] = 0.0
    rx_controller_ppm: tuple[ControllerPpm, ...] = ()
    controller_walk_ppm: Annotated[float, Meta(ge=0, le=100)] = 0.0
    controller_boot_s: Annotated[float, Meta(ge=0, le=10)] = 0.0
    serial_delay_ms: tuple[DelayMs, DelayMs] = (0.0, 0.0)

    interferers: tuple[Interferer, ...] = ()
    rx_defects: tuple[ReceiverDefect, ...] = ()
    faults: tuple[Fault, ...] = ()

    @property
    def error_level(self) -> float:
        """EVM, IQ images and both radios' phase noise, as a share of the signal's power."""
        levels_db = np.array([self.evm_db, self.image_db, self.rx_image_db])
        phase_noise = 2 * math.radians(self.phase_noise_deg) ** 2 * SUBCARRIERS.size / FFT_SIZE
        return float(np.sum(10 ** (-levels_db / 10)) + phase_noise)

    @property
    def band_limited(self) -> bool:
        """Whether the radios have filters. Resampling between two clocks needs them."""
        drifting = (self.crystal_ppm, self.crystal_ramp_ppm_per_s, self.crystal_walk_ppm)
        offsets = (*self.tx_crystal_ppm, *self.rx_crystal_ppm)
        return self.filters or self.fractional_start or any(drifting) or any(offsets)

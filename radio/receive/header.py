"""Reads a frame's header: which transmit antennas are there, their clock offsets, the channel."""

from typing import NamedTuple

import numpy as np

from radio.arrays import Complex, Real, Whole, phasor, power
from radio.device import Samples
from radio.frame import signals
from radio.frame.error_levels import NEIGHBOUR_DISTORTION, OWN_DISTORTION
from radio.frame.layout import Layout
from radio.frame.ofdm import GUARD_BINS, USED_BINS
from radio.frame.waveform import Waveform
from radio.receive import estimation, symbols, sync
from radio.receive.sync import NOISE_MARGIN, SyncReading

GUARD_MARGIN = 2 * NOISE_MARGIN
"""The guard band has only 11 bins, and every symbol is tested, so its noise scatters further."""

END_RINGING = 3 * NEIGHBOUR_DISTORTION
"""The most of a preamble's or frame ID's power that rings into the next symbol's guard band."""

ECHO_MARGIN = 2.0
"""One symbol's echoes, in any antenna mode, scatter up to this far above `sync.echo_share`."""


class Header(NamedTuple):
    """What one frame shows. Arrays run over transmit antennas.

    `bins` is (symbols, 64), and its phase still advances by the CFO `offset_hz` between symbols.
    `channel` is (antennas, modes, 52): the response to a unit symbol at this frame's power, in the
    middle of the frame. It has the error `channel_variance`, and was estimated at the times
    `training_s`, (antennas, modes, 1), from symbols with the error `training_noise`.
    `peak_power` is the most that a payload subcarrier can hold, and `guard_power` the most that a
    payload symbol has in the guard band beyond its echoes. `ringing` is how much of that the
    header's full-power symbols can explain. `interference` says
    that the header held external interference.
    """

    bins: Samples
    sync: SyncReading
    interference: bool
    clipped: bool
    dc: complex
    noise: float
    offset_hz: float
    channel: Complex
    channel_variance: Real
    training_noise: Real
    training_s: Real
    peak_power: float
    guard_power: float
    ringing: float

    @property
    def any_detected(self) -> bool:
        return True in self.sync.detected.tolist()


class _Training(NamedTuple):
    at: Whole
    times_s: Real
    mean_s: Real
    inverse: Complex
    combs: int

    @classmethod
    def of(cls, waveform: Waveform, curve: int, idle: bool) -> "_Training":
        at, amplitudes = waveform.training(curve, idle)
        times_s = waveform.layout.times_s[at]
        inverse = 1 / (signals.TRAINING * np.where(amplitudes, amplitudes, 1))
        mean_s, combs = times_s.mean(axis=2, keepdims=True), waveform.training_combs(curve)
        return cls(at, times_s, mean_s, inverse.repeat(at.shape[1], axis=1), combs)


class HeaderReader:
    """Holds the tables for one waveform. Reading a frame changes nothing in it."""

    def __init__(self, waveform: Waveform, clip_level: float) -> None:
        self._layout = layout = waveform.layout
        self.clip_level = clip_level
        self._amplitude = waveform.amplitude
        self._known = signals.preamble_symbols(layout.transmit_antennas)
        self._known_at = layout.identifying_at[..., None]
        self._no_cycles = np.zeros(self._known_at.shape)
        self._loaded, self._idle = (
            [_Training.of(waveform, curve, idle) for curve in range(len(waveform.cycle))]
            for idle in (False, True)
        )
        self._silence_at = np.array(layout.silence_at)
        self._payload_at = np.r_[layout.payload_spans(short=True)]
        before, after = layout.payload_spans(short=True)
        # These border on the header or on another frame, either of which may be at full power.
        self._at_ends = np.isin(self._payload_at, [0, before.stop - 1, after.start, after.stop - 1])

    def read(
        self, samples: Samples, number: int, tag: int, offset_hz: float, noise_floor: float | None
    ) -> Header:
        """Read a whole frame that should be `number` with `tag`, and have a CFO near `offset_hz`.

        `noise_floor` is the noise power of earlier frames, against which interference shows.
        """
        header = self._read(samples, number, tag, offset_hz, noise_floor, 0.0)
        floor = header.noise if noise_floor is None else noise_floor
        if not (header.interference or (tag and guard_band_interference(header, floor))):
            return header
        # Long echoes look like interference. They are measured only now, because that is slow.
        at, times_s = self._known_at[:, :2], self._layout.times_s
        preambles = header.bins[at, USED_BINS] * self._known[:, :2].conj()
        preambles *= phasor(-times_s[at] * header.offset_hz)
        share = sync.echo_share(preambles, header.sync.ramp, self._layout.prefix_samples)
        if not share:
            return header
        again = self._read(samples, number, tag, offset_hz, noise_floor, ECHO_MARGIN * share)
        return again if again.sync.all_fit else header

    def _read(
        self,
        samples: Samples,
        number: int,
        tag: int,
        offset_hz: float,
        noise_floor: float | None,
        echo_share: float,
    ) -> Header:
        """`read`, where echoes may turn `echo_share` of a symbol's power into error."""
        layout = self._layout
        cycles = offset_hz / layout.sample_rate_hz
        bins, dc, guard = symbols.spectra(samples, layout.prefix_samples, cycles, self._payload_at)
        noise, rounding, clipped = estimation.levels(
            samples, bins, self._silence_at, self.clip_level
        )
        # Noise below the converter's step leaves the silence too quiet, or toggles the last bit.
        noise = max(noise, rounding)
        noise_floor = noise if noise_floor is None else noise_floor

        received = symbols.gather(bins, self._known_at, layout.times_s, offset_hz, self._no_cycles)
        frame_id, lags = signals.frame_id_symbol(number, tag), layout.frame_id_lags
        reading = SyncReading._make(
            sync.measure(received, self._known, frame_id, noise_floor, lags, layout.symbol_s)
        )
        if echo_share and not reading.all_fit:
            floor = noise_floor + echo_share * reading.level.max() / NOISE_MARGIN
            reading = SyncReading._make(
                sync.measure(received, self._known, frame_id, floor, lags, layout.symbol_s)
            )
        offset_hz += reading.mean_offset_hz

        training = (self._loaded if tag else self._idle)[number % len(self._idle)]
        own_cycles = training.times_s * reading.residual_offset_hz[:, None, None]
        raw = symbols.gather(bins, training.at, layout.times_s, offset_hz, own_cycles)
        raw *= training.inverse
        channel, variance, training_noise, levels = (
            estimation.from_combs(raw, reading.ramp, training.combs, noise)
            if training.combs > 1
            else estimation.smooth_responses(raw, reading.ramp)
        )
        strongest, peak_power = max(reading.level.tolist()), sum(levels.tolist())
        echo, errors = echo_share * strongest, training_noise
        if echo_share:
            # A fit over frequency cannot follow long echoes, and leaves them in its residual.
            if training.combs == 1:
                errors = sync.noise_beyond_echoes(raw, reading.ramp)
            else:
                errors = np.zeros_like(errors)  # A comb aliases every delay onto the echoes.
            at_full_power = max(strongest, peak_power / self._amplitude(tag) ** 2)
            sources = np.where(self._at_ends, at_full_power, peak_power)
            guards = power(bins[self._payload_at][:, GUARD_BINS]).mean(axis=1)
            guard = float((guards - echo_share * sources).max())
        unexplained = max((errors - OWN_DISTORTION * levels).tolist()) - echo
        interference = (
            not reading.all_fit
            or noise - echo
            > NOISE_MARGIN * (noise_floor + rounding) + NEIGHBOUR_DISTORTION**2 * strongest
            or unexplained
            > NOISE_MARGIN * noise_floor + NEIGHBOUR_DISTORTION * (strongest + peak_power)
        )
        # The header's first and last symbols ring into the payload, which may be in any mode.
        ends = max(float(levels[0]), float(levels[-1])) / self._amplitude(tag) ** 2
        ringing = max(END_RINGING * ends, NEIGHBOUR_DISTORTION * sum(reading.level.tolist()))
        estimates = channel, variance, training_noise, training.mean_s, peak_power, guard, ringing
        return Header(bins, reading, interference, clipped, dc, noise, offset_hz, *estimates)


def guard_band_interference(header: Header, noise_floor: float) -> bool:
    """Whether the payload has external interference on the unused subcarriers.

    This shows a burst that misses the header, and does not depend on how well the scheme aligns.
    """
    allowed = GUARD_MARGIN * noise_floor + OWN_DISTORTION * header.peak_power
    return header.guard_power > allowed + header.ringing


def tone_envelope(samples: Samples, layout: Layout, header: Header) -> Samples:
    """`samples` with the probe's tone mixed down to 0 Hz, where an antenna edge is a plain step."""
    cycles = signals.TONE_CYCLES_PER_SAMPLE + header.offset_hz / layout.sample_rate_hz
    return symbols.mix_down(samples, header.dc, cycles)

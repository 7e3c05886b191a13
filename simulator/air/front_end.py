"""A radio's converters and analogue front end, between its sample queues and the air.

Callers hold `device.changed`. The air advances in ticks of equal length, and a radio's own clock
sets how many samples it consumes or produces in each.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from radio.arrays import Real, phasor
from radio.device import Samples
from radio.frame.ofdm import BIN_GAIN, FULL_POWER_RMS
from simulator.air import resampling
from simulator.air.antenna import Antenna
from simulator.air.device import Device, Stream
from simulator.air.disturbances import Defect, Interference
from simulator.air.levels import add_mixer_errors, amplitude, compress, gaussian, quantise
from simulator.air.oscillators import Clock, LocalOscillator
from simulator.air.resampling import Grid
from simulator.settings import OFF, Model

UNIT_LINK_GAIN_DB = 42.0
"""At this receive gain, a link of gain 1 delivers samples at their transmitted level."""

START_SPREAD_SAMPLES = 20_000
"""A stream starts up to this late, at random, because the radios have no timed start."""

_BIN_OVER_RMS = BIN_GAIN / FULL_POWER_RMS
"""White noise fills all 64 bins and a signal only 52, so it must be this much stronger to match."""


@dataclass(eq=False)
class _Chain:
    """The state that both directions have: the device, its crystal, an oscillator and a stream."""

    model: Model
    grid: Grid
    device: Device
    crystal: Clock
    rng: Generator

    def __post_init__(self) -> None:
        self._factory_hz = self.device.xo_correction_hz
        self._oscillator = LocalOscillator(self.model, self.rng, self.grid.sample_rate_hz)
        self._stream: Stream | None = None
        self._fraction = self.rng.random() if self.model.fractional_start else 0.0

    @property
    def clock_ratio(self) -> float:
        """The ratio of the radio's true clock frequency to the one that it assumes."""
        return (1 + self.crystal.ppm * 1e-6) * (self._factory_hz / self.device.xo_correction_hz)

    def _carrier_cycles(self, lo_hz: int, centre_hz: int) -> float | None:
        """Return the carrier in cycles per grid point, or None if it is outside the air's band."""
        self._oscillator.program((lo_hz, self.device.xo_correction_hz))
        if abs(lo_hz - centre_hz) > self.grid.sample_rate_hz / 2:
            return None
        return (lo_hz * self.clock_ratio - centre_hz) / self.grid.rate_hz


@dataclass(eq=False)
class TransmitChain(_Chain):
    """Applies the DAC, EVM, image, carrier leakage, phase noise, filter, amplifier and mixer.

    `played` counts the stream's samples up to the air's present.
    """

    delays_samples: Real

    def __post_init__(self) -> None:
        super().__post_init__()
        model, grid, device = self.model, self.grid, self.device
        self._history_samples = resampling.history(1) + 1
        channels = len(device.tx_gain_db)
        self._samples = np.zeros((channels, self._history_samples + 1), np.complex64)
        # The filter runs ahead of the present, because a fractional delay needs later points.
        lead = resampling.PATH_REACH_POINTS[grid.filtered] * bool(
            grid.filtered or (self.delays_samples % 1).any()
        )
        self._lead_samples = lead / grid.density
        self._position = self._history_samples + self._fraction + self._lead_samples
        past = 2 * lead + math.ceil(self.delays_samples.max() * grid.density)
        self._sent = np.zeros((channels, past + grid.points), np.complex64)
        self._path_points = past - lead - self.delays_samples * grid.density
        self._reference_db = device.tx_gain_db[0]
        leak, image = phasor(self.rng.random((2, channels)))
        self._leak = leak * np.float32(amplitude(-model.carrier_leak_db) * FULL_POWER_RMS)
        self._image = image * np.float32(amplitude(-model.image_db))
        self._tone_time = 0
        self.played = 0.0

    @property
    def _step(self) -> float:
        return self.device.sample_rate_hz * self.clock_ratio / self.grid.rate_hz

    @property
    def _missing(self) -> int:
        return int(self._position + self.grid.points * self._step) + 1 - self._samples.shape[1]

    def gather(self) -> bool:
        """Take queued buffers until they cover a tick. Return False if the host is behind."""
        stream = self.device.tx
        if stream is not self._stream:
            self._stream = None
            if stream is None or not stream.buffers:
                return True
            self._stream = stream
            self.played = self._position - self._lead_samples - self._samples.shape[1]
            self.insert_zeros(int(self.rng.integers(START_SPREAD_SAMPLES)))
        while stream is not None and self._missing > 0:
            if not stream.buffers:
                return False
            self._convert(stream.buffers[0] if stream.cyclic else stream.buffers.popleft())
        return True

    def insert_zeros(self, count: int) -> None:
        """Delay everything that is not yet played, as an underflow does."""
        now = int(self._position) + 1
        silence = self._distort(np.zeros((len(self._samples), count), np.complex64))
        self._samples = np.hstack([self._samples[:, :now], silence, self._samples[:, now:]])
        self.played -= count

    def radiate(self, centre_hz: int, out: Samples) -> None:
        """Fill `out`, (channels, paths, points), with this tick's signal at each path's delay."""
        device = self.device
        if not self.gather():
            device.underflow = True
            self.played -= self._missing
        if self._missing > 0:
            self._convert(self._tones(self._missing))
        cycles = self._carrier_cycles(device.tx_lo_hz, centre_hz)
        self._sent[:, : -out.shape[2]] = self._sent[:, out.shape[2] :]
        if cycles is None or not device.tx_lo_on:
            out[:] = self._sent[:] = 0
        else:
            for channel, paths in enumerate(out):
                self._amplify(channel, self._sent[channel, -out.shape[2] :])
                for position, path in zip(self._path_points, paths, strict=True):
                    resampling.read_between(self._sent[channel], position, path, self.grid.filtered)
            self._oscillator.mix(out.reshape(-1, out.shape[2]), cycles)
        self.played += self.grid.points * self._step
        self._position += self.grid.points * self._step
        consumed = int(self._position) - self._history_samples
        self._samples, self._position = self._samples[:, consumed:], self._position - consumed

    def _amplify(self, channel: int, out: Samples) -> None:
        self.grid.resample(self._samples[channel], self._position, self._step, 1, out)
        if gain_db := self.device.tx_gain_db[channel] - self._reference_db:
            out *= np.float32(amplitude(gain_db))
        if (backoff_db := self.model.amplifier_backoff_db) != OFF:
            compress(out, FULL_POWER_RMS * amplitude(backoff_db))

    def _tones(self, count: int) -> Samples:
        samples = np.zeros((len(self._samples), count), np.complex64)
        for tone in self.device.tones if self.device.tx is None else ():
            time_s = (self._tone_time + np.arange(count)) / self.device.sample_rate_hz
            samples[tone.channel] += tone.amplitude * phasor(tone.frequency_hz * time_s)
        self._tone_time += count
        return samples

    def _convert(self, buffer: Samples) -> None:
        samples = np.empty((len(self._samples), buffer.shape[1]), np.complex64)
        samples[: len(buffer)], samples[len(buffer) :] = buffer, 0
        self._samples = np.hstack([self._samples, self._distort(samples)])

    def _distort(self, samples: Samples) -> Samples:
        model = self.model
        quantise(samples, model.converter_bits)
        if evm := amplitude(-model.evm_db):
            noise = gaussian(self.rng, samples.size, evm * _BIN_OVER_RMS)
            noise *= np.abs(samples.ravel())
            samples += noise.reshape(samples.shape)
        for row, image, leak in zip(samples, self._image, self._leak, strict=True):
            add_mixer_errors(row, image, leak)
        self._oscillator.add_phase_noise(samples)
        return samples


class ReceiveChain(_Chain):
    """Applies the mixer, filter, interference, phase noise, noise, gain, image, DC offset and ADC.

    An `inverted` receiver has I and Q swapped.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        model, grid, rng = self.model, self.grid, self.rng
        self._history = np.zeros(resampling.history(grid.density), np.complex64)
        self._position = self._history.size + self._fraction * grid.density
        self._dc = np.complex64(phasor(rng.random(1))[0] * amplitude(-model.dc_offset_db))
        self._pending = np.zeros(0, np.complex64)
        self._dropping = 0
        self._image = np.complex64(phasor(rng.random(1))[0] * amplitude(-model.rx_image_db))
        self.interference: list[Interference] = []
        self.defects: list[Defect] = []
        self.inverted = False

    def deliver(self) -> bool:
        """Move complete buffers into the queue. Return False if the queue is too full."""
        stream = self.device.rx
        if stream is not self._stream:
            self._stream, self._pending = stream, self._pending[:0]
            self._dropping = int(self.rng.integers(START_SPREAD_SAMPLES))
        while stream is not None and self._pending.size >= stream.buffer_samples:
            if len(stream.buffers) >= stream.depth:
                return False
            stream.buffers.append(self._pending[: stream.buffer_samples])
            self._pending = self._pending[stream.buffer_samples :]
        return True

    def drop(self, count: int) -> None:
        """Discard the next samples, as an overflow does."""
        self._dropping += count

    def receive(
        self, centre_hz: int, now_s: float, antenna: Samples, switch: Antenna | None = None
    ) -> None:
        """Receive one tick of the antenna's signal, which is overwritten, through its `switch`."""
        device, grid = self.device, self.grid
        if not self.deliver():
            device.overflow, self._pending = True, self._pending[:0]
        cycles = self._carrier_cycles(device.rx_lo_hz, centre_hz)
        if cycles is None:
            antenna[:] = 0
        else:
            self._oscillator.mix(antenna[None], -cycles)
        for defect in self.defects:
            if switch:
                defect.add_switching(antenna, switch.edges_s - now_s, switch.modes)
            defect.amplify(antenna, now_s)
        signal = np.concatenate([self._history, antenna])
        step = grid.rate_hz / (device.sample_rate_hz * self.clock_ratio)
        samples = np.empty(math.ceil((signal.size - self._position) / step - 1e-9), np.complex64)
        grid.resample(signal, self._position, step, grid.density, samples)
        next_position = self._position + samples.size * step - antenna.size
        self._position = max(next_position, self._history.size)
        self._history = signal[antenna.size :]

        for interference in self.interference:
            interference.add_to(samples, now_s)
        self._oscillator.add_phase_noise(samples[None])
        gain = amplitude(device.rx_gain_db - UNIT_LINK_GAIN_DB)
        samples += gaussian(self.rng, samples.size, self._noise_rms(gain))
        samples *= np.float32(gain)
        add_mixer_errors(samples, self._image, self._dc)
        if self.inverted:
            samples = 1j * samples.conj()
        quantise(samples, self.model.converter_bits)
        dropped = min(self._dropping, samples.size)
        self._dropping -= dropped
        self._pending = np.concatenate([self._pending, samples[dropped:]])
        self.deliver()

    def _noise_rms(self, gain: float) -> float:
        """Return the thermal noise. A measured SNR includes quantisation noise of step² / 6."""
        model = self.model
        rms = BIN_GAIN * amplitude(-model.snr_db)
        if not (model.snr_as_measured and model.converter_bits):
            return rms
        step = 2.0 ** (1 - model.converter_bits) / gain
        # At least half of the noise remains, since the quantiser needs it as dither.
        return math.sqrt(max(rms**2 - step**2 / 6, rms**2 / 2))

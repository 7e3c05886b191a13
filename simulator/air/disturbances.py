"""What a bench may add at a receiver: external interference, and defects of its own.

A defect draws no random number, so it leaves the noise and the channels as they were.
"""

import math

import numpy as np
from numpy.random import Generator

from radio.arrays import Real, Whole, phasor
from radio.device import Samples
from radio.frame.ofdm import FULL_POWER_RMS
from simulator.air import resampling
from simulator.air.levels import amplitude, compress, gaussian
from simulator.air.oscillators import Carrier
from simulator.air.resampling import Grid
from simulator.settings import OFF, Interferer, ReceiverDefect

GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples spread evenly modulo 1 and never repeat, so the gain's steps have no period."""


class Interference:
    """One interferer at one receiver, generated at that receiver's sample rate and carrier."""

    def __init__(self, source: Interferer, rng: Generator, sample_rate_hz: int) -> None:
        self._source = source
        self._rng = rng
        self._rate_hz = sample_rate_hz
        self._carrier = Carrier(rng.random())
        self._noise = gaussian(rng, resampling.history(1), 1)
        self._position = float(self._noise.size)

    def add_to(self, samples: Samples, start_s: float) -> None:
        """Add the next block of the interference, which begins at air time `start_s`."""
        source = self._source
        signal = self._band(samples.size) if source.width_hz else np.ones_like(samples)
        self._carrier.mix(signal[None], source.offset_hz / self._rate_hz)
        if source.on_s and source.period_s:
            times_s = start_s + np.arange(samples.size) / self._rate_hz
            signal *= times_s % source.period_s < source.on_s
        samples += np.float32(FULL_POWER_RMS * amplitude(source.level_db)) * signal

    def _band(self, count: int) -> Samples:
        """Return unit-power noise, drawn at a rate equal to its bandwidth and then interpolated."""
        step = self._source.width_hz / self._rate_hz
        end = self._position + count * step
        fresh = gaussian(self._rng, int(end) + 1 - self._noise.size, 1)
        noise, band = np.concatenate([self._noise, fresh]), np.empty(count, np.complex64)
        resampling.resample(noise, self._position, step, 1, band)
        consumed = int(end) - resampling.history(1)
        self._noise, self._position = noise[consumed:], end - consumed
        band /= np.float32(resampling.noise_gain())
        return band


class Defect:
    """One `ReceiverDefect` at one receiver, whose antenna has `modes` modes."""

    def __init__(self, settings: ReceiverDefect, grid: Grid, modes: int) -> None:
        self._settings = settings
        self._grid = grid
        level = FULL_POWER_RMS * amplitude(settings.mode_dc_db)
        # The last entry applies while the pins select no mode.
        self._dc_of_mode = np.append(level * phasor(np.arange(modes) / modes), 0)
        self._mode: int | None = None
        self._transient = 0.0

    def add_switching(self, signal: Samples, edges_s: Real, modes: Whole) -> None:
        """Add one tick's transients and DC at baseband. `edges_s` count from the tick's start."""
        settings, grid = self._settings, self._grid
        if settings.edge_kick_db == settings.mode_dc_db == -OFF:
            return
        from scipy.signal import lfilter

        times_s = np.arange(signal.size) / grid.rate_hz
        mode = modes[(np.searchsorted(edges_s, times_s, "right") - 1).clip(0)]
        steps = np.sign(np.diff(mode, prepend=mode[0] if self._mode is None else self._mode))
        kicks = steps * FULL_POWER_RMS * amplitude(settings.edge_kick_db)
        decay = math.exp(-1e6 / (settings.edge_decay_us * grid.rate_hz))
        transient, _ = lfilter([1.0], [1.0, -decay], kicks, zi=[decay * self._transient])
        self._mode, self._transient = int(mode[-1]), float(transient[-1])
        signal += (transient + self._dc_of_mode[mode]).astype(np.complex64)

    def amplify(self, signal: Samples, now_s: float) -> None:
        """Apply the saturation and the stepping gain to one tick, in place."""
        settings = self._settings
        if settings.saturation_db != OFF:
            compress(signal, FULL_POWER_RMS * amplitude(settings.saturation_db))
        if settings.gain_step_db or settings.gain_step_deg:
            # Step n comes in the first half of interval n, and the gain steps up and down in turn.
            intervals = (now_s + np.arange(signal.size) / self._grid.rate_hz) / settings.gain_step_s
            number, within = np.divmod(intervals, 1)
            stepped = (number + (within >= number * GOLDEN_RATIO % 1 / 2)) % 2 == 1
            rotation = np.exp(1j * math.radians(settings.gain_step_deg))
            signal[stepped] *= np.complex64(amplitude(settings.gain_step_db) * rotation)

"""The channel: the path gains of each link in each antenna mode, at each placement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from radio.arrays import Complex, Real
from simulator.air import geometry
from simulator.air.levels import amplitude
from simulator.settings import Model

DOPPLER_WAVES = 16
"""A time-varying gain is a sum of this many plane waves, enough for near-Gaussian statistics."""

MAX_PATHS = 16
"""Each path costs an interpolation and a row of the switch's sum, so their number is limited."""

_STEEPEST_DECAY = 800.0  # exp(−800) is zero in floating point, so it brackets any spread.
_WHOLE_SAMPLE = 1 - 1e-6  # Paths this far apart are already taps.

_CHANNEL_STREAM = 0xC4A
"""This arbitrary tag separates the channels' random stream from the others of the same seed."""


def delay_profile(spread_samples: float) -> tuple[Real, Real]:
    """Return the delays and powers of a uniform power delay profile with this rms spread.

    The paths are at most a sample apart if `MAX_PATHS` allows: n such paths have the spread
    √((n² − 1) / 12). A margin of 0.01 path keeps a rounded spread from adding one.
    """
    if spread_samples == 0:
        return np.zeros(1), np.ones(1)
    paths = min(max(2, math.ceil(math.sqrt(12 * spread_samples**2 + 1) - 1e-2)), MAX_PATHS)
    order = np.arange(paths)
    return order * spread_samples / order.std(), np.full(paths, 1 / paths)


def tapped_delay_line(delays_samples: Real) -> Real:
    """Return the (paths, taps) matrix that takes equally strong paths to taps one sample apart.

    The paths are less than a sample apart, so the taps' powers fall exponentially from the middle
    one, to keep the rms spread. The map takes one profile's orthonormal polynomials in delay to
    the other's. So the taps are independent, and at the band's centre they keep the response, and
    its slope about the mean delay.
    """
    from scipy.optimize import brentq

    taps = np.arange(delays_samples.size)

    def powers(decay: float) -> Real:
        taper = np.exp(-decay * abs(taps - taps[-1] // 2))
        return np.asarray(taper / taper.sum())

    def polynomials(weights: Real) -> Real:
        q, r = np.linalg.qr(np.sqrt(weights)[:, None] * np.vander(taps, increasing=True))
        return np.asarray(q * np.where(r.diagonal() < 0, -1, 1))

    def excess_variance(decay: float) -> float:
        return float(powers(decay) @ (taps - powers(decay) @ taps) ** 2 - delays_samples.var())

    line = powers(brentq(excess_variance, 0, _STEEPEST_DECAY))
    return np.asarray(polynomials(powers(0)) @ polynomials(line).T * np.sqrt(line * taps.size))


def through_switch(gains: Complex, model: Model, axis: int) -> Complex:
    """Return the modes' gains, along `axis`, with what the switch leaks from the other modes."""
    leak = amplitude(-model.switch_isolation_db)
    return np.asarray(gains + leak * (gains.sum(axis=axis, keepdims=True) - gains))


@dataclass(eq=False)
class Room:
    """Holds gains of shape (receivers, transmit antennas, modes, paths), at `delays_samples`.

    They are those `given`, or follow from the model's room geometry, or else are Rayleigh fading.
    A placement's gains depend only on the seed, the placement and the carrier, so runs that differ
    in anything else can be compared on the same channels.

    `whole_samples` turns Rayleigh paths into taps, for radios without filters. A delay between
    samples has tails that outlast the cyclic prefix, which would give such radios an error floor.
    """

    model: Model
    shape: tuple[int, int, int]
    carrier_hz: int
    sample_rate_hz: float
    seed: int
    given: Complex | None = None
    whole_samples: bool = False

    def __post_init__(self) -> None:
        spread_samples = self.model.delay_spread_ns * 1e-9 * self.sample_rate_hz
        self.delays_samples, self._powers = delay_profile(spread_samples)
        self._drawn_delays, self._to_taps = self.delays_samples, None
        if self.given is not None:
            self.delays_samples = np.arange(self.given.shape[-1], dtype=float)
        elif room := self.model.room:
            self._box = geometry.Box(room, *self.shape[1:], self.carrier_hz, self.sample_rate_hz)
            self.delays_samples = self._box.delays_samples
        elif self.whole_samples and spread_samples and self.delays_samples[1] < _WHOLE_SAMPLE:
            self._to_taps = tapped_delay_line(self.delays_samples)
            self.delays_samples = np.arange(self.delays_samples.size, dtype=float)
        self.place(0, 0)

    def place(
        self, placement: int, hop_hz: int, moved_m: Mapping[int, tuple[float, float]] | None = None
    ) -> None:
        """Compute a placement's channels, on a carrier `hop_hz` above the bench's.

        In a room, `moved_m` gives some receivers another (x, y) for their first antenna.
        """
        model, (receivers, transmit_antennas, modes) = self.model, self.shape
        rng = np.random.default_rng([self.seed, placement, 0, _CHANNEL_STREAM])
        spread_db = rng.uniform(-1, 1, (receivers, transmit_antennas)) * model.link_spread_db
        link_db = spread_db + (np.array(model.link_gain_db) if model.link_gain_db else 0)
        if model.room and self.given is None:
            antennas_m = model.room.receivers_m(self.seed, placement, receivers, modes)
            for receiver, point_m in (moved_m or {}).items():
                antennas_m[receiver, :, :2] += point_m - antennas_m[receiver, 0, :2]
            waves, cosines = self._rays(rng, antennas_m, self.carrier_hz + hop_hz)
        else:
            waves, cosines = self._taps(rng, placement)
            hop = hop_hz / self.sample_rate_hz
            if self._to_taps is not None:
                # Taps repeat at the sample rate, so whole multiples of it act on the paths.
                waves = waves * np.exp(-2j * np.pi * round(hop) * self._drawn_delays)
                waves = waves @ self._to_taps
            waves = waves * np.exp(-2j * np.pi * hop * self.delays_samples)
        self._waves = waves * 10 ** (link_db[..., None, None] / 20)
        self._shifts_hz = model.doppler_hz * cosines

    def gains(self, since_placed_s: float) -> Complex:
        """Return the gains at this time after the last change of placement."""
        rotated = self._waves * np.exp(2j * np.pi * self._shifts_hz * since_placed_s)
        return np.asarray(rotated.sum(axis=0))

    def _taps(self, rng: Generator, placement: int) -> tuple[Complex, Real]:
        """Return waves that sum to the given or drawn gains, and their arrival angles' cosines.

        With Doppler this is Clarke's model (1968), in which the angles are uniform.
        """
        if self.given is None:
            rms = np.sqrt(self._powers)
            static = rms * self._rayleigh(rng, 1)[0]
        else:
            static = self.given[placement % len(self.given), :, :, : self.shape[2]]
            rms = np.sqrt(np.mean(np.abs(static) ** 2, axis=2, keepdims=True))
        if not self.model.doppler_hz:
            return static[None], np.zeros(1)
        waves = rms * self._rayleigh(rng, DOPPLER_WAVES) / math.sqrt(DOPPLER_WAVES)
        directions = rng.uniform(0, np.pi, (DOPPLER_WAVES, *self.shape[:2], 1, 1))
        return waves - waves.mean(axis=0) + static / DOPPLER_WAVES, np.cos(directions)

    def _rays(self, rng: Generator, antennas_m: Real, carrier_hz: int) -> tuple[Complex, Real]:
        """Return the same for a room geometry, whose paths are divided among the waves.

        All transmit antennas and modes share the division, so Doppler keeps their correlation.
        """
        count = DOPPLER_WAVES if self.model.doppler_hz else 1
        membership = np.eye(count)[:, rng.permutation(self._box.paths) % count]
        waves = [self._box.gains(own[None], carrier_hz, membership) for own in antennas_m]
        directions = rng.uniform(0, np.pi, (count, len(antennas_m), 1, 1, 1))
        return np.concatenate(waves, axis=1), np.cos(directions)

    def _rayleigh(self, rng: Generator, count: int) -> Complex:
        """Return unit-power Rayleigh gains, with the model's correlation between any two modes."""
        receivers, transmit_antennas, modes = self.shape
        shape = (count, receivers, transmit_antennas, modes + 1, self.delays_samples.size, 2)
        draws = rng.standard_normal(shape).view(complex)[..., 0] / math.sqrt(2)
        correlation = self.model.mode_correlation
        common, own = draws[..., :1, :], draws[..., 1:, :]
        return np.asarray(math.sqrt(correlation) * common + math.sqrt(1 - correlation) * own)

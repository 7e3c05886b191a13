"""The paths in a rectangular room, by the image method (Allen and Berkley 1979).

A path of length d with n reflections has the gain (−reflection)ⁿ · exp(−2πj · f · d / c) / d.
"""

import itertools
import math

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from radio.arrays import Complex, Real, phasor, power
from simulator.settings import LIGHT_M_PER_S, MAX_REFLECTIONS, RoomPlan

NEAREST_M = 0.05
"""A shorter path has the gain of this length, because 1 / d does not hold in the near field."""

SURVEY_POINTS = 512
"""The links' mean power is taken over this many receiver positions, to about 0.1 dB."""

_PATH_ERROR = 1e-3  # This is −60 dB, which is 20 dB below a Pluto's EVM.
_BAND_EDGE = 0.45  # The radios' filters are flat up to this many cycles per sample.
_SURVEY_BATCHES = 32  # Batches keep the arrays of all paths small.


class Box:
    """Reduces each link's `paths` image paths to a few equivalent ones at `delays_samples`.

    Within a radio's band, exp(−2πj · f · τ) is smooth enough in τ for Lagrange interpolation on a
    few Chebyshev nodes. Each path is divided among those delays by the interpolation's weights.
    """

    def __init__(
        self, plan: RoomPlan, antennas: int, modes: int, carrier_hz: float, sample_rate_hz: float
    ) -> None:
        # Image k along an axis of length L lies k rooms away, and is mirrored if k is odd.
        span = range(-MAX_REFLECTIONS, MAX_REFLECTIONS + 1)
        boxes = np.array(
            [k for k in itertools.product(span, repeat=3) if sum(map(abs, k)) <= MAX_REFLECTIONS]
        )
        size, sources = np.array(plan.size_m), np.array(plan.transmitters_m(antennas))[:, None]
        self._images_m = boxes * size + np.where(boxes % 2, size - sources, sources)
        self._wall_gains = (-plan.reflection) ** np.abs(boxes).sum(axis=1)
        self.paths = len(boxes)
        self._longest_m = plan.longest_path_m
        longest = self._longest_m * sample_rate_hz / LIGHT_M_PER_S
        self.delays_samples = nodes = _chebyshev_delays(longest)
        # The interpolation's weights are polynomials in the delay, here in Chebyshev's basis.
        self._to_delays = np.linalg.inv(chebvander(2 * nodes / longest - 1, nodes.size - 1))
        # A Kronecker sequence, multiples of three irrationals modulo 1, fills the region evenly.
        fractions = (np.arange(SURVEY_POINTS)[:, None] + 0.5) * np.sqrt([2, 3, 7]) % 1
        batches = np.split(plan.antennas_m(fractions, modes), _SURVEY_BATCHES)
        links = [self._paths(batch, carrier_hz)[0].sum(axis=-1) for batch in batches]
        self._wall_gains = self._wall_gains / np.sqrt(power(np.array(links)).mean())

    def gains(self, antennas_m: Real, carrier_hz: float, groups: Real) -> Complex:
        """Return (groups, receivers, transmit antennas, modes, delays) gains.

        Each row of `groups` has a 1 for the paths that it adds up.
        """
        gains, lengths_m = self._paths(antennas_m, carrier_hz)
        degree = self.delays_samples.size - 1
        terms = chebvander(2 * lengths_m / self._longest_m - 1, degree)
        members = gains[..., None, :] * groups
        sums = members.real @ terms + 1j * (members.imag @ terms)
        return np.moveaxis(sums @ self._to_delays, 3, 0)

    def _paths(self, antennas_m: Real, carrier_hz: float) -> tuple[Complex, Real]:
        """Return the gains and the lengths, each (receivers, transmit antennas, modes, paths)."""
        differences = (
            antennas_m[:, None, :, None, axis] - self._images_m[:, None, :, axis]
            for axis in range(3)
        )
        lengths_m = np.sqrt(sum(side**2 for side in differences))
        phases = phasor(-carrier_hz / LIGHT_M_PER_S * lengths_m)
        return self._wall_gains / np.maximum(lengths_m, NEAREST_M) * phases, lengths_m


def _chebyshev_delays(longest: float) -> Real:
    """With n points from 0 to τ, the error at ω rad per sample is at most 2 · (ω·τ/4)ⁿ / n!."""
    ratio = 2 * math.pi * _BAND_EDGE * longest / 4
    count = next(n for n in itertools.count(1) if 2 * ratio**n / math.factorial(n) < _PATH_ERROR)
    return np.asarray(longest / 2 * (1 - np.cos((np.arange(count) + 0.5) * np.pi / count)))

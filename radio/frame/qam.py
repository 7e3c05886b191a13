"""Gray-coded constellations of unit mean power: BPSK, and the squares up to 256-QAM.

A label is the Gray code of one axis. So a square's labels come in I, Q pairs along an array's last
axis, and BPSK has one label for each symbol.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from radio.arrays import Complex, Real
from radio.device import Samples

Labels = NDArray[np.uint8]

BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
"""Bits per symbol."""


class Constellation:
    """One of `BITS`. `points[n]` is the symbol whose `bits` are n in binary."""

    def __init__(self, name: str) -> None:
        self.bits = BITS[name]
        self.axes = min(self.bits, 2)
        self.bits_per_axis = self.bits // self.axes
        self.levels = 1 << self.bits_per_axis
        rank = np.arange(self.levels)
        self._spacing = float(np.sqrt(12 / self.axes / (self.levels**2 - 1)))
        self._amplitude = np.empty(self.levels, np.float32)
        self._amplitude[rank ^ (rank >> 1)] = (rank - (self.levels - 1) / 2) * self._spacing
        self._weights = (1 << np.arange(self.bits_per_axis)[::-1]).astype(np.uint8)
        # (2, bits, levels / 2): the labels that have a 0 in each bit, and those that have a 1.
        self._labels_with = np.stack(np.hsplit(np.argsort(rank & self._weights[:, None]), 2))
        every_label = list(itertools.product(range(self.levels), repeat=self.axes))
        self.points = self.symbols(np.array(every_label, np.uint8).ravel())

    def symbols(self, labels: Labels) -> Samples:
        """(..., axes · n) labels to (..., n) symbols."""
        amplitudes = self._amplitude.take(labels)
        return amplitudes.view(np.complex64) if self.axes == 2 else amplitudes.astype(np.complex64)

    def labels(self, bits: NDArray[np.uint8]) -> Labels:
        """A row of bits to a row of labels."""
        return bits.reshape(-1, self.bits_per_axis) @ self._weights

    def decide(self, symbols: Samples) -> Labels:
        """The labels of the nearest points: (..., n) symbols to (..., axes · n) labels."""
        if self.levels == 2:
            return (self._coordinates(symbols) >= 0).view(np.uint8)
        position = self._coordinates(symbols) * (1 / self._spacing) + self.levels / 2
        rank = position.clip(0, self.levels - 1).astype(np.uint8)
        return rank ^ (rank >> np.uint8(1))

    def likelihoods(self, symbols: Complex, sinr: Real) -> NDArray[np.float32]:
        """Each bit's max-log ln P(0)/P(1), in the order that `labels` takes bits."""
        received = self._coordinates(np.ascontiguousarray(symbols, np.complex64)).ravel()
        nearest = np.square(received - self._amplitude[:, None])[self._labels_with].min(axis=2)
        ratios = (nearest[1] - nearest[0]).T
        scaled = ratios.reshape(*symbols.shape, self.bits) * sinr[..., None]
        return np.asarray(scaled, np.float32).ravel()

    def error_rate(self, sinr: Real) -> Real:
        """The bit error rate in Gaussian noise: Σⱼ cⱼ · Q((j + ½) · spacing · √(2 · SINR)).

        cⱼ is the mean change in the share of wrong bits at the (j + 1)th threshold from the level
        that was sent (Cho and Yoon, IEEE Transactions on Communications 50(7), 2002).
        """
        from scipy.special import erfc

        gray = [rank ^ (rank >> 1) for rank in range(self.levels)]
        wrong = np.array([[(sent ^ other).bit_count() for other in gray] for sent in gray])
        steps = np.diff(wrong, axis=1) / self.levels / self.bits_per_axis
        distance, rate = self._spacing * np.sqrt(sinr), np.zeros_like(sinr)
        for j in range(self.levels - 1):  # The thresholds below mirror those above.
            if weight := steps.trace(j):
                rate += weight * erfc((j + 0.5) * distance)
        return rate

    def error_rate_after(self, sinr: Real, earlier_rate: Real, coupling: Real) -> Real:
        """The same once an earlier stream, with its own bit error rate, is cancelled by decisions.

        A wrong decision leaves `coupling` · spacing² of power, which counts as Gaussian noise. With
        the fitted factor 2, this is within 15% of simulated decision feedback for two streams.
        """
        wrong, own = 1 - (1 - earlier_rate) ** self.bits, self.error_rate(sinr)
        disturbed = self.error_rate(sinr / (1 + 2 * self._spacing**2 * coupling * sinr))
        return np.asarray(own + wrong * (disturbed - own))

    def _coordinates(self, symbols: Samples) -> NDArray[np.float32]:
        return symbols.view(np.float32) if self.axes == 2 else symbols.real


def bit_errors(decided: Labels, sent: Labels) -> int:
    """How many bits differ."""
    return int.from_bytes((decided ^ sent).tobytes()).bit_count()

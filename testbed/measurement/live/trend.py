"""Whether the last move of the antennas raised a rate or lowered it."""

from collections import deque

import numpy as np

STEADY_S = 1.0
STEADY_SHARE = 0.02
"""A rate that stays within this share of its mean for `STEADY_S` is at a level."""

LEAST_SHARE = 0.03
"""A smaller step between levels may be the scatter of the frames."""


class Trend:
    """Compares a rate with the level that it last held before it changed."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, float]] = deque()
        self._level: float | None = None
        self._before: float | None = None

    def change(self, time_s: float, rate: float) -> float | None:
        """Take the newest rate. There is no change until it has held a level, and left it."""
        self._recent.append((time_s, rate))
        while len(self._recent) > 2 and self._recent[1][0] <= time_s - STEADY_S:
            self._recent.popleft()
        rates = np.array([rate for _, rate in self._recent])
        mean, long_enough = float(rates.mean()), self._recent[0][0] <= time_s - STEADY_S
        steady = long_enough and np.abs(rates - mean).max() <= STEADY_SHARE * mean
        if self._level is not None and abs(rate - self._level) > LEAST_SHARE * self._level:
            if not steady:
                return rate - self._level
            self._before, self._level = self._level, mean
        elif steady and self._level is None:
            self._level = mean
        return None if self._before is None else rate - self._before

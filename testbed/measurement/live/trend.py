"""Whether the last move of the antennas raised the rates or lowered them."""

from collections import deque

import numpy as np

from radio.arrays import Real

STILL_S = 2.0
"""A move has ended when the channels have not changed for this long."""

LAG_S = 0.4
"""The rates may show a move this much sooner than the channels do."""


class Trend:
    """Compares the rates with those from before the last move. Times are air time."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, Real]] = deque()
        self._moved_s = -np.inf
        self._before: Real | None = None

    def change(self, time_s: float, rates: Real, moved_s: float) -> Real | None:
        """Take the newest rates, and when the channels last changed. None until the first move."""
        if moved_s > self._moved_s + STILL_S:
            still = [each for at_s, each in self._recent if at_s < moved_s - LAG_S]
            self._before = np.mean(still, axis=0) if still else None
        self._moved_s = moved_s
        self._recent.append((time_s, rates))
        while self._recent[0][0] < time_s - STILL_S / 2:
            self._recent.popleft()
        return None if self._before is None else rates - self._before

"""DoF as the slope of sum rate against power, the error floor, and where two curves cross."""

import numpy as np

from radio.arrays import Real

DB_PER_OCTAVE = 10 * np.log10(2)
VISIBLE_LOSS_DB = 1.5
"""A smaller loss against the ideal equaliser is due to channel estimation, not an error floor."""


def window(snr_db: Real, window_db: tuple[float, ...]) -> list[int]:
    """The points whose SNR is inside the window, or nearest to one of its ends."""
    ends = {int(np.abs(snr_db - end).argmin()) for end in window_db}
    inside = np.flatnonzero((snr_db >= window_db[0]) & (snr_db <= window_db[1]))
    return sorted(ends | set(inside.tolist()))


def slope(power_db: Real, rates: Real) -> Real:
    """Least-squares slope of (placements, powers) rates against log2(power)."""
    return np.asarray(np.polyfit(power_db / DB_PER_OCTAVE, rates.T, 1)[0])


def error_floor_db(snr_db: Real, rates: Real, ideal_rates: Real) -> float | None:
    """The SNR at which the hardware's own errors equal the noise; None if there is no such SNR.

    Errors in proportion to the signal leave an effective SNR of 1 / (1/SNR + 1/floor). The top
    point's effective SNR is the one at which ideal equalisation would give its rate.
    """
    if snr_db.size < 2 or not (np.diff(ideal_rates) > 0).all():
        return None
    effective_db = float(np.interp(rates[-1], ideal_rates, snr_db))
    if snr_db[-1] - effective_db < VISIBLE_LOSS_DB:
        return None
    return float(-10 * np.log10(10 ** (-effective_db / 10) - 10 ** (-snr_db[-1] / 10)))


def crossover_db(snr_db: Real, rates: Real, other_snr_db: Real, other_rates: Real) -> float | None:
    """The SNR from which `rates` stay above `other_rates` where both are measured, or None."""
    low, high = max(snr_db[0], other_snr_db[0]), min(snr_db[-1], other_snr_db[-1])
    if high <= low:
        return None
    grid = np.linspace(low, high, 1001)
    behind = np.interp(grid, snr_db, rates) <= np.interp(grid, other_snr_db, other_rates)
    return None if behind[-1] else float(grid[np.flatnonzero(behind).max(initial=-1) + 1])

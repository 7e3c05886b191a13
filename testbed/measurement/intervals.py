"""95% confidence intervals over placements, whose values are skewed by deep fades."""

import functools
from typing import TypeAlias

import numpy as np
import scipy.special

from radio.arrays import Real, Whole

Interval: TypeAlias = list[float] | None
"""The two ends, or None if the placements are too few or are not independent."""

MIN_PLACEMENTS = 5
"""Fewer placements estimate the variance too poorly to give an interval."""

MOST_RESAMPLED = 500
"""With more placements, a formula takes the place of resampling."""

FALSE_ALARM = 0.002
"""The share of runs on Rayleigh channels in which one family of statistical tests may fire."""

TAIL = 0.025
"""The probability that the true value lies beyond one given end of an interval."""

RESAMPLES = 2000
_QUANTILES = np.array([1 - TAIL, TAIL])
_TINY = 1e-12


def interval(values: Real) -> Interval:
    """For the mean of one number for each placement, by the studentised bootstrap.

    The method is in Efron and Tibshirani, An Introduction to the Bootstrap (1993), chapter 12.
    """
    if values.size < MIN_PLACEMENTS:
        return None
    mean = values.mean()
    if values.size > MOST_RESAMPLED:
        return list((mean - _errors_of_mean(values - mean)).tolist())
    drawn = values[_resamples(values.size)]
    scores = (drawn.mean(axis=1) - mean) / np.maximum(drawn.std(axis=1), _TINY)
    return list((mean - np.quantile(scores, _QUANTILES) * values.std()).tolist())


def ratio_interval(values: Real, per: Real) -> Interval:
    """For mean(values) / mean(per), where both are from the same placements.

    To first order, the error of the ratio's logarithm is the mean of each placement's difference
    between the two relative values. Ten placements are too few to bootstrap that reliably.
    """
    if values.size < MIN_PLACEMENTS:
        return None
    mean, other = values.mean(), per.mean()
    errors = _errors_of_mean(values / (mean or 1) - per / other)
    return list((mean / other * np.exp(-errors)).tolist())


def surely_above(draws: Real, level: float, false_alarm: float = FALSE_ALARM) -> bool:
    """Whether the mean of independent draws exceeds `level`, by a one-sided t-test."""
    if draws.size < 2:
        return False
    quantile = scipy.special.stdtrit(draws.size - 1, 1 - false_alarm)
    return bool(draws.mean() > level + quantile * draws.std(ddof=1) / np.sqrt(draws.size))


def _errors_of_mean(residuals: Real) -> Real:
    """The upper and lower 2.5% points of a mean's error, corrected for the skewness γ.

    With t the error in standard deviations, √n · (t + γt²/3 + γ²t³/27 + γ/6n) is close to Student's
    distribution (after Hall, Journal of the Royal Statistical Society B 54(1), 1992).
    """
    count, scaled = residuals.size, residuals / (residuals.std() or 1)
    skewness = np.mean(scaled * scaled * scaled)
    shifted = scipy.special.stdtrit(count - 1, _QUANTILES) / np.sqrt(count) - skewness / (6 * count)
    root = np.cbrt(1 + skewness * shifted)
    return np.asarray(3 * shifted / (root**2 + root + 1) * residuals.std(ddof=1))


@functools.lru_cache(maxsize=1)
def _resamples(count: int) -> Whole:
    return np.random.default_rng(0).integers(count, size=(RESAMPLES, count))

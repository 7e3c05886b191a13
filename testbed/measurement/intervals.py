"""Confidence intervals over placements, by the studentised bootstrap (bootstrap-t).

The method is in Efron and Tibshirani, An Introduction to the Bootstrap (1993), chapter 12.
"""

import functools
from statistics import NormalDist

import numpy as np

from radio.arrays import Real, Whole

MIN_PLACEMENTS = 5
"""Fewer placements estimate the variance too poorly to give an interval."""

MOST_RESAMPLED = 500
"""With more placements, a formula takes the place of resampling."""

RESAMPLES = 2000
TAIL = 0.025
"""The probability that the true value lies beyond one given end of an interval."""

_TINY = 1e-12


def interval(values: Real, per: Real | None = None, above: float = TAIL) -> list[float] | None:
    """A 95% studentised bootstrap interval for mean(values), or for mean(values) / mean(per).

    Both hold one number for each placement, and are resampled in pairs. Deep fades skew them, so
    Student's t and a percentile bootstrap would under-cover. `above` is the upper tail probability.
    """
    if values.size < MIN_PLACEMENTS:
        return None
    ratio, deviation = _ratio(values, per)
    if values.size > MOST_RESAMPLED:
        quantiles = _skewed_quantiles(values - ratio * (1 if per is None else per), above)
    else:
        drawn = _resamples(values.size)
        ratios, deviations = _ratio(values[drawn], None if per is None else per[drawn])
        scores = (ratios - ratio) / np.maximum(deviations, _TINY)
        quantiles = np.quantile(scores, [1 - TAIL, above])
    return list((ratio - quantiles * deviation).tolist())


def _skewed_quantiles(residuals: Real, above: float) -> Real:
    """The same quantiles of t from the skewness γ, to the bootstrap's order of accuracy.

    √n · (t + γt²/3 + γ²t³/27 + γ/6n) is close to a standard normal variable (Hall, Journal of the
    Royal Statistical Society B 54(1), 1992). This solves it for t.
    """
    count, scaled = residuals.size, residuals / (residuals.std() or 1)
    skewness = np.mean(scaled * scaled * scaled)
    normal = np.array([NormalDist().inv_cdf(share) for share in (1 - TAIL, above)])
    shifted = normal / np.sqrt(count) - skewness / (6 * count)
    root = np.cbrt(1 + skewness * shifted)
    return np.asarray(3 * shifted / (root**2 + root + 1))


@functools.lru_cache(maxsize=1)
def _resamples(count: int) -> Whole:
    return np.random.default_rng(0).integers(count, size=(RESAMPLES, count))


def _ratio(a: Real, b: Real | None) -> tuple[Real, Real]:
    """r = mean(a) / mean(b) along the last axis, and its deviation std(a − r·b) / mean(b)."""
    if b is None:
        return a.mean(axis=-1), a.std(axis=-1)
    mean = np.maximum(b.mean(axis=-1), _TINY)
    ratio = a.mean(axis=-1) / mean
    return ratio, (a - ratio[..., None] * b).std(axis=-1) / mean

import numpy as np
from pytest import approx
from scipy import stats

from testbed.measurement.intervals import ratio_interval as interval
from testbed.measurement.verdict import Gain, gain


def test_the_gain_is_over_the_baseline_with_the_highest_mean():
    rates = np.array([10.0, 14.0])
    baselines = {"tdma": np.array([11.0, 7.0]), "ofdma": np.array([8.0, 12.0])}
    assert gain(rates, baselines, -10) == Gain("ofdma", -10, 1.2, None)


def test_there_is_no_gain_without_a_baseline_that_carries_anything():
    assert gain(np.ones(6), {}, 0) is None
    assert gain(np.ones(6), {"tdma": np.zeros(6)}, 0) is None


def test_what_a_placement_does_to_both_curves_alike_leaves_the_interval():
    baseline = np.random.default_rng(0).uniform(2, 20, 8)
    assert gain(1.1 * baseline, {"ofdma": baseline}, 0).ci == approx([1.1, 1.1])


def test_many_placements_give_fiellers_interval_for_a_ratio():
    a, b = np.random.default_rng(0).multivariate_normal([12, 10], [[2, 1], [1, 1.5]], 200).T
    # Fieller: the ratios r for which a − r·b passes Student's test of a zero mean.
    ratios = np.linspace(1.1, 1.3, 2001)
    held = ratios[stats.ttest_1samp(a - ratios[:, None] * b, 0, axis=1).pvalue > 0.05]
    assert interval(a, b) == approx([held[0], held[-1]], abs=0.06 * np.ptp(held))


def test_a_baseline_far_behind_does_not_widen_the_interval_however_much_it_scatters():
    rng = np.random.default_rng(0)
    rates, best = rng.normal([[12], [10]], 0.5, (2, 6))
    found = gain(rates, {"ofdma": best, "tin": np.array([0.01, 0.02, 0.01, 0.03, 0.01, 4])}, 0)
    assert found.ci == approx(interval(rates, best))


def test_the_interval_holds_when_two_equal_baselines_alternate_as_the_best():
    trials, rng, covered = 1000, np.random.default_rng(2), 0
    for _ in range(trials):
        rates, baselines = rng.normal(11, 0.1, 10), dict(enumerate(rng.normal(10, 1, (2, 10))))
        low, high = gain(rates, baselines, 0).ci
        covered += low <= 1.1 <= high
    assert covered / trials == approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / trials))

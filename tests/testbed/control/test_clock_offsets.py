import numpy as np
import pytest
from pytest import approx

from testbed.control.clocks import Combiner

TRUTH = np.array([3.0, -1.5, 40.0, 7.25])
FOUR = Combiner([(0,), (1,), (2,), (3,)])


def seen(origins=(5.0, -20.0, 0.3, 11.0), truth=TRUTH):
    return truth - np.array(origins)[:, None]


def test_every_transmitter_is_placed_against_the_first():
    offsets = FOUR.combine(seen(), np.ones((4, 4)))
    assert offsets.values == approx(TRUTH - TRUTH[0], abs=1e-6)
    assert offsets.variances == approx([0, 0.5, 0.5, 0.5])  # four differences of variance 2
    assert offsets.known.all()


def test_noisy_estimates_give_the_weighted_least_squares_fit_and_its_variance():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(4, 4))
    views = seen() + rng.standard_normal((4, 4)) / np.sqrt(weights)
    design = np.hstack([np.tile(np.eye(4), (4, 1))[:, 1:], -np.repeat(np.eye(4), 4, axis=0)])
    covariance = np.linalg.inv(design.T @ (weights.reshape(-1, 1) * design))
    offsets = FOUR.combine(views, weights)
    assert offsets.values[1:] == approx((covariance @ design.T @ (weights * views).ravel())[:3])
    assert offsets.variances[1:] == approx(covariance.diagonal()[:3])


def test_a_chain_of_links_joins_radios_that_no_receiver_detects_together():
    weights = np.eye(4) + np.eye(4, k=1)
    offsets = FOUR.combine(np.where(weights, seen(), 1e6), weights)
    assert offsets.values == approx(TRUTH - TRUTH[0], abs=1e-6)
    assert offsets.variances == approx([0, 2, 4, 6])
    assert offsets.known.all()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("links", "known"),
    [
        (np.kron(np.eye(2), np.ones((2, 2))), [True, True, False, False]),
        (np.ones((4, 1)) * [1, 1, 0, 1], [True, True, False, True]),
        (np.ones((4, 1)) * [0, 1, 1, 1], [False] * 4),
        (np.eye(4), [True, False, False, False]),
        (np.zeros((4, 4)), [False] * 4),
    ],
    ids=["two islands", "one unheard", "the first unheard", "each alone", "nobody"],
)
def test_a_radio_with_no_chain_to_the_first_is_unknown(links, known, scale):
    weights = links * scale * np.random.default_rng(0).uniform(0.1, 1, (4, 4))
    offsets = FOUR.combine(seen(), weights)
    assert list(offsets.known) == known
    assert offsets.values[known] == approx((TRUTH - TRUTH[0])[known], abs=1e-6)
    assert np.isfinite(offsets.values).all()


def test_receivers_that_have_counted_a_billion_samples_lose_no_precision():
    weights = np.random.default_rng(0).exponential(size=(4, 4))
    offsets = FOUR.combine(seen((1e9, -3e9, 5.0, 2e9)), weights)
    assert offsets.values == approx(TRUTH - TRUTH[0], abs=1e-4)


def test_transmitters_a_billion_samples_apart_are_placed_within_a_hundredth():
    truth = np.array([0, 1e9 + 0.25, -2e9, 17.5])
    weights = np.random.default_rng(0).exponential(size=(4, 4))
    assert FOUR.combine(seen(truth=truth), weights).values == approx(truth, abs=0.01, rel=0)


@pytest.mark.parametrize("faint", range(4))
def test_a_transmitter_60_db_fainter_than_the_rest_is_still_placed(faint):
    weights = np.ones((4, 4))
    weights[:, faint] = 1e-6
    offsets = FOUR.combine(seen(), weights)
    assert offsets.known.all()
    assert offsets.values == approx(TRUTH - TRUTH[0], abs=1e-3)


def test_a_faded_links_wild_reading_counts_for_little():
    weights, views = np.ones((4, 4)), seen()
    weights[1, 0], views[1, 0] = 1e-6, 1000
    assert FOUR.combine(views, weights).values == approx(TRUTH - TRUTH[0], abs=1e-3)


def test_antennas_of_one_radio_are_one_clock():
    combiner = Combiner([(2, 0), (1, 3)])
    offsets = combiner.combine(np.array([[1.0, 10.0, 3.0, 14.0]]), np.array([[1.0, 3, 1, 1]]))
    assert offsets.values == approx([0, 11 - 2])
    assert offsets.variances == approx([0, 1 / 2 + 1 / 4])


def test_a_single_radio_is_its_own_reference():
    offsets = Combiner([(0, 1)]).combine(np.array([[4.0, 5.0]]), np.ones((1, 2)))
    assert (list(offsets.values), list(offsets.known)) == ([0], [True])

from fractions import Fraction

import numpy as np
import pytest
from flint import fmpz
from numpy.linalg import matrix_rank

from scheme import Scheme, SchemeError, bound, certify, grouped, paired, published
from scheme.certificate import ORDER, PRIME, ROOT, losses


def test_the_papers_example_loses_a_dimension_at_receivers_one_and_three():
    certificate = certify(published(4))
    assert certificate.clean_dimensions == (2, 3, 2, 3)
    assert certificate.separable_streams == (1, 3, 1, 3)
    assert (certificate.dof, certificate.zf_dof) == (Fraction(10, 9), Fraction(8, 9))


def test_nothing_decodes_with_the_antennas_held_still():
    certificate = certify(paired(6).held_still())
    assert (certificate.dof, certificate.zf_dof, certificate.decodable) == (0, 0, False)


def test_the_fields_root_has_the_order_of_the_turn_that_it_stands_for():
    assert fmpz(PRIME).is_prime()
    assert pow(ROOT, ORDER, PRIME) == 1
    assert all(pow(ROOT, ORDER // factor, PRIME) != 1 for factor in (2, 3, 5, 7, 11, 13))


@pytest.mark.parametrize(
    ("first", "second", "exact", "aligned"),
    [
        ([1, 1j], [1j, -1], True, True),
        ([1, 1], [1, -1], True, False),
        ([0.6 + 0.8j, -1], [1, -0.6 + 0.8j], True, True),
        ([0.1, 0.3], [1, 3], True, True),
        ([1, 1 / 3], [3, 1], True, True),
        ([1, 0.33333333], [3, 1], True, False),
        ([0.5**0.5, 0.5**0.5], [1, 1], True, True),
        (np.exp(2j * np.pi * np.array([1, 2]) / 7), [1, np.exp(2j * np.pi / 7)], True, True),
        ([1, 2**0.5], [2**0.5, 2], False, True),
        ([1, 2**0.5], [1, 2**0.5 + 1e-3], False, False),
    ],
)
def test_a_pair_aligns_if_its_weights_are_in_proportion(first, second, exact, aligned):
    masks = [[[*first, 0]], [[*second, 0]], [[1, 0, 1]], [[1, 0, 1]]]
    certificate = certify(Scheme(paired(4).modes, masks))
    assert certificate.clean_dimensions == ((1, 1, 1, 1) if aligned else (1, 1, 0, 0))
    assert certificate.exact == exact


def test_each_user_is_held_to_its_own_number_of_symbols():
    modes = np.ones((2, 3))
    apart = certify(Scheme(modes, [[[1, 0, 0], [0, 1, 0]], [[0, 0, 1]]]))
    assert (apart.clean_dimensions, apart.dof, apart.decodable) == ((2, 1), 1, True)
    assert apart.separable == ((True, True), (True, False))
    assert losses(Scheme(modes, [[[1, 0, 0], [0, 1, 0]], [[0, 1, 0]]])) == [
        "Receiver 1 loses 1 of 2 dimensions, and cannot zero-force its symbol 2.",
        "Receiver 2 loses 1 of 1 dimension, and cannot zero-force its symbol 1.",
    ]


def test_a_crowded_scheme_is_clean_only_where_the_interference_leaves_a_slot_free():
    masks = np.ones((12, 1, 3), int)
    masks[1:, 0, 2] = 0
    modes = np.tile([1, 2, 3], (12, 1))
    assert certify(Scheme(modes, masks)).clean_dimensions == (1, *[0] * 11)
    assert certify(Scheme(modes, np.ones_like(masks))).dof == 0


def test_a_slow_certificate_shows_its_progress(caplog, monkeypatch):
    monkeypatch.setattr("scheme.certificate._SLOW_ENTRIES", 10)
    with caplog.at_level("INFO"):
        certify.__wrapped__(paired(3))
    assert caplog.messages[-1] == "Certifying receiver 3 of 3."


@pytest.mark.parametrize("weights", [[1], [1, -1, 1j], [1, np.pi, np.exp(1j)]], ids=str)
@pytest.mark.parametrize("seed", range(30))
def test_small_random_schemes_agree_with_floating_point_ranks(seed, weights):
    rng = np.random.default_rng(seed)
    users, symbols, slots = rng.integers((2, 1, 2), (5, 4, 9))
    masks = rng.random((users, symbols, slots)) < 0.3
    masks[..., 0] |= ~masks.any(axis=2)
    masks = masks * rng.choice(weights, masks.shape)
    scheme = Scheme(rng.integers(1, 4, (users, slots)), masks)
    certificate = certify(scheme)
    for k in range(users):
        heard = rng.normal(size=(users, 1, 3))[..., scheme.modes[k] - 1] * masks
        streams = heard.reshape(-1, slots)
        rank = matrix_rank(streams)
        interference = np.delete(heard, k, axis=0).reshape(-1, slots)
        assert certificate.clean_dimensions[k] == rank - matrix_rank(interference)
        assert certificate.separable[k] == tuple(
            matrix_rank(np.delete(streams, k * symbols + d, axis=0)) < rank for d in range(symbols)
        )


def test_the_bound_is_largest_when_two_users_share_a_mask():
    claimed = ["6/5", "4/3", "10/7", "3/2", "14/9", "8/5"]
    assert [str(bound(users)) for users in range(3, 9)] == claimed
    assert bound(6, sharing=3) == certify(grouped(6, 3)).dof
    assert bound(9, sharing=3) == certify(grouped(9, 3)).dof == Fraction(9, 5)
    with pytest.raises(SchemeError, match="shared by"):
        bound(4, sharing=5)

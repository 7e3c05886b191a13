from fractions import Fraction

import numpy as np
import pytest
from numpy.linalg import matrix_rank

from scheme import Scheme, SchemeError, bound, certify, paired, published


def test_the_papers_example_loses_a_dimension_at_receivers_one_and_three():
    certificate = certify(published(4))
    assert certificate.clean_dimensions == (2, 3, 2, 3)
    assert certificate.separable_streams == (1, 3, 1, 3)
    assert (certificate.dof, certificate.zf_dof) == (Fraction(10, 9), Fraction(8, 9))


def test_nothing_decodes_with_the_antennas_held_still():
    certificate = certify(paired(6).held_still())
    assert (certificate.dof, certificate.zf_dof, certificate.decodable) == (0, 0, False)


@pytest.mark.parametrize("seed", range(30))
def test_small_random_schemes_agree_with_floating_point_ranks(seed):
    rng = np.random.default_rng(seed)
    users, symbols, slots = rng.integers((2, 1, 2), (5, 4, 9))
    masks = rng.random((users, symbols, slots)) < 0.3
    masks[..., 0] |= ~masks.any(axis=2)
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
    assert bound(6, sharing=3) == Fraction(36, 33)
    assert max(range(2, 9), key=lambda sharing: bound(8, sharing)) == 2
    with pytest.raises(SchemeError, match="shared by"):
        bound(4, sharing=5)

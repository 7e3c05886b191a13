import pickle

import numpy as np
import pytest

from scheme import Scheme, SchemeError, hadamard, paired

MODES = [[1, 2], [2, 1]]
MASKS = [[[1, 1]], [[1, 1]]]


def test_sizes_come_from_the_tables():
    scheme = paired(5)
    assert (scheme.users, scheme.symbols, scheme.slots, scheme.mode_count) == (5, 2, 7, 2)


@pytest.mark.parametrize("scheme", [paired(4), paired(5), hadamard(4), hadamard(6)])
def test_amplitudes_put_the_busiest_slot_at_unit_power(scheme):
    power = scheme.amplitudes[:, None] ** 2 * scheme.masks.sum(axis=1)
    np.testing.assert_allclose(power.max(axis=1), 1)


def test_users_may_have_complex_weights_and_different_numbers_of_symbols():
    scheme = Scheme(MODES, [[[1, 2j], [0, -1]], [[0.5, 0]]])
    assert (scheme.symbols, scheme.symbol_counts) == (2, (2, 1))
    assert scheme.amplitudes == pytest.approx([5**-0.5, 2])
    assert scheme == Scheme(MODES, [[[1, 2j], [-0.0, -1], [0, 0]], [[0.5, 0]]])
    assert scheme == Scheme(scheme.modes, scheme.masks) != Scheme(MODES, scheme.masks.conj())
    assert Scheme(MODES, np.array(MASKS, complex)).masks.dtype == np.int64


def test_holding_still_keeps_the_masks_and_uses_mode_one():
    still = paired(5).held_still()
    assert (still.modes == 1).all()
    np.testing.assert_array_equal(still.masks, paired(5).masks)


def test_tables_are_read_only_copies():
    modes = np.array(MODES)
    scheme = Scheme(modes, MASKS)
    modes[0, 0] = 2
    assert scheme.modes.tolist() == MODES
    with pytest.raises(ValueError, match="read-only"):
        scheme.masks[0, 0, 0] = 0
    with pytest.raises(AttributeError):
        scheme.modes = modes


def test_schemes_compare_by_their_tables():
    assert len({paired(4), paired(4), pickle.loads(pickle.dumps(paired(4)))}) == 1
    assert paired(4) != paired(4).held_still()


@pytest.mark.parametrize(
    ("modes", "masks", "message"),
    [
        ([[0, 1], [1, 0]], MASKS, "user 1, slot 1 is 0.*from 1 to 64"),
        ([[1, 1.5], [1, 2]], MASKS, "user 1, slot 2 is 1.5"),
        ([[1, np.nan], [1, 2]], MASKS, "is nan"),
        ([[1, 2], [1]], MASKS, "differ in length"),
        ([["1", "2"], ["2", "1"]], MASKS, "table of numbers"),
        (MODES, [[1, 1], [1, 1]], "users × symbols × slots"),
        (MODES, [[[1, 1]], [[1, np.inf]]], "user 2, symbol 1, slot 2 is inf"),
        (MODES, [[[0, 0], [1, 1]], [[1, 1]]], "user 1, symbol 1 .*never sent"),
        (MODES, [[[1, 1]], []], "user 2, symbol 1 .*never sent"),
        (MODES, [[[1, 1], [1]], [[1, 1]]], "differ in length"),
        (MODES, [[[1, 1]], [[0, 0]]], "user 2, symbol 1 .*never sent"),
        (MODES, [[[1, 1, 1]], [[1, 1, 1]]], "2 slots, but masks has 2 users and 3 slots"),
        (np.ones((65, 1)), np.ones((65, 1, 1)), "64 users"),
        (np.ones((2, 513)), np.ones((2, 1, 513)), "512 slots"),
        (np.ones((2, 1)), np.ones((2, 65, 1)), "64 symbols"),
    ],
)
def test_wrong_tables_are_refused_with_the_place(modes, masks, message):
    with pytest.raises(SchemeError, match=message):
        Scheme(modes, masks)

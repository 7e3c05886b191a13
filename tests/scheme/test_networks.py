"""Schemes whose streams name their receivers and their combs, and the baselines among them."""

from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

from scheme import Scheme, SchemeError, certify, construct, equaliser, ideal_sum_rate, paired
from scheme.baselines import BASELINES
from scheme.certificate import losses
from scheme.equalisers import distinct_combs
from tests.radio.frames import gaussian

MODES = [[1, 2, 1], [1, 1, 2]]
MASKS = [[[1, 1, 0], [1, 0, 1]]] * 2
BROADCAST = Scheme(MODES, MASKS, to=[[1, 2], [1, 2]])
EVERY_LINK = tuple((antenna, receiver) for antenna in range(2) for receiver in range(3))


def test_two_antennas_serve_two_receivers_with_four_thirds_dof():
    assert BROADCAST.links == ((0, 0), (0, 1), (1, 0), (1, 1))
    assert (certify(BROADCAST).dof, certify(BROADCAST).decodable) == (Fraction(4, 3), True)
    assert certify(BROADCAST.held_still()).dof == Fraction(2, 3)


def test_the_receiver_that_wants_a_stream_is_part_of_the_scheme():
    assert Scheme(MODES, MASKS) == Scheme(MODES, MASKS, to=[[1, 1], [2, 2]]) != BROADCAST
    assert not certify(Scheme(MODES, MASKS, to=[[2, 1], [2, 1]])).decodable


@pytest.mark.parametrize("users", [2, 3, 8])
def test_each_baseline_has_the_rate_of_its_formula(users):
    h = gaussian(np.random.default_rng(users), 20, users, users, 2)
    gains = 100 * np.abs(h[..., 0]) ** 2
    own = np.einsum("pkk->pk", gains)
    formulas = {
        "tdma": np.log2(1 + own).mean(axis=1),
        "ofdma": np.log2(1 + users * own).mean(axis=1),
        "tin": np.log2(1 + own / (1 + gains.sum(axis=2) - own)).sum(axis=1),
    }
    for name, expected in formulas.items():
        assert ideal_sum_rate(construct(name, users), h, 20, "mmse") == approx(expected), name


def test_a_broadcasts_baselines_serve_each_receiver_from_every_antenna():
    h = gaussian(np.random.default_rng(1), 20, 3, 2, 2)
    for name, boost in (("tdma", 1), ("ofdma", 2)):
        expected = np.log2(1 + boost * 100 * np.abs(h[..., 0]) ** 2).mean(axis=(1, 2))
        assert ideal_sum_rate(BASELINES[name].build(EVERY_LINK), h, 20) == approx(expected)


@pytest.mark.parametrize("name", ["tdma", "ofdma", "tin"])
@pytest.mark.parametrize("links", [EVERY_LINK, EVERY_LINK[:4], paired(5).links])
def test_every_baseline_keeps_the_network_and_the_power_rule(name, links):
    scheme = BASELINES[name].build(links)
    assert scheme.links == links
    assert scheme.slot_powers.max(axis=1) == approx(1)


def test_combs_are_certified_and_rated_one_by_one():
    # Comb 1 is TDMA. On comb 2 both users send in the first slot, and neither can be decoded.
    masks = [[[1, 0], [1, 0]], [[0, 1], [1, 0]]]
    scheme = Scheme(np.ones((2, 2)), masks, combs=[[1, 2], [1, 2]])
    certificate = certify(scheme)
    assert (certificate.dof, certificate.decodable) == (Fraction(1, 2), False)
    assert certificate.separable == ((True, False), (True, False))
    assert "cannot zero-force its symbol 2" in losses(scheme)[0]
    assert scheme.amplitudes == approx([1, 2**0.5])
    assert equaliser(scheme, 0, np.ones((2, 1)), 0.5, "mmse", comb=1)[1] == approx(1 / 2.5)
    assert ideal_sum_rate(scheme, np.ones((2, 2, 1)), 0) == approx((1 + np.log2(3)) / 4)
    assert distinct_combs(scheme, 0) == [(0, 0.5), (1, 0.5)]


def test_combs_that_differ_only_in_their_slots_are_of_one_kind():
    assert distinct_combs(construct("ofdma", 5), 3) == [(0, 1.0)]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"to": [[1, 2]]}, "each of the 2 transmit antennas"),
        ({"to": [[1], [1, 2]]}, "antenna 1 has 2 masks, but 1 entries"),
        ({"to": [[1, 2], [1, 2, 1]]}, "antenna 2 has 2 masks, but 3 entries"),
        ({"to": [[1, 3], [1, 2]]}, "antenna 1, mask 2 is 3.*from 1 to 2"),
        ({"to": [[0, 1], [0, 1]]}, "antenna 1, mask 1 is 0"),
        ({"to": [[1, 1], [1, 1]]}, "no mask is sent to receiver 2"),
        ({"to": [1, 2]}, "table of numbers"),
        ({"combs": [[1, 3], [1, 3]]}, "comb 2 has no mask"),
    ],
)
def test_wrong_receivers_and_combs_are_refused_with_the_place(tables, message):
    with pytest.raises(SchemeError, match=message):
        Scheme(MODES, MASKS, **tables)

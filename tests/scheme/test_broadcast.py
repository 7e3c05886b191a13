"""The broadcast channel's scheme and baseline, SIC, the best schemes known, and the limits."""

from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

from scheme import (
    Scheme,
    SchemeError,
    bound,
    broadcast,
    certify,
    construct,
    equaliser,
    grouped,
    ideal_sum_rate,
    paired,
    spread,
)
from scheme.certificate import best_known_limit
from testbed.config.scheme_file import read_scheme, scheme_from_json, scheme_json
from tests.closed_forms import broadcast_sum_rate
from tests.radio.frames import gaussian
from tests.testbed.config.channel_files import CASES

SIZES = [(2, 2), (2, 3), (2, 8), (2, 16), (3, 2), (3, 3), (3, 5), (4, 2), (4, 3)]


@pytest.mark.parametrize(("antennas", "users"), SIZES)
def test_broadcast_reaches_the_limit_exactly_with_full_power_in_every_slot(antennas, users):
    scheme = broadcast(users, antennas)
    certificate = certify(scheme)
    assert certificate.dof == Fraction(antennas * users, antennas + users - 1)
    assert certificate.decodable and certificate.exact
    assert best_known_limit(scheme).dof == certificate.dof
    assert scheme.slot_powers == approx(1)


@pytest.mark.parametrize(("antennas", "users"), [(2, 2), (2, 5), (3, 3), (4, 2)])
def test_ideal_rates_are_those_of_the_closed_forms(antennas, users):
    h = gaussian(np.random.default_rng(users), 10, users, antennas, antennas)
    scheme, code = broadcast(users, antennas), construct("alamouti", users, 2, antennas)
    assert ideal_sum_rate(scheme, h, 20).mean() == approx(broadcast_sum_rate("zf", h, 100))
    assert ideal_sum_rate(code, h, 20).mean() == approx(broadcast_sum_rate("alamouti", h, 100))
    # MMSE gains a little by not nulling the other users fully, which vanishes at high SNR.
    sic = ideal_sum_rate(scheme, h, 60, "sic").mean()
    assert sic == approx(broadcast_sum_rate("sic", h, 1e6), rel=1e-4)


@pytest.mark.parametrize("noise", [1.0, 1e-3])
def test_sic_gives_each_stream_the_mmse_filter_of_what_is_left(noise):
    scheme, h = broadcast(2, 3), gaussian(np.random.default_rng(1), 3, 3)
    weights, sinr = equaliser(scheme, 1, h, noise, "sic")
    columns = h[:, None, scheme.modes[1] - 1] * scheme.masks
    own, others = columns[scheme.to == 2], columns[scheme.to == 1]
    for d, wanted in enumerate(own):
        left = np.concatenate([own[d + 1 :], others])
        best = np.linalg.solve(left.T @ left.conj() + noise * np.eye(scheme.slots), wanted)
        assert sinr[d] == approx(np.vdot(wanted, best).real)
        assert weights[d] == approx(best.conj() / sinr[d], abs=1e-6)


def test_sic_gives_a_dead_link_no_rate_and_no_nan():
    weights, sinr = equaliser(broadcast(2), 0, [[1, 1j], [0, 0]], 0.01, "sic")
    assert np.isfinite(weights).all() and sinr[0] > 10 and sinr[1] == approx(0)


def test_alamoutis_code_has_one_dof_and_survives_its_json():
    code = construct("alamouti", 3)
    assert (certify(code).dof, certify(code).decodable) == (1, True)
    assert scheme_from_json(scheme_json(code)) == code == code.held_still()


@pytest.mark.parametrize(
    ("users", "modes", "slots", "dof", "limit"),
    [
        (7, 3, 7, "11/7", "21/13"),
        (8, 3, 12, "5/3", "12/7"),
        (9, 3, 20, "9/5", "9/5"),
        (10, 4, 28, "13/7", "15/8"),
        (11, 4, 39, "25/13", "33/17"),
    ],
)
def test_unequal_groups_beat_the_papers_bound_and_stay_within_the_limit(
    users, modes, slots, dof, limit
):
    scheme = grouped(users, modes)
    assert (scheme.slots, str(certify(scheme).dof), certify(scheme).decodable) == (slots, dof, True)
    assert bound(users, 2) < Fraction(dof) <= Fraction(limit)
    assert best_known_limit(scheme).dof == Fraction(limit)


@pytest.mark.parametrize(("users", "gain_db"), [(4, 1.76), (6, 3.01)])
def test_spread_has_paireds_dof_and_more_power_on_each_subcarrier(users, gain_db):
    scheme = spread(users)
    assert scheme == read_scheme(CASES / "schemes" / f"spread-{users}.json")
    assert certify(scheme).dof == certify(paired(users)).dof == best_known_limit(scheme).dof
    assert 20 * np.log10(scheme.amplitudes) == approx(gain_db, abs=0.01)


def test_another_network_has_no_known_limit():
    assert best_known_limit(Scheme([[1, 1], [1, 1]], [[[1, 0]], [[0, 1]]], to=[[2], [1]])) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("broadcast", 4, 2, 4), "1 to 64 symbols per user, and this one needs 108"),
        (("broadcast", 3, 2, 1), "2 to 64 transmit antennas, not 1"),
        (("broadcast", 3, 4, 3), "one mode for each transmit antenna"),
        (("paired", 4, 2, 2), "one transmit antenna for each user"),
        (("spread", 8), "4 and 6 users"),
        (("grouped", 5, 2), "no group of one"),
    ],
)
def test_impossible_sizes_are_refused_with_the_cause(arguments, message):
    with pytest.raises(SchemeError, match=message):
        construct(*arguments)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"symbol": [[1, 1], [1, 1]]}, "only one antenna in each slot"),
        ({"symbol": [[1, 1], [3, 2]]}, "receiver 1's symbol 2 is in no mask"),
        ({"conjugated": [4]}, "conjugated: entry 1 is 4.*1 to 3"),
    ],
)
def test_wrong_symbols_and_conjugated_slots_are_refused(tables, message):
    scheme = broadcast(2)
    with pytest.raises(SchemeError, match=message):
        Scheme(scheme.modes, scheme.masks, scheme.to, **tables)

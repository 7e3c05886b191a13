import pytest

from scheme import Scheme, construct, grouped, paired, published
from testbed.report.figures.drawing import house_style
from testbed.report.figures.scheme_grid import scheme_grid
from testbed.report.scheme_view import describe, losses

BROADCAST = Scheme(
    [[1, 2, 1, 1], [1, 1, 2, 1], [1, 1, 1, 2]],
    [[[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]]] * 2,
    to=[[1, 2, 3]] * 2,
)


def lines_of(scheme):
    return [" ".join(line.split()) for line in describe(scheme).splitlines()]


def test_the_grid_shows_masks_modes_and_certificate():
    lines = lines_of(paired(4))
    assert {"tx 3 symbol 1 1 . 1", "rx 2 mode 1 2 1", "Certified DoF 4/3 = 1.333"} <= set(lines)
    assert losses(paired(4)) == []


def test_a_scheme_that_does_not_decode_says_who_loses_what():
    assert losses(published(4)) == [
        "Receiver 1 loses 1 of 3 dimensions, and cannot zero-force its symbols 1, 3.",
        "Receiver 3 loses 1 of 3 dimensions, and cannot zero-force its symbols 1, 2.",
    ]
    assert describe(published(4)).splitlines()[-2:] == losses(published(4))


def test_a_broadcast_schemes_streams_name_their_receivers():
    lines = lines_of(BROADCAST)
    assert lines[0] == "3 users, 2 transmit antennas, 4 slots, 2 symbols per user, 2 antenna modes"
    assert {"tx 1 to rx 3 symbol 1 1 . . 1", "tx 2 to rx 2 symbol 2 1 . 1 ."} <= set(lines)
    streams = scheme_grid(BROADCAST).axes[0]
    assert [text.get_text() for text in streams.texts] == ["to rx 1", "to rx 2", "to rx 3"] * 2
    first_slot = [tuple(colour) for colour in streams.images[0].get_array()[:, 0]]
    assert first_slot[:3] == first_slot[3:] and len(set(first_slot)) == 3
    assert list(streams.get_yticks()) == [1, 2]


def test_streams_name_their_combs_only_if_there_are_several():
    ofdma = construct("ofdma", 2)
    assert {"tx 2 comb 1 symbol 1 . 1", "tx 2 comb 2 symbol 1 1 ."} <= set(lines_of(ofdma))
    labels = [text.get_text() for text in scheme_grid(ofdma).axes[0].texts]
    assert labels == ["comb 1", "comb 2"] * 2
    assert "comb" not in describe(paired(4)) and not scheme_grid(paired(4)).axes[0].texts


@pytest.mark.parametrize(
    ("scheme", "limit"),
    [
        (paired(4), "4/3"),
        (grouped(7, 3), "21/13"),
        (BROADCAST, "3/2"),
        (construct("alamouti", 4, transmit_antennas=3), "none"),
    ],
)
def test_the_limit_is_that_of_the_schemes_own_network(scheme, limit):
    assert f"Best known limit {limit} " in " ".join(lines_of(scheme))


def test_alamoutis_code_shows_its_repeated_symbols_and_conjugated_slots():
    scheme = construct("alamouti", 2)
    assert {
        "tx 1 to rx 1 symbol 2 . -1 . .",
        "tx 2 to rx 1 symbol 2 1 . . .",
        "conjugated . * . *",
    } <= set(lines_of(scheme))
    streams = scheme_grid(scheme).axes[0]
    labels = [text.get_text() for text in streams.texts if "rx 1" in text.get_text()]
    assert labels == [f"to rx 1 symbol {symbol}" for symbol in (1, 2, 2, 1)]
    assert list(streams.lines[0].get_xdata()) == [2, 4]


def test_the_legend_of_four_modes_fits_the_figure():
    with house_style():
        figure = scheme_grid(grouped(8, 4)).finish("")
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
    assert len({key.get_color() for key in figure.legends[0].get_lines()}) == 5

"""The room geometry, against images that are constructed one reflection at a time."""

import numpy as np
import pytest
from pytest import approx

from benchmarks.rooms import CURVES, in_room, pairs
from simulator.air.channel import Room
from simulator.settings import Model, RoomPlan
from tests.simulator.air_rig import CARRIER_HZ, STEADY, Scope, chirp, db, is_uniform, response

LIGHT_M_PER_S = 299_792_458


def mirrored(plan, source, antenna, frequencies_hz):
    """A link's response, unscaled."""
    reflections = newest = {tuple(source): 0}
    for count in range(1, 7):
        images = (
            (*point[:axis], round(2 * wall - point[axis], 9), *point[axis + 1 :])
            for point in newest
            for axis, side in enumerate(plan.size_m)
            for wall in (0, side)
        )
        newest = {image: count for image in images if image not in reflections}
        reflections = reflections | newest
    lengths_m = np.linalg.norm(np.array(list(reflections)) - antenna, axis=1)
    gains = (-plan.reflection) ** np.array(list(reflections.values())) / lengths_m
    return np.exp(-2j * np.pi * np.outer(frequencies_hz, lengths_m) / LIGHT_M_PER_S) @ gains


@pytest.mark.parametrize("hop_hz", [0, 7_300_000])
@pytest.mark.parametrize(("size_m", "rate_hz"), [((8, 5, 3), 1e6), ((30, 12.5, 4), 8e6)])
def test_every_link_is_the_sum_of_its_mirror_images_on_one_scale(size_m, rate_hz, hop_hz):
    plan = RoomPlan(size_m, 0.7, ((1, 2, 0.5), (2.5, 0.3, 2)), antenna_step_m=(0.1, 0.2, -0.1))
    room, band = Room(Model(room=plan), (2, 2, 3), CARRIER_HZ, rate_hz, 5), np.r_[-26:27:4] / 64
    ours, theirs = [], []
    for placement, hop in ((0, 0), (3, hop_hz)):
        room.place(placement, hop)
        ours.append(room.gains(0) @ np.exp(-2j * np.pi * np.outer(room.delays_samples, band)))
        hz, antennas = CARRIER_HZ + hop + band * rate_hz, plan.receivers_m(5, placement, 2, 3)
        theirs.append(
            [[[mirrored(plan, t, a, hz) for a in r] for t in plan.tx_m] for r in antennas]
        )
    scale = np.linalg.norm(ours) / np.linalg.norm(theirs)
    assert np.array(ours) == approx(scale * np.array(theirs), abs=1e-3)


def test_the_samples_show_the_rooms_response():
    plan = RoomPlan((50, 30, 8), 0.8, ((3, 4, 2),), ((30, 20, 1), (30, 20, 1)))
    sent, band = chirp(1000), np.arange(-400, 400)
    measured = abs(response(Scope(sent, gains=None, room=plan).record(1000), sent))[band]
    both = [mirrored(plan, (3, 4, 2), (30, y, 1), CARRIER_HZ + band * 1e3) for y in (20, 20.164)]
    scale = np.sqrt(np.mean(abs(np.array(both)[:, 400]) ** 2))
    assert measured == approx(abs(both[0]) / scale, abs=0.01)


def test_without_reflections_a_link_falls_with_distance_and_keeps_its_own_gain():
    plan = RoomPlan(reflection=0, tx_m=((1, 2, 1),), rx_region_m=((2, 2, 1), (7, 2, 1)))
    scope = Scope(STEADY, gains=None, receivers=3, room=plan, link_gain_db=((0,), (0,), (-20,)))
    distances_m = plan.receivers_m(1, 0, 3, 2)[:, 0, 0] - 1
    levels = abs(scope.levels()) * distances_m
    assert levels / levels[0] == approx([1, 1, 0.1], abs=1e-3)


def test_placements_fill_the_region_and_the_links_have_unit_mean_power():
    plan = RoomPlan(rx_region_m=((6, 1, 0.8), (4, 4, 1.4)))
    antennas = np.array([plan.receivers_m(1, placement, 4, 2) for placement in range(200)])
    for axis, ends in enumerate([(4, 6), (1, 4), (0.8, 1.4)]):
        assert is_uniform(antennas[:, :, 0, axis].ravel(), *ends)
    assert np.diff(antennas, axis=2) == approx(np.tile([0, 0.164, 0], (200, 4, 1, 1)))
    assert (plan.receivers_m(1, 7, 6, 4)[:4, :2] == antennas[7]).all()
    room = Room(Model(room=plan), (4, 4, 2), CARRIER_HZ, 1e6, 1)
    gains = [room.place(placement, 0) or room.gains(0).sum(axis=-1) for placement in range(200)]
    assert db(np.mean(np.abs(gains) ** 2)) == approx(0, abs=0.3)


def test_doppler_moves_a_room_at_clarkes_rate_and_keeps_close_antennas_correlated():
    plan = RoomPlan(tx_m=((1.5, 1.2, 1.1), (1.5, 1.205, 1.1)))
    static, moving = (
        Room(Model(room=plan, doppler_hz=hz), (16, 2, 2), CARRIER_HZ, 1e6, 1) for hz in (0, 5)
    )
    assert moving.gains(0) == approx(static.gains(0))
    tracks = [moving.place(n, 0) or [moving.gains(1), moving.gains(1.005)] for n in range(400)]
    gains = np.concatenate(tracks, axis=1).sum(axis=-1)
    step = np.mean(abs(np.diff(gains, axis=0)) ** 2) / np.mean(abs(gains) ** 2)
    assert step == approx((2 * np.pi * 5 * 5e-3) ** 2 / 2, rel=0.1)
    assert np.linalg.norm(np.diff(gains, axis=2)) < 0.1 * np.linalg.norm(gains[:, :, 0])


@pytest.mark.parametrize("antennas", [2, 3, 4, 9, 16])
def test_by_default_a_pairs_antennas_are_half_the_row_apart(antennas):
    across_m = np.array(RoomPlan().transmitters_m(antennas))[:, 1]
    assert np.sort(across_m) == approx(np.linspace(0.5, 4.5, antennas))
    assert (across_m[1::2] - across_m[: antennas - 1 : 2] >= 2).all()


# From a separate calculation of the same model, with no choice of modes: bia, tdma and ofdma.
@pytest.mark.parametrize(
    ("reflection", "gap_m", "expected"),
    [
        (0, 0.05, (0.56, 9.68, 11.19)),
        (0.3, 0.16, (7.79, 9.44, 10.96)),
        (0.6, 1.3, (10.26, 9.06, 10.58)),
    ],
)
def test_the_gap_within_a_pair_sets_the_sum_rate_of_alignment(reflection, gap_m, expected):
    room = {"reflection": reflection, "tx_m": pairs(gap_m)}
    assert in_room("sim-room", room, 200, 1, CURVES, choose=False) == approx(expected, abs=0.5)

"""A receiver's defects, against their definitions."""

import numpy as np
from pytest import approx

from simulator.air.disturbances import Defect
from simulator.air.resampling import Grid
from simulator.settings import ReceiverDefect
from tests.simulator.air_rig import FULL_POWER_RMS, RATE_HZ, STEADY, Scope, db

GRID = Grid(RATE_HZ, 100, False)


def switched(**keys):
    """Two ticks of silence, with an edge into mode 2 that comes five samples before the second."""
    defect, ticks = Defect(ReceiverDefect(**keys), GRID, 2), np.zeros((2, 100), np.complex64)
    for n, tick in enumerate(ticks):
        defect.add_switching(tick, np.array([-1, 94.5e-6]) - n * 100e-6, np.array([0, 1]))
    return ticks.ravel() / FULL_POWER_RMS


def test_an_edges_transient_has_its_level_and_decays_across_ticks():
    samples = switched(edge_kick_db=-20, edge_decay_us=10)
    assert not samples[:95].any()
    assert samples[95:] == approx(0.1 * np.exp(-np.arange(105) / 10), abs=1e-6)


def test_each_mode_adds_its_own_dc():
    assert switched(mode_dc_db=-20) == approx(np.repeat([0.1, -0.1], [95, 105]), abs=1e-6)


def test_only_the_named_receiver_saturates():
    scope = Scope(STEADY, receivers=2, rx_defects=(ReceiverDefect(2, saturation_db=0),))
    assert abs(scope.levels()) == approx([1, 2**-0.25], abs=1e-3)  # Rapp's model at saturation.


def test_the_gain_steps_once_in_each_interval_on_average():
    defect = ReceiverDefect(gain_step_db=3, gain_step_deg=20, gain_step_s=0.002)
    samples = Scope(STEADY, rx_defects=(defect,)).record(100_000)
    ratios = samples[1:] / samples[:-1]
    steps = ratios[abs(ratios - 1) > 0.1]
    assert steps.size == approx(50, abs=1)
    assert abs(db(abs(steps) ** 2)) == approx(3, abs=0.01)
    assert abs(np.angle(steps, deg=True)) == approx(20, abs=0.1)


def test_a_defect_leaves_the_noise_of_a_seed_as_it_was():
    defects = (ReceiverDefect(1, saturation_db=0, edge_kick_db=0, gain_step_db=3),)
    plain, faulty = (
        Scope(STEADY, receivers=2, snr_db=20, rx_defects=each).record(1000, receiver=1)
        for each in ((), defects)
    )
    assert np.array_equal(plain, faulty)

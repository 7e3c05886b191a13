"""Jumps on the antenna's slot clock, and signals that must not pass for them."""

import numpy as np
import pytest

from radio.survey.foreign import switching
from radio.survey.links import common_step_db
from tests.radio.frames import gaussian

SLOT, TIME = 80, np.arange(50_000)


def surveyed(signal):
    samples = signal + gaussian(np.random.default_rng(1), TIME.size)
    return switching([(0, samples[:20_000]), (23_000, samples[23_000:])], SLOT, 1.0)


@pytest.mark.parametrize("ppm", [-9000, 0, 3000])
def test_a_level_for_each_mode_is_found_whatever_the_controllers_clock(ppm):
    found = surveyed(30.0 * ((TIME + 17) * (1 + ppm * 1e-6) // SLOT % 3 == 1))
    assert (found.peak, found.lasting) == pytest.approx([900 * 64 / 52] * 2, rel=0.1)


@pytest.mark.parametrize(("on", "period"), [(0, 80), (400, 800), (400, 4000), (10, 530), (80, 80)])
def test_foreign_noise_is_not_taken_for_the_switch(on, period):
    noise = 30 * gaussian(np.random.default_rng(2), TIME.size)
    assert surveyed(noise * (TIME % period < on)) is None


@pytest.mark.parametrize(
    ("changes_db", "step_db"),
    [
        ([[0, 0, 0], [3, 3, 3]], 3),
        ([[0, 0, 0], [3, 0, 0]], 0),
        ([[1, -2, 1], [3, 3, 3]], 0),
    ],
    ids=["all links step", "one transmitter steps", "the channel moves"],
)
def test_a_gain_step_is_one_that_all_of_otherwise_steady_links_take(changes_db, step_db):
    after = 1e4 * 10 ** (np.array(changes_db) / 10)
    assert common_step_db(np.stack([np.full_like(after, 1e4), after], axis=1)) == step_db

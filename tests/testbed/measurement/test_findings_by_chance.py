"""Fading alone is no finding, however few the placements and the receivers."""

from types import SimpleNamespace

import numpy as np
import pytest

from testbed.config.run_plan import load_plan
from testbed.measurement.findings.evidence import Evidence
from testbed.measurement.findings.links import uneven_links
from testbed.measurement.findings.modes import like_modes, mode_separation
from tests.benches import Trial
from tests.impairments import scheme_file

RUNS = 500
CURVES = {"bia": SimpleNamespace(top=0, power_db=[0], snr_db=[30])}


def rayleigh_runs(overrides, placements):
    """A receiver has the same channels in all its passes."""
    plan = load_plan("sim-pluto", overrides)
    users, receivers = plan.users, len(plan.receivers)
    rng = np.random.default_rng(0)
    for _ in range(RUNS):
        gains = rng.normal(size=(placements, receivers, plan.transmit_antennas, 2, 1, 2)) @ [
            30,
            30j,
        ]
        yield Evidence(
            plan.blind,
            {},
            channels=gains[:, np.arange(users) % receivers].repeat(52, axis=-1),
            curves=CURVES,
        )


@pytest.mark.parametrize("placements", [1, 6])
@pytest.mark.parametrize(("users", "receivers"), [(4, 4), (4, 1), (6, 2)])
def test_rayleigh_draws_seldom_pass_for_like_modes_or_uneven_links(users, receivers, placements):
    runs = rayleigh_runs({"scheme.users": users, "receivers": [{}] * receivers}, placements)
    alarms = sum(bool([*like_modes(run), *uneven_links(run)]) for run in runs)
    assert alarms <= 0.015 * RUNS  # one in 200 is promised, and eight of 500 are then rare


@pytest.mark.usefixtures("own_seeds")
@pytest.mark.parametrize("placements", [1, 6])
def test_a_broadcast_has_as_few_false_alarms(placements, tmp_path):
    runs = rayleigh_runs(scheme_file(tmp_path, "broadcast"), placements)
    assert sum(bool([*like_modes(run), *uneven_links(run)]) for run in runs) <= 0.015 * RUNS


def test_proportional_modes_are_named_at_their_receiver_in_a_broadcast(tmp_path):
    run = next(rayleigh_runs(scheme_file(tmp_path, "broadcast"), 6))
    run.channels[:, 2, :, 1] = 0.5j * run.channels[:, 2, :, 0]
    assert [finding.nodes for finding in like_modes(run)] == [("receiver 3",)]


def test_mode_separation_is_twice_sin_squared_against_the_other_wanted_antennas():
    angles = np.array([0.0, 0.4])
    channel = np.tile(np.stack([np.cos(angles), np.sin(angles)], axis=1)[..., None], (3, 1, 1, 4))
    wanted = np.array([[True, True], [True, False], [False, True]])
    expected = 2 * np.sin(0.4) ** 2 * np.array([[1, 1], [np.nan, 1], [1, np.nan]])
    np.testing.assert_allclose(mode_separation(channel[None], wanted), expected)


@pytest.mark.parametrize("seed", [18, 26])
def test_one_survey_of_a_faded_link_does_not_pass_for_a_poor_or_compressed_signal(seed):
    """At these seeds user 1 arrives 20 and 13 dB below the mean, so noise hides its own error."""
    three_plutos = {"receivers": [{}], "transmitters": [{"antennas": [1, 2]}, {"antennas": [3, 4]}]}
    brief = {
        "experiment.placements": 1,
        "experiment.power_db": [-30, -10, 0],
        "experiment.frames_per_point": 1,
        "experiment.baselines": [],
        "simulator.controller_boot_s": 0,
    }
    findings = Trial("sim-pluto", three_plutos | brief, seed).summary()["findings"]
    assert [found["code"] for found in findings] == []

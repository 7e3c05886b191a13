"""Ideal radios measure the truth, also where their gain, their antenna or the paths are awkward."""

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from antenna_ctrl.lock import State
from testbed.measurement.totals import Totals
from testbed.nodes.receiver import State as ReceiverState
from testbed.storage.records import FrameResult
from tests.benches import Trial

BRIEF = {
    "experiment.placements": 1,
    "experiment.power_db": [-20, 0],
    "experiment.baselines": [],
    "experiment.frames_per_point": 1,
}


@pytest.mark.parametrize(
    ("key", "value"),
    [("delay_spread_ns", 20), ("delay_spread_ns", 250), ("room", {"size_m": [8, 5, 3]})],
)
def test_a_delay_spread_or_a_small_room_gives_ideal_radios_no_error_floor(key, value):
    keys = BRIEF | {
        f"simulator.{key}": value,
        "experiment.placements": 3,
        "experiment.choose_modes": False,
    }
    curve = Trial("sim-ideal", keys).summary()["curves"]["bia"]
    ideal_slope = np.diff(curve["ideal_sum_rate"]).item() / np.log2(100)
    assert curve["dof"] == approx(ideal_slope, abs=0.025) and ideal_slope > 1.25


@pytest.mark.parametrize("factor", [1 / 4, 1 / 16])
def test_a_change_of_gain_within_a_placement_leaves_the_snr_true(factor):
    trial = Trial("sim-ideal", BRIEF | {"scheme.users": 2, "experiment.frames_per_point": 3})
    true_db = trial.summary()["curves"]["bia"]["snr_db"]

    def lowered(user):
        scaled = {key: getattr(user, key) * factor for key in ("signal", "noise", "floor")}
        return replace(user, **scaled)

    stored = [
        replace(record, users=list(map(lowered, record.users)))
        if isinstance(record, FrameResult) and record.power
        else record
        for record in trial.records
    ]
    (placement,) = Totals(trial.plan, stored).finished
    assert 10 * np.log10(placement.snr) == approx(true_db, abs=0.5)


def test_an_antenna_locks_although_its_first_pulse_hides_every_preamble():
    """A cycle of one frame and a perfect resonator would leave the pulse there for ever."""
    trial = Trial("sim-ideal", BRIEF | {"scheme.users": 2}, seed=24)
    assert trial.summary()["placements"] == 1
    receiver = trial.nodes["receiver 2"]
    assert (receiver._state, receiver._antenna.state) == (ReceiverState.TRACKING, State.LOCKED)

"""A run in a simulated room, from its bench to its floor plan."""

import numpy as np
import pytest
from pytest import approx

import testbed
from benchmarks.rooms import in_room, pairs
from simulator.settings import RoomPlan
from testbed.config.run_plan import load_plan

BRIEF = {
    "experiment.placements": 3,
    "experiment.power_db": [-10],
    "experiment.baselines": ["tdma"],
    "simulator.controller_boot_s": 0,
}


def test_a_run_measures_the_room_that_its_report_draws(tmp_path):
    room = {"reflection": 0.3, "tx_m": pairs(0.16)}
    run = testbed.run(
        "sim-room", tmp_path / "run", overrides=BRIEF | {"simulator.room": room}, processes=False
    )
    measured = [run.summary["curves"][curve]["sum_rate"][0] for curve in ("bia", "tdma")]
    assert measured == approx(in_room("sim-room", room, 3, 1, ("bia", "tdma")), abs=0.5)
    assert (run.folder / "figures" / "floor-plan.pdf").exists()
    assert "The simulated room" in (run.folder / "report.html").read_text()

    drawn = {line.get_label(): line.get_xydata() for line in run.figure("floor-plan").axes[0].lines}
    assert drawn["Transmit antennas"] == approx(np.array(room["tx_m"])[:, :2])
    stood = np.array([RoomPlan().receivers_m(1, n, 4, 2)[..., :2] for n in range(3)])
    assert drawn["Receivers' antennas"] == approx(stood[0, 0])
    assert drawn["At later placements"] == approx(stood[1:, :, 0].reshape(-1, 2))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["simulator.room.tx_m=[[1, 1, 1]]"], r"a point per transmit antenna \(4\), got 1"),
        (["scheme.users=2", "simulator.room.tx_m=[[1, 1, 1], [1, 6, 1]]"], "tx_m: .* outside"),
        (["simulator.room.size_m=[5, 5, 3]"], "rx_region_m: .* outside"),
        (["simulator.room.antenna_step_m=[0, 0.4, 0]", "antenna.modes=4"], "step_m: .* outside"),
        (["simulator.room.antenna_step_m=[0, 0, -2]"], "step_m: .* outside"),
        (["simulator.room.size_m=[200, 5, 3]", "radio.sample_rate_hz=2e6"], "echoes travel"),
        ([f"simulator.channel_file={__file__}"], "takes the room away"),
    ],
)
def test_an_impossible_room_is_refused(overrides, message):
    with pytest.raises(testbed.InputError, match=message):
        load_plan("sim-room", overrides)


def test_a_room_can_be_taken_away_and_added_with_one_key():
    assert load_plan("sim-room", ["simulator.room="]).bench.simulator.room is None
    added = load_plan("sim-pluto", ["simulator.room.reflection=0.3"]).bench.simulator.room
    assert added == RoomPlan(reflection=0.3)

"""Placements that fail, runs that fail, and resuming them."""

import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest

import testbed
from testbed.config.run_plan import load_plan
from testbed.errors import InputError, LockError
from testbed.measurement.experiment import TRIES_FOR_AN_ANTENNA, Experiment
from testbed.measurement.totals import Placement, Totals
from testbed.report.live import LiveView
from testbed.storage.records import AnyRecord, Event, FrameResult, Placed
from testbed.storage.run_folder import read_records
from tests.benches import Trial, run_of

QUIET = {"processes": False, "report": False}
SMALL = {
    "scheme.users": 2,
    "experiment.power_db": [-10, 0],
    "experiment.frames_per_point": 1,
    "experiment.baselines": ["tdma"],
    "sync.lock_timeout_s": 1.2,
}
STUCK = {"simulator.faults": [{"kind": "stuck", "node": 2}]}


def stored(folder):
    return json.loads((folder / "summary.json").read_text())


def room(path, placements, alike=(), users=2):
    """Links of unit gain, which the modes separate well, except at receiver 2 where `alike`."""
    h = np.exp(2j * np.pi * np.random.default_rng(0).random((placements, users, users, 1))) * [
        1,
        1j,
    ]
    h[..., 1] *= np.exp(2j * np.pi * np.arange(users) / users)
    for placement in alike:
        h[placement, 1, :, 1] = h[placement, 1, :, 0]
    np.save(path, h)
    return SMALL | {"simulator.channel_file": path, "experiment.placements": placements}


def held_at(folder):
    """The receivers that were held, by placement."""
    held, names = {}, []
    for record in read_records(folder):
        if isinstance(record, Event) and record.kind == "antenna_held":
            names.append(record.node)
        elif isinstance(record, Placed) and names:
            held[record.placement], names = names, []
    return held


@pytest.mark.parametrize(
    ("alike", "more"),
    [
        ([0, 1, 2], {"experiment.choose_modes": False}),
        ([1, 3], {"experiment.choose_modes": True}),
        ([0, 2], {"scheme.users": 4, "receivers": [{}, {}], "sync.lock_timeout_s": 2}),
    ],
    ids=["the first three", "with a choice of modes", "in passes"],
)
def test_a_placement_with_equal_modes_counts_with_what_each_curve_carries(tmp_path, alike, more):
    overrides = room(tmp_path / "room.npy", 4, alike, more.get("scheme.users", 2)) | more
    run = testbed.run("sim-ideal", tmp_path / "run", overrides=overrides, record=True, **QUIET)
    assert (run.summary["placements"], run.summary["placements_failed"]) == (4, 0)
    assert held_at(run.folder) == {placement: ["receiver 2"] for placement in alike}
    frames = [record for record in read_records(run.folder) if isinstance(record, FrameResult)]
    assert not any(frame.fault for frame in frames)

    # Every link has unit gain in both modes, so TDMA carries the same at every placement.
    tdma, aligned = run.rates["tdma"][:, -1], run.rates["bia"][:, -1]
    assert tdma == pytest.approx(np.full_like(tdma, tdma.mean()), rel=0.02)
    (unheld, *_) = set(range(4)) - set(alike)
    assert aligned[alike, 0] == pytest.approx(aligned[unheld, 0], rel=0.03)
    assert aligned[alike, 1].max() < 0.1 * aligned[unheld, 1]

    replayed = testbed.replay(run.folder, tmp_path / "replay", report=False)
    assert held_at(replayed.folder) == held_at(run.folder)
    assert replayed.rates["bia"] == pytest.approx(run.rates["bia"], abs=1e-3)


def test_a_switch_that_sticks_in_a_placement_leaves_the_baselines_their_rates(tmp_path):
    overrides = room(tmp_path / "room.npy", 3)
    healthy = Trial("sim-ideal", overrides)
    healthy.run()
    first, second, _ = (placed.time_s for placed in healthy.of(Placed))
    fault = {"kind": "stuck", "node": 2, "at_s": second - 0.2 * (second - first)}
    overrides |= {"simulator.faults": [fault]}
    run = testbed.run("sim-ideal", tmp_path / "run", seed=1, overrides=overrides, **QUIET)
    assert held_at(run.folder) == {1: ["receiver 2"], 2: ["receiver 2"]}
    tdma = run.rates["tdma"][:, -1]
    assert tdma[1:] == pytest.approx(np.array([tdma[0]] * 2), rel=0.02)


def test_a_resume_is_refused_once_the_channel_file_has_changed(tmp_path):
    overrides, folder = room(tmp_path / "room.npy", 1, alike=[0]), tmp_path / "run"
    with pytest.raises(LockError):
        testbed.run("sim-ideal", folder, overrides=overrides, **QUIET)
    before = stored(folder)
    room(tmp_path / "room.npy", 1)
    with pytest.raises(InputError, match=r"simulator\.channel_file"):
        testbed.run("sim-ideal", folder, overrides=overrides, resume=True, **QUIET)
    assert stored(folder) == before


def test_a_bench_that_never_locks_stops_early_and_its_resume_leaves_the_trace(tmp_path):
    overrides = SMALL | {"experiment.placements": 5}
    with pytest.raises(LockError, match="receiver 2") as raised:
        testbed.run("sim-ideal", tmp_path, overrides=overrides | STUCK, **QUIET)
    assert [(f.code, f.nodes) for f in raised.value.findings] == [("like_modes", ("receiver 2",))]
    summary = stored(tmp_path)
    assert [(f["node"], f["in_error"]) for f in summary["findings"]] == [("receiver 2", True)]
    assert (summary["placements_failed"], summary["gain"]) == (TRIES_FOR_AN_ANTENNA, None)

    summary = testbed.run("sim-ideal", tmp_path, overrides=overrides, resume=True, **QUIET).summary
    assert summary["complete"] and held_at(tmp_path) == {}
    assert (summary["placements"], summary["placements_failed"]) == (5, TRIES_FOR_AN_ANTENNA)
    assert all(failure["measured_later"] for failure in summary["failures"])


def test_a_failure_that_an_earlier_release_stored_without_findings_is_reported_whole():
    line = '{"record":"Failure","time_s":1.2,"placement":0,"reason":"receiver 2 is silent. Look."}'
    plan = load_plan("sim-ideal")
    summary = run_of(Totals(plan, [msgspec.json.decode(line, type=AnyRecord)])).typed_summary
    assert [(f.code, f.text) for f in summary.findings] == [("no_lock", summary.failures[0].reason)]
    assert summary.failures[0].reason == "receiver 2 is silent. Look."


def test_any_error_leaves_a_summary_and_the_retry_keeps_it(tmp_path, monkeypatch):
    overrides, out = SMALL | {"experiment.placements": 1}, tmp_path / "run"
    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
        broken.setattr(LiveView, "add", lambda *_: 1 / 0)
        testbed.run("sim-ideal", out, overrides=overrides, **QUIET)
    assert testbed.run("sim-ideal", out, overrides=overrides, **QUIET).summary["complete"]
    assert stored(tmp_path / "run-failed-1")["error"].startswith("ZeroDivisionError")


@pytest.mark.parametrize(("finished", "asks"), [(0, False), (1, True)])
def test_a_resumed_lab_run_asks_for_a_move_before_it_measures(finished, asks):
    plan = load_plan("sim-ideal")
    plan = replace(plan, bench=msgspec.structs.replace(plan.bench, backend="lab"))
    earlier, asked = Totals(plan), []
    earlier.placements = dict.fromkeys(range(finished), Placement.empty(plan))
    experiment = Experiment(plan, earlier.untried, [].append, asked.append, earlier=earlier)
    while not (orders := experiment.coordinator.step({})):
        pass
    assert set(orders) == set(plan.nodes)
    assert asked == [finished] * asks

"""Placements that fail, runs that fail, and resuming them."""

import json
import shutil
from dataclasses import replace

import msgspec
import numpy as np
import pytest

import testbed
from testbed.config.run_plan import load_plan
from testbed.errors import InputError, LockError
from testbed.measurement.experiment import FAILURES_IN_A_ROW, Experiment
from testbed.measurement.totals import Placement, Totals
from testbed.report.live import LiveView
from testbed.storage.records import AnyRecord
from tests.benches import run_of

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


def room(path, placements, alike=()):
    h = np.exp(2j * np.pi * np.random.default_rng(0).random((placements, 2, 2, 1))) * [1, 0.5j]
    h[:, :, 1, 1] *= -1
    for placement in alike:
        h[placement, 1, :, 1] = h[placement, 1, :, 0]
    np.save(path, h)
    return SMALL | {"simulator.channel_file": path, "experiment.placements": placements}


@pytest.fixture(scope="module")
def with_failures(tmp_path_factory):
    """Receiver 2's modes are equal at the first and third of four placements."""
    folder = tmp_path_factory.mktemp("failures")
    overrides = room(folder / "room.npy", 4, alike=[0, 2])
    return testbed.run("sim-ideal", folder / "run", overrides=overrides, **QUIET)


def test_failed_placements_are_stored_and_counted_and_the_run_goes_on(with_failures):
    summary = testbed.load_run(with_failures.folder).summary
    assert (summary["placements"], summary["placements_failed"]) == (2, 2)
    assert summary["complete"]
    assert [failure["placement"] for failure in summary["failures"]] == [1, 3]
    assert all("receiver 2" in failure["reason"] for failure in summary["failures"])
    assert all(failure["nodes"] == ["receiver 2"] for failure in summary["failures"])
    bia = summary["curves"]["bia"]
    assert bia["sum_rate"] == pytest.approx(bia["ideal_sum_rate"], rel=0.02)


def test_a_resume_is_refused_once_the_channel_file_has_changed(with_failures, tmp_path):
    path, folder = with_failures.folder.with_name("room.npy"), tmp_path / "copy"
    shutil.copytree(with_failures.folder, folder)
    room(path, 4)
    with pytest.raises(InputError, match=r"room\.npy has changed"):
        testbed.run(folder, overrides={"simulator.channel_file": path}, resume=True, **QUIET)
    assert stored(folder) == stored(with_failures.folder)


def test_a_bench_that_never_locks_stops_early_and_its_resume_leaves_the_trace(tmp_path):
    overrides = SMALL | {"experiment.placements": 4}
    with pytest.raises(LockError, match="receiver 2") as raised:
        testbed.run("sim-ideal", tmp_path, overrides=overrides | STUCK, **QUIET)
    assert [(f.code, f.nodes) for f in raised.value.findings] == [("like_modes", ("receiver 2",))]
    summary = stored(tmp_path)
    assert [(f["node"], f["in_error"]) for f in summary["findings"]] == [("receiver 2", True)]
    assert (summary["placements_failed"], summary["gain"]) == (FAILURES_IN_A_ROW, None)

    summary = testbed.run("sim-ideal", tmp_path, overrides=overrides, resume=True, **QUIET).summary
    assert summary["complete"]
    assert (summary["placements"], summary["placements_failed"]) == (4, FAILURES_IN_A_ROW)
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

"""Every command claims its folder first, and can finish or repair what it began there."""

import json
import os
import shutil

import numpy as np
import pytest

import testbed
from testbed import InputError, RunError
from testbed.cli import bia
from testbed.commands import calculate as calculation
from testbed.storage import run_folder
from tests.disks import fill_disk
from tests.testbed.storage.test_run_folder import SMALL, contents

FEW = SMALL | {"experiment.placements": 6}


def calculate(out, **options):
    return testbed.calculate("sim-ideal", out, **{"overrides": FEW, "report": False} | options)


@pytest.fixture(scope="module")
def calculated(tmp_path_factory):
    return calculate(tmp_path_factory.mktemp("calculated"))


@pytest.fixture(scope="module")
def commands(calculated, tmp_path_factory):
    """Each command that writes a folder, as a function of that folder."""
    quiet = {"overrides": SMALL, "processes": False, "report": False}
    recorded = testbed.run("sim-ideal", tmp_path_factory.mktemp("recorded"), record=True, **quiet)
    return {
        "run": lambda out: testbed.run("sim-ideal", out, **quiet),
        "replay": lambda out: testbed.replay(recorded.folder, out, report=False),
        "calculate": calculate,
        "compare": lambda out: testbed.compare([calculated], out),
        "sweep": lambda out: testbed.sweep("sim-ideal", ["seed=1"], out, overrides=SMALL),
    }


@pytest.mark.parametrize("command", ["run", "replay", "calculate", "compare", "sweep"])
def test_a_folder_that_is_in_use_or_holds_other_files_or_cannot_be_made_is_refused_unchanged(
    commands, command, tmp_path, monkeypatch
):
    monkeypatch.setattr(calculation, "calculated_results", lambda *_: pytest.fail("It began."))
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/bench.toml").write_text("seed = 3")
    (tmp_path / "mine/scheme.json").write_text("{}")
    with run_folder.claimed(tmp_path / "busy", "", bool):
        before = contents(tmp_path)
        for out in ("busy", "mine", "mine/bench.toml", "mine/bench.toml/below"):
            with pytest.raises(InputError, match=out):
                commands[command](tmp_path / out)
        assert contents(tmp_path) == before


def test_a_second_calculation_is_refused_while_the_first_calculates_and_afterwards(
    calculated, tmp_path, monkeypatch
):
    results = calculation.calculated_results

    def overtaken(*arguments):
        with pytest.raises(InputError, match="in use"):
            calculate(tmp_path, seed=2)
        return results(*arguments)

    monkeypatch.setattr(calculation, "calculated_results", overtaken)
    calculate(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="seed"):
        calculate(tmp_path, seed=2)
    assert contents(tmp_path) == before
    assert testbed.load_run(tmp_path).summary == calculated.summary


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("calculate", n) for n in ("manifest.json", "bench.toml", "rates.npz", "summary.json")),
        ("replay", "summary.json"),
        ("compare", "compare.csv"),
        ("compare", "compare.html"),
    ],
)
def test_the_same_command_finishes_a_folder_that_was_cut_short(
    commands, command, name, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch, pytest.raises(RunError, match=name):
        fill_disk(patch, name)
        commands[command](tmp_path / "out")
    (tmp_path / f"out/.{name}.draft").write_text("left by SIGKILL")
    finished, whole = (commands[command](tmp_path / out) for out in ("out", "whole"))
    assert sorted(os.listdir(finished.folder)) == sorted(os.listdir(whole.folder))
    assert finished.table() == whole.table()


@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "flipped", "another seed's"])
@pytest.mark.parametrize("repair", ["--resume", "the same command"])
def test_damaged_rates_are_named_and_calculated_again(calculated, tmp_path, damage, repair):
    folder = shutil.copytree(calculated.folder, tmp_path / "copy")
    content = (path := folder / "rates.npz").read_bytes()
    if damage == "missing":
        path.unlink()
    elif damage == "another seed's":
        shutil.copy(calculate(tmp_path / "other", seed=2).folder / "rates.npz", path)
    else:
        flipped = content[:3000] + bytes([content[3000] ^ 1]) + content[3001:]
        path.write_bytes({"empty": b"", "cut": content[:2000], "flipped": flipped}[damage])
    before = contents(folder)
    with pytest.raises(InputError, match=r"rates\.npz"):
        testbed.load_run(folder)
    with pytest.raises(InputError, match="bia calculate"):
        testbed.run(folder, resume=True)
    assert contents(folder) == before
    if repair == "--resume":
        testbed.calculate(folder, resume=True, report=False)
    else:
        calculate(folder)
    np.testing.assert_array_equal(testbed.load_run(folder).rates["bia"], calculated.rates["bia"])


def test_a_resume_writes_an_edited_summary_again_from_the_stored_rates(
    calculated, tmp_path, monkeypatch
):
    folder = shutil.copytree(calculated.folder, tmp_path / "copy")
    (folder / "summary.json").write_text(json.dumps(calculated.summary | {"placements": 9}))
    assert testbed.load_run(folder).summary == calculated.summary
    monkeypatch.setattr(calculation, "calculated_results", lambda *_: pytest.fail("It began."))
    bia.main(["calculate", str(folder), "--resume"], standalone_mode=False)
    assert json.loads((folder / "summary.json").read_text()) == calculated.summary


def test_a_file_is_written_with_the_usual_permissions_and_never_through_a_link(tmp_path):
    (outside := tmp_path / "outside").write_text("mine")
    (link := tmp_path / "summary.json").symlink_to(outside)
    run_folder.write_whole(link, "new")
    assert (outside.read_text(), link.read_text()) == ("mine", "new")
    assert link.stat().st_mode == outside.stat().st_mode


@pytest.mark.parametrize(("asked", "name"), [("Paired", "bia"), ("hadamard", "h"), ("my h", "h")])
def test_a_comparison_finds_a_curve_by_its_construction_or_label(tmp_path, asked, name):
    entry = {"name": "h", "construction": "hadamard", "label": "My H"}
    run = calculate(tmp_path / "run", overrides=FEW | {"curves": [entry]})
    assert testbed.compare([run], tmp_path / "out", curves=[asked]).curves == (name,)

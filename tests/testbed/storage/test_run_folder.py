"""A run folder holds all that repeats it, and no second run, edit or resume changes its meaning."""

import hashlib
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import testbed
from scheme import hadamard, paired
from testbed import InputError, RunError
from testbed.config.run_plan import load_plan
from testbed.storage import manifest, run_folder
from tests.disks import fill_disk
from tests.testbed.commands.test_own_equaliser import MODULE
from tests.testbed.config.channel_files import CASES

SMALL = {
    "scheme.users": 2,
    "experiment.placements": 1,
    "experiment.power_db": [-20, 0],
    "experiment.frames_per_point": 2,
    "experiment.baselines": ["tdma"],
    "experiment.choose_modes": False,
}
NOTES = "Room 214, <b>dipoles</b> at 1.1 m"
COMMAND = ["/usr/bin/bia", "run", "sim-ideal", "--set", "notes=a b"]


def run(bench, out=None, **options):
    return testbed.run(bench, out, **{"processes": False, "report": False} | options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def drop_line(folder, kind, index=0):
    lines = (folder / "results.jsonl").read_text().splitlines(keepends=True)
    del lines[[n for n, line in enumerate(lines) if json.loads(line)["record"] == kind][index]]
    (folder / "results.jsonl").write_text("".join(lines))


def as_an_earlier_release_wrote_it(folder):
    (folder / "manifest.json").unlink()
    summary = json.loads((folder / "summary.json").read_text())
    measured = {name: curve for name, curve in summary["curves"].items() if curve["frames"]}
    (folder / "summary.json").write_text(json.dumps(summary | {"format": 1, "curves": measured}))
    lines = map(json.loads, (folder / "results.jsonl").read_text().splitlines())
    old = (
        {key: value for key, value in line.items() if key not in ("line", "identity")}
        for line in lines
    )
    (folder / "results.jsonl").write_text("".join(json.dumps(line) + "\n" for line in old))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A run on a scheme file and a channel file, both of which are then deleted."""
    home = tmp_path_factory.mktemp("first")
    (home / "s.json").write_text(testbed.scheme_json(paired(2)))
    np.savez(home / "room.npz", h=np.random.default_rng(0).normal(size=(1, 2, 2, 2, 2)) @ [1, 1j])
    files = {"scheme.file": home / "s.json", "simulator.channel_file": home / "room.npz"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", COMMAND)
        run("sim-ideal", home / "run", overrides=SMALL | files | {"notes": NOTES}, report=True)
    moved = shutil.copytree(home / "run", tmp_path_factory.mktemp("elsewhere") / "run")
    shutil.rmtree(home)
    return moved


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first, tmp_path / "copy")


def test_a_copied_folder_repeats_to_the_same_curves_without_its_source_files(first, tmp_path):
    again = run(first / "bench.toml", tmp_path / "again", report=True)
    assert (again.folder / "curves.csv").read_bytes() == (first / "curves.csv").read_bytes()


def test_a_copied_folder_resumes_without_its_source_files(first, folder):
    drop_line(folder, "Placed")
    rates = run(folder, resume=True).rates["bia"]
    assert rates == pytest.approx(testbed.load_run(first).rates["bia"])


def test_a_copied_sweep_point_repeats_and_detects_edits_without_its_source_files(first, tmp_path):
    source = shutil.copytree(first, tmp_path / "source")
    done = testbed.sweep(source / "bench.toml", {"seed": [1, 2]}, tmp_path / "sweep")
    one, two = done.folder.glob("points/*/given-channels.npz")
    assert one.samefile(two)
    point = shutil.copytree(done.folder / "points/0002", tmp_path / "point")
    shutil.rmtree(source)
    shutil.rmtree(done.folder)
    assert run(point / "bench.toml", tmp_path / "again").summary == testbed.load_run(point).summary
    edit(point / "bench.toml", "\nsnr_db = 60", "\nsnr_db = 50")
    with pytest.raises(InputError, match=r"edited since the run began: simulator\.snr_db"):
        run(point, resume=True)


def test_a_replay_keeps_the_channel_file(tmp_path, caplog):
    np.save(source := tmp_path / "h.npy", np.random.default_rng(0).normal(size=(2, 2, 2)))
    keys = SMALL | {"simulator.channel_file": source, "simulator.channel_real": True}
    original = run("sim-ideal", tmp_path / "run", overrides=keys, record=True)
    source.unlink()
    replayed = testbed.replay(original.folder, tmp_path / "replay", report=False)

    np.save(original.folder / "given-channels.npy", np.ones((2, 2, 2)))
    changed = testbed.replay(original.folder, tmp_path / "changed", report=False)
    assert not list(changed.folder.glob("given-*")) and "has changed since the run" in caplog.text

    shutil.rmtree(original.folder)
    assert run(replayed.folder / "bench.toml", tmp_path / "again").summary == original.summary


def test_a_touchstone_folder_is_copied_with_the_run(tmp_path):
    source = shutil.copytree(CASES / "channels/vna", tmp_path / "vna")
    keys = {"simulator.channel_file": source, "simulator.channel_scale": "unit"}
    plan = load_plan("sim-ideal", keys)
    run_folder.store_plan(tmp_path / "run", plan, "run")
    shutil.rmtree(source)
    assert np.array_equal(load_plan(tmp_path / "run/bench.toml").channels, plan.channels)


def test_an_earlier_releases_folder_uses_its_own_scheme_and_not_the_changed_source(folder):
    as_an_earlier_release_wrote_it(folder)
    (source := folder.with_name("s.json")).write_text(testbed.scheme_json(hadamard(3)))
    edit(folder / "bench.toml", '"scheme.json"', f'"{source}"')
    assert load_plan(folder / "bench.toml").scheme == paired(2)
    source.unlink()
    assert run(folder, resume=True).summary["complete"]


def test_the_report_shows_the_notes_as_text_with_the_command_and_the_versions(first):
    page = (first / "report.html").read_text().partition("<details>\n    <summary>The bench")[0]
    assert "Room 214, &lt;b&gt;dipoles&lt;/b&gt; at 1.1 m" in page
    assert "bia run sim-ideal --set &#39;notes=a b&#39;" in page
    assert f"numpy {np.__version__}" in page


def test_a_bench_with_radios_records_their_libraries(monkeypatch):
    monkeypatch.setattr(manifest.radios, "check_libraries", lambda _, nodes: ", ".join(nodes))
    plan = load_plan("emulated")
    assert manifest.versions_of(plan, "run")["radio-libraries"] == ", ".join(plan.nodes)


def test_another_runs_results_and_missing_ones_are_named_and_a_resume_measures_them(folder):
    other = run(folder / "bench.toml", folder.with_name("other"), seed=5)
    rates = testbed.load_run(folder).rates["bia"]
    shutil.copy(other.folder / "results.jsonl", folder)
    with pytest.raises(InputError, match=r"results\.jsonl"):
        testbed.load_run(folder)
    (folder / "results.jsonl").unlink()
    with pytest.raises(InputError, match=r"results\.jsonl"):
        testbed.load_run(folder)
    assert run(folder, resume=True).rates["bia"] == pytest.approx(rates)


@pytest.mark.parametrize(
    ("old", "new", "key", "earlier_release"),
    [
        ("-20.0,", "-10.0,", "experiment.power_db", False),
        ("-20.0,", "-10.0,", "experiment.power_db", True),
        ('"tdma",', '"ofdma",', "experiment.baselines", False),
        ('"tdma",', "", "experiment.baselines", True),
        ("snr_db = 60", "snr_db = 40", "simulator.snr_db", False),
        ('"zf"', '"mmse"', "experiment.equaliser", False),
    ],
)
def test_a_resume_of_an_edited_bench_names_the_key_and_rewrites_nothing(
    folder, old, new, key, earlier_release
):
    if earlier_release:
        as_an_earlier_release_wrote_it(folder)
    edit(folder / "bench.toml", old, new)
    before = contents(folder)
    with pytest.raises(InputError, match=f"edited since the run began: {key} "):
        run(folder, resume=True)
    assert contents(folder) == before


def test_an_edited_folder_loads_as_it_was_measured_and_says_so(folder, caplog):
    edit(folder / "bench.toml", "-20.0,", "-10.0,")
    assert testbed.load_run(folder).power_db.tolist() == [-20, 0]
    assert "experiment.power_db" in caplog.text


def test_notes_may_be_edited_but_the_scheme_may_not(folder):
    edit(folder / "bench.toml", "Room 214", "Room 215")
    assert run(folder, resume=True).bench.notes.startswith("Room 215")
    (folder / "scheme.json").write_text(testbed.scheme_json(hadamard(3)))
    with pytest.raises(InputError, match=r"scheme\.json has been edited"):
        testbed.load_run(folder)


@pytest.mark.parametrize(
    ("kind", "earlier_release"),
    [("Part", False), ("Channel", False), ("FrameResult", False), ("FrameResult", True)],
)
def test_a_resume_refuses_results_with_a_missing_line(folder, kind, earlier_release):
    if earlier_release:
        as_an_earlier_release_wrote_it(folder)
    drop_line(folder, kind)
    before = contents(folder)
    with pytest.raises(InputError, match="line is missing"):
        run(folder, resume=True)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["scheme.json", "manifest.json", "bench.toml"])
def test_a_new_run_takes_a_folder_whose_disk_filled_at_the_start(tmp_path, monkeypatch, name):
    with monkeypatch.context() as patch, pytest.raises(RunError, match=name):
        fill_disk(patch, name)
        run("sim-ideal", tmp_path / "run", overrides=SMALL)
    assert run("sim-ideal", tmp_path / "run", overrides=SMALL).summary["complete"]


def test_an_own_equaliser_is_recorded_by_hash_and_may_not_change_within_a_run(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("hashed_code.py").write_text(MODULE)
    named, out = {"equaliser": "hashed_code:equalise"}, tmp_path / "run"
    try:
        versions = run("sim-ideal", out, overrides=SMALL, **named).bench.versions
        digest = hashlib.sha256(MODULE.encode()).hexdigest()
        assert versions["equaliser"] == f"hashed_code:equalise sha256:{digest}"
        drop_line(out, "Placed")
        Path("hashed_code.py").write_text(MODULE.replace("1e-6", "1e-2"))
        before = contents(out)
        with pytest.raises(InputError, match="its code has changed"):
            run(out, resume=True, **named)
        assert contents(out) == before
        run(out / "bench.toml", tmp_path / "again", **named)
        assert f"equaliser was {versions['equaliser']}" in caplog.text
    finally:
        sys.modules.pop("hashed_code", None)

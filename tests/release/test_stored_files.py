"""What users stored with a release still opens, compares, resumes, replays and repeats.

Stored rates must hold. Gains and verdicts are computed from them by today's rules.
"""

import json
import re
import shutil
import tomllib

import numpy as np
import pytest
import sigmf
import tomli_w

import scheme
import testbed
from testbed.config.run_plan import load_plan

QUICK = {"experiment.power_db": [-10], "experiment.frames_per_point": 1}
RELEASES = ["0.1.0", "0.2.0", "1c73104"]
RECORDED = [
    ("0.2.0", "recorded"),
    ("0.2.0", "recorded-four-antennas"),
    ("0.2.0", "recorded-three-users"),  # OFDMA's combs of subcarriers are unequal.
    ("0.2.0", "recorded-with-a-failure"),
    ("1c73104", "recorded"),
]
RUNS = [
    *((release, "finished") for release in RELEASES),
    *(
        ("1c73104", name)
        for name in ("further-curves", "channel-file", "broadcast", "chosen-modes")
    ),
]

pytestmark = pytest.mark.usefixtures("own_seeds")


@pytest.fixture(params=RELEASES)
def stored(request, unpack):
    return unpack(request.param)


def assert_same_rates(run, old, **tolerance):
    """`old` is a stored summary."""
    for name, curve in old["curves"].items():
        expected = pytest.approx(curve["sum_rate"], **tolerance)
        assert run.rates[name].sum(axis=2).mean(axis=0) == expected, name
        assert run.summary["curves"][name]["sum_rate"] == expected, name


def frame_rates(folder):
    """The rate of each user in each accepted frame, by curve."""
    rates = {}
    for record in map(json.loads, (folder / "results.jsonl").read_text().splitlines()):
        if "curve" in record and not record.get("fault"):
            rates.setdefault(record["curve"], []).extend(user["rate"] for user in record["users"])
    return rates


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def baselines(bench_file):
    return tomllib.loads(bench_file.read_text())["experiment"]["baselines"]


def test_a_bench_runs_with_a_scheme_file_and_a_channel_file(stored):
    assert testbed.read_scheme(stored / "scheme.json") == scheme.hadamard(3)
    files = {
        "scheme.file": stored / "scheme.json",
        "simulator.channel_file": stored / "channels.npz",
        "experiment.placements": 1,
    }
    run = testbed.run(
        stored / "bench.toml",
        stored / "run",
        overrides=QUICK | files,
        processes=False,
        report=False,
    )
    assert run.summary["complete"]
    assert run.summary["certified_dof"] == "6/5"
    assert set(run.rates) >= {"bia", *baselines(stored / "bench.toml")}


@pytest.mark.parametrize(
    ("release", "name"), [*RUNS, *RECORDED, ("0.2.0", "unfinished"), ("1c73104", "calculated")]
)
def test_a_folder_opens_with_its_stored_rates_and_is_not_changed(unpack, release, name):
    folder = unpack(release, name)
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    old, run = summary(folder), testbed.load_run(folder)
    assert_same_rates(run, old, rel=1e-5)
    for key in ("evidence", "complete", "placements", "users", "seed"):
        assert run.summary[key] == old[key], key
    assert run.summary["curves"]["bia"]["dof"] == pytest.approx(old["curves"]["bia"]["dof"])
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_runs_bench_repeats_its_rates(unpack, tmp_path, release, name):
    folder = unpack(release, name)
    again = testbed.run(folder / "bench.toml", tmp_path / "again", processes=False, report=False)
    # The noise differs from one release or processor to another, but the channels do not.
    assert_same_rates(again, summary(folder), rel=0.02, abs=0.1)


@pytest.mark.parametrize(
    ("name", "point"), [("calculated-sweep", "points/0002"), ("calculated", "")]
)
def test_a_calculations_bench_repeats_its_rates(unpack, tmp_path, monkeypatch, name, point):
    """Without the ADC's quantisation and the filters' ringing, which that release did not model."""
    monkeypatch.setattr("testbed.backends.calculated.FILTER_ERROR", 0)
    folder, ideal_adc = unpack("1c73104", name) / point, {"simulator.converter_bits": 0}
    again = testbed.calculate(
        folder / "bench.toml", tmp_path / "again", overrides=ideal_adc, report=False
    )
    assert_same_rates(again, summary(folder), rel=1e-3)


def test_folders_of_all_releases_compare(unpack, tmp_path):
    folders = [unpack(release, "finished").rename(tmp_path / release) for release in RELEASES]
    folders.append(unpack("1c73104", "calculated"))
    rows = testbed.compare(folders, tmp_path / "all", curves=["bia"]).table()
    for folder in folders:
        rates = [r["sum_rate"] for r in rows if (r["run"], r["curve"]) == (folder.name, "bia")]
        assert rates == pytest.approx(summary(folder)["curves"]["bia"]["sum_rate"], rel=1e-5)


def test_the_simulated_benches_of_the_latest_release_load(unpack):
    benches = sorted(unpack("1c73104", "benches").glob("sim-*.toml"))
    assert len(benches) == 6
    for path in benches:
        users = tomllib.loads(path.read_text())["scheme"]["users"]
        assert load_plan(path).users == users


def test_an_unfinished_run_resumes_on_the_channels_that_the_release_would_have_drawn(stored):
    before, whole = (testbed.load_run(stored / name) for name in ("unfinished", "finished"))
    assert before.summary["placements"] == 1
    run = testbed.run(stored / "unfinished", resume=True, processes=False, report=False)
    assert run.summary["complete"]
    assert np.array_equal(run.rates["bia"][0], before.rates["bia"][0])
    # The noise differs from the release's, and from one processor to another. It moves a link's
    # level by a few percent, where another Rayleigh draw would move it by 5.6 dB rms.
    np.testing.assert_allclose(
        *(np.abs(r.channels).mean(axis=-1) for r in (run, whole)), rtol=0.08, atol=2
    )
    # The most that one user's rate scatters from frame to frame here, at 10, 20 and 30 dB. Scoring
    # N symbols gives 0.4 · log₂e / √N ≈ 0.015 bit of it, and the channel estimate the rest.
    scatter = np.array([0.045, 0.032, 0.026])[:, None]
    assert (np.abs(run.rates["bia"] - whole.rates["bia"]) < 4 * np.sqrt(2) * scatter).all()


def test_a_recording_of_the_first_release_replays_to_the_rates_that_it_measured(unpack, tmp_path):
    folder = unpack("0.1.0", "recorded")
    old, again = summary(folder), testbed.replay(folder, tmp_path / "again", report=False)
    for name in ("bia", "tdma"):
        # The SINR now takes the lesser of two terms, of which the release had only the first.
        low, high = np.divide(*(s["curves"][name]["sum_rate"] for s in (again.summary, old)))
        assert 0.99 < low < 1.001 and 0.995 < high < 1.001
    # This holds each frame's first term to the release's score.
    assert not any("damaged" in text or "differently" in text for text in again.summary["warnings"])


@pytest.mark.parametrize(("release", "name"), RECORDED)
def test_a_later_recording_replays_to_its_rates_on_every_curve(unpack, tmp_path, release, name):
    folder = unpack(release, name)
    old, run = summary(folder), testbed.load_run(folder)
    again = testbed.replay(folder, tmp_path / "again", report=False)
    assert not any("damaged" in text or "differently" in text for text in again.summary["warnings"])
    before, after = frame_rates(folder), frame_rates(again.folder)
    for curve, measured in old["curves"].items():
        assert after[curve] == pytest.approx(before[curve], rel=1e-3, abs=1e-4), curve
        for key in ("sum_rate", "snr_db"):
            assert again.summary["curves"][curve][key] == pytest.approx(measured[key], rel=1e-3)
    assert again.modes.keys() == run.modes.keys()
    assert all(np.array_equal(again.modes[curve], run.modes[curve]) for curve in run.modes)
    for key in ("placements", "placements_failed"):
        assert again.summary[key] == old[key], key


def test_a_stored_replay_keeps_its_notes(unpack):
    folder = unpack("1c73104", "recorded")
    notes = ["This is a replay of the samples recorded in room.", "The recording is damaged."]
    old = summary(folder)
    old["warnings"] = [*notes, "Something that is worked out again."]
    (folder / "summary.json").write_text(json.dumps(old))
    assert testbed.load_run(folder).summary["notes"] == notes


@pytest.mark.parametrize("release", RELEASES)
def test_a_recording_is_valid_sigmf_and_gives_each_symbols_mode(unpack, release):
    path = unpack(release, "recorded") / "recordings/receiver1-part1.sigmf-meta"
    (recording := sigmf.fromfile(str(path))).validate()
    frames = [note for note in recording.get_annotations() if "bia:user" in note]
    starts, modes = testbed.symbol_modes(path)
    assert starts[:, 0].tolist() == [frame["core:sample_start"] for frame in frames]
    assert set(modes.ravel()) == {1, 2}


def test_a_sweep_keeps_its_finished_points_and_runs_the_rest(stored):
    kept, redone = (summary(stored / "sweep/points" / name) for name in ("0001", "0002"))
    shutil.rmtree(stored / "sweep/points/0002")
    overrides = {
        "experiment.placements": 1,
        "experiment.power_db": [-20, 0],
        "experiment.frames_per_point": 1,
    }
    first, second = testbed.sweep(
        "sim-ideal", {"scheme.users": [2, 3]}, stored / "sweep", overrides=overrides, resume=True
    ).rows
    assert first["bia_dof"] == pytest.approx(kept["curves"]["bia"]["dof"])
    assert second["bia_sum_rate"] == pytest.approx(redone["curves"]["bia"]["sum_rate"][1], rel=0.02)


def test_a_calculated_sweep_keeps_its_finished_points_and_calculates_the_rest(unpack):
    folder = unpack("1c73104", "calculated-sweep")
    old = [summary(point)["curves"] for point in sorted(folder.glob("points/*"))]
    (folder / "points/0002/rates.npz").unlink()
    (folder / "points/0002/summary.json").unlink()
    rows = testbed.sweep(
        "sim-ideal",
        {"scheme.users": [2, 3]},
        folder,
        overrides={"experiment.placements": 6, "experiment.power_db": [-20, 0]},
        curves={"mine": scheme.hadamard},
        calculate=True,
        resume=True,
    ).rows
    for row, curves in zip(rows, old, strict=True):
        for name in ("bia", "mine", "tdma"):
            assert row[f"{name}_sum_rate"] == pytest.approx(curves[name]["sum_rate"][1], rel=1e-3)


def test_a_sweep_whose_bench_has_since_changed_says_how_to_resume(stored):
    point, bench = stored / "sweep/points/0001/bench.toml", stored / "changed.toml"
    tables = tomllib.loads(point.read_text())
    for key in ("versions", "transmitters", "receivers"):
        del tables[key]
    tables["experiment"]["baselines"] = ["static"]
    bench.write_text(tomli_w.dumps(tables))
    again = {"out": stored / "sweep", "vary": {"scheme.users": [2, 3]}, "resume": True}
    with pytest.raises(testbed.InputError) as refusal:
        testbed.sweep(bench, **again)
    fixes = re.findall(r"--set '(.*?)'", str(refusal.value))
    assert fixes == [f"experiment.baselines=[{', '.join(baselines(point))}]"]
    assert not testbed.sweep(bench, overrides=fixes, **again).failed

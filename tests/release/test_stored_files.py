"""What users stored with a release still opens, resumes and replays.

Each `stored-VERSION.tar.xz` holds files as that release wrote them, and is never edited. To keep
it small, the recordings' samples outside the scored frames are zeros.
"""

import json
import shutil
import tarfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
import sigmf

import scheme
import testbed
from testbed.config.load import load_bench

QUICK = {"experiment.power_db": [-10], "experiment.frames_per_point": 1}
RELEASES = ["0.1.0", "0.2.0"]
RECORDED = ["recorded", "recorded-four-antennas", "recorded-three-users", "recorded-with-a-failure"]
"""The recorded runs of 0.2.0. With three users, OFDMA's combs of subcarriers are unequal."""

pytestmark = pytest.mark.usefixtures("own_seeds")


@pytest.fixture
def unpack(tmp_path):
    """Unpacks one folder of a release's archive, or all that is not a recorded run."""

    def unpack(release, folder=None):
        with tarfile.open(Path(__file__).with_name(f"stored-{release}.tar.xz")) as archive:
            for member in archive:
                top = Path(member.name).parts[0] if member.isfile() else None
                if top and (top == folder if folder else top not in RECORDED):
                    path = tmp_path / "stored" / member.name
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(archive.extractfile(member).read())
        return tmp_path / "stored" / (folder or "")

    return unpack


@pytest.fixture(params=RELEASES)
def stored(request, unpack):
    return unpack(request.param)


def assert_holds(new, old, where="summary"):
    """`new` has every key and value of `old`. Text that is written for people may be reworded."""
    if isinstance(old, dict):
        assert set(old) <= set(new), where
        for key in old.keys() - {"version", "notes", "warnings", "text"}:
            assert_holds(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{where}[{index}]")
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old), where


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
    assert list(run.rates) == ["bia", *baselines(stored / "bench.toml")]


def test_a_finished_run_loads_whole(stored):
    old, run = summary(stored / "finished"), testbed.load_run(stored / "finished")
    assert run.channels.shape == (3, 3, 3, 2, 52)
    assert set(old) <= set(run.summary)
    for name, curve in old["curves"].items():
        assert run.rates[name].sum(axis=2).mean(axis=0) == pytest.approx(curve["sum_rate"])
        assert set(curve) <= set(run.summary["curves"][name])
        assert run.summary["curves"][name]["dof"] == pytest.approx(curve["dof"])


@pytest.mark.parametrize("name", ["finished", "unfinished", *RECORDED])
def test_a_summary_of_the_second_release_loads_with_every_value(unpack, name):
    folder = unpack("0.2.0", name)
    assert_holds(testbed.load_run(folder).summary, summary(folder))


def test_a_run_of_the_first_release_gains_the_keys_that_follow_from_its_results(unpack):
    stored = unpack("0.1.0")
    curves, run = summary(stored / "finished")["curves"], testbed.load_run(stored / "finished")
    top = curves["bia"]["power_db"].index(curves["bia"]["fitted_power_db"][-1])
    ratio = curves["bia"]["sum_rate"][top] / curves["tdma"]["sum_rate"][top]
    assert run.summary["gain"]["over"] == "tdma"
    assert run.summary["gain"]["ratio"] == pytest.approx(ratio)
    assert run.summary["placements_failed"] == 0
    assert len(run.summary["curves"]["bia"]["users"]) == 3
    assert "gain" not in summary(stored / "finished")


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
    assert set(whole.summary) <= set(run.summary)


def test_a_recording_of_the_first_release_replays_to_the_rates_that_it_measured(unpack, tmp_path):
    folder = unpack("0.1.0", "recorded")
    old, again = summary(folder), testbed.replay(folder, tmp_path / "again", report=False)
    for name in ("bia", "tdma"):
        # The SINR now takes the lesser of two terms, of which the release had only the first.
        low, high = np.divide(*(s["curves"][name]["sum_rate"] for s in (again.summary, old)))
        assert 0.99 < low < 1.001 and 0.995 < high < 1.001
    # This holds each frame's first term to the release's score.
    assert not any("damaged" in text or "differently" in text for text in again.summary["warnings"])


@pytest.mark.parametrize("name", RECORDED)
def test_a_recording_of_the_second_release_replays_to_its_rates_on_every_curve(
    unpack, tmp_path, name
):
    folder = unpack("0.2.0", name)
    old, run = summary(folder), testbed.load_run(folder)
    again = testbed.replay(folder, tmp_path / "again", report=False)
    assert not any("damaged" in text or "differently" in text for text in again.summary["warnings"])
    before, after = frame_rates(folder), frame_rates(again.folder)
    assert list(again.rates) == list(old["curves"])
    for curve, measured in old["curves"].items():
        assert after[curve] == pytest.approx(before[curve], rel=1e-3, abs=1e-4), curve
        for key in ("sum_rate", "ideal_sum_rate", "snr_db"):
            assert again.summary["curves"][curve][key] == pytest.approx(measured[key], rel=1e-3)
    assert again.modes.keys() == run.modes.keys()
    assert all(np.array_equal(again.modes[curve], run.modes[curve]) for curve in run.modes)
    for key in ("placements", "placements_failed", "failures", "findings"):
        assert_holds(again.summary[key], old[key], key)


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
    header = (stored / "sweep/sweep.csv").read_text().splitlines()[0].split(",")
    first, second = testbed.sweep(
        "sim-ideal", {"scheme.users": [2, 3]}, stored / "sweep", overrides=overrides, resume=True
    ).rows
    assert set(header) <= set(first)
    assert first["bia_dof"] == kept["curves"]["bia"]["dof"]
    assert second["bia_sum_rate"] == pytest.approx(redone["curves"]["bia"]["sum_rate"][1], rel=0.02)


def test_a_sweep_whose_bench_has_since_changed_says_how_to_resume(stored):
    bench = load_bench("sim-ideal", {"experiment.baselines": ["static"]})
    overrides = ["experiment.placements=1", "experiment.power_db=[-20,0]"]
    overrides.append("experiment.frames_per_point=1")
    again = {"out": stored / "sweep", "vary": {"scheme.users": [2, 3]}, "resume": True}
    with pytest.raises(testbed.InputError, match=r"add --set '(.*)'\. Or") as refusal:
        testbed.sweep(bench, overrides=overrides, **again)
    fix = str(refusal.value).split("'")[1]
    swept = baselines(stored / "sweep/points/0001/bench.toml")
    assert fix == f"experiment.baselines=[{', '.join(swept)}]"
    assert not testbed.sweep(bench, overrides=[*overrides, fix], **again).failed

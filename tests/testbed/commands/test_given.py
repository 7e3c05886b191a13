"""`run` and `sweep` on a scheme and channels that are given in memory."""

import shutil

import numpy as np
import pytest

import testbed
from scheme import Scheme, ideal_sum_rate, paired
from tests.testbed.config.channel_files import CASES

SCHEME = Scheme([[1, 1, 1], [1, 1, 1]], [[[1, 1j, 0], [0, 0, 1]], [[1, -1j, 0]]])
H = np.random.default_rng(3).normal(size=(2, 2, 2, 2, 2)) @ [1, 1j] / 2**0.5
QUICK = {"experiment.power_db": [-20], "experiment.baselines": [], "experiment.frames_per_point": 1}
QUICK["experiment.choose_modes"] = False  # The ideal rates below are those of the modes as given.


def run(bench, out=None, **options):
    return testbed.run(bench, out, processes=False, report=False, **options)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("given") / "run"
    return run("sim-ideal", folder, overrides=QUICK, scheme=SCHEME, channels=H)


def sum_rates(done):
    return done.rates["bia"][:, 0].sum(axis=1)


def test_a_run_measures_the_given_scheme_on_the_given_channels(first):
    assert first.scheme == SCHEME
    assert sum_rates(first) == pytest.approx(ideal_sum_rate(SCHEME, H, 40), rel=0.02)


def test_the_folder_resumes_by_itself_even_when_moved_but_not_on_other_channels(first, tmp_path):
    moved = shutil.copytree(first.folder, tmp_path / "moved")
    lines = (moved / "results.jsonl").read_text().splitlines(keepends=True)
    (moved / "results.jsonl").write_text("".join(lines[: len(lines) * 3 // 4]))
    with pytest.raises(testbed.InputError, match="has changed"):
        run(moved, resume=True, channels=H[::-1])
    again = run(moved, resume=True)
    assert sum_rates(again) == pytest.approx(sum_rates(first), rel=0.02)
    assert again.bench.simulator.channel_file == str(moved / "given-channels.npy")
    same = run("sim-ideal", moved, overrides=QUICK, scheme=SCHEME, channels=H, resume=True)
    assert same.summary["complete"]


def test_a_runs_own_channels_give_its_rates_again_on_a_bench_of_another_snr(first, tmp_path):
    bench = tmp_path / "quiet.toml"
    bench.write_text("simulator.snr_db = 30")
    again = run(bench, tmp_path / "run", overrides=QUICK, scheme=SCHEME, channels=first.channels)
    assert sum_rates(again) == pytest.approx(sum_rates(first), rel=0.02)


def test_a_sweep_takes_them_too_and_its_points_are_whole_runs(first, tmp_path):
    given = {"overrides": QUICK, "scheme": SCHEME, "vary": {"seed": [1]}, "out": tmp_path}
    assert not testbed.sweep("sim-ideal", channels=H, **given).failed
    point = run(tmp_path / "points/0001", resume=True)
    assert sum_rates(point) == pytest.approx(sum_rates(first))
    with pytest.raises(testbed.InputError, match="another bench"):
        testbed.sweep("sim-ideal", channels=2 * H, resume=True, **given)


def test_a_sweep_reads_a_touchstone_folder(tmp_path):
    keys = {"simulator.channel_file": CASES / "channels/vna", "simulator.channel_scale": "unit"}
    (row,) = testbed.sweep("sim-ideal", {"seed": [1]}, tmp_path, overrides=QUICK | keys).rows
    h = np.load(CASES / "channels/one-placement.npy")
    expected = ideal_sum_rate(paired(4), h / np.sqrt(np.mean(abs(h) ** 2)), 40)
    assert row["bia_sum_rate"] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "paired"}, "expected a Scheme, got str"),
        ({"scheme": SCHEME, "overrides": {"scheme.users": 4}}, "a Scheme is given"),
        ({"channels": "h.npz"}, "named in simulator.channel_file"),
        ({"channels": [[1], [1, 2]]}, "channels: .*shape"),
        ({"channels": H}, "channels: expected 4 rx"),
    ],
)
def test_what_cannot_be_run_is_refused_before_a_folder_is_made(tmp_path, options, message):
    with pytest.raises(testbed.InputError, match=message):
        run("sim-ideal", tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()

"""A user's own equaliser in `run`, `replay` and `sweep`, and whose code is ever imported."""

import shutil
import sys
import threading

import numpy as np
import pytest

import testbed
from tests.benches import BIA_WITHOUT_REPORT, bia

QUICK = {
    "experiment.placements": 2,
    "experiment.power_db": [-50, -20],
    "experiment.frames_per_point": 1,
    "experiment.baselines": ["tdma"],
    "experiment.choose_modes": False,
}
MODULE = """
import pathlib
import numpy as np

pathlib.Path("imported").touch()

def equalise(seen):
    return (np.linalg.pinv(seen.matrix, 1e-6)[..., seen.own, :] @ seen.received[..., None])[..., 0]
"""


def zero_force(seen):
    return (np.linalg.pinv(seen.matrix, 1e-6)[..., seen.own, :] @ seen.received[..., None])[..., 0]


def decide(seen):
    return seen.points[np.abs(zero_force(seen)[..., None] - seen.points).argmin(axis=-1)]


def run(out, bench="sim-ideal", **options):
    options = {"overrides": QUICK, "processes": False, "report": False} | options
    return testbed.run(bench, out, **options)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return run(tmp_path_factory.mktemp("own") / "run", record=True)


@pytest.fixture
def replay(recorded, tmp_path):
    return lambda own: testbed.replay(
        recorded.folder, tmp_path / "out", equaliser=own, report=False
    )


@pytest.fixture
def module(tmp_path, monkeypatch):
    """`my_code.py` in the working folder. The file that it makes shows that it was imported."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_code.py").write_text(MODULE)
    yield tmp_path / "imported"
    sys.modules.pop("my_code", None)


def test_a_users_zero_forcing_scores_as_ours_and_the_baselines_are_untouched(recorded, replay):
    again = replay(zero_force)
    np.testing.assert_allclose(again.rates["bia"], recorded.rates["bia"], rtol=0.005, atol=0.005)
    np.testing.assert_array_equal(again.rates["tdma"], recorded.rates["tdma"])
    main = again.typed_summary.main
    assert main.equaliser.endswith(":zero_force") and not main.hard_decisions and main.gain


@pytest.mark.parametrize(
    "own",
    [
        lambda seen: np.zeros(seen.shape),
        lambda seen: np.full(seen.shape, seen.points[0]),
        lambda seen: 1e-3 * np.random.default_rng(0).choice(seen.points, seen.shape),
    ],
    ids=["zeros", "one point", "faint guesses"],
)
def test_an_equaliser_that_ignores_the_samples_scores_nothing(replay, own):
    assert max(replay(own).summary["curves"]["bia"]["sum_rate"]) < 0.05


def test_decisions_score_the_bits_that_they_carry_and_no_more(replay):
    summary = replay(decide).summary
    assert summary["curves"]["bia"]["sum_rate"][-1] == pytest.approx(4 * 2 / 3, rel=0.01)
    assert summary["curves"]["bia"]["hard_decisions"] and summary["gain"] is None


def test_it_is_given_nothing_from_which_the_payload_could_be_read(replay):
    given = []
    replay(lambda seen: given.append(seen) or zero_force(seen))
    assert set(vars(given[0])) == {
        "placement",
        "power_db",
        "frame",
        "received",
        "channel",
        "noise",
        "scheme",
        "receiver",
        "points",
        "combs",
    }
    assert given[0].points.size == 4
    assert {seen.placement for seen in given} == {0, 1}


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (lambda seen: 1 / 0, r"raised ZeroDivisionError at .*test_own_equaliser.py, line \d+"),
        (lambda seen: sys.exit(3), "raised SystemExit"),
        (lambda seen: None, r"returned NoneType. It must return numbers of shape \(blocks"),
        (lambda seen: seen.received, r"returned \(\d+, 48, 3\)"),
        (lambda seen: np.full(seen.shape, np.nan), "returned NaN"),
    ],
)
def test_its_errors_are_reported_as_its_own_and_a_mended_one_can_follow(replay, own, message):
    with pytest.raises(testbed.RunError, match=f"^your equaliser .*lambda {message}"):
        replay(own)
    assert replay(zero_force).summary["complete"]


def test_a_closure_reaches_the_receivers_processes_and_its_error_comes_back(recorded, tmp_path):
    scale = 1.0
    done = run(tmp_path / "a", equaliser=lambda seen: scale * zero_force(seen), processes=True)
    np.testing.assert_allclose(done.rates["bia"], recorded.rates["bia"], rtol=0.005, atol=0.005)
    with pytest.raises(testbed.RunError, match=r"your equaliser .* raised KeyError"):
        pair = QUICK | {"scheme.users": 2}
        run(tmp_path / "b", overrides=pair, equaliser=lambda seen: {}["x"], processes=True)


def test_a_sweep_holds_a_named_one_against_ours(module, tmp_path):
    vary = {"experiment.equaliser": ["ZF", "my_code:equalise"]}
    ours, theirs = testbed.sweep("sim-ideal", vary, tmp_path / "out", overrides=QUICK).rows
    assert theirs["bia_sum_rate"] == pytest.approx(ours["bia_sum_rate"], rel=0.005)
    assert "my_code:equalise" in theirs["warnings"] and "my_code" not in ours["warnings"]


def test_a_sweep_takes_a_function(tmp_path):
    given = {"overrides": QUICK, "equaliser": lambda seen: np.zeros(seen.shape)}
    (row,) = testbed.sweep("sim-ideal", {"seed": [1]}, tmp_path, **given).rows
    assert row["bia_sum_rate"] < 0.05 < row["tdma_sum_rate"]


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ("mmes", "'mmes' is unknown. Did you mean mmse"),
        ("my_code.py:equalise", "as module:function"),
        ("absent:equalise", "no module absent. Put absent.py"),
        ("my_code:equalize", "does not load: AttributeError"),
        ("my_code:np", "is not a function"),
        (3, "expected a function or its name"),
        (lambda seen, lock=threading.Lock(): 0, "cannot be sent to another process"),  # noqa: B008
    ],
)
def test_one_that_cannot_be_had_is_refused_before_a_folder_is_made(module, tmp_path, own, message):
    with pytest.raises(testbed.InputError, match=message):
        run(tmp_path / "run", equaliser=own, processes=True)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("stripped", [False, True], ids=["as written", "without its versions"])
def test_code_that_a_folder_names_is_imported_only_when_named_again(
    recorded, module, tmp_path, stripped
):
    folder = shutil.copytree(recorded.folder, tmp_path / "theirs")
    (folder / "manifest.json").unlink()
    bench = (folder / "bench.toml").read_text().replace('"zf"', '"my_code:equalise"')
    (folder / "bench.toml").write_text(bench.partition("[versions]")[0] if stripped else bench)
    assert run(None, folder, overrides=(), resume=True).summary["complete"]
    lines = (folder / "results.jsonl").read_text().splitlines(keepends=True)
    (folder / "results.jsonl").write_text("".join(lines[:-1]))

    opened = testbed.load_run(folder)
    assert opened.bench.experiment.equaliser == "my_code:equalise"
    for attempt in (
        lambda: testbed.replay(folder, tmp_path / "out"),
        lambda: testbed.run(folder, resume=True),
        lambda: testbed.run(folder / "bench.toml", tmp_path / "out"),
        lambda: testbed.run(opened.bench, tmp_path / "out"),
        lambda: testbed.sweep(folder / "bench.toml", {"seed": [1]}, tmp_path / "out"),
    ):
        with pytest.raises(testbed.InputError, match="name it again: --set experiment"):
            attempt()
    assert testbed.replay(folder, tmp_path / "zf", equaliser="zf", report=False).rates["bia"].size
    assert not module.exists() and not (tmp_path / "out").exists()

    named = {"equaliser": "my_code:equalise", "report": False}
    assert testbed.run(folder, resume=True, processes=False, **named).summary["complete"]
    assert module.exists()


def test_the_command_finds_a_module_beside_the_bench(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/my_code.py").write_text(MODULE.replace("return (", "return 1 / 0 + ("))
    (tmp_path / "lab/b.toml").write_text('[experiment]\nequalizer = "my_code:equalise"')
    done = bia("run", "lab/b.toml", program=BIA_WITHOUT_REPORT, cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "your equaliser my_code:equalise raised ZeroDivisionError" in done.stderr

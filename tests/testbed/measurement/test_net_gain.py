"""Each curve pays for the header that it needs, and a win needs the net gain."""

import json

import pytest
from pytest import approx

import testbed
from testbed.config.run_plan import load_plan

SMALL = {
    "experiment.placements": 2,
    "experiment.power_db": [-30, -10],
    "experiment.frames_per_point": 1,
    "experiment.baselines": ["ofdma"],
    "simulator.controller_boot_s": 0,
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("net") / "run"
    return testbed.run("sim-four-antennas", folder, overrides=SMALL, record=True, processes=False)


@pytest.mark.parametrize(
    ("bench", "users", "symbols", "header", "best", "needed"),
    [
        ("sim-broadcast", 4, 135, 15, "alamouti", 7),
        ("sim-pluto", 4, 121, 25, "ofdma", 6),
        ("sim-four-antennas", 4, 201, 21, "ofdma", 6),
        ("sim-four-antennas", 8, 197, 37, "ofdma", 6),
    ],
)
def test_a_baseline_pays_only_for_the_header_that_it_needs_alone(
    bench, users, symbols, header, best, needed
):
    plan = load_plan(bench, {"scheme.users": users})
    assert (plan.layout.symbols, plan.layout.header_symbols) == (symbols, header)
    curves = plan.main, plan.curves[plan.curve_index(best)]
    counted = [plan.net_share(curve, plan.main) * symbols * 80 / 48 for curve in curves]
    assert counted == approx([symbols - header, symbols - needed])


def test_the_net_gain_is_the_ratio_of_the_net_rates_and_is_shown(run):
    summary = run.typed_summary
    own, ofdma = (curve.net_sum_rate[-1] for curve in summary.curves.values())
    assert summary.net_gain.ratio == approx(own / ofdma)
    assert summary.net_gain.ratio == approx(summary.gain.ratio * 180 / 195)
    shown = f"{summary.net_gain.ratio:.2f}"
    assert f"Net   {shown}" in str(run)
    assert f"{shown} × net" in (run.folder / "report.html").read_text()


def test_short_training_costs_no_curve_more_than_a_little(run, tmp_path):
    keys = SMALL | {"frame.training_combs": 1}
    full = testbed.run("sim-four-antennas", tmp_path, overrides=keys, processes=False, report=False)
    for name, curve in full.summary["curves"].items():
        assert run.summary["curves"][name]["sum_rate"] == approx(curve["sum_rate"], rel=0.025)


def test_frames_with_short_training_replay(run, tmp_path):
    again = testbed.replay(run.folder, tmp_path, report=False)
    assert again.summary["net_gain"]["ratio"] == approx(run.summary["net_gain"]["ratio"], rel=1e-3)
    assert again.channels == approx(run.channels, rel=1e-3, abs=0.01)


def test_the_summary_follows_from_the_results_and_not_from_its_file(run):
    stored = json.loads(text := (path := run.folder / "summary.json").read_text())
    stored["net_gain"]["ratio"] = 9.0
    path.write_text(json.dumps(stored))
    loaded = testbed.load_run(run.folder).summary
    path.write_text(text)
    assert loaded == run.summary

"""Each curve pays for the header that it needs, and a win needs both gains."""

import json

import pytest
from msgspec.structs import replace
from pytest import approx

import testbed
from testbed.config.run_plan import load_plan
from testbed.measurement.summary import Gain
from testbed.report import wording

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
    ("users", "combs", "symbols", "header", "freed"),
    [(4, 1, 117, 33, 3 + 12), (8, 1, 141, 61, 3 + 24), (4, 4, 117, 21, 3 + 3)],
)
def test_still_antennas_pay_for_no_probe_and_one_modes_training(
    users, combs, symbols, header, freed
):
    keys = {"scheme.users": users, "frame.training_combs": combs, "frame.duration_ms": 10}
    plan = load_plan("sim-four-antennas", keys, 1)
    assert (plan.layout.symbols, plan.layout.header_symbols) == (symbols, header)
    counted = [plan.waveform.net_share(n) * symbols * 80 / 48 for n in range(len(plan.curves))]
    assert counted == approx([symbols - header, *[symbols - header + freed] * 4])


def test_the_net_gain_is_the_ratio_of_the_net_rates_and_is_shown(run):
    summary = run.typed_summary
    own, ofdma = (curve.net_sum_rate[-1] for curve in summary.curves.values())
    assert summary.net_gain.ratio == approx(own / ofdma)
    assert summary.net_gain.ratio == approx(summary.gain.ratio * 180 / 186)
    shown = f"{summary.net_gain.ratio:.2f}"
    assert f"Net  {shown}" in str(run)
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


@pytest.mark.parametrize(
    ("net", "ci", "said"),
    [
        (1.06, [1.04, 1.08], "beats"),
        (1.01, [0.99, 1.03], "net gain's interval includes 1"),
        (0.93, [0.92, 0.94], "After paying for the header it loses."),
        (0.99, [0.96, 1.02], "it loses, but that interval includes 1"),
    ],
)
def test_beating_a_baseline_needs_both_gains(run, net, ci, said):
    gains = {"gain": Gain("ofdma", -10, 1.1, [1.08, 1.12]), "net_gain": Gain("ofdma", -10, net, ci)}
    verdict = wording.verdict(replace(run.typed_summary, **gains))
    assert said in verdict and ("beats" in verdict) == (said == "beats")


def test_an_earlier_releases_summary_keeps_its_net_rates_and_gets_a_fair_net_gain(run, caplog):
    stored = json.loads(text := (path := run.folder / "summary.json").read_text())
    del stored["net_gain"]
    stored["curves"]["ofdma"]["net_sum_rate"] = [1.0, 2.0]
    path.write_text(json.dumps(stored))
    loaded = testbed.load_run(run.folder).summary
    path.write_text(text)
    assert loaded == stored | {"net_gain": run.summary["net_gain"]}
    assert "whole header" in caplog.text

"""Several schemes in one run."""

import numpy as np
import pytest

import testbed
from scheme import Scheme, construct, paired
from testbed import InputError
from testbed.config.run_plan import load_plan

QUICK = {"processes": False, "report": False}


def weighted(factor):
    """`paired`, with this weight in the slot that all users share."""
    scheme = paired(4)
    shared = scheme.masks.all(axis=(0, 1))
    return Scheme(scheme.modes, scheme.masks * np.where(shared, factor, 1))


def test_a_small_loss_is_resolved_on_ten_shared_placements(tmp_path):
    keys = {"power_db": [-40], "placements": 10, "baselines": ["tdma"], "frames_per_point": 1}
    overrides = {f"experiment.{key}": value for key, value in keys.items()}
    curves = {"weighted": weighted(0.8), "long": (construct("hadamard", 4), "mmse")}
    run = testbed.run("sim-ideal", tmp_path / "run", overrides=overrides, curves=curves, **QUICK)
    summary = run.typed_summary
    assert list(summary.curves) == ["bia", "weighted", "long", "tdma", "ofdma"]
    assert [(c.equaliser, c.certified_dof) for c in summary.tested.values()] == [
        ("zf", "4/3"),
        ("zf", "4/3"),
        ("mmse", "4/3"),
    ]
    pair = summary.pairs[0]
    assert (pair.curve, pair.over, pair.power_db) == ("weighted", "bia", -40)
    assert pair.ci[0] < pair.ratio < pair.ci[1] < 1
    (_, highest), (lowest, _) = (summary.curves[n].sum_rate_ci[0] for n in ("weighted", "bia"))
    assert lowest < highest  # Unpaired, the two would look tied.

    theory = testbed.calculate(run.folder / "bench.toml", tmp_path / "c", overrides=overrides)
    for name, curve in theory.typed_summary.curves.items():
        assert summary.curves[name].sum_rate == pytest.approx(curve.sum_rate, rel=0.04)
    assert testbed.load_run(run.folder).summary == run.summary


def test_processes_resume_and_replay_keep_each_curves_own_equaliser(tmp_path):
    keys = {"power_db": [-60], "placements": 1, "baselines": [], "frames_per_point": 1}
    overrides = {f"experiment.{key}": value for key, value in keys.items()} | {"scheme.users": 2}
    overrides |= {"curves": [{"name": "=<b>", "equaliser": "mmse"}]}
    run = testbed.run("sim-ideal", tmp_path / "run", overrides=overrides, record=True, report=False)
    assert run.summary["pairs"][0]["ratio"] > 1.02  # At 0 dB, zero-forcing enhances the noise.
    assert testbed.run(run.folder, resume=True, **QUICK).summary["pairs"] == run.summary["pairs"]
    forced = {"curves.1.equaliser": "zf"}
    again = testbed.replay(run.folder, tmp_path / "again", overrides=forced, report=False)
    assert again.rates["=<b>"].sum() < run.rates["=<b>"].sum()
    assert again.rates["bia"] == pytest.approx(run.rates["bia"], rel=0.01)
    (run.folder / "curve-1.json").write_text(testbed.scheme_json(construct("tdma", 2)))
    with pytest.raises(InputError, match=r"curve-1\.json has been edited"):
        testbed.load_run(run.folder)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ([{"construction": "paired"}], "curves.1.name: missing"),
        ([{"name": "TDMA"}], "name of a built-in curve"),
        ([{"name": "a"}, {"name": "A"}], "name of an earlier curve"),
        ([{"name": "a", "construction": "paired", "users": 3}], "has 3 users"),
        ([{"name": "a", "construction": "tdma", "transmit_antennas": 4}], "does not have"),
        ([{"name": "a", "construction": "paired", "file": "a.json"}], "both a file and"),
        ([{"name": "a", "file": "absent.json"}], "absent.json"),
        ([{"name": "a", "equaliser": "mse"}], "curves.1.equaliser"),
        ([{"name": str(n)} for n in range(16)], "controller's 2048 slots"),
    ],
)
def test_curves_that_do_not_fit_are_refused_with_the_cause(entries, cause):
    with pytest.raises(InputError, match=cause):
        load_plan(
            "sim-pluto",
            {"curves": entries, "experiment.baselines": ["tdma", "ofdma", "tin", "static"]},
        )


def test_a_curve_may_not_use_more_modes_than_the_antenna_has():
    keys = {"scheme.users": 6}
    with pytest.raises(InputError, match=r"antenna\.modes = 3"):
        load_plan("sim-pluto", keys, curves={"three": construct("grouped", 6, 3)})


def test_long_blocks_take_a_shorter_frame_where_the_controller_needs_it():
    curves = {name: construct(name, 12) for name in ("hadamard", "published")}
    plan = load_plan("sim-pluto", {"scheme.users": 12}, curves=curves)
    assert plan.layout.slots * len(plan.curves) <= 2048
    assert min(plan.waveform.blocks(n) for n in range(len(plan.curves))) >= 2


def test_the_control_keeps_the_main_curves_equaliser_whatever_the_other_curves_use():
    curves = [{"name": "paired", "equaliser": "sic"}]
    keys = {"curves": curves, "experiment.baselines": ["static"], "experiment.equaliser": "mmse"}
    assert [(curve.label, curve.equaliser) for curve in load_plan("sim-ideal", keys).curves] == [
        ("Alignment", "mmse"),
        ("paired", "sic"),
        ("Antennas still", "mmse"),
    ]

"""One verdict, against the best baseline that applies, which no other curve can change."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import testbed
from scheme import Scheme, broadcast, construct
from testbed.config.run_plan import load_plan
from testbed.measurement.results import sum_rates
from testbed.measurement.verdict import gain, judge
from testbed.protocol.messages import Loss
from testbed.report.wording import verdict as sentence
from tests.benches import run_of
from tests.testbed.measurement.test_findings_on_totals import rayleigh, totals_of

QUICK = {"experiment.placements": 300, "experiment.power_db": [-30, -10]}


@pytest.fixture
def calculate(tmp_path):
    def calculate(bench, overrides=(), **options):
        out = Path(tmp_path, str(len(list(tmp_path.iterdir()))))
        return testbed.calculate(
            bench, out, overrides=QUICK | dict(overrides), report=False, **options
        )

    return calculate


def cross_links(users, gain_db):
    return {"simulator.link_gain_db": gain_db * (1 - np.eye(users))}


@pytest.mark.parametrize(
    ("bench", "users", "payload", "net", "outcome"),
    [  # From an independent symbol-level calculation, and by counting each frame's symbols.
        ("sim-broadcast", 4, 1.21, 1.14, "beats"),
        ("sim-pluto", 4, 0.99, 0.83, "loses"),
        ("sim-four-antennas", 4, 1.10, 1.02, "beats"),
        ("sim-four-antennas", 8, 1.20, 1.01, None),
    ],
)
def test_the_bundled_benches_have_the_reference_gains(
    calculate, bench, users, payload, net, outcome
):
    summary = calculate(bench, {"scheme.users": users, "experiment.placements": 1500}).typed_summary
    assert (summary.gain.ratio, summary.net_gain.ratio) == approx((payload, net), abs=0.016)
    assert summary.verdict.outcome == (outcome or summary.verdict.outcome)


@pytest.mark.parametrize(
    ("keys", "best"), [({}, "ofdma"), (cross_links(4, -15), "tin"), ({"scheme.users": 6}, "ofdma")]
)
def test_leaving_baselines_out_changes_no_gain_and_no_verdict(calculate, keys, best):
    whole = calculate("sim-pluto", keys).summary
    assert whole["verdict"]["over"] == best
    for listed in ([], ["tdma"], ["static"]):
        fewer = calculate("sim-pluto", keys | {"experiment.baselines": listed}).summary
        assert all(fewer[key] == whole[key] for key in ("verdict", "gain", "net_gain"))
        assert list(fewer["curves"]) == ["bia", *listed, best] and fewer["curves"][best]["omitted"]


def test_a_run_calculates_the_baseline_that_it_did_not_measure():
    channels = rayleigh(10, 4, 4, 2)
    measured = run_of(totals_of(channels)).typed_summary
    run = run_of(totals_of(channels, overrides={"experiment.baselines": ["tdma"]}))
    assert run.typed_summary.gain.ratio == approx(measured.gain.ratio, rel=1e-4)
    assert run.typed_summary.verdict == measured.verdict
    assert {row["curve"] for row in run.table() if row["evidence"] == "calculated"} == {"ofdma"}


@pytest.mark.parametrize("users", [4, 8])
def test_adding_or_reordering_curves_changes_no_other_curve(calculate, users):
    others = {"long": construct("hadamard", users), "better": (construct("paired", users), "sic")}
    keys, seen = {"scheme.users": users, "experiment.placements": 20, "scheme.label": "Mine"}, {}
    for names in ([], ["long"], *itertools.permutations(others)):
        run = calculate("sim-pluto", keys, curves={name: others[name] for name in names})
        for name, curve in run.summary["curves"].items():
            assert curve == seen.setdefault(name, curve), name


def test_the_verdict_is_that_of_the_best_scheme_under_test(calculate):
    run = calculate("sim-pluto", curves={"spread": (construct("spread", 4), "mmse")})
    summary = run.typed_summary
    assert summary.curves["spread"].net_gain.ratio > summary.net_gain.ratio
    assert summary.verdict.curve == "spread" and sentence(summary) in str(run)
    assert summary.best is summary.curves["spread"]


def test_cells_that_send_at_once_are_a_baseline(calculate):
    cell, zeros = broadcast(2, 2), np.zeros((2, 2), int)
    to = np.r_[cell.to, cell.to + 2]
    scheme = Scheme(np.tile(cell.modes, (2, 1)), np.tile(cell.masks, (2, 1, 1)), to)
    apart = np.block([[zeros, zeros - 25], [zeros - 25, zeros]])
    h = rayleigh(50, 4, 4, 2)[..., 0] / 100 * 10 ** (apart[..., None] / 20)
    keys = {"experiment.power_db": [-30], "experiment.choose_modes": False}
    run = calculate("sim-ideal", keys | {"experiment.placements": 50}, scheme=scheme, channels=h)
    # Alamouti's code gives ‖h‖², and the other cell's code is white to it.
    own, other = (1e3 * np.sum(abs(h[..., 0]) ** 2 * links, 2) for links in (apart == 0, apart < 0))
    expected = np.log2(1 + own / (1 + other)).sum(axis=1).mean() / 2
    assert run.summary["curves"]["reuse"]["sum_rate"] == approx([expected], rel=1e-4)
    assert run.summary["verdict"]["over"] == "reuse"


def test_the_control_is_never_the_baseline():
    plan = load_plan("sim-pluto")
    rates = {curve.name: np.full(10, 1.0) for curve in plan.all_curves}
    rates |= {"static": np.full(10, 9.0), "tin": np.full(10, 2.0)}
    assert judge(plan, rates, 0).verdict.over == "tin"


@pytest.mark.parametrize(
    ("factor", "count", "outcome", "doubt"),
    [
        (1.5, 10, "beats", ""),
        (1.1, 10, "loses", ""),
        (115 / 96, 30, "undecided", ""),
        (1.5, 9, "undecided", "few_placements"),
        (0.5, 5, "undecided", "few_placements"),
    ],
)
def test_the_net_gains_interval_decides_from_ten_placements_on(factor, count, outcome, doubt):
    plan, scatter = load_plan("sim-pluto"), 1 + 0.01 * np.linspace(-1, 1, count)
    rates = {curve.name: np.ones(count) for curve in plan.all_curves} | {"bia": factor * scatter}
    found = judge(plan, rates, 0).verdict
    assert (found.outcome, found.doubt) == (outcome, doubt)


def test_hops_at_one_position_have_no_interval_anywhere(calculate):
    keys = {"experiment.move": "hop", "experiment.hop_band_hz": [902e6, 928e6]}
    run = calculate(
        "sim-room", keys | {"experiment.placements": 30}, curves={"b": construct("spread", 4)}
    )
    summary = run.typed_summary
    stored = [summary.gain.ci, summary.net_gain.ci, summary.pairs[0].ci]
    stored += [ci for c in summary.curves.values() for ci in (c.dof_ci, *c.sum_rate_ci, *c.ber_ci)]
    assert not any(stored) and summary.verdict.doubt == "dependent_placements"


def with_losses(reason, curve, per_placement):
    totals = totals_of(rayleigh(10, 4, 4, 2))
    for sums in totals.finished:
        sums.sent, sums.lost = 100, Counter({reason: per_placement})
        totals.lost[curve][reason] += per_placement
    return run_of(totals).typed_summary


def test_losses_are_pooled_over_the_curves_unless_switching_causes_them():
    clean = with_losses(Loss.INTERFERENCE, "bia", 0)
    for curve in ("bia", "ofdma"):
        hit, mistimed = (with_losses(r, curve, 8) for r in (Loss.INTERFERENCE, Loss.EDGE))
        assert hit.net_gain.ratio == approx(clean.net_gain.ratio)
        assert hit.main.net_sum_rate == approx(0.92 * np.array(clean.main.net_sum_rate))
        assert mistimed.net_gain.ratio == approx(0.92 * clean.net_gain.ratio)
        assert hit.verdict == mistimed.verdict == clean.verdict


def test_a_run_that_loses_over_a_tenth_of_its_frames_decides_nothing():
    found = with_losses(Loss.INTERFERENCE, "bia", 11).verdict
    assert (found.outcome, found.doubt) == ("undecided", "lost_frames")


def test_hard_decisions_are_compared_by_bit_errors_and_have_no_slope_or_gain():
    totals = totals_of(rayleigh(10, 4, 4, 2))
    totals.nonlinear.add("bia")
    summary = run_of(totals).typed_summary
    assert summary.main.dof is summary.gain is summary.net_gain is summary.verdict is None
    assert summary.main.hard_decisions and summary.curves["ofdma"].dof is not None


@pytest.mark.parametrize(
    ("bench", "keys", "window_db"),
    [
        ("sim-ideal", {}, (40, 60)),
        ("sim-ideal", {"simulator.snr_db": 40}, (20, 40)),
        ("sim-pluto", {"simulator.snr_db": 60}, (10, 30)),
        ("sim-pluto", {"simulator.evm_db": 30}, (0, 20)),
    ],
)
def test_the_default_window_lies_below_the_error_floor(calculate, bench, keys, window_db):
    unset = {"experiment.window_db": [], "experiment.power_db": []}
    main = calculate(bench, keys | unset).typed_summary.main
    assert main.window_db == list(window_db) and not main.window_in_floor
    assert main.snr_db[main.top] == approx(window_db[1], abs=5)


def test_the_gains_interval_covers_the_long_run_gain_and_is_the_one_in_the_figure(calculate):
    run = calculate("sim-room", {"experiment.placements": 1500})
    rates, ofdma, tdma = (sum_rates(run.results, name, -1) for name in ("bia", "ofdma", "tdma"))
    true, rng, trials = run.typed_summary.gain, np.random.default_rng(0), 1000
    for count in (10, 30):
        rows = rng.integers(rates.size, size=(trials, count))
        cis = [gain(rates[at], {"ofdma": ofdma[at], "tdma": tdma[at]}, 0).ci for at in rows]
        covered = np.mean([low <= true.ratio <= high for low, high in cis])
        assert covered == approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / trials))
    bars = run.figure("gain").axes[0].lines[1].get_ydata()
    assert bars[-3:-1] == approx(true.ci)


def test_one_line_gives_a_tidy_table(calculate):
    run = calculate("sim-ideal", {"experiment.placements": 3, "experiment.baselines": ["tdma"]})
    assert run.dataset["rate"].dims == ("curve", "placement", "power_db", "user")
    table = run.dataset.to_dataframe()
    assert table.index.names == list(run.dataset["rate"].dims) and len(table) == 4 * 3 * 2 * 4
    assert table["rate"]["tdma", 2, -10, 3] == run.rates["tdma"][1, 1, 2]

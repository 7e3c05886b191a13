"""What a run's totals must not pass over in silence, on made-up Rayleigh placements."""

from types import SimpleNamespace

import numpy as np
import pytest

from radio.survey.results import LinkQuality
from scheme.rates import choose_modes, user_rate
from testbed.config.run_plan import load_plan
from testbed.measurement.findings import method, modes
from testbed.measurement.findings.evidence import Evidence
from testbed.measurement.findings.hardware import shortfall
from testbed.measurement.totals import Placement, Totals
from testbed.report.wording import result_table
from tests.benches import run_of
from tests.testbed.measurement.test_findings_by_chance import RUNS, rayleigh_runs

BRIEF = {"experiment.baselines": ["ofdma"], "experiment.power_db": [-30, -10, 0]}


def rayleigh(*shape, seed=0):
    """Flat channels of 40 dB: (placements, receivers, transmit antennas, modes, 1)."""
    return np.random.default_rng(seed).normal(size=(*shape, 1, 2)) @ [1, 1j] * 100 / np.sqrt(2)


def totals_of(channels, bench="sim-pluto", overrides=(), chosen_on=None, floors_db=(np.inf,) * 2):
    """Ideal rates but for each curve's error floor, with modes `chosen_on` those channels."""
    keys = {
        "experiment.placements": len(channels),
        "experiment.choose_modes": chosen_on is not None,
    }
    plan = load_plan(bench, BRIEF | keys | dict(overrides))
    totals, snr = Totals(plan), 10 ** (4 + np.array(plan.bench.experiment.power_db) / 10)
    for number, channel in enumerate(channels):
        totals.placements[number] = sums = Placement.empty(plan)
        sums.frames[:] = sums.noise[:] = sums.bits[:] = sums.sent = 1
        sums.signal[:], sums.channel[:] = snr[:, None], channel
        for n, curve in enumerate(plan.curves):
            amplitudes = (1 / snr + 10 ** (-floors_db[n] / 10)) ** -0.5 / 100
            for user, h in enumerate(channel[..., 0]):
                if chosen_on is not None:
                    earlier = chosen_on[number, user].transpose(2, 0, 1) / 10**0.5
                    sums.modes[n, user] = choose_modes(curve.scheme, user, earlier)
                    h = h[:, np.array(sums.modes[n, user]) - 1]
                scaled = np.multiply.outer(amplitudes, h)
                sums.rate[n, :, user] = user_rate(curve.scheme, user, scaled, curve.equaliser)
    return totals


def summary_of(*args, **options):
    totals = totals_of(*args, **options)
    return run_of(totals).typed_summary


def found(summary, code):
    return [finding for finding in summary.findings if finding.code == code]


def measured_again(channels):
    """With estimation noise at 40 dB, and a new phase on every link."""
    phases = np.exp(1j * np.angle(rayleigh(*channels.shape[:3], 1, seed=2)))
    return (channels + rayleigh(*channels.shape[:4], seed=1) / 100) * phases


@pytest.mark.parametrize(("different", "repeats"), [(1, 9), (5, 5), (9, 1)])
def test_repeated_placements_are_counted_and_are_no_win(different, repeats):
    channels = measured_again(rayleigh(different, 4, 4, 4)[np.arange(10) % different])
    summary = summary_of(channels, "sim-four-antennas", chosen_on=channels)
    (finding,) = found(summary, "repeated_placements")
    assert finding.figures == {"repeated": repeats}
    assert (summary.verdict.outcome, summary.verdict.doubt) == ("undecided", "dependent_placements")
    assert summary.gain.ci is summary.main.dof_ci is summary.main.sum_rate_ci[0] is None


def test_one_placements_fades_are_not_named_for_being_repeated():
    channels = rayleigh(1, 4, 4, 2)
    channels[:, 0, :, 1] /= 2
    summary = summary_of(measured_again(np.tile(channels, (30, 1, 1, 1, 1))))
    assert [finding.code for finding in summary.findings] == ["repeated_placements"]


def test_repeated_placements_are_named_with_one_receiver_and_two_links():
    channels = measured_again(np.tile(rayleigh(1, 1, 2, 2), (10, 2, 1, 1, 1)))
    summary = summary_of(channels, overrides={"scheme.users": 2, "receivers": [{}]})
    assert found(summary, "repeated_placements")


@pytest.mark.parametrize(("users", "receivers", "placements"), [(4, 4, 10), (2, 1, 10), (4, 1, 1)])
def test_rayleigh_draws_seldom_pass_for_repeats_or_a_weak_mode(users, receivers, placements):
    runs = rayleigh_runs({"scheme.users": users, "receivers": [{}] * receivers}, placements)
    alarms = [[*method.repeated_placements(run), *modes.weak_modes(run)] for run in runs]
    assert sum(map(bool, alarms)) <= 0.015 * RUNS  # Each rule may fire in one run of 500.


def test_a_point_without_bit_errors_has_no_interval():
    totals = totals_of(rayleigh(10, 4, 4, 2))
    for number, sums in totals.placements.items():
        sums.bits[:], sums.bit_errors[:, 0] = 1000, 10 + number
    with_errors, *without = run_of(totals).typed_summary.main.ber_ci
    assert with_errors[0] < 0.0145 < with_errors[1] and without == [None, None]


@pytest.mark.parametrize("receivers", [slice(None), slice(1)], ids=["everywhere", "at one"])
@pytest.mark.parametrize(("twin", "named"), [(2, False), (1, True)])
def test_the_same_links_cost_only_users_that_share_a_mask(twin, named, receivers):
    """In `paired`, user 1 shares its masks with user 2 alone."""
    channels = rayleigh(10, 4, 4, 2)
    channels[:, receivers, twin] = channels[:, receivers, 0]
    assert bool(found(summary_of(channels), "like_modes")) == named


@pytest.mark.parametrize(
    ("bench", "count", "mode", "users", "loss_db"),
    [
        ("sim-pluto", 2, 2, [0, 1, 2, 3], 6),
        ("sim-pluto", 2, 1, [2], 20),
        ("sim-four-antennas", 4, 3, [1], 10),
    ],
)
def test_a_weak_mode_is_named_with_its_receivers_and_not_as_like_modes(
    bench, count, mode, users, loss_db
):
    channels = rayleigh(20, 4, 4, count)
    channels[:, users, :, mode - 1] *= 10 ** (-loss_db / 20)
    (finding,) = summary_of(channels, bench).findings
    assert (finding.code, finding.nodes) == ("uneven_links", [f"receiver {n + 1}" for n in users])
    assert finding.figures == {"mode": mode, "weaker_db": pytest.approx(loss_db, abs=2.5)}


@pytest.mark.parametrize(("floor_db", "named"), [(27, True), (31, False)])
def test_the_best_baselines_floor_is_named_if_the_window_reaches_it(floor_db, named):
    summary = summary_of(rayleigh(10, 4, 4, 2), floors_db=(34, floor_db))
    texts = [finding.observed for finding in found(summary, "floor")]
    assert ["OFDMA" in text and f"at {floor_db} dB" in text for text in texts] == [True] * named
    assert f"For OFDMA, the error floor begins at {floor_db} dB" in result_table(summary)


@pytest.mark.parametrize("moving", [[], [0, 1, 2, 3], [1, 3]])
def test_a_choice_of_modes_that_the_channel_has_outrun_is_motion(moving):
    earlier = rayleigh(30, 4, 4, 4)
    later = earlier + rayleigh(30, 4, 4, 4, seed=1) / 100
    later[:, moving] = 0.6 * earlier[:, moving] + 0.8 * rayleigh(30, len(moving), 4, 4, seed=2)
    findings = found(summary_of(later, "sim-four-antennas", chosen_on=earlier), "motion")
    assert [node for f in findings for node in f.nodes] == [f"receiver {n + 1}" for n in moving]


def test_a_slope_that_falls_short_for_no_known_reason_is_given_no_cause():
    totals = totals_of(rayleigh(10, 4, 4, 2), floors_db=(32, 32))
    survey = SimpleNamespace(links=[LinkQuality(1e4, 0, 0, 0, 0)] * 4)
    surveys = {name: [survey] for name in totals.plan.receivers}
    run = run_of(totals)
    curves = run.typed_summary.curves
    evidence = Evidence(totals.plan.blind, surveys, run.results, run.channels, curves=curves)
    (finding,) = shortfall(evidence)
    assert (finding.code, finding.cause) == ("quality", "")
    assert "switch" not in finding.observed

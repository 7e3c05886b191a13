"""`bia doctor` on simulated benches, whose faults and figures the test knows and it does not."""

import re
import shlex

import numpy as np
import pytest

from testbed.commands.doctor import Outcome, doctor
from testbed.commands.doctor.on_air import check_mixers, mixer_levels_db
from testbed.commands.doctor.trial import Trial
from testbed.config.run_plan import load_plan
from tests.benches import bia
from tests.impairments import NETWORKS, scheme_file

SMALL = {"scheme.users": 2, "sync.lock_timeout_s": 2, "simulator.controller_boot_s": 0}
CRYSTALS_PPM = [-20, 5, 14, 9, -3, 22, -17, 6]
RESONATORS_PPM = [-2500, 0, 900, 2800]
LINKS_DB = np.array([[0, -3, 2, -1], [1, 0, -2, 3], [-2, 1, 0, 0], [2, -1, -3, 0]])
LOCKED_S = 1.3
"""By then a small bench is locked, and its data frames have yet to end."""


def flat_channels(folder, links_db):
    """A file whose links have these gains in both modes. Mode 2 spreads their phases evenly."""
    users = links_db.shape[1]
    phasors = np.exp(2j * np.pi * np.outer((np.arange(users) + 0.25) / users, [0, 1]))
    np.savez(folder / "h.npz", h=(10 ** (links_db / 20)[:, :, None] * phasors)[None])
    return {"simulator.channel_file": folder / "h.npz", "experiment.placements": 1}


def of(findings, check):
    return [finding for finding in findings if finding.code == check]


def numbers(pattern, findings):
    found = [re.search(pattern, finding.observed)[1] for finding in findings]
    return np.array([[float(word) for word in text.split(",")] for text in found]).squeeze()


def fault(kind, **more):
    return {"simulator.faults": [{"kind": kind, "node": 2, "at_s": LOCKED_S, **more}]}


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    """The findings on four users whose links and clocks are stated above."""
    overrides = flat_channels(tmp_path_factory.mktemp("channels"), LINKS_DB) | {
        "simulator.tx_crystal_ppm": CRYSTALS_PPM[:4],
        "simulator.rx_crystal_ppm": CRYSTALS_PPM[4:],
        "simulator.rx_controller_ppm": RESONATORS_PPM,
        "simulator.controller_boot_s": 0,
    }
    return doctor("sim-pluto", overrides=overrides)


def test_a_healthy_bench_passes_every_check_in_the_order_of_debugging(healthy):
    assert list(dict.fromkeys(finding.code for finding in healthy)) == [
        *("libraries", "radio", "controller", "evidence", "findings", "board", "streams", "levels"),
        *("gains", "mixers", "crystal", "antenna", "lock", "forecast", "floor"),
    ]
    assert {finding.outcome for finding in healthy[3:]} == {Outcome.PASSED}
    assert "simulated" in of(healthy, "evidence")[0].observed


def test_each_links_level_is_measured(healthy):
    levels_db = numbers(r"SNR ([\d, ]+) dB", of(healthy, "levels"))
    np.testing.assert_allclose(levels_db, 40 + LINKS_DB, atol=1)


@pytest.mark.parametrize(("image_db", "leakage_db"), [(50, 50), (32, 50), (50, 33)])
def test_the_transmit_image_and_lo_leakage_are_measured(tmp_path, image_db, leakage_db):
    mixers = {"simulator.image_db": image_db, "simulator.carrier_leak_db": leakage_db}
    overrides = flat_channels(tmp_path, np.zeros((3, 3))) | SMALL | {"scheme.users": 3}
    trial = Trial(plan := load_plan("sim-pluto", overrides | mixers), plan.receivers)
    trial.run()
    # The transmitters' errors add with random phases, which scatters their sum by a few dB.
    assert mixer_levels_db(trial, ()) == pytest.approx((image_db, leakage_db), abs=5)
    warned = check_mixers(trial, []).outcome is Outcome.WARNED
    assert warned == (min(image_db, leakage_db) < 40)


def test_each_crystal_is_measured_against_the_mean_of_all(healthy):
    errors_ppm = numbers(r"(\S+) ppm", of(healthy, "crystal"))
    np.testing.assert_allclose(errors_ppm, CRYSTALS_PPM - np.mean(CRYSTALS_PPM), atol=0.2)


def test_each_controllers_clock_is_measured_against_the_corrected_radios(healthy):
    errors_ppm = numbers(r"(\S+) ppm", of(healthy, "board"))
    np.testing.assert_allclose(errors_ppm, RESONATORS_PPM - np.mean(CRYSTALS_PPM), atol=10)


def test_how_far_the_modes_separate_the_users_is_measured(healthy):
    # Twice sin² of half the phase between two users, in the mean: 2 · (½ + 1 + ½) / 3. A switch
    # with 30 dB of isolation mixes 3% of each mode into the other.
    np.testing.assert_allclose(numbers(r"users by (\S+)", of(healthy, "antenna")), 4 / 3, atol=0.02)


def test_a_common_factor_between_the_modes_does_not_pass_for_independence(tmp_path):
    np.savez(tmp_path / "h.npz", h=np.array([[1, 1j], [-1j, 1]])[None, :, :, None] * [1, 1j])
    findings = doctor("sim-pluto", overrides=SMALL | {"simulator.channel_file": tmp_path / "h.npz"})
    np.testing.assert_allclose(numbers(r"users by (\S+)", of(findings, "antenna")), 0, atol=0.01)
    assert [finding.outcome for finding in of(findings, "like_modes")] == [Outcome.WARNED]


def test_the_forecast_has_ofdmas_rate_from_theory_and_a_gain_over_it(healthy):
    (forecast,) = of(healthy, "forecast")
    rate, baseline, ideal, ideal_baseline = (
        numbers(pattern, [forecast])
        for pattern in (r"^(\S+) bit", r"([\d.]+) for OFDMA", r"give (\S+)", r"([\d.]+) on these")
    )
    assert ideal_baseline == pytest.approx(np.log2(1 + 4 * 1000), abs=0.2)  # wanted links of 30 dB
    gain, net = (numbers(each, [forecast]) for each in (r"gain of (\S+)", r"(\S+) × after"))
    assert 0.8 * gain < net < gain  # Only alignment pays for the probe and the second mode.
    assert baseline < rate < ideal and baseline < ideal_baseline < ideal


def test_the_gains_that_it_advises_balance_the_links_at_40_db(tmp_path):
    overrides = SMALL | flat_channels(tmp_path, np.array([[9, -8], [9, -8]]))
    (advice,) = of(doctor("sim-pluto", overrides=overrides), "gains")
    assert advice.outcome is Outcome.WARNED
    options = shlex.split(advice.fix.partition(": ")[2])
    assert set(options[::2]) == {"--set"}

    again = doctor("sim-pluto", overrides=overrides | dict(o.split("=") for o in options[1::2]))
    np.testing.assert_allclose(numbers(r"SNR ([\d, ]+) dB", of(again, "levels")), 40, atol=1)
    assert of(again, "gains")[0].outcome is Outcome.PASSED


FAILURES = {
    "overflow": (fault("overflow"), "streams", "receiver 2: 1 overflow.*queued_buffers"),
    "underflow": (fault("underflow"), "streams", "transmitter 2: 1 underflow.*queued_buffers"),
    "reboot": (fault("reboot"), "board", "receiver 2: its controller restarted.*USB cable"),
    "stuck": (
        fault("stuck", at_s=0),
        "antenna",
        "receiver 2's antenna is not switching.*simulator.faults",
    ),
    "covered_by_interference": (
        fault("interference", duration_s=0.2),
        "streams",
        "receiver 2: it lost the timing.*quieter carrier",
    ),
    "dead_transmitter": (
        {"simulator.link_gain_db": [[0, -100], [0, -100]]},
        "levels",
        "finds transmitter 2.*simulator.link_gain_db",
    ),
    "receiver_without_signal": (
        {"simulator.link_gain_db": [[0, 0], [-100, -100]]},
        "levels",
        "receiver 2 finds no transmitter.*simulator.link_gain_db",
    ),
    "crystal_beyond_the_search": (
        {"simulator.tx_crystal_ppm": [0, 120], "simulator.rx_crystal_ppm": [0, 0]},
        "levels",
        "finds transmitter 2.*crystal.*restart the radio",
    ),
    "weak": ({"simulator.snr_db": 15}, "gains", "too weak.*move them closer"),
    "clipping": (
        {
            "simulator.link_gain_db": [[40, 40], [0, 0]],
            "transmitters.1.gain_db": [0],
            "transmitters.2.gain_db": [0],
        },
        "levels",
        "receiver 1: it clips.*Lower the transmit gains",
    ),
    "inverted": ({"simulator.inverted": [2]}, "inverted", "receiver 2.*simulator.inverted"),
    "open_loop": ({"sync.closed_loop": False}, "lock", "transmitter 2's carrier.*closed_loop"),
}


@pytest.mark.parametrize(("overrides", "check", "text"), FAILURES.values(), ids=FAILURES)
def test_a_fault_is_the_one_failure_and_comes_with_its_fix(overrides, check, text):
    failed = [f for f in doctor("sim-pluto", overrides=SMALL | overrides) if f.failed]
    assert [finding.code for finding in failed] == [check]
    assert re.search(text, str(failed[0]), re.DOTALL)


def test_receivers_keep_their_names_when_an_earlier_one_is_left_out():
    plan = load_plan("sim-pluto", SMALL | fault("stuck", at_s=0, node=1))
    (trial := Trial(plan, ["receiver 2"])).run()
    (found,) = trial.lock_failures
    assert found.nodes == ("receiver 2",) and "receiver 2's antenna" in found.observed


@pytest.mark.parametrize("network", NETWORKS)
def test_a_healthy_bench_on_any_network_fails_no_check_and_has_a_forecast(network, tmp_path):
    overrides = scheme_file(tmp_path, network) | {"simulator.controller_boot_s": 0}
    findings = doctor("sim-pluto", overrides=overrides | {"experiment.baselines": []})
    assert not [finding for finding in findings if finding.failed]
    assert len(of(findings, "antenna")) == len(NETWORKS[network]["modes"])
    assert "calculated" in of(findings, "forecast")[0].observed


WARNINGS = {
    "like_modes": (
        {"simulator.mode_correlation": 0.95},
        "antenna",
        "receiver 2.*simulator.mode_correlation",
    ),
    "tone": (
        {"simulator.interferers": [{"node": 2, "level_db": -30, "offset_hz": -230e3}]},
        "tone",
        "receiver 2 receives a tone at -2(29|30|31) kHz",
    ),
    "resonator": ({"simulator.rx_controller_ppm": [0, 8000]}, "board", "receiver 2.*another board"),
    "slow_switch": ({"simulator.switch_settling_us": 40}, "levels", "Raise frame.prefix_samples"),
    "two_users": ({}, "forecast", "1 DoF checks the wiring, but cannot beat TDMA"),
}


@pytest.mark.parametrize(("overrides", "check", "text"), WARNINGS.values(), ids=WARNINGS)
def test_what_only_costs_rate_is_warned_of(overrides, check, text):
    findings = of(doctor("sim-pluto", overrides=SMALL | overrides), check)
    warned = "\n".join(str(f) for f in findings if f.outcome is Outcome.WARNED)
    assert re.search(text, warned, re.DOTALL)


@pytest.mark.parametrize(
    ("setting", "status", "complaint"),
    [
        ("seed=1", 0, ""),
        ("sync.closed_loop=false", 1, r"bia: 1 of \d+ checks failed\. Each has its fix above\.\n"),
        ("scheme.users=1", 2, r"bia: .*scheme\.users.*\n"),
    ],
)
def test_the_exit_status_tells_a_healthy_bench_from_a_faulty_one_and_from_bad_input(
    setting, status, complaint
):
    done = bia(
        "doctor", "sim-pluto", *(f"--set={k}={v}" for k, v in SMALL.items()), "--set", setting
    )
    assert done.returncode == status
    assert re.fullmatch(complaint, done.stderr)
    assert ("FAIL" in done.stdout) == (status == 1)

"""Each fault of a room or a radio is named with its node and its fix, on `sim-pluto`."""

import json
import re

import numpy as np
import pytest

import testbed
from testbed.backends.simulated import SimRadio
from testbed.config.run_plan import load_plan
from testbed.control import lock_failures
from testbed.control.advice import Fix, still_open
from testbed.errors import Finding
from testbed.measurement.findings import evidence_in, fixes, ideal_keys
from testbed.measurement.totals import Totals
from tests.benches import BIA_WITHOUT_REPORT, bia, run_of
from tests.impairments import NETWORKS, bursts, links, scheme_file, tone
from tests.testbed.config.channel_files import CASES

BRIEF = {
    "experiment.placements": 3,
    "experiment.power_db": [-30, -10],
    "experiment.frames_per_point": 1,
    "experiment.baselines": [],
    "simulator.controller_boot_s": 0,
    "sync.lock_timeout_s": 2.5,
}
HOPELESS = {"experiment.placements": 1}
ALWAYS = {"few_placements", "floor"}
"""Three placements are few, and most faults raise the floor."""


@pytest.fixture
def measure(tmp_path):
    """The summary of a run, also of one that fails."""

    def measure(overrides, bench="sim-pluto", **options):
        options = {"overrides": BRIEF | overrides, "processes": False, "report": False} | options
        try:
            return testbed.run(bench, tmp_path / "run", **options).summary
        except testbed.RunError as error:
            summary = json.loads((tmp_path / "run/summary.json").read_text())
            assert summary["error"] in str(error)
            return summary

    return measure


def only(summary, code, node):
    """The text of the one finding. It is among the warnings, and in the error if there is one."""
    found = [each for each in summary["findings"] if each["code"] not in ALWAYS]
    assert [(each["code"], each["node"]) for each in found] == [(code, node)]
    assert found[0]["text"] in summary["warnings"]
    assert "simulator." in found[0]["text"]
    assert ", ".join(found[0]["nodes"]) == node and found[0]["text"].endswith(found[0]["fix"])
    assert found[0]["in_error"] == (found[0]["text"] in (summary["error"] or ""))
    if summary["error"]:
        assert "simulator." + found[0]["text"].partition("simulator.")[2] in summary["error"]
    return found[0]["text"]


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"([-+]?[\d.]+)"), text)[1])


def receivers(count):
    return ", ".join(f"receiver {n + 1}" for n in range(count))


def test_a_clean_bench_has_no_finding(measure):
    assert measure({"experiment.placements": 10})["findings"] == []


@pytest.mark.parametrize(
    ("level_db", "offset_hz", "node", "more"),
    [
        (-30, 101e3, 1, {}),
        (-10, -333e3, 3, {"scheme.users": 3}),
        (-20, 47e3, 5, {"scheme.users": 6}),
        (0, 101e3, 1, HOPELESS),
    ],
)
def test_a_tone_is_named_with_its_receiver_and_frequency(measure, level_db, offset_hz, node, more):
    summary = measure(tone(level_db, offset_hz, node=node) | more)
    text = only(summary, "tone", f"receiver {node}")
    assert number("at # kHz", text) == pytest.approx(offset_hz / 1e3, abs=3)


def test_every_curve_is_also_given_without_the_subcarriers_that_a_tone_spoils(measure):
    summary = measure(tone(-25, 10 * 1e6 / 64) | {"experiment.baselines": ["tdma", "ofdma"]})
    spared = summary["without_spoiled"]
    assert 10 in spared["subcarriers"] and len(spared["subcarriers"]) <= 12
    assert "spoils subcarriers" in only(summary, "tone", receivers(4))
    for name, curve in summary["curves"].items():
        assert spared["curves"][name]["sum_rate"][-1] > curve["sum_rate"][-1]


@pytest.mark.parametrize(
    ("gains", "node", "words"),
    [
        (links(-30, rx=1), "receiver 1", "receiver 1"),
        (links(-15, tx=3), "transmitter 3", "links from transmitter 3"),
        (links(20, rx=2, tx=4), "receiver 2, transmitter 4", "from transmitter 4 to receiver 2"),
    ],
    ids=["a weak receiver", "a weak transmitter", "a strong link"],
)
def test_uneven_links_are_named(measure, gains, node, words):
    assert words in only(measure(gains), "uneven_links", node)


@pytest.mark.parametrize(
    ("foreign", "node", "period_ms"),
    [
        (bursts(-10, node=1) | HOPELESS, "receiver 1", 3.75),
        (bursts(-20, -200e3, 0.001, 0.007) | HOPELESS, receivers(4), 7),
    ],
)
def test_bursts_are_named_with_their_period(measure, foreign, node, period_ms):
    text = only(measure(foreign), "bursts", node)
    assert number("in every # ms", text) == pytest.approx(period_ms, rel=0.02)


def test_a_walking_person_costs_no_frame_and_next_to_no_rate(measure):
    """A receiver's Doppler estimate scatters widely until it has seen many placements."""
    more_data = {"experiment.placements": 10, "experiment.frames_per_point": 2}
    summary = measure({"simulator.doppler_hz": 5} | more_data)
    curve = summary["curves"]["bia"]
    assert curve["frames_lost"] == 0 and curve["dof"] > 1
    assert summary["findings"] == []


def test_faster_motion_is_named(measure):
    text = only(measure({"simulator.doppler_hz": 20} | HOPELESS), "motion", receivers(4))
    assert number("about # Hz", text) == pytest.approx(20, rel=0.5)


@pytest.mark.parametrize(("image_db", "more"), [(30, {}), (20, HOPELESS)])
def test_a_receivers_image_is_named_with_its_level(measure, image_db, more):
    text = only(measure({"simulator.rx_image_db": image_db} | more), "image", receivers(4))
    assert number("only # dB", text) == pytest.approx(image_db, abs=2)


def test_swapped_i_and_q_are_named(measure):
    summary = measure({"simulator.inverted": [2], "scheme.users": 3} | HOPELESS)
    assert only(summary, "inverted", "receiver 2") in summary["error"]


@pytest.mark.parametrize(("degrees", "more"), [(1.5, {}), (10, HOPELESS)])
def test_phase_noise_is_named_as_the_signals_quality(measure, degrees, more):
    summary = measure({"simulator.phase_noise_deg": degrees} | more)
    text = only(summary, "quality", ", ".join(load_plan("sim-pluto").nodes))
    assert "phase noise" in text and "not switching" not in (summary["error"] or "")


def test_an_amplifier_in_compression_is_named(measure):
    summary = measure({"simulator.amplifier_backoff_db": 6})
    only(summary, "compression", ", ".join(load_plan("sim-pluto").transmitters))


@pytest.mark.parametrize(
    ("key", "level", "code", "node"),
    [
        ("switch_settling_us", 20, "quality", receivers(4)),
        ("crystal_walk_ppm", 0.08, "wander", "transmitter 2, transmitter 3, transmitter 4"),
    ],
)
def test_what_harms_only_the_payload_is_named_by_the_slope_that_it_costs(
    measure, key, level, code, node
):
    summary = measure(
        {f"simulator.{key}": level, "experiment.placements": 10, "sync.lock_timeout_s": 10}
    )
    assert f"simulator.{key}" in only(summary, code, node)


def defect(**keys):
    return {"simulator.rx_defects": [keys], "experiment.placements": 2}


@pytest.mark.parametrize(("node", "named"), [({"node": 1}, "receiver 1"), ({}, receivers(4))])
def test_a_receiver_that_saturates_is_named_and_no_transmitter_is(measure, node, named):
    only(measure(defect(saturation_db=11, **node)), "compression", named)


@pytest.mark.parametrize(
    ("keys", "jump_db", "words"),
    [({"edge_kick_db": -10}, -10, "transient"), ({"mode_dc_db": -25}, -19, "follows the mode")],
)
def test_energy_that_follows_the_antenna_is_named_as_the_switch(measure, keys, jump_db, words):
    summary = measure(defect(node=2, **keys))
    text = only(summary, "switch", "receiver 2")
    assert words in text and summary["without_spoiled"] is None
    assert number("by # dB", text) == pytest.approx(jump_db, abs=3)


def test_a_switch_that_prevents_the_lock_is_named_in_the_error(measure):
    summary = measure(defect(node=1, edge_kick_db=5) | HOPELESS)
    assert only(summary, "switch", "receiver 1") in summary["error"]


def test_the_transmitters_carrier_leak_is_not_blamed_on_the_switch(measure):
    summary = measure({"simulator.carrier_leak_db": 18})
    assert "simulator.carrier_leak_db" in only(summary, "tone", receivers(4))


def skewed(monkeypatch, samples):
    """The keys of a bench whose dual-channel radio sends its second channel late."""
    write, held = SimRadio.write, np.zeros(samples, np.complex64)

    def late(radio, buffer):
        if len(buffer) == 2:
            joined, buffer = np.concatenate([held, buffer[1]]), buffer.copy()
            buffer[1], held[:] = joined[:-samples], joined[-samples:]
        write(radio, buffer)

    monkeypatch.setattr(SimRadio, "write", late)
    return {"transmitters": [{"antennas": own} for own in ([1], [2, 4], [3])]} | HOPELESS


@pytest.mark.parametrize("samples", [20, 40])
def test_a_skew_between_one_radios_channels_is_named(measure, monkeypatch, samples):
    summary = measure(skewed(monkeypatch, samples) | {"sync.lock_timeout_s": 1})
    (found,) = [each for each in summary["findings"] if each["code"] not in ALWAYS]
    assert (found["code"], found["node"]) == ("skew", "transmitter 2+4")
    assert f"antenna 4 is {samples} samples" in (summary["error"] or found["text"])


def test_the_doctor_names_a_skew_and_blames_no_antenna(monkeypatch):
    found = testbed.doctor("sim-pluto", overrides=BRIEF | skewed(monkeypatch, 20))
    assert [each.code for each in found if each.fix] == ["skew"]


def test_steps_in_a_receivers_gain_are_named_and_nothing_foreign_is(measure):
    summary = measure(defect(node=3, gain_step_db=3, gain_step_deg=20))
    assert number("by # dB", only(summary, "gain_steps", "receiver 3")) == pytest.approx(3, abs=0.3)


def test_quantisation_without_dither_passes_for_no_image_and_no_motion(measure):
    coarse = {"simulator.converter_bits": 8, "experiment.power_db": [-20, 0]}
    assert {each["code"] for each in measure(coarse, "sim-ideal")["findings"]} <= ALWAYS


def test_no_advice_names_a_key_that_already_has_its_ideal_value(measure):
    summary = measure({"simulator.evm_db": 25} | HOPELESS, "sim-ideal")
    advice = " ".join(each["fix"] for each in summary["findings"])
    assert set(re.findall(r"simulator\.(\w+)", advice)) == {"evm_db"}


def test_a_lock_error_advises_no_setting_that_is_in_force(measure):
    keys = {"simulator.mode_correlation": 1, "scheme.users": 2, "sync.lock_timeout_s": 1}
    summary = measure(keys | HOPELESS, "sim-ideal")
    assert "simulator.mode_correlation" in only(summary, "like_modes", "receiver 1")
    assert "switch_isolation_db" not in summary["error"] and "faults" not in summary["error"]


def test_on_ideal_radios_no_fix_advises_a_key_but_for_the_levels():
    ideal = ideal_keys(load_plan("sim-ideal", {"simulator.shared_clock": True}))
    every = [*vars(fixes).values(), *vars(lock_failures).values(), *lock_failures.FOR_LOSS.values()]
    advice = " ".join(fix.simulated for fix in every if isinstance(fix, Fix))
    left = still_open(Finding("", (), "", fix=advice), ideal).fix
    assert set(re.findall(r"simulator\.(\w+)", left)) == {"snr_db", "link_gain_db"}


def test_a_coarse_converters_last_bit_does_not_pass_for_bursts(measure):
    found = measure({"simulator.converter_bits": 10})["findings"]
    assert "bursts" not in {each["code"] for each in found}


def test_weak_cross_links_are_named_and_alignment_loses(measure):
    summary = measure({"experiment.baselines": ["tdma", "tin"]}, CASES / "weak-cross-links.toml")
    only(summary, "weak_interference", receivers(4))
    assert summary["gain"]["over"] == "tin" and summary["gain"]["ratio"] < 0.6


def test_the_loss_is_stated_even_if_the_winner_is_not_among_the_baselines(measure):
    summary = measure({"experiment.baselines": ["tdma"]}, CASES / "weak-cross-links.toml")
    text = only(summary, "weak_interference", receivers(4))
    at_once, aligned = re.search(
        r"loses: .* carries ([\d.]+) bit against its ([\d.]+)\.", text
    ).groups()
    assert float(aligned) < 0.6 * float(at_once)


def test_modes_that_differ_by_a_common_factor_are_named(measure):
    file = {"simulator.channel_file": CASES / "channels/unequal-cables.npy"}
    summary = measure(file, "sim-ideal")
    assert "common factor" in only(summary, "like_modes", receivers(4))
    assert np.nanmax(np.array(summary["mode_separation"], float)) < 0.01


@pytest.mark.parametrize("network", NETWORKS)
def test_a_weak_transmitter_is_named_on_any_network(measure, tmp_path, network):
    users = len(NETWORKS[network]["modes"])
    gains = {"simulator.link_gain_db": [[0, -20]] * users, "experiment.placements": 4}
    summary = measure(scheme_file(tmp_path, network) | gains)
    only(summary, "uneven_links", "transmitter 2")
    assert np.shape(summary["mode_separation"]) == (users, 2)


def test_a_run_that_cannot_lock_shows_progress_names_the_key_and_can_be_retried(tmp_path):
    run = ["run", "sim-ideal", "--out", tmp_path / "run", "--one-process"]
    run += ["--set=experiment.placements=1", "--set=sync.lock_timeout_s=3", "--set=scheme.users=2"]
    failed = bia(*run, "--set=simulator.mode_correlation=1")
    assert failed.returncode == 1 and "searching" in failed.stderr.lower()
    assert "simulator.mode_correlation" in failed.stderr and "wiring" not in failed.stderr
    assert bia(*run, program=BIA_WITHOUT_REPORT).returncode == 0


def test_a_replay_has_the_runs_findings(measure, tmp_path):
    summary = measure(tone(-25, node=2) | HOPELESS, record=True)
    again = testbed.replay(tmp_path / "run", tmp_path / "again", report=False).summary
    assert only(again, "tone", "receiver 2") == only(summary, "tone", "receiver 2")


def test_the_rules_are_not_shown_the_simulators_settings():
    assert not hasattr(
        evidence_in(totals := Totals(load_plan("sim-pluto")), run_of(totals).results).plan.bench,
        "simulator",
    )


@pytest.mark.parametrize("name", [n for n, fix in vars(fixes).items() if isinstance(fix, Fix)])
def test_a_fix_names_a_bench_key_in_a_simulation_and_none_of_the_simulators_in_a_lab(name):
    fix = getattr(fixes, name)
    assert "simulator." in fix.simulated and "simulator" not in fix.lab

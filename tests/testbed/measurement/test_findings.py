"""Each fault of a room or a radio is named with its node and its fix, on `sim-pluto`."""

import dataclasses
import json
import sys

import numpy as np
import pytest
from msgspec.structs import replace

import testbed
from testbed.backends.simulated import SimRadio
from testbed.config.run_plan import load_plan
from testbed.errors import Finding, Remedy
from testbed.measurement import findings
from testbed.measurement.findings import advised, evidence_in
from testbed.measurement.findings.evidence import CHECKS
from testbed.measurement.totals import Totals
from tests.benches import BIA_WITHOUT_REPORT, bia, run_of
from tests.impairments import NETWORKS, bursts, links, scheme_file, tone
from tests.testbed.config.channel_files import CASES

BRIEF = {
    "experiment.choose_modes": False,  # A choice would hide part of what a fault costs.
    "experiment.placements": 3,
    "experiment.power_db": [-30, -10],
    "experiment.frames_per_point": 1,
    "experiment.baselines": [],
    "simulator.controller_boot_s": 0,
    "sync.lock_timeout_s": 2.5,
}
HOPELESS = {"experiment.placements": 1}
ALWAYS = {"floor"}
"""Most faults raise the error floor."""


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
    """The one finding. It is among the warnings, and in the error if there is one."""
    others = [each for each in summary["findings"] if each["code"] not in ALWAYS]
    assert [(each["code"], each["node"]) for each in others] == [(code, node)]
    (found,) = others
    assert found["text"] in summary["warnings"] and found["text"].endswith(found["fix"])
    assert found["remedies"] and not any(remedy["lab"] for remedy in found["remedies"])
    assert found["in_error"] == (found["text"] in (summary["error"] or ""))
    assert found["fix"] in (summary["error"] or found["fix"])
    return found


def keys_of(*found):
    """The bench keys on which these findings' remedies depend."""
    return {key for each in found for remedy in each["remedies"] for key in remedy["keys"]}


def receivers(count):
    return ", ".join(f"receiver {n + 1}" for n in range(count))


def test_a_clean_bench_has_no_finding(measure):
    assert measure({"experiment.placements": 10, "experiment.choose_modes": True})["findings"] == []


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
    found = only(summary, "tone", f"receiver {node}")
    assert found["figures"]["offset_hz"] == pytest.approx(offset_hz, abs=3e3)


def test_every_curve_is_also_given_without_the_subcarriers_that_a_tone_spoils(measure):
    summary = measure(tone(-25, 10 * 1e6 / 64) | {"experiment.baselines": ["tdma", "ofdma"]})
    spared = summary["without_spoiled"]
    assert 10 in spared["subcarriers"] and len(spared["subcarriers"]) <= 12
    only(summary, "tone", receivers(4))
    for name, curve in summary["curves"].items():
        assert spared["curves"][name]["sum_rate"][-1] > curve["sum_rate"][-1]


@pytest.mark.parametrize(
    ("gains", "node", "weaker_db"),
    [
        (links(-30, rx=1), "receiver 1", 30),
        (links(-15, tx=3), "transmitter 3", 15),
        (links(20, rx=2, tx=4), "receiver 2, transmitter 4", -20),
    ],
    ids=["a weak receiver", "a weak transmitter", "a strong link"],
)
def test_uneven_links_are_named(measure, gains, node, weaker_db):
    found = only(measure(gains), "uneven_links", node)
    assert found["figures"]["weaker_db"] == pytest.approx(weaker_db, abs=6)


@pytest.mark.parametrize(
    ("foreign", "node", "period_ms"),
    [
        (bursts(-10, node=1) | HOPELESS, "receiver 1", 3.75),
        (bursts(-20, -200e3, 0.001, 0.007) | HOPELESS, receivers(4), 7),
    ],
)
def test_bursts_are_named_with_their_period(measure, foreign, node, period_ms):
    found = only(measure(foreign), "bursts", node)
    assert found["figures"]["period_s"] * 1e3 == pytest.approx(period_ms, rel=0.02)


def test_a_walking_person_costs_no_frame_and_next_to_no_rate(measure):
    """A receiver's Doppler estimate scatters widely until it has seen many placements."""
    more_data = {"experiment.placements": 10, "experiment.frames_per_point": 2}
    summary = measure({"simulator.doppler_hz": 5} | more_data)
    curve = summary["curves"]["bia"]
    assert curve["frames_lost"] == 0 and curve["dof"] > 1
    assert summary["findings"] == []


def test_faster_motion_is_named(measure):
    found = only(measure({"simulator.doppler_hz": 20} | HOPELESS), "motion", receivers(4))
    assert found["figures"]["doppler_hz"] == pytest.approx(20, rel=0.5)


@pytest.mark.parametrize(("image_db", "more"), [(30, {}), (20, HOPELESS)])
def test_a_receivers_image_is_named_with_its_level(measure, image_db, more):
    found = only(measure({"simulator.rx_image_db": image_db} | more), "image", receivers(4))
    assert found["figures"]["below_db"] == pytest.approx(image_db, abs=2)


def test_swapped_i_and_q_are_named(measure):
    summary = measure({"simulator.inverted": [2], "scheme.users": 3} | HOPELESS)
    assert only(summary, "inverted", "receiver 2")["in_error"]


@pytest.mark.parametrize(("degrees", "more"), [(1.5, {}), (10, HOPELESS)])
def test_phase_noise_is_named_as_the_signals_quality(measure, degrees, more):
    summary = measure({"simulator.phase_noise_deg": degrees} | more)
    found = only(summary, "quality", ", ".join(load_plan("sim-pluto").nodes))
    assert keys_of(found) == {"simulator.phase_noise_deg"}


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
    assert f"simulator.{key}" in keys_of(only(summary, code, node))


def defect(**keys):
    return {"simulator.rx_defects": [keys], "experiment.placements": 2}


@pytest.mark.parametrize(("node", "named"), [({"node": 1}, "receiver 1"), ({}, receivers(4))])
def test_a_receiver_that_saturates_is_named_and_no_transmitter_is(measure, node, named):
    only(measure(defect(saturation_db=11, **node)), "compression", named)


@pytest.mark.parametrize(
    ("keys", "jump_db", "lasts"),
    [({"edge_kick_db": -10}, -10, False), ({"mode_dc_db": -25}, -19, True)],
)
def test_energy_that_follows_the_antenna_is_named_as_the_switch(measure, keys, jump_db, lasts):
    summary = measure(defect(node=2, **keys))
    found = only(summary, "switch", "receiver 2")
    assert (found["figures"]["lasting"] > 0.3) == lasts and summary["without_spoiled"] is None
    assert found["figures"]["level_db"] == pytest.approx(jump_db, abs=3)


def test_a_switch_that_prevents_the_lock_is_named_in_the_error(measure):
    summary = measure(defect(node=1, edge_kick_db=5) | HOPELESS)
    assert only(summary, "switch", "receiver 1")["in_error"]


def test_the_transmitters_carrier_leak_is_not_blamed_on_the_switch(measure):
    summary = measure({"simulator.carrier_leak_db": 18})
    assert "simulator.carrier_leak_db" in keys_of(only(summary, "tone", receivers(4)))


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
    assert found["figures"] == pytest.approx({"antenna": 4, "lag_samples": samples}, abs=0.5)


def test_the_doctor_names_a_skew_and_blames_no_antenna(monkeypatch):
    found = testbed.doctor("sim-pluto", overrides=BRIEF | skewed(monkeypatch, 20))
    assert [each.code for each in found if each.fix] == ["skew"]


def test_steps_in_a_receivers_gain_are_named_and_nothing_foreign_is(measure):
    summary = measure(defect(node=3, gain_step_db=3, gain_step_deg=20))
    assert only(summary, "gain_steps", "receiver 3")["figures"]["step_db"] == pytest.approx(
        3, abs=0.3
    )


def test_quantisation_without_dither_passes_for_no_image_and_no_motion(measure):
    coarse = {"simulator.converter_bits": 8, "experiment.power_db": [-20, 0]}
    assert {each["code"] for each in measure(coarse, "sim-ideal")["findings"]} <= ALWAYS


def test_no_advice_names_a_key_that_already_has_its_ideal_value(measure):
    summary = measure({"simulator.evm_db": 25} | HOPELESS, "sim-ideal")
    assert keys_of(*summary["findings"]) == {"simulator.evm_db"}


def test_a_lock_error_advises_no_setting_that_is_in_force(measure):
    keys = {"simulator.mode_correlation": 1, "scheme.users": 2, "sync.lock_timeout_s": 1}
    summary = measure(keys | HOPELESS, "sim-ideal")
    assert keys_of(only(summary, "like_modes", "receiver 1")) == {"simulator.mode_correlation"}


def every_remedy():
    modules = [sys.modules[name] for name in sys.modules if name.startswith("testbed.")]
    tables = [
        value for module in modules for value in vars(module).values() if type(value) is tuple
    ]
    return tuple({each: None for table in tables for each in table if isinstance(each, Remedy)})


def test_ideal_radios_get_no_remedy_that_depends_on_a_key_and_a_lab_none_of_the_simulators():
    finding = Finding("", (), "", remedies=every_remedy())
    ideal = {"simulator.shared_clock": True, "experiment.frames_per_point": 1}
    left = advised(finding, load_plan("sim-ideal", ideal)).remedies
    assert left and not any(remedy.keys for remedy in left)
    lab = dataclasses.replace(
        plan := load_plan("sim-pluto"), bench=replace(plan.bench, backend="lab")
    )
    assert "simulator" not in (fix := advised(finding, lab).fix) and fix


def test_no_key_is_advised_that_a_channel_file_overrides():
    plan = load_plan("sim-pluto", {"simulator.channel_file": CASES / "channels/plain.npy"})
    left = advised(Finding("", (), "", remedies=every_remedy()), plan).remedies
    assert ("simulator.delay_spread_ns",) not in [remedy.keys for remedy in left]


def test_a_floor_that_motion_sets_is_not_blamed_on_the_radios(measure):
    keys = {"simulator.doppler_hz": 2, "experiment.choose_modes": False}
    keys |= {"experiment.window_db": [20, 50], "experiment.power_db": [-40, -20, -10, 0]}
    found = measure(keys | {"simulator.evm_db": 70, "experiment.placements": 2}, "sim-ideal")[
        "findings"
    ]
    assert "simulator.evm_db" not in keys_of(*found) and "simulator.doppler_hz" in keys_of(*found)


def test_a_dead_receiver_is_no_sign_of_like_modes(tmp_path):
    keys = links(-200, rx=2) | {"experiment.placements": 30}
    summary = testbed.calculate("sim-pluto", tmp_path, overrides=keys, report=False).summary
    assert "like_modes" not in {each["code"] for each in summary["findings"]}


def test_a_new_check_takes_one_source_file(tmp_path, monkeypatch):
    (tmp_path / "odd.py").write_text(
        "from testbed.errors import Finding, otherwise\n"
        "from testbed.measurement.findings.evidence import Stage, check\n"
        "@check(Stage.METHOD)\n"
        "def odd(evidence):\n"
        "    yield Finding('odd', (), 'It is odd.', remedies=otherwise('wait'))\n"
    )
    before = CHECKS[:]
    monkeypatch.setattr(findings, "__path__", [*findings.__path__, str(tmp_path)])
    try:
        findings.import_checks()
        (found,) = run_of(Totals(load_plan("sim-ideal"))).typed_summary.findings
    finally:
        CHECKS[:] = before
        del sys.modules[f"{findings.__name__}.odd"]
    assert (found.code, found.fix) == ("odd", "Wait.")


def test_a_coarse_converters_last_bit_does_not_pass_for_bursts(measure):
    found = measure({"simulator.converter_bits": 10})["findings"]
    assert "bursts" not in {each["code"] for each in found}


def test_weak_cross_links_are_named_and_alignment_loses(measure):
    summary = measure({"experiment.baselines": ["tdma", "tin"]}, CASES / "weak-cross-links.toml")
    only(summary, "weak_interference", receivers(4))
    assert summary["gain"]["over"] == "tin" and summary["gain"]["ratio"] < 0.6


def test_the_loss_is_stated_even_if_the_winner_is_not_among_the_baselines(measure):
    summary = measure({"experiment.baselines": ["tdma"]}, CASES / "weak-cross-links.toml")
    assert summary["gain"]["over"] == "tin" and summary["gain"]["ratio"] < 0.6


def test_modes_that_differ_by_a_common_factor_are_named(measure):
    file = {"simulator.channel_file": CASES / "channels/unequal-cables.npy"}
    summary = measure(file, "sim-ideal")
    assert only(summary, "like_modes", receivers(4))["figures"]["cost_db"] > 6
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
    assert only(again, "tone", "receiver 2")["text"] == only(summary, "tone", "receiver 2")["text"]


def test_the_rules_are_not_shown_the_simulators_settings():
    totals = Totals(load_plan("sim-pluto"))
    assert not hasattr(evidence_in(totals, run_of(totals).results).plan.bench, "simulator")

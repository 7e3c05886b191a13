"""`bia calculate`, against closed forms, published tables and the simulator's own frames."""

import csv
import json
import os

import numpy as np
import pytest
import scipy.special

import testbed
from radio.frame.qam import BITS, Constellation, bit_errors
from scheme import construct
from testbed.errors import InputError
from testbed.measurement.channel_distance import NEARLY_SAME, channel_distances
from testbed.measurement.intervals import interval
from testbed.storage.exports import channel_file
from tests import closed_forms
from tests.benches import bia

AT_30_DB = {"experiment.power_db": [-10]}
FEW = {"experiment.placements": 20}


@pytest.fixture
def calculate(tmp_path):
    def calculate(bench, overrides, **options):
        out = tmp_path / str(len(list(tmp_path.iterdir())))
        return testbed.calculate(bench, out, overrides=overrides, **{"report": False} | options)

    return calculate


def top_rates(run):
    return {name: curve["sum_rate"][-1] for name, curve in run.summary["curves"].items()}


def flat_channels(*shape):
    return np.random.default_rng(3).standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


@pytest.mark.parametrize("modes", [2, 4])
def test_every_curve_has_its_closed_form_on_ideal_hardware(calculate, modes):
    h, names = flat_channels(40, 4, 4, modes), ["bia", "tdma", "ofdma", "tin"]
    keys = {"experiment.baselines": names[1:], "experiment.power_db": [-20], "antenna.modes": modes}
    run = calculate("sim-ideal", keys | {"experiment.choose_modes": modes > 2}, channels=h)
    expected = {name: closed_forms.sum_rate(name, h, 1e4, modes > 2) for name in names}
    assert top_rates(run) == pytest.approx(expected, rel=1e-4)
    assert run.summary["placements"] == 40


@pytest.mark.parametrize("equaliser", ["zf", "sic"])
def test_a_broadcast_has_its_closed_form_and_its_limit(calculate, equaliser):
    h = flat_channels(30, 2, 3, 3)
    keys = {"construction": "broadcast", "users": 2, "transmit_antennas": 3}
    overrides = {"scheme": keys, "experiment.power_db": [0], "experiment.equaliser": equaliser}
    overrides |= {"experiment.choose_modes": False}
    run = calculate("sim-ideal", overrides, channels=h)
    expected = closed_forms.broadcast_sum_rate(equaliser, h, 1e6)
    assert top_rates(run)["bia"] == pytest.approx(expected, rel=1e-3)
    limit = np.log2(1 + 1e6 * np.sum(np.abs(h[..., 0]) ** 2, axis=2)).mean()
    assert run.summary["still_limit"]["sum_rate"] == pytest.approx([limit], rel=1e-5)
    assert run.summary["gain"]["over"] == run.summary["verdict"]["over"] == "limit"


@pytest.mark.parametrize(
    ("bench", "expected"),
    [  # From an independent symbol-level calculation with the same EVM and phase noise.
        ("sim-pluto", {"bia": 10.91, "tdma": 8.98, "ofdma": 10.50}),
        ("sim-four-antennas", {"bia": 13.29, "tdma": 10.41, "ofdma": 12.00}),
        ("sim-broadcast", {"bia": 13.00, "alamouti": 10.23, "ofdma": 9.79}),
    ],
)
def test_the_error_floor_gives_the_reference_rates_at_30_db(calculate, bench, expected):
    keys = {"experiment.baselines": list(expected)[1:], "experiment.placements": 3000}
    keys |= {"experiment.choose_modes": "four" in bench, "simulator.converter_bits": 0}
    assert top_rates(calculate(bench, AT_30_DB | keys)) == pytest.approx(expected, rel=0.02)


def test_the_bit_error_rate_of_tdma_is_that_of_qpsk_in_rayleigh_fading(calculate):
    keys = {"experiment.power_db": [-60, -50], "experiment.baselines": ["tdma"]}
    keys |= {"experiment.choose_modes": False}
    tdma = calculate("sim-ideal", keys | {"experiment.placements": 3000}).summary["curves"]["tdma"]
    half_snr = np.array([1, 10]) / 2  # Proakis, Digital Communications, equation 14.3-7
    assert tdma["ber"] == pytest.approx((1 - np.sqrt(half_snr / (1 + half_snr))) / 2, rel=0.07)
    low, high = tdma["ber_ci"][1]
    assert low < tdma["ber"][1] < high < 1.1 * low + 0.002


@pytest.mark.parametrize("name", BITS)
def test_each_constellations_error_rate_is_what_its_decisions_give_in_noise(name):
    constellation, rng, count = Constellation(name), np.random.default_rng(2), 100_000
    sent = rng.integers(constellation.levels, size=count * constellation.axes, dtype=np.uint8)
    for sinr in np.array([0.05, 0.5]) * 2**constellation.bits:
        noise = rng.standard_normal(2 * count).view(complex) / np.sqrt(2 * sinr)
        decided = constellation.decide((constellation.symbols(sent) + noise).astype(np.complex64))
        counted = bit_errors(decided, sent) / count / constellation.bits
        assert constellation.error_rate(np.array([sinr])) == pytest.approx(counted, abs=0.006)
    if name == "bpsk":
        assert constellation.error_rate(np.array([9.0])) == pytest.approx(scipy.special.erfc(3) / 2)


@pytest.mark.parametrize(
    ("bench", "keys"),
    [
        ("sim-room", {"transmitters.2.gain_db": [-16]}),
        ("sim-pluto", {"experiment.move": "hop", "experiment.hop_band_hz": [902e6, 928e6]}),
    ],
)
def test_a_dry_run_with_the_same_seed_measures_the_same_channels_and_rates(
    calculate, tmp_path, bench, keys
):
    keys = keys | AT_30_DB | {"experiment.placements": 2, "experiment.baselines": ["ofdma"]}
    keys |= {"scheme.users": 2, "simulator.controller_boot_s": 0}
    calculated = calculate(bench, keys, seed=5)
    options = {"overrides": keys, "seed": 5, "processes": False, "report": False}
    measured = testbed.run(bench, tmp_path / "run", **options)
    assert channel_distances(calculated.channels, measured.channels).diagonal().max() < NEARLY_SAME
    offsets_db = np.load(measured.folder / "channels.npz")["gain_offsets_db"]
    assert offsets_db.tolist() == [0, -6 * (bench == "sim-room")]
    assert top_rates(calculated) == pytest.approx(top_rates(measured), abs=0.3)
    snr_db = [each.typed_summary.main.snr_db for each in (calculated, measured)]
    assert snr_db[0] == pytest.approx(snr_db[1], abs=0.25)


def test_the_interval_of_many_skewed_placements_covers_the_mean_as_often_as_it_claims():
    draws = np.random.default_rng(4).gamma(0.1, 10, size=(2000, 600))
    low, high = np.transpose([interval(row) for row in draws])
    assert 0.01 < np.mean(low > 1) < 0.04 and 0.01 < np.mean(high < 1) < 0.042


def test_the_command_writes_a_folder_that_opens_and_lists_what_it_leaves_out(tmp_path):
    out = tmp_path / "out"
    keys = ["--set", "simulator.dc_offset_db=40", "--set", "experiment.power_db=[-30, -10]"]
    done = bia("calculate", "lab-four-antennas", "--out", out, "--seed", 3, *keys)
    assert done.returncode == 0, done.stderr
    assert "10,000 of 10,000" in done.stderr
    summary, run = json.loads((out / "summary.json").read_text()), testbed.load_run(out)
    assert (summary["evidence"], summary["placements"]) == ("calculated", 10_000)
    assert summary["complete"] and summary["seed"] == 3 and run.summary == summary
    assert "simulator.dc_offset_db" in summary["not_modelled"]
    assert "simulator.evm_db" not in summary["not_modelled"]
    assert run.rates["bia"].shape == (10_000, 2, 4) and len(run.channels) == 100
    with (out / "users.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["curve"] == "bia"]
    assert [float(row["rate"]) for row in rows] == pytest.approx(run.rates["bia"][:, 1].ravel())
    assert rows[-1]["chosen_modes"] == "{} {}".format(*run.modes["bia"][-1, -1])
    (out / "summary.json").unlink()
    assert testbed.load_run(out).summary == summary


def test_a_calculations_own_bench_repeats_it(calculate):
    first = calculate("sim-pluto", FEW, seed=9, curves={"other": construct("spread", 4)})
    assert calculate(first.folder / "bench.toml", {}).summary == first.summary


def test_more_placements_begin_with_the_same_ones(calculate):
    few, many = (
        calculate("sim-pluto", AT_30_DB | {"experiment.placements": n}) for n in (150, 2100)
    )
    np.testing.assert_allclose(many.rates["bia"][:150], few.rates["bia"], rtol=1e-5)
    assert len(np.unique(many.rates["bia"][:, 0], axis=0)) == 2100


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("simulator.doppler_hz", 2),
        ("simulator.interferers", [{"level_db": -20}]),
        ("simulator.faults", [{"kind": "stuck"}]),
        ("simulator.rx_defects", [{"gain_step_db": 1}]),
        ("simulator.amplifier_backoff_db", 6),
        ("simulator.switch_settling_us", 24),
        ("simulator.delay_spread_ns", 2500),
        ("sync.closed_loop", False),
        ("experiment.equaliser", "absent:function"),
    ],
)
def test_what_would_change_the_answer_and_is_not_modelled_is_refused(calculate, key, value):
    with pytest.raises(InputError, match=rf"{key}: .*bia run"):
        calculate("sim-four-antennas", FEW | {key: value})


def test_results_that_cannot_fit_in_memory_are_refused_at_once(calculate, monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**21, "SC_PAGE_SIZE": 4096}.get)
    keys = {"scheme.users": 16, "experiment.placements": 100_000}
    with pytest.raises(InputError, match=r"experiment\.placements"):
        calculate("sim-pluto", keys | {"experiment.power_db": np.linspace(-60, 0, 256)})


def test_every_placement_of_a_large_channel_file_is_used(calculate):
    keys = {"scheme.users": 2, "experiment.power_db": [0], "experiment.baselines": []}
    run = calculate("sim-ideal", keys, channels=flat_channels(10_050, 2, 2, 2))
    assert run.summary["placements"] == 10_050


def test_findings_on_the_channels_apply_to_a_calculation_too(calculate):
    keys = {"experiment.placements": 200, "simulator.mode_correlation": 0.95}
    assert [f.code for f in calculate("sim-pluto", keys).typed_summary.findings] == ["like_modes"]


@pytest.mark.parametrize("gain_db", [-10, -20, -26])
def test_a_runs_channels_do_not_get_its_transmit_gains_twice(calculate, tmp_path, gain_db):
    keys = AT_30_DB | FEW | {"experiment.baselines": ["tdma"]}
    source, expected = (
        calculate("sim-ideal", keys | {"transmitters.2.gain_db": db})
        for db in (-20, -20 if gain_db == -10 else gain_db)  # −10 dB is `radio.tx_gain_db`.
    )
    (path := tmp_path / "channels.npz").write_bytes(channel_file(source.channels, [0, -10, 0, 0]))
    keys |= {"transmitters.2.gain_db": gain_db}
    again = calculate("sim-ideal", keys | {"simulator.channel_file": path})
    np.testing.assert_allclose(again.rates["tdma"], expected.rates["tdma"], rtol=1e-3)
    repeated = calculate(again.folder / "bench.toml", {})
    np.testing.assert_array_equal(repeated.rates["tdma"], again.rates["tdma"])
    if gain_db != -10:  # `Run.channels` do not state the gains that they include.
        with pytest.raises(testbed.InputError, match="channel_scale"):
            calculate("sim-ideal", keys, channels=source.channels)


def test_echoes_beyond_the_prefix_raise_the_error_level(calculate):
    keys = {"simulator.delay_spread_ns": 3400, "experiment.power_db": [0]} | FEW
    fitting, short = (calculate("sim-ideal", keys | {"frame.prefix_samples": n}) for n in (16, 8))
    # Of 12 paths a sample apart, three miss the prefix, by 1, 1 and 2 samples at the least.
    most_sinr = 12 * 64 / (2 * (1 + 1 + 2))
    assert top_rates(short)["tdma"] < np.log2(1 + 1.1 * most_sinr) < top_rates(fitting)["tdma"]


def test_a_finding_advises_no_key_that_the_calculation_leaves_out(calculate):
    summary = calculate("sim-pluto", FEW | {"experiment.window_db": [20, 40]}).typed_summary
    [fix] = {finding.fix for finding in summary.findings if finding.code == "floor"}
    assert "simulator.evm_db" in fix and not any(key in fix for key in summary.not_modelled)

"""How a channel file's axes and scale are interpreted, and what is logged about them."""

import numpy as np
import pytest

from radio.frame.ofdm import SUBCARRIERS
from testbed.config.bench import bench_toml
from testbed.config.run_plan import load_plan
from testbed.errors import InputError
from testbed.storage.exports import channel_file
from tests.testbed.config.channel_files import CASES, read_channels

PLAIN = np.load(CASES / "channels/plain.npy")[..., None]
FREQUENCY_LAST = ["placements", "rx", "tx", "modes", "subcarriers"]


def plan_on(path, users=4, **keys):
    overrides = {f"simulator.{key}": value for key, value in keys.items()}
    overrides |= {"scheme.users": users, "experiment.placements": 1}
    return load_plan("sim-ideal", {"simulator.channel_file": CASES / "channels" / path} | overrides)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((name, {}) for name in ("plain.npy", "unnamed.npz", "named.mat", "struct.mat")),
        *((name, {}) for name in ("v73.mat", "table.csv", "subcarriers52.npy")),
        ("subcarriers8.npy", {"channel_axes": FREQUENCY_LAST}),
        ("raw-s21.npy", {"channel_scale": "unit"}),
    ],
)
def test_every_format_gives_the_same_taps_and_one_log_line(caplog, name, keys):
    np.testing.assert_allclose(plan_on(name, **keys).channels, PLAIN, atol=2e-6)
    (line,) = caplog.messages
    assert "as 2 placements, 4 rx, 4 tx, 2 modes" in line
    assert "mean SNR 60.0 dB" in line


def test_one_placement_needs_no_axis_for_placements():
    np.testing.assert_array_equal(plan_on("one-placement.npy").channels, PLAIN[:1])


def test_a_touchstone_folder_gives_the_channel_without_the_cable_delay():
    expected = PLAIN[:1] / np.sqrt(np.mean(abs(PLAIN[:1]) ** 2))
    np.testing.assert_allclose(plan_on("vna", channel_scale="unit").channels, expected, atol=1e-4)


def test_taps_that_look_like_frequencies_are_refused_until_their_axis_is_named():
    with pytest.raises(InputError, match="channel_axes"):
        plan_on("subcarriers8.npy")
    as_taps = [*FREQUENCY_LAST[:4], "taps"]
    assert plan_on("subcarriers8.npy", channel_axes=as_taps).channels.shape[4] == 8


@pytest.mark.parametrize("taps", [2, 3, 5, 8, 16])
def test_independent_taps_need_no_names(tmp_path, taps):
    for seed in range(10):
        h = np.random.default_rng(seed).normal(size=(2, 3, 3, 2, taps, 2)) @ [1, 1j]
        np.save(tmp_path / "h.npy", h)
        np.testing.assert_array_equal(read_channels(tmp_path / "h.npy", 3, 3), h)


def test_spare_modes_are_refused_until_the_axes_are_named():
    with pytest.raises(InputError, match="channel_axes"):
        plan_on("placements-last.npy", users=2)
    axes = ["rx", "tx", "modes", "placements"]
    assert len(plan_on("placements-last.npy", users=2, channel_axes=axes).channels) == 30


@pytest.mark.parametrize("name", ["raw-s21.npy", "vna"])
def test_raw_gains_are_refused_unless_the_scale_is_named(name):
    with pytest.raises(InputError, match=r"mean gain is -\d\d dB.*channel_scale"):
        plan_on(name)
    assert abs(plan_on(name, channel_scale="as_given").channels).max() < 0.01


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        (["rx", "rx", "tx", "modes"], "rx.* is given twice"),
        (["placements", "rx", "tx"], "must name rx, tx and modes"),
        ([*FREQUENCY_LAST, "taps"], "subcarriers and taps"),
        (["rx", "tx", "mode"], r"Did you mean modes\?"),
    ],
)
def test_wrong_axes_are_refused(axes, message):
    with pytest.raises(InputError, match=f"channel_axes.*{message}"):
        plan_on("plain.npy", channel_axes=axes)


ECHO = np.array([0.3j, 1, -0.5])


def echo_at(frequencies):
    """The response of `ECHO` at frequencies in units of the sample rate."""
    return np.exp(-2j * np.pi * np.outer(frequencies, np.arange(len(ECHO)))) @ ECHO


BINS = np.fft.fftfreq(64)
WIDE_HZ = np.linspace(900e6, 930e6, 601)


@pytest.mark.parametrize(
    ("response", "beside"),
    [
        (echo_at(SUBCARRIERS / 64), {}),
        (echo_at(np.linspace(-26, 26, 30) / 64), {}),
        (echo_at(np.fft.fftshift(BINS)), {}),
        (echo_at(BINS) * np.isin(BINS * 64, SUBCARRIERS), {}),
        (echo_at(BINS), {"frequency_hz": BINS * 1e6}),
        (echo_at(WIDE_HZ / 1e6 - 915), {"frequency_hz": WIDE_HZ}),
    ],
    ids=["used", "even", "centred bins", "fft order", "baseband", "absolute"],
)
def test_a_response_becomes_taps_with_the_same_gain_on_every_subcarrier(tmp_path, response, beside):
    np.savez(tmp_path / "h.npz", h=PLAIN[:1] * response, **beside)
    taps = read_channels(tmp_path / "h.npz", channel_axes=tuple(FREQUENCY_LAST))
    found = np.fft.fft(taps / PLAIN[:1], 64)[..., SUBCARRIERS]
    assert np.sqrt(np.mean((abs(found) - abs(echo_at(SUBCARRIERS / 64))) ** 2)) < 0.02


def test_the_responses_of_a_broadcast_are_exported_and_fitted_link_by_link(tmp_path):
    gains = PLAIN[:, :, :2]
    delays = np.random.default_rng(0).uniform(-1, 1, (4, 2, 1, 1))
    responses = 100 * gains * np.exp(-2j * np.pi * delays * SUBCARRIERS / 64)
    np.save(tmp_path / "responses.npy", responses)
    (tmp_path / "exported.npz").write_bytes(channel_file(responses))
    for name in ("responses.npy", "exported.npz"):
        taps = read_channels(tmp_path / name, receivers=4, antennas=2, channel_scale="unit")
        np.testing.assert_allclose(taps, gains / np.sqrt(np.mean(abs(gains) ** 2)), atol=1e-4)


def test_a_response_that_taps_cannot_fit_is_refused_unless_that_error_is_allowed(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 4, 4, 2, 52, 2)) @ [0.2, 0.2j]
    np.save(tmp_path / "h.npy", PLAIN + noise)
    with pytest.raises(InputError, match="channel_fit_error"):
        read_channels(tmp_path / "h.npy")
    assert read_channels(tmp_path / "h.npy", channel_fit_error=0.1).shape[:4] == (2, 4, 4, 2)


def test_a_runs_export_sets_the_snr_unless_it_is_overridden(tmp_path):
    path = tmp_path / "h.npz"
    path.write_bytes(channel_file(np.repeat(PLAIN * 10 ** (33 / 20), 52, axis=-1)))
    plan = plan_on(path)
    assert plan.bench.simulator.snr_db == pytest.approx(33, abs=1e-3)
    np.testing.assert_allclose(plan.channels, PLAIN, atol=1e-4)
    assert plan_on(path, channel_scale="unit").bench.simulator.snr_db == 60
    for first in (plan, plan_on(path, snr_db=20)):
        (tmp_path / "stored.toml").write_text(bench_toml(first.bench))
        assert load_plan(tmp_path / "stored.toml").bench == first.bench
    assert first.bench.simulator.snr_db == 20


@pytest.mark.parametrize("snr_db", [14, 33])
def test_a_runs_channels_set_the_snr_as_an_array_but_not_as_a_file(tmp_path, snr_db):
    measured = np.repeat(PLAIN * 10 ** (snr_db / 20), 52, axis=-1)
    plan = load_plan("sim-ideal", channels=measured)
    assert plan.bench.simulator.snr_db == pytest.approx(snr_db, abs=1e-3)
    np.testing.assert_allclose(plan.channels, PLAIN, atol=1e-4)
    np.save(tmp_path / "h.npy", measured)
    with pytest.raises(InputError, match="channel_scale"):
        plan_on(tmp_path / "h.npy")
    with pytest.raises(InputError, match="channel_scale"):
        load_plan("sim-ideal", {"simulator.snr_db": 20}, channels=measured)


def test_a_stored_bench_reads_its_own_ambiguous_file_as_its_run_did_but_no_other(tmp_path):
    h = 30 * abs(np.concatenate([PLAIN, PLAIN], axis=3))
    np.save(tmp_path / "given-channels.npy", h)
    (bench := tmp_path / "bench.toml").write_text(
        'format = 1\nsimulator.channel_file = "given-channels.npy"\nversions.bia-testbed = "0.2.0"'
    )
    np.testing.assert_array_equal(load_plan(bench).channels, h[:, :, :, :2])
    with pytest.raises(InputError, match="channel_axes"):
        load_plan(bench, {"simulator.channel_file": tmp_path / "given-channels.npy"})


def test_the_snr_in_a_file_of_release_0_1_0_is_logged_but_not_applied(tmp_path, caplog):
    np.savez(tmp_path / "h.npz", h=PLAIN, snr_db=33.0)
    assert plan_on(tmp_path / "h.npz").bench.simulator.snr_db == 60
    assert "snr_db of 33.0 applies only if you set simulator.snr_db" in caplog.messages[0]

"""Files as other programs save them are read right, or refused with the key that resolves them."""

import re

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import testbed
from radio.frame.ofdm import SUBCARRIERS
from scheme import ideal_sum_rate, paired
from testbed.config.run_plan import load_plan
from testbed.errors import InputError
from tests.testbed.config.channel_files import CASES, read_channels

SAVED = CASES / "as-saved"
REFERENCE = np.load(SAVED / "reference.npy")
LINKS = ["placements", "rx", "tx", "modes"]


def taps_of(name, bench="sim-pluto", **keys):
    overrides = {f"simulator.{key}": value for key, value in keys.items()}
    return load_plan(bench, overrides | {"simulator.channel_file": SAVED / name}).channels


def on_subcarriers(taps):
    return np.fft.fft(taps, 64)[..., SUBCARRIERS]


def rate(responses):
    return ideal_sum_rate(paired(4), np.moveaxis(responses, -1, 1), 30).mean()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("named-freq.mat", {"channel_frequency": "freq"}),
        ("named-freq.mat", {"channel_frequency": "freq", "channel_axes": [*LINKS, "subcarriers"]}),
        ("paths.mat", {"channel_delays": "delay"}),
        ("paths.mat", {"channel_delays": "delay", "channel_axes": [*LINKS, "paths"]}),
        ("counts.npy", {"channel_scale": "unit"}),
        ("named-ports.csv", {}),
        ("units-row.csv", {}),
        ("one-file-a-place", {}),
    ],
)
def test_other_forms_of_the_reference_give_its_rate(name, keys):
    expected = rate(REFERENCE[..., None])
    assert rate(on_subcarriers(taps_of(name, **keys))) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(
    ("name", "keys", "named"),
    [
        ("named-freq.mat", {}, ["channel_frequency"]),
        ("named-freq.mat", {"channel_axes": [*LINKS, "subcarriers"]}, ["channel_frequency"]),
        ("named-freq.mat", {"channel_axes": [*LINKS, "fft_bins"]}, ["channel_frequency"]),
        ("paths.mat", {}, ["channel_delays"]),
        ("paths.mat", {"channel_axes": [*LINKS, "paths"]}, ["channel_delays"]),
        ("counts.npy", {}, ["channel_scale"]),
        ("magnitudes.npy", {}, ["channel_real"]),
        ("matlab-order.npy", {}, ["channel_axes"]),
        ("centred.npy", {}, ["subcarriers", "fft_bins"]),
        ("fft-order.npy", {}, ["subcarriers", "fft_bins"]),
        ("many-users.npy", {"bench": "sim-broadcast"}, ["channel_axes"]),
        ("radio-gain.csv", {}, ["gain_db", "magnitude"]),
        ("turntable.csv", {}, ["phase_deg"]),
        ("units-row.csv", {"channel_delays": "delay"}, ["channel_delays"]),
    ],
)
def test_an_ambiguous_file_is_refused_with_what_resolves_it(name, keys, named):
    with pytest.raises(InputError) as refusal:
        taps_of(name, **keys)
    assert all(key in str(refusal.value) for key in named)


def test_gains_that_are_truly_real_are_used_as_they_are():
    found = taps_of("magnitudes.npy", channel_real=True)
    np.testing.assert_allclose(found[..., 0], abs(REFERENCE), rtol=1e-5)


def test_both_orders_of_bins_give_the_same_taps():
    centred = taps_of("centred.npy", channel_axes=[*LINKS, "subcarriers"])
    in_fft_order = taps_of("fft-order.npy", channel_axes=[*LINKS, "fft_bins"])
    np.testing.assert_allclose(in_fft_order, centred, atol=1e-6)
    expected = np.load(SAVED / "centred.npy")[..., SUBCARRIERS + 32]
    assert rate(on_subcarriers(centred)) == pytest.approx(rate(expected), rel=0.002)


def test_the_many_users_of_a_broadcast_are_taken_in_groups():
    keys = {"channel_axes": ["rx", "modes", "tx"], "channel_scale": "unit"}
    h = np.load(SAVED / "many-users.npy").swapaxes(1, 2).reshape(12, 4, 2, 2, 1)
    found = taps_of("many-users.npy", "sim-broadcast", **keys)
    np.testing.assert_allclose(found, h / np.sqrt(np.mean(abs(h) ** 2)), rtol=1e-4)


@pytest.mark.parametrize("shape", [(3,), (5, 4, 4, 3), (5, 4, 4, 2, 3)])
def test_paths_give_their_frequency_response_however_their_delays_are_shared(tmp_path, shape):
    gains, delays_s = np.array([1, 0.5j, 0]), np.array([0.2e-6, 1.5e-6, -1])
    content = {"a": REFERENCE[..., None] * gains, "tau": np.broadcast_to(delays_s, shape)}
    savemat(tmp_path / "h.mat", content)
    found = on_subcarriers(taps_of(tmp_path / "h.mat", channel_delays="tau"))
    response = np.exp(-2j * np.pi * np.outer(SUBCARRIERS / 64 * 1e6, delays_s)) @ gains
    np.testing.assert_allclose(abs(found), abs(REFERENCE[..., None] * response), atol=0.05)
    savemat(tmp_path / "h.mat", content | {"tau": content["tau"] * 1e9})
    with pytest.raises(InputError, match="seconds"):
        taps_of(tmp_path / "h.mat", channel_delays="tau")


def test_frequencies_along_the_first_axis_are_not_taken_for_placements(tmp_path):
    sweep = loadmat(SAVED / "named-freq.mat")
    savemat(tmp_path / "h.mat", {"H": np.moveaxis(sweep["H"][0], -1, 0), "f": sweep["freq"]})
    with pytest.raises(InputError, match="channel_frequency"):
        taps_of(tmp_path / "h.mat")
    with pytest.raises(InputError, match="channel_axes"):
        taps_of(tmp_path / "h.mat", channel_frequency="f")


def test_a_folder_has_its_placements_in_the_order_of_their_numbers(tmp_path):
    for number, h in zip((2, 9, 10, 11, 100), REFERENCE, strict=True):
        np.save(tmp_path / f"spot{number}.npy", h)
    np.testing.assert_array_equal(read_channels(tmp_path)[..., 0], REFERENCE)
    np.save(tmp_path / "calibration.npy", REFERENCE[0])
    with pytest.raises(InputError, match="one file for each placement"):
        read_channels(tmp_path)


def test_a_run_folder_keeps_a_folder_of_placements(tmp_path):
    keys = {"simulator.channel_file": SAVED / "one-file-a-place"}
    testbed.calculate("sim-ideal", tmp_path / "out", overrides=keys, report=False)
    found = load_plan(tmp_path / "out/bench.toml").channels
    np.testing.assert_array_equal(found[..., 0], REFERENCE)


def test_the_importers_take_any_number_of_modes(tmp_path):
    np.save(tmp_path / "h.npy", h := np.tile(REFERENCE, 128))
    np.testing.assert_array_equal(read_channels(tmp_path / "h.npy", modes=256)[..., 0], h)


def test_users_without_a_path_are_named_and_the_modes_are_not_blamed(tmp_path):
    keys = {"simulator.channel_file": SAVED / "blocked.npy"}
    run = testbed.calculate("sim-broadcast", tmp_path / "out", overrides=keys, report=False)
    found = {finding["code"]: finding for finding in run.summary["findings"]}
    assert "like_modes" not in found
    assert found["blocked_users"]["nodes"] == ["receiver 1", "receiver 4"]
    assert re.findall(r"user (\d+)\D+(\d+)", found["blocked_users"]["observed"]) == [
        ("1", "3"),
        ("4", "8"),
    ]

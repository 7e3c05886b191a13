import io

import numpy as np
import pytest

from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from testbed.commands.run import run
from testbed.storage.exports import channel_file

CYCLES = SUBCARRIERS / FFT_SIZE


def rayleigh(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2)).view(complex)[..., 0]


def response(taps):
    return taps @ np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[-1]), CYCLES))


def error_db(true, found):
    """What is left between two responses once each link has its best phase and delay."""
    ramps = np.exp(2j * np.pi * np.outer(CYCLES, np.arange(-12, 12, 0.002)))
    shared = np.abs((true.conj() * found).sum(axis=3) @ ramps).max(axis=-1).sum()
    energy = np.sum(np.abs(true) ** 2)
    return 10 * np.log10(abs(energy + np.sum(np.abs(found) ** 2) - 2 * shared) / energy + 1e-12)


def test_flat_links_become_one_tap_whatever_the_radios_timing():
    flat = 100 * response(rayleigh(2, 3, 3, 2, 1))
    delays = np.random.default_rng(1).uniform(-2, 2, (2, 3, 3, 1, 1))
    exported = np.load(io.BytesIO(channel_file(flat * np.exp(-2j * np.pi * delays * CYCLES))))
    assert exported["h"].shape == (2, 3, 3, 2, 1)
    assert np.mean(np.abs(exported["h"]) ** 2) == pytest.approx(1, rel=1e-3)
    assert error_db(flat, response(exported["h"]) * 10 ** (exported["snr_db"] / 20)) < -50


def test_the_taps_of_a_room_with_50_ns_of_delay_spread_miss_less_than_its_noise():
    """A ripple of −35 dB, which too few taps leave, costs a receiver 1% of its rate."""
    delays = 0.025 * np.arange(12)  # in samples of 1 µs
    profile = np.exp(-delays / 0.05) / np.exp(-delays / 0.05).sum()
    paths = rayleigh(6, 4, 4, 2, 12) * np.sqrt(profile / 2)
    room = 100 * paths @ np.exp(-2j * np.pi * np.outer(delays, CYCLES))
    exported = np.load(io.BytesIO(channel_file(room)))
    assert error_db(room, response(exported["h"]) * 10 ** (exported["snr_db"] / 20)) < -43


@pytest.mark.parametrize("taps", [1, 3])
def test_a_run_exports_the_room_that_it_was_simulated_in(tmp_path, taps):
    def simulate(name, channels, snr_db, **options):
        overrides = {
            "scheme.users": 3,
            "experiment.placements": 2,
            "experiment.power_db": [-20, 0],
            "experiment.baselines": ["tdma"],
            "simulator.channel_file": channels,
            "simulator.snr_db": snr_db,
        }
        folder = tmp_path / name
        return run(
            "sim-ideal", folder, overrides=overrides, processes=False, report=False, **options
        )

    given = rayleigh(2, 3, 3, 2, taps)
    np.savez(tmp_path / "given.npz", h=given)
    first = simulate("first", tmp_path / "given.npz", 40)
    exported = np.load(first.folder / "channels.npz")
    gain = 10 ** ((exported["snr_db"] - 40) / 20)
    # Each receiver's scale rests on its estimate of the noise, which is good to a few percent.
    assert error_db(response(given), gain * response(exported["h"])) < -25

    second = simulate("second", first.folder / "channels.npz", exported["snr_db"], seed=2)
    for curve in ("bia", "tdma"):
        assert second.rates[curve].sum(axis=2) == pytest.approx(
            first.rates[curve].sum(axis=2), rel=0.04
        )


def test_a_dry_run_on_a_plutos_exported_channels_counts_the_converters_rounding_once(tmp_path):
    """With 11 bits, counting it twice takes 0.9 dB from the SNR and 3% from the rate.

    The receivers' estimates of their noise leave deviations of about 0.1 dB and 0.4%.
    """
    overrides = {
        "experiment.placements": 12,
        "experiment.power_db": [-10],
        "experiment.frames_per_point": 3,
        "experiment.baselines": [],
        "simulator.controller_boot_s": 0,
        "simulator.converter_bits": 11,
    }

    def curve(name, keys):
        options = {"overrides": overrides | keys, "processes": False, "report": False}
        return run("sim-pluto", tmp_path / name, **options).summary["curves"]["bia"]

    source = curve("source", {})
    again = curve("again", {"simulator.channel_file": tmp_path / "source" / "channels.npz"})
    assert again["snr_db"] == pytest.approx(source["snr_db"], abs=0.45)
    assert again["sum_rate"] == pytest.approx(source["sum_rate"], rel=0.017)

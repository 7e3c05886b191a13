import numpy as np
import pytest
from scipy.stats import norm

from testbed.storage.records import FrameResult
from tests.benches import Trial


def bpsk_error_rate(sinr):
    return norm.sf(np.sqrt(2 * sinr))


def qam256_error_rate(sinr):
    """Exactly: each of an axis's 16 levels is taken for each other, at its Gray distance."""
    levels = (2 * np.arange(16) - 15) / np.sqrt(170)
    edges = np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf]
    taken = np.diff(norm.cdf((edges - levels[:, None]) * np.sqrt(2 * sinr)[:, None, None]))
    gray = [n ^ n >> 1 for n in range(16)]
    return (taken * [[(a ^ b).bit_count() for b in gray] for a in gray]).sum(axis=(1, 2)) / 16 / 4


def test_bpsk_bit_errors_over_the_air_agree_with_theory_for_the_snr_that_was_set(tmp_path):
    """The measured SINR is no reference: it counts phase errors, to which BPSK is nearly blind."""
    np.save(tmp_path / "h.npy", np.broadcast_to([[1, 1], [1, -1], [1, 1j], [1, -1j]], (2, 4, 4, 2)))
    overrides = {
        "simulator.channel_file": tmp_path / "h.npy",
        "experiment.modulation": "bpsk",
        "experiment.power_db": [-58],
        "experiment.placements": 2,
        "experiment.frames_per_point": 8,
        "experiment.baselines": ["tdma"],
    }
    curves, snr = Trial("sim-ideal", overrides).summary()["curves"], 10**0.2
    # A pair's links are orthogonal. Subtracting the other pair doubles one slot's noise, which
    # leaves 4/3 of a link's SNR. The channel's estimates may cost up to 0.4 dB.
    for name, sinr in (("tdma", snr), ("bia", 4 / 3 * snr)):
        least, most = 0.95 * bpsk_error_rate(sinr), bpsk_error_rate(sinr * 10**-0.04)
        assert least < curves[name]["ber"][0] < most, name


def test_256qam_bit_errors_over_the_air_agree_with_theory_for_the_measured_sinrs():
    overrides = {
        "experiment.modulation": "256qam",
        "experiment.power_db": [-35],
        "experiment.placements": 2,
        "experiment.frames_per_point": 8,
        "experiment.baselines": ["tdma"],
    }
    trial = Trial("sim-ideal", overrides)
    curves = trial.summary()["curves"]
    for name, curve in ((name, curves[name]) for name in ("bia", "tdma")):
        frames = [frame for frame in trial.of(FrameResult) if frame.curve == name]
        sinr = 10 ** (np.concatenate([user.sinr_db for f in frames for user in f.users]) / 10)
        assert curve["ber"][0] == pytest.approx(qam256_error_rate(sinr).mean(), rel=0.1)

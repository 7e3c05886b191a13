"""Channels in the layouts that other programs and instruments save."""

import contextlib

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import testbed
from testbed.config.bench import bench_toml
from testbed.config.run_plan import load_plan
from testbed.errors import InputError
from tests.testbed.config.channel_files import CASES, read_channels

ARRAYS, TOUCHSTONE = CASES / "arrays", CASES / "touchstone"
H = np.load(ARRAYS / "reference.npy")
REFERENCE = H[None, ..., None]
MATRIX = {"tx": [1, 2, 3, 4], "rx": [[1, 2], [3, 4], [5, 6], [7, 8]]}
PORTS = {"tx": [1, 2], "rx": [[3, 4], [5, 6]]}
TINY = {
    "scheme.users": 2,
    "experiment.placements": 1,
    "experiment.frames_per_point": 1,
    "experiment.power_db": [-20, 0],
    "experiment.baselines": ["tdma"],
}


def plan_on(path, users=4, **keys):
    overrides = {
        f"simulator.{key}": value for key, value in (keys | {"channel_file": path}).items()
    }
    return load_plan("sim-ideal", overrides | {"scheme.users": users})


def analysed(name, **keys):
    return plan_on(TOUCHSTONE / name, 2, channel_scale="unit", **keys).given


@pytest.mark.parametrize("name", ["parts-first.h5", "magnitudes.npy"])
def test_real_gains_are_refused(name):
    with pytest.raises(InputError, match="channel_real"):
        plan_on(ARRAYS / name)


@pytest.mark.parametrize("named", [None, "H", "H_real", "h_imag"])
def test_real_and_imaginary_parts_are_joined_whichever_is_named(named):
    found = read_channels(ARRAYS / "parts-apart.h5", channel_array=named)
    np.testing.assert_array_equal(found, REFERENCE)


@pytest.mark.parametrize("names", ["re im", "re_G im_G", "Greal Gimag", "G.Re G.Im"])
def test_the_parts_may_be_named_in_the_usual_ways(tmp_path, names):
    np.savez(tmp_path / "h.npz", **dict(zip(names.split(), (H.real, H.imag), strict=True)))
    np.testing.assert_array_equal(read_channels(tmp_path / "h.npz"), REFERENCE)


def test_spare_axes_of_length_one_are_dropped():
    axes = ["placements", "rx", "modes", "tx", "subcarriers"]
    found = plan_on(ARRAYS / "seven-axes.npy", channel_axes=axes).channels
    np.testing.assert_allclose(found, REFERENCE, atol=1e-6)


def test_octaves_hdf5_has_the_axes_of_its_mat_file():
    expected = loadmat(ARRAYS / "oct_v7.mat")["H"][..., None]
    for name in ("oct_v7.mat", "oct_hdf5.h5"):
        np.testing.assert_array_equal(read_channels(ARRAYS / name, channel_array="H"), expected)


@pytest.mark.parametrize("name", ["oct_binary.mat", "oct_zip.mat"])
def test_octaves_own_formats_are_refused_with_the_flag_to_use(name):
    with pytest.raises(InputError, match="'-v7'"):
        read_channels(ARRAYS / name)


def test_a_matrix_of_antennas_is_read_only_with_its_antennas_listed(tmp_path):
    with pytest.raises(InputError, match="channel_antennas") as refusal:
        plan_on(ARRAYS / "antenna-matrix.mat")
    assert "antenna.modes" not in str(refusal.value)
    plan = plan_on(ARRAYS / "antenna-matrix.mat", channel_antennas=MATRIX)
    np.testing.assert_allclose(plan.channels, REFERENCE, atol=1e-6)
    (tmp_path / "stored.toml").write_text(bench_toml(plan.bench))
    assert load_plan(tmp_path / "stored.toml").bench == plan.bench


@pytest.mark.parametrize("axes", [[], ["tx", "placements", "rx"]])
def test_antennas_are_taken_in_the_listed_order_and_others_are_ignored(tmp_path, axes):
    matrix = np.random.default_rng(0).normal(size=(5, 3, 2)) @ [1, 1j]
    matrix[2] = np.nan
    savemat(tmp_path / "h.mat", {"G": matrix.T[:, None] if axes else matrix, "gain": 3})
    antennas = {"tx": [3, 1], "rx": [[5, 1], [2, 4]]}
    found = plan_on(tmp_path / "h.mat", 2, channel_antennas=antennas, channel_axes=axes).channels
    expected = [[[matrix[m - 1, t - 1] for m in r] for t in (3, 1)] for r in antennas["rx"]]
    np.testing.assert_array_equal(found[0, ..., 0], expected)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("all-antennas.s6p", {"tx": []}, "needs both tx and rx"),
        ("all-antennas.s6p", {"tx": [1, 1]}, "1 is given twice"),
        ("all-antennas.s6p", {"tx": [1, 3]}, "port 3 in both"),
        ("all-antennas.s6p", {"tx": [1, 7]}, "has 6 rx .*channel_antennas"),
        ("all-antennas.s6p", {"tx": [1]}, "got 2, 1 and 2. Set simulator.channel_antennas"),
        ("all-antennas.s6p", {"rx": [[3, 4], [5]]}, "same number of modes"),
        ("reference", {}, "has an axis of modes"),
    ],
)
def test_wrong_antennas_are_refused(name, change, message):
    with pytest.raises(InputError, match=message):
        analysed(name, channel_antennas=PORTS | change)


def test_one_touchstone_file_of_all_ports_asks_for_its_antennas():
    with pytest.raises(InputError, match="channel_antennas"):
        analysed("all-antennas.s6p")


@pytest.mark.parametrize(
    ("name", "keys"),
    [("from-dc", {}), ("shared-edge", {}), ("all-antennas.s6p", {"channel_antennas": PORTS})],
)
def test_other_sweeps_of_the_same_links_give_the_same_taps(name, keys):
    found, expected = analysed(name, **keys), analysed("reference")
    np.testing.assert_allclose(found.taps, expected.taps, atol=2e-3)


def test_points_at_one_frequency_give_flat_links_with_their_mean_gain(tmp_path):
    found = analysed("one-frequency").taps
    lines = [np.loadtxt(path)[0] for path in sorted((TOUCHSTONE / "one-frequency").iterdir())]
    s21 = np.reshape([line[3] + 1j * line[4] for line in lines], (1, 2, 2, 2, 1))
    np.testing.assert_allclose(found, s21 / np.sqrt(np.mean(abs(s21) ** 2)), atol=1e-6)
    np.savez(tmp_path / "h.npz", h=REFERENCE * [0.5, 1.5], frequency_hz=[915e6] * 2)
    axes = ("placements", "rx", "tx", "modes", "subcarriers")
    np.testing.assert_allclose(read_channels(tmp_path / "h.npz", channel_axes=axes), REFERENCE)


def test_a_coarse_touchstone_sweep_is_refused_with_its_step():
    with pytest.raises(InputError, match="30 MHz"):
        analysed("coarse")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("step_hz", "coarse"), [(0.5e6, False), (15e6, True)])
def test_a_step_is_coarse_if_it_exceeds_the_coherence_bandwidth(tmp_path, seed, step_hz, coarse):
    rng, frequency_hz = np.random.default_rng(seed), 915.2e6 + step_hz * np.arange(-10, 11)
    delays_s = 200e-9 + np.linspace(0, 100e-9, 20)
    paths = rng.normal(size=(1, 2, 2, 2, 20, 2)) @ [1, 1j]
    h = paths @ np.exp(-2j * np.pi * np.outer(delays_s, frequency_hz))
    np.savez(tmp_path / "h.npz", h=h, frequency_hz=frequency_hz)
    with pytest.raises(InputError, match="15 MHz") if coarse else contextlib.nullcontext():
        plan_on(tmp_path / "h.npz", 2, channel_scale="unit")


def test_a_sweep_reads_a_matrix_of_antennas(tmp_path):
    np.save(tmp_path / "h.npy", np.random.default_rng(0).normal(size=(4, 2, 2)) @ [1, 1j])
    antennas = {"tx": [1, 2], "rx": [[1, 2], [3, 4]]}
    keys = {"simulator.channel_file": tmp_path / "h.npy", "simulator.channel_antennas": antennas}
    vary = {"simulator.snr_db": [40, 50]}
    done = testbed.sweep("sim-ideal", vary, tmp_path / "out", overrides=TINY | keys)
    assert len(done.rows) == 2 and not done.failed

import io
import os
import pickle
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.io import savemat

from testbed.config import files
from testbed.errors import InputError
from tests.testbed.config.channel_files import (
    damage,
    gives_channels_or_a_one_line_error,
    read_channels,
    save_v73,
)

H = np.random.default_rng(0).normal(size=(3, 4, 4, 2, 2)) @ [1, 1j]
AXES = ("placements", "rx", "tx", "modes")

WRITERS = {
    "npz": lambda file, h: np.savez(file, h=h, notes=np.array([{}], object)),
    "compressed npz": lambda file, h: np.savez_compressed(file, H=h),
    "npy": np.save,
    "fortran big-endian npy": lambda file, h: np.save(file, np.asfortranarray(h, ">c16")),
    "mat": lambda file, h: savemat(file, {"notes": "office", "h": h}),
    "compressed mat": lambda file, h: savemat(file, {"h": h}, do_compression=True),
    "struct": lambda file, h: savemat(file, {"meas": {"room": "office", "inner": {"Hm": h}}}),
    "v7.3": save_v73,
}


@pytest.fixture
def saved(tmp_path):
    def save(h, writer="npz"):
        path = tmp_path / "channels"
        with path.open("w+b") as file:
            WRITERS.get(writer, writer)(file, h)
        return path

    return save


@pytest.mark.parametrize("writer", WRITERS)
def test_every_format_gives_the_values_as_saved(saved, writer):
    np.testing.assert_array_equal(read_channels(saved(H, writer), 4, 4, 2), H[..., None])
    taps = H[..., None] * [1, 0.5j, -3]
    np.testing.assert_array_equal(read_channels(saved(taps, writer), 4, 4, 2), taps)


def test_the_first_receivers_and_modes_are_kept(saved):
    h = np.concatenate([H, 2 * H], axis=3)
    np.testing.assert_array_equal(
        read_channels(saved(h), 1, channel_axes=AXES), H[:, :1, ..., None]
    )
    np.testing.assert_array_equal(read_channels(saved(H[:, :2]), 2), H[:, :2, ..., None])


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(("receivers", "antennas"), [(4, 2), (2, 3)])
def test_receivers_and_transmit_antennas_may_differ_in_number(saved, writer, receivers, antennas):
    h = H[:, :receivers, :antennas]
    taps = read_channels(saved(h, writer), receivers, antennas)
    np.testing.assert_array_equal(taps, h[..., None])


def test_a_broadcast_with_fewer_receivers_than_users_takes_a_row_for_each_user(saved):
    taps = read_channels(saved(H[:, :, :2]), receivers=1, antennas=2, users=4)
    np.testing.assert_array_equal(taps, H[:, :1, :2, :, None])


@pytest.mark.parametrize(("rx", "tx"), [(2, 4), (2, 2), (4, 4)])
def test_a_transposed_or_square_matrix_is_refused_for_a_broadcast(saved, rx, tx):
    expected = rf"4 rx \(receivers\), 2 tx \(transmit antennas\).*got {rx}, {tx} and 2"
    with pytest.raises(InputError, match=expected):
        read_channels(saved(H[:, :rx, :tx]), receivers=4, antennas=2)


def test_real_gains_become_complex(saved):
    path = saved(np.ones((1, 4, 4, 2), np.int8))
    assert read_channels(path, channel_real=True).dtype == np.complex128


def with_gain(value):
    h = H.copy()
    h[1, 2, 3, 0] = value
    return h


@pytest.mark.parametrize("writer", ["npz", "npy", "mat"])
@pytest.mark.parametrize(
    ("h", "message"),
    [
        (H[0, 0], r"rx, tx, modes.*got \(4, 2\).*channel_axes"),
        (H[:0], "empty"),
        (H[:, :3], "4 rx .*, 4 tx .* and at least 2 modes, got 3, 4 and 2.*channel_axes"),
        (H[:, :, :3], "4 tx"),
        (H[..., :1], "at least 2 modes"),
        (H[..., None] * np.ones(17), "channel_axes"),
        (with_gain(np.nan), "placement 2, rx 3, tx 4, mode 1 is .*nan"),
        (with_gain(complex(0, np.inf)), "finite"),
        (H.astype(object), "pickle"),
        (np.full(H.shape, "1"), "numbers, but it holds"),
        (H.real > 0, "(bool|channel_real)"),
        (np.stack([H.real, H.imag], axis=-1), "channel_real"),
        (20 * np.log10(abs(H)) - 60, "channel_real"),
        (0 * H, "every gain is zero"),
    ],
)
def test_wrong_arrays_are_refused_with_what_was_expected(saved, writer, h, message):
    with pytest.raises(InputError, match=f"channels: .*{message}"):
        read_channels(saved(h, writer), 4, 4, 2)


def huge_header(file, _):
    header = io.BytesIO()
    fields = {"descr": "<c16", "fortran_order": False, "shape": (10**12, 4, 4, 2)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("h.npy", header.getvalue())


def huge_v73(file, _):
    with h5py.File(file, "w") as content:
        content.create_dataset("h", (10**9, 4, 4, 2), float, chunks=(1, 4, 4, 2))


@pytest.mark.parametrize(
    ("writer", "message"),
    [
        (huge_header, "too large"),
        (lambda file, h: file.truncate(257 * 2**20), "limit of 256 MB"),
        (lambda file, h: np.savez(file, a=h, b=h), "'a' .*'b' .*simulator.channel_array"),
        (lambda file, h: np.savez(file, a=h[0, 0]), r"found 'a' \(4, 2\)"),
        (huge_v73, "too large"),
        (
            lambda file, h: file.write(b"rx,tx,mode" + b",x" * 9999 + b"\n1" * 500),
            "limit of .* cells",
        ),
        (lambda file, h: pickle.dump(h, file), "pickles.* never loaded"),
        (lambda file, h: file.write(b"MATLAB 7.3 MAT-file".ljust(126) + b"IM"), "damaged"),
        (lambda file, h: file.write(b"# Created by Octave 8"), "'-v7'"),
        (lambda file, h: None, "the file is empty"),
        (lambda file, h: file.write(b"1 2 3"), "not a .npz"),
    ],
)
def test_wrong_files_are_refused_with_the_fix(saved, writer, message):
    with pytest.raises(InputError, match=message):
        read_channels(saved(H, writer), 4, 4, 2)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_cut_short_is_refused(saved, writer):
    path = saved(H, writer)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="cut short"):
        read_channels(path, 4, 4, 2)


def test_a_workbook_is_refused_with_the_format_to_save(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.xlsx", "w") as workbook:
        workbook.writestr("[Content_Types].xml", "")
    with pytest.raises(InputError, match="as CSV"):
        read_channels(tmp_path / "h.xlsx")


def test_more_than_sixteen_taps_are_refused(saved):
    with pytest.raises(InputError, match="at most 16 taps"):
        read_channels(saved(H[..., None] * np.ones(17)), channel_axes=(*AXES, "taps"))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.npz: cannot read it"):
        read_channels(tmp_path / "gone.npz", 4, 4, 2)


def test_an_array_is_picked_by_name_and_its_axes_may_come_in_any_order(saved):
    path = saved(H, lambda file, h: savemat(file, {"h": h, "day2": {"Hm": h[0].T}}))
    axes = ("modes", "tx", "rx", "placements")  # MATLAB drops a last axis of length one
    found = read_channels(path, 4, 4, 2, channel_array="hm", channel_axes=axes)
    np.testing.assert_array_equal(found, H[:1, ..., None])
    with pytest.raises(InputError, match=r"'x'.*'day2.Hm' \(2, 4, 4\)"):
        read_channels(path, 4, 4, 2, channel_array="x")
    with pytest.raises(InputError, match=r"names 3 axes, but .*3, 4, 4, 2"):
        read_channels(path, 4, 4, 2, channel_axes=("rx", "tx", "modes"))


def crash(_):
    os.abort()


def hang(_):
    return sum(range(10**12))


@pytest.mark.parametrize("fault", [crash, hang])
def test_a_reader_that_crashes_or_hangs_is_reported(monkeypatch, saved, fault):
    monkeypatch.setattr(files, "MAX_CPU_S", 1)
    monkeypatch.setattr(files, "_mat_entries", fault)
    with pytest.raises(InputError, match="damaged"):
        read_channels(saved(H, "mat"))


def test_a_matlab_file_keeps_an_axis_of_one_receiver(saved):
    np.testing.assert_array_equal(read_channels(saved(H[:, :1], "mat"), 1), H[:, :1, ..., None])


@pytest.mark.parametrize("writer", ["npz", "compressed npz", "npy", "mat", "struct", "v7.3"])
def test_a_damaged_file_gives_channels_or_a_one_line_error(saved, writer):
    path = saved(H[:1], writer)

    @settings(max_examples=20)
    @given(damage(path.read_bytes()))
    def check(content):
        path.write_bytes(content)
        gives_channels_or_a_one_line_error(path)

    check()

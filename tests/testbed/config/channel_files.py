"""Writes and reads channel files for the tests of their readers."""

from pathlib import Path

import h5py
import numpy as np
from hypothesis import strategies as st

from simulator.settings import Model
from testbed.config.channels.load import ChannelReader, Network
from testbed.config.channels.responses import Band
from testbed.errors import InputError

CASES = Path(__file__).parent / "cases"
"""Synthetic files in each of the accepted formats."""

BAND = Band(915_000_000, 1_000_000)


def read_channels(path, receivers=4, antennas=4, modes=2, band=BAND, users=None, **keys):
    model = Model(channel_file=str(path), **keys)
    network = Network(receivers, antennas, modes, users or max(receivers, antennas))
    return ChannelReader().read(model, band, network, snr_is_set=False).taps


def save_v73(file, h):
    """As MATLAB's -v7.3: HDF5 behind a header, axes reversed, complex numbers as pairs."""
    pairs = np.empty(h.T.shape, [("real", float), ("imag", float)])
    pairs["real"], pairs["imag"] = h.T.real, h.T.imag
    with h5py.File(file, "w", userblock_size=512) as content:
        content.create_dataset("meas/H", data=pairs).attrs["MATLAB_class"] = np.bytes_("double")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@st.composite
def damage(draw, whole):
    """`whole` with a few bytes overwritten, inserted or deleted, often in its header."""
    start = draw(st.integers(0, min(300, len(whole))) | st.integers(0, len(whole)))
    tokens = [b"\xff" * 4, b"\0" * 4, b"\n", b",", b'"', b"-", b"1e999", b"nan", b"9" * 30]
    fragment = draw(st.binary(max_size=4) | st.sampled_from(tokens))
    length = draw(st.just(len(fragment)) | st.integers(0, 12) | st.just(len(whole)))
    return whole[:start] + fragment + whole[start + length :]


def gives_channels_or_a_one_line_error(path, users=4):
    try:
        taps = read_channels(path, users, users, channel_scale="unit")
    except InputError as error:
        assert str(path) in str(error)
        assert "\n" not in str(error)
    else:
        assert taps.shape[1:4] == (users, users, 2)
        assert np.isfinite(taps).all()

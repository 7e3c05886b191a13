"""Converts a run's measured frequency responses to a `simulator.channel_file`."""

import io
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from radio.arrays import Complex, power
from testbed.config.channels.responses import ESTIMATE_NOISE, EXPORT_FORMAT, FIT_ERROR, fitted_taps


def channel_file(channels: Complex, gain_offsets_db: ArrayLike = 0.0) -> bytes:
    """The bytes of an .npz with `h` at unit mean power, and the `snr_db` that it was measured at.

    `channels` is (placements, receivers, transmit antennas, modes, subcarriers), and |h|² is SNR.
    `gain_offsets_db` are the plan's, which `h` includes.
    """
    snr = float(np.mean([power(placement).mean() for placement in channels]))
    taps, _ = fitted_taps(channels, FIT_ERROR * snr + ESTIMATE_NOISE)
    h = (taps / np.sqrt(snr)).astype(np.complex64)
    stated: dict[str, Any] = {"snr_db": 10 * np.log10(snr), "gain_offsets_db": gain_offsets_db}
    np.savez(content := io.BytesIO(), h=h, format=EXPORT_FORMAT, **stated)
    return content.getvalue()

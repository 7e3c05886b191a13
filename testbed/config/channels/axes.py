"""Identifies the axes of a channel array, and checks its shape and its values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radio.arrays import Complex, Real, power
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from simulator.settings import ChannelAntennas
from testbed.config.channels.responses import MAX_TAPS
from testbed.config.formats.stored import FileError

LINK_AXES = ("placements", "rx", "tx", "modes")
"""`rx` counts receivers and `tx` counts transmit antennas. The two lengths may differ."""

MAX_MAGNITUDE = 1e6
MIN_CORRELATION = 0.7
"""Adjacent points of a frequency response correlate by more than this. Adjacent taps do not."""

NAME_THE_AXES = "Name the axes with simulator.channel_axes"
AS_FREQUENCY = 'set simulator.channel_axes = ["placements", "rx", "tx", "modes", "subcarriers"]'
AS_ANTENNAS = (
    "For a matrix of antennas or ports, list the transmit antennas and each receiver's modes in "
    "simulator.channel_antennas, like {tx = [1, 2], rx = [[3, 4], [5, 6]]}."
)


@dataclass(frozen=True)
class FileGains:
    """Gains in the file's own axis order. `origin` describes their source for the log.

    `axes` is empty if the file does not name them. `frequency_hz` belongs to a `subcarriers` axis.
    `snr_db` is the SNR of a link of unit gain, and only a run's exported channels have it.
    They also have the `gain_offsets_db` of the transmit antennas that they were measured with.
    """

    values: NDArray[Any]
    origin: str
    axes: tuple[str, ...] = ()
    frequency_hz: Real | None = None
    snr_db: float | None = None
    warnings: tuple[str, ...] = ()
    gain_offsets_db: Real | None = None


def default_axes(found: FileGains) -> tuple[str, ...]:
    """The axes that an array's shape implies, when neither the file nor the bench names them."""
    shape = found.values.shape
    if len(shape) not in (3, 4, 5) or min(shape) < 1:
        raise FileError(
            "expected an array of shape ([placements,] rx, tx, modes) or "
            f"(placements, rx, tx, modes, taps), got {shape}. {NAME_THE_AXES}. {AS_ANTENNAS}"
        )
    if len(shape) < 5:
        return LINK_AXES[-len(shape) :]
    if shape[4] <= MAX_TAPS:
        return (*LINK_AXES, "taps")
    if shape[4] == SUBCARRIERS.size or has_frequencies(found):
        return (*LINK_AXES, "subcarriers")
    raise FileError(
        f"expected at most {MAX_TAPS} taps, a sample apart, got {shape[4]}. If the last axis is "
        f"frequency, {AS_FREQUENCY}."
    )


def matrix_axes(found: FileGains) -> tuple[str, ...]:
    """The same for a matrix of antennas, whose `rx` axis counts receive antennas."""
    shape = found.values.shape
    listed = 0 if found.frequency_hz is None else found.frequency_hz.size
    if len(shape) == 2:
        return ("rx", "tx")
    if len(shape) in (3, 4) and shape[-1] in (SUBCARRIERS.size, FFT_SIZE, listed):
        return ("placements", "rx", "tx", "subcarriers")[-len(shape) :]
    raise FileError(
        "with simulator.channel_antennas, expected the shape (rx, tx) or ([placements,] rx, tx, "
        f"subcarriers), got {shape}. {NAME_THE_AXES}."
    )


def with_axes(found: FileGains, axes: tuple[str, ...]) -> FileGains:
    """The gains with these axes. Spare axes of length one are dropped, the last ones first."""
    values = found.values
    single = [axis for axis, length in enumerate(values.shape) if length == 1]
    if not 0 <= (spare := values.ndim - len(axes)) <= len(single) or not values.size:
        raise FileError(
            f"simulator.channel_axes names {len(axes)} axes, but the shape is {values.shape}."
        )
    return replace(found, values=values.squeeze(tuple(single[::-1][:spare])), axes=axes)


def of_antennas(found: FileGains, antennas: ChannelAntennas) -> FileGains:
    """The links between the listed antennas of a matrix. Its `rx` axis becomes `rx` and `modes`."""
    values, axes = found.values, list(found.axes)
    if "modes" in axes:
        if values.shape[axes.index("modes")] > 1:
            raise FileError("has an axis of modes, so simulator.channel_antennas does not apply.")
        values = values.squeeze(axes.index("modes"))
        axes.remove("modes")
    for axis, listed in (("tx", np.array(antennas.tx)), ("rx", np.array(antennas.rx))):
        if listed.max() > (count := values.shape[axes.index(axis)]):
            raise FileError(
                f"simulator.channel_antennas.{axis} names antenna {listed.max()}, but the file's "
                f"{axis} axis has {count}."
            )
        values = values.take(listed - 1, axes.index(axis))
    axes.insert(axes.index("rx") + 1, "modes")
    return replace(found, values=values, axes=tuple(axes))


def has_frequencies(found: FileGains) -> bool:
    """Whether the file lists as many frequencies as its fifth axis is long."""
    count = 0 if found.frequency_hz is None else found.frequency_hz.size
    return count > 1 and found.values.shape[4:] == (count,)


def in_order(found: FileGains) -> Complex:
    """The gains as (placements, rx, tx, modes, taps or frequencies), with their values checked."""
    values, axes = found.values, found.axes
    last = "subcarriers" if "subcarriers" in axes else "taps"
    wanted = (*LINK_AXES, last)
    values = values.transpose([axes.index(axis) for axis in wanted if axis in axes])
    values = np.expand_dims(values, [n for n, axis in enumerate(wanted) if axis not in axes])
    if last == "taps" and values.shape[4] > MAX_TAPS:
        raise FileError(f"expected at most {MAX_TAPS} taps, got {values.shape[4]}.")
    _check_values(values)
    return np.asarray(values, np.complex128)


def check_fit(gains: Complex, shape: tuple[int, int, int], users: int, fix: str) -> None:
    """Checks the gains against a bench's (receivers, transmit antennas, modes).

    The rx axis may have an entry for each of the `users`, and the modes axis may have spare modes.
    """
    receivers, antennas, modes = shape
    _, rx, tx, given_modes, _ = gains.shape
    if rx not in (receivers, users) or tx != antennas or given_modes < modes:
        allowed = f"{users}" if receivers == users else f"{receivers} or {users}"
        raise FileError(
            f"expected {allowed} rx (receivers), {antennas} tx (transmit antennas) and at least "
            f"{modes} modes, got {rx}, {tx} and {given_modes}. {fix}"
        )


def looks_like_frequencies(taps: Complex) -> bool:
    """Whether the last axis has even power and correlated neighbours, like a frequency response."""
    profile = power(taps).mean(axis=(0, 1, 2, 3))
    if len(profile) < 2 or profile.min() < profile.max() / 2:
        return False
    lag_one = (taps[..., 1:] * taps[..., :-1].conj()).sum(axis=(3, 4))
    # Adding magnitudes allows each link its own delay. With few taps a single link correlates by
    # chance, so the links are then added coherently.
    correlation = np.abs(lag_one).sum() if len(profile) > 4 else np.abs(lag_one.sum())
    return bool(correlation > MIN_CORRELATION * power(taps[..., 1:]).sum())


def _check_values(gains: Complex) -> None:
    if gains.dtype.kind not in "iufc":
        raise FileError(f"expected it to hold numbers, but it holds {gains.dtype}.")
    if gains.dtype.kind != "c" and gains.shape[4] == 2:
        raise FileError(
            "h is real and its last axis has length 2, which may be I and Q or two taps. Save "
            "h[..., 0] + 1j * h[..., 1] for I and Q, or h.astype(complex) for taps."
        )
    if gains.dtype.kind != "c" and (gains.real < 0).all():
        raise FileError(
            "every value in h is real and negative, like levels in dB. Save linear complex gains."
        )
    if not gains.any():
        raise FileError("every gain in h is zero, so no signal would reach a receiver.")
    invalid = ~(np.abs(gains) <= MAX_MAGNITUDE)
    if invalid.any():
        first = np.unravel_index(invalid.argmax(), invalid.shape)
        placement, receiver, antenna, mode = (int(index) + 1 for index in first[:4])
        raise FileError(
            f"expected finite gains (no NaN or inf) of at most {MAX_MAGNITUDE:g}, but placement "
            f"{placement}, rx {receiver}, tx {antenna}, mode {mode} is {gains[first]}."
        )

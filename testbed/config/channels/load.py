"""Reads a user's channels for a bench, and logs how they were interpreted. See docs/channels.md."""

import logging
import math
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray

from radio.arrays import Complex, Real, decibels, power
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from simulator.settings import ChannelAntennas, Model
from testbed.config.channels import axes
from testbed.config.channels.array_file import read_array_file
from testbed.config.channels.axes import FileGains
from testbed.config.channels.responses import (
    FIT_ERROR,
    MAX_TAPS,
    Band,
    fitted_taps,
    on_subcarriers,
    step_warnings,
)
from testbed.config.channels.table import read_table
from testbed.config.channels.touchstone import read_ports, read_touchstone
from testbed.config.formats.arrays import array_format
from testbed.config.formats.stored import MAX_VALUES, FileError, Stored
from testbed.config.typed_table import TableError, field_types, validated
from testbed.errors import InputError

SUSPECT_GAIN_DB = 20.0
"""A file this far from unit power is likely to hold raw S21 or converter counts."""

SUSPECT_SNR_DB = 65.0
"""A mean SNR above this is implausible for real hardware."""

LOCK_SNR_DB = 10.0
"""The SNR at full power that the receivers' synchronisation loops need to lock."""

POOR_FIT = 0.01
"""A tap fit whose residual exceeds this fraction of the power causes a warning."""

_log = logging.getLogger("testbed")


@dataclass(frozen=True, eq=False)
class Channels:
    """`taps` is (placements, receivers, transmit antennas, modes, taps), for the simulator.

    `model` is the bench's, with the file's own SNR if it has one. `array` is the source of the
    taps, if they were given as an array and not as a file. `warnings` go into the run's summary.
    """

    taps: Complex
    model: Model
    array: NDArray[Any] | None
    warnings: tuple[str, ...] = ()


class ChannelReader:
    """Reads `array`, or else the file that a bench names, and logs how unless it is `quiet`.

    A sweep's points share one reader, which opens each file once and logs each line once. Its
    workers are given taps, with the `warnings` about the file that they came from.
    """

    def __init__(
        self,
        array: ArrayLike | None = None,
        quiet: bool = False,
        warnings: tuple[str, ...] | None = None,
    ) -> None:
        try:
            self.array = None if array is None else np.asarray(array)
        except ValueError:
            raise InputError(
                "channels: expected an array, but its rows differ in length."
            ) from None
        if self.array is not None and self.array.dtype.kind not in "iufc":
            raise InputError(
                f"channels: expected an array of numbers, got {type(array).__name__}. A file is "
                "named in simulator.channel_file."
            )
        self._found = cache(self._find)
        self._quiet = quiet
        self._warnings = warnings
        self._logged: set[str] = set()

    def read(
        self,
        model: Model,
        band: Band,
        shape: tuple[int, int, int],
        users: int,
        snr_is_set: bool,
        gain_offsets_db: ArrayLike = 0.0,
    ) -> Channels:
        """The channels for (receivers, transmit antennas, modes), read as `model` specifies.

        The file may have an rx entry for each of the `users`. Its own SNR replaces the
        model's, unless `snr_is_set` or the model names a scale. `gain_offsets_db` are the plan's.
        """
        name = str(model.channel_file) if self.array is None else "channels"
        notes: list[str] = []
        warnings: list[str] = []
        try:
            with np.errstate(all="ignore"):  # non-finite gains get an error of their own
                keys = model.channel_array, model.channel_axes, model.channel_antennas
                found = self._found(Path(name), *keys, band)
                taps, mean_power = _taps(found, model, band, shape, users, notes, warnings)
            given = model
            if not model.channel_scale:
                model = _at_own_snr(model, found, decibels(mean_power), snr_is_set, notes)
            taps = _scaled(taps, mean_power, model, notes, warnings)
            from_a_run = found.snr_db is not None or model is not given
            if from_a_run and np.any(gain_offsets_db):
                taps = _without_own_gains(taps, found, np.asarray(gain_offsets_db), notes, warnings)
        except FileError as error:
            raise InputError(f"{name}: {error}") from None
        for note in ("; ".join(notes) + ".", *warnings):
            self.say(f"{name}: {note}")
        kept = tuple(warnings) if self._warnings is None else self._warnings
        return Channels(np.ascontiguousarray(taps), model, self.array, kept)

    def say(self, line: str) -> None:
        """Log a line, at a level that a notebook shows too."""
        if not self._quiet and line not in self._logged:
            self._logged.add(line)
            _log.warning("%s", line)

    def _find(
        self,
        path: Path,
        key: str | None,
        names: tuple[str, ...],
        antennas: ChannelAntennas | None,
        band: Band,
    ) -> FileGains:
        if self.array is not None:
            return FileGains(Stored(self.array.shape, self.array.copy).load("it"), "an array")
        if path.is_dir():
            return read_touchstone(path, band)
        if kind := array_format(path):
            return read_array_file(path, kind, key, len(names), 2 if antennas else 3)
        if re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()):
            return read_ports(path, antennas)
        return read_table(path)


def _taps(
    found: FileGains,
    model: Model,
    band: Band,
    shape: tuple[int, int, int],
    users: int,
    notes: list[str],
    warnings: list[str],
) -> tuple[Complex, float]:
    """The taps that the bench uses, and the mean power of the whole file."""
    receivers, _, modes = shape
    antennas = model.channel_antennas
    guessed = not (found.axes or model.channel_axes or antennas)
    by_shape = axes.matrix_axes if antennas else axes.default_axes
    found = axes.with_axes(found, found.axes or model.channel_axes or by_shape(found))
    if antennas:
        found = axes.of_antennas(found, antennas)
    gains = axes.in_order(found)
    sizes = ", ".join(f"{n} {name}" for n, name in zip(found.values.shape, found.axes, strict=True))
    axes.check_fit(gains, shape, users, _misfit_advice(found, sizes, guessed, bool(antennas)))
    notes.append(f"read {found.origin} as {sizes}")
    warnings += found.warnings
    if not gains.imag.any():
        warnings.append(
            "every gain is real, so the phases are missing. If it holds magnitudes, or real and "
            "imaginary parts along an axis, this is not the measured channel. Save complex gains."
        )
    if unused := gains.shape[3] - modes:
        notes.append(f"the first {modes} modes are used")
    if unused and guessed and found.snr_db is None:
        warnings.append(
            f"{unused} unused mode{'s' * (unused > 1)} of {gains.shape[3]}. If that axis is "
            "something else, name the axes with simulator.channel_axes."
        )
    if "subcarriers" not in found.axes:
        if guessed and (axes.has_frequencies(found) or axes.looks_like_frequencies(gains)):
            warnings.append(
                f"its {gains.shape[4]} taps look like frequencies. If so, {axes.AS_FREQUENCY}."
            )
        return gains[:, :receivers, :, :modes], float(power(gains).sum(axis=-1).mean())

    responses = _responses(gains, found, band, notes, warnings)
    used = responses[:, :receivers, :, :modes]
    if not (used_power := float(power(used).mean())):
        raise FileError("every gain that the bench would use is zero.")
    taps, residual = fitted_taps(used, FIT_ERROR * used_power)
    notes.append(f"fitted by {taps.shape[4]} tap{'s' * (taps.shape[4] > 1)}")
    if residual > POOR_FIT * used_power:
        warnings.append(
            f"the taps miss {residual / used_power:.0%} of its power. The cause may be noise, a "
            "long echo, or frequencies out of order or far beyond the band. The run uses the taps."
        )
    return taps, float(power(responses).mean())


def _misfit_advice(found: FileGains, sizes: str, guessed: bool, antennas_listed: bool) -> str:
    """What to do if the file's shape does not fit the bench."""
    if antennas_listed:
        return "Set simulator.channel_antennas to fit the bench."
    resize = "the bench's scheme or antenna.modes to fit."
    if not guessed:
        return f"Set {resize}"
    # So many modes are more likely subcarriers, which a larger bench would run as modes.
    if found.values.shape[found.axes.index("modes")] > MAX_TAPS:
        return f"It was read as {sizes}. {axes.NAME_THE_AXES}. {axes.AS_ANTENNAS}"
    return f"It was read as {sizes}. {axes.NAME_THE_AXES}, or set {resize} {axes.AS_ANTENNAS}"


def _responses(
    gains: Complex, found: FileGains, band: Band, notes: list[str], warnings: list[str]
) -> Complex:
    count = gains.shape[4]
    if gains.size // count * SUBCARRIERS.size > MAX_VALUES:
        raise FileError(f"over the limit of {MAX_VALUES:,} values on 52 subcarriers. Save a part.")
    if found.frequency_hz is not None and found.frequency_hz.size == count:
        notes.append(f"taken at {band.carrier_hz / 1e6:g} MHz")
        warnings += step_warnings([(gains, found.frequency_hz)], band)
        return on_subcarriers(gains, found.frequency_hz, band)
    if found.frequency_hz is not None and found.frequency_hz.size > 1:
        raise FileError(f"has {count} subcarriers, but {found.frequency_hz.size} frequencies.")
    if count != SUBCARRIERS.size:
        spacing = "the FFT's bins" if count == FFT_SIZE else "evenly spaced across the bench's band"
        notes.append(f"taken as {spacing}")
    return on_subcarriers(gains, None, band)


def _at_own_snr(
    model: Model, found: FileGains, gain_db: float, snr_is_set: bool, notes: list[str]
) -> Model:
    """A run's `channels.npz` states its SNR, and in `Run.channels` |h|² is the SNR.

    The scale is written into the model, so that a stored bench means the same when read again.
    """
    shaped_like_run_channels = not found.axes and found.values.shape[4:] == SUBCARRIERS.shape
    if found.snr_db is None and not (shaped_like_run_channels and gain_db > LOCK_SNR_DB):
        return model
    if snr_is_set:
        return replace(model, channel_scale="as_given")
    if found.snr_db is None:
        model = replace(model, snr_db=gain_db, channel_scale="unit")
    else:
        model = replace(model, snr_db=found.snr_db, channel_scale="as_given")
    model = replace(model, snr_as_measured=True)
    try:
        validated(model.snr_db, field_types(Model)["snr_db"], "its SNR")
    except TableError as error:
        raise FileError(f'{error} Set simulator.channel_scale = "unit".') from None
    notes.append("its own SNR is used")
    return model


def _without_own_gains(
    taps: Complex, found: FileGains, offsets_db: Real, notes: list[str], warnings: list[str]
) -> Complex:
    """A run's channels include its transmit gains, so the bench's own must replace those."""
    own_db = found.gain_offsets_db
    if own_db is None or own_db.shape != offsets_db.shape or not np.isfinite(own_db).all():
        warnings.append(
            "a run's channels include its transmit gains, and this bench's transmitters.N.gain_db "
            "are applied on top. If the run had the same gains, they count twice: remove them."
        )
        return taps
    notes.append("each transmitter's own gain_db replaces the one that it was measured with")
    return np.asarray(taps * 10 ** (-own_db * (offsets_db != 0) / 20)[:, None, None], taps.dtype)


def _scaled(
    taps: Complex, mean_power: float, model: Model, notes: list[str], warnings: list[str]
) -> Complex:
    gain_db = decibels(mean_power)
    if model.channel_scale == "unit":
        if gain_db <= -300:
            raise FileError("its gains are too small to scale.")
        notes.append(f"scaled by {-gain_db:+.1f} dB; mean SNR {model.snr_db:.1f} dB")
        return taps / math.sqrt(mean_power)
    snr_db = model.snr_db + gain_db
    notes.append(f"gains as given; mean SNR {snr_db:.1f} dB")
    if abs(gain_db) > SUSPECT_GAIN_DB and (not model.channel_scale or snr_db > SUSPECT_SNR_DB):
        level = f"its mean gain is {gain_db:+.0f} dB, so the mean SNR is {snr_db:z.0f} dB"
        fix = 'Set simulator.channel_scale = "unit" to run it at simulator.snr_db'
        if snr_db < LOCK_SNR_DB:
            raise FileError(f'{level}, too low to lock. {fix}, or "as_given" to try as it is.')
        warnings.append(f"{level}. {fix}.")
    return taps

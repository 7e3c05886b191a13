"""Fits a user's channels to a bench, and logs how they were read. See docs/channels.md."""

import logging
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import asdict, replace
from numpy.typing import ArrayLike, NDArray

from radio.arrays import Complex, Real, decibels, power
from radio.frame.ofdm import SUBCARRIERS
from simulator.settings import Model
from testbed.config.channels.responses import ESTIMATE_NOISE, FIT_ERROR, Band, fitted_taps
from testbed.config.files import errors_in
from testbed.errors import InputError

if TYPE_CHECKING:
    from xarray import DataArray

MAX_GAIN_DB = 20.0
"""A file further than this from unit power may hold raw S21 or converter counts."""

LOCK_SNR_DB = 10.0
"""The SNR that receivers need to lock. `Run.channels`, in which |h|² is the SNR, lie above it."""

_log = logging.getLogger("testbed")


@dataclass(frozen=True)
class Network:
    """What a bench needs of its channels. `gain_offsets_db` are those of its transmit antennas."""

    receivers: int
    transmit_antennas: int
    modes: int
    users: int
    broadcast: bool = False
    gain_offsets_db: ArrayLike = 0.0


@dataclass(frozen=True, eq=False)
class Channels:
    """`taps` is (placements, receivers, transmit antennas, modes, taps), for the simulator.

    `model` is the bench's, with the channels' own SNR if they have one. `array` is the source of
    the taps, if they were given as an array and not as a file.
    """

    taps: Complex
    model: Model
    array: NDArray[Any] | None


class ChannelReader:
    """Reads `array`, or else the file that a bench names, and logs how unless it is `quiet`.

    A sweep's points share one reader, which opens each file once and logs each line once.
    """

    def __init__(self, array: ArrayLike | None = None, quiet: bool = False) -> None:
        if isinstance(array, str | Path):
            raise InputError("channels: takes an array. A file is named in simulator.channel_file.")
        with errors_in("channels"):
            self.array = None if array is None else np.asarray(array)
        self._imported = cache(self._import)
        self._quiet = quiet
        self._logged: set[str] = set()

    def read(
        self, model: Model, band: Band, network: Network, snr_is_set: bool, repeats: bool = False
    ) -> Channels:
        """The channels for a network, read as `model` specifies.

        A run's own SNR replaces the model's, unless `snr_is_set` or the model names a scale.
        A file that could mean something else is refused, unless the bench `repeats` a stored run,
        whose results rest on the first meaning.
        """
        name = str(model.channel_file) if self.array is None else "channels"
        keys = {key: value for key, value in asdict(model).items() if key.startswith("channel_")}
        # Gains that are not finite get an error of their own.
        with errors_in(name), np.errstate(all="ignore"):
            reading = _Reading(self._imported(Model(**keys), band), model, self.array)
            reading.select(network)
            reading.fit_taps()
            reading.scale(snr_is_set, np.asarray(network.gain_offsets_db))
            if reading.doubts and not repeats:
                raise InputError(reading.doubts[0])
        self.say(f"{name}: {'; '.join(reading.notes)}.")
        return Channels(np.ascontiguousarray(reading.gains), reading.model, self.array)

    def say(self, line: str) -> None:
        """Log a line once, at a level that a notebook shows too."""
        if not self._quiet and line not in self._logged:
            self._logged.add(line)
            _log.warning("%s", line)

    def _import(self, model: Model, band: Band) -> "DataArray":
        # The importers need xarray, which is too slow to import in every node.
        from testbed.config.channels.importers import import_channels

        source = Path(str(model.channel_file)) if self.array is None else self.array
        return import_channels(source, model, band)


class _Reading:
    """The steps from imported channels to taps. Each adds its `notes` and its `doubts`."""

    def __init__(self, found: "DataArray", model: Model, array: NDArray[Any] | None) -> None:
        self.found, self.model, self.gains = found.attrs, model, found.values
        self.notes, self.doubts = [f"read {found.origin}"], list(found.doubts)
        self.is_response = "subcarriers" in found.dims
        link_powers = power(self.gains).mean(-1) if self.is_response else power(self.gains).sum(-1)
        self.mean_power = float(link_powers.mean())
        self.gain_db = decibels(self.mean_power)
        # A file like this may equally hold a converter's counts, so only an array sets the SNR.
        self.like_a_run = self.is_response and self.gain_db > LOCK_SNR_DB
        has_runs_shape = array is not None and array.shape[4:] == SUBCARRIERS.shape
        self.is_run_channels = self.like_a_run and has_runs_shape

    def select(self, network: Network) -> None:
        """Keeps the receivers and modes that the bench uses."""
        _, rx, tx, modes, _ = self.gains.shape
        users, by_shape = network.users, self.found.get("by_shape") and not self.is_run_channels
        if network.broadcast and rx > users and not by_shape:
            # The users of a broadcast are interchangeable, so each group of them is a placement.
            kept = rx // users * users
            self.gains = self.gains[:, :kept].reshape(-1, users, *self.gains.shape[2:])
            self.notes.append(f"the first {kept} rx are taken {users} at a time, as placements")
            rx = users
        counts = sorted({network.receivers, users})
        if rx not in counts or tx != network.transmit_antennas or modes < network.modes:
            keys = "antennas" if self.model.channel_antennas else "axes or channel_antennas"
            raise InputError(
                f"expected {' or '.join(map(str, counts))} rx (receivers), "
                f"{network.transmit_antennas} tx (transmit antennas) and at least {network.modes} "
                f"modes, got {rx}, {tx} and {modes}. Set simulator.channel_{keys} to say what it "
                f"holds, or fit the bench to it. It read {self.found['origin']}."
            )
        if modes > network.modes:
            self.notes.append(f"the first {network.modes} modes are used")
            if by_shape and not self.model.channel_antennas:
                self.doubts.insert(
                    0,
                    f"read {self.found['origin']}, but the bench has {network.modes} modes. Name "
                    "the axes with simulator.channel_axes, or set antenna.modes to use them all.",
                )
        self.gains = self.gains[:, : network.receivers, :, : network.modes]

    def fit_taps(self) -> None:
        """Replaces frequency responses by the taps that the simulator applies."""
        if not self.is_response:
            return
        if not (used_power := float(power(self.gains).mean())):
            raise InputError("every gain that the bench would use is zero.")
        self.gains, residual = fitted_taps(self.gains, FIT_ERROR * used_power)
        self.notes.append(
            f"a fit of length {self.gains.shape[4]} misses {residual / used_power:.1%}"
        )
        noise = ESTIMATE_NOISE if self.is_run_channels else 0
        if residual > self.model.channel_fit_error * used_power + noise:
            self.doubts.append(
                f"the simulator's taps miss {residual / used_power:.1%} of its power. Check the "
                'order of its frequencies ("subcarriers" or "fft_bins" in simulator.channel_axes) '
                "and their span. If the rest is noise, raise simulator.channel_fit_error."
            )

    def scale(self, snr_is_set: bool, offsets_db: Real) -> None:
        """Sets the level. The model records it, so that a stored bench means the same later."""
        model, own_snr_db = self.model, self.found.get("snr_db")
        stated = model.channel_scale
        if not stated and own_snr_db is not None:
            model = replace(model, channel_scale="as_given")
        elif not stated and self.is_run_channels and not snr_is_set:
            model, own_snr_db = replace(model, channel_scale="unit"), self.gain_db
        elif not stated and (self.like_a_run or abs(self.gain_db) > MAX_GAIN_DB):
            self.doubts.append(
                f"its mean gain is {self.gain_db:+.0f} dB, so the mean SNR would be "
                f'{model.snr_db + self.gain_db:z.0f} dB. Set simulator.channel_scale = "unit" to '
                'run it at simulator.snr_db, or "as_given" to keep its level.'
            )
        if own_snr_db is not None and not stated and not snr_is_set:
            if not -20 <= own_snr_db <= 100:
                raise InputError(
                    f"its SNR of {own_snr_db:g} dB is out of the simulator's range. Set "
                    'simulator.channel_scale = "unit".'
                )
            model = replace(model, snr_db=float(own_snr_db), snr_as_measured=True)
            self.notes.append("its own SNR is used")
        if model.channel_scale == "unit":
            if self.gain_db <= -300:
                raise InputError("its gains are too small to scale.")
            self.gains = self.gains / math.sqrt(self.mean_power)
            self.notes.append(f"scaled by {-self.gain_db:+.1f} dB; mean SNR {model.snr_db:.1f} dB")
        else:
            self.notes.append(f"gains as given; mean SNR {model.snr_db + self.gain_db:.1f} dB")
        if own_snr_db is not None and offsets_db.any():
            self._remove_transmit_gains(offsets_db)
        self.model = model

    def _remove_transmit_gains(self, offsets_db: Real) -> None:
        """A run's channels include its transmit gains, which this bench's own must replace."""
        own_db = self.found.get("gain_offsets_db")
        if own_db is not None and own_db.size == offsets_db.size and np.isfinite(own_db).all():
            removed_db = np.where(offsets_db != 0, own_db.ravel(), 0)
            self.gains = self.gains * 10 ** (-removed_db / 20)[:, None, None]
            self.notes.append("each transmitter's gain_db replaces the one it was measured with")
        elif not self.model.channel_scale:
            self.doubts.append(
                "a run's channels include its transmit gains, which these do not state, so this "
                "bench's transmitters.N.gain_db may count twice. Remove those keys, or set "
                "simulator.channel_scale to apply them on top."
            )

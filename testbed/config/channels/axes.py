"""Imports arrays as labelled channels, and brings any importer's result into one standard form.

Every importer returns an xarray `DataArray` of gains, whose dimensions have the names of
`simulator.channel_axes`. It may have a coordinate `frequency_hz` or `delay_s`, and has these attrs:

- `origin` describes the source, for the log.
- `doubts` lists the reasons why the file could mean something else, each with its fix.
- `by_shape` is true if the shape alone gave the axes their names.
- `snr_db` and `gain_offsets_db` are what a run's export states, and no other file has them.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray import DataArray

from radio.arrays import Complex, power
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from simulator.settings import ChannelAntennas, Model
from testbed.config.channels import responses
from testbed.config.channels.responses import EXPORT_FORMAT, MAX_TAPS, Band
from testbed.config.files import (
    MAX_VALUES,
    Arrays,
    FileError,
    field_of,
    find,
    listed,
    numbers,
    read_arrays,
)
from testbed.config.typed_table import shown

LINK_AXES = ("placements", "rx", "tx", "modes")
"""`rx` counts receivers and `tx` counts transmit antennas. The two lengths may differ."""

MAX_MAGNITUDE = 1e6
MIN_CORRELATION = 0.7
"""Adjacent points of a frequency response correlate by more than this. Adjacent taps do not."""

LIST_THE_ANTENNAS = (
    "For a matrix of antennas or ports, list the transmit antennas and each receiver's modes in "
    "simulator.channel_antennas, like {tx = [1, 2], rx = [[3, 4], [5, 6]]}."
)
_NAME_THE_LAST_AXIS = (
    'Name the axes with simulator.channel_axes, like ["placements", "rx", "tx", "modes", '
    '"subcarriers"]. "subcarriers" run from low to high, "fft_bins" from 0 Hz upwards, and "taps" '
    "are one sample apart."
)
_FREQUENCIES = ("frequency_hz", "frequencies_hz", "freq_hz", "f_hz")


def import_array_file(path: Path, kind: str, model: Model) -> DataArray:
    """The channels in a numpy, MATLAB or HDF5 file, with the frequencies or delays beside them."""
    arrays = read_arrays(path, kind)
    name = _chosen(arrays, model, "channel_array") or _default_name(arrays, model)
    values = numbers(arrays, name)
    if kind in ("mat", "hdf5"):  # MATLAB drops trailing axes of length one.
        values = values.reshape(values.shape + (1,) * (len(model.channel_axes) - values.ndim))
    real = {
        key: entry
        for key, entry in arrays.items()
        if key != name and not isinstance(entry, str) and entry.dtype.kind in "iuf"
    }
    beside = {key: real[key] for key in real if key.rpartition(".")[0] == name.rpartition(".")[0]}
    frequencies = _chosen(arrays, model, "channel_frequency")
    frequencies = frequencies or next((k for k in beside if field_of(k) in _FREQUENCIES), None)
    delays = _chosen(arrays, model, "channel_delays")
    scalars = {key: entry.item() for key, entry in real.items() if entry.size == 1}
    has_snr = scalars.get("format") == EXPORT_FORMAT and "snr_db" in scalars
    exported = values.ndim == 5 and (has_snr or arrays.keys() == {"h", "snr_db"})
    found = import_array(
        values,
        model,
        "an array" if kind == "npy" else f"the array {shown(name)}",
        (*LINK_AXES, "taps") if exported and values.shape[4] <= MAX_TAPS else (),
        numbers(arrays, frequencies).real.astype(float).ravel() if frequencies else None,
        numbers(arrays, delays).real if delays else None,
    )
    if has_snr:
        found.attrs |= {"snr_db": scalars["snr_db"], "gain_offsets_db": real.get("gain_offsets_db")}
    elif "snr_db" in scalars:
        found.attrs["origin"] += (
            f" (its snr_db of {scalars['snr_db']:.1f} applies only if you set simulator.snr_db)"
        )
    unread: Arrays = {key: entry for key, entry in beside.items() if _may_label(key, entry, found)}
    if unread and not found.coords and (found.by_shape or "subcarriers" in found.dims):
        found.attrs["doubts"] = (
            f"beside the gains it holds {listed(unread)}. Name frequencies in Hz with "
            "simulator.channel_frequency, or delays in seconds with simulator.channel_delays. "
            "If it is neither, set simulator.channel_axes, or save the gains alone.",
            *found.doubts,
        )
    return found


def import_array(
    values: NDArray[Any],
    model: Model,
    origin: str = "an array",
    known_axes: tuple[str, ...] = (),
    frequency_hz: NDArray[Any] | None = None,
    delays_s: NDArray[Any] | None = None,
) -> DataArray:
    """Labels an array with the model's axes, or the `known_axes`, or those its shape implies."""
    named = model.channel_axes or known_axes
    axes = named or _axes_by_shape(values.shape, model, frequency_hz, delays_s is not None)
    # Spare axes of length one are dropped, the last ones first.
    single = [axis for axis, length in enumerate(values.shape) if length == 1]
    if not 0 <= (spare := values.ndim - len(axes)) <= len(single) or not values.size:
        raise FileError(
            f"simulator.channel_axes names {len(axes)} axes, but the shape is {values.shape}."
        )
    attrs = {"origin": origin, "doubts": (), "by_shape": not named}
    found = DataArray(values.squeeze(tuple(single[::-1][:spare])), dims=axes, attrs=attrs)
    axis = next((axis for axis in ("subcarriers", "fft_bins") if axis in axes), None)
    if frequency_hz is not None and axis:
        if frequency_hz.size == found.sizes[axis]:
            found.coords["frequency_hz"] = axis, frequency_hz
        elif frequency_hz.size > 1 or model.channel_frequency:
            raise FileError(f"has {found.sizes[axis]} {axis}, but {frequency_hz.size} frequencies.")
    elif model.channel_frequency and frequency_hz is not None:
        raise FileError(f"has frequencies, but no axis for them. {_NAME_THE_LAST_AXIS}")
    if ("paths" in axes) != (delays_s is not None):
        raise FileError(
            'simulator.channel_delays and the axis "paths" of simulator.channel_axes go together.'
        )
    if delays_s is not None:
        found.coords["delay_s"] = _labelled_delays(delays_s, found)
    if not named and "taps" in axes and _looks_like_frequencies(values):
        doubt = f"its {values.shape[4]} taps look like frequencies. {_NAME_THE_LAST_AXIS}"
        found.attrs["doubts"] = (doubt,)
    return found


def standard_form(found: DataArray, model: Model, band: Band) -> DataArray:
    """Checked complex gains over `LINK_AXES`, and then `taps` or the band's 52 `subcarriers`."""
    if model.channel_antennas:
        found = _between_antennas(found, model.channel_antennas)
    sizes = ", ".join(f"{length} {axis}" for axis, length in found.sizes.items())
    attrs: dict[str, Any] = found.attrs | {"origin": f"{found.origin} as {sizes}"}
    last = next((axis for axis in found.dims if axis not in LINK_AXES), "taps")
    axes = (*LINK_AXES, last)
    found = found.expand_dims([axis for axis in axes if axis not in found.dims]).transpose(*axes)
    _check_values(found.values, model.channel_real)
    gains = np.asarray(found.values, complex)
    if not (gains.imag.any() or model.channel_real):
        attrs["doubts"] += (
            "every gain is real, so the phases are missing. Save complex gains, or set "
            "simulator.channel_real = true if the channels are truly real.",
        )
    if last == "taps":
        if gains.shape[4] > MAX_TAPS:
            raise FileError(f"expected at most {MAX_TAPS} taps, got {gains.shape[4]}.")
        return DataArray(gains, dims=axes, attrs=attrs)
    if gains[..., 0].size * SUBCARRIERS.size > MAX_VALUES:
        raise FileError(f"over the limit of {MAX_VALUES:,} values on 52 subcarriers. Save a part.")
    if last == "paths":
        gains = responses.of_paths(gains, found.delay_s.broadcast_like(found).values, band)
    elif "frequency_hz" in found.coords:
        attrs["origin"] += f", taken at {band.carrier_hz / 1e6:g} MHz"
        attrs["doubts"] += responses.undersampling([(gains, found.frequency_hz.values)], band)
        gains = responses.on_subcarriers(gains, found.frequency_hz.values, band)
    elif last == "fft_bins" and gains.shape[4] == FFT_SIZE:
        gains = gains[..., SUBCARRIERS]
    elif last == "fft_bins":
        bins_hz = np.fft.fftfreq(gains.shape[4], 1 / band.sample_rate_hz)
        gains = responses.on_subcarriers(gains, bins_hz, band)
    else:
        gains = responses.on_subcarriers(gains, None, band)
    return DataArray(gains, dims=(*LINK_AXES, "subcarriers"), attrs=attrs)


def _chosen(arrays: Arrays, model: Model, key: str) -> str | None:
    """The entry that a key of the model names, if that key is set."""
    wanted = getattr(model, key)
    return find(arrays, wanted, f" Set simulator.{key} to one of them.") if wanted else None


def _default_name(arrays: Arrays, model: Model) -> str:
    """h or H, or else the only array with enough axes to be channels."""
    for name in ("h", "H"):
        if name in arrays:
            return name
    fewest, delays = 2 if model.channel_antennas else 3, _chosen(arrays, model, "channel_delays")
    candidates: Arrays = {
        name: entry
        for name, entry in arrays.items()
        if not isinstance(entry, str) and entry.ndim >= fewest and name != delays
        if entry.ndim > 2 or min(entry.shape) > 1  # MATLAB gives scalars and vectors two axes.
    }
    if len(candidates) > 1:
        raise FileError(
            f"has several arrays that may be channels: {listed(candidates)}. Name one with "
            "simulator.channel_array, or name the paths' delays with simulator.channel_delays."
        )
    if not candidates:
        raise FileError(
            f"expected an array of numbers with axes for rx, tx and modes, but found "
            f"{listed(arrays)}. {LIST_THE_ANTENNAS}"
        )
    return next(iter(candidates))


def _axes_by_shape(
    shape: tuple[int, ...], model: Model, frequency_hz: NDArray[Any] | None, has_delays: bool
) -> tuple[str, ...]:
    """The documented order of axes, for the shapes in which the last axis has only one meaning."""
    links = LINK_AXES[:3] if model.channel_antennas else LINK_AXES
    lengths = (SUBCARRIERS.size, 0 if frequency_hz is None else frequency_hz.size)
    if not len(links) - 1 <= len(shape) <= len(links) + 1 or min(shape) < 1:
        raise FileError(
            f"expected an array of shape ([placements,] {', '.join(links[1:])}), got {shape}. "
            f"Name the axes with simulator.channel_axes. {LIST_THE_ANTENNAS}"
        )
    if len(shape) <= (2 if model.channel_antennas else 4):
        return links[-len(shape) :]
    if has_delays:
        return (*links, "paths")[-len(shape) :]
    if shape[-1] in lengths and (shape[-1] > 1 or model.channel_antennas):
        return (*links, "subcarriers")[-len(shape) :]
    if shape[-1] <= MAX_TAPS and not model.channel_antennas:
        return (*links, "taps")
    raise FileError(
        f"the last axis of {shape} is unnamed, and a link has at most {MAX_TAPS} taps. If the "
        "file lists its frequencies or its paths' delays, name that array with "
        f"simulator.channel_frequency or simulator.channel_delays. {_NAME_THE_LAST_AXIS}"
    )


def _may_label(name: str, entry: NDArray[Any], found: DataArray) -> bool:
    """Whether an array beside the gains could be their frequencies or delays, by name or size."""
    count = found.sizes.get("subcarriers") or found.sizes.get("taps") or 1
    indices = (np.arange(count), np.arange(count) + 1, np.arange(count) - count // 2, SUBCARRIERS)
    if entry.size > 1 and re.search("freq|delay|^(f|tau)(_|$)", field_of(name)):
        return True
    is_index = any(np.array_equal(entry.ravel(), each) for each in indices)
    return count > 1 and entry.size in (count, found.size) and not is_index


def _labelled_delays(delays_s: NDArray[Any], found: DataArray) -> DataArray:
    """Each gain has a delay of its own, or shares one with the other modes or with all links."""
    for axes in (found.dims, [axis for axis in found.dims if axis != "modes"], ["paths"]):
        shape = [found.sizes[axis] for axis in axes]
        if tuple(length for length in shape if length > 1) == delays_s.squeeze().shape:
            return DataArray(delays_s.reshape(shape), dims=axes)
    raise FileError(f"has gains of shape {found.shape}, but delays of shape {delays_s.shape}.")


def _between_antennas(found: DataArray, antennas: ChannelAntennas) -> DataArray:
    """The links between the listed antennas of a matrix. Its `rx` axis becomes `rx` and `modes`."""
    if found.sizes.get("modes", 1) > 1:
        raise FileError("has an axis of modes, so simulator.channel_antennas does not apply.")
    for axis, highest in (("tx", max(antennas.tx)), ("rx", max(map(max, antennas.rx)))):
        if highest > found.sizes[axis]:
            raise FileError(
                f"simulator.channel_antennas.{axis} names antenna {highest}, but the file's "
                f"{axis} axis has {found.sizes[axis]}."
            )
    rx = DataArray(np.array(antennas.rx) - 1, dims=("rx", "modes"))
    return found.isel(modes=0, missing_dims="ignore").isel(rx=rx, tx=np.array(antennas.tx) - 1)


def _looks_like_frequencies(taps: Complex) -> bool:
    """Whether the last axis has even power and correlated neighbours, like a frequency response."""
    profile = power(taps).mean(axis=(0, 1, 2, 3))
    if len(profile) < 2 or profile.min() < profile.max() / 2:
        return False
    lag_one = (taps[..., 1:] * taps[..., :-1].conj()).sum(axis=(3, 4))
    # Adding magnitudes allows each link its own delay. With few taps a single link correlates by
    # chance, so the links are then added coherently.
    correlation = np.abs(lag_one).sum() if len(profile) > 4 else np.abs(lag_one.sum())
    return bool(correlation > MIN_CORRELATION * power(taps[..., 1:]).sum())


def _check_values(gains: NDArray[Any], truly_real: bool) -> None:
    if gains.dtype.kind not in "iufc":
        raise FileError(f"expected it to hold numbers, but it holds {gains.dtype}.")
    if not gains.any():
        raise FileError("every gain in h is zero, so no signal would reach a receiver.")
    if gains.dtype.kind != "c" and not truly_real:
        if gains.shape[4] == 2:
            raise FileError(
                "h is real and its last axis has length 2, which may be I and Q or two taps. Save "
                "h[..., 0] + 1j * h[..., 1] for I and Q, or set simulator.channel_real for taps."
            )
        if (gains < 0).all():
            raise FileError(
                "every value is real and negative, like levels in dB. Save complex gains."
            )
    invalid = ~(np.abs(gains) <= MAX_MAGNITUDE)
    if invalid.any():
        first = np.unravel_index(invalid.argmax(), invalid.shape)
        placement, receiver, antenna, mode = (int(index) + 1 for index in first[:4])
        raise FileError(
            f"expected finite gains (no NaN or inf) of at most {MAX_MAGNITUDE:g}, but placement "
            f"{placement}, rx {receiver}, tx {antenna}, mode {mode} is {gains[first]}."
        )

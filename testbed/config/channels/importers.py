"""Turns a file, a folder or an array into one labelled array of channels, or refuses it.

Every importer returns an xarray `DataArray` of gains, whose dimensions have the names of
`simulator.channel_axes`. It may have a coordinate `frequency_hz` or `delay_s`, and has these attrs:

- `origin` describes the source, for the log.
- `doubts` lists the reasons why the file could mean something else, each with its fix.
- `by_shape` is true if the shape alone gave the axes their names.
- `snr_db` and `gain_offsets_db` are what a run's export states, and no other file has them.
"""

import io
import os
import re
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray import DataArray, concat

from radio.arrays import Complex, Real, power
from radio.frame.ofdm import SUBCARRIERS
from simulator.settings import ChannelAntennas, Model
from testbed.config import files
from testbed.config.channels import responses
from testbed.config.channels.responses import EXPORT_FORMAT, MAX_TAPS, Band
from testbed.config.files import MAX_VALUES, Arrays, Column
from testbed.errors import InputError

MAX_MAGNITUDE = 1e6
MAX_FOLDER_MEGABYTES = 128
MAX_TOUCHSTONE_MEGABYTES = 4
MIN_CORRELATION = 0.7
"""Adjacent points of a frequency response correlate by more than this. Adjacent taps do not."""

LINK_AXES = ("placements", "rx", "tx", "modes")

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_SECONDS = {"s": 1.0, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
_RADIANS = {"deg": np.pi / 180, "degrees": np.pi / 180, "rad": 1.0, "radians": 1.0}
_UNITS = _HERTZ | _SECONDS | _RADIANS
_NAMES = {
    "placements": ("placement", "placements", "position", "pos"),
    "rx": ("rx", "receiver"),
    "tx": ("tx", "transmitter"),
    "modes": ("mode", "modes"),
    "taps": ("tap", "path"),
    "subcarriers": ("subcarrier",),
    "fft_bins": ("fft_bin",),
    "frequency": tuple(f"{name}_{unit}" for name in ("frequency", "freq", "f") for unit in _HERTZ),
    "delay": tuple(f"{name}_{unit}" for name in ("delay", "tau") for unit in _SECONDS),
    "re": ("re", "real", "i"),
    "im": ("im", "imag", "imaginary", "q"),
    "h": ("h", "gain"),
    "mag": ("mag", "magnitude", "abs"),
    "mag_db": ("mag_db", "magnitude_db", "abs_db", "gain_db", "db"),
    "phase": tuple(f"phase_{unit}" for unit in _RADIANS),
    "angle": ("angle_deg", "angle_rad", "deg", "rad"),
}
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in names}
_FREQUENCY_ARRAYS = ("frequency_hz", "frequencies_hz", "freq_hz", "f_hz")
_TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.I)
_PLACEMENT_FILE = re.compile(r"\.(np[yz]|mat|h5|hdf5|csv|tsv)", re.I)

_LINK_EXAMPLE = "rx1_tx2_mode1.s2p, or placement3_rx1_tx2_mode1.s2p"
_LIST_THE_ANTENNAS = (
    "For a matrix of antennas or ports, list the transmit antennas and each receiver's modes in "
    "simulator.channel_antennas, like {tx = [1, 2], rx = [[3, 4], [5, 6]]}."
)
_NAME_THE_AXES = (
    'Name the axes with simulator.channel_axes, like ["placements", "rx", "tx", "modes", '
    '"subcarriers"]. "subcarriers" run from low to high, "fft_bins" from 0 Hz upwards, and "taps" '
    "are one sample apart."
)
_NAME_THE_LABELS = (
    "Name an array of frequencies in Hz with simulator.channel_frequency, or of delays in seconds "
    "with simulator.channel_delays."
)


def import_channels(source: Path | NDArray[Any], model: Model, band: Band) -> DataArray:
    """Complex gains over `LINK_AXES`, and then `taps` or the band's 52 `subcarriers`."""
    if isinstance(source, np.ndarray):
        found = _array(source, model, model.channel_axes, "an array")
    elif source.is_dir():
        names = _files_in(source)
        if not _TOUCHSTONE.fullmatch(names[0].suffix):
            return _placement_folder(source, names, model, band)
        found = _touchstone_folder(source, names, band)
    elif kind := files.array_format(source):
        found = _array_file(files.read_arrays(source, kind), kind, model)
    elif model.channel_frequency or model.channel_delays:
        raise InputError("simulator.channel_frequency and channel_delays name arrays, not columns.")
    elif _TOUCHSTONE.fullmatch(source.suffix):
        found = _touchstone_ports(source, model.channel_antennas)
    else:
        found = _table(source)
    if model.channel_antennas:
        found = _between_antennas(found, model.channel_antennas)
    return _standard_form(found, model.channel_real, band)


def _between_antennas(found: DataArray, antennas: ChannelAntennas) -> DataArray:
    """The links between the listed antennas of a matrix. Its `rx` axis becomes `rx` and `modes`."""
    if found.sizes.get("modes", 1) > 1:
        raise InputError("has an axis of modes, so simulator.channel_antennas does not apply.")
    rx, tx = DataArray(np.array(antennas.rx), dims=("rx", "modes")), np.array(antennas.tx)
    if rx.max() > found.sizes["rx"] or tx.max() > found.sizes["tx"]:
        raise InputError(
            f"has {found.sizes['rx']} rx and {found.sizes['tx']} tx antennas, but "
            "simulator.channel_antennas names a higher one."
        )
    return found.isel(modes=0, missing_dims="ignore").isel(rx=rx - 1, tx=tx - 1)


def _standard_form(found: DataArray, truly_real: bool, band: Band) -> DataArray:
    sizes = ", ".join(f"{length} {axis}" for axis, length in found.sizes.items())
    attrs: dict[str, Any] = found.attrs | {"origin": f"{found.origin} as {sizes}"}
    last = next((axis for axis in found.dims if axis not in LINK_AXES), "taps")
    axes = (*LINK_AXES, last)
    found = found.expand_dims([axis for axis in axes if axis not in found.dims]).transpose(*axes)
    gains = found.values.astype(complex)
    if (invalid := np.argwhere(~(np.abs(gains) <= MAX_MAGNITUDE))).size:
        raise InputError(
            f"expected finite gains of at most {MAX_MAGNITUDE:g}, but "
            f"{_link(LINK_AXES, invalid[0, :4] + 1)} is {gains[tuple(invalid[0])]}."
        )
    if not gains.any():
        raise InputError("every gain is zero, so no signal would reach a receiver.")
    if not (gains.imag.any() or truly_real):
        attrs["doubts"].append(
            "every gain is real, like magnitudes, levels in dB, or I and Q on an axis. Save "
            "complex gains, or set simulator.channel_real = true if the channels are truly real."
        )
    if last == "taps":
        if gains.shape[4] > MAX_TAPS:
            raise InputError(f"expected at most {MAX_TAPS} taps, got {gains.shape[4]}.")
        return DataArray(gains, dims=axes, attrs=attrs)
    if gains[..., 0].size * SUBCARRIERS.size > MAX_VALUES:
        raise InputError(f"over the limit of {MAX_VALUES:,} values on 52 subcarriers. Save a part.")
    if last == "paths":
        gains = responses.of_paths(gains, found.delay_s.broadcast_like(found).values, band)
    elif "frequency_hz" in found.coords:
        attrs["origin"] += f", taken at {band.carrier_hz / 1e6:g} MHz"
        attrs["doubts"] += responses.undersampling([(gains, found.frequency_hz.values)], band)
        gains = responses.on_subcarriers(gains, found.frequency_hz.values, band)
    else:
        gains = responses.of_bins(gains, last == "fft_bins", band)
    return DataArray(gains, dims=(*LINK_AXES, "subcarriers"), attrs=attrs)


def _array_file(arrays: Arrays, kind: str, model: Model) -> DataArray:
    """The channels in a numpy, MATLAB or HDF5 file, with the frequencies or delays beside them."""
    name, frequencies, delays = (
        getattr(model, key) and files.find(arrays, getattr(model, key), f" Set simulator.{key}.")
        for key in ("channel_array", "channel_frequency", "channel_delays")
    )
    name = name or _default_name({k: a for k, a in arrays.items() if k != delays}, model)
    values, axes = arrays[name], tuple[str, ...](model.channel_axes)
    real = {key: a for key, a in arrays.items() if key != name and a.dtype.kind in "iuf"}
    beside = {key: real[key] for key in real if key.rpartition(".")[0] == name.rpartition(".")[0]}
    scalars = {key: a.item() for key, a in real.items() if a.size == 1}
    has_snr = scalars.get("format") == EXPORT_FORMAT and "snr_db" in scalars
    is_export = has_snr or arrays.keys() == {"h", "snr_db"}
    if is_export and values.ndim == 5 and values.shape[4] <= MAX_TAPS:
        axes = axes or (*LINK_AXES, "taps")
    if kind != "numpy":  # MATLAB drops trailing axes of length one.
        values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
    listed = frequencies or next((k for k in beside if files.field_of(k) in _FREQUENCY_ARRAYS), "")
    frequency_hz = arrays[listed].real.astype(float).ravel() if listed else None
    delays_s = arrays[delays].real if delays else None
    found = _array(values, model, axes, f"the array {name!r}", frequency_hz, delays_s)
    if has_snr:
        found.attrs |= {"snr_db": scalars["snr_db"], "gain_offsets_db": real.get("gain_offsets_db")}
    elif "snr_db" in scalars:
        note = f" (its snr_db of {scalars['snr_db']:.1f} applies only if you set simulator.snr_db)"
        found.attrs["origin"] += note
    unread = {key: entry for key, entry in beside.items() if _may_label(key, entry, found)}
    if unread and not found.coords and (not axes or "subcarriers" in axes or "fft_bins" in axes):
        doubt = f"beside the gains it holds {files.listed(unread)}. {_NAME_THE_LABELS}"
        found.doubts.insert(0, f"{doubt} If it is neither, save the gains alone.")
    return found


def _default_name(arrays: Arrays, model: Model) -> str:
    """h or H, or else the only array with enough axes to be channels."""
    if "h" in arrays or "H" in arrays:
        return files.find(arrays, "h" if "h" in arrays else "H")
    names = [
        name
        for name, entry in arrays.items()
        # MATLAB gives scalars and vectors two axes, so those are not matrices of antennas.
        if entry.ndim > 2 or (model.channel_antennas and entry.squeeze().ndim == 2)
    ]
    if len(names) != 1:
        raise InputError(
            f"expected one array with axes for rx, tx and modes, but found {files.listed(arrays)}. "
            "Name it with simulator.channel_array, or any delays with simulator.channel_delays. "
            + _LIST_THE_ANTENNAS
        )
    return names[0]


def _may_label(name: str, entry: NDArray[Any], found: DataArray) -> bool:
    """Whether an array beside the gains could be their frequencies or delays, by name or size."""
    if entry.size > 1 and re.search("freq|delay|^(f|tau)(_|$)", files.field_of(name)):
        return True
    count = next((length for axis, length in found.sizes.items() if axis not in LINK_AXES), 1)
    indices = (np.arange(count), np.arange(count) + 1, np.arange(count) - count // 2, SUBCARRIERS)
    is_index = any(np.array_equal(entry.ravel(), each) for each in indices)
    return count > 1 and entry.size in (count, found.size) and not is_index


def _array(
    values: NDArray[Any],
    model: Model,
    named: tuple[str, ...],
    origin: str,
    frequency_hz: Real | None = None,
    delays_s: Real | None = None,
) -> DataArray:
    """Labels an array with the `named` axes, or else with those that its shape implies."""
    if not 0 < values.size <= MAX_VALUES or values.dtype.kind not in "iufc":
        raise InputError(f"expected 1 to {MAX_VALUES:,} numbers, got {values.size} {values.dtype}.")
    axes = named or _axes_by_shape(values.shape, model, frequency_hz, delays_s is not None)
    # Spare axes of length one are dropped, the last ones first.
    single = [axis for axis, length in enumerate(values.shape) if length == 1][::-1]
    if not 0 <= (spare := values.ndim - len(axes)) <= len(single):
        raise InputError(
            f"simulator.channel_axes names {len(axes)} axes, but it is {values.shape}."
        )
    attrs = {"origin": origin, "doubts": [], "by_shape": not named}
    found = DataArray(values.squeeze(tuple(single[:spare])), dims=axes, attrs=attrs)
    if frequency_hz is not None:
        axis = "fft_bins" if "fft_bins" in axes else "subcarriers"
        if frequency_hz.size == found.sizes.get(axis):
            found.coords["frequency_hz"] = axis, frequency_hz
        elif model.channel_frequency or (axis in axes and frequency_hz.size > 1):
            raise InputError(
                f"has {frequency_hz.size} frequencies, but no axis for them. {_NAME_THE_AXES}"
            )
    if ("paths" in axes) != (delays_s is not None):
        raise InputError('simulator.channel_delays and "paths" in channel_axes go together.')
    if delays_s is not None:
        found.coords["delay_s"] = _labelled_delays(delays_s, found)
    if not named and "taps" in axes and _looks_like_frequencies(values):
        found.doubts.append(f"its {values.shape[4]} taps look like frequencies. {_NAME_THE_AXES}")
    return found


def _axes_by_shape(
    shape: tuple[int, ...], model: Model, frequency_hz: Real | None, has_delays: bool
) -> tuple[str, ...]:
    """The documented order of axes, for the shapes in which the last axis has only one meaning."""
    links = LINK_AXES[:3] if model.channel_antennas else LINK_AXES
    lengths = (SUBCARRIERS.size, 0 if frequency_hz is None else frequency_hz.size)
    if not len(links) - 1 <= len(shape) <= len(links) + 1:
        raise InputError(
            f"expected an array of shape ([placements,] {', '.join(links[1:])}), got {shape}. "
            f"Name the axes with simulator.channel_axes. {_LIST_THE_ANTENNAS}"
        )
    if len(shape) <= (2 if model.channel_antennas else 4):
        return links[-len(shape) :]
    if has_delays:
        return (*links, "paths")[-len(shape) :]
    if shape[-1] in lengths and (shape[-1] > 1 or model.channel_antennas):
        return (*links, "subcarriers")[-len(shape) :]
    if shape[-1] <= MAX_TAPS and not model.channel_antennas:
        return (*links, "taps")
    raise InputError(f"the last axis of {shape} is unnamed. {_NAME_THE_LABELS} {_NAME_THE_AXES}")


def _labelled_delays(delays_s: Real, found: DataArray) -> DataArray:
    """Each gain has a delay of its own, or shares one with the other modes or with all links."""
    for axes in (found.dims, [axis for axis in found.dims if axis != "modes"], ["paths"]):
        shape = [found.sizes[axis] for axis in axes]
        if tuple(length for length in shape if length > 1) == delays_s.squeeze().shape:
            return DataArray(delays_s.reshape(shape), dims=axes)
    raise InputError(f"has gains of shape {found.shape}, but delays of shape {delays_s.shape}.")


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


def _table(path: Path) -> DataArray:
    """A CSV table with one gain in each row."""
    columns = _known_columns(path)
    gains, origin, doubts = _gains(columns)
    labels = {axis: _link_labels(columns[axis], axis) for axis in LINK_AXES if axis in columns}
    last = next((axis for axis in ("taps", "subcarriers", "fft_bins") if axis in columns), None)
    coords: dict[str, Any] = {}
    if "frequency" in columns and last != "taps":
        labels["subcarriers"] = _in_si_units(columns["frequency"])
        coords["frequency_hz"] = "subcarriers", np.unique(labels["subcarriers"])
    elif last == "taps" and "delay" in columns:
        labels["paths"] = columns[last].integers()
    elif last and columns[last].name == "path":
        raise InputError("its paths have no delays. Add a column delay_ns, or call the column tap.")
    elif last:
        labels[last] = columns[last].integers()
    rows = _arranged(labels, [f"line {line}" for line in columns["rx"].lines])
    if "paths" in labels:
        coords["delay_s"] = list(labels), _in_si_units(columns["delay"])[rows]
    if labels["modes"].dtype.kind == "U":
        origin += f", whose first mode is {min(labels['modes'].tolist(), key=_natural_order)!r},"
    attrs = {"origin": f"a table of {origin}", "doubts": doubts}
    return DataArray(gains[rows], coords, list(labels), attrs=attrs)


def _known_columns(path: Path) -> dict[str, Column]:
    """A table's columns by their meaning. A first row without digits holds their units."""
    text, links = files.read_text(path), {"rx", "tx", "modes"}
    columns = files.csv_columns(text, lambda names: links <= set(map(_MEANINGS.get, names)))
    if not columns:
        raise InputError(
            "not a .npz, .npy or MATLAB file, nor a table whose header names rx, tx and mode. "
            "Save it with numpy.savez('channels.npz', h=h), or as CSV under rx,tx,mode,re,im."
        )
    has_units = columns[0].cells[1:] and not any(re.search(r"\d|#", c.cells[0]) for c in columns)
    known: dict[str, Column] = {}
    for column in columns:
        name = column.name
        if has_units:
            unit = re.match(f"db|deg|rad|({'|'.join(_UNITS)})$", files.column_name(column.cells[0]))
            name += f"_{unit[0]}" if unit and f"_{unit[0]}" not in f"_{name}" else ""
            column = replace(column, name=name, cells=column.cells[1:], lines=column.lines[1:])
        if name in ("phase", "frequency", "freq", "delay"):
            raise InputError(f"{name} has no unit. Write phase_deg, frequency_hz or delay_ns.")
        if (meaning := _MEANINGS.get(name)) and known.setdefault(meaning, column) is not column:
            raise InputError(f"two columns give {meaning}: {known[meaning].name} and {name}.")
    return known


def _in_si_units(column: Column) -> Real:
    return column.reals() * _UNITS[column.name.rpartition("_")[2]]


def _gains(columns: dict[str, Column]) -> tuple[Complex, str, list[str]]:
    """Each row's gain, the columns that it came from, and any doubts about those columns."""
    if "re" in columns and "im" in columns:
        return columns["re"].reals() + 1j * columns["im"].reals(), "re and im", []
    if "h" in columns and "phase" not in columns:
        return columns["h"].numbers(), "complex numbers", []
    level, linear, doubts = columns.get("mag_db"), columns.get("mag"), []
    size, phase = level or linear, columns.get("phase") or columns.get("angle")
    if not (size and phase):
        raise InputError(
            "the magnitudes or the phases are missing. Give the gains in columns re and im, or "
            "mag_db and phase_deg, or h."
        )
    magnitude = 10 ** (size.reals() / 20) if level else size.reals()
    if linear:
        linear.check(~(linear.reals() < 0), "is negative. For dB, call the column mag_db.")
        if not np.allclose(magnitude, linear.reals(), 0.02, magnitude.max() / 1e3):
            doubts.append(f"{size.name} and {linear.name} give different magnitudes. Rename one.")
    if "phase" not in columns:
        doubts.append(
            f"the phases are missing. If {phase.name} is the phase, and not an azimuth, call it "
            "phase_deg or phase_rad."
        )
    return magnitude * np.exp(1j * _in_si_units(phase)), f"{size.name} and {phase.name}", doubts


def _link_labels(column: Column, axis: str) -> NDArray[Any]:
    """Numbers, or names such as ANT2. Those of rx and tx must be numbered, which pairs them."""
    if not all(cell[:1].isalpha() for cell in column.cells):
        return column.integers()
    if axis in ("placements", "modes"):
        return np.char.lower(column.cells)
    return replace(column, cells=[re.sub(r"^\D+(?=\d)", "", c) for c in column.cells]).integers()


def _natural_order(name: object) -> list[Any]:
    """A sort key that puts place2 before place10."""
    parts = re.split(r"(\d{1,18})", str(name).casefold())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]


def _link(axes: Any, indices: Any) -> str:
    return ", ".join(f"{axis.removesuffix('s')} {n}" for axis, n in zip(axes, indices, strict=True))


def _arranged(labels: dict[str, NDArray[Any]], sources: list[str]) -> NDArray[np.intp]:
    """The index of each of n gains, in an array with one axis for each of the `labels` (n,).

    Receivers, transmit antennas, modes and taps count from 0 or from 1, without a gap. Other labels
    only give an order. `sources` (n,) name each gain's line or file, for messages.
    """
    axes: list[Any] = []
    for axis, values in labels.items():
        if values.dtype.kind == "U":
            axes.append(sorted(set(values.tolist()), key=_natural_order))
        elif axis in ("placements", "subcarriers", "paths"):
            axes.append(np.unique(values).tolist())
        elif 0 <= values.min() <= values.max() <= len(values):
            axes.append(range(min(1, values.min()), values.max() + 1))
        else:
            raise InputError(f"has {axis} {values.min()} to {values.max()}. Count from 0 or 1.")
    rows: dict[tuple[Any, ...], int] = {}
    for row, key in enumerate(zip(*(values.tolist() for values in labels.values()), strict=True)):
        if (first := rows.setdefault(key, row)) != row:
            places = f"{sources[first]} and {sources[row]}"
            raise InputError(f"{_link(labels, key)} is given twice, in {places}. Keep one.")
    if missing := next((key for key in product(*axes) if key not in rows), None):
        raise InputError(f"{_link(labels, missing)} is missing. Every link needs a gain.")
    return np.reshape([rows[key] for key in product(*axes)], [len(axis) for axis in axes])


def _files_in(folder: Path) -> list[Path]:
    """The Touchstone files in a folder and its subfolders, or else its other files of data."""
    paths = [path for path in (*folder.glob("*"), *folder.glob("*/*")) if path.is_file()]
    names = sorted((path.relative_to(folder) for path in paths), key=_natural_order)
    if Path("channels.npz") in names and Path("bench.toml") in names:
        raise InputError(f"is a run's folder. For its channels, name {folder / 'channels.npz'}.")
    visible = [name for name in names if not re.search(r"(^|/)(\.|__)", name.as_posix())]
    names = [name for name in visible if _TOUCHSTONE.fullmatch(name.suffix)]
    names = names or [name for name in visible if _PLACEMENT_FILE.fullmatch(name.suffix)]
    if (
        not 0
        < sum((folder / name).stat().st_size for name in names)
        <= MAX_FOLDER_MEGABYTES * 2**20
    ):
        raise InputError(f"has no channel files, or over the limit of {MAX_FOLDER_MEGABYTES} MB.")
    return names


def _placement_folder(folder: Path, names: list[Path], model: Model, band: Band) -> DataArray:
    """One file for each placement. Their names differ only in their numbers."""
    stem = os.path.commonprefix([str(name).lower() for name in names])  # noqa: RUF071
    patterns = {re.sub(r"\d+", "1", str(name).lower()) for name in names}
    if len(patterns) != 1 or re.search(r"(rx|tx|mode|user|receiver|transmitter)\W?_?\d*$", stem):
        raise InputError(
            "expected one file for each placement, like place1.mat and place2.mat, and no other "
            f"files of data. Or name a Touchstone file for each link, like {_LINK_EXAMPLE}."
        )
    parts: list[DataArray] = []
    for name in names:
        with files.errors_in(repr(str(name))):
            parts.append(part := import_channels(folder / name, model, band))
            if part.shape[1:] != parts[0].shape[1:] or part.dims != parts[0].dims:
                raise InputError(f"has {part.origin}, but the first file has {parts[0].origin}.")
            if "snr_db" in part.attrs:
                raise InputError("is a run's export, with an SNR of its own. Name it by itself.")
        if part.size * len(names) > MAX_VALUES:
            raise InputError(f"its files are over the limit of {MAX_VALUES:,} values.")
    origin = f"{len(names)} files from {names[0]} to {names[-1]}, the first with {parts[0].origin}"
    doubts = [doubt for part in parts for doubt in part.doubts]
    return concat(parts, "placements").assign_attrs(origin=origin, doubts=doubts)


def _touchstone_folder(folder: Path, names: list[Path], band: Band) -> DataArray:
    """Each file's S21 on the band's subcarriers. A file whose name gives no link is skipped."""
    meanings, links = _MEANINGS | {"p": "placements", "m": "modes"}, {}
    for name in map(str, names):
        parts = re.findall(r"([a-z]+)[-_ =.]?(\d{1,9})", name.lower().rpartition(".")[0])
        link = {meanings.get(word): int(number) for word, number in parts}
        if "rx" in link or "tx" in link:
            links[name] = link
    if not links:
        raise InputError(f"no file's name gives its link. Name the files like {_LINK_EXAMPLE}.")
    axes = LINK_AXES if any("placements" in link for link in links.values()) else LINK_AXES[1:]
    for name, axis in product(links, axes):
        if axis not in links[name]:
            raise InputError(f"{name!r} gives no {_NAMES[axis][0]}. Name it like {_LINK_EXAMPLE}.")
    labels = {axis: np.array([link[axis] for link in links.values()]) for axis in axes}
    order, sweeps, gains = _arranged(labels, list(map(repr, links))), [], []
    for name in links:
        with files.errors_in(repr(name)):
            parameters, frequency_hz = _s_parameters(folder / name)
            if len(parameters) != 2:
                raise InputError("is not a two-port file. Save each link's S21 as .s2p.")
            sweeps.append((parameters[1, 0].copy(), frequency_hz))
            gains.append(responses.on_subcarriers(*sweeps[-1], band))
    origin = f"S21 of {len(links)} Touchstone files at {band.carrier_hz / 1e6:g} MHz"
    if others := [str(name) for name in names if str(name) not in links]:
        origin += f" ({len(others)} skipped, such as {others[0]!r}, whose names give no link)"
    attrs = {"origin": origin, "doubts": responses.undersampling(sweeps, band)}
    return DataArray(np.array(gains)[order], dims=[*axes, "subcarriers"], attrs=attrs)


def _touchstone_ports(path: Path, antennas: ChannelAntennas | None) -> DataArray:
    """One file's S-parameters, as a matrix of antennas."""
    if not antennas:
        raise InputError(f"Name the folder if each file holds one link. {_LIST_THE_ANTENNAS}")
    if both := [port for modes in antennas.rx for port in modes if port in antennas.tx]:
        raise InputError(f"simulator.channel_antennas has port {both[0]} in both tx and rx.")
    parameters, frequency_hz = _s_parameters(path)
    attrs = {"origin": f"a Touchstone file of {len(parameters)} ports", "doubts": []}
    coords = {"frequency_hz": ("subcarriers", frequency_hz)}
    return DataArray(parameters, coords, ("rx", "tx", "subcarriers"), attrs=attrs)


def _s_parameters(path: Path) -> tuple[Complex, Real]:
    """S as (receiving port, sending port, frequencies), and the frequencies."""
    from skrf.io.touchstone import Touchstone  # `Network` would try the file as a pickle first.

    text = re.sub("!.*", "", files.read_text(path, MAX_TOUCHSTONE_MEGABYTES))
    file = io.StringIO(text if "." in text else text.replace(",", "."))
    file.name = f"link{path.suffix.lower()}"
    with files.parsing():
        frequency_hz, parameters = Touchstone(file).get_sparameter_arrays()
        return np.moveaxis(parameters, 0, -1), frequency_hz

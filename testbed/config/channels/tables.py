"""Imports channels whose links are labelled one by one: by a table's rows, or by files' names.

`import_channels` picks the importer for any path. `axes` describes what every importer returns.
"""

import io
import os
import re
import warnings
from collections.abc import Sequence
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray import DataArray, concat

from radio.arrays import Complex, Real
from simulator.settings import Model
from testbed.config.channels.axes import LIST_THE_ANTENNAS, import_array_file, standard_form
from testbed.config.channels.responses import Band, on_subcarriers, undersampling
from testbed.config.files import (
    MAX_VALUES,
    FileError,
    Sheet,
    array_format,
    column_name,
    damaged,
    read_sheet,
    read_text,
)

MAX_ENTRIES = 20_000
MAX_FOLDER_MEGABYTES = 128
MAX_TOUCHSTONE_MEGABYTES = 4
MAX_COUNT = 4096
"""The largest index of a receiver, transmit antenna, mode or tap, which bounds the array's size."""

_LINKS = {
    "placements": ("placement", "placements", "position", "pos"),
    "rx": ("rx", "receiver"),
    "tx": ("tx", "transmitter"),
    "modes": ("mode", "modes"),
}
"""The accepted names of each axis, in a column's header or in a file's name."""

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_SECONDS = {"s": 1.0, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
_COLUMNS = _LINKS | {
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
    "phase": ("phase_deg", "phase_degrees", "phase_rad", "phase_radians"),
    "angle": ("angle_deg", "angle_rad", "deg", "rad"),
}
_MEANINGS = {name: meaning for meaning, names in _COLUMNS.items() for name in names}
_NEEDS_UNIT = {"phase": "deg or phase_rad", "frequency": "hz", "freq": "hz", "delay": "ns"}
_TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.I)
_PLACEMENT_FILE = re.compile(r"\.(np[yz]|mat|h5|hdf5|csv|tsv)", re.I)
_EXAMPLE = "rx1_tx2_mode1.s2p, or placement3_rx1_tx2_mode1.s2p"


def import_channels(path: Path, model: Model, band: Band) -> DataArray:
    """The channels in a file or a folder, in the `standard_form`."""
    if path.is_dir():
        files = _files_in(path)
        if touchstone := [name for name in files if _TOUCHSTONE.fullmatch(name.suffix)]:
            return standard_form(_touchstone_folder(path, touchstone, band), model, band)
        return _placement_folder(path, files, model, band)
    if kind := array_format(path):
        return standard_form(import_array_file(path, kind, model), model, band)
    if model.channel_frequency or model.channel_delays:
        raise FileError(
            "simulator.channel_frequency and channel_delays name arrays, and this is a text file. "
            "In a table, call the column frequency_hz or delay_s."
        )
    found = _touchstone_ports(path, model) if _TOUCHSTONE.fullmatch(path.suffix) else _table(path)
    return standard_form(found, model, band)


def _table(path: Path) -> DataArray:
    """A CSV table with one gain in each row."""
    sheet = read_sheet(path, lambda names: {"rx", "tx", "modes"} <= set(map(_MEANINGS.get, names)))
    if not sheet:
        raise FileError(
            "not a .npz, .npy or MATLAB file, nor a table whose header names rx, tx and mode. "
            "Save it with numpy.savez('channels.npz', h=h), or as CSV under rx,tx,mode,re,im."
        )
    sheet, columns = _with_units(sheet), dict[str, int]()
    for column, name in enumerate(sheet.header):
        if name in _NEEDS_UNIT:
            raise FileError(f"the column {name} has no unit. Call it {name}_{_NEEDS_UNIT[name]}.")
        if name in _MEANINGS and (first := columns.setdefault(_MEANINGS[name], column)) != column:
            raise FileError(
                f"two columns give {_MEANINGS[name]}: {sheet.header[first]} and {name}. Keep one."
            )

    def in_si(meaning: str, units: dict[str, float]) -> Real:
        column = columns[meaning]
        return sheet.reals(column) * units[sheet.header[column].rpartition("_")[2]]

    doubts: list[str] = []
    gains, origin = _gains(sheet, columns, doubts)
    labels = {axis: _labels(sheet, columns[axis], axis) for axis in _LINKS if axis in columns}
    last = next((axis for axis in ("taps", "subcarriers", "fft_bins") if axis in columns), None)
    if "frequency" in columns and last != "taps":
        labels["subcarriers"] = in_si("frequency", _HERTZ)
    elif last == "taps" and "delay" in columns:
        labels["paths"] = sheet.indices(columns[last])
    elif last and sheet.header[columns[last]] == "path":
        raise FileError("its paths have no delays. Add a column delay_ns, or call the column tap.")
    elif last:
        labels[last] = sheet.indices(columns[last])
    rows = _arranged(labels, [f"line {line}" for line in sheet.lines])
    if labels["modes"].dtype.kind == "U":
        origin += f", whose first mode is {min(labels['modes'].tolist(), key=_natural_order)!r},"
    attrs = {"origin": origin, "doubts": tuple(doubts)}
    found = DataArray(gains[rows], dims=list(labels), attrs=attrs)
    if "frequency" in columns and "subcarriers" in labels:
        found.coords["frequency_hz"] = "subcarriers", np.unique(labels["subcarriers"])
    if "paths" in labels:
        found.coords["delay_s"] = found.dims, in_si("delay", _SECONDS)[rows]
    return found


def _with_units(sheet: Sheet) -> Sheet:
    """A first row without digits holds units. They join the names: `phase` and `deg`, phase_deg."""
    if len(sheet.rows) < 2 or re.search(r"\d|#", "".join(sheet.rows[0])):
        return sheet
    header = []
    for name, cell in zip(sheet.header, sheet.rows[0], strict=True):
        unit = re.match(f"db|deg|rad|({'|'.join(_HERTZ | _SECONDS)})$", column_name(cell))
        header.append(f"{name}_{unit[0]}" if unit and f"_{unit[0]}" not in f"_{name}" else name)
    return Sheet(header, sheet.rows[1:], sheet.lines[1:])


def _gains(sheet: Sheet, columns: dict[str, int], doubts: list[str]) -> tuple[Complex, str]:
    """Each row's gain, and the columns that it came from. Adds to `doubts` about those columns."""
    if "re" in columns and "im" in columns:
        return sheet.reals(columns["re"]) + 1j * sheet.reals(columns["im"]), "a table of re and im"
    if "h" in columns and "phase" not in columns:
        return sheet.numbers(columns["h"]), "a table of complex numbers"
    magnitudes: dict[str, Real] = {}
    if (column := columns.get("mag_db")) is not None:
        magnitudes[sheet.header[column]] = 10 ** (sheet.reals(column) / 20)
    if (column := columns.get("mag")) is not None:
        magnitudes[sheet.header[column]] = linear = sheet.reals(column)
        sheet.check(column, ~(linear < 0), "is negative. For dB, call the column mag_db.")
    if not magnitudes:
        raise FileError("expected the gains in columns re and im, or mag_db and phase_deg, or h.")
    (name, magnitude), *others = magnitudes.items()
    if others and not np.allclose(magnitude, others[0][1], rtol=0.02, atol=magnitude.max() / 1e3):
        doubts.append(
            f"the columns {name} and {others[0][0]} give different magnitudes. Rename or remove "
            "the one that is not the channel's."
        )
    missing = f"has magnitudes in {name}, but the phases are missing. They belong in a column "
    missing += "phase_deg or phase_rad."
    if (column := columns.get("phase", columns.get("angle"))) is None:
        raise FileError(missing)
    phase, phases = sheet.header[column], sheet.reals(column)
    if "phase" not in columns:
        doubts.append(f"{missing} Rename {phase} only if it is the phase, and not an azimuth.")
    radians = np.radians(phases) if "deg" in phase else phases
    return np.asarray(magnitude * np.exp(1j * radians)), f"a table of {name} and {phase}"


def _labels(sheet: Sheet, column: int, axis: str) -> NDArray[Any]:
    """A column of numbers, or of names such as ANT2 and ANT4.

    Names of receivers and transmit antennas must be numbered, since the numbers pair them.
    """
    cells = [row[column].casefold() for row in sheet.rows]
    if all(cell[:1].isalpha() for cell in cells):
        if axis in ("placements", "modes"):
            return np.array(cells)
        parts = [re.fullmatch(r"\D+(\d{1,6})", cell) for cell in cells]
        sheet.check(column, [bool(part) for part in parts], "has no number. Count from 0 or 1.")
        return np.array([int(part[1]) for part in parts if part])
    return sheet.indices(column)


def _natural_order(name: object) -> list[Any]:
    """A sort key that puts place2 before place10."""
    parts = re.split(r"(\d{1,18})", str(name).casefold())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]


def _arranged(labels: dict[str, NDArray[Any]], sources: Sequence[str]) -> NDArray[np.intp]:
    """The index of each of n gains, in an array with one axis for each of the `labels` (n,).

    Receivers, transmit antennas, modes and taps count from 0 or from 1, without a gap. Other labels
    only give an order. `sources` (n,) name each gain's line or file, for messages.
    """
    axes: list[Sequence[Any]] = []
    for axis, values in labels.items():
        if values.dtype.kind == "U":
            axes.append(sorted(set(values.tolist()), key=_natural_order))
        elif axis in ("placements", "subcarriers", "paths"):
            axes.append(np.unique(values).tolist())
        elif (stray := values[(values < 0) | (values > MAX_COUNT)]).size:
            raise FileError(f"{axis} {stray[0]} is out of range. Count from 0 or 1 to {MAX_COUNT}.")
        else:
            axes.append(range(min(1, values.min()), values.max() + 1))

    def link(key: tuple[Any, ...]) -> str:
        return ", ".join(f"{a.removesuffix('s')} {n}" for a, n in zip(labels, key, strict=True))

    rows: dict[tuple[Any, ...], int] = {}
    for row, key in enumerate(zip(*(values.tolist() for values in labels.values()), strict=True)):
        if (first := rows.setdefault(key, row)) != row:
            raise FileError(
                f"{link(key)} is given twice, in {sources[first]} and {sources[row]}. Keep one."
            )
    if missing := next((key for key in product(*axes) if key not in rows), None):
        raise FileError(f"{link(missing)} is missing. Every link needs a gain in every mode.")
    return np.reshape([rows[key] for key in product(*axes)], [len(axis) for axis in axes])


def _files_in(folder: Path) -> list[Path]:
    """The visible files in a folder and its direct subfolders, relative to it, in natural order."""
    try:
        paths = list(
            islice((p for glob in ("*", "*/*") for p in folder.glob(glob)), MAX_ENTRIES + 1)
        )
        names = [path.relative_to(folder) for path in paths if path.is_file()]
        names = [name for name in names if not re.search(r"(^|/)(\.|__)", name.as_posix())]
        read = [n for n in names if _TOUCHSTONE.fullmatch(n.suffix)] or names
        size = sum((folder / name).stat().st_size for name in read)
    except OSError as error:
        raise FileError(f"cannot read it: {error.strerror}.") from None
    if Path("channels.npz") in names and Path("bench.toml") in names:
        raise FileError(f"is a run's folder. For its channels, name {folder / 'channels.npz'}.")
    if len(paths) > MAX_ENTRIES or size > MAX_FOLDER_MEGABYTES * 2**20:
        raise FileError(f"over the limit of {MAX_FOLDER_MEGABYTES} MB or {MAX_ENTRIES:,} files.")
    return sorted(names, key=_natural_order)


def _placement_folder(folder: Path, names: list[Path], model: Model, band: Band) -> DataArray:
    """One file for each placement. Their names differ only in their numbers."""
    names = [name for name in names if _PLACEMENT_FILE.fullmatch(name.suffix)]
    stem = os.path.commonprefix([str(name).lower() for name in names])  # noqa: RUF071
    patterns = {re.sub(r"\d+", "1", str(name).lower()) for name in names}
    if len(patterns) != 1 or re.search(r"(rx|tx|mode|user|receiver|transmitter)\W?_?\d*$", stem):
        raise FileError(
            "expected one file for each placement, like place1.mat and place2.mat, and no other "
            f"files of data. Or name a Touchstone file for each link, like {_EXAMPLE}."
        )
    parts: list[DataArray] = []
    for name in names:
        try:
            parts.append(part := import_channels(folder / name, model, band))
            if part.shape[1:] != parts[0].shape[1:] or part.dims != parts[0].dims:
                raise FileError(f"has {part.origin}, but the first file has {parts[0].origin}.")
            if "snr_db" in part.attrs:
                raise FileError("is a run's export, with an SNR of its own. Name it by itself.")
            if part.size * len(names) > MAX_VALUES:
                raise FileError(f"the files are over the limit of {MAX_VALUES:,} values.")
        except FileError as error:
            raise FileError(f"{str(name)!r}: {error}") from None
    origin = f"{len(names)} files from {names[0]} to {names[-1]}, the first with {parts[0].origin}"
    doubts = tuple(doubt for part in parts for doubt in part.doubts)
    return concat(parts, "placements").assign_attrs(origin=origin, doubts=doubts)


def _touchstone_folder(folder: Path, names: list[Path], band: Band) -> DataArray:
    """Each file's S21 on the band's subcarriers. A file whose name gives no link is skipped."""
    links = {str(name): link for name in names if (link := _link_in(str(name)))}
    if not links:
        raise FileError(f"no file's name gives rx, tx and mode. Name its files like {_EXAMPLE}.")
    axes = [a for a in _LINKS if a != "placements" or any(a in link for link in links.values())]
    for (name, link), axis in product(links.items(), axes):
        if axis not in link:
            raise FileError(f"{name!r} gives no {_LINKS[axis][0]}. Name it like {_EXAMPLE}.")
    labels = {axis: np.array([link[axis] for link in links.values()]) for axis in axes}
    order, sweeps, gains = _arranged(labels, list(map(repr, links))), [], []
    for name in links:
        try:
            parameters, frequency_hz = _s_parameters(folder / name, two_port=True)
            sweeps.append((parameters[1, 0].copy(), frequency_hz))
            gains.append(on_subcarriers(*sweeps[-1], band))
        except FileError as error:
            raise FileError(f"{name!r}: {error}") from None
    origin = f"S21 of {len(links)} Touchstone files at {band.carrier_hz / 1e6:g} MHz"
    if others := [str(name) for name in names if str(name) not in links]:
        origin += f" ({len(others)} skipped, such as {others[0]!r}, whose names give no link)"
    attrs = {"origin": origin, "doubts": undersampling(sweeps, band)}
    return DataArray(np.array(gains)[order], dims=[*axes, "subcarriers"], attrs=attrs)


def _touchstone_ports(path: Path, model: Model) -> DataArray:
    """One file's S-parameters, as a matrix of antennas."""
    if not (antennas := model.channel_antennas):
        raise FileError(f"Name the folder if each file holds one link. {LIST_THE_ANTENNAS}")
    if both := [port for modes in antennas.rx for port in modes if port in antennas.tx]:
        raise FileError(f"simulator.channel_antennas has port {both[0]} in both tx and rx.")
    parameters, frequency_hz = _s_parameters(path, two_port=False)
    attrs = {"origin": f"a Touchstone file of {len(parameters)} ports", "doubts": ()}
    coords = {"frequency_hz": ("subcarriers", frequency_hz)}
    return DataArray(parameters, coords, ("rx", "tx", "subcarriers"), attrs=attrs)


def _link_in(name: str) -> dict[str, int]:
    """The indices in a file's name, by axis. It is empty if the name has neither rx nor tx."""
    meanings = _MEANINGS | {"p": "placements", "m": "modes"}
    parts = re.findall(r"([a-z]+)[-_ =.]?(\d{1,9})", name.lower().rpartition(".")[0])
    link = {meanings[label]: int(n) for label, n in parts if meanings.get(label) in _LINKS}
    return link if "rx" in link or "tx" in link else {}


def _s_parameters(path: Path, two_port: bool) -> tuple[Complex, Real]:
    """S as (receiving port, sending port, frequencies), and the frequencies.

    scikit-rf's `Network` would try the file as a pickle first.
    """
    from skrf.io.touchstone import Touchstone

    text = re.sub("!.*", "", read_text(path, MAX_TOUCHSTONE_MEGABYTES))
    ports = re.findall(r"\[number of ports\]\s*(\d+)", text, re.I) or [path.suffix[2:-1]]
    if two_port and set(ports) != {"2"}:
        raise FileError("is not a two-port file. Save each link's S21 as .s2p.")
    if not all(re.fullmatch(r"\d{1,2}", count) for count in ports):
        raise FileError("expected it to state its number of ports, which is at most 99.")
    if "." not in text:
        text = text.replace(",", ".")
    file = io.StringIO(text)
    file.name = f"link{path.suffix.lower()}"
    try:
        with warnings.catch_warnings(action="ignore"):
            frequency_hz, parameters = Touchstone(file).get_sparameter_arrays()
        return np.moveaxis(parameters, 0, -1), frequency_hz
    except Exception as error:  # the parser has no exception type of its own
        raise damaged(error) from None

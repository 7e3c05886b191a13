"""Finds the channels among the arrays of a .npy, .npz or MATLAB file."""

from pathlib import Path

from testbed.config.channels.axes import AS_ANTENNAS, FileGains
from testbed.config.formats.arrays import read_arrays, whole_name
from testbed.config.formats.matlab import OCTAVE_MARK
from testbed.config.formats.stored import FileError, Stored
from testbed.config.typed_table import fold, shown

EXPORT_FORMAT = 2
"""From this `format` on, a file's `snr_db` sets the SNR. In earlier formats it is only logged."""

OFFSETS = "gain_offsets_db"

_FREQUENCIES = ("frequency_hz", "frequencies_hz", "freq_hz", "f_hz")
_OCTAVE_AXES = (
    "simulator.channel_axes must list the axes as Octave's size() does. Release 0.2.0 read "
    "Octave's HDF5 files in reverse, so axes that were named for that release now give other "
    "channels. A file saved with -v7 has no such ambiguity."
)


def read_array_file(path: Path, kind: str, wanted: str | None, axes: int, fewest: int) -> FileGains:
    """Reads the array `wanted`, or else h, or else the only array that can be channels.

    MATLAB drops trailing axes of length one, so they are restored until there are `axes` axes.
    An array of fewer than `fewest` axes is read only if it is named or is h.
    """

    def choose(stored: dict[str, Stored]) -> list[str]:
        name = _named(stored, wanted) if wanted else _default_name(stored, fewest)
        numeric = {key: item for key, item in stored.items() if not item.unsupported}
        scalars = [
            key for key in ("format", "snr_db") if key in numeric and set(numeric[key].shape) <= {1}
        ]
        siblings = [key for key in numeric if key.rpartition(".")[0] == name.rpartition(".")[0]]
        frequencies = [key for key in siblings if _field(key) in _FREQUENCIES and key != name]
        return [name, *scalars, *frequencies[:1], *numeric.keys() & {OFFSETS} - {name}]

    arrays = read_arrays(path, kind, choose)
    name = next(iter(arrays))
    values = arrays.pop(name)
    if kind in ("mat", "hdf5"):
        values = values.reshape(*values.shape, *[1] * (axes - values.ndim))
    exported = "format" in arrays and arrays.pop("format").item() == EXPORT_FORMAT
    snr_db = float(arrays.pop("snr_db").real.item()) if "snr_db" in arrays else None
    offsets_db = arrays.pop(OFFSETS).real.astype(float).ravel() if OFFSETS in arrays else None
    frequency_hz = next((hz.real.astype(float).ravel() for hz in arrays.values()), None)
    origin = "an array" if kind == "npy" else f"the array {shown(name)}"
    if snr_db is not None and not exported:
        origin += f" (its snr_db of {snr_db:.1f} applies only if you set simulator.snr_db to it)"
    octave_axes = axes and kind == "hdf5" and OCTAVE_MARK.encode() in path.read_bytes()
    warnings = (_OCTAVE_AXES,) if octave_axes else ()
    snr_db, offsets_db = (snr_db, offsets_db) if exported else (None, None)
    return FileGains(values, origin, (), frequency_hz, snr_db, warnings, offsets_db)


def _field(name: str) -> str:
    return fold(name.rpartition(".")[2])


def _named(stored: dict[str, Stored], wanted: str) -> str:
    """The entry with this name, or else the only one with this field name, in any letter case.

    The name of a real or imaginary part stands for the complex array that the two parts make.
    Release 0.2.0 knew Octave's variable H as H.value.
    """
    for key in (wanted, whole_name(wanted), wanted.replace(".value", "")):
        matches = [name for name in stored if fold(key) in (fold(name), _field(name))]
        if key in stored or len(matches) == 1:
            return key if key in stored else matches[0]
    raise FileError(
        f"has no single array {shown(wanted)}. Set simulator.channel_array to one of "
        f"{_listed(stored)}."
    )


def _default_name(stored: dict[str, Stored], fewest: int) -> str:
    for name in ("h", "H"):
        if name in stored:
            return name
    candidates = {
        name: item
        for name, item in stored.items()
        if len(item.shape) >= fewest and not item.unsupported
        if item.shape[2:] or min(item.shape) > 1  # MATLAB gives scalars and vectors two axes
    }
    if len(candidates) == 1:
        return next(iter(candidates))
    if candidates:
        raise FileError(
            f"has several arrays that may be channels: {_listed(candidates)}. "
            "Name one with simulator.channel_array."
        )
    raise FileError(
        f"expected an array of numbers with axes for rx, tx and modes, but found {_listed(stored)}."
        f" {AS_ANTENNAS}"
    )


def _listed(stored: dict[str, Stored]) -> str:
    entries = []
    for name, item in stored.items():
        size = " × ".join(map(str, item.shape)) or "one number"
        entries.append(f"{shown(name)} ({item.unsupported or size})")
    return ", ".join(entries[:8] + ["…"] * (len(entries) > 8)) or "none"

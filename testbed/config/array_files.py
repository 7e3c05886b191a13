"""Named arrays from a numpy, MATLAB or HDF5 file, whose format is detected from its content."""

import contextlib
import faulthandler
import io
import multiprocessing
import re
import resource
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from testbed.config.text_files import MAX_VALUES, FileError
from testbed.config.typed_table import fold, shown

MAX_MEGABYTES = 256
MAX_ARRAYS = 10_000
MAX_CPU_S = 5
MAX_MEMORY_MEGABYTES = 1024

Arrays = dict[str, NDArray[Any] | str]
"""A file's entries by name, such as `meas.H` for a struct's field. An entry that cannot be used as
numbers is replaced by a description of what it holds."""

_Entries = Iterator[tuple[str, Any]]
_PART = re.compile(r"\b(real|imag|re|im)_|(?:^|[._])(real|imag|re|im)$|(real|imag)$", re.I)
_TOO_LARGE = f"an array over the limit of {MAX_VALUES:,} values"


def array_format(path: Path) -> str | None:
    """Returns npz, npy, mat or hdf5, or None for any other file, which may be text."""
    try:
        if path.stat().st_size > MAX_MEGABYTES * 2**20:
            raise FileError(f"larger than the limit of {MAX_MEGABYTES} MB.")
        with path.open("rb") as file:
            start = file.read(128)
    except OSError as error:
        raise FileError(f"cannot read it: {error.strerror}.") from None
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return "npz"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return "hdf5"
    if start.startswith((b"# Created by Octave", b"Octave-1-")):
        raise FileError("Octave's own formats are not read. Save it with save('-v7', FILE, …).")
    if start.startswith(b"\x1f\x8b"):
        raise FileError("gzip is not read. Unpack it, or in Octave use save('-v7', FILE, …).")
    if start.startswith(b"\x80"):
        raise FileError("pickles are never loaded. Save it with numpy.savez.")
    # A version 4 MAT-file has no signature, but its first integer contains zero bytes.
    version_4 = path.suffix.lower() == ".mat" and b"\0" in start[:4]
    return "mat" if version_4 or start[124:128] in (b"\0\1IM", b"\1\0MI") else None


def read_arrays(path: Path, kind: str) -> Arrays:
    """The entries of a file of this `array_format`. A .npy file's array is named h."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind in ("npy", "npz"):
                return _read(_numpy_entries, path)
            return isolated(partial(_read, _mat_entries if kind == "mat" else _hdf5_entries, path))
    except FileError:
        raise
    # zipfile, zlib, numpy, scipy and h5py raise many unrelated exception types on a damaged file.
    except Exception as error:
        raise damaged(error) from None


def isolated(read: Callable[[], Arrays]) -> Arrays:
    """Calls `read` in a child process with limits on CPU time and memory.

    The MATLAB and HDF5 readers are compiled code that trusts the sizes in a file. On a damaged one
    they can crash, hang or exhaust memory, which must not end the user's Python session.
    """
    if multiprocessing.current_process().daemon:  # A pool's worker may not have children.
        return read()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _limit_resources) as child:
        return child.submit(read).result()


def damaged(error: Exception) -> FileError:
    """The error for a file that its library could not parse."""
    reason = str(error).partition("\n")[0][:80] or type(error).__name__
    return FileError(f"damaged, too large or cut short ({reason}). Save it again.")


def field_of(name: str) -> str:
    """An entry's name without the structs around it, and without letter case."""
    return fold(name.rpartition(".")[2])


def find(arrays: Arrays, wanted: str, fix: str = "") -> str:
    """The entry with this name, or else the only one with this field name, in any letter case.

    The name of a real or imaginary part stands for the complex array that the two parts make.
    """
    for key in (wanted, _whole_name(wanted)):
        matches = [name for name in arrays if fold(key) in (fold(name), field_of(name))]
        if key in arrays or len(matches) == 1:
            return key if key in arrays else matches[0]
    raise FileError(f"has no single array {shown(wanted)}. It holds {listed(arrays)}.{fix}")


def numbers(arrays: Arrays, name: str) -> NDArray[Any]:
    """The entry of this name, which must be an array of numbers."""
    if isinstance(entry := arrays[name], str):
        raise FileError(f"expected {shown(name)} to hold numbers, but it holds {entry}.")
    return entry


def listed(arrays: Arrays) -> str:
    """The first few entries with their shapes, for a message."""
    entries = []
    for name, entry in list(arrays.items())[:8]:
        content = entry if isinstance(entry, str) else " × ".join(map(str, entry.shape))
        entries.append(f"{shown(name)} ({content or 'one number'})")
    return ", ".join([*entries, "…"] if len(arrays) > 8 else entries) or "nothing"


def npy_bytes(array: NDArray[Any]) -> bytes:
    """The content of a .npy file."""
    np.save(content := io.BytesIO(), array, allow_pickle=False)
    return content.getvalue()


def _limit_resources() -> None:
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(OSError, ValueError):  # Only Linux reports the memory in use.
        resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_S, MAX_CPU_S))
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + MAX_MEMORY_MEGABYTES * 2**20,) * 2)


def _whole_name(name: str) -> str:
    """The name of the array whose real or imaginary part has this name: H for H_real or im_H."""
    return _PART.sub("", name, count=1) or "h"


def _read(entries: Callable[[IO[bytes]], _Entries], path: Path) -> Arrays:
    """The entries, with one complex array in place of each pair of real and imaginary parts."""
    arrays: Arrays = {}
    parts: dict[str, dict[str, str]] = {}
    with path.open("rb") as file:
        for name, entry in entries(file):
            if not isinstance(entry, np.ndarray) or entry.dtype.kind not in "biufc":
                entry = entry if isinstance(entry, str) else "text, cells or other objects"
            elif entry.size > MAX_VALUES:
                entry = _TOO_LARGE
            elif part := _PART.search(name):
                parts.setdefault(_whole_name(name), {})["".join(part.groups(""))[:2].lower()] = name
            arrays[name] = entry
    for whole, names in parts.items():
        if whole not in arrays and len(names) == 2:
            real, imag = numbers(arrays, names["re"]), numbers(arrays, names["im"])
            if real.shape == imag.shape:
                del arrays[names["re"]], arrays[names["im"]]
                arrays[whole] = np.asarray(real + 1j * imag)
    return arrays


def _numpy_entries(file: IO[bytes]) -> _Entries:
    content = np.load(file, allow_pickle=False)
    if isinstance(content, np.ndarray):
        yield "h", content
        return
    members = content.zip.infolist()
    if len(members) > MAX_ARRAYS or sum(m.file_size for m in members) > MAX_MEGABYTES * 2**20:
        raise FileError(f"unpacks to over the limit of {MAX_MEGABYTES} MB or {MAX_ARRAYS} arrays.")
    if not any(member.filename.endswith(".npy") for member in members):
        raise FileError("a zip archive with no numpy array. Unpack it, or save a workbook as CSV.")
    for name in content:
        try:
            yield name, content[name]
        except ValueError:
            yield name, "pickled objects, which are never loaded, or damaged data"


def _mat_entries(file: IO[bytes]) -> _Entries:
    """Axes of length one are kept, unlike in pymatreader: one may be a bench's only receiver."""
    from scipy.io import loadmat

    def fields(name: str, value: Any) -> _Entries:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(f"{name}.{field}", value[field].item())
        elif not name.startswith("__"):
            yield name, value

    for name, value in loadmat(file).items():
        yield from fields(name, value)


def _hdf5_entries(file: IO[bytes]) -> _Entries:
    import h5py

    content, names = h5py.File(file, "r"), list[str]()
    content.visit(names.append)
    for name in names:
        item = content[name]
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            continue
        # Octave saves a variable or a struct's field as a group with a `type` and a `value`.
        if octave := "OCTAVE_NEW_FORMAT" in item.parent.attrs:
            if not name.endswith("/value"):
                continue
            name = name.removesuffix("/value").replace("/value/", "/")
        name, matlab_class = name.replace("/", "."), item.attrs.get("MATLAB_class")
        if item.external or item.is_virtual:
            yield name, "links to external files, which are never followed"
        elif item.attrs.get("MATLAB_empty") or matlab_class in ("char", b"char"):
            yield name, "text or nothing"
        elif item.size > MAX_VALUES:
            yield name, _TOO_LARGE
        else:
            values = np.asarray(item[()])
            if values.dtype.names == ("real", "imag"):
                values = values["real"] + 1j * values["imag"]
            # MATLAB and Octave store arrays in column-major order, which reverses the axes.
            yield name, values.T if matlab_class or octave else values

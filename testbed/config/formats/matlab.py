"""Lists the arrays in a MATLAB file. A struct's fields get dotted names, such as `meas.H`."""

import contextlib
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from testbed.config.formats.stored import FileError, Stored

MAX_STRUCT_MEGABYTES = 128
"""Before version 7.3 a struct can only be unpacked whole."""

OCTAVE_MARK = "OCTAVE_NEW_FORMAT"
"""The attribute that Octave gives each variable in an HDF5 file."""

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
_COMPRESSED = 15
"""The tag miCOMPRESSED of MathWorks' "MAT-File Format"."""


def lister(kind: str) -> Callable[[IO[bytes]], dict[str, Stored]]:
    """The function that lists this kind of file. Its library is imported here, before any fork."""
    if kind == "hdf5":
        import h5py

        return partial(_list_hdf5, h5py)
    import scipy.io

    return partial(_list_mat, scipy.io)


def _list_mat(scipy_io: Any, file: IO[bytes]) -> dict[str, Stored]:
    def read(name: str, kind: str = "") -> Any:
        file.seek(0)
        value = scipy_io.loadmat(file, variable_names=[name])[name]
        return value.astype(bool) if kind == "logical" else value

    stored: dict[str, Stored] = {}
    variables = scipy_io.whosmat(file)
    sizes = [*_unpacked_sizes(file)] if any(kind == "struct" for *_, kind in variables) else []
    for n, (name, shape, kind) in enumerate(variables):
        unsupported = "" if kind.startswith(_NUMERIC_CLASSES) else f"MATLAB's {kind}"
        if kind == "struct" and sizes[n] > MAX_STRUCT_MEGABYTES * 2**20:
            unsupported = f"a struct over the limit of {MAX_STRUCT_MEGABYTES} MB"
        elif kind == "struct" and shape == (1, 1):
            with contextlib.suppress(Exception):  # the wanted array may be in another variable
                stored |= dict(_fields(name, read(name)))
                continue
            unsupported = "a struct that is damaged or cut short"
        stored[name] = Stored(shape, partial(read, name, kind), unsupported)
    return stored


def _unpacked_sizes(file: IO[bytes]) -> Iterator[int]:
    """The uncompressed size of each variable in bytes, as its tag states it."""
    file.seek(126)
    tag = np.dtype("<u4" if file.read(2) == b"IM" else ">u4")
    while len(header := file.read(8)) == 8:
        (kind, size), start = np.frombuffer(header, tag).tolist(), file.tell()
        if kind == _COMPRESSED:
            header = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
        yield int(np.frombuffer(header, tag)[1])
        file.seek(start + size)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        numbers = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
        yield name, Stored(value.shape, lambda: value, "" if numbers else "no plain array")


def _list_hdf5(h5py: Any, file: IO[bytes]) -> dict[str, Stored]:
    stored = {}

    def add_dataset(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        unsupported = f"MATLAB's {kind}" if kind and not kind.startswith(_NUMERIC_CLASSES) else ""
        if item.dtype.kind not in "biufc" and item.dtype.names != ("real", "imag"):
            unsupported = unsupported or "no plain array"
        if item.attrs.get("MATLAB_empty"):
            unsupported = "nothing"
        if item.external or item.is_virtual:
            unsupported = "links to external files, which are never followed"
        # Octave saves a variable or a struct's field as a group with a `type` and a `value`.
        if octave := OCTAVE_MARK in item.parent.attrs:
            if not name.endswith("/value"):
                return
            name = name.removesuffix("/value").replace("/value/", "/")
        # Both store arrays in column-major order, so HDF5 lists the axes in reverse.
        axes = range(item.ndim)[:: -1 if kind or octave else 1]
        shape = tuple(item.shape[axis] for axis in axes)
        stored[name.replace("/", ".")] = Stored(shape, partial(_dataset, item, axes), unsupported)

    h5py.File(file, "r").visititems(add_dataset)
    return stored


def _dataset(item: Any, axes: range) -> NDArray[Any]:
    if item.chunks and np.prod(item.chunks, dtype=float) > max(item.size, 2**22):
        raise FileError("its chunks are far larger than the array. Save it again.")
    values = np.asarray(item[()]).transpose(axes)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values

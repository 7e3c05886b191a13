"""Reads users' files as their programs save them: text, TOML, CSV and files of arrays."""

import contextlib
import csv
import faulthandler
import io
import multiprocessing
import re
import resource
import tomllib
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, SupportsIndex

import numpy as np
from charset_normalizer import from_bytes
from numpy.typing import ArrayLike, NDArray

from radio.arrays import Complex, Real, Whole
from testbed.config.typed_table import fold, shown
from testbed.errors import InputError

MAX_VALUES = 2**22
"""The most numbers in an array or a table."""

MAX_TOML_MEGABYTES = 1
MAX_SHEET_MEGABYTES = 32
MAX_LINES = 2**18
MAX_TITLE_LINES = 100
MAX_INDEX = 1_000_000

_ENCODINGS = ["cp1252", "utf_8", *(f"utf_{n}{end}" for n in (16, 32) for end in ("", "_le", "_be"))]
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")
"""tomllib's parsing time grows with the square of the number of parts in a dotted key."""

_BOOLEANS = {"true": 1 + 0j, "false": 0j}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f’])\d{3}(\1\d{3})*(?:(?!\1)[.,]\d+)?")
_BRACKETED = re.compile(r"\(\s*[\d.,]+(?:[eE][-+]?\d+)?\s*\)")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""Matches numbers like 1,234, whose mark may be a decimal mark or a thousands separator."""

_FORMULA_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/]*[!?]|#N/?[A-Z]|#Н/Д")
"""Matches a spreadsheet's error values, such as #REF! or #N/A, which are not comments."""

_csv_reader = partial(csv.reader, skipinitialspace=True)


class FileError(ValueError):
    """What is wrong with a file, and the fix. The caller adds which file it is."""


def read_text(path: Path, max_megabytes: int) -> str:
    """The file's text, with no byte-order mark and with every line ending in "\\n"."""
    limit = max_megabytes * 2**20
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {max_megabytes} MB for such a file.")
    # Valid UTF-8 is never anything else, though the library's statistics may favour cp1252.
    text = data.decode(errors="replace")
    if "\ufffd" in text or "\0" in text:
        text = str(from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best() or "\0")
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as plain text in UTF-8.")
    # DOS tools end a file with Ctrl-Z.
    text = re.sub("\r{1,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    return text


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. A syntax error gives the parser's reason, the position and the line."""
    # Text that is pasted from a web page has no-break spaces. Those inside a string are kept.
    outside_strings = r"""("[^"\n]*"|'[^'\n]*')|\xa0"""
    text = re.sub(outside_strings, lambda m: m[1] or " ", read_text(path, MAX_TOML_MEGABYTES))
    if _LONG_KEY.search(text):
        raise InputError(f"{path}: a key has more than the limit of 100 dotted parts.")
    try:
        return tomllib.loads(text + "\n")
    except tomllib.TOMLDecodeError as error:
        # Before Python 3.14 the error has no field for its line.
        number = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        raise InputError(
            f"{path}: not valid TOML: {error}{line and f' in {shown(line)}'}. Write each key once, "
            'as in snr_db = 40.5, power_db = [-20, 0], filters = true or file = "data/a.json".'
        ) from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: a number is too long, or lists are nested too deep.") from None


def toml_value(text: str) -> object:
    """`text` as a TOML value, or unchanged if it is not one."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if _LONG_KEY.search(text):
        return text
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text
    return value


def complex_number(text: str) -> complex | None:
    """A number as Python, MATLAB or a spreadsheet writes it: "-1", "(1+2j)", "0.6 + 0.8i"."""
    compact = re.sub(r"\s*([-+])\s*", r"\1", " ".join(text.split()).lower().replace("−", "-"))
    try:
        return None if "_" in compact else complex(re.sub(r"\*?i(?=\)?$)", "j", compact))
    except ValueError:
        return None


@dataclass(frozen=True)
class Sheet:
    """A header and its rows, padded to its width. `lines` holds the rows' line numbers."""

    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def error(self, row: SupportsIndex, column: int, problem: str) -> FileError:
        """An error that gives a cell's line, column and content, followed by `problem`."""
        cell = shown(self.rows[row][column]) if self.rows[row][column] else "an empty cell"
        return FileError(f"line {self.lines[row]}, {shown(self.header[column])}: {cell} {problem}")

    def check(self, column: int, valid: ArrayLike, problem: str) -> None:
        """Raises `problem` for the first cell of a column that is not `valid`."""
        if not np.all(valid):
            raise self.error(np.argmin(valid), column, problem)

    def numbers(self, column: int) -> Complex:
        """A column's values."""
        return np.array([self._number(row, column) for row in range(len(self.rows))])

    def reals(self, column: int) -> Real:
        """A column's values, which must be real."""
        values = self.numbers(column)
        self.check(column, values.imag == 0, "is not a real number.")
        return values.real

    def indices(self, column: int) -> Whole:
        """A column's values, which must be integers."""
        values = self.reals(column)
        whole = (abs(values) <= MAX_INDEX) & (values == values.round())
        self.check(column, whole, f"is not a whole number up to {MAX_INDEX:,}.")
        return values.astype(int)

    def _number(self, row: int, column: int) -> complex:
        text = self.rows[row][column]
        if _BRACKETED.fullmatch(text):
            raise self.error(row, column, "in brackets may be negative. Write it with a sign.")
        if _AMBIGUOUS.fullmatch(text):
            if self._decimal_marks - {text[-4]}:
                raise self.error(
                    row, column, "may have a decimal mark or a thousands separator. Write one kind."
                )
        elif grouped := _THOUSANDS.fullmatch(text):
            text = text.replace(grouped[1], "")
        value = _BOOLEANS.get(text.lower())
        if value is None and (value := complex_number(text.replace(",", "."))) is None:
            raise self.error(row, column, "is not a number.")
        return value

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks that the unambiguous cells use."""
        plain = re.compile(r"[-+]?\d*([.,])\d+(?:[eE][-+]?\d+)?")
        cells = (cell for row in self.rows for cell in row if not _AMBIGUOUS.fullmatch(cell))
        return {found[1] for cell in cells if (found := plain.fullmatch(cell))}


def read_sheet(path: Path, is_header: Callable[[Sequence[str]], bool]) -> Sheet | None:
    """The table under the first line whose names pass `is_header`; None if there is none."""
    text = read_text(path, MAX_SHEET_MEGABYTES)
    if text.count("\n") > MAX_LINES:
        raise FileError(f"longer than the limit of {MAX_LINES:,} lines. Save it as .npz or .mat.")
    lines = text.split("\n")
    try:
        for start, line in enumerate(lines[:MAX_TITLE_LINES]):
            for separator in ",;\t| ":
                # numpy.savetxt puts "# " before a header.
                cells = next(_csv_reader([line[: 2**16].lstrip("#% ")], delimiter=separator))
                if is_header(header := [column_name(cell) for cell in cells]):
                    return _sheet_below(header, lines, start + 1, separator)
    except csv.Error as error:
        raise FileError(f"not valid CSV: {error}. Look for a quote that is not closed.") from None
    return None


def column_name(cell: str) -> str:
    """A name in lower case, with "_" between its words: "Phase (deg)" becomes phase_deg."""
    return "_".join(re.findall(r"[^\W_]+", fold(cell.replace("°", " deg "))))


def _sheet_below(header: list[str], lines: list[str], start: int, separator: str) -> Sheet:
    while not header[-1]:
        header.pop()
    rows, numbers, width = [], [], len(header)
    for cells in (reader := _csv_reader(lines[start:], delimiter=separator)):
        row, line = [cell.strip() for cell in cells], start + reader.line_num
        if not any(row):
            continue
        if row[0].startswith(("#", "%")) and not _FORMULA_ERROR.fullmatch(row[0]):
            continue
        if not row[0][:1].isdigit() and [column_name(cell) for cell in row[:width]] == header:
            continue  # concatenated files repeat the header
        if any(row[width:]):
            raise FileError(
                f"line {line} has {len(row)} cells, but the header has {width}. "
                "With decimal commas, separate the cells by semicolons."
            )
        rows.append(row[:width] + [""] * (width - len(row)))
        numbers.append(line)
        if len(rows) * width > MAX_VALUES:
            raise FileError(f"has more than the limit of {MAX_VALUES:,} cells.")
    if not rows:
        raise FileError("has a header, but no rows under it.")
    return Sheet(header, rows, numbers)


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

"""Reads users' files as their programs save them: text, TOML, CSV and files of named arrays."""

import csv
import faulthandler
import multiprocessing
import re
import resource
import tomllib
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from charset_normalizer import from_bytes
from numpy.typing import ArrayLike, NDArray

from radio.arrays import Complex, Real, Whole
from testbed.config.typed_table import fold, shown
from testbed.errors import InputError

MAX_VALUES = 2**22
MAX_ARRAY_MEGABYTES = 256
MAX_CPU_S = 5
MAX_MEMORY_MEGABYTES = 1024
MAX_TEXT_MEGABYTES = 32
MAX_TITLE_LINES = 100
MAX_INDEX = 1_000_000

Arrays = dict[str, NDArray[Any]]
"""A file's entries by name, like `meas.H` for a struct's field. An unusable entry is empty."""

_Entries = Iterator[tuple[str, Any]]
_ENCODINGS = ["cp1252", "utf_8", *(f"utf_{n}{end}" for n in (16, 32) for end in ("", "_le", "_be"))]
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+(?:[eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,' \xa0\u202f’])\d{3}(\1\d{3})*(?:(?!\1)[.,]\d+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is either of those.
_FORMULA_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/]*[!?]|#N/?[A-Z]|#Н/Д")  # #REF! is not a comment.
_PART = re.compile(r"\b(real|imag|re|im)_|(?:^|[._])(real|imag|re|im)$|(real|imag)$", re.I)


@contextmanager
def errors_in(source: object) -> Iterator[None]:
    """Reports a failure to read or parse `source` as an `InputError` that starts with its name."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{source}: cannot read it: {error.strerror}.") from None
    except (ValueError, RecursionError, csv.Error) as error:
        raise InputError(f"{source}: {error}") from None


@contextmanager
def parsing() -> Iterator[None]:
    """Surrounds a parser that raises all kinds of exception on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        reason = str(error).partition("\n")[0][:80] or type(error).__name__
        raise InputError(f"damaged, too large or cut short ({reason}). Save it again.") from None


def read_text(path: Path, max_megabytes: int = MAX_TEXT_MEGABYTES) -> str:
    """The file's text, with no byte-order mark and with every line ending in "\\n"."""
    with path.open("rb") as file:
        data = file.read(max_megabytes * 2**20 + 1)
    if len(data) > max_megabytes * 2**20:
        raise InputError(f"larger than the limit of {max_megabytes} MB for such a file.")
    # Valid UTF-8 is never anything else, though the library's statistics may favour cp1252.
    text = data.decode(errors="replace")
    if "\ufffd" in text or "\0" in text:
        text = str(from_bytes(data, cp_isolation=_ENCODINGS, threshold=10).best() or "\0")
    if "\0" in text or not text.strip("\ufeff \r\n"):
        raise InputError("the file is empty, or not a text file.")
    # DOS tools end a file with Ctrl-Z.
    return re.sub("\r{1,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. A syntax error gives the parser's reason, the position and the line."""
    with errors_in(path):
        # Text that is pasted from a web page has no-break spaces. Those inside a string are kept.
        text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda m: m[1] or " ", read_text(path, 1))
        try:
            return tomllib.loads(text + "\n")
        except tomllib.TOMLDecodeError as error:
            # Before Python 3.14 the error has no field for its line.
            number = re.search(r"\(at line (\d+), column \d+\)$", str(error))
            line = " in " + shown(text.split("\n")[int(number[1]) - 1].strip()) if number else ""
            raise InputError(
                f"not valid TOML: {error}{line}. Write each key once, as in snr_db = 40.5, "
                'power_db = [-20, 0], filters = true or file = "data/a.json".'
            ) from None


def toml_value(text: str) -> object:
    """`text` as a TOML value, or unchanged if it is not one."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text
    return value


def complex_number(text: str) -> complex | None:
    """A number as Python, MATLAB or a spreadsheet writes it: "-1", "(1+2j)", "0.6 + 0.8i"."""
    compact = re.sub(r"\s*([-+])\s*", r"\1", text.strip().lower().replace("−", "-"))
    # A spreadsheet may write −0.5 as (0.5), and Python would read 1_2 as 12.
    if not re.search(r"^\([^ij]*$|_", compact):
        with suppress(ValueError):
            return complex(re.sub(r"\*?i(?=\)?$)", "j", compact))
    return {"true": 1, "false": 0}.get(compact)


@dataclass(frozen=True)
class Column:
    """A table's column, with each cell's line and the decimal marks that the whole table uses."""

    name: str
    cells: list[str]
    lines: list[int]
    decimal_marks: set[str]

    def check(self, valid: ArrayLike, problem: str) -> None:
        """Raises `problem` for the first cell that is not `valid`."""
        if not np.all(valid):
            row = int(np.argmin(valid))
            cell = shown(self.cells[row]) if self.cells[row] else "an empty cell"
            raise InputError(f"line {self.lines[row]}, {shown(self.name)}: {cell} {problem}")

    def numbers(self) -> Complex:
        clear = [not _AMBIGUOUS.fullmatch(c) or self.decimal_marks <= {c[-4]} for c in self.cells]
        self.check(clear, "may have a decimal mark or a thousands separator. Write one kind.")
        values = []
        for cell in self.cells:
            if (grouped := _THOUSANDS.fullmatch(cell)) and not _AMBIGUOUS.fullmatch(cell):
                cell = cell.replace(grouped[1], "")
            values.append(complex_number(cell.replace(",", ".")))
        self.check([value is not None for value in values], "is not a number, like -0.5.")
        return np.array(values, complex)

    def reals(self) -> Real:
        values = self.numbers()
        self.check(values.imag == 0, "is not a real number.")
        return values.real

    def integers(self) -> Whole:
        values = self.reals()
        whole = (abs(values) <= MAX_INDEX) & (values == values.round())
        self.check(whole, f"is not a whole number up to {MAX_INDEX:,}.")
        return values.astype(int)


def column_name(cell: str) -> str:
    """A name in lower case, with "_" between its words: "Phase (deg)" becomes phase_deg."""
    return "_".join(re.findall(r"[^\W_]+", fold(cell.replace("°", " deg "))))


def csv_columns(text: str, is_header: Callable[[list[str]], bool]) -> list[Column]:
    """The columns under the first line whose names pass `is_header`; none if there is no such."""
    lines = text.split("\n")
    for (start, line), separator in product(enumerate(lines[:MAX_TITLE_LINES], 1), ",;\t| "):
        dialect: dict[str, Any] = {"delimiter": separator, "skipinitialspace": True}
        # numpy.savetxt puts "# " before a header.
        cells = next(csv.reader([line[: 2**16].lstrip("#% ")], **dialect))
        if is_header(header := list(map(column_name, cells))):
            return _columns_below(header, start, csv.reader(lines[start:], **dialect))
    return []


def _columns_below(header: list[str], header_line: int, reader: Any) -> list[Column]:
    while not header[-1]:
        header.pop()
    rows, width = dict[int, list[str]](), len(header)
    for cells in reader:
        row, line = [cell.strip() for cell in cells], header_line + reader.line_num
        if not any(row) or (row[0].startswith(("#", "%")) and not _FORMULA_ERROR.fullmatch(row[0])):
            continue
        if not row[0][:1].isdigit() and list(map(column_name, row[:width])) == header:
            continue  # Concatenated files repeat the header.
        if any(row[width:]):
            raise InputError(
                f"line {line} has {len(row)} cells, but the header has {width}. "
                "With decimal commas, separate the cells by semicolons."
            )
        rows[line] = row + [""] * (width - len(row))
        if len(rows) * width > MAX_VALUES:
            raise InputError(f"has more than the limit of {MAX_VALUES:,} cells.")
    if not rows:
        raise InputError("has a header, but no rows under it.")
    clear = (cell for row in rows.values() for cell in row if not _AMBIGUOUS.fullmatch(cell))
    marks, lines = {found[1] for found in map(_DECIMAL.fullmatch, clear) if found}, list(rows)
    return [
        Column(name, [rows[n][c] for n in lines], lines, marks) for c, name in enumerate(header)
    ]


def array_format(path: Path) -> str | None:
    """Returns numpy, mat or hdf5, or None for any other file, which may be text."""
    if path.stat().st_size > MAX_ARRAY_MEGABYTES * 2**20:
        raise InputError(f"larger than the limit of {MAX_ARRAY_MEGABYTES} MB.")
    with path.open("rb") as file:
        start = file.read(128)
    if path.suffix.lower() in (".xlsx", ".ods"):
        raise InputError("a workbook is not read. Save it as CSV.")
    if start.startswith((b"PK\3\4", b"PK\5\6", b"\x93NUMPY")):
        return "numpy"
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return "hdf5"
    if start.startswith((b"# Created by Octave", b"Octave-1-", b"\x1f\x8b", b"\x80")):
        raise InputError(
            "pickles, gzip and Octave's own formats are never loaded. Save it with numpy.savez, "
            "or in Octave with save('-v7', FILE, …)."
        )
    # A version 4 MAT-file has no signature, but its first integer contains zero bytes.
    version_4 = path.suffix.lower() == ".mat" and b"\0" in start[:4]
    return "mat" if version_4 or start[124:128] in (b"\0\1IM", b"\1\0MI") else None


def read_arrays(path: Path, kind: str) -> Arrays:
    """The entries of a file of this `array_format`. A .npy file's array is named h.

    The MATLAB and HDF5 libraries can crash, hang or exhaust memory on a damaged file, which must
    not end the user's Python session. So they run in a child process, where there can be one.
    """
    entries = {"numpy": _numpy_entries, "mat": _mat_entries, "hdf5": _hdf5_entries}[kind]
    with parsing():
        if kind == "numpy" or multiprocessing.current_process().daemon:
            return _arrays(entries, path)
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _limit_resources) as child:
            return child.submit(_arrays, entries, path).result()


def find(arrays: Arrays, wanted: str, fix: str = "") -> str:
    """The usable entry with this name, or else the only one with this field name, in any case.

    The name of a real or imaginary part stands for the complex array that the two parts make.
    """
    for key in (wanted, _whole_name(wanted)):
        similar = [name for name in arrays if fold(key) in (fold(name), field_of(name))]
        matches = [key] if key in arrays else similar
        if len(matches) == 1 and arrays[matches[0]].size:
            return matches[0]
    raise InputError(
        f"expected one array {shown(wanted)} of up to {MAX_VALUES:,} numbers, but it holds "
        f"{listed(arrays)}.{fix}"
    )


def field_of(name: str) -> str:
    """An entry's name without the structs around it, and without letter case."""
    return fold(name.rpartition(".")[2])


def listed(arrays: Arrays) -> str:
    """The first few entries with their shapes, for a message."""
    unusable = "(text, cells, pickled objects, empty or too large)"
    entries = [f"{shown(name)} {a.shape if a.size else unusable}" for name, a in arrays.items()]
    return ", ".join([*entries[:8], "…"] if len(entries) > 8 else entries) or "nothing"


def _limit_resources() -> None:
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError, ValueError):  # Only Linux reports the memory in use.
        resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_S, MAX_CPU_S))
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + MAX_MEMORY_MEGABYTES * 2**20,) * 2)


def _whole_name(name: str) -> str:
    """The name of the array whose real or imaginary part has this name: H for H_real or im_H."""
    return _PART.sub("", name, count=1) or "h"


def _arrays(entries: Callable[[Path], _Entries], path: Path) -> Arrays:
    """The entries, with one complex array in place of each pair of real and imaginary parts."""
    arrays: Arrays = {}
    parts: dict[str, dict[str, str]] = {}
    for name, entry in entries(path):
        is_numeric = isinstance(entry, np.ndarray) and entry.dtype.kind in "biufc"
        arrays[name] = entry if is_numeric and entry.size <= MAX_VALUES else np.empty(0)
        if part := _PART.search(name):
            parts.setdefault(_whole_name(name), {})["".join(part.groups(""))[:2].lower()] = name
    for whole, pair in parts.items():
        is_pair = len(pair) == 2 and arrays[pair["re"]].shape == arrays[pair["im"]].shape
        if is_pair and whole not in arrays:
            arrays[whole] = np.asarray(arrays.pop(pair["re"]) + 1j * arrays.pop(pair["im"]))
    return arrays


def _numpy_entries(path: Path) -> _Entries:
    with path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            yield "h", content
            return
        if sum(member.file_size for member in content.zip.infolist()) > MAX_ARRAY_MEGABYTES * 2**20:
            raise InputError(f"it unpacks to over the limit of {MAX_ARRAY_MEGABYTES} MB")
        for name in content:
            try:
                yield name, content[name]
            except ValueError:  # A pickled object, which is never loaded.
                yield name, None


def _mat_entries(path: Path) -> _Entries:
    """Axes of length one are kept, unlike in pymatreader: one may be a bench's only receiver."""
    from scipy.io import loadmat

    def fields(name: str, value: Any) -> _Entries:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(f"{name}.{field}", value[field].item())
        elif not name.startswith("__"):
            yield name, value

    for name, value in loadmat(path).items():
        yield from fields(name, value)


def _hdf5_entries(path: Path) -> _Entries:
    import h5py

    content, names = h5py.File(path, "r", locking=False), list[str]()
    content.visit(names.append)
    for name in names:
        item = content[name]
        # Octave saves a variable or a struct's field as a group with a `type` and a `value`.
        octave, matlab = "OCTAVE_NEW_FORMAT" in item.parent.attrs, item.attrs.get("MATLAB_class")
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            continue
        if octave and not name.endswith("/value"):
            continue
        name = (re.sub(r"/value\b", "", name) if octave else name).replace("/", ".")
        no_numbers = item.attrs.get("MATLAB_empty") or matlab in ("char", b"char") or not item.size
        if no_numbers or item.external or item.is_virtual or item.size > MAX_VALUES:
            yield name, None
            continue
        values = np.asarray(item[()])
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        # MATLAB and Octave store arrays in column-major order, which reverses the axes.
        yield name, values.T if matlab or octave else values

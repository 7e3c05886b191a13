"""Reads text as editors and spreadsheets save it: plain text, TOML and CSV."""

import csv
import re
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, SupportsIndex

import numpy as np
from charset_normalizer import from_bytes
from numpy.typing import ArrayLike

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

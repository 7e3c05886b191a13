"""Writes CSV in which a spreadsheet cannot mistake any text for a formula."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence

# Some spreadsheets also begin a cell after a semicolon, a tab or a line end, whatever the quotes.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")


def csv_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    """A header and the rows, in UTF-8. Text that looks like a formula gets a leading '.

    Numbers stay numbers. None, and a column that a row lacks, give an empty cell.
    """
    return csv_rows([columns]) + csv_rows([row.get(column) for column in columns] for row in rows)


def csv_rows(rows: Iterable[Iterable[object]]) -> bytes:
    """The same for rows of cells, without a header."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or isinstance(value, int | float):
        return value
    return _FORMULA.sub(r"\1'", str(value))

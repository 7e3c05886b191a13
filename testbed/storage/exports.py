"""Files for other programs: CSV that is safe in a spreadsheet, and a run's measured channels."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from radio.arrays import Complex, power
from testbed.config.channels.responses import ESTIMATE_NOISE, EXPORT_FORMAT, FIT_ERROR, fitted_taps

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


def channel_file(channels: Complex, gain_offsets_db: ArrayLike = 0.0) -> bytes:
    """The bytes of an .npz with `h` at unit mean power, and the `snr_db` that it was measured at.

    `channels` is (placements, receivers, transmit antennas, modes, subcarriers), and |h|² is SNR.
    `gain_offsets_db` are the plan's, which `h` includes.
    """
    snr = float(np.mean([power(placement).mean() for placement in channels]))
    taps, _ = fitted_taps(channels, FIT_ERROR * snr + ESTIMATE_NOISE)
    h = (taps / np.sqrt(snr)).astype(np.complex64)
    stated: dict[str, Any] = {"snr_db": 10 * np.log10(snr), "gain_offsets_db": gain_offsets_db}
    np.savez(content := io.BytesIO(), h=h, format=EXPORT_FORMAT, **stated)
    return content.getvalue()

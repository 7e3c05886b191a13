"""A calculation's `rates.npz`, which takes the place of a run's `results.jsonl`."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.storage.records import FORMAT, Part
from testbed.storage.run_folder import RATES, write_whole

Arrays = dict[str, NDArray[Any]]


def write_rates(folder: Path, part: Part, arrays: Mapping[str, NDArray[Any]]) -> None:
    """`part` is kept beside the arrays, as JSON text."""
    named: dict[str, Any] = {"part": msgspec.json.encode(part).decode(), **arrays}
    np.savez(content := io.BytesIO(), **named)
    write_whole(folder / RATES, [content.getbuffer()])


def read_rates(folder: Path) -> tuple[Part, Arrays]:
    path = folder / RATES
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            arrays = dict(stored)
        part = msgspec.json.decode(str(arrays.pop("part")), type=Part)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise damaged(folder, error) from error
    if part.format > FORMAT:
        raise InputError(f"{path} has format {part.format}. Update bia-testbed.")
    return part, arrays


def damaged(folder: Path, cause: Exception) -> InputError:
    """The error for a file that does not hold what its bench implies."""
    fix = f"Calculate it again: bia calculate {folder / 'bench.toml'}"
    return InputError(f"{folder / RATES} is damaged: {cause}. {fix}")

"""A calculation's `rates.npz`, which takes the place of a run's `results.jsonl`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from testbed.storage.manifest import Manifest
from testbed.storage.records import Part
from testbed.storage.run_folder import RATES, check_format, damaged_rates, writing

Arrays = dict[str, NDArray[Any]]

damaged = damaged_rates


def write_rates(folder: Path, part: Part, arrays: Mapping[str, NDArray[Any]]) -> None:
    """`part` is kept beside the arrays, as JSON text."""
    named: dict[str, Any] = {"part": msgspec.json.encode(part).decode(), **arrays}
    with writing(folder / RATES) as file:
        np.savez(file, **named)


def read_rates(folder: Path) -> tuple[Part, Arrays]:
    """Refuses a file that is damaged, or that was calculated for another bench."""
    try:
        with (folder / RATES).open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            arrays = dict(stored)
        part = msgspec.json.decode(str(arrays.pop("part")), type=Part)
    except Exception as error:  # zipfile and numpy raise many kinds, depending on the damaged byte.
        raise damaged(folder, error) from error
    check_format(folder / RATES, part.format)
    if part.identity != Manifest.read(folder).identity:
        raise damaged(folder, "it was calculated for another bench or seed")
    return part, arrays

"""The benches that come with the package."""

import difflib
from pathlib import Path

from testbed.config.typed_table import fold
from testbed.errors import InputError

# Located by path, because an import could find a user's own folder of this name.
_FOLDER = Path(__file__).parents[2] / "hardware_configs"
_STARTER = "sim-ideal"


def bundled_benches() -> list[str]:
    """The names of the bundled benches, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def bundled_path(name: str) -> Path | None:
    """The file of the bundled bench `name`, in any letter case and with or without ".toml"."""
    for bundled in bundled_benches():
        if fold(bundled) == fold(name).removesuffix(".toml"):
            return _FOLDER / f"{bundled}.toml"
    return None


def write_starter(name: str | None = None, path: str | Path | None = None) -> Path:
    """Write a commented bench to start from, and return its path. Nothing is overwritten.

    A bundled bench's `name` copies that bench; any other name gets a copy of sim-ideal. The file is
    `path` if given, else `name`.toml, else bench.toml.
    """
    name = name or "bench"
    source = bundled_path(name)
    if source:
        name = source.stem
    elif near := difflib.get_close_matches(name.lower(), bundled_benches(), n=1, cutoff=0.9):
        raise InputError(
            f"{name}: no such bundled bench. Did you mean {near[0]}? "
            f"For a copy of {_STARTER} under this name, give {name}.toml."
        )
    target = Path(path or (name if name.lower().endswith(".toml") else f"{name}.toml"))
    text = (source or _FOLDER / f"{_STARTER}.toml").read_bytes()
    try:
        with target.open("xb") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{target}: already exists. Give another name, or remove it.") from None
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror}.") from None
    return target

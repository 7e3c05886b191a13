"""A bench and its file: the setup that nodes know, and the simulator's truth."""

import difflib
import os
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import tomli_w
from msgspec import Meta, field
from msgspec.structs import replace

from radio.families import PLUTO
from simulator.settings import Model
from testbed import migration
from testbed.config.files import read_toml
from testbed.config.schema import NetworkSection, ReceiverEntry, Setup, TransmitterEntry
from testbed.config.typed_table import TableError, fold, shown, validated
from testbed.errors import InputError

PLACEHOLDER = "FILL-IN"
"""Marks a value of a bundled lab bench that the user has yet to replace."""

GIVEN_CHANNELS = "given-channels.npy"
"""The name under which a run folder keeps an array of channels. A file's copy keeps its suffix."""

# Located by path, because an import could find a user's own folder of this name.
_BUNDLED = Path(__file__).parents[2] / "hardware_configs"

Device = TypeVar("Device", TransmitterEntry, ReceiverEntry)


class Bench(Setup, frozen=True):
    """What a bench file holds."""

    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 1
    notes: str = ""
    simulator: Model = Model()
    versions: dict[str, str] = field(default_factory=dict)

    def setup(self) -> Setup:
        """This bench without the truth."""
        return Setup(**{name: getattr(self, name) for name in Setup.__struct_fields__})


def scheme_file(curve: int) -> str:
    """The name under which a run folder keeps the scheme of a curve under test, counted from 0."""
    return f"curve-{curve}.json" if curve else "scheme.json"


def read_bench(path: Path) -> Bench:
    """The bench as written. Each key is checked, but the files that it names need not exist."""
    return as_bench(migration.with_runs_scheme(read_toml(path), path), str(path))


def as_bench(tables: dict[str, Any], origin: str) -> Bench:
    """The bench that these TOML tables describe, with each key checked."""
    tables = migration.bench(tables, origin)
    # A carrier that is still to be filled in counts as not stated, which only a lab refuses.
    radio = tables.get("radio")
    if isinstance(radio, dict) and PLACEHOLDER in str(radio.get("carrier_hz")).upper():
        tables = tables | {"radio": radio | {"carrier_hz": None}}
    try:
        return msgspec.convert(validated(tables, Bench), Bench)
    except TableError as error:
        raise InputError(f"{origin}: {error}") from None


def bench_toml(bench: Setup) -> str:
    """The text of a file that loads as this bench."""
    first = dict.fromkeys(("format", "name", "backend", "seed"))
    return tomli_w.dumps(_without_unset(first | msgspec.to_builtins(bench)))


def _without_unset(value: Any) -> Any:
    """TOML has no null, so keys that are not set are left out, and so are a few empty lists."""
    if isinstance(value, dict):
        unset = {key for key in ("antennas", "curves") if value.get(key) == ()}
        return {k: _without_unset(v) for k, v in value.items() if v is not None and k not in unset}
    if isinstance(value, list | tuple):
        return [_without_unset(item) for item in value]
    return value


def in_folder(bench: Bench, folder: Path) -> Bench:
    """The bench with its paths made absolute, starting from `folder`. An empty one is unset."""

    def absolute(table: Any, key: str) -> Any:
        path = getattr(table, key)
        try:
            found = os.path.realpath(folder / os.path.expanduser(path)) if path else None
        except UnicodeEncodeError:
            raise InputError(f"this locale cannot spell {shown(path)}. Use C.UTF-8.") from None
        return replace(table, **{key: found})

    return replace(
        bench,
        scheme=absolute(bench.scheme, "file"),
        curves=tuple(absolute(entry, "file") for entry in bench.curves),
        simulator=absolute(bench.simulator, "channel_file"),
        network=absolute(bench.network, "keys"),
    )


def one_radio_each(antennas: int) -> tuple[TransmitterEntry, ...]:
    """The transmitters of a bench that lists none."""
    return tuple(TransmitterEntry(antennas=(antenna,)) for antenna in range(1, antennas + 1))


def with_stated_devices(bench: Bench) -> Bench:
    """A run's bench lists every device and gain. The default ones must follow an override."""
    transmitters = tuple(
        replace(entry, gain_db=()) if set(entry.gain_db) == {bench.radio.tx_gain_db} else entry
        for entry in bench.transmitters
    )
    if transmitters == one_radio_each(len(transmitters)):
        transmitters = ()
    one_each = bench.receivers == (ReceiverEntry(),) * bench.scheme.users
    return replace(bench, transmitters=transmitters, receivers=() if one_each else bench.receivers)


def dry_run_of(bench: Bench) -> Bench:
    """A lab bench on emulated devices, which are `sim-pluto`'s unless it has a `[simulator]`."""
    if bench.backend != "lab":
        return bench
    model = bench.simulator
    if model == Model():
        families = [*map(bench.family, bench.transmitters), *map(bench.family, bench.receivers)]
        ppm = min((family.crystal_ppm for family in families), default=PLUTO.crystal_ppm)
        model = replace(read_bench(_BUNDLED / "sim-pluto.toml").simulator, crystal_ppm=ppm)

    def local(entry: Device) -> Device:
        """Drop the entry's address, unless it selects a family, a maker or a USB radio."""
        bare = replace(entry, uri=None, remote=False)
        selects_traits = (entry.uri or "").startswith(("usb:", "soapy:"))
        needed = selects_traits or bench.family(entry) != bench.family(bare)
        return replace(bare, uri=entry.uri) if needed else bare

    return replace(
        bench,
        backend="emulated",
        network=NetworkSection(),
        simulator=model,
        transmitters=tuple(map(local, bench.transmitters)),
        receivers=tuple(replace(local(entry), port=None) for entry in bench.receivers),
    )


def bundled_benches() -> list[str]:
    """The names of the bundled benches, in alphabetical order."""
    return sorted(path.stem for path in _BUNDLED.glob("*.toml"))


def bundled_path(name: str) -> Path | None:
    """The file of the bundled bench `name`, in any letter case and with or without ".toml"."""
    files = {fold(path.stem): path for path in _BUNDLED.glob("*.toml")}
    return files.get(fold(name).removesuffix(".toml"))


def write_starter(name: str | None = None, path: str | Path | None = None) -> Path:
    """Write a commented bench to start from, and return its path. Nothing is overwritten.

    A bundled bench's `name` copies that bench; any other name gets a copy of sim-ideal. The file is
    `path` if given, else `name`.toml, else bench.toml.
    """
    name = name or "bench"
    if source := bundled_path(name):
        name = source.stem
    elif near := difflib.get_close_matches(name.lower(), bundled_benches(), n=1, cutoff=0.9):
        raise InputError(
            f"{name}: no such bundled bench. Did you mean {near[0]}? "
            f"For a copy of sim-ideal under this name, give {name}.toml."
        )
    target = Path(path or (name if name.lower().endswith(".toml") else f"{name}.toml"))
    try:
        with target.open("xb") as file:
            file.write((source or _BUNDLED / "sim-ideal.toml").read_bytes())
    except FileExistsError:
        raise InputError(f"{target}: already exists. Give another name, or remove it.") from None
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror}.") from None
    return target

"""Reads a bench, resolves it with overrides and defaults, and writes it as TOML."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec
import tomli_w
from msgspec.structs import replace

from scheme import Scheme, SchemeError, construct
from testbed import migration
from testbed.config.bench import Bench
from testbed.config.bundled import bundled_benches, bundled_path
from testbed.config.files import read_toml
from testbed.config.further_curves import (
    GivenCurves,
    check_names,
    further_schemes,
    split,
    with_given_curves,
)
from testbed.config.overrides import (
    Override,
    Overrides,
    apply_overrides,
    parse_overrides,
    with_seed,
)
from testbed.config.own_equaliser import equaliser_name
from testbed.config.rules import PLACEHOLDER, check_rules
from testbed.config.schema import (
    ExperimentSection,
    ReceiverEntry,
    Setup,
    TransmitterEntry,
)
from testbed.config.scheme_file import read_scheme
from testbed.config.typed_table import TableError, fold, shown, suggestion, validated
from testbed.errors import InputError

DEFAULT_CARRIER_HZ = 915_000_000
DEFAULT_BACK_OFF_DB = 10.0
"""How far below its full output a simulated radio transmits, unless a gain is stated."""

LAB_SNR_DB, RADIO_TOP_DB = 40.0, 30.0
WINDOW_DB, FLOOR_MARGIN_DB = 20.0, 6.0
"""The default window is this wide, and ends at least this far below the radios' own errors."""

GIVEN_SCHEME = "scheme.json"
GIVEN_CHANNELS = "given-channels.npy"

_PATH_KEYS = (("scheme", "file"), ("simulator", "channel_file"), ("network", "keys"))
_log = logging.getLogger("testbed")


def load_bench(
    source: str | Path | Bench, overrides: Overrides = (), seed: int | None = None
) -> Bench:
    """The resolved bench alone, without the channels or the frames that `load_plan` checks."""
    return resolve(source, parse_overrides(with_seed(overrides, seed)))[0]


def resolve(
    source: str | Path | Bench,
    changes: Sequence[Override],
    scheme: Scheme | None = None,
    channels_given: bool = False,
    curves: GivenCurves | None = None,
    hardware: bool = True,
) -> tuple[Bench, tuple[Scheme, ...]]:
    """A checked bench with its defaults filled in, and the scheme of each curve under test.

    `source` is a path, a bundled bench's name, or a bench. Paths in a file are relative to that
    file, and those in `changes` to the working directory. A `scheme`, channels and `curves` that
    are given in Python get the file names under which a run folder keeps them. The limits of
    radios and controllers apply only with `hardware`.
    """
    bench, origin = read_source(source)
    if changes and (isinstance(source, Bench) or bench.versions):
        bench = _with_stated_devices(bench)
    # A key such as receivers.2.port may belong to a device that only the defaults create.
    of_devices = [c for c in changes if c.key.startswith(("transmitters.", "receivers."))]
    bench = apply_overrides(bench, [change for change in changes if change not in of_devices])
    bench = _with_absolute_paths(bench, Path.cwd())
    schemes, equalisers = split(curves)
    bench = with_given_curves(bench, schemes, {n: equaliser_name(e) for n, e in equalisers.items()})
    try:
        check_names(bench, any(c.key.endswith(("label", "name", "curves")) for c in changes))
        bench = _with_given(bench, scheme, channels_given)
        scheme = _main_scheme(bench, scheme, changes)
        bench = replace(
            bench,
            scheme=replace(bench.scheme, users=scheme.users),
            transmitters=bench.transmitters or _one_radio_each(scheme.transmit_antennas),
            receivers=bench.receivers or (ReceiverEntry(),) * scheme.users,
        )
        bench = _with_defaults(apply_overrides(bench, of_devices))
        check_rules(bench, scheme, hardware)
    except TableError as error:
        raise InputError(f"{origin}: {error}") from None
    return bench, (scheme, *further_schemes(bench, scheme, schemes))


def read_stored_bench(path: str | Path) -> Bench:
    """The bench as written. Each key is checked, but the files that it names need not exist."""
    return as_bench(read_toml(Path(path)), str(path))


def bench_toml(bench: Setup) -> str:
    """The text of a file that loads as this bench."""
    first = dict.fromkeys(("format", "name", "backend", "seed"))
    return tomli_w.dumps(_without_unset(first | msgspec.to_builtins(bench)))


def read_source(source: str | Path | Bench) -> tuple[Bench, str]:
    """The bench as written, with absolute paths, and the name by which messages refer to it."""
    if isinstance(source, Bench):
        origin = source.name or "bench"
        return as_bench(msgspec.to_builtins(source), origin), origin

    path = Path(source)
    if os.path.exists(path) and not os.path.isdir(path):
        bench = _with_absolute_paths(_with_runs_scheme(read_stored_bench(path), path), path.parent)
    elif bundled := bundled_path(str(source)):
        bench, path = read_stored_bench(bundled), bundled
    elif os.path.isdir(path):
        raise InputError(f"{source}: is a folder. Give a bench file, like {path / 'bench.toml'}.")
    else:
        fix = suggestion(path.name, bundled_benches())
        raise InputError(f"{source}: no such file or bundled bench. {fix}")
    return replace(bench, name=bench.name or path.stem), str(source)


def _with_runs_scheme(bench: Bench, path: Path) -> Bench:
    """A run's bench uses the scheme in its folder, even if it names the original of that copy."""
    copy, named = path.with_name(GIVEN_SCHEME), bench.scheme.file
    of_a_run = path.name == "bench.toml" and path.with_name("results.jsonl").exists()
    if not (of_a_run and named and os.path.isabs(named) and copy.is_file()):
        return bench
    _log.warning(
        "The scheme is read from the run's own copy, %s. To use %s instead, --set scheme.file.",
        copy,
        named,
    )
    return replace(bench, scheme=replace(bench.scheme, file=GIVEN_SCHEME))


def as_bench(tables: dict[str, Any], origin: str) -> Bench:
    """The bench that these TOML tables describe, with each key checked."""
    # The format comes first, because a newer one may have keys that are unknown here.
    stated, known = next((v for k, v in tables.items() if fold(k) == "format"), 0), Bench().format
    if isinstance(stated, int | float) and stated > known:
        raise InputError(
            f"{origin}: format: {shown(stated)} is newer than this version reads ({known}). "
            "Upgrade bia-testbed."
        )
    tables = migration.bench(tables)
    # A carrier that is still to be filled in counts as not stated, which only a lab refuses.
    radio = tables.get("radio")
    if isinstance(radio, dict) and PLACEHOLDER in str(radio.get("carrier_hz")).upper():
        tables = tables | {"radio": radio | {"carrier_hz": None}}
    try:
        return msgspec.convert(validated(tables, Bench), Bench)
    except TableError as error:
        raise InputError(f"{origin}: {error}") from None


def _with_absolute_paths(bench: Bench, folder: Path) -> Bench:
    def absolute(key: str, path: str) -> str:
        try:
            return os.path.realpath(folder / os.path.expanduser(path))
        except UnicodeEncodeError as error:
            raise InputError(
                f"{key}: this locale ({error.encoding}) cannot spell {shown(path)}. "
                "Set LC_ALL=C.UTF-8."
            ) from None

    return _with_paths(bench, absolute)


def in_folder(bench: Bench, folder: Path) -> Bench:
    """The bench with the paths that are relative to a run's folder made absolute."""
    return _with_paths(bench, lambda _, path: os.path.normpath(folder.resolve() / path))


def _with_paths(bench: Bench, convert: Callable[[str, str], str]) -> Bench:
    """The bench with `convert(key, path)` in place of each path. An empty path is unset."""

    def converted(table: Any, within: str, key: str) -> Any:
        path = getattr(table, key)
        return replace(table, **{key: convert(f"{within}.{key}", path) if path else None})

    sections = {name: converted(getattr(bench, name), name, key) for name, key in _PATH_KEYS}
    curves = [converted(entry, f"curves.{n}", "file") for n, entry in enumerate(bench.curves, 1)]
    return replace(bench, **sections, curves=tuple(curves))


def _with_given(bench: Bench, scheme: object, channels_given: bool) -> Bench:
    if scheme is not None:
        if not isinstance(scheme, Scheme):
            got = type(scheme).__name__
            raise TableError(
                "scheme", f"expected a Scheme, got {got}. Read a file with read_scheme."
            )
        bench = replace(bench, scheme=replace(bench.scheme, file=GIVEN_SCHEME))
    if not channels_given:
        return bench
    if bench.backend == "lab":
        raise TableError("backend", "a lab has channels of its own. Set backend to sim.")
    no_names = dict.fromkeys(("channel_array", "channel_frequency", "channel_delays"))
    model = replace(bench.simulator, channel_file=GIVEN_CHANNELS, **no_names)
    return replace(bench, simulator=model)


def _main_scheme(bench: Bench, given: Scheme | None, changes: Sequence[Override]) -> Scheme:
    keys = bench.scheme
    try:
        if not keys.file:
            return construct(keys.construction, keys.users, keys.modes, keys.transmit_antennas)
        scheme = given or read_scheme(keys.file)
    except SchemeError as error:
        raise TableError("scheme", f"{error}.") from None
    except InputError as error:
        raise TableError("scheme.file", str(error)) from None
    for change in changes:
        other_users = change.key == "scheme.users" and change.value != scheme.users
        if other_users or change.key == "scheme.construction":
            source = "scheme.file gives the scheme. Add --set scheme.file= too"
            raise TableError(
                change.key, f"cannot be set while {'a Scheme is given' if given else source}."
            )
    return scheme


def _one_radio_each(antennas: int) -> tuple[TransmitterEntry, ...]:
    return tuple(TransmitterEntry(antennas=(antenna,)) for antenna in range(1, antennas + 1))


def _with_stated_devices(bench: Bench) -> Bench:
    """A stored bench lists every device and gain. Those at their defaults follow an override."""
    transmitters = tuple(
        replace(entry, gain_db=()) if set(entry.gain_db) == {bench.radio.tx_gain_db} else entry
        for entry in bench.transmitters
    )
    default_receivers = (ReceiverEntry(),) * bench.scheme.users
    return replace(
        bench,
        transmitters=() if transmitters == _one_radio_each(len(transmitters)) else transmitters,
        receivers=() if bench.receivers == default_receivers else bench.receivers,
    )


def _with_defaults(bench: Bench) -> Bench:
    def gain_db(entry: TransmitterEntry) -> tuple[float, ...]:
        if bench.radio.tx_gain_db is not None:
            return (bench.radio.tx_gain_db,)
        default_db = bench.family(entry).full_output_db - DEFAULT_BACK_OFF_DB
        return () if bench.backend == "lab" else (default_db,)

    radio = bench.radio
    if bench.backend != "lab":
        carrier_hz = radio.carrier_hz or DEFAULT_CARRIER_HZ
        radio = replace(radio, carrier_hz=carrier_hz, tx_gain_db=gain_db(bench.transmitters[0])[0])
    return replace(
        bench,
        radio=radio,
        experiment=_with_default_sweep(bench),
        transmitters=tuple(
            replace(entry, gain_db=entry.gain_db or gain_db(entry) * len(entry.antennas))
            for entry in bench.transmitters
        ),
    )


def _with_default_sweep(bench: Bench) -> ExperimentSection:
    """Powers in steps of 10 dB down to an SNR of 0 dB, and a window below the error floor.

    Only ideal radios have no floor. A Pluto's lies near 34 dB, and a lab is taken to be the same.
    """
    model, experiment = bench.simulator, bench.experiment
    snr_db, top_db = (LAB_SNR_DB, RADIO_TOP_DB) if bench.backend == "lab" else (model.snr_db, 60.0)
    if model.error_level or model.band_limited or model.converter_bits:
        clear_db = -10 * math.log10(model.error_level or 1e-10) - FLOOR_MARGIN_DB
        top_db = min(RADIO_TOP_DB, 10 * math.floor(clear_db / 10))
    steps = max(2, round(snr_db / 10))
    power_db = sorted(experiment.power_db or (10.0 * (n - steps) for n in range(steps + 1)))
    top_db = float(min(top_db, snr_db + power_db[-1]))
    window_db = experiment.window_db or (top_db - WINDOW_DB, top_db)
    return replace(experiment, power_db=tuple(power_db), window_db=window_db)


def _without_unset(value: Any) -> Any:
    """TOML has no null, so keys that are not set are left out, and so are a few empty lists."""
    if isinstance(value, dict):
        unset = {key for key in ("antennas", "curves") if value.get(key) == ()}
        return {k: _without_unset(v) for k, v in value.items() if v is not None and k not in unset}
    if isinstance(value, list | tuple):
        return [_without_unset(item) for item in value]
    return value

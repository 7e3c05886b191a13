"""A bench's `[[curves]]`: additional schemes under test, on the network of its `[scheme]`."""

from collections.abc import Mapping
from typing import TypeAlias

from msgspec.structs import replace

from radio.receive.own_equaliser import OwnEqualiser
from scheme import Scheme, SchemeError, construct
from testbed.config.bench import Bench
from testbed.config.curves import LABELS, MAIN
from testbed.config.schema import CurveEntry
from testbed.config.scheme_file import read_scheme
from testbed.config.typed_table import TableError, fold, shown
from testbed.errors import CurveError, InputError

GivenCurves: TypeAlias = Mapping[str, Scheme | tuple[Scheme, str | OwnEqualiser]]
"""Additional curves from Python, by name: each a scheme, or a scheme and its equaliser."""

LONGEST_NAME, LONGEST_LABEL = 40, 80


def curve_file(number: int) -> str:
    """The name under which a run folder keeps the scheme of an entry, counted from 1."""
    return f"curve-{number}.json"


def split(curves: GivenCurves | None) -> tuple[dict[str, Scheme], dict[str, str | OwnEqualiser]]:
    """The schemes, and the equalisers of the curves that have one."""
    expected = 'expected {"name": scheme} or {"name": (scheme, equaliser)}'
    if not isinstance(curves or {}, Mapping):
        raise InputError(f"curves: {expected}, got a {type(curves).__name__}.")
    schemes, equalisers = {}, {}
    for name, given in (curves or {}).items():
        if isinstance(given, tuple) and len(given) == 2:
            given, equalisers[name] = given
        if not (isinstance(name, str) and isinstance(given, Scheme)):
            raise InputError(f"curves: {expected}, got a {type(given).__name__} for {name!r}.")
        schemes[name] = given
    return schemes, equalisers


def with_given_curves(
    bench: Bench, schemes: Mapping[str, Scheme], equalisers: Mapping[str, str]
) -> Bench:
    """Each curve from Python is appended to the bench's, or replaces one of the same name."""
    entries = list(bench.curves)
    for name in schemes:
        at = [*(entry.name for entry in entries), name].index(name)
        old = entries[at] if at < len(entries) else CurveEntry(name)
        entries[at : at + 1] = [
            CurveEntry(
                name,
                file=curve_file(at + 1),
                equaliser=equalisers.get(name, old.equaliser),
                label=old.label,
            )
        ]
    return replace(bench, curves=tuple(entries))


def check_names(bench: Bench, renamed: bool = False) -> None:
    """Every curve needs a name and a label of its own, short enough for figures and tables.

    A stored bench keeps the labels with which it ran, unless an override has `renamed` a curve.
    """
    taken = set(LABELS)
    for number, entry in enumerate(bench.curves, 1):
        key, name = f"curves.{number}.name", entry.name
        if not name.strip():
            raise TableError(key, 'missing. Give the curve a name, like "mine".')
        if len(name) > LONGEST_NAME or not name.isprintable():
            raise TableError(key, f"must be one line of at most {LONGEST_NAME} characters.")
        if fold(name) in taken:
            whose = "a built-in curve" if fold(name) in LABELS else "an earlier curve"
            raise TableError(key, f"{shown(name)} is the name of {whose}. Choose another.")
        taken.add(fold(name))
    if renamed or not bench.versions:
        _check_labels(bench)


def _check_labels(bench: Bench) -> None:
    labels = {"scheme.label": bench.scheme.label} | {
        f"curves.{number}.label": entry.label or entry.name
        for number, entry in enumerate(bench.curves, 1)
    }
    taken = {fold(label) for name, label in LABELS.items() if name != MAIN}
    if not bench.scheme.label and (
        bench.scheme.file or bench.scheme.construction in labels.values()
    ):
        taken.add(fold(LABELS[MAIN]))  # Otherwise the main curve is labelled by its construction.
    for key, label in labels.items():
        if not label:
            continue
        if len(label) > LONGEST_LABEL:
            raise TableError(key, f"has {len(label):,} characters. Use at most {LONGEST_LABEL}.")
        if fold(label) in taken:
            raise TableError(key, f"{shown(label)} is the label of another curve. Choose another.")
        taken.add(fold(label))


def further_schemes(bench: Bench, main: Scheme, given: Mapping[str, Scheme]) -> tuple[Scheme, ...]:
    """The scheme of each entry. One that cannot run beside `main` raises `CurveError`."""
    schemes = []
    for number, entry in enumerate(bench.curves, 1):
        try:
            schemes.append(given.get(entry.name) or _scheme(entry, main))
            _check_fit(bench, schemes[-1], main)
        except (SchemeError, InputError, TableError) as error:
            where = f"{bench.name}: curves.{number} ({entry.name})"
            reason = f"{str(error).rstrip('.')}."
            raise CurveError(f"{where}: {reason}", reason) from None
    return tuple(schemes)


def _scheme(entry: CurveEntry, main: Scheme) -> Scheme:
    """An entry that describes no scheme has the main one, to try it with another equaliser."""
    if entry.file:
        if entry.construction:
            raise InputError("it has both a file and a construction. Keep one")
        return read_scheme(entry.file)
    if not entry.construction:
        if entry.users or entry.modes or entry.transmit_antennas:
            raise InputError("it has a construction's keys, but no construction. Name one")
        return main
    antennas = entry.transmit_antennas
    if not (antennas or main.is_interference_channel):
        antennas = main.transmit_antennas
    return construct(entry.construction, entry.users or main.users, entry.modes or 2, antennas)


def _check_fit(bench: Bench, scheme: Scheme, main: Scheme) -> None:
    if (scheme.users, scheme.transmit_antennas) != (main.users, main.transmit_antennas):
        raise InputError(
            f"it has {scheme.users} users and {scheme.transmit_antennas} transmit antennas, but "
            f"[scheme] has {main.users} and {main.transmit_antennas}. All curves share one network"
        )
    if extra := set(scheme.links) - set(main.links):
        antenna, user = min(extra)
        raise InputError(
            f"its transmit antenna {antenna + 1} sends to user {user + 1}, whose message that "
            "antenna does not have in [scheme]. All curves share one network"
        )
    # One antenna serves all curves, so a curve that added a mode would change the others' rates.
    modes = bench.antenna.modes or max(2, main.mode_count)
    stored_without_modes = bench.versions and not bench.antenna.modes
    if scheme.mode_count > modes and not stored_without_modes:
        raise InputError(
            f"it uses {scheme.mode_count} modes, but the antenna that all curves share has "
            f"{modes}. Set antenna.modes = {scheme.mode_count}"
        )

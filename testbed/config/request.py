"""What a command is asked for: a bench, its overrides, and whatever is given in Python.

Custom equalisers are imported here. A run folder may come from someone else, so the code that it
names is imported only if the user names it too.
"""

import importlib
import operator
import os
import re
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, cast

import msgspec
from msgspec.structs import replace
from numpy.typing import ArrayLike

from radio.receive.own_equaliser import OwnEqualiser
from scheme import Scheme
from scheme.equalisers import EQUALISERS
from testbed.config.bench import (
    GIVEN_CHANNELS,
    Bench,
    as_bench,
    bundled_benches,
    bundled_path,
    in_folder,
    read_bench,
    scheme_file,
)
from testbed.config.channels.load import ChannelReader
from testbed.config.curves import MAIN
from testbed.config.overrides import Override, Overrides, apply_overrides, parse_overrides
from testbed.config.rules import label_problems, name_problems, refuse_first
from testbed.config.schema import CurveEntry
from testbed.config.typed_table import suggestion
from testbed.errors import InputError

BenchSource: TypeAlias = str | Path | Bench
"""A bench file, the name of a bundled bench, or a bench."""

SchemeSource: TypeAlias = Scheme | Callable[[int], Scheme]
"""A scheme, or a function from the number of users to one."""

Equaliser: TypeAlias = str | OwnEqualiser
GivenCurves: TypeAlias = Mapping[str, SchemeSource | tuple[SchemeSource, Equaliser]]

_MAIN_EQUALISER = "experiment.equaliser"


@dataclass(frozen=True)
class Request:
    """`bench` is as written, with absolute paths, and messages call it `origin`.

    `path` is its file, and `folder` the run folder that was named in its place. `schemes` and
    `equalisers` hold what Python gives, by curve name. A sweep may have curves `left_out`.
    """

    bench: Bench
    origin: str
    path: Path | None
    folder: Path | None
    changes: Sequence[Override]
    schemes: Mapping[str, SchemeSource]
    equalisers: Mapping[str, Equaliser]
    channels: ChannelReader
    left_out: Collection[str] = ()

    @classmethod
    def of(
        cls,
        source: BenchSource,
        overrides: Overrides = (),
        seed: int | None = None,
        scheme: SchemeSource | None = None,
        channels: ArrayLike | None = None,
        equaliser: Equaliser | None = None,
        curves: GivenCurves | None = None,
        resume: bool = False,
    ) -> "Request":
        """From the arguments of `testbed.run`. With `resume`, `source` may be a run folder."""
        changes = parse_overrides(overrides)
        schemes, equalisers = _by_curve(scheme, equaliser, curves or {})
        if seed is not None:
            changes += parse_overrides({"seed": seed})
        if equaliser is not None:
            changes += parse_overrides({_MAIN_EQUALISER: equaliser_name(equaliser)})
        path = folder = None
        if isinstance(source, Bench):
            origin = source.name or "bench"
            bench = as_bench(msgspec.to_builtins(source), origin)
        else:
            folder = Path(source) if resume and os.path.isdir(source) else None
            path = _bench_file(folder / "bench.toml" if folder else source)
            bench, origin = in_folder(read_bench(path), path.parent), str(source)
            bench = replace(bench, name=bench.name or path.stem)
        reader = ChannelReader(channels)
        return cls(bench, origin, path, folder, changes, schemes, equalisers, reader)

    def sets(self, key: str) -> bool:
        """Whether an override has this key."""
        return any(change.key == key for change in self.changes)

    def overridden(self) -> Bench:
        """The bench with its overrides, except those of devices, which depend on the scheme.

        What Python gives appears under the name that a run folder's copy of it will have.
        """
        changes = [change for change in self.changes if not change.is_of_a_device]
        bench = in_folder(apply_overrides(self.bench, changes), Path.cwd())
        entries = list(bench.curves)
        for name in self.schemes:
            if name == MAIN:
                bench = replace(bench, scheme=replace(bench.scheme, file=scheme_file(0)))
            elif all(entry.name != name for entry in entries):
                entries.append(CurveEntry(name))
        entries = [entry for entry in entries if entry.name not in self.left_out]
        for n, entry in enumerate(entries):
            if entry.name in self.schemes:
                given = self.equalisers.get(entry.name)
                equaliser = entry.equaliser if given is None else equaliser_name(given)
                file = scheme_file(n + 1)
                entries[n] = CurveEntry(
                    entry.name, file=file, equaliser=equaliser, label=entry.label
                )
        bench = replace(bench, curves=tuple(entries))
        if self.channels.array is not None:
            if bench.backend == "lab":
                raise InputError("backend: a lab has channels of its own. Set backend to sim.")
            no_names = dict.fromkeys(("channel_array", "channel_frequency", "channel_delays"))
            model = replace(bench.simulator, channel_file=GIVEN_CHANNELS, **no_names)
            bench = replace(bench, simulator=model)
        refuse_first(self.origin, name_problems(bench))
        # A stored bench keeps the labels with which it ran, unless an override renames a curve.
        if not bench.versions or any(c.key.endswith(("label", ".name", "curves")) for c in changes):
            refuse_first(self.origin, label_problems(bench))
        return bench

    def custom_equalisers(self, bench: Bench) -> dict[str, OwnEqualiser]:
        """The function of each curve of the resolved `bench` that has one, by the curve's name."""
        beside_results = self.path and self.path.with_name("results.jsonl").exists()
        of_a_run = self.bench.versions or self.folder or beside_results
        named = [c.value for c in self.changes if c.key.endswith("equaliser")]
        named += self.equalisers.values()
        folders = [Path.cwd()]
        if self.path and not of_a_run:
            folders.append(self.path.parent.resolve())
        found = {}
        for curve, (key, name) in bench.equalisers.items():
            given = self.equalisers.get(MAIN if key == _MAIN_EQUALISER else curve)
            if callable(given) and equaliser_name(given) == name:
                found[curve] = given
            elif name not in EQUALISERS:
                if of_a_run and name not in named:
                    raise InputError(
                        f"this run used the equaliser {name}, and code that a run folder names is "
                        f"never imported automatically. If you trust it, name it again: --set "
                        f"{key}={name}. In Python, pass equaliser= or curves=."
                    )
                found[curve] = _imported(key, name, folders)
        return found


def equaliser_name(equaliser: Equaliser) -> str:
    """How a bench names an equaliser: a function as `module:function`, an object by its class."""
    if isinstance(equaliser, str):
        return equaliser
    if not callable(equaliser):
        raise InputError(f"equaliser: expected a function or its name, got {equaliser!r}.")
    named = equaliser if hasattr(equaliser, "__name__") else type(equaliser)
    return re.sub(r"[^\w.:]", "", f"{named.__module__}:{getattr(named, '__name__', '')}")


def _bench_file(source: str | Path) -> Path:
    if os.path.exists(source) and not os.path.isdir(source):
        return Path(source)
    if bundled := bundled_path(str(source)):
        return bundled
    if os.path.isdir(source):
        raise InputError(f"{source}: is a folder. Give a bench file, like {source}/bench.toml.")
    fix = suggestion(Path(source).name, bundled_benches())
    raise InputError(f"{source}: no such file or bundled bench. {fix}")


def _by_curve(
    scheme: SchemeSource | None, equaliser: Equaliser | None, curves: GivenCurves
) -> tuple[dict[str, SchemeSource], dict[str, Equaliser]]:
    """The schemes and the equalisers that Python gives, the main curve's among them."""
    expected = 'curves: expected {"name": scheme} or {"name": (scheme, equaliser)}'
    if not isinstance(curves, Mapping):
        raise InputError(f"{expected}, got a {type(curves).__name__}.")
    if MAIN in curves:
        raise InputError(f"curves: {MAIN} is the name of a built-in curve. Choose another.")
    if not (scheme is None or isinstance(scheme, Scheme) or callable(scheme)):
        got = type(scheme).__name__
        raise InputError(f"scheme: expected a Scheme, got {got}. Read a file with read_scheme.")
    schemes = {} if scheme is None else {MAIN: scheme}
    equalisers = {} if equaliser is None else {MAIN: equaliser}
    for name, given in curves.items():
        if isinstance(given, tuple) and len(given) == 2:
            given, equalisers[name] = given
        if not (isinstance(name, str) and (isinstance(given, Scheme) or callable(given))):
            raise InputError(f"{expected}, got a {type(given).__name__} for {name!r}.")
        schemes[name] = given
    return schemes, equalisers


def _imported(key: str, name: str, folders: list[Path]) -> OwnEqualiser:
    module, _, function = name.partition(":")
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]
    importlib.invalidate_caches()
    try:
        found = operator.attrgetter(function)(importlib.import_module(module))
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(
                f"{key}: no module {module}. Put {module.replace('.', '/')}.py in the working "
                "folder or beside the bench, or install it."
            ) from None
        raise InputError(
            f"{key}: your equaliser {name} does not load: {type(error).__name__}: {error}"
        ) from error
    if not callable(found):
        raise InputError(f"{key}: {name} is not a function.")
    return cast(OwnEqualiser, found)

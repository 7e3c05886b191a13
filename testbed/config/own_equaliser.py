"""Imports custom equalisers, which are the only code that a bench can name.

A run folder may come from someone else, so its equaliser is imported only if the user names it too.
"""

import contextlib
import functools
import hashlib
import importlib
import inspect
import operator
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from types import CodeType
from typing import Any, cast

import cloudpickle

from radio.receive.own_equaliser import OwnEqualiser
from scheme.equalisers import EQUALISERS
from testbed.config.bench import Bench
from testbed.config.further_curves import GivenCurves, split
from testbed.config.overrides import Overrides, joined, parse_overrides
from testbed.errors import InputError

_KEY = "experiment.equaliser"


def equaliser_name(equaliser: str | OwnEqualiser) -> str:
    """How a bench names an equaliser that was given in Python."""
    if not (isinstance(equaliser, str) or callable(equaliser)):
        raise InputError(f"equaliser: expected a function or its name, got {equaliser!r}.")
    return equaliser if isinstance(equaliser, str) else _name_of(equaliser)


def with_equaliser(overrides: Overrides, equaliser: str | OwnEqualiser | None) -> Overrides:
    """`overrides`, extended by the name of `equaliser` if one is given."""
    return overrides if equaliser is None else joined(overrides, {_KEY: equaliser_name(equaliser)})


def own_equalisers(
    bench: Bench,
    source: object,
    overrides: Overrides,
    equaliser: str | OwnEqualiser | None = None,
    curves: GivenCurves | None = None,
) -> dict[str, OwnEqualiser]:
    """The custom equaliser of each curve that has one, by the curve's name.

    The `bench` was loaded from `source`, with the other arguments as `run` takes them.
    """
    given = {bench.equalisers[name][0]: each for name, each in split(curves)[1].items()}
    named = {each.key for each in parse_overrides(overrides)} | set(given)
    given |= {_KEY: equaliser} if equaliser else {}
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    of_a_run = path and (path.is_dir() or (path.parent / "results.jsonl").exists())
    untrusted = bench.versions or of_a_run
    beside = [path.parent.resolve()] if path and path.is_file() and not untrusted else []
    found = {}
    for curve, (key, name) in bench.equalisers.items():
        if callable(function := given.get(key)) and name == _name_of(function):
            found[curve] = function
        elif name not in EQUALISERS:
            if untrusted and key not in named:
                raise InputError(
                    f"this run used the equaliser {name}, and code that a run folder names is "
                    f"never imported automatically. If you trust it, name it again: --set {key}="
                    f"{name}. In Python, pass {'equaliser' if key == _KEY else 'curves'}=."
                )
            found[curve] = _imported(key, name, [Path.cwd(), *beside])
    return found


def packed(equalisers: Mapping[str, OwnEqualiser]) -> dict[str, bytes]:
    """Each function, pickled for another process."""
    pickled = {}
    for curve, equaliser in equalisers.items():
        try:
            pickled[curve] = bytes(cloudpickle.dumps(equaliser))
        except Exception as error:
            raise InputError(
                f"your equaliser {_name_of(equaliser)} cannot be sent to another process "
                f"({error}). Put it in a module, or use no open file, lock or socket in it."
            ) from error
    return pickled


def equaliser_version(equaliser: OwnEqualiser) -> str:
    """The function's name and a hash of its code, by which a run folder records it."""
    return f"{_name_of(equaliser)} sha256:{hashlib.sha256(_code_of(equaliser)).hexdigest()}"


def _code_of(function: Any) -> bytes:
    """The source of a function's module, or only its definition if it is in a script or notebook.

    A script also holds the call that starts the run, which is edited in order to resume it.
    """
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    defined = function if inspect.isroutine(function) else type(function)
    with contextlib.suppress(OSError, TypeError):
        if defined.__module__ == "__main__":
            return inspect.getsource(defined).encode()
        return Path(inspect.getfile(defined)).read_bytes()
    code = getattr(function if defined is function else function.__call__, "__code__", None)
    if code is None:
        return _name_of(function).encode()
    constants = [value for value in code.co_consts if not isinstance(value, CodeType | frozenset)]
    return repr((code.co_code, code.co_names, constants)).encode()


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


def _name_of(function: object) -> str:
    """The name as `module:function`. A callable object is named by its class."""
    named = function if hasattr(function, "__name__") else type(function)
    parts = str(named.__module__), str(getattr(named, "__name__", ""))
    return ":".join(re.sub(r"[^\w.]", "", part) for part in parts)

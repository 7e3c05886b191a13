"""The figures of runs and comparisons, by name.

To add one, put a module in this package with a function that is marked `@of_run` or `@of_curves`.
The report, `bia figures` and `Run.figure` then find it.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from testbed.errors import InputError
from testbed.report import wording
from testbed.report.figures.drawing import PaperFigure, house_style
from testbed.report.figures.styles import series_of

if TYPE_CHECKING:
    from testbed.report.run import Run

_Draw = TypeVar("_Draw", bound=Callable[..., PaperFigure])


class NothingToShowError(InputError):
    """A figure's function raises this. The report shows the reason, if there is one."""


class Entry(NamedTuple):
    title: str
    function: Callable[..., PaperFigure]
    of_curves: bool


_entries: dict[str, Entry] = {}


def of_run(name: str, title: str, *, curves: bool = False) -> Callable[[_Draw], _Draw]:
    """Registers a function that draws a figure from a `Run`."""

    def register(function: _Draw) -> _Draw:
        _entries[name] = Entry(title, function, curves)
        return function

    return register


def of_curves(name: str, title: str) -> Callable[[_Draw], _Draw]:
    """Registers a function of a list of `Series` and `plain`. It can overlay several runs."""
    return of_run(name, title, curves=True)


def catalogue() -> dict[str, Entry]:
    """Every figure, in the report's order: those of curves first, and then by module."""
    for module in pkgutil.iter_modules(__path__, f"{__name__}."):
        importlib.import_module(module.name)
    order = {name: (not e.of_curves, e.function.__module__) for name, e in _entries.items()}
    return {name: _entries[name] for name in sorted(order, key=order.__getitem__)}


def entry(name: str) -> Entry:
    if name not in (entries := catalogue()):
        raise InputError(f"unknown figure {name!r}. Choose from {', '.join(entries)}.")
    return entries[name]


def draw(
    run: Run, names: Iterable[str] = (), stamp: bool = True, plain: bool = False
) -> Iterator[tuple[str, PaperFigure | str]]:
    """The named figures, or all. One with nothing to show is replaced by the reason."""
    series = series_of(run)
    for name, (_, function, curves) in ({n: entry(n) for n in names} or catalogue()).items():
        try:
            if curves and not series:
                raise NothingToShowError
            with house_style():
                figure = function(series, plain) if curves else function(run)
                figure.finish(wording.stamp(run.typed_summary, figure.placements), stamp)
        except NothingToShowError as reason:
            yield name, str(reason)
        else:
            yield name, figure

"""Compiles loops with numba, on first use, each beside a numpy twin that shows its equation.

A frame's arrays are so small that numpy would spend its time between calls, not in them.
Loading numba takes half a second and 100 MB, which processes that need no loop never pay.
"""

import fcntl
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")


class Kernel:
    """A loop as machine code, cached on disk. It cannot call another kernel."""

    def __init__(
        self, loop: Callable[..., Any], twin: Callable[..., Any], constants: tuple[object, ...]
    ) -> None:
        self.loop = loop
        self.twin = twin
        self.run: Callable[..., Any] = self._compile_and_run
        self._constants = constants

    __call__ = property(operator.attrgetter("run"))  # A method would add a frame to every call.

    def _compile_and_run(self, *arguments: Any) -> Any:
        import numba

        jit = partial(numba.njit, self.loop, fastmath=True, nogil=True, error_model="numpy")
        with open(self.loop.__code__.co_filename) as source:
            fcntl.flock(source, fcntl.LOCK_EX)  # One process compiles, and the rest load its work.
            try:
                self.run = partial(jit(cache=True), *self._constants)
                return self.run(*arguments)
            except (RuntimeError, OSError):  # numba has no folder to write to, or it is full.
                self.run = partial(jit(), *self._constants)
                return self.run(*arguments)


KERNELS: list[Kernel] = []
"""The kernels of the modules imported so far. The tests compare each with its twin."""


def compiled_twin_of(
    twin: Callable[..., Any], *constants: object
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile a loop that takes, changes and returns the same values as `twin`.

    numba renews its cache only when the loop's own file changes, so a loop must not read a value
    that comes from another module. Give such `constants` here. They become its first arguments.
    """

    def register(loop: Callable[..., Result]) -> Callable[..., Result]:
        KERNELS.append(Kernel(loop, twin, constants))
        return KERNELS[-1]

    return register

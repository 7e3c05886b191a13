"""Compiles loops with numba, on first use.

A frame's arrays are so small that numpy would spend its time between calls, not in them.
Loading numba takes half a second and 100 MB, which processes that need no loop never pay.
"""

import fcntl
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """`function` as machine code, kept on disk. It cannot call another compiled function."""
    machine_code: Callable[..., Any] | None = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is not None:
            return machine_code(*arguments)
        import numba

        machine_code = numba.njit(cache=True, fastmath=True, nogil=True, error_model="numpy")(
            function
        )
        with open(function.__code__.co_filename) as source:
            fcntl.flock(source, fcntl.LOCK_EX)  # one process compiles, and the rest load its work
            return machine_code(*arguments)

    return cast(Function, call)

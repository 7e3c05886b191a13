"""The experiment: benches, nodes, measurement and the command line.

The names in `__all__` are the public API, which docs/python.md describes. Each is imported when
first used, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.bundled import write_starter
    from testbed.diagnosis import doctor
    from testbed.emulation import emulate
    from testbed.errors import InputError, RunError
    from testbed.keys import make_keys
    from testbed.remote import serve_node
    from testbed.replaying import replay
    from testbed.results import Run, load_run
    from testbed.running import run
    from testbed.scheme_file import read_scheme, scheme_json
    from testbed.sending import send
    from testbed.sweeping import sweep

_HOMES = {
    "InputError": "errors",
    "Run": "results",
    "RunError": "errors",
    "doctor": "diagnosis",
    "emulate": "emulation",
    "load_run": "results",
    "make_keys": "keys",
    "read_scheme": "scheme_file",
    "replay": "replaying",
    "run": "running",
    "scheme_json": "scheme_file",
    "send": "sending",
    "serve_node": "remote",
    "sweep": "sweeping",
    "write_starter": "bundled",
}

__all__ = [
    "InputError",
    "Run",
    "RunError",
    "doctor",
    "emulate",
    "load_run",
    "make_keys",
    "read_scheme",
    "replay",
    "run",
    "scheme_json",
    "send",
    "serve_node",
    "sweep",
    "write_starter",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(importlib.import_module(f"testbed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""The experiment: benches, nodes, measurement and the command line.

The names in `__all__` are the public API, which docs/python.md describes. Each is imported when
first used, so that the command starts quickly.
"""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from radio.receive.own_equaliser import Observation as Observation
    from testbed.commands.calculate import calculate as calculate
    from testbed.commands.compare import compare as compare
    from testbed.commands.doctor import doctor as doctor
    from testbed.commands.emulate import emulate as emulate
    from testbed.commands.monitor import monitor as monitor
    from testbed.commands.node import serve_node as serve_node
    from testbed.commands.replay import replay as replay
    from testbed.commands.run import run as run
    from testbed.commands.send import send as send
    from testbed.commands.silence import silence as silence
    from testbed.commands.sweep import sweep as sweep
    from testbed.config.bundled import write_starter as write_starter
    from testbed.config.scheme_file import read_scheme as read_scheme
    from testbed.config.scheme_file import scheme_json as scheme_json
    from testbed.errors import InputError as InputError
    from testbed.errors import RunError as RunError
    from testbed.protocol.keys import make_keys as make_keys
    from testbed.report.shown_run import Run as Run
    from testbed.report.shown_run import load_run as load_run
    from testbed.storage.symbol_modes import symbol_modes as symbol_modes

__version__ = "0.2.0"

_HOMES = {
    "InputError": "errors",
    "Observation": "nodes.own_equaliser",
    "Run": "report.shown_run",
    "RunError": "errors",
    "calculate": "commands.calculate",
    "compare": "commands.compare",
    "doctor": "commands.doctor",
    "emulate": "commands.emulate",
    "load_run": "report.shown_run",
    "make_keys": "protocol.keys",
    "monitor": "commands.monitor",
    "read_scheme": "config.scheme_file",
    "replay": "commands.replay",
    "run": "commands.run",
    "scheme_json": "config.scheme_file",
    "send": "commands.send",
    "serve_node": "commands.node",
    "silence": "commands.silence",
    "sweep": "commands.sweep",
    "symbol_modes": "storage.symbol_modes",
    "write_starter": "config.bundled",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(f"testbed.{_HOMES[name]}"), name)
    except Exception:
        _refuse_hidden_packages()
        raise


def _refuse_hidden_packages() -> None:
    """Python looks beside a notebook or script first, and our packages have common names."""
    for package in ("scheme", "radio", "antenna_ctrl", "simulator"):
        if spec := importlib.util.find_spec(package):
            found = Path(next(iter(spec.submodule_search_locations or ()), spec.origin or ""))
            if found.resolve() != Path(__file__).resolve().parents[1] / package:
                raise ImportError(
                    f"{found} hides bia-testbed's own package {package!r}. Rename it, to "
                    f"my_{found.name} for example, and restart Python or the notebook's kernel."
                ) from None


def __dir__() -> list[str]:
    return __all__

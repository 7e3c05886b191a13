"""The experiment: benches, nodes, measurement and the command line.

`__init__.pyi` lists the public API, which docs/python.md describes. Each name is imported when it
is first used, so that the command starts quickly.
"""

import importlib.util
from pathlib import Path
from typing import Any

import lazy_loader

__version__ = "0.3.0"

_imported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    try:
        return _imported(name)
    except Exception:
        if name in __all__:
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

"""Opens a bench's devices, and labels results by the kind of device that gave them."""

from collections.abc import Mapping

from simulator.settings import SERIAL_PREFIX

CALCULATED = "calculated"
"""The label of results that come from the symbol-level model, without any signal."""


def evidence_of(backend: str, serials: Mapping[str, str]) -> str:
    """The label for a run. A lab bench on virtual radios counts as emulated."""
    if backend == "sim":
        return "simulated"
    virtual = any(serial.startswith(SERIAL_PREFIX) for serial in serials.values())
    return "emulated" if virtual or backend == "emulated" else "over the air"

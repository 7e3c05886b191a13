"""Opens a bench's radios, of any family. A driver is imported only when it is used."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol

from serial import SerialBase

from antenna_ctrl.driver import open_port
from radio.device import Identity, RadioError, ReceiveRadio, TransmitRadio
from radio.guard import guarded_by
from testbed.config.plan import Plan
from testbed.errors import InputError, RunError

if TYPE_CHECKING:
    from simulator.air.device import Device
    from simulator.loopback import LoopbackServer


class Driver(Protocol):
    """The interface of the module in this package that is named for a family of radios.

    `name` is the radio's name in messages. Every failure is a `RadioError`.
    """

    def check_libraries(self) -> str:
        """The versions of the libraries that it needs, or an error with the install command."""

    def identify(self, uri: str, name: str, timeout_s: float, /) -> Identity:
        """Read a radio's identity and release it, without changing any of its settings."""

    def silence(self, uri: str, name: str, timeout_s: float, crystal_hz: int | None, /) -> None:
        """Silence a radio that its owner could not, and restore its crystal's setting if given."""

    def open_transmitter(self, plan: Plan, node: str) -> TransmitRadio:
        """Open a radio and verify its settings. It is silent until it is written to."""

    def open_receiver(self, plan: Plan, node: str) -> ReceiveRadio:
        """Open a radio, verify its settings, and silence its transmitter."""

    def virtual_radio(self, device: Device, uri: str) -> LoopbackServer:
        """Serve a simulated device as the kind of radio at `uri`, which may be empty."""


def driver_of(plan: Plan, node: str) -> Driver:
    driver: Driver = importlib.import_module(f"{__package__}.{plan.family(node).name}")
    return driver


def check_tools(plan: Plan, processes: bool = True) -> None:
    """Fail early, with the fix, if this host lacks what the backend needs."""
    if plan.bench.backend == "sim":
        return
    if not processes:
        raise InputError(f"the {plan.bench.backend} backend runs only as separate processes.")
    check_libraries(plan, [node for node in plan.nodes if not plan.entry(node).remote])


def check_libraries(plan: Plan, nodes: Iterable[str]) -> str:
    """The versions of these nodes' libraries, or a `RunError` that says how to install them."""
    drivers = dict.fromkeys(driver_of(plan, node) for node in nodes)
    try:
        return "; ".join(driver.check_libraries() for driver in drivers)
    except RadioError as error:
        raise RunError(str(error)) from error


def identify(plan: Plan, node: str) -> Identity:
    """Read the identity of a node's radio, without changing any of its settings."""
    return driver_of(plan, node).identify(plan.uri(node), node, plan.bench.network.deadline_s)


def open_transmitter(plan: Plan, node: str) -> TransmitRadio:
    return driver_of(plan, node).open_transmitter(plan, node)


def open_receiver(plan: Plan, node: str) -> ReceiveRadio:
    return driver_of(plan, node).open_receiver(plan, node)


def silence(
    plan: Plan, node: str, crystal_setting_hz: int | None = None, timeout_s: float | None = None
) -> None:
    timeout_s = timeout_s or plan.bench.network.deadline_s
    driver_of(plan, node).silence(plan.uri(node), node, timeout_s, crystal_setting_hz)


def guarded(plan: Plan, node: str) -> AbstractContextManager[None]:
    """If this process dies within the block, another one silences the node's radio."""
    crystal_hz, timeout_s = identify(plan, node).crystal_setting_hz, plan.bench.network.deadline_s
    return guarded_by(driver_of(plan, node).silence, plan.uri(node), node, timeout_s, crystal_hz)


def serial_port(plan: Plan, node: str) -> SerialBase:
    """A receiver's serial port, real or virtual."""
    return open_port(plan.bench.receivers[plan.receivers.index(node)].port or "", node)

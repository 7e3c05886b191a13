"""The main loops of a run's processes: the nodes, and the air of a `sim` or `emulated` run.

Each joins the coordinator, opens its devices, serves them until it is stopped, and closes them.
"""

import contextlib
import os
from collections.abc import Iterator, Mapping
from socket import socket

import testbed
from antenna_ctrl.driver import ControllerError
from radio.device import RadioError, TransmitRadio
from testbed.backends import radios, simulated
from testbed.config.plan import AIR, Plan
from testbed.config.run_plan import RunPlan
from testbed.errors import RunError
from testbed.nodes.receiver import Receiver
from testbed.nodes.transmitter import Transmitter
from testbed.protocol.link import Contact, Spoke
from testbed.protocol.messages import Failed, Hello, Move, Open, Opened, Order, Place, Report, Stop

WAKE_S = 0.05  # a node reports at least this often, which serves as its heartbeat


class _Stopped(Exception):
    """The coordinator has ordered this process to stop. A reason means that the run failed."""


@contextlib.contextmanager
def joined(plan: Plan, name: str, contact: Contact) -> Iterator[Spoke]:
    """A link to the coordinator, for a block that it stops. It is told if the block fails."""
    remote = name in plan.nodes and plan.entry(name).remote
    with contextlib.closing(Spoke(contact.address, contact.credentials, name, remote)) as link:
        try:
            try:
                yield link
            except ConnectionError:
                # In `sim` this means that another process has died. The coordinator will name it.
                while plan.bench.backend == "sim":
                    _orders(link, None)
                raise
        except _Stopped as stop:
            if reason := str(stop):
                raise RunError(reason) from None
        except (RadioError, ControllerError, RunError) as error:
            link.send([Failed(str(error))])
            raise RunError(str(error)) from error
        except KeyboardInterrupt:
            link.send([Failed(f"{name} was interrupted.")])
            raise
        except Exception as error:
            link.send([Failed(f"{name} failed: {type(error).__name__}: {error}")])
            raise


def _orders(link: Spoke, timeout_s: float | None) -> list[Order]:
    """The orders that have arrived. A `Stop` among them ends the block of `joined`."""
    orders = link.receive(timeout_s)
    for order in orders:
        if isinstance(order, Stop):
            raise _Stopped(order.reason)
    return orders


def serve_radio(plan: Plan, name: str, contact: Contact) -> None:
    """Serve a real or virtual radio, until ordered to stop or until the coordinator times out.

    No setting is written until the coordinator has compared every radio's serial number.
    """
    network = plan.bench.network
    with joined(plan, name, contact) as link, contextlib.ExitStack() as devices:
        unit = radios.identify(plan, name)
        versions = {
            "model": unit.model,
            "firmware": unit.firmware,
            "radio-libraries": radios.check_libraries(plan, [name]),
            "bia-testbed": testbed.__version__,
        }
        link.send([Hello(plan.digests(), unit.serial, unit.crystal_setting_hz, versions)])
        node = None
        while True:
            orders = _orders(link, 0 if node and node.streaming else WAKE_S)
            limit_s = network.deadline_s if link.joined else network.join_timeout_s
            if link.silent_s > limit_s:
                raise RunError(
                    f"{name}: no message from the coordinator at {contact.address} in "
                    f"{limit_s:g} s. Check that `bia run` is running there, and the network."
                )
            # An empty send is a heartbeat, and reveals a Hello that was lost with a connection.
            link.send(node.step(orders) if node else [])
            if Open() in orders:
                node = node or _open_node(plan, name, devices)
                link.send([Opened()])
            if node and node.streaming:
                node.radio.wait(WAKE_S)


def _open_node(plan: Plan, name: str, devices: contextlib.ExitStack) -> Transmitter | Receiver:
    def open_transmitter() -> TransmitRadio:
        return devices.enter_context(contextlib.closing(radios.open_transmitter(plan, name)))

    if name in plan.transmitters:
        return Transmitter(plan, name, open_transmitter(), reopen=open_transmitter)
    receiving = radios.open_receiver(plan, name)
    devices.callback(receiving.close)
    port = radios.serial_port(plan, name)
    devices.callback(port.close)
    return Receiver(plan, name, receiving, port)


def sim_node(plan: Plan, name: str, radio: simulated.SimRadio) -> Transmitter | Receiver:
    """The node of this name, on its simulated radio."""
    if name in plan.transmitters:
        return Transmitter(plan, name, radio)
    return Receiver(plan, name, radio, radio.port)


def serve_simulated_radio(plan: Plan, name: str, contact: Contact, end: socket) -> None:
    """Serve a simulated radio in lockstep, one round for each tick of the air."""
    radio, wire = simulated.sim_radio(plan, name), simulated.Wire(end, simulated.Delivery)
    with joined(plan, name, contact) as link:
        node = sim_node(plan, name, radio)
        link.send([Hello(plan.digests())])
        wire.send(radio.request())
        while True:
            orders = _orders(link, None)
            radio.accept(wire.receive())
            reports = node.step(orders)
            wire.send(radio.request())
            link.send(reports)


def apply_moves(air: "simulated.Air", orders: list[Order]) -> list[Report]:
    """Move the antennas as ordered. The `Move` orders are returned as the air's acknowledgement."""
    for order in orders:
        if isinstance(order, Move):
            air.move(order.placement)
        elif isinstance(order, Place):
            air.move_receiver(order.receiver, order.x_m, order.y_m)
    return [order for order in orders if isinstance(order, Move)]


def serve_emulated_air(plan: RunPlan, contact: Contact) -> None:
    """Serve virtual devices until ordered to stop, which is after the nodes have closed them."""
    os.nice(5)  # on a busy machine the air then waits for the nodes, and no queue builds up
    with joined(plan, AIR, contact) as link:
        emulator, addresses = simulated.emulator(plan, plan.bench.network.deadline_s)
        with contextlib.closing(emulator):
            link.send([Hello(plan.digests(), uris=addresses.uris, ports=addresses.ports)])
            while True:
                link.send(apply_moves(emulator.air, _orders(link, 0)))
                emulator.step()


def serve_simulated_air(plan: RunPlan, contact: Contact, ends: Mapping[str, socket]) -> None:
    """Serve a `sim` run in lockstep. A tick is computed while the nodes process the one before."""
    wires = [simulated.Wire(ends[name], simulated.Request) for name in plan.nodes]
    with joined(plan, AIR, contact) as link:
        exchange = simulated.Exchange(simulated.build_air(plan, firmware=False))
        link.send([Hello(plan.digests())])
        while True:
            deliveries = exchange.trade([wire.receive() for wire in wires])
            for wire, delivery in zip(wires, deliveries, strict=True):
                wire.send(delivery)
            link.send(apply_moves(exchange.air, _orders(link, None)))
            exchange.air.tick()

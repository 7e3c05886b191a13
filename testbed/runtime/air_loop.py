"""The process that stands in for the hardware during a `sim` or an `emulated` run."""

import contextlib
import os
from collections.abc import Callable, Mapping
from socket import socket

from testbed.backends import simulated
from testbed.backends.simulated import Addresses
from testbed.config.plan import AIR
from testbed.config.run_plan import RunPlan
from testbed.protocol.messages import Hello, Move, Order, Place, Report
from testbed.runtime.node_loop import joined, joined_in_lockstep, stopped


def apply_moves(air: "simulated.Air", orders: list[Order]) -> list[Report]:
    """Move the antennas as ordered. The `Move` orders are returned as the air's acknowledgement."""
    for order in orders:
        if isinstance(order, Move):
            air.move(order.placement)
        elif isinstance(order, Place):
            air.move_receiver(order.receiver, order.x_m, order.y_m)
    return [order for order in orders if isinstance(order, Move)]


def serve_emulated(plan: RunPlan, address: str, announce: Callable[[Addresses], None]) -> None:
    """Serve virtual devices until ordered to stop, which is after the nodes have closed them."""
    os.nice(5)  # on a busy machine the air then waits for the nodes, and no queue builds up
    with joined(plan, AIR, address) as link:
        emulator, addresses = simulated.emulator(plan, plan.bench.network.deadline_s)
        with contextlib.closing(emulator):
            announce(addresses)
            link.send([Hello(plan.digests())])
            while not stopped(orders := link.receive(0)):
                link.send(apply_moves(emulator.air, orders))
                emulator.step()


def serve_simulated(plan: RunPlan, address: str, ends: Mapping[str, socket]) -> None:
    """Serve a `sim` run in lockstep. A tick is computed while the nodes process the one before."""
    wires = [simulated.air_wire(ends[name]) for name in plan.nodes]
    with joined_in_lockstep(plan, AIR, address) as link:
        exchange = simulated.exchange(plan)
        link.send([Hello(plan.digests())])
        while True:
            deliveries = exchange.trade([wire.receive() for wire in wires])
            for wire, delivery in zip(wires, deliveries, strict=True):
                wire.send(delivery)
            if stopped(orders := link.receive(None)):
                return
            link.send(apply_moves(exchange.air, orders))
            exchange.air.tick()

"""The process that stands in for hardware during a `sim` or `emulated` run."""

import contextlib
import os
from collections.abc import Callable

from testbed import backend
from testbed.backend import Addresses
from testbed.messages import Hello, Move, Order, Report
from testbed.node import joined, stopped
from testbed.plan import AIR, Plan


def obey_moves(move: Callable[[int], None], orders: list[Order]) -> list[Report]:
    """Carry out the `Move` orders, and return them as the air's answer."""
    moves = [order for order in orders if isinstance(order, Move)]
    for order in moves:
        move(order.placement)
    return list(moves)


def serve_sim(plan: Plan, address: str, announce: Callable[[Addresses], None]) -> None:
    """Tick in step with the nodes. Each tick is computed while they work on the one before."""
    with joined(plan, AIR, address) as link:
        socket = backend.air_socket(plan)
        announce(Addresses(air=socket.address))
        exchange = backend.exchange(plan)
        link.send([Hello(plan.digests())])
        while True:
            socket.deliver(exchange.trade(socket.collect()))
            if stopped(orders := link.receive(None)):
                return
            link.send(obey_moves(exchange.air.move, orders))
            exchange.air.tick()


def serve_emulated(plan: Plan, address: str, announce: Callable[[Addresses], None]) -> None:
    """Serve virtual devices until told to stop, which is after the nodes have closed them."""
    os.nice(5)  # nodes go first, so that on a busy machine the air waits and no queue builds up
    with joined(plan, AIR, address) as link:
        emulator, addresses = backend.emulator(plan, plan.bench.network.deadline_s)
        with contextlib.closing(emulator):
            announce(addresses)
            link.send([Hello(plan.digests())])
            while not stopped(orders := link.receive(0)):
                link.send(obey_moves(emulator.air.move, orders))
                emulator.step()

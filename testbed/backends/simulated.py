"""Builds what stands in for hardware. The air is imported only when used, so no node loads it."""

from __future__ import annotations

import contextlib
import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

from msgspec.structs import replace

from antenna_ctrl.driver import ControllerError
from radio.device import RadioError
from simulator.lockstep import Delivery, Exchange, Request, SimRadio, Wire
from testbed.backends import radios
from testbed.errors import RunError

if TYPE_CHECKING:
    from simulator.air.medium import Air as Air
    from simulator.controller.board import Board
    from simulator.emulator import Emulator
    from testbed.config.plan import Plan
    from testbed.config.run_plan import RunPlan

__all__ = ["Delivery", "Exchange", "Request", "SimRadio", "Wire"]


@dataclass(frozen=True)
class Addresses:
    """Where an emulated air serves: each radio's URI and each receiver's port."""

    uris: tuple[str, ...]
    ports: tuple[str, ...]

    def applied_to(self, plan: Plan) -> Plan:
        """The plan with these addresses."""
        bench, uris = plan.bench, iter(self.uris)
        transmitters = tuple(replace(entry, uri=next(uris)) for entry in bench.transmitters)
        receivers = tuple(
            replace(entry, uri=next(uris), port=port)
            for entry, port in zip(bench.receivers, self.ports, strict=True)
        )
        bench = replace(bench, transmitters=transmitters, receivers=receivers)
        return dataclasses.replace(plan, bench=bench)


def build_air(plan: RunPlan, firmware: bool) -> Air:
    """The simulated world, with the firmware binary in its controllers or the model of it."""
    from simulator.air.medium import Air, Rig
    from simulator.controller.avr_board import AvrBoard
    from simulator.controller.model_board import ModelBoard

    bench = plan.bench

    def board(receiver: int) -> Board:
        identity = bench.receivers[receiver].identity or ""
        return AvrBoard(bench.antenna.board, identity) if firmware else ModelBoard(identity)

    rig = Rig(
        transmitters=tuple(plan.transmitters.values()),
        receivers=len(plan.receivers),
        pin_levels=plan.pin_levels,
        carrier_hz=plan.carrier_hz,
        sample_rate_hz=bench.radio.sample_rate_hz,
        tx_gain_db=plan.reference_gain_db,
        tick_samples=bench.radio.buffer_samples,
    )
    return Air(bench.simulator, rig, bench.seed, board, plan.channels)


def emulator(plan: RunPlan, patience_s: float) -> tuple[Emulator, Addresses]:
    """Virtual radios and controllers for a bench. A patience of 0 is real time."""
    from simulator.emulator import Emulator

    with contextlib.ExitStack() as built:
        try:
            air = built.enter_context(contextlib.closing(build_air(plan, firmware=True)))
            virtual = []
            for node, device in zip(plan.nodes, air.devices, strict=True):
                radio = radios.driver_of(plan, node).virtual_radio(device, plan.uri(node))
                virtual.append(built.enter_context(contextlib.closing(radio)))
            served = Emulator(air, virtual, patience_s)
        except (ControllerError, RadioError) as error:
            raise RunError(str(error)) from error
        built.pop_all()
    uris = tuple(radio.uri for radio in virtual)
    return served, Addresses(uris=uris, ports=tuple(port.path for port in served.terminals))


def sim_radio(plan: Plan, node: str) -> SimRadio:
    """A node's radio and serial port in the `sim` backend."""
    settings, family = plan.radio_settings(node), plan.family(node)
    if node in plan.transmitters:  # the air counts a transmit gain from the full output
        gain_db = tuple(gain - family.full_output_db for gain in settings.gain_db)
        settings = dataclasses.replace(settings, gain_db=gain_db)
    return SimRadio(settings, family)

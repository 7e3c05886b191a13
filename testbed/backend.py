"""Chooses the backend. No other module of `testbed` imports the simulator.

Imports are made where they are used, so that a node never loads the air, and `sim` never
loads libiio.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from msgspec.structs import replace

from simulator.model import SERIAL_PREFIX, Model
from testbed.errors import InputError, RunError

if TYPE_CHECKING:
    from serial import SerialBase

    from radio.arrays import Complex
    from radio.interface import ReceiveRadio, TransmitRadio
    from simulator.air import Air
    from simulator.board import Board
    from simulator.emulator import Emulator
    from simulator.exchange import Exchange
    from simulator.sim_radio import SimRadio
    from simulator.sim_wire import AirSocket, RadioSocket
    from testbed.bench import Bench
    from testbed.plan import Plan

__all__ = ["Model"]


def evidence(backend: str, serials: Mapping[str, str]) -> str:
    """Simulated, emulated or over the air. A lab bench on virtual radios is emulated."""
    if backend == "sim":
        return "simulated"
    virtual = any(serial.startswith(SERIAL_PREFIX) for serial in serials.values())
    return "emulated" if virtual or backend == "emulated" else "over the air"


@dataclass(frozen=True)
class Addresses:
    """Where the air serves: `air` for `sim`, or else each radio's URI and each receiver's port."""

    air: str = ""
    uris: tuple[str, ...] = ()
    ports: tuple[str, ...] = ()

    def applied_to(self, bench: Bench) -> Bench:
        """The bench as its nodes get it: with these addresses, and none of the truth."""
        bench = replace(bench, simulator=Model(), seed=0)
        if not self.uris:
            return bench
        uris = iter(self.uris)
        transmitters = tuple(replace(entry, uri=next(uris)) for entry in bench.transmitters)
        receivers = tuple(
            replace(entry, uri=next(uris), port=port)
            for entry, port in zip(bench.receivers, self.ports, strict=True)
        )
        return replace(bench, transmitters=transmitters, receivers=receivers)


def check_tools(plan: Plan, processes: bool = True) -> None:
    """Fail now, with the cure, if this host lacks what the backend needs."""
    if plan.bench.backend == "sim":
        return
    if not processes:
        raise InputError(f"the {plan.bench.backend} backend runs only as separate processes.")
    if any(not plan.entry(node).remote for node in plan.nodes):
        check_libraries()


def check_libraries() -> str:
    """The versions of the Pluto's libraries, or a `RunError` that says how to install them."""
    from radio import pluto
    from radio.interface import RadioError

    try:
        return pluto.check_libraries()
    except RadioError as error:
        raise RunError(str(error)) from error


def given_channels(plan: Plan) -> Complex | None:
    """The channels in the bench's channel file, if it names one."""
    from simulator.channel_file import ChannelFileError, read_channels

    if not (path := plan.bench.simulator.channel_file):
        return None
    try:
        return read_channels(path, len(plan.receivers), plan.users, plan.layout.modes)
    except ChannelFileError as error:
        raise InputError(str(error)) from error


def build_air(plan: Plan, firmware: bool) -> Air:
    """The simulated world, with the firmware binary in its controllers or the model of it."""
    from simulator.air import Air, Rig

    bench = plan.bench

    def board(receiver: int) -> Board:
        from simulator.avr_board import AvrBoard
        from simulator.model_board import ModelBoard

        identity = bench.receivers[receiver].identity or ""
        return AvrBoard(bench.antenna.board, identity) if firmware else ModelBoard(identity)

    stated_db = bench.radio.tx_gain_db
    rig = Rig(
        transmitters=tuple(plan.transmitters.values()),
        receivers=len(plan.receivers),
        pin_levels=plan.pin_levels,
        carrier_hz=plan.carrier_hz,
        sample_rate_hz=bench.radio.sample_rate_hz,
        tx_gain_db=bench.transmitters[0].gain_db[0] if stated_db is None else stated_db,
        tick_samples=bench.radio.buffer_samples,
    )
    return Air(bench.simulator, rig, bench.seed, board, given_channels(plan))


def exchange(plan: Plan) -> Exchange:
    """The air of the `sim` backend."""
    from simulator.exchange import Exchange

    return Exchange(build_air(plan, firmware=False))


def air_socket(plan: Plan) -> AirSocket:
    """Where `sim` nodes in other processes reach the air."""
    from simulator.sim_wire import AirSocket

    return AirSocket(len(plan.nodes))


def emulator(plan: Plan, patience_s: float) -> tuple[Emulator, Addresses]:
    """Virtual Plutos and controllers for a bench. A patience of 0 is real time."""
    from antenna_ctrl.driver import ControllerError
    from simulator.emulator import Emulator

    try:
        served = Emulator(build_air(plan, firmware=True), patience_s)
    except ControllerError as error:
        raise RunError(str(error)) from error
    uris = tuple(pluto.uri for pluto in served.plutos)
    return served, Addresses(uris=uris, ports=tuple(port.path for port in served.terminals))


def sim_radio(plan: Plan, node: str) -> SimRadio:
    """A node's radio and serial port in the `sim` backend."""
    from simulator.sim_radio import SimRadio

    return SimRadio(plan.radio_settings(node))


def radio_socket(plan: Plan, node: str, address: str, radio: SimRadio) -> RadioSocket:
    """Joins a `sim_radio` to an air in another process."""
    from simulator.sim_wire import RadioSocket

    return RadioSocket(address, plan.nodes.index(node), radio)


def pluto_transmitter(plan: Plan, node: str) -> tuple[TransmitRadio, int]:
    """A transmitter's Pluto, real or virtual, and the crystal setting that it was found with."""
    from radio.pluto import PlutoTransmitter

    timeout_s = plan.bench.network.deadline_s
    radio = PlutoTransmitter(plan.uri(node), node, plan.radio_settings(node), timeout_s)
    return radio, radio.factory_xo_hz


def pluto_receiver(plan: Plan, node: str) -> tuple[ReceiveRadio, int]:
    """A receiver's Pluto, real or virtual, and the crystal setting that it was found with."""
    from radio.pluto import PlutoReceiver, Tracking

    stated, timeout_s = plan.bench.radio, plan.bench.network.deadline_s
    tracking = Tracking(
        stated.quadrature_tracking, stated.rf_dc_tracking, stated.baseband_dc_tracking
    )
    radio = PlutoReceiver(plan.uri(node), node, plan.radio_settings(node), timeout_s, tracking)
    return radio, radio.factory_xo_hz


def serial_port(plan: Plan, node: str) -> SerialBase:
    """A receiver's serial port, real or virtual."""
    from antenna_ctrl.driver import open_port

    return open_port(plan.bench.receivers[plan.receivers.index(node)].port or "", node)

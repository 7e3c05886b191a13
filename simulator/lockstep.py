"""The `sim` backend, in which the nodes and the air advance in lockstep, one buffer at a time.

In each round the air sends every node a `Delivery`, and receives a `Request`. The air waits
for all of them, so a slow machine changes no result, and it makes no difference whether the two
ends share a process.

Between processes, a socket pair replaces each radio's USB cable. It wakes no thread but the peer.
"""

import dataclasses
import socket
from collections import deque
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import msgspec
import numpy as np
import serial
from msgspec import Struct

from radio.device import Block, RadioSettings, Samples
from radio.families import PLUTO, Family
from simulator.air.device import Stream

if TYPE_CHECKING:  # A node's process never loads the air.
    from simulator.air.medium import Air


class Delivery(Struct, array_like=True):
    """One round's input to a node. `discontinuity` reports an underflow or an overflow."""

    serial_number: str
    room: int = 0
    buffers: list[memoryview] = []
    discontinuity: bool = False
    serial: bytes = b""


class Request(Struct, array_like=True):
    """One round's output from a node. `settings` is None until the node streams."""

    settings: RadioSettings | None = None
    crystal_steps: int = 0
    buffers: list[memoryview] = []
    serial: bytes = b""


def raw_bytes(samples: Samples) -> memoryview:
    """View a buffer as bytes. It is not copied, so the sender must not change it."""
    return np.ascontiguousarray(samples, np.complex64).data.cast("B")


class SimPort(serial.SerialBase):
    """The host's end of a controller's serial link. Reads never wait."""

    def __init__(self) -> None:
        super().__init__()
        self.port = "the simulated port"
        self.incoming = bytearray()
        self.outgoing = bytearray()

    @property
    def in_waiting(self) -> int:
        return len(self.incoming)

    def read(self, size: int = 1) -> bytes:
        data = bytes(self.incoming[:size])
        del self.incoming[:size]
        return data

    def write(self, b: Any, /) -> int:
        self.outgoing += b
        return len(b)


class SimRadio:
    """The host's end of a simulated radio, for either direction, and its controller's `port`."""

    def __init__(self, settings: RadioSettings, family: Family = PLUTO) -> None:
        self._family = family
        self.serial = ""
        self.port = SimPort()
        self._settings = settings
        self._streaming = False
        self._crystal_steps = 0
        self._free_buffers = 0
        self._discontinuity = False
        self._received: deque[memoryview] = deque()
        self._written: list[memoryview] = []

    def accept(self, delivery: Delivery) -> None:
        """Begin a round."""
        self.serial, self._free_buffers = delivery.serial_number, delivery.room
        self._discontinuity |= delivery.discontinuity
        self._received.extend(delivery.buffers)
        self.port.incoming += delivery.serial

    def request(self) -> Request:
        """End a round."""
        written, self._written = self._written, []
        sent, self.port.outgoing = bytes(self.port.outgoing), bytearray()
        settings = self._settings if self._streaming else None
        return Request(settings, self._crystal_steps, written, sent)

    def tune(self, carrier_hz: int) -> None:
        self._settings = dataclasses.replace(self._settings, carrier_hz=carrier_hz)

    def set_gain(self, gain_db: float) -> float:
        gain_db = float(np.clip(round(gain_db), *self._family.limits.rx_gain_db))
        self._settings = dataclasses.replace(self._settings, gain_db=(gain_db,))
        return gain_db

    def correct_crystal(self, error_ppm: float) -> float:
        if not (crystal_hz := self._family.trimmed_crystal_hz):
            return 0.0
        steps = round(error_ppm * 1e-6 * crystal_hz)
        self._crystal_steps += steps
        return steps / crystal_hz * 1e6

    def room(self) -> int:
        self._streaming = True
        return self._free_buffers

    def write(self, samples: Samples) -> None:
        self._free_buffers -= 1
        self._written.append(raw_bytes(samples))

    def underflowed(self) -> bool:
        discontinuity, self._discontinuity = self._discontinuity, False
        return discontinuity

    def read(self) -> Block | None:
        self._streaming = True
        if not self._received:
            return None
        return Block(np.frombuffer(self._received.popleft(), np.complex64), self.underflowed())

    def wait(self, timeout_s: float) -> None:
        """Nothing can change within a round."""

    def close(self) -> None:
        self._streaming = False


Incoming = TypeVar("Incoming", Delivery, Request)

_LENGTH_BYTES = 4


class Wire(Generic[Incoming]):
    """One end of the pair. A node receives each `Delivery`, and the air each `Request`.

    Both methods raise `ConnectionError` once the other end's process has ended.
    """

    def __init__(self, end: socket.socket, incoming: type[Incoming]) -> None:
        self._end = end
        self._decoder: msgspec.msgpack.Decoder[Incoming] = msgspec.msgpack.Decoder(incoming)
        self._encoder = msgspec.msgpack.Encoder()
        self._outgoing = bytearray()

    def send(self, message: Delivery | Request) -> None:
        self._encoder.encode_into(message, self._outgoing, _LENGTH_BYTES)
        length = len(self._outgoing) - _LENGTH_BYTES
        self._outgoing[:_LENGTH_BYTES] = length.to_bytes(_LENGTH_BYTES)
        self._end.sendall(self._outgoing)

    def receive(self) -> Incoming:
        return self._decoder.decode(self._read(int.from_bytes(self._read(_LENGTH_BYTES))))

    def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:  # A signal can interrupt even MSG_WAITALL.
            if not (more := self._end.recv(count - len(data), socket.MSG_WAITALL)):
                raise ConnectionResetError
            data += more
        return data


class Exchange:
    """Serves the radios in the air's order, in which transmitters precede receivers."""

    def __init__(self, air: "Air") -> None:
        self.air = air
        self._factory_hz = [device.xo_correction_hz for device in air.devices]
        self._transmitters = len(air.devices) - len(air.antennas)

    def trade(self, requests: list[Request]) -> list[Delivery]:
        """Carry out one round's requests, and return the last tick's output."""
        return [self._serve(n, request) for n, request in enumerate(requests)]

    def _serve(self, radio: int, request: Request) -> Delivery:
        device, settings = self.air.devices[radio], request.settings
        delivery = Delivery(device.serial, discontinuity=device.underflow or device.overflow)
        device.underflow = device.overflow = False
        device.xo_correction_hz = self._factory_hz[radio] + request.crystal_steps
        if settings is None:
            device.tx = device.rx = None
        elif radio < self._transmitters:
            device.tx_lo_hz, device.tx_gain_db = settings.carrier_hz, list(settings.gain_db)
            device.tx = device.tx or Stream(settings.buffer_samples, settings.queued_buffers)
            for data in request.buffers:
                shape = (len(settings.gain_db), settings.buffer_samples)
                device.tx.buffers.append(np.frombuffer(data, np.complex64).reshape(shape))
            delivery.room = device.tx.depth - len(device.tx.buffers)
        else:
            antenna = self.air.antennas[radio - self._transmitters]
            device.rx_lo_hz, (device.rx_gain_db,) = settings.carrier_hz, settings.gain_db
            if device.rx is None:
                device.rx = Stream(settings.buffer_samples, settings.queued_buffers)
                antenna.reboot()  # The node has also opened the serial port.
            if request.serial:
                antenna.send(request.serial)
            delivery.serial = antenna.receive()
            delivery.buffers = list(map(raw_bytes, device.rx.buffers))
            device.rx.buffers.clear()
        return delivery

"""Serves the virtual radio's module, which has one connection for settings and one per stream."""

import contextlib
import math
import socket

from radio.soapy.base import SAMPLE_BYTES
from simulator.air.device import Device
from simulator.loopback import LoopbackServer
from simulator.soapy.build import DRIVER, built
from simulator.soapy.streams import UnitStream
from simulator.soapy.unit import UNITS, Refusal, Unit

MAX_LINE_BYTES = 1024  # No valid request is as long.


class VirtualSoapy(LoopbackServer):
    """Serves the host's end of `device` at `uri`, to one client at a time, as a USB radio does.

    If `like` names a real module, the radio has the traits of that family.
    """

    def __init__(self, device: Device, port: int = 0, like: str = "") -> None:
        built()  # Building here keeps the nodes from all building at once.
        self.unit = UNITS.get(like, Unit)(device)
        self.emissions = self.unit.emissions
        super().__init__(port)
        self.uri = f"soapy:driver={DRIVER},addr={self.address}"
        if like in UNITS:
            self.uri += f",like={like}"

    def serve(self, client: socket.socket) -> None:
        _Connection(self.unit, client).serve()


class _Connection:
    def __init__(self, unit: Unit, client: socket.socket) -> None:
        self._unit = unit
        self._client = client
        self._stream: UnitStream | None = None

    def serve(self) -> None:
        changed = self._unit.device.changed
        try:
            with contextlib.suppress(OSError), self._client.makefile("rb") as requests:
                while parts := requests.readline(MAX_LINE_BYTES).decode(errors="replace").split():
                    size = math.prod(self._stream.shape) * SAMPLE_BYTES if self._stream else 0
                    data = requests.read(size) if parts[0] == "write" else b""
                    with changed:
                        try:
                            reply, samples = self._answer(parts, data)
                        except (Refusal, LookupError, ValueError) as error:
                            reply, samples = f"!{error}", b""
                        if parts[0] not in ("get", "range"):
                            changed.notify_all()
                    self._client.sendall(f"{reply}\n".encode() + samples)
        finally:
            with changed:
                if self._stream:
                    self._stream.stop()
                self._release()
                changed.notify_all()

    def _release(self) -> None:
        if self._unit.client is self:
            self._unit.client, self._unit.hung = None, False

    def _answer(self, parts: list[str], data: bytes) -> tuple[object, bytes]:
        unit, stream = self._unit, self._stream
        match parts:
            case ["write", timeout_us] if stream:
                return stream.write(data, int(timeout_us) / 1e6), b""
            case ["read", timeout_us] if stream:
                return stream.read(int(timeout_us) / 1e6)
            case ["claim", *_] if unit.client:
                raise Refusal("the device is busy")
            case _ if unit.hung:
                raise Refusal("the control transfer timed out")
            case ["claim", send_frames, receive_frames]:
                unit.claim(self, (int(send_frames), int(receive_frames)))
                return unit.device.serial, b""
            case ["get", name, direction, channel]:
                return unit.get(name, int(direction), int(channel)), b""
            case ["range", name, direction]:
                return " ".join(map(str, unit.RANGES[name][int(direction)])), b""
            case ["choices", name, direction]:
                return " ".join(unit.CHOICES[name][int(direction)]), b""
            case ["open", *numbers] if len(numbers) == 4:
                self._stream = UnitStream(unit, *map(int, numbers))
                return self._stream.shape[1], b""
            case ["set", name, direction, channel, value]:
                unit.set(name, int(direction), int(channel), value)
            case ["mark", *numbers] if stream and len(numbers) in (1, 2):
                stream.mark(*map(int, numbers))
            case ["start" | "stop" | "close" as action] if stream:
                getattr(stream, action)()
            case ["release"]:
                unit.device.tx_lo_on = False  # LimeSuite also powers its channels down.
                self._release()
            case _:
                raise Refusal(f"unknown request {parts[0]}")
        return 0, b""

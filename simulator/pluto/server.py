"""An iiod server for one virtual Pluto, whose state all its clients share."""

import contextlib
import errno
import socket
import time
from collections.abc import Callable

from simulator.air.device import Device
from simulator.loopback import LoopbackServer
from simulator.pluto.attributes import IioDevice, context_xml, refusal
from simulator.pluto.converters import RELEASE_WAIT_S, Adc, Converter, Dac
from simulator.pluto.transceiver import Transceiver

LONGEST_LINE_BYTES = 1024  # No valid command is as long.
LONGEST_VALUE_BYTES = 4096  # A sysfs attribute holds one memory page.
HANG_UP_CHECK_S = 0.02  # A blocked transfer notices a closed connection within this time.


class Unit:
    """The three IIO devices over one `Device`. As in iiod, all clients share one timeout.

    With `one_client` it refuses a second context, as a Pluto does over `usb:`.
    """

    def __init__(self, device: Device, one_client: bool = False) -> None:
        self.device = device
        self.one_client = one_client
        self._contexts: set[object] = set()
        self.transceiver = Transceiver(device)
        self.dac = Dac(device)
        self.adc = Adc(device)
        self.timeout_s = 1.0  # This applies until a client sets another.
        self._iio_devices = (self.transceiver.iio, self.dac.iio, self.adc.iio)
        chip = "AD9361" if len(device.tx_gain_db) == 2 else "AD9363A"
        attributes = {
            "hw_model": f"Virtual PlutoSDR Rev.C (Z7010-{chip})",
            "hw_serial": device.serial,
            "fw_version": "virtual",
            "ad9361-phy,model": chip.lower(),
            "ad9361-phy,xo_correction": str(device.xo_correction_hz),
        }
        self.xml = context_xml(attributes, self._iio_devices)

    def admit(self, client: object) -> None:
        """Register a connection as a context, which it becomes by requesting the description."""
        with self.device.changed:
            if self.one_client and not self.device.changed.wait_for(
                lambda: self._contexts <= {client}, RELEASE_WAIT_S
            ):
                raise refusal(errno.EBUSY)
            self._contexts.add(client)

    def forget(self, client: object) -> None:
        """Remove a connection that has ended."""
        with self.device.changed:
            self._contexts.discard(client)
            self.device.changed.notify_all()

    def find(self, name: str) -> IioDevice:
        """Return the device with this ID or name."""
        for device in self._iio_devices:
            if name in (device.id, device.name):
                return device
        raise refusal(errno.ENODEV)

    def converter(self, name: str) -> Converter:
        """Return the device with this ID or name, which must be the DAC or the ADC."""
        if (found := self.find(name)) is self.transceiver.iio:
            raise refusal()
        return self.dac if found is self.dac.iio else self.adc


class VirtualPluto(LoopbackServer):
    """Serves the host's end of `device` at `uri`, on loopback only. Port 0 takes a free one.

    The device's `xo_correction_hz` at this moment is the unit's factory value. With `one_client`
    it refuses a second context with EBUSY, as a Pluto does over `usb:`.
    """

    def __init__(self, device: Device, port: int = 0, one_client: bool = False) -> None:
        self.unit = Unit(device, one_client)
        self.emissions = self.unit.transceiver.emissions
        super().__init__(port)
        self.uri = f"ip:{self.address}"

    @property
    def calibration_bursts(self) -> int:
        """The number of transmit calibrations so far. A real Pluto radiates during each."""
        return self.unit.transceiver.calibration_bursts

    def serve(self, client: socket.socket) -> None:
        _Connection(self.unit, client).serve()


class _Connection:
    """Answers one client's commands. A failure is answered as `-errno`."""

    def __init__(self, unit: Unit, client: socket.socket) -> None:
        self._unit = unit
        self._socket = client
        self._input = client.makefile("rb")
        self._open: set[Converter] = set()

    def serve(self) -> None:
        """Answer until the client disconnects, and then release its buffers."""
        try:
            with contextlib.suppress(OSError), self._input:  # A broken connection has ended too.
                while line := self._input.readline(LONGEST_LINE_BYTES):
                    tokens = line.decode("ascii", "replace").split()
                    if tokens == ["EXIT"]:
                        break
                    if tokens:
                        self._socket.sendall(self._answer(tokens))
        finally:
            for converter in self._open:
                converter.release()
            self._unit.forget(self)

    def _answer(self, tokens: list[str]) -> bytes:
        try:
            return self._execute(tokens)
        except ConnectionError:
            raise
        except OSError as error:
            return b"-%d\n" % (error.errno or errno.EIO)
        except ValueError:
            return b"-%d\n" % errno.EINVAL

    def _execute(self, tokens: list[str]) -> bytes:
        unit = self._unit
        match tokens:
            case ["READBUF" | "WRITEBUF" as command, name, size]:
                return self._transfer(unit.converter(name), command == "READBUF", int(size))
            case ["READ", name, *address]:
                with unit.device.changed:
                    return _with_length(f"{unit.find(name).find(*address).read()}\0".encode())
            case ["WRITE", name, *address, size]:
                return self._write_attribute(name, address, int(size))
            case ["PRINT"]:
                unit.admit(self)
                return _with_length(unit.xml)
            case ["VERSION"]:
                return b"0.24.virtual\n"
            case ["TIMEOUT", milliseconds] if milliseconds.isdigit():
                unit.timeout_s = int(milliseconds) / 1000 or float("inf")
            case ["SET", name, "BUFFERS_COUNT", count]:
                unit.converter(name).set_depth(int(count))
            case ["OPEN", name, samples, mask, *flags] if flags in ([], ["CYCLIC"]):
                converter = unit.converter(name)
                if converter in self._open:
                    raise refusal(errno.EBUSY)
                converter.open(int(samples), int(mask, 16), bool(flags) and converter is unit.dac)
                self._open.add(converter)
            case ["CLOSE", name]:
                if unit.converter(name) not in self._open:
                    raise refusal(errno.ENXIO)
                self._release(unit.converter(name))
            case ["GETTRIG", _]:
                raise refusal(errno.ENOENT)
            case _:
                raise refusal()
        return b"0\n"

    def _write_attribute(self, name: str, address: list[str], size: int) -> bytes:
        if not 0 <= size <= LONGEST_VALUE_BYTES:
            raise ConnectionAbortedError  # The unread value would be parsed as commands.
        text = self._receive(size).decode("ascii").strip("\0 \r\n")
        with self._unit.device.changed:
            self._unit.find(name).find(*address).write(text)
            if address[-1] != "direct_reg_access":  # The air need not wake for a status poll.
                self._unit.device.changed.notify_all()
        return b"%d\n" % size

    def _transfer(self, converter: Converter, reading: bool, size: int) -> bytes:
        adc, dac = self._unit.adc, self._unit.dac
        if converter is not (adc if reading else dac) or converter not in self._open:
            raise refusal(errno.EBADF)
        if size != converter.buffer_bytes:
            raise refusal()
        try:
            if reading:
                return b"%d\n%08x\n%b" % (size, adc.mask, adc.pull(self._wait))
            self._socket.sendall(b"0\n")
            dac.push(self._receive(size), self._wait)
            return b"%d\n" % size
        except TimeoutError:
            self._release(converter)  # iiod destroys a buffer whose transfer failed.
            raise

    def _release(self, converter: Converter) -> None:
        self._open.remove(converter)
        converter.release()

    def _receive(self, size: int) -> bytes:
        data = self._input.read(size)
        if len(data) < size:
            raise ConnectionResetError
        return data

    def _wait(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + self._unit.timeout_s
        while not self._unit.device.changed.wait_for(ready, HANG_UP_CHECK_S):
            if self._hung_up():
                raise ConnectionResetError
            if time.monotonic() > deadline:
                raise refusal(errno.ETIMEDOUT)

    def _hung_up(self) -> bool:
        try:
            return not self._socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False


def _with_length(payload: bytes) -> bytes:
    return b"%d\n%b\n" % (len(payload), payload)

"""The control connection to one Pluto. Settings are read back, and errors name the radio."""

import errno
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from radio import exits
from radio.device import RadioError
from radio.pluto.libraries import check_libraries

PHY = "ad9361-phy"
DAC = "cf-ad9361-dds-core-lpc"
ADC = "cf-ad9361-lpc"
STATUS_REGISTER = 0x80000088
CHECK_CABLE = "Check its cable, power and address."
BUSY_S = 1.0
"""A radio on USB serves one client. This is how long to wait for the last one to release it."""

BUSY_PAUSE_S = 0.2

# libiio searches for a radio when given "ip:" or "usb:" alone, and pyadi-iio when given "".
_URI = re.compile(
    r"ip:(\w[\w.-]*|\[[0-9a-fA-F:]+(%[\w.-]+)?\](?=:))(:(?P<port>[1-9]\d{0,4}))?"
    r"|usb:\d+\.\d+(\.\d+)?",
    re.ASCII,
)
_CONNECTION_LOST = (errno.EPIPE, errno.ECONNRESET, errno.ETIMEDOUT, errno.ENODEV, errno.EIO)


class Attribute(NamedTuple):
    """A setting's IIO address, and its label in messages."""

    label: str
    name: str
    channel: str | None = None
    output: bool = False
    device: str = PHY


class PlutoClient:
    """One libiio context with pyadi-iio's device on it, as `sdr`. Threads may share it.

    `lock` is held for each request. Hold it to make several requests atomic.
    """

    def __init__(self, uri: str, name: str, timeout_s: float) -> None:
        address = _URI.fullmatch(uri)
        if not address or int(address["port"] or 0) > 0xFFFF:
            raise RadioError(
                f"{name}: {uri!r} is not the address of one radio. "
                "Give ip:HOST, ip:HOST:PORT or usb:BUS.DEVICE.INTERFACE."
            )
        check_libraries()

        self.uri, self.name, self.timeout_s = uri, name, timeout_s
        self.lock = threading.RLock()
        self._lost: str | None = None
        self._context = self._connect()
        with exits.close_on_error(self.close):
            self._describe(self._context)

    def _connect(self) -> Any:
        """Create the context here, so that pyadi-iio neither scans nor hides a failure's cause."""
        import iio

        busy_until = time.monotonic() + BUSY_S
        while True:
            try:
                context = iio.Context(self.uri)
                context.set_timeout(max(2, round(1000 * self.timeout_s)))
            except OSError as error:
                if error.errno != errno.EBUSY:
                    raise self.error(f"no answer ({error.strerror}). {CHECK_CABLE}") from error
                if time.monotonic() > busy_until:
                    raise self.error(
                        "it is busy: over USB it serves one program at a time. Close the other, "
                        "and give no two entries of the bench the same radio."
                    ) from error
                time.sleep(BUSY_PAUSE_S)
            else:
                return context

    def _describe(self, context: Any) -> None:
        import adi

        self._devices = {device: context.find_device(device) for device in (PHY, DAC, ADC)}
        if missing := [device for device, found in self._devices.items() if found is None]:
            raise self.error(f"this is not a Pluto: it has no {missing[0]}. Check the address.")
        # The address stands in for a missing serial number, so that such radios stay distinct.
        self.serial: str = context.attrs.get("hw_serial") or self.uri
        self.model: str = context.attrs.get("hw_model", "")
        self.firmware: str = context.attrs.get("fw_version", "")
        lanes = sum(channel.scan_element for channel in self._devices[DAC].channels)
        self.transmit_channels: int = lanes // 2
        self.sdr: Any = (adi.ad9361 if self.transmit_channels == 2 else adi.Pluto)(uri_ctx=context)

    def error(self, cause_and_fix: str) -> RadioError:
        """An error that names this radio."""
        return RadioError(f"{self.name} ({self.uri}): {cause_and_fix}")

    @contextmanager
    def doing(self, action: str, fix: str = "Check the bench's settings.") -> Iterator[None]:
        """Lock the connection for `action`, and convert libiio's failures to `RadioError`."""
        with self.lock:
            if self._lost:
                # A late reply would be taken for the answer to the next request.
                raise self.error(f"cannot {action}: {self._lost}")
            try:
                yield
            except OSError as error:
                if error.errno in _CONNECTION_LOST:
                    self._lost = f"it stopped answering ({error.strerror}). {CHECK_CABLE}"
                reason = self._lost or f"{error.strerror}. {fix}"
                raise self.error(f"cannot {action}: {reason}") from error

    def read(self, attribute: Attribute) -> str:
        """An attribute's text."""
        with self.doing(f"read {attribute.label}"):
            return str(self._find(attribute).value)

    def numbers(self, attribute: Attribute) -> list[float]:
        """The numbers in a text such as `-10.000000 dB` or `[-3 1 71]`."""
        text = self.read(attribute)
        if found := re.findall(r"-?\d+(?:\.\d+)?", text):
            return [float(number) for number in found]
        raise self.error(f"{attribute.label} reads {text!r}, not a number. Restart the radio.")

    def limits(self, attribute: Attribute) -> tuple[float, float, float]:
        """An attribute's lowest value, its step and its highest value."""
        low, step, high = self.numbers(attribute._replace(name=f"{attribute.name}_available"))
        return low, step, high

    def write(self, attribute: Attribute, value: float | str) -> None:
        """Write without reading back, for an attribute that acts as a command."""
        with self.doing(f"set {attribute.label} to {value}"):
            self._find(attribute).value = str(value)

    def set(self, attribute: Attribute, value: float | str, tolerance: float = 0) -> None:
        """Write, and check that the radio took the value."""
        with self.lock:
            self.write(attribute, value)
            self.verify(attribute, value, tolerance)

    def verify(self, attribute: Attribute, value: float | str, tolerance: float = 0) -> None:
        """Raise unless the attribute holds this number, or starts with this token."""
        found: float | str
        if isinstance(value, str):
            found = self.read(attribute).partition(" ")[0]
            agrees = found == value
        else:
            found = self.numbers(attribute)[0]
            agrees = abs(found - value) <= tolerance
        if not agrees:
            raise self.error(
                f"{attribute.label} was set to {value} but reads back as {found}. "
                "Close other programs that use this radio, or restart it."
            )

    def set_kernel_buffers(self, count: int) -> None:
        """Set the length of both kernel queues, which fails while anyone streams."""
        for device in (DAC, ADC):
            with self.doing("set up its buffers", "Close other programs that use this radio."):
                self._devices[device].set_kernel_buffers_count(count)

    def take_flag(self, device: str, bit: int) -> bool:
        """Read and clear a sticky bit of an FPGA core's status register."""
        with self.doing("read its stream status"):
            raised = bool(self._devices[device].reg_read(STATUS_REGISTER) & bit)
            if raised:
                self._devices[device].reg_write(STATUS_REGISTER, bit)
            return raised

    def close(self) -> None:
        """Destroy the context, which releases the radio. Its buffers must be destroyed first."""
        with self.lock:
            self._lost = "it has been closed."
            self._devices = {}
            if sdr := getattr(self, "sdr", None):
                # pyadi-iio's destructors disable these devices' channels, in the freed context.
                sdr._rxadc = sdr._txdac = None
            self.sdr = None
            # pylibiio would wait for the last reference, which any traceback may still hold.
            self._context.__del__()
            self._context._context = None

    def _find(self, attribute: Attribute) -> Any:
        owner = self._devices[attribute.device]
        if attribute.channel:
            owner = owner.find_channel(attribute.channel, attribute.output)
        if owner is None or attribute.name not in owner.attrs:
            raise self.error(f"it has no attribute {attribute.name}. Update its firmware.")
        return owner.attrs[attribute.name]

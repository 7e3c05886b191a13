"""A connection to a Pluto through pyadi-iio: its libraries, attributes and sample format."""

import ctypes.util
import errno
import importlib
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from radio import exits
from radio.device import RadioError, Samples

_INSTALL_PYTHON = 'Run `pip install ".[lab]"` in the checkout.'
_INSTALL_SYSTEM = "Install libiio 0.24 with `sudo apt install libiio0`."
_UNSUPPORTED = "libiio 1.x is not supported: it sends late and leaves streams open."

ADC_FULL_SCALE = 2048
"""A received I or Q value is an integer from −2048 to 2047, divided by this."""

SPARE_BITS = 4
"""The converters have twelve bits: the DAC takes the top of sixteen, the ADC fills the bottom."""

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


def check_libraries() -> str:
    """Return the libraries' versions, or raise `RadioError` with the cause and the fix."""
    try:
        iio = importlib.import_module("iio")
    except ImportError as error:
        raise RadioError(f"pylibiio is not installed ({error}). {_INSTALL_PYTHON}") from error
    except (OSError, AttributeError, TypeError) as error:
        raise RadioError(_explain_failed_load(error)) from error
    major, minor, *_ = iio.version
    if major >= 1:
        raise RadioError(f"{_UNSUPPORTED} Found {major}.{minor}. {_INSTALL_SYSTEM}")
    try:
        adi = importlib.import_module("adi")
    except (ImportError, OSError, AttributeError) as error:
        raise RadioError(f"pyadi-iio does not load ({error}). {_INSTALL_PYTHON}") from error
    return f"pyadi-iio {adi.__version__}, pylibiio {_binding_version()}, libiio {major}.{minor}"


def _binding_version() -> str:
    from importlib import metadata

    try:
        return metadata.version("pylibiio")
    except metadata.PackageNotFoundError:
        return "of unknown version"  # installed with the C library, not by pip


def _explain_failed_load(error: Exception) -> str:
    library = ctypes.util.find_library("iio")
    if library is None:
        return f"The C library libiio is not installed. {_INSTALL_SYSTEM}"
    if ".so.1" in library:
        return f"{_UNSUPPORTED} Found {library}. {_INSTALL_SYSTEM}"
    return (
        f"pylibiio {_binding_version()} does not fit {library} ({error}): it takes pylibiio 0.25 "
        f"and libiio 0.24. {_INSTALL_PYTHON}"
    )


def to_dac(samples: Samples) -> bytes:
    """Round, clip and interleave (channels, samples). The radio itself would wrap large values."""
    parts = np.ascontiguousarray(samples.T, np.complex64).view(np.float32) * ADC_FULL_SCALE
    np.rint(parts, out=parts).clip(-ADC_FULL_SCALE, ADC_FULL_SCALE - 1, out=parts)
    if np.isnan(parts.max()):
        raise ValueError("a sample to transmit is not a number")
    codes = parts.astype("<i2")
    codes <<= SPARE_BITS
    return codes.tobytes()


def from_adc(data: bytearray) -> Samples:
    """Interleaved I and Q as samples. The shift extends the twelve-bit sign, as libiio does."""
    parts = (np.frombuffer(data, "<i2") << SPARE_BITS).astype(np.float32)
    parts *= 1 / (ADC_FULL_SCALE << SPARE_BITS)
    samples: Samples = parts.view(np.complex64)
    return samples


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

"""One open SoapySDR device, and the operations on it that need no stream."""

import itertools
import math
import os
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock

from radio import exits
from radio.device import Identity, RadioError
from radio.families import MODULES, SOAPY, module_at, parse_address
from radio.soapy.library import TX, library, take_table, take_text, thrown

CHECK_CABLE = "Check its cable, power and address, and that no other program has it open."

BUSY_S = 3.0
"""A radio accepts one client, and the last one may still be closing. UHD does not even find a busy
radio, so any failure to open is retried for this long."""

OPEN_ATTEMPTS = 3
"""The fewest attempts to open a radio, since one slow failure can outlast `BUSY_S`."""

GAIN_TOLERANCE_DB = 2.0
"""A bladeRF rounds to whole decibels, and a LimeSDR's steps are uneven."""

_SELECTORS = ("serial", "addr", "resource")
_SERIAL_KEYS = ("mboard_serial", "boardSerialNumber", "serial")  # UHD, LimeSuite, bladeRF


def _opening_alone() -> FileLock:
    """The lock that this user's processes and threads hold while they open a radio."""
    return FileLock(Path(tempfile.gettempdir(), f"bia-testbed-{os.getuid()}-opening.lock"))


def _digits(serial: str) -> str:
    """LimeSuite reports the serial number 0009060B as 0x9060b."""
    return serial.lower().removeprefix("0x").lstrip("0")


class Unit:
    """Threads may share it. `lock` is held for each call. Hold it to make several calls atomic.

    `options` go to the module, unless the address has the same keys.
    """

    def __init__(
        self, uri: str, name: str, timeout_s: float, options: Mapping[str, int] | None = None
    ) -> None:
        self.uri, self.name, self.timeout_s = uri, name, timeout_s
        self.address = address = parse_address(uri)
        # Without a driver, every module searches. Without a selector, any radio matches.
        if not (uri.isprintable() and address.get("driver") and any(map(address.get, _SELECTORS))):
            raise RadioError(
                f"{name}: {uri!r} is not the address of one radio. Give {SOAPY.address_form}, or "
                "addr= or resource= in place of serial=."
            )
        self.module = module_at(uri)
        self.arguments: dict[str, int | str] = {**(options or {}), **address}
        self.lock = threading.RLock()
        self.handle: int | None = self._make()
        with exits.close_on_error(self.close):
            info = take_table(self.call("read its serial number", "getHardwareInfo"))
            self.serial = self._checked_serial(info)
            # Each module has its own keys for the firmware's versions, so all entries are kept.
            self.firmware = ", ".join(f"{key}={value}" for key, value in info.items())
            self.model = take_text(self.call("read its model", "getHardwareKey"))
            self.transmit_channels: int = self.call("count its channels", "getNumChannels", TX)

    def error(self, cause_and_fix: str) -> RadioError:
        """An error that names this radio."""
        return RadioError(f"{self.name} ({self.uri}): {cause_and_fix}")

    def call(self, action: str, method: str, *arguments: object) -> Any:
        """Call one of the library's device methods in order to do `action`."""
        with self.lock:
            if self.handle is None:
                raise self.error(f"cannot {action}: it has been closed.")
            result = getattr(library(), f"SoapySDRDevice_{method}")(self.handle, *arguments)
            if (cause := thrown()) is not None:
                raise self.error(f"cannot {action} ({cause}). {CHECK_CABLE}")
            return result

    def verify(self, label: str, wanted: object, found: object, agrees: bool) -> None:
        """Raise unless a value read back `agrees`. A setter that a module lacks reports success."""
        if not agrees:
            shown = [f"{v:.12g}" if isinstance(v, float) else v for v in (wanted, found)]
            raise self.error(
                f"{label} was set to {shown[0]} but reads back as {shown[1]}. "
                "Choose a value that this radio offers."
            )

    def gain_range_db(self, direction: int, channel: int) -> tuple[float, float]:
        """A channel's lowest and highest gain that can be set."""
        return self._gains_db(direction, channel)[:2]

    def set_gain(
        self, direction: int, channel: int, gain_db: float, tolerance_db: float = GAIN_TOLERANCE_DB
    ) -> float:
        """Set a gain, and return the step that the radio took. A transmit gain is rounded down."""
        label = f"the gain of {'transmit' if direction == TX else 'receive'} channel {channel + 1}"
        with self.lock:
            if direction == TX:
                low_db, _, step_db = self._gains_db(TX, channel)
                if step_db:  # The small term keeps a gain that is on a step from moving down.
                    gain_db = low_db + step_db * math.floor((gain_db - low_db) / step_db + 1e-6)
            self.call(f"set {label}", "setGain", direction, channel, gain_db)
            found: float = self.call(f"read {label}", "getGain", direction, channel)
        self.verify(label, gain_db, found, abs(found - gain_db) <= tolerance_db)
        return found

    def mute(self) -> None:
        """Set the lowest gain on every transmit channel. SoapySDR cannot switch the carrier off."""
        tolerance_db = GAIN_TOLERANCE_DB + self.module.lowest_gain_error_db
        with self.lock:
            for channel in range(self.transmit_channels):
                self.set_gain(TX, channel, self.gain_range_db(TX, channel)[0], tolerance_db)

    def close(self) -> None:
        """Release the radio. This may be called twice."""
        with self.lock:
            handle, self.handle = self.handle, None
            if handle is not None:
                library().SoapySDRDevice_unmake(handle)

    def _gains_db(self, direction: int, channel: int) -> tuple[float, float, float]:
        """The lowest gain, the highest and the step, which is 0 if it is unknown.

        A bladeRF 2.0 would round its lowest gain, -23.75, to -24. Its chip refuses that value, and
        from then on transmits at gain 56 whatever is set or read back. So the lowest is rounded up.
        """
        found = self.call("read its range of gains", "getGainRange", direction, channel)
        if step_db := self.module.gain_step_db:
            return step_db * math.ceil(found.minimum / step_db), found.maximum, step_db
        return found.minimum, found.maximum, found.step

    def _make(self) -> int:
        library().SoapySDR_loadModules()
        markup = ",".join(f"{key}={value}" for key, value in self.arguments.items()).encode()
        deadline = time.monotonic() + min(self.timeout_s, BUSY_S)
        attempts = itertools.count(1)
        while True:
            with _opening_alone() if self.module.opens_alone else nullcontext():
                if handle := library().SoapySDRDevice_makeStrArgs(markup):
                    return int(handle)
            cause, driver = thrown() or "no cause given", self.address["driver"]
            if cause == "SoapySDR::Device::make() no match":  # its C interface has no error code
                fix = f"Check its name: it is one of {', '.join(MODULES)} for most radios."
                if driver in MODULES:
                    fix = f"Run `sudo apt install soapysdr-module-{MODULES[driver].package}`."
                raise self.error(f"SoapySDR has no module for driver={driver}. {fix}")
            if next(attempts) >= OPEN_ATTEMPTS and time.monotonic() > deadline:
                fix = f"{CHECK_CABLE} {self.module.images}".rstrip()
                raise self.error(f"it does not open ({cause}). {fix}")
            time.sleep(0.1)

    def _checked_serial(self, info: Mapping[str, str]) -> str:
        """The serial number, which is checked because a module may open any radio that it finds."""
        found = next(filter(None, map(info.get, _SERIAL_KEYS)), None)
        if found and _digits(self.address.get("serial", "")) not in _digits(found):
            raise self.error(
                f"the radio that answers has serial number {found}. Check the address."
            )
        return found or self.uri  # so that radios without a serial number stay distinct


def identify(uri: str, name: str, timeout_s: float = 5.0) -> Identity:
    """Read a radio's identity. This sets nothing, though a module may reset what it opens."""
    with closing(Unit(uri, name, timeout_s)) as unit:
        return Identity(unit.serial, unit.model, unit.transmit_channels, firmware=unit.firmware)


def silence(uri: str, name: str, timeout_s: float = 5.0) -> None:
    """Silence a radio that its owner could not."""
    with closing(Unit(uri, name, timeout_s)) as unit:
        unit.mute()

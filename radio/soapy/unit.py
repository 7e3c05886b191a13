"""One open SoapySDR device, and the settings that the driver writes to it and reads back."""

import itertools
import math
import os
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import closing, nullcontext
from ctypes import byref, c_double, c_size_t
from pathlib import Path
from typing import Any

from filelock import FileLock

from radio import exits
from radio.device import Identity, RadioError, RadioSettings
from radio.families import MODULES, SOAPY, module_at, parse_address
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from radio.soapy.library import RX, TX, library, take_table, take_text, take_texts, thrown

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

# A synthesiser reports the nearest frequency that it can generate. The clock loops remove the rest.
CARRIER_TOLERANCE_HZ = 100
RATE_TOLERANCE_PPM = 4

LOOPS = {"Gain": "automatic gain", "DCOffset": "DC tracking", "IQBalance": "quadrature tracking"}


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


def configure(unit: Unit, direction: int, settings: RadioSettings) -> None:
    """Write the settings that both directions share. The gain is only checked against its range."""
    if source := unit.address.get("clock_source"):
        _choose(unit, "the clock source", "ClockSource", source)
    have, wanted = unit.call("count its channels", "getNumChannels", direction), settings.gain_db
    if not 1 <= len(wanted) <= have:
        raise unit.error(f"{len(wanted)} channels are asked for, and it has {have}. Use fewer.")
    for channel, gain_db in enumerate(wanted):
        low_db, high_db = unit.gain_range_db(direction, channel)
        if not low_db <= gain_db <= high_db:
            raise unit.error(
                f"its gain cannot be {gain_db:g}. Choose a value from {low_db:g} to {high_db:g}."
            )
        _set_rate(unit, direction, channel, settings.sample_rate_hz)
        tune(unit, direction, channel, settings.carrier_hz)
        if antenna := unit.address.get("antenna"):
            _choose(unit, "the antenna port", "Antenna", antenna, direction, channel)


def tune(unit: Unit, direction: int, channel: int, carrier_hz: int) -> None:
    """Move a channel's carrier."""
    action = f"tune to {carrier_hz}"
    if lo := unit.module.shared_lo.encode():
        # LimeSuite would bridge the two channels' carriers with NCOs, and leave one running.
        unit.call(action, "setFrequencyComponent", direction, channel, lo, carrier_hz, None)
    else:
        unit.call(action, "setFrequency", direction, channel, carrier_hz, None)
    found = unit.call("read the carrier", "getFrequency", direction, channel)
    unit.verify("the carrier", carrier_hz, found, abs(found - carrier_hz) <= CARRIER_TOLERANCE_HZ)


def set_loop(unit: Unit, loop: str, on: bool) -> None:
    """Switch one of the receiver's own `LOOPS`, if it has that one."""
    label = LOOPS[loop]
    if unit.call(f"look for {label}", f"has{loop}Mode", RX, 0):
        unit.call(f"switch {label}", f"set{loop}Mode", RX, 0, on)
        found = unit.call(f"read {label}", f"get{loop}Mode", RX, 0)
        unit.verify(label, on, found, found == on)


def full_scale(unit: Unit, direction: int) -> float:
    """The integer that stands for full scale in the radio's native sample format."""
    scale = c_double()
    take_text(unit.call("read its format", "getNativeStreamFormat", direction, 0, byref(scale)))
    return scale.value


def _choose(unit: Unit, label: str, setting: str, choice: str, *channel: int) -> None:
    try:
        unit.call(f"set {label} to {choice}", f"set{setting}", *channel, choice.encode())
        found = take_text(unit.call(f"read {label}", f"get{setting}", *channel))
        unit.verify(label, choice, found, found == choice)
    except RadioError as error:
        count = c_size_t()
        names = unit.call(f"list the choices of {label}", f"list{setting}s", *channel, byref(count))
        if choice in (choices := take_texts(names, count.value)):
            raise
        fix = "Its module offers no choice, so remove it from the address."
        if choices:
            fix = f"Choose one of {', '.join(choices)}."
        raise unit.error(f"{label} cannot be {choice}. {fix}") from error


def _set_rate(unit: Unit, direction: int, channel: int, rate_hz: int) -> None:
    """Set the rate, and the narrowest analogue filter that is at least as wide."""
    unit.call(f"set the sample rate to {rate_hz}", "setSampleRate", direction, channel, rate_hz)
    found = unit.call("read the sample rate", "getSampleRate", direction, channel)
    unit.verify(
        "the sample rate", rate_hz, found, abs(found / rate_hz - 1) * 1e6 <= RATE_TOLERANCE_PPM
    )

    count = c_size_t()
    ranges = unit.call("read its filters", "getBandwidthRange", direction, channel, byref(count))
    widths = [min(max(rate_hz, r.minimum), r.maximum) for r in ranges[: count.value]]
    library().SoapySDR_free(ranges)
    if widths:
        width_hz = min((w for w in widths if w >= rate_hz), default=max(widths))
        unit.call("set the bandwidth", "setBandwidth", direction, channel, width_hz)
        found = unit.call("read the bandwidth", "getBandwidth", direction, channel)
        passes = found >= rate_hz * (SUBCARRIERS.size + 1) / FFT_SIZE
        unit.verify("the analogue bandwidth", width_hz, found, passes)

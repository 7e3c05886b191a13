"""A virtual SoapySDR radio's settings, and the traits of each maker's module.

As in real modules, a value out of range is clamped. docs/radios.md names the traits' sources.
Where a trait varies between units or between calls, the virtual radio takes its worst case.
"""

import math
from collections.abc import Callable

from radio.families import SOAPY
from radio.soapy.library import RX, TX
from simulator.air.device import Device
from simulator.loopback import UNLOCKED_HZ, Emission

RANGES: dict[str, tuple[tuple[float, float, float], ...]] = {
    # Each entry is (lowest, highest, step), first for transmitting and then for receiving.
    "gain": ((*SOAPY.limits.tx_gain_db, 0.25), (*SOAPY.limits.rx_gain_db, 1.0)),
    "carrier": ((70e6, 6e9, 1.0),) * 2,
    "rate": ((*SOAPY.limits.sample_rate_hz, 1.0),) * 2,
    "bandwidth": ((1.5e6, 56e6, 1e5),) * 2,
    "automatic": ((0, 1, 1),) * 2,
    "dc_tracking": ((0, 1, 1),) * 2,
    "iq_correction": ((0, 1, 0),) * 2,
}
CHOICES: dict[str, tuple[tuple[str, ...], ...]] = {
    "antenna": (("TX/RX",), ("RX2", "TX/RX")),
    "clock": (("internal", "external"),) * 2,
}
AT_BOOT = {"carrier": 2.4e9, "rate": 4e6, "bandwidth": 56e6}
AT_BOOT |= {"automatic": 1, "dc_tracking": 1, "iq_correction": 0}
MUTED_DB = 0.0  # Every family's lowest transmit gain is at or below this.


class Refusal(Exception):
    """An error that the module throws as a C++ exception."""


class Unit:
    """The radio's state. Callers hold `device.changed`, and tests set the public fields.

    Without `reports_overflow`, only the timestamps show a gap, as with LimeSuite. While `hung`,
    every call of the present client times out, and the carrier stays as it was; the radio works
    again for the next client. `emissions` collects every state in which a channel has been on.
    """

    RANGES = RANGES
    CHOICES = CHOICES
    REPORTS_UNDERFLOW = True
    SKEW_S = 0.0
    """The delay between its transmit channels after a start that carries no time."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.reports_overflow = True
        self.hung = False
        self.client: object | None = None
        self.key_ups = 0
        self.frames = (0, 0)
        self.clock_ns: Callable[[], int] = lambda: 0
        self.nco_hz = [0.0] * len(device.tx_gain_db)
        self.emissions: set[Emission] = set()
        self._keyed_channels = 0
        self._values: dict[tuple[str, int], float | str] = {}
        device.tx_lo_on = False

    def claim(self, client: object, frames: tuple[int, int]) -> None:
        """Open the radio, with this many transport frames for transmitting and for receiving."""
        self.client, self.frames = client, frames

    def key_up(self, channels: int) -> None:
        """Switch the first so many transmit channels on."""
        self.device.tx_lo_on, self._keyed_channels = True, channels
        self.key_ups += 1
        self.emissions.update(self.emitting())

    def calibrate(self, direction: int, channels: int) -> None:
        """Do what the module does on activating a stream that lacks the option `skipCal`."""

    def emitting(self) -> list[Emission]:
        """The present state of each channel that is switched on."""
        device = self.device
        return [
            Emission(n, device.tx_lo_hz + self.nco_hz[n], gain_db + SOAPY.full_output_db)
            for n, gain_db in enumerate(device.tx_gain_db[: self._keyed_channels])
            if device.tx_lo_on
        ]

    def queue_samples(self, direction: int, channels: int, asked: int) -> int:
        """The length of a stream's queue, given the length that its options ask for."""
        return asked

    def channels(self, direction: int) -> int:
        return len(self.device.tx_gain_db) if direction == TX else 1

    def get(self, name: str, direction: int, channel: int = 0) -> float | str:
        """Return a setting. All but the transmit gains are shared by a direction's channels."""
        self._check(direction, channel)
        if name == "time":
            return self.clock_ns()
        if name == "channels":
            return self.channels(direction)
        if name == "gain" and direction == TX:
            return self.device.tx_gain_db[channel] + SOAPY.full_output_db
        if name == "gain":
            return self.device.rx_gain_db
        if name in self.CHOICES:
            return self._values.get((name, direction), "".join(self.CHOICES[name][direction][:1]))
        return self._values.get((name, direction), AT_BOOT[name])

    def set(self, name: str, direction: int, channel: int, text: str) -> None:
        self._check(direction, channel)
        if name in self.CHOICES:
            if text not in self.CHOICES[name][direction]:
                raise Refusal(f"unknown {name} {text}")
            self._values[name, direction] = text
            return
        low, high, step = self.RANGES["carrier" if name == "lo" else name][direction]
        value = min(max(float(text), low), high)
        if step:
            value = low + step * round((value - low) / step)
        if name in ("carrier", "lo"):
            self._tune(direction, channel, value, lo_only=name == "lo")
        elif (name, direction) == ("gain", TX):
            self._set_transmit_gain(channel, value)
        elif name != "gain":
            self._values[name, direction] = value
        elif not self.get("automatic", RX):
            self.device.rx_gain_db = value

    def apply_carrier(self, direction: int) -> None:
        """Pass one direction's carrier frequency to the air."""
        carrier_hz = round(float(self.get("carrier", direction)))
        setattr(self.device, "tx_lo_hz" if direction == TX else "rx_lo_hz", carrier_hz)

    def _tune(self, direction: int, channel: int, carrier_hz: float, lo_only: bool) -> None:
        self._values["carrier", direction] = carrier_hz
        self.apply_carrier(direction)
        for emission in self.emitting():
            self.emissions.add(emission)
            if direction == TX and emission.gain_db > MUTED_DB:
                self.emissions.add(emission._replace(carrier_hz=UNLOCKED_HZ))

    def _set_transmit_gain(self, channel: int, gain_db: float) -> None:
        """All families share one scale in the air, so a bench's gain gives the bench's SNR."""
        self.device.tx_gain_db[channel] = gain_db - SOAPY.full_output_db
        self.emissions.update(self.emitting())

    def _check(self, direction: int, channel: int) -> None:
        if channel >= self.channels(direction):
            raise Refusal(f"there is no channel {channel}")


class B210(Unit):
    """Each transmit channel starts on its first packet, unless that packet carries a time."""

    SKEW_S = 40e-6  # The estimate from UHD's source is 20 to 170 µs.
    FRAME_SAMPLES = 2040

    def queue_samples(self, direction: int, channels: int, asked: int) -> int:
        """The channels share one queue of USB frames, whatever the stream's options say."""
        return self.frames[direction] * self.FRAME_SAMPLES // channels


class LimeSdr(Unit):
    """Both transmit channels share one LO, and each has an NCO that its read-back omits."""

    RANGES = RANGES | {
        "gain": ((-12.0, 64.0, 0.0), (-12.0, 61.0, 0.0)),
        "carrier": ((30e6, 3.8e9, 1.0),) * 2,
    }
    CHOICES = {  # noqa: RUF012
        "antenna": (("BAND1", "BAND2"), ("LNAW", "LNAH", "LNAL")),
        "clock": ((), ()),
    }
    REPORTS_UNDERFLOW = False  # It reports only those that last over 100 ms.
    NCO_SPAN = 31  # In sample rates. Carriers that are further apart move the LO alone.
    CALIBRATION_OFFSET_HZ = 1e6

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self.reports_overflow = False
        self._asked_hz: dict[int, float] = {}

    def set(self, name: str, direction: int, channel: int, text: str) -> None:
        if name != "clock":
            super().set(name, direction, channel, text)

    def calibrate(self, direction: int, channels: int) -> None:
        """Both directions calibrate with a tone from the transmitter, at a level of its own."""
        tone_hz = float(self.get("carrier", direction)) + self.CALIBRATION_OFFSET_HZ
        highest_db = self.RANGES["gain"][TX][1]
        self.emissions.update(Emission(n, tone_hz, highest_db) for n in range(channels))

    def _set_transmit_gain(self, channel: int, gain_db: float) -> None:
        """Gains below 0 divide a calibrated integer setting, which may already be 1."""
        super()._set_transmit_gain(channel, max(gain_db, 0))

    def _tune(self, direction: int, channel: int, carrier_hz: float, lo_only: bool) -> None:
        if direction == TX:
            self._asked_hz[channel] = carrier_hz
        if direction == TX and not lo_only:
            low_hz, high_hz = min(self._asked_hz.values()), max(self._asked_hz.values())
            if 0 < high_hz - low_hz <= self.NCO_SPAN * float(self.get("rate", TX)):
                carrier_hz = (low_hz + high_hz) / 2
                self.nco_hz = [self._asked_hz[n] - carrier_hz for n in range(len(self.nco_hz))]
            else:
                self.nco_hz[channel] = 0.0  # The other channel's NCO keeps running.
        super()._tune(direction, channel, carrier_hz, lo_only)


class BladeRf2(Unit):
    """While a channel counts as muted, its gain is only cached, and is read back from the cache.

    Setting up a stream writes the cache to the chip. If the chip refuses the value, the error is
    ignored, and the channel is switched on at the chip's old gain but still counts as muted.
    """

    RANGES = RANGES | {
        "gain": ((-23.75, 66.0, 0.25), (-15.0, 60.0, 1.0)),
        "rate": ((520_834, 61_440_000, 1.0),) * 2,
    }
    CHOICES = {  # noqa: RUF012
        "antenna": (("TX",), ("RX",)),
        "clock": (("internal", "ref_in"),) * 2,
    }
    REPORTS_UNDERFLOW = False
    BOOT_GAIN_DB = 56.0
    LOWEST_DB = RANGES["gain"][TX][0]

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._reset()

    def claim(self, client: object, frames: tuple[int, int]) -> None:
        super().claim(client, frames)
        self._reset()

    def get(self, name: str, direction: int, channel: int = 0) -> float | str:
        found = super().get(name, direction, channel)
        return self._cached_db.get(channel, found) if (name, direction) == ("gain", TX) else found

    def set(self, name: str, direction: int, channel: int, text: str) -> None:
        if (name, direction) != ("gain", TX):
            super().set(name, direction, channel, text)
            return
        self._check(direction, channel)
        gain_db = math.copysign(math.floor(abs(float(text)) + 0.5), float(text))
        if channel in self._cached_db:
            self._cached_db[channel] = gain_db
        else:
            self._set_transmit_gain(channel, max(gain_db, self.LOWEST_DB))

    def key_up(self, channels: int) -> None:
        for channel in self._cached_db.keys() & range(channels):
            if self._cached_db[channel] < self.LOWEST_DB:
                self._set_transmit_gain(channel, self.BOOT_GAIN_DB)
            else:
                self._set_transmit_gain(channel, self._cached_db.pop(channel))
        super().key_up(channels)

    def _reset(self) -> None:
        """As on a second open in one process, the chip keeps its boot gain but counts as muted."""
        self.device.tx_lo_on = False
        self._cached_db = dict.fromkeys(range(self.channels(TX)), self.RANGES["gain"][TX][1])
        for channel in self._cached_db:
            self._set_transmit_gain(channel, self.LOWEST_DB)  # Its output switch is open.


UNITS: dict[str, type[Unit]] = {"uhd": B210, "lime": LimeSdr, "bladerf": BladeRf2}
"""The keys are the names of the real modules."""

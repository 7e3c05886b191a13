"""A virtual SoapySDR radio's settings. As in real modules, a value out of range is clamped."""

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

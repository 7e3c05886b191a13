"""Virtual radios with the traits of one maker's module. docs/radios.md names the sources.

Where a trait varies between units or between calls, these take its worst case.
"""

import math

from radio.soapy.library import TX
from simulator.air.device import Device
from simulator.loopback import Emission
from simulator.soapy.unit import RANGES, Unit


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

"""A SoapySDR radio as a `radio.device.ReceiveRadio`."""

from collections import deque
from ctypes import byref, c_int, c_longlong, c_void_p
from functools import partial

import numpy as np

from radio.device import Block, RadioSettings, Samples
from radio.soapy.base import TRANSFER_US, SoapyRadio
from radio.soapy.library import HAS_TIME, RX, library
from radio.soapy.unit import set_loop
from radio.streaming import RECEIVE_BUFFERS


class SoapyReceiver(SoapyRadio):
    """Receives on the first channel, with manual gain. `name` is for error messages.

    The tracking loops are switched where the radio has them. The stream starts with the first
    `read` or `wait`.
    """

    DIRECTION = RX

    def __init__(
        self,
        uri: str,
        name: str,
        settings: RadioSettings,
        timeout_s: float = 5.0,
        *,
        dc_tracking: bool = True,
        quadrature_tracking: bool = True,
        freeze_quadrature: bool = False,
        calibrate: bool = False,
    ) -> None:
        self._freeze_quadrature = freeze_quadrature
        self._loops = {"Gain": False, "DCOffset": dc_tracking}
        # It is never switched on. In SoapySDR 0.8.1 the C setter writes its argument as a fixed
        # IQ correction instead, which is harmless only if it is 0.
        if not quadrature_tracking:
            self._loops["IQBalance"] = False
        self._blocks: deque[Block] = deque()
        self._gap = False
        self._due_ns: int | None = None
        super().__init__(uri, name, settings, timeout_s, calibrate)

    def tune(self, carrier_hz: int) -> None:
        super().tune(carrier_hz)
        self.set_gain(self._gain_db)  # the range may differ from band to band

    def correct_crystal(self, error_ppm: float) -> float:
        """Freeze quadrature tracking if asked to, since the carriers are about to coincide."""
        if self._freeze_quadrature:
            set_loop(self._unit, "IQBalance", False)
        return super().correct_crystal(error_ppm)

    def set_gain(self, gain_db: float) -> float:
        self._check()
        low_db, high_db = self._unit.gain_range_db(RX, 0)
        self._gain_db = self._unit.set_gain(RX, 0, min(max(gain_db, low_db), high_db))
        return self._gain_db

    def read(self) -> Block | None:
        self._start()
        with self._changed:
            self._changed.notify_all()
            return self._blocks.popleft() if self._blocks else None

    def _ready(self) -> bool:
        return bool(self._blocks)

    def _configure(self) -> None:
        if (count := len(self._settings.gain_db)) != 1:
            raise self._error(f"a receiver has one channel. Give one gain, not {count}.")
        self._set_up_stream()  # first, since only this switches a bladeRF's channel on
        for loop, on in self._loops.items():
            set_loop(self._unit, loop, on)
        self.set_gain(self._settings.gain_db[0])

    def _note_gap(self) -> None:
        self._gap = True

    def _stream_buffers(self) -> None:
        self._activate()
        while True:
            self._wait_for(lambda: len(self._blocks) < RECEIVE_BUFFERS)
            samples, filled = np.empty(self._settings.buffer_samples, np.complex64), 0
            # A gap within one read shows only in the next one's timestamp, so the last sample is
            # read alone.
            for end in (samples.size - 1, samples.size):
                while filled < end:
                    filled += self._transfer(partial(self._read_into, samples[filled:end]))
            with self._changed:
                self._blocks.append(Block(samples, self._gap))
                self._changed.notify_all()
            self._gap = False

    def _read_into(self, samples: Samples) -> int:
        """Read once, and check the timestamp: LimeSuite reports an overflow in no other way."""
        flags, time_ns = c_int(), c_longlong()
        rest = (byref(c_void_p(samples.ctypes.data)), samples.size)
        count: int = library().SoapySDRDevice_readStream(
            self._unit.handle, self._stream, *rest, byref(flags), byref(time_ns), TRANSFER_US
        )
        if count > 0:
            sample_ns = 1e9 / self._settings.sample_rate_hz
            stamp_ns = time_ns.value if flags.value & HAS_TIME else None
            if stamp_ns is not None and self._due_ns is not None:
                self._gap |= abs(stamp_ns - self._due_ns) > sample_ns / 2
            self._due_ns = None if stamp_ns is None else stamp_ns + round(count * sample_ns)
        return count

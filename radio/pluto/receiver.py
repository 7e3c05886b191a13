"""A Pluto as a `radio.device.ReceiveRadio`."""

from collections import deque
from dataclasses import dataclass

from radio.device import Block, RadioSettings
from radio.pluto import controls
from radio.pluto.base import Pluto
from radio.pluto.client import ADC, from_adc
from radio.streaming import RECEIVE_BUFFERS

OVERFLOW_BIT = 4
BYTES_PER_SAMPLE = 4


@dataclass(frozen=True)
class Tracking:
    """Which of the receiver's own correction loops run. Antenna switching may disturb them.

    Once the carriers coincide, quadrature tracking takes a real-valued signal for an image
    (Analog Devices, "Dealing with non-Quadrature Signals"). With `freeze_quadrature` it runs only
    until `correct_crystal` brings them together, and then keeps its last correction.
    """

    quadrature: bool = True
    rf_dc: bool = True
    baseband_dc: bool = True
    freeze_quadrature: bool = True


class PlutoReceiver(Pluto):
    """Receives on the first channel, with manual gain. `name` is for error messages.

    The stream starts with the first `read` or `wait`. A buffer is delivered only once the overflow
    flag has been read after its arrival. The flag rises while the gap still lies behind all that
    the kernel has queued, so every buffer that might be the first after the gap is marked.
    """

    DIRECTION = "rx"

    def __init__(
        self,
        uri: str,
        name: str,
        settings: RadioSettings,
        timeout_s: float = 5.0,
        tracking: Tracking = Tracking(),
    ) -> None:
        self._tracking = tracking
        self._unchecked: deque[bytearray] = deque()
        self._checked: deque[tuple[bytearray, bool]] = deque()
        self._still_to_mark = 0
        super().__init__(uri, name, settings, timeout_s)

    def tune(self, carrier_hz: int) -> None:
        self._check()
        controls.tune(self._client, controls.RX_LO, carrier_hz)
        self.set_gain(self._gain_db)  # each band has a gain table of its own

    def correct_crystal(self, error_ppm: float) -> float:
        self._check()
        if self._tracking.freeze_quadrature:
            self._client.set(controls.QUADRATURE_TRACKING, 0)
        return super().correct_crystal(error_ppm)

    def set_gain(self, gain_db: float) -> float:
        self._check()
        self._gain_db = controls.nearest_gain_db(
            self._client, controls.RX_GAIN, gain_db, clamp=True
        )
        self._client.set(controls.RX_GAIN, self._gain_db)
        return self._gain_db

    def read(self) -> Block | None:
        self._start()
        with self._changed:
            if not self._checked:
                return None
            if not self._has_room():
                self._changed.notify_all()
            codes, overflow = self._checked.popleft()
        return Block(from_adc(codes), overflow)

    def _configure(self) -> None:
        client, gains_db = self._client, self._settings.gain_db
        if len(gains_db) != 1:
            raise client.error(f"a receiver has one channel. Give one gain, not {len(gains_db)}.")
        client.set(controls.RX_LO_OFF, 0)
        controls.tune(client, controls.RX_LO, self._settings.carrier_hz)
        client.set(controls.GAIN_MODE, "manual")
        self.set_gain(controls.nearest_gain_db(client, controls.RX_GAIN, gains_db[0]))
        client.set(controls.QUADRATURE_TRACKING, int(self._tracking.quadrature))
        client.set(controls.RF_DC_TRACKING, int(self._tracking.rf_dc))
        client.set(controls.BASEBAND_DC_TRACKING, int(self._tracking.baseband_dc))

    def _has_room(self) -> bool:
        return len(self._unchecked) + len(self._checked) < RECEIVE_BUFFERS

    def _ready(self) -> bool:
        return bool(self._checked)

    def _transfer_buffer(self) -> None:
        if not self._wait_for(self._has_room):
            return
        if not self._transferred:
            self._open_stream()
        self._buffer().refill()
        codes = self._buffer().read()
        if len(codes) != BYTES_PER_SAMPLE * self._settings.buffer_samples:
            raise OSError(f"a buffer of {len(codes) // BYTES_PER_SAMPLE} samples")
        with self._changed:
            self._unchecked.append(codes)
            self._transferred += 1

    def _open_stream(self) -> None:
        """Do what pyadi-iio's first `rx()` does. `rx()` itself copies every sample many times."""
        sdr = self._client.sdr
        sdr.rx_enabled_channels = [0]
        sdr.rx_buffer_size = self._settings.buffer_samples
        sdr._rx_init_channels()
        self._client.take_flag(ADC, OVERFLOW_BIT)  # it rose while no stream was open

    def _note_gap(self, ahead: int = 1) -> None:
        """Mark the buffers that are not yet checked, and the next `ahead` to arrive."""
        self._still_to_mark = max(self._still_to_mark, len(self._unchecked) + ahead)

    def _check_flag(self) -> None:
        arrived = len(self._unchecked)
        if not arrived:
            return
        overflowed = self._client.take_flag(ADC, OVERFLOW_BIT)
        with self._changed:
            if overflowed:
                # Mark one buffer in transit, the kernel's queue, and the first after the gap.
                self._note_gap(ahead=self._settings.queued_buffers + 2)
            for _ in range(arrived):
                self._checked.append((self._unchecked.popleft(), self._still_to_mark > 0))
                self._still_to_mark = max(0, self._still_to_mark - 1)
            self._changed.notify_all()

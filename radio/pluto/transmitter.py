"""A Pluto as a `radio.device.TransmitRadio`."""

import contextlib
from collections.abc import Iterator

from radio.device import RadioSettings, Samples
from radio.pluto import controls
from radio.pluto.base import Pluto
from radio.pluto.client import DAC, to_dac
from radio.streaming import QueuedTransmitter

UNDERFLOW_BIT = 1


class PlutoTransmitter(Pluto, QueuedTransmitter):
    """Transmits on one channel for each of `settings.gain_db`. `name` is for error messages.

    It starts once `settings.queued_buffers` buffers have been written. With `calibrate` it first
    trims its image and LO leakage, in a burst that may radiate at full output whatever the gain.
    """

    DIRECTION = "tx"

    def __init__(
        self,
        uri: str,
        name: str,
        settings: RadioSettings,
        timeout_s: float = 5.0,
        calibrate: bool = False,
    ) -> None:
        self._calibrate = calibrate
        self._carrier_hz = settings.carrier_hz
        self._keyed = False
        super().__init__(uri, name, settings, timeout_s)

    def tune(self, carrier_hz: int) -> None:
        with self._attenuated():
            controls.tune(self._client, controls.TX_LO, carrier_hz)
            self._carrier_hz = carrier_hz

    def correct_crystal(self, error_ppm: float) -> float:
        with self._attenuated():
            return super().correct_crystal(error_ppm)

    @contextlib.contextmanager
    def _attenuated(self) -> Iterator[None]:
        """Attenuate fully within the block, since a synthesiser is off its carrier as it locks."""
        with self._client.lock:
            self._check()
            gains_db = self._gains_db if self._keyed else []
            self._set_gains([controls.FULL_ATTENUATION_DB] * len(gains_db))
            yield
            self._set_gains(gains_db)

    def _set_gains(self, gains_db: list[float]) -> None:
        for channel, gain_db in enumerate(gains_db):
            self._client.set(controls.tx_gain(channel), gain_db)

    def _configure(self) -> None:
        client, gains_db = self._client, self._settings.gain_db
        if not 1 <= len(gains_db) <= client.transmit_channels:
            raise client.error(
                f"{len(gains_db)} transmit channels are asked for, and it has "
                f"{client.transmit_channels}. For two, set a rev C or D unit to "
                "`compatible ad9361` and `mode 2r2t` with fw_setenv."
            )
        self._gains_db = [
            controls.nearest_gain_db(client, controls.tx_gain(channel), gain_db)
            for channel, gain_db in enumerate(gains_db)
        ]
        self.tune(self._carrier_hz)

    def _key_up(self) -> None:
        if self._keyed:
            return
        client = self._client
        client.set(controls.TX_LO_OFF, 0)
        controls.tune(client, controls.TX_LO, self._carrier_hz)
        self._set_gains(self._gains_db)
        if self._calibrate:  # otherwise image and LO leakage stay trimmed for the boot carrier
            client.write(controls.CALIBRATION, "tx_quad")
        self._keyed = True

    def _encode(self, samples: Samples) -> bytes:
        return to_dac(samples)

    def _transfer_buffer(self) -> None:
        # The first buffers are held until they can fill the kernel's queue back to back.
        needed = 1 if self._transferred else self._unprimed()
        if not self._wait_for(lambda: len(self._queue) >= needed):
            return
        if not self._transferred:
            self._open_stream(len(self._queue[0]))
        self._client.sdr._tx_buffer_push(self._queue[0])
        if self._unprimed() == 1:
            self._client.take_flag(DAC, UNDERFLOW_BIT)  # it rose before the first buffer arrived
        self._note_sent()

    def _open_stream(self, buffer_bytes: int) -> None:
        """Do what pyadi-iio's first `tx()` does. `tx()` itself converts every sample again."""
        sdr = self._client.sdr
        with self._client.doing("start transmitting"):
            self._check()  # under the lock, so that a radio that was just silenced stays silent
            self._key_up()
            sdr.disable_dds()
        sdr.tx_enabled_channels = list(range(len(self._settings.gain_db)))
        sdr._tx_buffer_size = self._settings.buffer_samples
        sdr._tx_init_channels()
        if (found := len(self._buffer())) != buffer_bytes:
            raise self._error(f"its buffer holds {found} bytes, not {buffer_bytes}. Restart it.")

    def _check_flag(self) -> None:
        if not self._unprimed() and self._client.take_flag(DAC, UNDERFLOW_BIT):
            self._note_gap()

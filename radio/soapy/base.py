"""The base of a transmitting and a receiving SoapySDR radio: opening, streaming and silencing."""

import atexit
import math
import time
from abc import abstractmethod
from collections.abc import Callable
from ctypes import byref, c_size_t

from radio import exits
from radio.device import RadioError, RadioSettings
from radio.families import module_at
from radio.soapy.library import OVERFLOW, TIMEOUT, TX, code_name, make_table, thrown
from radio.soapy.unit import CHECK_CABLE, Unit, configure, silence, tune
from radio.streaming import ATTEMPTS, StreamingRadio, warn_not_silenced

SAMPLE_BYTES = 8
BLADERF_BUFFER_SAMPLES = 4096
UHD_FRAMES = 16  # UHD's default, which is never shortened

TRANSFER_US = 500_000
"""The time-out of one call. A bladeRF that times out does not report how many samples it took, so
this is far longer than a working radio needs."""


def _queue_options(uri: str, direction: int, settings: RadioSettings) -> dict[str, int]:
    """The length of a queue that is fixed on opening. All channels share its frames."""
    if not (frame_samples := module_at(uri).frame_samples):
        return {}
    samples = len(settings.gain_db) * settings.queued_buffers * settings.buffer_samples
    key = "num_send_frames" if direction == TX else "num_recv_frames"
    return {key: max(UHD_FRAMES, math.ceil(samples / frame_samples))}


class SoapyRadio(StreamingRadio):
    """A configured radio that neither streams nor radiates yet.

    With `calibrate`, a LimeSDR in either role calibrates its image and DC offset when its stream
    starts. It does so with a tone from its transmitter, off the carrier and at a level of its own.
    """

    DIRECTION: int

    def __init__(
        self, uri: str, name: str, settings: RadioSettings, timeout_s: float, calibrate: bool
    ) -> None:
        self._calibrate = calibrate
        self._unit = Unit(uri, name, timeout_s, _queue_options(uri, self.DIRECTION, settings))
        super().__init__(settings, self._unit.error, (self._run,))
        self.serial = self._unit.serial
        self._stream: int | None = None
        exits.close_at_exit(self.close)
        with exits.close_on_error(self.close):
            self._unit.mute()
            configure(self._unit, self.DIRECTION, settings)
            self._configure()

    def tune(self, carrier_hz: int) -> None:
        self._check()
        for channel in range(len(self._settings.gain_db)):
            tune(self._unit, self.DIRECTION, channel, carrier_hz)

    def correct_crystal(self, error_ppm: float) -> float:
        """Apply no correction: these radios' modules have no trim, and ignore the setter."""
        self._check()
        return 0.0

    def close(self) -> None:
        self._stop()
        for thread in self._threads:
            self._try_to_mute()  # at once, since a module may block the thread for a long time
            thread.join(self._unit.timeout_s + TRANSFER_US / 1e6)
        # A thread that is still blocked releases the radio when it returns.
        if not any(thread.is_alive() for thread in self._threads):
            self._release()
        atexit.unregister(self.close)

    @abstractmethod
    def _configure(self) -> None:
        """Write the settings that only this direction has."""

    @abstractmethod
    def _stream_buffers(self) -> None:
        """Activate the stream, and transfer buffers until it fails or the radio is closed."""

    def _set_up_stream(self) -> None:
        count = len(self._settings.gain_db)
        depth = self._settings.queued_buffers * self._settings.buffer_samples
        # Each module ignores the others' keys. LimeSuite would queue four million samples.
        options = {
            "bufferLength": depth,
            "buflen": BLADERF_BUFFER_SAMPLES,
            "buffers": max(4, count * depth // BLADERF_BUFFER_SAMPLES),
            "underflow_policy": "next_packet",
            "skipCal": "false" if self._calibrate else "true",
        }
        channels = (c_size_t * count)(*range(count))
        arguments = (self.DIRECTION, b"CF32", channels, count, byref(make_table(options)))
        self._stream = self._unit.call("set up its stream", "setupStream", *arguments)

    def _activate(self) -> None:
        if code := self._unit.call("start its stream", "activateStream", self._stream, 0, 0, 0):
            raise self._error(f"cannot start its stream ({code_name(code)}). {CHECK_CABLE}")

    def _transfer(self, attempt: Callable[[], int]) -> int:
        """Repeat `attempt`, a read or a write, until it transfers samples. Return their number."""
        deadline = time.monotonic() + self._unit.timeout_s
        causes: list[str] = []
        while True:
            self._check()
            if (result := attempt()) > 0:
                return result
            if result not in (0, TIMEOUT, OVERFLOW):
                causes.append(thrown() or code_name(result))
            if result not in (0, TIMEOUT):
                self._note_gap()
            if len(causes) == ATTEMPTS:
                named = "; ".join(dict.fromkeys(causes))
                raise self._error(f"its stream failed {ATTEMPTS} times ({named}). {CHECK_CABLE}")
            if time.monotonic() > deadline:
                raise self._error(
                    f"it transferred no samples in {self._unit.timeout_s:g} s. {CHECK_CABLE}"
                )

    def _run(self) -> None:
        failure = self._failure_of(self._stream_buffers)
        with self._unit.lock:  # so that the caller's next request cannot come in between
            self._stop(failure)
            self._release()

    def _try_to_mute(self) -> bool:
        try:
            self._unit.mute()
        except RadioError:
            return False
        return True

    def _release(self) -> None:
        unit = self._unit
        with unit.lock:
            if unit.handle is None:
                return
            silent = self._try_to_mute()
            stream, self._stream = self._stream, None
            for method, *rest in (("deactivateStream", 0, 0), ("closeStream",)) if stream else ():
                try:
                    unit.call("end its stream", str(method), stream, *rest)
                except RadioError:
                    silent = False
            unit.close()  # first, since the radio accepts only one client
            try:
                if not silent:
                    silence(unit.uri, unit.name, unit.timeout_s)
            except RadioError as error:
                warn_not_silenced(error)

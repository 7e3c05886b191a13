"""A SoapySDR radio as a `radio.device.TransmitRadio`."""

import itertools
from ctypes import byref, c_int, c_longlong, c_size_t, c_void_p
from functools import partial

import numpy as np

from radio.device import RadioSettings, Samples
from radio.soapy.base import TRANSFER_US, SoapyRadio
from radio.soapy.library import END_BURST, HAS_TIME, NOT_SUPPORTED, TIMEOUT, TX, library
from radio.soapy.unit import full_scale
from radio.streaming import QueuedTransmitter

EVENTS_PER_BUFFER = 64
"""UHD queues one event for each late packet, so many are read at a time."""

START_MARGIN_S = 0.05
"""The time allowed for the first write of a timed burst to reach the radio."""

FPGA_QUEUE_SAMPLES = 32_768
"""An allowance for the samples that wait in the radio itself, behind its transport's queue."""


class SoapyTransmitter(SoapyRadio, QueuedTransmitter):
    """Transmits on one channel for each of `settings.gain_db`. `name` is for error messages.

    It starts once `settings.queued_buffers` buffers have been written.
    """

    DIRECTION = TX

    def __init__(
        self,
        uri: str,
        name: str,
        settings: RadioSettings,
        timeout_s: float = 5.0,
        calibrate: bool = False,
    ) -> None:
        self._keyed = False
        self._start_ns = 0
        super().__init__(uri, name, settings, timeout_s, calibrate)

    def tune(self, carrier_hz: int) -> None:
        """Mute the radio meanwhile, since a synthesiser is off its carrier as it locks."""
        with self._unit.lock:
            self._check()
            self._unit.mute()
            super().tune(carrier_hz)
            if self._keyed and not self._stopping:
                self._set_gains()

    def _set_gains(self) -> None:
        for channel, gain_db in enumerate(self._settings.gain_db):
            self._unit.set_gain(TX, channel, gain_db)

    def _configure(self) -> None:
        # A radio whose own format is floating point states a full scale of 1.
        self._steps = scale if (scale := full_scale(self._unit, TX)) > 1 else 2.0**15

    def _encode(self, samples: Samples) -> Samples:
        """Round and clip, because the bladeRF's and LimeSuite's modules truncate and wrap."""
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32) * self._steps
        if np.isnan(parts.max()):
            raise ValueError("a sample to transmit is not a number")
        np.rint(parts, out=parts).clip(1 - self._steps, self._steps - 1, out=parts)
        parts /= self._steps
        return parts.view(np.complex64)

    def _stream_buffers(self) -> None:
        self._wait_for(lambda: len(self._queue) >= self._unprimed())
        self._key_up()
        timed = starting = self._unit.module.timed_start and len(self._settings.gain_db) > 1
        while self._wait_for(lambda: self._queue):
            buffer = self._queue[0]
            sent = self._begin_burst(buffer) if starting else 0
            while sent < self._settings.buffer_samples:
                sent += self._transfer(partial(self._write, buffer[:, sent:]))
            lost = self._took_loss_events()
            # After an underflow or a late start, each channel has resumed on its own.
            if starting := timed and lost:
                self._transfer(partial(self._write, np.zeros_like(buffer[:, :1]), END_BURST))
            # An underflow is harmless until the radio's queue has been filled once.
            if lost and not self._unprimed():
                self._note_gap()
            self._note_sent()

    def _begin_burst(self, buffer: Samples) -> int:
        """Start all channels on one sample, after what is queued. Return the samples written."""
        settings, module = self._settings, self._unit.module
        frames = int(self._unit.arguments.get("num_send_frames", 0))
        queued = frames * module.frame_samples / len(buffer) + FPGA_QUEUE_SAMPLES
        lead_s = queued / settings.sample_rate_hz + START_MARGIN_S
        now_ns = self._unit.call("read its clock", "getHardwareTime", b"")
        # The last burst may itself still be waiting for its time.
        self._start_ns = max(now_ns, self._start_ns) + round(lead_s * 1e9)
        return self._transfer(partial(self._write, buffer, HAS_TIME, self._start_ns))

    def _key_up(self) -> None:
        with self._unit.lock:
            self._check()  # under the lock, so that a radio that was just silenced stays silent
            self._set_up_stream()
            self._set_gains()
            self._activate()  # last, since a LimeSDR that calibrates does so for its present gain
            self._keyed = True

    def _write(self, samples: Samples, flags: int = 0, time_ns: int = 0) -> int:
        rows = (c_void_p * len(samples))(*(row.ctypes.data for row in samples))
        rest = (rows, samples.shape[1], byref(c_int(flags)), time_ns, TRANSFER_US)
        return int(library().SoapySDRDevice_writeStream(self._unit.handle, self._stream, *rest))

    def _took_loss_events(self) -> bool:
        """Drain the stream's events. Only they report an underflow: a write's result does not."""
        outputs = (byref(c_size_t()), byref(c_int()), byref(c_longlong()))
        status = library().SoapySDRDevice_readStreamStatus
        events = (
            status(self._unit.handle, self._stream, *outputs, 0) for _ in range(EVENTS_PER_BUFFER)
        )
        return any(
            [*itertools.takewhile(lambda code: code not in (TIMEOUT, NOT_SUPPORTED), events)]
        )

"""A virtual SoapySDR radio's streams and timed bursts, between its module and the air's queues."""

import numpy as np

from radio.device import Samples
from radio.soapy.library import OVERFLOW, TIME_ERROR, TIMEOUT, TX, UNDERFLOW
from simulator.air.device import Stream
from simulator.soapy.unit import Refusal, Unit

LONGEST_BUFFER_SAMPLES = 16_384
FULL_SCALE = 2048  # The DAC has 12 bits.
BUFFERS_PER_QUEUE = 4  # A queue has more only where its buffers would exceed the longest.


class Timeline:
    """Cuts bursts, and the silence between them, into buffers of `shape`, (channels, samples).

    A start without a time delays each channel by `skew_samples` against the one before it.
    """

    def __init__(self, shape: tuple[int, int], skew_samples: int) -> None:
        self._length, self._skew_samples = shape[1], skew_samples
        self._rows = [np.zeros(0, np.complex64)] * shape[0]
        self._marks: list[tuple[int, int | None]] = []
        self._in_burst = False
        self.emitted_samples = 0
        self.late = False

    def mark(self, index: int, start_sample: int | None) -> None:
        """At `index` of the next write, begin a burst at this time, or with None end the burst."""
        self._marks.append((index, start_sample))

    def restart(self) -> None:
        """Let each channel start on its own, as it does without a time or after an underflow."""
        for channel, row in enumerate(self._rows):
            self._rows[channel] = np.pad(row, (0, channel * self._skew_samples))

    def write(self, samples: Samples) -> list[Samples]:
        """Take one of the module's buffers, and return those that are now complete."""
        done = 0
        for index, start_sample in self._marks:
            self._append(samples[:, done:index])
            done = index
            if start_sample is None:
                self._in_burst = False
            elif not self._in_burst:  # The FPGA ignores a time within a burst.
                self._begin(start_sample - self.emitted_samples)
        self._marks.clear()
        self._append(samples[:, done:])

        count = min(map(len, self._rows)) // self._length
        end = count * self._length
        whole = np.stack([row[:end] for row in self._rows])
        self._rows = [row[end:] for row in self._rows]
        self.emitted_samples += end
        return [whole[:, start : start + self._length] for start in range(0, end, self._length)]

    def _begin(self, position: int) -> None:
        if position < max(map(len, self._rows)):
            self.late = True
        else:
            self._rows = [np.pad(row, (0, position - len(row))) for row in self._rows]
            self._in_burst = True

    def _append(self, samples: Samples) -> None:
        if samples.size and not self._in_burst:
            self.restart()
            self._in_burst = True
        self._rows = [np.concatenate(pair) for pair in zip(self._rows, samples, strict=True)]


class UnitStream:
    """One direction's stream, from `setupStream` on. Callers hold `device.changed`.

    Setting up a transmit stream switches the carrier on, and closing it switches it off, as on a
    bladeRF. A client that disconnects without closing it leaves the carrier on.
    """

    def __init__(
        self, unit: Unit, direction: int, channels: int, queue_samples: int, calibrates: int
    ) -> None:
        if channels > unit.channels(direction):
            raise Refusal("invalid channel selection")
        self._unit, self._device, self._direction = unit, unit.device, direction
        queue_samples = unit.queue_samples(direction, channels, queue_samples)
        length = min(max(queue_samples // BUFFERS_PER_QUEUE, 1), LONGEST_BUFFER_SAMPLES)
        self.shape = (channels, length)
        self._queue = Stream(length, max(-(-queue_samples // length), 1))
        self._side = "tx" if direction == TX else "rx"
        self._calibrates = bool(calibrates)
        self._ticks = 0
        self._in_gap = False
        self._rate_hz = float(unit.get("rate", direction))
        self._timeline = Timeline(self.shape, round(unit.SKEW_S * self._rate_hz))
        unit.apply_carrier(direction)
        if direction == TX:
            unit.key_up(channels)
            unit.clock_ns = self._clock_ns

    def start(self) -> None:
        if self._calibrates:
            self._unit.calibrate(self._direction, self.shape[0])
        self._device.sample_rate_hz = round(self._rate_hz)
        self._device.underflow = self._device.overflow = False
        setattr(self._device, self._side, self._queue)

    def stop(self) -> None:
        if self._running():
            setattr(self._device, self._side, None)
        self._queue.buffers.clear()

    def close(self) -> None:
        self.stop()
        if self._direction == TX:
            self._device.tx_lo_on = False

    def mark(self, index: int, start_ns: int | None = None) -> None:
        """At `index` of the next write, begin a burst at this time, or without one end it."""
        start_sample = None if start_ns is None else round(start_ns * self._rate_hz / 1e9)
        self._timeline.mark(index, start_sample)

    def write(self, data: bytes, timeout_s: float) -> str:
        """Queue one buffer. The reply is a result code, and the code of any event."""
        queue, device = self._queue, self._device
        if not device.changed.wait_for(
            lambda: self._running() and not self._unit.hung and len(queue.buffers) < queue.depth,
            timeout_s,
        ):
            return f"{self._timed_out()} 0"
        # As in the bladeRF's module, values are truncated to twelve bits and wrap around.
        codes = (np.frombuffer(data, np.float32) * FULL_SCALE).astype(np.int16) << 4
        parts = codes.astype(np.float32) / (FULL_SCALE << 4)
        samples = parts.view(np.complex64).reshape(self.shape)
        # A channel whose NCO runs is outside the band that the air simulates.
        samples[np.flatnonzero(self._unit.nco_hz[: len(samples)])] = 0
        timeline = self._timeline
        underflowed, device.underflow = device.underflow, False
        if underflowed:
            timeline.restart()
        queue.buffers.extend(timeline.write(samples))
        late, timeline.late = timeline.late, False
        if late:
            return f"0 {TIME_ERROR}"
        return f"0 {UNDERFLOW if underflowed and self._unit.REPORTS_UNDERFLOW else 0}"

    def read(self, timeout_s: float) -> tuple[str, bytes]:
        """Return a result code with the first sample's time and the period, and one buffer."""
        buffers, device = self._queue.buffers, self._device
        while device.changed.wait_for(lambda: buffers and not self._unit.hung, timeout_s):
            if device.overflow:
                # The gap's position is unknown, so every buffer that may contain it is dropped.
                device.overflow, self._in_gap = False, True
                self._ticks += self.shape[1] * len(buffers)
                buffers.clear()
                device.changed.notify_all()
                continue
            samples, start = buffers.popleft(), self._ticks
            self._ticks += samples.size
            device.changed.notify_all()
            if not self._in_gap:
                sample_ns = 1e9 / device.sample_rate_hz
                parts = np.ascontiguousarray(samples).view(np.float32).clip(-1, 1)
                return f"0 {round(start * sample_ns)} {sample_ns}", parts.tobytes()
            self._in_gap = False
            if self._unit.reports_overflow:
                return str(OVERFLOW), b""
        return str(self._timed_out()), b""

    def _clock_ns(self) -> int:
        """The radio's time, which here advances only as the air takes samples."""
        played = self._timeline.emitted_samples - len(self._queue.buffers) * self.shape[1]
        return round(played * 1e9 / self._rate_hz)

    def _timed_out(self) -> int:
        if self._unit.hung:
            self.stop()  # The air waits for a slow host, but not for a failed radio.
        return TIMEOUT

    def _running(self) -> bool:
        return getattr(self._device, self._side) is self._queue

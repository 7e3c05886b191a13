"""The virtual Pluto's DAC with its tone generator, and its ADC.

On the wire a sample is one little-endian int16 for each lane that the client enabled. The lanes
are I and Q of the first chain, then of the second.
"""

import cmath
import errno
import itertools
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from simulator.air.device import Device, Stream, Tone
from simulator.pluto.attributes import Attribute, Channel, IioDevice, number, refusal
from simulator.pluto.transceiver import HIGHEST_RATE_HZ

ADC_FULL_SCALE = 2048  # The converters have 12 bits.
STATUS_REGISTER = 0x80000088  # Both cores keep their flag here, and writing its bit clears it.
UNDERFLOW_BIT = 1
OVERFLOW_BIT = 4
DEFAULT_BUFFERS = 4  # This is libiio's default number of kernel buffers.
MOST_BUFFERS = 64  # This limit and the next bound the memory that a client can claim.
LARGEST_BUFFER_SAMPLES = 1 << 22
FPGA_FILTER_FACTOR = 8  # The FPGA's optional filter interpolates or decimates by this factor.
RELEASE_WAIT_S = 0.25
"""A client's next request can arrive before the server sees its last buffer's connection close."""

Wait = Callable[[Callable[[], bool]], None]
"""Waits on `device.changed` until its argument returns True, or raises `OSError`."""


class ToneGenerator:
    """Keeps two sines for each of I and Q in `device.tones`. Callers hold `device.changed`.

    Each is scale · sin(2π · frequency · t + phase). `buffer_selected` says whether the DAC plays
    the open buffer. A write to any `raw` attribute deselects it, and so silences a running stream.
    """

    def __init__(self, device: Device) -> None:
        self.buffer_selected = False
        self.channels: list[Channel] = []
        self._device = device
        self._enabled = True
        self._sines: list[tuple[int, str, dict[str, float]]] = []
        for chain, part, tone in itertools.product(range(len(device.tx_gain_db)), "IQ", (1, 2)):
            self._add_sine(chain, part, f"TX{chain + 1}_{part}_F{tone}")

    def select(self, *, buffer: bool) -> None:
        """Connect the DAC to the buffer, or to the tones even if they had been disabled."""
        self.buffer_selected = buffer
        self._enabled = not buffer
        self._publish()

    def _add_sine(self, chain: int, part: str, name: str) -> None:
        settings = {"scale": 0.0, "frequency": 0, "phase": 90_000 if part == "I" else 0}

        def setting(key: str, highest: float, digits: int) -> Attribute:
            def write(text: str) -> None:
                settings[key] = number(text, 0, highest)
                self._publish()

            return Attribute(lambda: f"{settings[key]:.{digits}f}", write)

        attributes = {
            "raw": Attribute(lambda: int(self._enabled), self._enable),
            "scale": setting("scale", 1, digits=6),
            "frequency": setting("frequency", HIGHEST_RATE_HZ / 2, digits=0),
            "phase": setting("phase", 360_000, digits=0),
        }
        self.channels.append(Channel(f"altvoltage{len(self._sines)}", True, attributes, name))
        self._sines.append((chain, part, settings))

    def _enable(self, text: str) -> None:
        self._enabled = bool(number(text, 0, 1))
        self.buffer_selected = False
        self._publish()

    def _publish(self) -> None:
        """sin x = (e^jx − e^−jx) / 2j, so each sine adds to two complex tones."""
        phasors: defaultdict[tuple[int, float], complex] = defaultdict(complex)
        for chain, part, settings in self._sines if self._enabled else ():
            weight = settings["scale"] * (1j if part == "Q" else 1) / 2j
            phase = math.radians(settings["phase"] / 1000)  # It is set in millidegrees.
            for sign in (1, -1):
                phasor = sign * weight * cmath.exp(1j * sign * phase)
                phasors[chain, sign * settings["frequency"]] += phasor
        self._device.tones = [
            Tone(chain, frequency_hz, abs(phasor))
            for (chain, frequency_hz), phasor in phasors.items()
            if abs(phasor) > 1e-9  # A quadrature pair cancels one sideband, but for rounding.
        ]


class Converter:
    """The behaviour that both cores share. Its methods acquire `device.changed` themselves."""

    iio: IioDevice
    _stream: Stream  # `open` sets this, and only a client that has opened may transfer.
    _queue: str  # This and `_flag` name the core's fields in `Device`.
    _flag: str
    _flag_bit: int

    def __init__(self, device: Device) -> None:
        self._device = device
        self._lane_count = 2 * len(device.tx_gain_db)
        self._lanes: list[int] = []
        self.mask = 0  # This has one bit for each lane in the open buffer.
        self.buffer_bytes = 0  # This is the open buffer's size on the wire.
        self._clients = 0
        self._depth = DEFAULT_BUFFERS
        self._register = 0
        self._rate_divider = 1

    def set_depth(self, depth: int) -> None:
        """Set the number of kernel buffers, which an open stream forbids."""
        if not 1 <= depth <= MOST_BUFFERS:
            raise refusal()
        with self._device.changed:
            if not self._wait_until_idle():
                raise refusal(errno.EBUSY)
            self._depth = depth

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        """Start a stream, or share a running one of the same shape that is not cyclic."""
        lanes = [lane for lane in range(self._lane_count) if mask >> lane & 1]
        if not lanes or not 0 < samples <= LARGEST_BUFFER_SAMPLES:
            raise refusal()
        with self._device.changed:
            if self._wait_until_idle():
                self._lanes = lanes
                self.mask = sum(1 << lane for lane in lanes)
                self.buffer_bytes = 2 * len(lanes) * samples
                self._stream = Stream(samples, self._depth, cyclic)
                self._attach(self._stream)
                # A core runs before the first transfer, so a new stream starts with its flag set.
                setattr(self._device, self._flag, True)
            else:
                running = self._stream
                same_shape = (samples, lanes) == (running.buffer_samples, self._lanes)
                if cyclic or running.cyclic or not same_shape:
                    raise refusal(errno.EBUSY)
            self._clients += 1

    def release(self) -> None:
        """Undo one `open`. The last client to leave ends the stream."""
        with self._device.changed:
            self._clients -= 1
            if not self._clients:
                self._attach(None)

    def _attach(self, stream: Stream | None) -> None:
        setattr(self._device, self._queue, stream)
        self._device.changed.notify_all()

    def _wait_until_idle(self) -> bool:
        return self._device.changed.wait_for(lambda: not self._clients, RELEASE_WAIT_S)

    def _describe(self, iio_id: str, name: str, output: bool, sample_format: str) -> IioDevice:
        def rates_hz() -> tuple[int, int]:
            return self._device.sample_rate_hz, self._device.sample_rate_hz // FPGA_FILTER_FACTOR

        def set_rate(text: str) -> None:
            full_hz, filtered_hz = rates_hz()
            filtered = number(text, filtered_hz, full_hz) < full_hz / 2
            self._rate_divider = FPGA_FILTER_FACTOR if filtered else 1

        rate = {
            "sampling_frequency": Attribute(lambda: rates_hz()[0] // self._rate_divider, set_rate),
            "sampling_frequency_available": Attribute(lambda: "{} {} ".format(*rates_hz())),
        }
        channels = [
            Channel(f"voltage{lane}", output, rate, sample_format=sample_format)
            for lane in range(self._lane_count)
        ]
        registers = {"direct_reg_access": Attribute(self._read_register, self._write_register)}
        return IioDevice(iio_id, name, channels, debug_attributes=registers)

    def _read_register(self) -> str:
        flagged = self._register == STATUS_REGISTER and getattr(self._device, self._flag)
        return f"0x{self._flag_bit * flagged:X}"

    def _write_register(self, text: str) -> None:
        self._register, *values = (int(token, 0) for token in text.split())
        if values and self._register == STATUS_REGISTER and values[0] & self._flag_bit:
            setattr(self._device, self._flag, False)


class Dac(Converter):
    """The transmit core."""

    _queue, _flag, _flag_bit = "tx", "underflow", UNDERFLOW_BIT

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._tones = ToneGenerator(device)
        self.iio = self._describe("iio:device2", "cf-ad9361-dds-core-lpc", True, "le:S16/16>>0")
        self.iio.channels += self._tones.channels

    def push(self, data: bytes, wait: Wait) -> None:
        """Queue one buffer, and return once the next would have room, as iiod does.

        The DAC uses only the top twelve bits of a value.
        """
        stream = self._stream
        codes = np.frombuffer(data, "<i2").reshape(stream.buffer_samples, -1) >> 4
        parts = np.zeros((self._lane_count // 2, stream.buffer_samples, 2), np.float32)
        if self._tones.buffer_selected:
            for column, lane in enumerate(self._lanes):
                parts[lane // 2, :, lane % 2] = codes[:, column]
            parts *= 1 / ADC_FULL_SCALE
        with self._device.changed:
            if stream.cyclic and stream.buffers:
                raise refusal(errno.EBUSY)
            wait(lambda: len(stream.buffers) < stream.depth)  # Another client may share it.
            stream.buffers.append(parts.view(np.complex64)[..., 0])
            self._device.changed.notify_all()
            wait(lambda: stream.cyclic or len(stream.buffers) < stream.depth)

    def _attach(self, stream: Stream | None) -> None:
        super()._attach(stream)
        self._tones.select(buffer=stream is not None)


class Adc(Converter):
    """The receive core. A second chain receives only zeros."""

    _queue, _flag, _flag_bit = "rx", "overflow", OVERFLOW_BIT

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self.iio = self._describe("iio:device3", "cf-ad9361-lpc", False, "le:S12/16>>0")

    def pull(self, wait: Wait) -> bytes:
        """Wait for a buffer, and return the oldest."""
        stream = self._stream
        with self._device.changed:
            wait(lambda: bool(stream.buffers))
            samples = stream.buffers.popleft()
            self._device.changed.notify_all()
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32) * ADC_FULL_SCALE
        codes = parts.clip(-ADC_FULL_SCALE, ADC_FULL_SCALE - 1, out=parts).astype("<i2")
        if self._lanes != [0, 1]:
            codes = np.pad(codes.reshape(-1, 2), ((0, 0), (0, 2)))[:, self._lanes]
        return codes.tobytes()

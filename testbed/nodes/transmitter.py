"""The transmitter node: keeps its radio's queue full of frames, as the coordinator orders."""

import math
from collections.abc import Callable

import numpy as np

from radio.device import Samples, TransmitRadio
from radio.frame.blocks import modulate
from radio.frame.signals import BEACON_TAG
from radio.transmit.frames import FrameBuilder
from radio.transmit.steering import Steering
from testbed.config.plan import Plan
from testbed.protocol import messages


class Transmitter:
    """One radio, which feeds one transmit antenna or two. It is silent until its first `Beacon`.

    A radio that streams zeros still leaks its carrier, so a `Pause` closes the radio, and `reopen`
    opens it again afterwards.
    """

    def __init__(
        self,
        plan: Plan,
        name: str,
        radio: TransmitRadio,
        reopen: Callable[[], TransmitRadio] | None = None,
    ) -> None:
        self.radio = radio
        self._reopen = reopen
        self._paused = False
        self._corrected_ppm = 0.0
        self._waveform = plan.waveform
        self._buffer_samples = plan.bench.radio.buffer_samples
        self._users = plan.users_served(name)
        self._builders = [FrameBuilder(plan.waveform, n) for n in plan.transmitters[name]]
        self.steering = Steering(plan.layout, plan.carrier_hz)
        self._stage: messages.Beacon | messages.Follow | None = None
        self._assigned: dict[int, messages.Assign] = {}
        self._applied: list[messages.Applied] = []
        self._unsent = np.zeros((len(self._builders), 0), np.complex64)
        self.next_frame = 0

    @property
    def streaming(self) -> bool:
        return self._stage is not None

    def step(self, orders: list[messages.Order]) -> list[messages.Report]:
        """Take orders, and write as many buffers as the radio has room for."""
        for order in orders:
            self._obey(order)
        size = self._buffer_samples
        for _ in range(self.radio.room() if self.streaming else 0):
            parts = [self._unsent]
            while sum(part.shape[1] for part in parts) < size:
                parts.append(self._build())
            samples = np.hstack(parts)
            self.radio.write(samples[:, :size])
            self._unsent = samples[:, size:]
        applied, self._applied = tuple(self._applied), []
        underflowed = not self._paused and self.radio.underflowed()
        return [messages.TransmitterStatus(self.next_frame, underflowed, applied, self._paused)]

    def _obey(self, order: messages.Order) -> None:
        match order:
            case messages.Pause():
                self.radio.close()
                self._stage, self._paused = None, True
            case messages.Open() if self._paused and self._reopen:
                self.radio, self._paused = self._reopen(), False
                self.radio.tune(round(self.steering.carrier_hz))
                self.radio.correct_crystal(self._corrected_ppm)  # Closing undid the correction.
            case messages.Beacon() if not self._paused:
                self._realign(order)
                self._stage = order
            case messages.Follow() if self._stage:
                self._stage = order
            case messages.Steer(number, shift_hz, ramp_hz_per_s, added_samples):
                self.steering.correct(number, shift_hz, ramp_hz_per_s, added_samples)
            case messages.Assign(number, tag) if tag <= len(self._waveform.power_db):
                if number >= self.next_frame:  # The frame ID reveals a late order.
                    self._assigned[number] = order

    def _realign(self, order: messages.Beacon) -> None:
        steering = self.steering
        shift_hz = steering.shift_hz * order.carrier_hz / steering.carrier_hz - order.offset_hz
        if order.carrier_hz != steering.carrier_hz:
            self.radio.tune(order.carrier_hz)
            steering.carrier_hz = order.carrier_hz
        if order.write_crystal:
            undone_ppm = self.radio.correct_crystal(order.offset_hz / order.carrier_hz * 1e6)
            self._corrected_ppm += undone_ppm
            shift_hz += undone_ppm * 1e-6 * order.carrier_hz
        steering.restart(shift_hz)

        # A stream can only be delayed, so an advance skips whole frames and pads with zeros.
        frame_samples, late = self._waveform.layout.samples, round(order.delay_samples)
        self.next_frame += math.ceil(late / frame_samples)
        self._unsent = np.pad(self._unsent, ((0, 0), (0, -late % frame_samples)))
        self._assigned.clear()

    def _build(self) -> Samples:
        number, stage = self.next_frame, self._stage
        self.next_frame += 1
        order = self._assigned.pop(number, None)
        if isinstance(stage, messages.Beacon):
            tag = BEACON_TAG | stage.round % BEACON_TAG
            frames = [builder.beacon(number, tag) for builder in self._builders]
            frames = [np.zeros_like(frame) for frame in frames] if stage.silent else frames
        elif order is None:
            steady = bool(stage and stage.steady)
            frames = [builder.idle(number, steady) for builder in self._builders]
        else:
            coded = self._coded(order)
            frames = [builder.loaded(number, order.tag, coded) for builder in self._builders]
        steering = self.steering
        samples = steering.apply(number, frames[0][None] if len(frames) == 1 else np.stack(frames))
        if isinstance(stage, messages.Follow):
            applied = messages.Applied(number, steering.shift_hz, steering.added_samples)
            self._applied.append(applied)
        return samples

    def _coded(self, order: messages.Assign) -> dict[int, Samples]:
        """The symbols of the coded blocks that an order has for this radio's users, by user."""
        curve, coded = order.number % len(self._waveform.cycle), {}
        for user, payload in zip(self._users, order.payloads, strict=False):
            if 0 < len(payload.blocks) == len(payload.mcs):
                cells = self._waveform.data_cells(curve, user)
                coded[user] = np.zeros(cells.shape, np.complex64)
                coded[user][cells] = modulate(user, (cells.sum(),), payload.mcs, payload.blocks)
        return coded

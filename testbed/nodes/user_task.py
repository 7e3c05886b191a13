"""What a receiver does for the user that it measures: choose its modes, and decode its frames."""

import numpy as np
from msgspec.structs import replace

from radio.arrays import power
from radio.frame.ofdm import DATA
from radio.frame.signals import IDLE_TAG
from radio.receive import motion
from scheme.rates import choose_modes
from testbed.config.plan import Plan
from testbed.nodes.decoding import ReceivedFrame, UserDecoder
from testbed.protocol.messages import Assign, FrameReport, Prepare

CHOICE_FRAMES = 3
"""Modes are chosen from this many idle frames, which are never scored. The newest gives the
channel, and all of them give the noise and the error floor."""

MOVING_FRAMES = 16
"""Motion is followed for this many frames after it was last detected."""

STILL_FRAMES = 4
"""While the channel is static and data flows, one frame in this many is tested for motion."""


class UserTask:
    """Carries out one `Prepare`. `chosen` has each curve's modes, once they are chosen.

    In a moving channel a payload needs the next frame's header, so its report stays `pending`.
    """

    def __init__(self, plan: Plan, receiver: int, order: Prepare, watched: bool = False) -> None:
        self.order = order
        self.watched = watched
        self.chosen: tuple[tuple[int, ...], ...] = ()
        self.pending: FrameReport | None = None
        self._plan = plan
        self._decoder = UserDecoder(plan, order.user or 0, receiver)
        self._idle: list[ReceivedFrame] = []
        self._recent: list[ReceivedFrame] = []
        self._moving_frames = 0
        self._rungs: dict[int, tuple[int, ...]] = {}

    @property
    def choosing(self) -> bool:
        wanted = self._plan.bench.experiment.choose_modes and self.order.user is not None
        return wanted and not self.chosen

    def expect(self, order: Assign) -> None:
        """Note the modulation and coding scheme of this user's blocks in a future frame."""
        if self.order.user is not None and self.order.user < len(order.payloads):
            self._rungs[order.number] = order.payloads[self.order.user].rungs

    def take(self, frame: ReceivedFrame, report: FrameReport, settled: bool) -> list[FrameReport]:
        """The reports that this frame completes. If `settled`, gain and antenna are stable."""
        if self.order.user is None:
            return [report]
        done = self.flush(None if report.fault else frame)
        before = [each for each in self._recent[-1:] if each.where.number == report.number - 1]
        self._moving_frames -= 1
        if settled and not report.fault:
            self._track_channel(self.order.user, frame, before)
        self._recent = [*before, frame] if not report.fault else []
        if report.tag == IDLE_TAG:
            return [*done, report]
        if self._moving_frames > 0 and not report.fault:
            self.pending = report
            return done
        return [*done, self._decoded(frame, [], report)]

    def flush(self, after: ReceivedFrame | None = None) -> list[FrameReport]:
        """The pending report, decoded with the frame `after` it if there is a valid one."""
        if self.pending is None:
            return []
        report, self.pending = self.pending, None
        *before, frame = self._recent
        return [self._decoded(frame, [*before, *([after] if after else [])], report)]

    def _track_channel(self, user: int, frame: ReceivedFrame, before: list[ReceivedFrame]) -> None:
        due = self._moving_frames % STILL_FRAMES == 0 or self._moving_frames > 0
        due = due or frame.where.tag == IDLE_TAG
        estimates = (each.estimate(self._plan) for each in (frame, *before))
        if before and due and motion.moved(*estimates):
            self._moving_frames = MOVING_FRAMES
        if self.choosing and frame.where.tag == IDLE_TAG:
            self._idle.append(frame)
            if len(self._idle) == CHOICE_FRAMES:
                self.chosen = _choose(self._plan, user, self._idle)

    def _decoded(
        self, frame: ReceivedFrame, neighbours: list[ReceivedFrame], report: FrameReport
    ) -> FrameReport:
        decoder, rungs = self._decoder, self._rungs.pop(report.number, ())
        if not rungs and (report.fault or self.order.blocks):
            return report
        modes = self.chosen[report.number % len(self.chosen)] if self.chosen else ()
        if report.held:  # Every slot came through mode 1.
            modes = (1,) * self._plan.curve_in(report.number).scheme.mode_count
        payload = decoder.equalise(frame, neighbours, modes, self.order.placement, bool(rungs))
        if rungs:
            return replace(report, blocks=decoder.blocks(payload, rungs))
        snapshot = decoder.snapshot(payload) if self.order.snapshots else b""
        points = decoder.points(payload) if self.watched else b""
        return replace(report, decoding=decoder.measure(payload), snapshot=snapshot, points=points)


def _choose(plan: Plan, user: int, frames: list[ReceivedFrame]) -> tuple[tuple[int, ...], ...]:
    """Each curve's best modes at the top of the window, or at full power if that is below it."""
    headers = [frame.header for frame in frames]
    noise = float(np.mean([header.noise for header in headers]))
    signal = float(np.mean([power(header.channel) for header in headers])) + 1e-30
    error_floor = (
        max(float(np.mean([header.training_noise for header in headers])) - noise, 0) / signal
    )
    back_off = float(plan.choice_power(np.array(signal / noise)))
    channels = headers[-1].channel[..., DATA[::3]].transpose(2, 0, 1) * np.sqrt(back_off / noise)
    return tuple(
        choose_modes(curve.scheme, user, channels, error_floor, curve.equaliser)
        for curve in plan.curves
    )

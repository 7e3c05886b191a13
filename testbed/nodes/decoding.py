"""What a receiver computes from its frames: a user's result, and a diagnostic measurement.

A live receiver and a replay both use this.
"""

import dataclasses
import traceback
from collections import deque
from collections.abc import Sequence
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from antenna_ctrl.edges import Edge, marker_returns, time_edge
from radio.arrays import Complex, power
from radio.device import Samples
from radio.frame.blocks import demodulate
from radio.frame.ladder import LADDER
from radio.frame.layout import Layout
from radio.frame.ofdm import DATA
from radio.frame.signals import IDLE_TAG
from radio.receive import motion
from radio.receive.acquisition import Sighting
from radio.receive.header import Header, HeaderReader, guard_band_interference, tone_envelope
from radio.receive.own_equaliser import Observation
from radio.receive.payload import Equalised, PayloadDecoder
from radio.receive.symbols import clips
from radio.survey.surveyor import Surveyor, is_quiet
from scheme.rates import choose_modes
from testbed.config.curves import Curve
from testbed.config.plan import Plan
from testbed.errors import RunError
from testbed.protocol import messages
from testbed.protocol.messages import Decoding, FramePosition, FrameReport, Loss

SNAPSHOT_POINTS = 400

MAX_OUTPUT = 1e12
"""Beyond this, single precision could not hold the square of an equaliser's output."""

CHOICE_FRAMES = 3
"""Modes are chosen from this many idle frames, which are never scored. The newest gives the
channel, and all of them give the noise and the error floor."""

MOVING_FRAMES = 16
"""Motion is followed for this many frames after it was last detected."""

STILL_FRAMES = 4
"""While the channel is static and data flows, one frame in this many is tested for motion."""

IDLE_SYMBOLS = 512
"""A diagnostic measurement takes about six frames. They are all idle, so it costs no rate."""

LEAST_SYMBOLS = 128
"""The findings' thresholds need a mean over at least 100 symbols."""

RECENT_FRAMES = 6
"""The antenna is held still during a `Listen`, so the last idle frames are examined too."""

SILENCE_S = 0.25
MOST_SILENT_SYMBOLS = 4096


class ReceivedFrame(NamedTuple):
    """A frame's header, and the position, CFO and noise floor that it was read with."""

    header: Header
    where: FramePosition

    def estimate(self, plan: Plan) -> motion.Estimate:
        amplitude = plan.waveform.amplitude(self.where.tag)
        return motion.Estimate(self.header, self.where.start, amplitude)

    def channel_bytes(self, plan: Plan) -> bytes:
        """The responses, scaled so that |h|² is the SNR at full power.

        Only an idle frame, or one at the sweep's highest power, gives them. Interpolated ones
        are given only if the bench has no other frames.
        """
        combs = plan.waveform.training_combs(self.where.number % len(plan.curves))
        avoidable = combs > plan.waveform.fewest_training_combs
        if avoidable or self.where.tag not in (IDLE_TAG, len(plan.waveform.power_db)):
            return b""
        unit = plan.waveform.amplitude(self.where.tag) * self.where.floor**0.5
        return np.asarray(self.header.channel / unit, np.complex64).tobytes()


class EqualisedFrame(NamedTuple):
    """A frame's payload, with the `decoder` of its curve and modes, and its `equalised` symbols."""

    frame: ReceivedFrame
    neighbours: Sequence[ReceivedFrame]
    modes: tuple[int, ...]
    decoder: PayloadDecoder
    equalised: Equalised


class UserDecoder:
    """Decodes the frames of every curve for `user`, as they arrive at `receiver`."""

    def __init__(self, plan: Plan, user: int, receiver: int) -> None:
        self._plan = plan
        self._user = user
        self._receiver = receiver
        self._decoder = cache(partial(PayloadDecoder, plan.waveform))
        self._snapshot_tags: set[int] = set()

    def equalise(
        self,
        frame: ReceivedFrame,
        neighbours: Sequence[ReceivedFrame] = (),
        modes: tuple[int, ...] = (),
        placement: int = 0,
        built_in: bool = False,
    ) -> EqualisedFrame:
        """Equalise a frame that came through the antenna's `modes`.

        With `neighbours` it follows the channel's motion. `built_in` bypasses a custom equaliser.
        """
        plan, index = self._plan, frame.where.number % len(self._plan.curves)
        curve, moving, custom = plan.curves[index], None, None
        if neighbours:
            now, *others = (each.estimate(plan) for each in (frame, *neighbours))
            moving = motion.follow(plan.layout, now, others)
        if curve.own_equaliser and not built_in:
            power_db = plan.waveform.power_db[frame.where.tag - 1]
            custom = partial(_call_custom, curve, placement, power_db, frame.where.number)
        decoder = self._decoder(index, self._user, curve.equaliser, modes)
        equalised = decoder.equalise(frame.header, moving, custom, frame.where.number)
        return EqualisedFrame(frame, neighbours, modes, decoder, equalised)

    def measure(self, payload: EqualisedFrame) -> Decoding:
        """Score a payload of test data."""
        header, where = payload.frame
        score = payload.decoder.score(where.number, payload.equalised)
        return Decoding(
            self._user,
            self._receiver,
            where.start,
            where.offset_hz,
            where.floor,
            float(np.vdot(header.channel, header.channel).real) / header.channel.size,
            header.noise,
            score.rate,
            score.bits,
            score.bit_errors,
            (np.rint(1000 * np.log10(score.sinr + 1e-10)) / 100).tolist(),
            payload.modes,
            tuple(other.where for other in payload.neighbours),
            payload.equalised.linear,
        )

    def blocks(self, payload: EqualisedFrame, block_mcs: Sequence[int]) -> tuple[bytes, ...]:
        """The coded blocks in a payload. One whose CRC fails is empty."""
        cells, symbols = payload.decoder.cells, payload.equalised.symbols
        sinr = np.broadcast_to(payload.equalised.predicted_sinr, cells.shape)
        return demodulate(self._user, symbols[cells], sinr[cells], block_mcs)

    def snapshot(self, payload: EqualisedFrame) -> bytes:
        """The `points` of the main curve's first frame at each power, and otherwise nothing."""
        where, plan = payload.frame.where, self._plan
        if where.tag in self._snapshot_tags or plan.curve_in(where.number) is not plan.main:
            return b""
        self._snapshot_tags.add(where.tag)
        return self.points(payload)

    def points(self, payload: EqualisedFrame) -> bytes:
        """Points of the first slot at unit power, then of the first stream after the equaliser."""
        received = payload.decoder.received(payload.frame.header)
        before = received[0][:, DATA].ravel()[:SNAPSHOT_POINTS]
        after = payload.equalised.symbols[payload.decoder.cells][: before.size]
        before = before / (np.sqrt(np.mean(np.abs(before) ** 2)) + 1e-30)
        return np.array([before[: after.size], after], np.complex64).tobytes()


def _call_custom(
    curve: Curve, placement: int, power_db: float, frame: int, observation: Observation
) -> Complex:
    """The output of the curve's custom equaliser, checked for its shape and for finite values."""
    assert curve.own_equaliser
    who = f"your equaliser {curve.own_name}"
    observation = dataclasses.replace(
        observation, placement=placement, power_db=float(power_db), frame=frame
    )
    try:
        output = curve.own_equaliser(observation)
    except (Exception, SystemExit) as error:
        _, *frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if frame.filename == frames[0].filename]
        where = f" at {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
        raise RunError(f"{who} raised {type(error).__name__}{where}: {error}") from error
    try:
        symbols = np.asarray(output, complex)
    except (TypeError, ValueError, RuntimeError):
        symbols = None
    if output is None or symbols is None or symbols.shape != observation.shape:
        got = type(output).__name__ if output is None or symbols is None else symbols.shape
        raise RunError(
            f"{who} returned {got}. It must return numbers of shape (blocks, subcarriers, "
            f"symbols), here {observation.shape}, which its argument's `shape` gives."
        )
    if not (np.abs(symbols) < MAX_OUTPUT).all():
        raise RunError(
            f"{who} returned NaN or infinity. Return 0 for a symbol that it cannot give."
        )
    return symbols


def warm_up(plan: Plan) -> None:
    """Decode a silent frame, so that no kernel is compiled while a radio streams."""
    silence = np.zeros(plan.layout.samples, np.complex64)
    header = HeaderReader(plan.waveform, 1.0).read(silence, 0, 1, 0.0, None)
    envelope = tone_envelope(silence, plan.layout, header)
    time_edge(envelope, plan.layout.slot_samples)
    marker_returns(envelope, plan.layout.slot_samples, Edge(0.0, 0.0, 0j, 0j))
    frame = ReceivedFrame(header, FramePosition(0, 1, 0, 0.0, header.noise))
    decoder = UserDecoder(plan, 0, 0)
    decoder.measure(decoder.equalise(frame, built_in=True))
    demodulate(0, silence[:256], np.ones(1), [len(LADDER) - 1])


def fault_in(frame: ReceivedFrame) -> str:
    """The `Loss` that a frame's samples show, if any. A wrong frame ID is a missed preamble."""
    header, where = frame
    if header.clipped:
        return Loss.CLIPPING
    if not header.any_detected:
        return Loss.MISSED_PREAMBLE
    loaded = where.tag != IDLE_TAG
    if header.interference or (loaded and guard_band_interference(header, where.floor)):
        return Loss.INTERFERENCE
    return ""


class UserTask:
    """Carries out one `Prepare`. `chosen` has each curve's modes, once they are chosen.

    In a moving channel a payload needs the next frame's header, so its report stays `pending`.
    """

    def __init__(
        self, plan: Plan, receiver: int, order: messages.Prepare, watched: bool = False
    ) -> None:
        self.order = order
        self.watched = watched
        self.chosen: tuple[tuple[int, ...], ...] = ()
        self.pending: FrameReport | None = None
        self._plan = plan
        self._decoder = UserDecoder(plan, order.user or 0, receiver)
        self._idle: list[ReceivedFrame] = []
        self._recent: list[ReceivedFrame] = []
        self._moving_frames = 0
        self._block_mcs: dict[int, tuple[int, ...]] = {}

    @property
    def choosing(self) -> bool:
        wanted = self._plan.bench.experiment.choose_modes and self.order.user is not None
        return wanted and not self.chosen

    def expect(self, order: messages.Assign) -> None:
        """Note the modulation and coding scheme of this user's blocks in a future frame."""
        if self.order.user is not None and self.order.user < len(order.payloads):
            self._block_mcs[order.number] = order.payloads[self.order.user].mcs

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
        decoder, block_mcs = self._decoder, self._block_mcs.pop(report.number, ())
        if not block_mcs and (report.fault or self.order.blocks):
            return report
        modes = self.chosen[report.number % len(self.chosen)] if self.chosen else ()
        if report.held:  # Every slot came through mode 1.
            modes = (1,) * self._plan.curve_in(report.number).scheme.mode_count
        payload = decoder.equalise(frame, neighbours, modes, self.order.placement, bool(block_mcs))
        if block_mcs:
            return replace(report, blocks=decoder.blocks(payload, block_mcs))
        snapshot = decoder.snapshot(payload) if self.order.snapshots else b""
        points = decoder.points(payload) if self.watched else b""
        return replace(report, decoding=decoder.measure(payload), snapshot=snapshot, points=points)


def _choose(plan: Plan, user: int, frames: list[ReceivedFrame]) -> tuple[tuple[int, ...], ...]:
    """Each curve's best modes at the top of the window, or at full power if that is below it."""
    headers = [frame.header for frame in frames]
    noise = float(np.mean([header.noise for header in headers]))
    signal = float(np.mean([power(header.channel) for header in headers])) + 1e-30
    training_noise = float(np.mean([header.training_noise for header in headers]))
    error_floor = max(training_noise - noise, 0) / signal
    back_off = float(plan.choice_power(np.array(signal / noise)))
    channels = headers[-1].channel[..., DATA[::3]].transpose(2, 0, 1) * np.sqrt(back_off / noise)
    return tuple(
        choose_modes(curve.scheme, user, channels, error_floor, curve.equaliser)
        for curve in plan.curves
    )


class Surveying:
    """Selects a receiver's samples for its diagnostic measurement of the band.

    One is made in the idle frames at each placement, and after a `Listen` order.
    """

    def __init__(self, layout: Layout, clip_level: float) -> None:
        self._layout = layout
        self._clip_level = clip_level
        self._surveyor = Surveyor(layout)
        self._wants: Literal["", "idle", "beacons", "silence"] = ""
        self._enough = IDLE_SYMBOLS
        self._recent: deque[tuple[Samples, int]] = deque(maxlen=RECENT_FRAMES)

    def begin(self) -> None:
        """Measure the next idle frames."""
        self._surveyor, self._wants, self._enough = Surveyor(self._layout), "idle", IDLE_SYMBOLS

    def interrupt(self) -> None:
        """Restart an unfinished measurement, because the lock is lost and the gain may change."""
        if self._wants:
            self.begin()

    def listen(self, silent: bool) -> None:
        """See `messages.Listen`."""
        if not silent:
            self._surveyor = Surveyor(self._layout)
            for samples, start in self._recent:
                self._surveyor.switched_frame(samples, start)
        self._wants = "silence" if silent else "beacons"
        self._enough = min(round(SILENCE_S / self._layout.symbol_s), MOST_SILENT_SYMBOLS)

    def block(self, samples: Samples, start: int) -> None:
        if self._wants == "silence":
            self._surveyor.silence(samples, start)

    def searched(self, samples: Samples, found: Sequence[Sighting], span_hz: float) -> None:
        if self._wants == "beacons":
            self._surveyor.beacons(samples, found, span_hz, clips(samples, self._clip_level))

    def frame(self, samples: Samples, frame: ReceivedFrame, fault: str, settled: bool) -> None:
        """Keep an idle frame if the gain and the antenna are `settled`, even with interference."""
        header, where = frame
        if where.tag == IDLE_TAG and header.any_detected and is_quiet(samples, self._layout):
            self._recent.append((samples.copy(), where.start))
        if self._wants != "idle":
            return
        if where.tag != IDLE_TAG:
            self._enough = LEAST_SYMBOLS  # No more idle frames will come.
        elif settled and fault in ("", Loss.INTERFERENCE):
            offsets_hz = None if fault else header.offset_hz + header.sync.residual_offset_hz
            self._surveyor.idle_frame(samples, where.start, where.number, offsets_hz)

    def reports(self) -> list[messages.Observed]:
        """The measurement's result, once it has enough symbols."""
        if not self._wants or self._surveyor.symbols < self._enough:
            return []
        observation = self._surveyor.observation()
        self._surveyor, self._wants = Surveyor(self._layout), ""
        return [messages.Observed(observation)]

"""The receiver node: finds and follows the frames, locks its antenna, and decodes one user."""

from enum import Enum, auto

import numpy as np
from serial import SerialBase

from antenna_ctrl.driver import Controller
from antenna_ctrl.lock import AntennaLock, Reading, Timing
from antenna_ctrl.lock import State as LockState
from radio.device import Block, ReceiveRadio, Samples
from radio.frame.signals import BEACON_TAG, IDLE_TAG
from radio.receive import acquisition
from radio.receive.frame_clock import FrameClock, SampleQueue, next_noise_floor
from radio.receive.gain_control import GainControl
from radio.receive.header import Header, HeaderReader, tone_envelope
from radio.receive.symbols import clips
from radio.survey.spectrum import spectrum_db
from testbed.config.plan import Plan
from testbed.nodes.decoding import ReceivedFrame, Surveying, UserTask, fault_in, warm_up
from testbed.protocol import messages
from testbed.protocol.messages import Loss

QUEUE_BUFFERS = 3
"""This many buffers may still be in transit when a read from the radio returns none."""

BLOCKS_PER_STEP = 8
"""At most this many buffers are processed before orders and the serial port are served."""

MISSED_FRAMES = 3
"""After this many frames without any transmitter, the frame timing is acquired again."""

JUMP_SAMPLES = 2.5
"""Steering slips one sample at a time, so a larger timing error means a gap in the stream."""

NARROW_SEARCH_HZ = 3000.0
NARROW_SEARCHES = 6
"""A known CFO drifts little, so this many searches stay near it before the full span is tried."""

ALIGNED_SAMPLES = 8
"""Transmitters within half the default prefix of each other share one frame timing."""

SPECTRUM_S = 0.1


class State(Enum):
    """A `Search` order leads to `SEARCHING` from every state."""

    IDLE = auto()  # The radio is not read yet.
    PAUSED = auto()  # The transmitters are silent after a `Pause`, so the samples are discarded.
    SEARCHING = auto()  # Beacons are reported, until a `Follow` order leads to `ACQUIRING`.
    ACQUIRING = auto()  # The first aligned frame that is found leads to `TRACKING`.
    TRACKING = auto()  # Each frame is decoded, until `MISSED_FRAMES` lead back to `ACQUIRING`.


class Receiver:
    """One radio and its antenna. It does not read until its first `Search`."""

    def __init__(self, plan: Plan, name: str, radio: ReceiveRadio, port: SerialBase) -> None:
        self.radio = radio
        self._plan = plan
        self._layout = layout = plan.layout
        self._index = plan.receivers.index(name)
        identity = plan.bench.receivers[self._index].identity
        self._controller = controller = Controller(port, name, plan.pin_levels, identity)
        self._lag = lag = QUEUE_BUFFERS * plan.bench.radio.buffer_samples
        timing = Timing(layout.sample_rate_hz, layout.slot_samples, layout.slots, lag)
        self._antenna = AntennaLock(controller, timing, self._pattern(self._index))
        self._gain = GainControl(radio, plan.bench.radio.rx_gain_db, lag)
        self._reader = HeaderReader(plan.waveform, plan.family(name).clip_level)
        self._samples = SampleQueue()
        self._surveying = Surveying(layout, self._reader.clip_level)
        self._state = State.IDLE
        self._round = 0
        self._task = UserTask(plan, self._index, messages.Prepare(0, None, level=True))
        self._record: messages.Record | None = None
        self._tags: dict[int, int] = {}
        self._clock = FrameClock(layout, plan.carrier_hz, number=0, due=0.0, offset_hz=0.0)
        self._noise_floor: float | None = None
        self._failed_searches = NARROW_SEARCHES
        self._search_from = 0
        self._gap_until = 0
        self._spectrum_due = 0
        self._held = False
        self._still_from: int | None = None  # the first sample that is sure to show a held antenna
        self._edgeless_frames = 0
        warm_up(plan)

    @property
    def streaming(self) -> bool:
        return self._state is not State.IDLE

    def step(self, orders: list[messages.Order]) -> list[messages.Report]:
        """Obey the orders, process the samples that have arrived, and serve the serial port."""
        reports: list[messages.Report] = []
        for order in orders:
            if isinstance(order, messages.Search | messages.Prepare | messages.Hold):
                reports += self._task.flush()
            self._obey(order)
        if not self.streaming:
            return []
        for _ in range(BLOCKS_PER_STEP):
            if (block := self.radio.read()) is None:
                break
            reports += self._store(block) + self._dispatch(newest=False)
        reports += self._dispatch(newest=True)
        self._antenna.poll(self._samples.end, caught_up=block is None)
        if not (self._held and self._controller.ready):
            self._still_from = None
        elif self._still_from is None and self._controller.idle and block is None:
            # The tone that the lock had asked for must also pass through the transmitters' queues.
            loop_samples = round(self._plan.loop_s * self._layout.sample_rate_hz)
            self._still_from = self._samples.end + self._lag + loop_samples
        return [*reports, *self._surveying.reports(), self._status()]

    def _dispatch(self, newest: bool) -> list[messages.Report]:
        """Process the stored samples. A search is slow, so it runs only on the `newest`."""
        match self._state:
            case State.SEARCHING if newest:
                return self._report_beacons()
            case State.ACQUIRING if newest:
                self._acquire()
            case State.TRACKING:
                return self._track()
        return []

    def _pattern(self, user: int, chosen: tuple[tuple[int, ...], ...] = ()) -> list[int]:
        return self._layout.antenna_modes(self._plan.waveform.cycle, user, chosen)

    def _obey(self, order: messages.Order) -> None:
        match order:
            case messages.Search():
                self._begin_search(order)
            case messages.Listen(silent):
                self._surveying.listen(silent)
            case messages.Follow() if self._state is State.SEARCHING:
                self._state = State.ACQUIRING
                self._antenna.hold(self._held)
            case messages.Pause() if self.streaming:
                self._state = State.PAUSED
                self._antenna.hold(True)
                # The frames will resume at another time, and the tracking loop could then lock to
                # an edge in the payload. From this state it acquires the pattern's phase anew.
                self._antenna.state = LockState.SILENT
            case messages.Hold(held):
                self._held, self._still_from = held, None
                self._antenna.hold(held or self._state in (State.SEARCHING, State.PAUSED))
            case messages.Assign(number, tag) if tag <= len(self._plan.waveform.power_db):
                self._tags[number] = tag
                self._task.expect(order)
            case messages.Watch():
                self._task.watched = True
            case messages.Record():
                self._record = order
            case messages.Prepare(user=user) if (user or 0) < self._plan.users:
                self._task = UserTask(self._plan, self._index, order, self._task.watched)
                if user is not None and not self._task.choosing:
                    self._antenna.play(self._pattern(user))
                if order.level:
                    self._gain.restart(self._samples.end)
                    self._surveying.begin()

    def _begin_search(self, order: messages.Search) -> None:
        clock, carrier_hz = self._clock, order.carrier_hz
        if carrier_hz != clock.carrier_hz:
            self.radio.tune(carrier_hz)
            clock.offset_hz *= carrier_hz / clock.carrier_hz
            clock.carrier_hz = carrier_hz
        if order.crystal_offset_hz is not None:
            ppm = order.crystal_offset_hz / carrier_hz * 1e6
            left_ppm = ppm - self.radio.correct_crystal(ppm)
            clock.offset_hz, self._failed_searches = -left_ppm * 1e-6 * carrier_hz, 0
        elif self._state in (State.IDLE, State.SEARCHING):
            self._failed_searches = NARROW_SEARCHES  # The last round failed, so search widely.
        self._state, self._round, self._noise_floor = State.SEARCHING, order.round, None
        self._tags.clear()
        self._surveying.interrupt()
        self._antenna.hold(True)
        # The new beacons have yet to pass the transmitters' queues, and a retuned radio to settle.
        radio = self._plan.bench.radio
        self._search_from = self._samples.end + (radio.queued_buffers + 1) * radio.buffer_samples

    def _store(self, block: Block) -> list[messages.Report]:
        samples, now = self._samples, self._samples.end + block.samples.size
        searched_from = now - acquisition.search_samples(self._layout)
        samples.discard_before(
            self._clock.start if self._state is State.TRACKING else searched_from
        )
        self._surveying.block(block.samples, samples.end)
        samples.append(block.samples)
        if block.overflow:
            self._gap_until = now
        reports: list[messages.Report] = []
        if self._record:
            raw = _raw(block.samples, self._record.whole)
            reports.append(messages.Recorded(raw, block.overflow))
        if self._task.watched and now >= self._spectrum_due:
            self._spectrum_due = now + round(SPECTRUM_S * self._layout.sample_rate_hz)
            reports.append(messages.Spectrum(spectrum_db(block.samples).tolist()))
        return reports

    def _search(self) -> dict[acquisition.Sighting, float] | None:
        """The frames in the newest samples, each with its frame 0's time; None if too soon."""
        layout, clock, now = self._layout, self._clock, self._samples.end
        start = now - acquisition.search_samples(layout)
        if start < max(self._search_from, self._samples.start, self._gain.steady_from):
            return None
        self._search_from = now
        samples = self._samples.peek(start, now - start)
        if self._state is State.SEARCHING and clips(samples, self._reader.clip_level):
            self._gain.back_off(now)
        wide_hz = acquisition.SEARCH_PPM * 1e-6 * clock.carrier_hz
        narrow = self._failed_searches < NARROW_SEARCHES
        band = (clock.offset_hz, NARROW_SEARCH_HZ) if narrow else (0.0, wide_hz)
        found = list(acquisition.search(samples, layout, *band))
        self._surveying.searched(samples, found, wide_hz)
        if not found:
            self._failed_searches += 1
        elif len(found) == layout.transmit_antennas:
            clock.offset_hz = float(np.median([sighting.offset_hz for sighting in found]))
            self._failed_searches = 0
        return {s: start + s.start - s.number * layout.samples for s in found}

    def _report_beacons(self) -> list[messages.Report]:
        if (origins := self._search()) is None:
            return []
        ours = [s for s in origins if s.tag == BEACON_TAG | self._round % BEACON_TAG]
        sighted = (
            messages.Sighted(s.antenna, origins[s], s.offset_hz, s.variance_hz2) for s in ours
        )
        return [messages.Sightings(self._round, tuple(sighted))]

    def _acquire(self) -> None:
        """One transmitter may have slipped, so follow the strongest of the largest aligned set."""
        origins = {s: at for s, at in (self._search() or {}).items() if not s.tag & BEACON_TAG}
        if not origins:
            return
        times = np.array(list(origins.values()))
        best = max(origins, key=lambda s: (sum(abs(times - origins[s]) < ALIGNED_SAMPLES), s.snr))
        start = self._samples.end - acquisition.search_samples(self._layout)
        self._clock = FrameClock.from_sighting(self._layout, self._clock.carrier_hz, best, start)
        self._tags = {n: tag for n, tag in self._tags.items() if n >= self._clock.number}
        self._state = State.TRACKING

    def _track(self) -> list[messages.Report]:
        reports: list[messages.Report] = []
        while self._clock.start + self._layout.samples <= self._samples.end:
            reports += self._frame()
            if self._clock.frames_missed >= MISSED_FRAMES:
                self._state = State.ACQUIRING
                return [*reports, *self._task.flush()]
        return reports

    def _frame(self) -> list[messages.FrameReport]:
        clock, task = self._clock, self._task
        number, start = clock.number, clock.start
        tag = self._tags.pop(number, IDLE_TAG)
        samples = self._samples.peek(start, self._layout.samples)
        if start < self._gain.steady_from + self._layout.samples:
            self._noise_floor = None
        header = self._reader.read(samples, number, tag, clock.offset_hz, self._noise_floor)
        where = messages.FramePosition(
            number, tag, start, clock.offset_hz, self._noise_floor or header.noise
        )
        frame = ReceivedFrame(header, where)
        self._noise_floor = next_noise_floor(self._noise_floor, header.noise)
        edge = self._watch_antenna(samples, header, number, start)
        self._edgeless_frames = self._edgeless_frames + 1 if edge.late_samples is None else 0
        fault = self._fault(frame) or (Loss.EDGE if edge.misplaced else "")
        idle, switching = not fault and tag == IDLE_TAG, self._antenna.state is LockState.LOCKED
        self._gain.observe(header, start, self._samples.end, idle, switching)
        still = self._is_still(start)
        settled = (still or self._antenna.state is LockState.LOCKED) and self._gain.done(start)
        self._surveying.frame(samples, frame, fault, settled)
        clock.advance(header, trust_carrier=not fault)

        report = messages.FrameReport(
            number,
            tag,
            fault,
            (header.sync.detected / header.sync.variance_hz2).tolist(),
            header.sync.delay_samples.tolist(),
            header.sync.offset_hz.tolist(),
            edge.late_samples,
            channel=b"" if fault else frame.channel_bytes(self._plan),
            held=still,
        )
        was_choosing = task.choosing
        reports = task.take(frame, report, settled)
        if was_choosing and not task.choosing:
            self._antenna.play(self._pattern(task.order.user or 0, task.chosen))
        return reports

    def _fault(self, frame: ReceivedFrame) -> str:
        start = frame.where.start
        jump = start + frame.header.sync.mean_delay_samples - self._clock.due
        if start < self._gap_until or abs(jump) > JUMP_SAMPLES:
            return Loss.GAP
        return Loss.CLIPPING if start < self._gain.steady_from else fault_in(frame)

    def _is_still(self, sample: int) -> bool:
        return self._still_from is not None and sample >= self._still_from

    def _watch_antenna(self, samples: Samples, header: Header, number: int, start: int) -> Reading:
        if self._held:
            return Reading(None, misplaced=not self._is_still(start))
        layout, delay = self._layout, header.sync.mean_delay_samples
        if not header.any_detected:
            if self._antenna.needs_tone:  # Its pulse may be hiding the preambles, and must move on.
                self._antenna.observe_steady(number, start, [])
            return Reading(None, misplaced=False)
        size = layout.symbol_samples
        if self._antenna.needs_tone:
            envelope = tone_envelope(samples, layout, header).reshape(-1, size)
            spans = [(s.start * size - delay, envelope[s].ravel()) for s in layout.payload_spans()]
            self._antenna.observe_steady(number, start, spans)
        probe = samples[layout.probe_span.start * size : layout.probe_span.stop * size]
        return self._antenna.observe_probe(
            number, start, delay, tone_envelope(probe, layout, header)
        )

    def _status(self) -> messages.ReceiverStatus:
        antenna, task, now = self._antenna, self._task, self._samples.end
        still = self._is_still(now)
        # The loop keeps its lock through many frames without an edge, but none of them would count.
        switching = antenna.state is LockState.LOCKED and self._edgeless_frames < 2
        ready = (still or switching) and self._gain.chosen and not task.choosing
        tracking = self._state is State.TRACKING
        return messages.ReceiverStatus(
            now,
            (task.pending or self._clock).number if tracking else None,
            task.order.ticket if ready else -1,
            messages.HELD if still else antenna.state.name,
            antenna.needs_tone and not self._held,
            self._controller.boots,
            antenna.period_ppm,
            self._gain.gain_db,
            self._gap_until > max(now - self._lag, 0),
            self._clock.first_from(self._gain.steady_from) if tracking else 0,
        )


def _raw(samples: Samples, whole: bool) -> bytes:
    if whole:
        levels = np.rint(samples.view(np.float32) * messages.RECORDED_FULL_SCALE)
        return levels.astype("<i2").tobytes()
    return samples.astype("<c8").tobytes()

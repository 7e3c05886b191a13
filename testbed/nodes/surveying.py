"""Selects the samples for a receiver's diagnostic measurement of the band.

One is made in the idle frames at each placement, and after a `Listen` order.
"""

from collections import deque
from collections.abc import Sequence
from typing import Literal

from radio.device import Samples
from radio.frame.layout import Layout
from radio.frame.signals import IDLE_TAG
from radio.receive.acquisition import Sighting
from radio.receive.symbols import clips
from radio.survey.surveyor import Surveyor, is_quiet
from testbed.nodes.decoding import ReceivedFrame
from testbed.protocol.messages import Loss, Observed

IDLE_SYMBOLS = 512
"""A measurement takes about six frames. They are all idle, so it costs no rate."""

LEAST_SYMBOLS = 128
"""The findings' thresholds need a mean over at least 100 symbols."""

RECENT_FRAMES = 6
"""The antenna is held still during a `Listen`, so the last idle frames are examined too."""

SILENCE_S = 0.25
MOST_SILENT_SYMBOLS = 4096


class Surveying:
    """Is offered all of a receiver's samples, and keeps those that the measurement needs."""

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

    def reports(self) -> list[Observed]:
        """The measurement's result, once it has enough symbols."""
        if not self._wants or self._surveyor.symbols < self._enough:
            return []
        observation = self._surveyor.observation()
        self._surveyor, self._wants = Surveyor(self._layout), ""
        return [Observed(observation)]

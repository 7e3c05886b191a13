"""Sets a receiver's gain once per placement, clear of clipping."""

from radio.arrays import decibels
from radio.device import ReceiveRadio
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from radio.receive.header import Header

TARGET_DBFS = -16.0
"""The level with all transmitters on: nine deviations below clipping, 58 dB over quantisation."""

TOLERANCE_DB = 2.0
"""A smaller error is not worth the frames that a change of gain costs."""

BACK_OFF_DB = 6.0
"""Clipping hides the true level, so the gain falls by one bit of the converter at a time."""

CLIPPED_FRAMES = 5
"""This many clipped frames without interference mean that the channel has changed."""

CLIPPED_IN_A_ROW = 30
"""Heavy clipping looks like interference. So many clipped frames in a row are no passing burst."""


class GainControl:
    """Time is the count of samples read. `queue_samples` is how far they may lag the air."""

    def __init__(self, radio: ReceiveRadio, gain_db: float, queue_samples: int) -> None:
        self._radio = radio
        self._queue_samples = queue_samples
        self._clipped_frames = self._in_a_row = 0
        self._wanted, self._provisional = True, False
        self.gain_db = gain_db
        self.steady_from = 0

    def restart(self, now: int) -> None:
        """The antenna has moved: set the gain again."""
        self._wanted, self._clipped_frames = True, 0
        self.steady_from = now + self._queue_samples

    @property
    def chosen(self) -> bool:
        """Whether the gain is set. It shows in the samples from `steady_from` on."""
        return not self._wanted

    def done(self, now: int) -> bool:
        """Whether the gain is set, and shows in the samples."""
        return self.chosen and now >= self.steady_from

    def back_off(self, now: int) -> None:
        """Lower the gain, because the samples clip."""
        self._set(self.gain_db - BACK_OFF_DB, now)

    def observe(self, header: Header, start: int, now: int, idle: bool, switching: bool) -> None:
        """Take the frame that began at `start`. A valid `idle` one trains at full power.

        Until the antenna is `switching` in time, that training may miss the strongest mode. A gain
        that was set by then is checked again, since a payload in that mode would clip.
        """
        if start < self.steady_from:
            return
        self._in_a_row = self._in_a_row + 1 if header.clipped else 0
        if header.clipped:
            self._clipped_frames += not header.interference
            lasting = self._clipped_frames >= CLIPPED_FRAMES or self._in_a_row >= CLIPPED_IN_A_ROW
            if self._wanted or lasting:
                self._clipped_frames = self._in_a_row = 0
                self.back_off(now)
        elif idle and (self._wanted or (switching and self._provisional)):
            signal = header.peak_power * SUBCARRIERS.size / FFT_SIZE
            excess_db = decibels(signal + header.noise) - TARGET_DBFS
            if abs(excess_db) > TOLERANCE_DB if self._wanted else excess_db > 2 * TOLERANCE_DB:
                self._set(self.gain_db - excess_db, now)
            self._wanted, self._provisional = False, not switching

    def _set(self, gain_db: float, now: int) -> None:
        self.gain_db = self._radio.set_gain(gain_db)
        self.steady_from = now + self._queue_samples

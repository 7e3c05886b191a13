"""Where everything lies in a frame.

    payload | preamble | edge probe | silence | training | silence | frame ID | payload

The header sits in the middle, so no payload is further than half a frame from its training.
Preamble and frame ID lie at its two ends: the phase that a transmitter accumulates between them
gives its CFO to a fraction of a hertz within one frame.

The frames of the schemes under test, the first of a cycle, have *short* training: `training_combs`
antennas share each symbol. The other frames train one antenna at a time, so that no baseline pays
for that saving. What does not fit in their header follows the frame ID, in place of payload.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radio.arrays import Real, Whole
from radio.frame.ofdm import FFT_SIZE
from scheme import Scheme

PROBE_SLOTS = 3
MIN_BLOCKS = 8
"""A frame holds at least this many blocks of a short scheme, so that its SINR can be measured."""

LONG_PAYLOAD_SYMBOLS = 400
"""A frame is not stretched beyond this for the sake of `MIN_BLOCKS`."""


def baseline_header_symbols(space_time_code: bool) -> int:
    """Two of preamble, a frame ID, two silent ones, and training for each antenna of a symbol."""
    return 7 if space_time_code else 6


def can_train_short(scheme: Scheme) -> bool:
    """A scheme on combs trains each antenna on every comb, so its training cannot be short."""
    return scheme.comb_count == 1


@dataclass(frozen=True)
class Layout:
    """A frame's geometry. Names that end in `_at` are symbol indices from the frame's start.

    `modes` are trained. `block_slots` is the length of the first scheme under test, and
    `further_block_slots` has that of each other one. TDMA takes one slot for each of the network's
    wanted `links`: by default, one for each transmit antenna. A frame gives up `MIN_BLOCKS` rather
    than exceed `most_slots`.
    """

    transmit_antennas: int
    modes: int
    block_slots: int
    sample_rate_hz: int = 1_000_000
    prefix_samples: int = 16
    symbols_per_slot: int = 1
    duration_ms: float = 10.0
    links: int | None = None
    training_combs: int = 1
    further_block_slots: tuple[int, ...] = ()
    most_slots: int | None = None

    @cached_property
    def symbol_samples(self) -> int:
        return FFT_SIZE + self.prefix_samples

    @cached_property
    def symbol_s(self) -> float:
        return self.symbol_samples / self.sample_rate_hz

    @cached_property
    def slot_samples(self) -> int:
        return self.symbol_samples * self.symbols_per_slot

    @cached_property
    def header_symbols(self) -> int:
        probe_and_silences = (PROBE_SLOTS + 2) * self.symbols_per_slot
        preamble, frame_id = (self._whole_slots(n * self.transmit_antennas) for n in (2, 1))
        return preamble + probe_and_silences + self.modes * self._mode_symbols(True) + frame_id

    @cached_property
    def still_payload_symbols(self) -> int:
        """The payload of a frame for a still antenna, with no probe and one mode's training."""
        freed = PROBE_SLOTS * self.symbols_per_slot + (self.modes - 1) * self._mode_symbols(True)
        return self.symbols - self.header_symbols + freed

    @cached_property
    def preamble_at(self) -> int:
        """Two known symbols from each transmit antenna, one antenna after another."""
        return self.payload_slots // 2 * self.symbols_per_slot

    @cached_property
    def probe_at(self) -> int:
        """Three slots of a tone from all antennas, received in mode 1, mode 2 and a marker."""
        return self.preamble_at + self._whole_slots(2 * self.transmit_antennas)

    @cached_property
    def probe_span(self) -> slice:
        return slice(self.probe_at, self.probe_at + PROBE_SLOTS * self.symbols_per_slot)

    @cached_property
    def silence_at(self) -> tuple[int, int]:
        """Two symbols in which no antenna sends, which give the noise power."""
        return self.probe_span.stop, self.frame_id_at - 1

    def training_at(self, short: bool = False) -> Whole:
        """(transmit antennas, modes): one known symbol from each antenna in each mode."""
        first: int = self.probe_span.stop + self.symbols_per_slot
        rows = np.arange(self.transmit_antennas)[:, None] // (self.training_combs if short else 1)
        at = first + rows + self._mode_symbols(short) * np.arange(self.modes)
        end = first + self.modes * self._mode_symbols(True)
        return np.where(at < end, at, at - end + self.preamble_at + self.header_symbols)

    @cached_property
    def frame_id_at(self) -> int:
        """One symbol from each transmit antenna, which encodes the frame's number and tag."""
        return self.preamble_at + self.header_symbols - self._whole_slots(self.transmit_antennas)

    @cached_property
    def identifying_at(self) -> Whole:
        """(transmit antennas, 3): each antenna's two preamble symbols, and its frame ID."""
        antennas = np.arange(self.transmit_antennas)
        first = self.preamble_at + 2 * antennas
        return np.column_stack([first, first + 1, self.frame_id_at + antennas])

    @cached_property
    def frame_id_lags(self) -> Real:
        """(transmit antennas,): the symbols from the middle of each preamble to its frame ID."""
        return np.asarray(self.identifying_at @ [-0.5, -0.5, 1])

    def payload_spans(self, short: bool = False) -> tuple[slice, ...]:
        """The unbroken runs of payload symbols: one before the header, and one after it."""
        second = self.symbols - self.preamble_at + (0 if short else self._extra_training_symbols)
        return slice(0, self.preamble_at), slice(second, self.symbols)

    @cached_property
    def quiet_spans(self) -> tuple[slice, ...]:
        """The payload spans without the symbol at each end, into which a neighbour rings."""
        return tuple(slice(span.start + 1, span.stop - 1) for span in self.payload_spans())

    @cached_property
    def quiet_at(self) -> Whole:
        return np.concatenate([np.arange(span.start, span.stop) for span in self.quiet_spans])

    @cached_property
    def symbols(self) -> int:
        return 2 * self.preamble_at + self.header_symbols

    @cached_property
    def slots(self) -> int:
        return self.symbols // self.symbols_per_slot

    @cached_property
    def samples(self) -> int:
        return self.symbols * self.symbol_samples

    @cached_property
    def frame_s(self) -> float:
        return self.samples / self.sample_rate_hz

    @cached_property
    def times_s(self) -> Real:
        """Each symbol's time from the middle of the frame."""
        return (np.arange(self.symbols) - (self.symbols - 1) / 2) * self.symbol_s

    def is_under_test(self, curve: int) -> bool:
        """Whether the frames in this place of a cycle carry a scheme under test."""
        return curve <= len(self.further_block_slots)

    def payload_at(self, scheme: Scheme, under_test: bool = False) -> Whole:
        """(slots, blocks): the symbol that carries each slot of each block of `scheme`.

        With several symbols per slot, each of them belongs to a block of its own. No block under
        test straddles the header, across which the carriers would drift out of alignment.
        """
        step, size = self.symbols_per_slot, scheme.slots
        short = under_test and can_train_short(scheme)
        spans = [np.r_[span][::step] for span in self.payload_spans(short)]
        spans = spans if under_test else [np.concatenate(spans)]
        whole = np.concatenate([span[: span.size // size * size] for span in spans])
        starts = whole.reshape(-1, size)
        symbols: Whole = starts.T[:, :, None] + np.arange(step)
        return symbols.reshape(scheme.slots, -1)

    def antenna_modes(
        self, cycle: tuple[Scheme, ...], user: int, chosen: Sequence[Sequence[int]] = ()
    ) -> list[int]:
        """The mode in each slot of a cycle of frames, for the receiver of `user` (from 0).

        Frame n carries `cycle[n % len(cycle)]`. The probe's marker slot is in mode 1 in the
        cycle's first frame alone, so the samples show where in its cycle an antenna is.
        `chosen` has, for each curve, the antenna's modes that serve as its mode 1, 2, ….
        """
        step = self.symbols_per_slot
        modes = np.ones((len(cycle), self.slots), int)
        modes[:, self.probe_at // step + 1] = 2
        modes[1:, self.probe_at // step + 2] = 2
        for curve, scheme in enumerate(cycle):
            wanted, tested = scheme.modes[user], self.is_under_test(curve)
            short = tested and can_train_short(scheme)
            played = np.take(chosen[curve], wanted - 1) if chosen else wanted
            modes[curve, self.training_at(short) // step] = np.arange(1, self.modes + 1)
            modes[curve, self.payload_at(scheme, tested) // step] = played[:, None]
        return [int(mode) for mode in modes.ravel()]

    def _whole_slots(self, symbols: int) -> int:
        return math.ceil(symbols / self.symbols_per_slot) * self.symbols_per_slot

    def _mode_symbols(self, short: bool) -> int:
        """The length of one mode's training."""
        sharing = self.training_combs if short else 1
        return self._whole_slots(math.ceil(self.transmit_antennas / sharing))

    @cached_property
    def _extra_training_symbols(self) -> int:
        return self.modes * (self._mode_symbols(False) - self._mode_symbols(True))

    @cached_property
    def payload_slots(self) -> int:
        """Whole blocks in each half, near the wanted duration.

        Among such lengths, it leaves the fewest idle slots to further schemes, and then to TDMA.
        """
        step, unit, further = self.symbols_per_slot, 2 * self.block_slots, self.further_block_slots
        links = self.links or self.transmit_antennas
        wanted = self.duration_ms * 1e-3 / self.symbol_s - self.header_symbols
        enough = min(MIN_BLOCKS * max(self.block_slots, links, *further), LONG_PAYLOAD_SYMBOLS)
        extra = self._extra_training_symbols // step
        most = ((self.most_slots or sys.maxsize) - self.header_symbols // step) // unit
        needed = max(links, 0, *(2 * slots for slots in further)) + extra
        least = math.ceil(max(min(enough / step + extra, unit * most), needed, 3 * extra) / unit)
        nearest = max(least, round(wanted / step / unit))

        def waste(n: int) -> tuple[bool, int, int, int]:
            idle = sum(unit * n // 2 % slots for slots in further)
            return n > most, idle, (unit * n - extra) % links, abs(n - nearest)

        choices = range(max(least, math.ceil(0.75 * nearest)), int(1.25 * nearest) + 1)
        return unit * min(choices, key=waste)

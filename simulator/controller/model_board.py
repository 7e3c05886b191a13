"""A Python model of the firmware: its serial protocol, and the player of its patterns."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from antenna_ctrl import protocol
from antenna_ctrl.protocol import FRACTION_BITS, Frame, Kind, Refusal, State
from simulator.controller.board import CLOCK_HZ, Activity

IDLE_PERIOD = 16_000 << FRACTION_BITS
"""An idle board repeats one slot of mode 1, which is a millisecond long."""

_SLEW_DIVISOR = 4  # As in the firmware, slewing changes a slot by at most a quarter.
_LONGEST_BATCH_SLOTS = 1 << 16  # This bounds the arrays of one step.

BYTE_CYCLES = round(10 * CLOCK_HZ / protocol.BAUD)  # A byte has a start and a stop bit.
_BLANK_LEVELS = b"\xff"  # An erased EEPROM reads as this.
_MAX_BACKLOG_CYCLES = 1 << 30  # The firmware's pending delay must fit in 32 bits.


class ModelPlayer:
    """Computes slot boundaries and pin levels. Modes count from 0; periods are in 2⁻¹⁶ cycles."""

    def __init__(self, start_cycle: int, levels: NDArray[np.uint8]) -> None:
        self.boundary_cycle = start_cycle
        self._levels = levels
        self._fraction = 0
        self.stop()

    @property
    def state(self) -> State:
        """The commands that have been accepted and are not yet complete."""
        return State(
            State.SWAPPING.value * (self._next_modes is not None)
            | State.SLEWING.value * (self.delay_cycles != 0)
            | State.PINS_DUE.value * self._pins_due
        )

    def stop(self) -> None:
        """Stop the pattern, and stay in mode 1."""
        self._modes: NDArray[np.uint8] = np.zeros(1, np.uint8)
        self._next_modes: NDArray[np.uint8] | None = None
        self._period = IDLE_PERIOD
        self._next_period = 0
        self._slot = 0
        self.delay_cycles = 0
        self.hold(None)

    def set_levels(self, levels: NDArray[np.uint8]) -> None:
        """Set the pin levels of each mode."""
        self._levels = levels
        self._pins_due = True

    def hold(self, mode: int | None) -> None:
        """Hold one mode in place of the pattern. None resumes the pattern."""
        self._held = mode
        self._pins_due = True

    def swap(self, modes: NDArray[np.uint8], period: int) -> None:
        """Change the pattern when it next repeats, and the period too unless it is 0."""
        self._next_modes = modes
        self._next_period = period

    def trim(self, period: int, delay_cycles: int) -> None:
        """Change the period unless it is 0, and add to the delay still to be slewed."""
        if period and self._next_period:
            self._next_period = period
        elif period:
            self._period = period
        self.delay_cycles += delay_cycles

    def advance(self, until_cycle: int) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """Return the slot boundaries up to `until_cycle`, and the pin levels from each.

        At least one boundary must be due. The result ends early at one that changes `state`.
        """
        most = self._begin_batch()
        whole, fraction = divmod(self._period, 1 << FRACTION_BITS)
        step = whole // _SLEW_DIVISOR
        shortest = whole - step if self.delay_cycles < 0 else whole
        most = min(most, (until_cycle - self.boundary_cycle) // shortest + 1)
        if self.delay_cycles:
            most = min(most, -(-abs(self.delay_cycles) // step))

        slots = np.arange(most + 1, dtype=np.int64)
        cycles = ((slots * self._period + self._fraction) >> FRACTION_BITS) + self.boundary_cycle
        direction = 1 if self.delay_cycles > 0 else -1
        if self.delay_cycles:
            cycles += direction * np.minimum(slots * step, abs(self.delay_cycles))
        count = int(cycles[:most].searchsorted(until_cycle, "right"))
        if self._held is None:
            levels = self._levels[self._modes[(slots[:count] + self._slot) % len(self._modes)]]
        else:
            levels = np.full(count, self._levels[self._held])

        self.boundary_cycle = int(cycles[count])
        self.delay_cycles -= direction * min(count * step, abs(self.delay_cycles))
        self._fraction = (self._fraction + count * fraction) % (1 << FRACTION_BITS)
        self._slot = (self._slot + count) % len(self._modes)
        return cycles[:count], levels

    def _begin_batch(self) -> int:
        """Apply the changes due at the next boundary, and return the batch's greatest length."""
        changed, self._pins_due = self._pins_due, False
        if self._next_modes is not None and self._slot == 0:
            self._modes, self._next_modes = self._next_modes, None
            self._period, self._next_period = self._next_period or self._period, 0
            changed = True
        if changed:
            return 1
        return _LONGEST_BATCH_SLOTS if self._next_modes is None else len(self._modes) - self._slot


class ModelBoard:
    """A `Board` that has already booted, with `identity` in its EEPROM."""

    def __init__(self, identity: str = "") -> None:
        self._identity = protocol.identity_bytes(identity)
        self._stored_levels = _BLANK_LEVELS
        self._cycle = 0
        self._pins = 0
        self._edges: list[tuple[NDArray[np.int64], NDArray[np.uint8]]] = []
        # Bytes in transit are split at the ends of frames, and held with their arrival cycles.
        self._incoming: deque[tuple[int, bytes]] = deque()
        self._outgoing: deque[tuple[int, bytes]] = deque()
        self.reset(0.0)

    def feed(self, data: bytes) -> None:
        cycle = self._incoming[-1][0] if self._incoming else self._cycle
        *whole, rest = data.split(b"\0")
        for piece in [*(piece + b"\0" for piece in whole), rest]:
            cycle += len(piece) * BYTE_CYCLES
            self._incoming.append((cycle, piece))

    def run(self, until_cycle: int) -> Activity:
        while self._incoming and self._incoming[0][0] <= until_cycle:
            cycle, piece = self._incoming.popleft()
            self._play(cycle)
            received = max(0, (cycle - self._booted_cycle) // BYTE_CYCLES)
            for frame in self._decoder.feed(piece[max(0, len(piece) - received) :]):
                self._answer(frame, cycle)
        self._play(until_cycle)
        self._cycle = max(self._cycle, until_cycle)
        sent = b""
        while self._outgoing and self._outgoing[0][0] <= until_cycle:
            sent += self._outgoing.popleft()[1]
        return Activity(*self._take_changes(), sent)

    def reset(self, boot_s: float) -> None:
        self._booted_cycle = self._cycle + round(boot_s * CLOCK_HZ)
        self._edges.append((np.array([self._cycle], np.int64), np.zeros(1, np.uint8)))
        undriven = self._stored_levels == _BLANK_LEVELS
        levels = protocol.unpack(b"\0" if undriven else self._stored_levels)
        self._player = ModelPlayer(self._booted_cycle + 1, levels)
        self._spare = bytearray(protocol.MAX_SLOTS // protocol.SLOTS_PER_BYTE)
        self._decoder = protocol.Decoder()
        self._outgoing.clear()
        self._greeted = False
        self._sequence = 0
        self._reported = State(0)

    def close(self) -> None:
        """The model holds no resources."""

    def _play(self, until_cycle: int) -> None:
        while self._player.boundary_cycle <= until_cycle:
            cycles, levels = self._player.advance(until_cycle)
            self._edges.append((cycles, levels))
            if self._greeted and self._reported != self._player.state:
                self._reply(int(cycles[-1]))

    def _take_changes(self) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        edges, self._edges = self._edges, []
        cycles = np.concatenate([np.zeros(0, np.int64), *(edge[0] for edge in edges)])
        levels = np.concatenate([np.array([self._pins], np.uint8), *(edge[1] for edge in edges)])
        self._pins = int(levels[-1])
        changed = levels[1:] != levels[:-1]
        return cycles[changed], levels[1:][changed]

    def _reply(self, cycle: int, refusal: Refusal = Refusal.NONE, kind: Kind = Kind.REPORT) -> None:
        self._reported = self._player.state
        state = self._reported | State.GREETED if self._greeted else 0
        payload = bytes([state, refusal]) + (self._identity if kind == Kind.WELCOME else b"")
        wire = protocol.encode(Frame(kind, self._sequence, payload))
        start = max(cycle, self._outgoing[-1][0]) if self._outgoing else cycle
        self._outgoing.append((start + len(wire) * BYTE_CYCLES, wire))

    def _answer(self, frame: Frame, cycle: int) -> None:
        if frame.kind >= Kind.REPORT:
            return
        is_next = self._greeted and frame.sequence == (self._sequence + 1) % 256
        if frame.version != protocol.VERSION:
            self._reply(cycle, Refusal.VERSION)
        elif frame.kind == Kind.HELLO:
            self._player.stop()
            self._greeted, self._sequence = True, frame.sequence
            self._reply(cycle, kind=Kind.WELCOME)
        elif frame.kind == Kind.STATUS or not is_next:
            self._reply(cycle)
        else:
            refusal = self._execute(frame)
            if not refusal:
                self._sequence = frame.sequence
            self._reply(cycle, refusal)

    def _execute(self, frame: Frame) -> Refusal:
        command = {
            Kind.IDENTITY.value: self._set_identity,
            Kind.LEVELS.value: self._set_levels,
            Kind.LOAD.value: self._load,
            Kind.SWAP.value: self._swap,
            Kind.TRIM.value: self._trim,
            Kind.HOLD.value: self._hold,
        }.get(frame.kind)
        return command(frame.payload) if command else Refusal.UNKNOWN

    def _set_identity(self, payload: bytes) -> Refusal:
        printable = all(ord(" ") <= byte <= ord("~") for byte in payload)
        if len(payload) > protocol.MAX_IDENTITY_BYTES or not printable:
            return Refusal.MALFORMED
        self._identity = payload
        return Refusal.NONE

    def _set_levels(self, payload: bytes) -> Refusal:
        if len(payload) != 1:
            return Refusal.MALFORMED
        self._stored_levels = payload
        self._player.set_levels(protocol.unpack(payload))
        return Refusal.NONE

    def _load(self, payload: bytes) -> Refusal:
        address = int.from_bytes(payload[: protocol.OFFSET.size], "little")
        chunk = payload[protocol.OFFSET.size :]
        if not chunk or address + len(chunk) > len(self._spare):
            return Refusal.MALFORMED
        if State.SWAPPING in self._player.state:
            return Refusal.BUSY
        self._spare[address : address + len(chunk)] = chunk
        return Refusal.NONE

    def _swap(self, payload: bytes) -> Refusal:
        if len(payload) != protocol.SWAP.size:
            return Refusal.MALFORMED
        slots, fraction, whole = protocol.SWAP.unpack(payload)
        period = _period(fraction, whole)
        if period is None or not 1 <= slots <= protocol.MAX_SLOTS:
            return Refusal.MALFORMED
        if State.SWAPPING in self._player.state:
            return Refusal.BUSY
        self._player.swap(protocol.unpack(bytes(self._spare))[:slots], period)
        return Refusal.NONE

    def _trim(self, payload: bytes) -> Refusal:
        if len(payload) != protocol.TRIM.size:
            return Refusal.MALFORMED
        delay_cycles, fraction, whole = protocol.TRIM.unpack(payload)
        period = _period(fraction, whole)
        if period is None or abs(delay_cycles) > protocol.MAX_DELAY_CYCLES:
            return Refusal.MALFORMED
        if abs(self._player.delay_cycles + delay_cycles) > _MAX_BACKLOG_CYCLES:
            return Refusal.BUSY
        self._player.trim(period, delay_cycles)
        return Refusal.NONE

    def _hold(self, payload: bytes) -> Refusal:
        if len(payload) != 1 or payload[0] > protocol.MAX_MODES:
            return Refusal.MALFORMED
        self._player.hold(payload[0] - 1 if payload[0] else None)
        return Refusal.NONE


def _period(fraction: int, whole: int) -> int | None:
    """Return the period in 2⁻¹⁶ cycles, 0 to keep the present one, or None if out of range."""
    if whole == 0:
        return 0
    in_range = protocol.MIN_SLOT_CYCLES <= whole <= protocol.MAX_SLOT_CYCLES
    return whole << protocol.FRACTION_BITS | fraction if in_range else None

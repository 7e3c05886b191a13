"""Commands delivered once and in order, over a serial line that loses bytes.

Go-back-N: the board carries out only the next sequence number, and every reply names the last
one that it carried out. Whatever stays unacknowledged is sent again.
"""

import contextlib
import math
from collections import deque

import serial

from antenna_ctrl.port import PORT_ERRORS, ControllerError, port_advice
from antenna_ctrl.protocol import VERSION, WINDOW_BYTES, Decoder, Frame, Kind, encode

RETRY_S = 0.15
STATUS_S = 0.1
MISSING_S = 0.3
GIVE_UP_S = 3.0
_MIN_TRIES = 3  # a caller that pauses between polls has not shown the board to be dead

# STK500v2's "leave programming mode". The Mega's bootloader stays while bytes keep coming,
# unless it is told this. To the firmware it is junk.
_LEAVE_BOOTLOADER = bytes.fromhex("1b 01 00 01 0e 11 04")


class Link:
    """The host's end of the line. Time is whatever the caller says it is."""

    def __init__(self, port: serial.SerialBase, name: str) -> None:
        self._port = port
        self._name = name
        self._decoder = Decoder()
        self._acknowledged = 0
        self._in_flight: deque[Frame] = deque()
        self._unsent = b""
        self._sent_s = -math.inf
        self._unanswered_since_s = math.inf
        self._stalled_since_s = math.inf
        self._tries = 0
        self._heard = False
        self.answering = False

    @property
    def in_flight(self) -> tuple[Frame, ...]:
        """The commands that await acknowledgement, oldest first."""
        return tuple(self._in_flight)

    def restart(self) -> None:
        """Forget what is in flight, and count from a HELLO's sequence number again."""
        self._acknowledged = 0
        self._in_flight.clear()
        self._unsent = b""
        self._sent_s = -math.inf
        self._note_progress()

    def receive(self) -> list[Frame]:
        """The replies that have arrived."""
        try:
            waiting = self._port.in_waiting  # type: ignore[attr-defined]  # on every subclass
            data = self._port.read(waiting) if waiting else b""
        except PORT_ERRORS as error:
            raise self._failed(error) from error
        return [
            frame
            for frame in self._decoder.feed(data)
            if frame.kind >= Kind.REPORT and (len(frame.payload) >= 2 or frame.version != VERSION)
        ]

    def acknowledge(self, sequence: int) -> list[Frame] | None:
        """The commands that a reply newly acknowledges; None if it counts some other way."""
        count = (sequence - self._acknowledged) % 256
        if count > len(self._in_flight):
            return None
        self._acknowledged = sequence
        self._heard = self.answering = True
        self._unanswered_since_s = math.inf
        if count or not self._in_flight:
            self._note_progress()
        return [self._in_flight.popleft() for _ in range(count)]

    def offer(self, kind: Kind, payload: bytes) -> bool:
        """Take a command for the next `transmit`, if the board has room for it."""
        frame = Frame(kind, (self._acknowledged + len(self._in_flight) + 1) % 256, payload)
        wire = encode(frame)
        if len(self._wire_in_flight()) + len(wire) > WINDOW_BYTES:
            return False
        if not self._in_flight:
            self._note_progress()
        self._in_flight.append(frame)
        self._unsent += wire
        return True

    def transmit(self, now_s: float, query: Kind) -> None:
        """Send what is new or overdue, or `query` when nothing is in flight."""
        self._check_deadlines(now_s)
        data, self._unsent = self._unsent, b""
        if self._in_flight and self._stalled_since_s == math.inf:
            self._stalled_since_s = self._sent_s = now_s
        elif now_s - self._sent_s >= (RETRY_S if self._in_flight else STATUS_S):
            data = self._wire_in_flight() or encode(Frame(query, self._acknowledged))
            self._stalled_since_s = min(self._stalled_since_s, now_s)
            self._sent_s = now_s
            self._tries += 1
        if data:
            self._write(data if self.answering else _LEAVE_BOOTLOADER + data)
            self._unanswered_since_s = min(self._unanswered_since_s, now_s)

    def close(self) -> None:
        """Close the port, which may already be gone."""
        self.answering = False
        with contextlib.suppress(*PORT_ERRORS):
            self._port.close()

    def _wire_in_flight(self) -> bytes:
        return b"".join(map(encode, self._in_flight))

    def _note_progress(self) -> None:
        self._stalled_since_s = math.inf
        self._tries = 0

    def _check_deadlines(self, now_s: float) -> None:
        if now_s - self._unanswered_since_s > MISSING_S:
            self.answering = False
        if now_s - self._stalled_since_s <= GIVE_UP_S or self._tries < _MIN_TRIES:
            return
        path = self._port.port
        if self.answering:
            cause = f"commands to {path} have not got through for {GIVE_UP_S:g} s"
            cure = "Try another USB cable, and close any other program that uses the port."
        elif self._heard:
            cause = f"{path} stopped answering {GIVE_UP_S:g} s ago"
            cure = "Check the board's USB cable and power, and plug it in again."
        else:
            cause = f"no answer from {path} in {GIVE_UP_S:g} s"
            cure = f"Flash the firmware with `make -C firmware flash PORT={path}`."
        raise ControllerError(f"{self._name}: {cause}. {cure}")

    def _write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except serial.SerialTimeoutException:
            pass  # bytes that did not fit are lost bytes like any others
        except PORT_ERRORS as error:
            raise self._failed(error) from error

    def _failed(self, error: Exception) -> ControllerError:
        self.answering = False
        return ControllerError(f"{self._name}: {self._port.port} failed: {error}. {port_advice()}")

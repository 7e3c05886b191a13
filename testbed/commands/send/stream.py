"""Reads a file, cuts it into code blocks of any length, and joins the received blocks to a file.

    block:    one segment or more, then zeros
    segment:  its length (2 bytes) | where it starts in the stream (3) | that part of the stream
    stream:   the file's length (4 bytes) | its SHA-256 (32) | the file

The bytes of a lost block may be sent again at another rate, so one block can fill several gaps.
Both ends keep their stream in a temporary file, so memory does not grow with the files' sizes.
"""

import hashlib
import os
import stat
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO

from testbed.errors import InputError, RunError

MAX_FILE_BYTES = 10_000_000
"""This much takes minutes of air time, and fits a segment's three bytes of position."""

HEADER_BYTES = 5

_SIZE_BYTES = 2
_LENGTH_BYTES = 4
_PREAMBLE_BYTES = _LENGTH_BYTES + hashlib.sha256().digest_size


def read_file(path: Path) -> bytes:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(f"{path}: is not a plain file. Pack a folder into one file.")
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB. Split it.")
    return content


def check_targets(names: Sequence[str], out: Path) -> None:
    """Refuse the transfer unless a new file of each name can be written under `out`."""
    existing = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not (os.path.isdir(existing) and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(f"--out {out}: {existing} is not a folder that can be written to.")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two files are named {name}, and only one can arrive. Rename one.")
        if os.path.lexists(out / name):
            raise InputError(
                f"{out / name} already exists, and is never overwritten. Name another --out."
            )


def deliver(path: Path, content: bytes) -> None:
    """Write a new file atomically. A hard link, unlike a rename, fails if the name is taken."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        try:
            path.hardlink_to(draft)
        except OSError:  # FAT has no links. Claiming the name first also fails if it is taken.
            path.touch(exist_ok=False)
            draft.replace(path)
    except FileExistsError as error:
        raise RunError(f"{path} appeared during the transfer, and is not overwritten.") from error
    finally:
        draft.unlink(missing_ok=True)


def write_stream(content: bytes, stream: BinaryIO) -> BinaryIO:
    """Write a file's stream, which all curves then send from."""
    stream.write(len(content).to_bytes(_LENGTH_BYTES) + hashlib.sha256(content).digest())
    stream.write(content)
    return stream


class Outgoing:
    """The sending end, which cycles through the bytes that have not been acknowledged."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.missing = stream.seek(0, os.SEEK_END)
        self.size_bytes = self.missing - _PREAMBLE_BYTES
        self.delivered_bytes = 0  # These are bytes of the file itself, each counted once.
        self._gaps = [range(self.missing)]  # The unacknowledged parts of the stream, in order.
        self._next = 0

    @property
    def share_acknowledged(self) -> float:
        return 1 - self.missing / (_PREAMBLE_BYTES + self.size_bytes)

    def next_block(self, room: int) -> bytes:
        """At most `room` bytes, of the segments that are next in line."""
        block = b""
        while self._gaps and (most := room - len(block) - HEADER_BYTES) > 0:
            index = bisect_right(self._gaps, self._next, key=attrgetter("stop"))
            if index == len(self._gaps):
                index = self._next = 0
            start = self._stream.seek(max(self._gaps[index].start, self._next))
            size = min(self._gaps[index].stop - start, most, 0xFFFF)
            self._next = start + size
            block += size.to_bytes(_SIZE_BYTES) + start.to_bytes(HEADER_BYTES - _SIZE_BYTES)
            block += self._stream.read(size)
        return block

    def acknowledge(self, block: bytes) -> None:
        """Mark the bytes that a block has carried as delivered."""
        for start, segment in _segments(block):
            stop = start + len(segment)
            first = bisect_right(self._gaps, start, key=attrgetter("stop"))
            last = bisect_left(self._gaps, stop, key=attrgetter("start"))
            remaining: list[range] = []
            for gap in self._gaps[first:last]:
                low, high = max(gap.start, start), min(gap.stop, stop)
                self.missing -= high - low
                self.delivered_bytes += len(range(max(low, _PREAMBLE_BYTES), high))
                remaining += filter(None, (range(gap.start, low), range(high, gap.stop)))
            self._gaps[first:last] = remaining


class Incoming:
    """The receiving end. All that it knows of the file has come through the air."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def take(self, block: bytes) -> None:
        """Keep a block whose CRC held."""
        for start, segment in _segments(block):
            self._stream.seek(start)
            self._stream.write(segment)

    def content(self) -> bytes | None:
        """The file, if it is whole and has the hash that came with it."""
        self._stream.seek(0)
        preamble = self._stream.read(_PREAMBLE_BYTES)
        content = self._stream.read(min(int.from_bytes(preamble[:_LENGTH_BYTES]), MAX_FILE_BYTES))
        return content if hashlib.sha256(content).digest() == preamble[_LENGTH_BYTES:] else None


def _segments(block: bytes) -> Iterator[tuple[int, bytes]]:
    """Each segment's start and bytes."""
    while size := int.from_bytes(block[:_SIZE_BYTES]):
        yield int.from_bytes(block[_SIZE_BYTES:HEADER_BYTES]), block[HEADER_BYTES:][:size]
        block = block[HEADER_BYTES + size :]

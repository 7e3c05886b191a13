"""Builds the firmware and its simavr harness, and runs them as a controller board."""

import contextlib
import os
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path
from typing import Literal

import numpy as np

from antenna_ctrl.driver import ControllerError
from antenna_ctrl.protocol import identity_bytes
from simulator.build_cache import cached
from simulator.controller.board import CLOCK_HZ, Activity

FIRMWARE = Path(__file__).parents[2] / "firmware"
"""The folder lies beside `simulator`, both in a checkout and in an installed wheel."""

_INSTALL = "sudo apt install make gcc gcc-avr avr-libc libsimavr-dev libelf-dev pkg-config"

_CHIPS = {"uno": "atmega328p", "nano": "atmega328p", "mega": "atmega2560"}
_REQUEST = struct.Struct("=cQ")
_REPLY = struct.Struct("=QQ")
_BLANK = b"\xff"


def built(target: str) -> Path:
    """Return the path of a built target of `firmware/Makefile`, such as "uno.bin" or "harness"."""
    sources = b"".join(
        f"{source.relative_to(FIRMWARE)}\0".encode() + source.read_bytes()
        for source in [FIRMWARE / "Makefile", *sorted(FIRMWARE.glob("*/*"))]
        if source.suffix in (".c", ".h", ".mk") or source.name == "Makefile"
    )
    return cached(target, sources, lambda folder: _make(target, folder), _error)


def _make(target: str, folder: Path) -> Path:
    missing = [tool for tool in ("make", "cc", "avr-gcc", "pkg-config") if not shutil.which(tool)]
    if not missing and subprocess.run(["pkg-config", "--exists", "simavr"]).returncode:
        missing = ["libsimavr"]
    if missing:
        raise _error(f"cannot find {', '.join(missing)}.")
    # The build uses a copy and relative paths, since make cannot handle a space in a path.
    copy = folder / "firmware"
    shutil.copytree(FIRMWARE, copy, ignore=shutil.ignore_patterns("build"))
    copy.chmod(0o700)
    command = ["make", "-s", "BOARD=uno", "BUILD=build", f"build/{target}"]
    environment = os.environ | {"MAKEFLAGS": ""}
    subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True, check=True)
    return copy / "build" / target


def _error(cause: str) -> ControllerError:
    return ControllerError(f"emulated controller: {cause} The build needs `{_INSTALL}`.")


class AvrBoard:
    """A `Board` that has already booted, with `identity` in its EEPROM.

    The first one builds the firmware and the harness, which takes a few seconds.
    """

    def __init__(self, board: Literal["uno", "nano", "mega"], identity: str = "") -> None:
        if board not in _CHIPS:
            raise ValueError(f"unknown board {board!r}: choose one of {', '.join(_CHIPS)}")
        self._board = board
        self._requests = bytearray()
        eeprom = _BLANK + identity_bytes(identity) + _BLANK  # See firmware/core/settings.c.
        self._request(b"E", len(eeprom), eeprom)
        command = [str(built("harness")), _CHIPS[board], str(built(f"{board}.bin"))]
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115  # `close` closes it.
        # A new session keeps Ctrl-C from the harness, so that the parent can close it in order.
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._to_harness, self._from_harness = self._process.stdin, self._process.stdout

    def feed(self, data: bytes) -> None:
        if data:
            self._request(b"F", len(data), data)

    def run(self, until_cycle: int) -> Activity:
        self._request(b"R", until_cycle)
        requests, self._requests = self._requests, bytearray()
        with contextlib.suppress(BrokenPipeError):  # The read below reports the cause.
            self._to_harness.write(requests)
            self._to_harness.flush()
        change_bytes, sent_bytes = _REPLY.unpack(self._read(_REPLY.size))
        changes = np.frombuffer(self._read(change_bytes), np.int64)  # Each is cycle << 2 | pins.
        return Activity(changes >> 2, (changes & 3).astype(np.uint8), self._read(sent_bytes))

    def reset(self, boot_s: float) -> None:
        self._request(b"B", round(boot_s * CLOCK_HZ))

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for file in (self._to_harness, self._from_harness, self._errors):
            with contextlib.suppress(BrokenPipeError):
                file.close()

    def _request(self, letter: bytes, number: int, data: bytes = b"") -> None:
        self._requests += _REQUEST.pack(letter, number) + data

    def _read(self, size: int) -> bytes:
        data = self._from_harness.read(size)
        if len(data) == size:
            return data
        status = self._process.wait()
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").splitlines()
        raise ControllerError(
            f"emulated {self._board}: simavr ended: {lines[-1] if lines else f'status {status}'}. "
            "Start the run again; if the firmware was changed, check it with "
            "`make -C firmware test`."
        )

"""The interface of every radio backend: a continuous stream of samples, without timestamps.

No call here waits for samples, so one thread can serve a radio, a serial port and the control
link. Samples are complex64, and I and Q each reach full scale at ±1.
"""

from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Samples: TypeAlias = NDArray[np.complex64]


class RadioError(Exception):
    """A radio failed. The message names the radio, the cause and the fix."""


@dataclass(frozen=True)
class Identity:
    """The radio that answers at an address, and its reference frequency setting, if it has one."""

    serial: str
    model: str
    transmit_channels: int
    crystal_setting_hz: int | None = None
    firmware: str = field(default="", compare=False)


@dataclass(frozen=True)
class RadioSettings:
    """The settings with which a radio is opened. `gain_db` has one entry per channel in use."""

    carrier_hz: int
    sample_rate_hz: int
    gain_db: tuple[float, ...]
    buffer_samples: int = 16_384
    queued_buffers: int = 4


@dataclass(frozen=True)
class Block:
    """One received buffer. `overflow` says that samples were dropped near it, but not where."""

    samples: Samples
    overflow: bool = False


class Radio(Protocol):
    """The methods that transmitting and receiving radios share."""

    @property
    def serial(self) -> str:
        """The unit's serial number."""

    def tune(self, carrier_hz: int) -> None:
        """Move the local oscillator, without stopping the stream."""

    def correct_crystal(self, error_ppm: float) -> float:
        """Correct a clock that is fast by `error_ppm`. Return the ppm applied: 0 with no trim."""

    def wait(self, timeout_s: float) -> None:
        """Sleep until there is room to write or a block to read, or for `timeout_s`."""

    def close(self) -> None:
        """Stop transmitting and restore the crystal's setting. It may be called twice."""


class TransmitRadio(Radio, Protocol):
    """A radio that transmits the buffers that it is given, without gaps."""

    def room(self) -> int:
        """The number of buffers that `write` accepts now."""

    def write(self, samples: Samples) -> None:
        """Queue one buffer, shaped (channels, buffer_samples). Values past full scale clip."""

    def underflowed(self) -> bool:
        """Whether the stream has underflowed since the last call. Later samples are then late."""


class ReceiveRadio(Radio, Protocol):
    """A radio that delivers received samples, one buffer at a time."""

    def read(self) -> Block | None:
        """The oldest buffer not yet read, or None if there is none yet."""

    def set_gain(self, gain_db: float) -> float:
        """Set the nearest manual gain that the radio has, and return it."""

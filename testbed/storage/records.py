"""The lines of a run's `results.jsonl`. Users, receivers and placements count from 0.

Times are air time since the start of the `Part` that a line follows.
"""

from typing import TypeAlias

from msgspec import Struct

from radio.survey.results import SurveyResult
from testbed.errors import Finding
from testbed.protocol.messages import Decoding

FORMAT = 2


class Record(Struct, frozen=True, tag_field="record"):
    """One line. Its `tag` is on disk, and stays as it is if the class is renamed."""


class Part(Record, frozen=True, tag="Part"):
    """A run began, or was resumed. The frames of a placement left unfinished do not count.

    `datatype` is SigMF's name for the recorded samples, or empty if none are recorded.
    `identity` is that of the folder's manifest. `command` and `versions` are those of this part.
    """

    number: int
    started: str
    datatype: str = ""
    format: int = FORMAT
    identity: str = ""
    command: str = ""
    versions: dict[str, str] = {}


class Radios(Record, frozen=True, tag="Radios"):
    """Each radio's serial number, its crystal's error against the mean, and its node's versions."""

    serials: dict[str, str]
    crystal_ppm: dict[str, float]
    versions: dict[str, dict[str, str]] = {}


class FrameResult(Record, frozen=True, tag="FrameResult"):
    """A frame of `curve` at `power` (an index of `power_db`).

    `fault` says why it was lost, if it was, and `culprit` which node showed that, if one did.
    """

    time_s: float
    placement: int
    curve: str
    power: int
    number: int
    fault: str
    culprit: str
    users: list[Decoding]


class Channel(Record, frozen=True, tag="Channel"):
    """Complex64 (antennas, modes, 52) responses at `user`'s receiver: |h|² is full power's SNR."""

    placement: int
    user: int
    response: bytes


class Snapshot(Record, frozen=True, tag="Snapshot"):
    """Complex64 (2, n) points of one frame, before and after the equaliser."""

    user: int
    power: int
    points: bytes


class Loops(Record, frozen=True, tag="Loops"):
    """The loops' rms residuals over `frames` locked frames up to `time_s`.

    Carrier and timing have an entry for each transmitter, relative to the first. The antenna's
    switching edges have one for each receiver.
    """

    time_s: float
    frames: int
    carrier_hz: list[float]
    timing_samples: list[float]
    edge_samples: list[float]


class Event(Record, frozen=True, tag="Event"):
    """`kind` is locked, unlocked, underflow, overflow, reboot or searching."""

    time_s: float
    kind: str
    node: str


class Gap(Record, frozen=True, tag="Gap"):
    """The radio flagged an overflow somewhere near these samples of a recording."""

    receiver: int
    start: int
    count: int


class Stamp(Record, frozen=True, tag="Stamp"):
    """The approximate time of a recording's sample `start`: its first, or one after a gap."""

    receiver: int
    start: int
    unix_s: float


class Placed(Record, frozen=True, tag="Placed"):
    """Every point of this placement is measured.

    `line` is this record's line number as it was written, which reveals a missing line.
    """

    time_s: float
    placement: int
    carrier_hz: int
    gain_db: list[float]
    line: int = 0


class Failure(Record, frozen=True, tag="Failure"):
    """The loops lost their lock at this placement. Its frames so far do not count.

    `findings` has the causes that `reason` states.
    """

    time_s: float
    placement: int
    reason: str
    findings: tuple[Finding, ...] = ()

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys(node for finding in self.findings for node in finding.nodes))


class Surveyed(Record, frozen=True, tag="Surveyed"):
    """A receiver's diagnostic measurement, at a placement or after that placement failed."""

    placement: int
    receiver: int
    observation: SurveyResult


AnyRecord: TypeAlias = (
    Part
    | Radios
    | FrameResult
    | Channel
    | Snapshot
    | Loops
    | Event
    | Gap
    | Stamp
    | Placed
    | Failure
    | Surveyed
)

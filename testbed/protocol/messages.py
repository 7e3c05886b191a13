"""The messages between the coordinator and the nodes. Users and receivers count from 0.

The link's latency is too large and variable to time a slot, so orders name frames, never times.
No order to a transmitter can hold a channel estimate: the types below are all that it is sent.
"""

import contextlib
from collections.abc import Iterable, Sequence
from enum import StrEnum
from functools import reduce
from operator import or_
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

from radio.frame.ladder import LADDER, MAX_BLOCKS
from radio.survey.results import SurveyResult

PROTOCOL = 3

RECORDED_FULL_SCALE = 2048
"""The full scale of samples that are recorded as whole numbers."""

Kind = TypeVar("Kind")

Index = Annotated[int, Meta(ge=0, lt=64)]
Mcs = Annotated[int, Meta(ge=0, lt=len(LADDER))]
Count = Annotated[int, Meta(ge=0, lt=2**48)]
Carrier = Annotated[int, Meta(ge=70_000_000, le=6_000_000_000)]
Hertz = Annotated[float, Meta(ge=-1e6, le=1e6)]
Delay = Annotated[float, Meta(ge=-1e12, le=1e12)]
Metres = Annotated[float, Meta(ge=0, le=200)]
Variance = Annotated[float, Meta(gt=0, le=1e30)]


class Loss(StrEnum):
    """Why a frame is lost. A poor payload SINR is never a reason: that would bias the result."""

    GAP = "a gap in the samples"
    MISSED_PREAMBLE = "a missed sync"
    EDGE = "a misplaced antenna edge"
    CLIPPING = "clipping"
    INTERFERENCE = "foreign energy"
    NO_LOCK = "a lock lost in the move"
    FAILED_NODE = "a node's failure"


class Message(Struct, frozen=True, tag=True, array_like=True):
    """Anything that crosses the control link. A class's name is its tag on the wire."""


class Order(Message, frozen=True):
    """A message from the coordinator."""


class Report(Message, frozen=True):
    """A message to the coordinator."""


class Beacon(Order, frozen=True):
    """To a transmitter: remove this delay and CFO, then send only preamble and frame ID.

    With `write_crystal`, the CFO is removed by the radio's crystal setting. With `silent`,
    nothing at all is sent.
    """

    round: Count
    carrier_hz: Carrier
    delay_samples: Delay = 0.0
    offset_hz: Hertz = 0.0
    write_crystal: bool = False
    silent: bool = False


class Search(Order, frozen=True):
    """To a receiver: hold the antenna still and report this round's beacons.

    `crystal_offset_hz` is first removed by the radio's crystal setting.
    """

    round: Count
    carrier_hz: Carrier
    crystal_offset_hz: Hertz | None = None


class Listen(Order, frozen=True):
    """To a searching receiver: measure the beacons. With `silent`, add the silence and report."""

    silent: bool


class Follow(Order, frozen=True):
    """To all: the transmitters are aligned. With `steady`, idle frames carry the tone."""

    steady: bool


class Steer(Order, frozen=True):
    """To a transmitter: the correction that frame `number` should have had, and its trend."""

    number: Count
    shift_hz: Hertz
    ramp_hz_per_s: Hertz
    added_samples: Delay


class Payload(Struct, frozen=True, array_like=True):
    """One user's coded blocks in a frame, and the index of each one's MCS in `LADDER`."""

    mcs: Annotated[tuple[Mcs, ...], Meta(max_length=MAX_BLOCKS)] = ()
    blocks: tuple[bytes, ...] = ()


class Assign(Order, frozen=True):
    """To all: frame `number` has the power that `tag` names.

    In a transfer, a transmitter is given `payloads` for the users it serves, and sends test data in
    place of an empty one. A receiver is given every user's, without the blocks.
    """

    number: Count
    tag: Annotated[int, Meta(ge=1, le=256)]
    payloads: tuple[Payload, ...] = ()


class Prepare(Order, frozen=True):
    """To a receiver: measure `user` (None to stand by), and report `ticket` once ready.

    `level` sets the gain anew, `snapshots` asks for constellations, and `blocks` says that
    payloads are coded blocks, not test data. `placement` is passed on to a custom equaliser.
    """

    ticket: Count
    user: Index | None
    level: bool
    snapshots: bool = False
    blocks: bool = False
    placement: Count = 0


class Hold(Order, frozen=True):
    """To a receiver: keep the antenna in mode 1 and measure without its lock, or release it."""

    held: bool


class Pause(Order, frozen=True):
    """To all: a transmitter closes its radio until `Open`, and a receiver waits for `Search`."""


class Record(Order, frozen=True):
    """To a receiver: send every sample too; with `whole`, as the converter's 16-bit numbers."""

    whole: bool


class Move(Order, Report, frozen=True):
    """To the air: go to this placement. The air sends it back when it has."""

    placement: Count


class Place(Order, frozen=True):
    """To the air: put this receiver's first antenna here in the room, until the next `Move`."""

    receiver: Index
    x_m: Metres
    y_m: Metres


class Watch(Order, frozen=True):
    """To a receiver: report `points` and a `Spectrum` too."""


class Stop(Order, frozen=True):
    """To all: fall silent and end. `reason` is empty if all went well."""

    reason: str = ""


class Open(Order, frozen=True):
    """To all: every radio has answered, and none has two roles. Set yours up."""


class Opened(Report, frozen=True):
    """A node's devices are set up. It transmits nothing yet."""


class Hello(Report, frozen=True):
    """A node's first message, which says what radio it found. It has written no setting yet.

    An emulated air gives the `uris` and `ports` of the devices that it serves.
    """

    digests: dict[str, str]
    serial: str = ""
    crystal_setting_hz: int | None = None
    versions: dict[str, str] = {}
    uris: tuple[str, ...] = ()
    ports: tuple[str, ...] = ()


class Failed(Report, frozen=True):
    """A node's last message, which says why it failed."""

    reason: str


class Applied(Struct, frozen=True, array_like=True):
    """The correction that a frame was built with."""

    number: int
    shift_hz: Hertz
    added_samples: Delay


class TransmitterStatus(Report, frozen=True):
    """`next_frame` is the first frame not yet built. `applied` has those built since the last."""

    next_frame: int
    underflowed: bool
    applied: tuple[Applied, ...] = ()
    paused: bool = False


HELD = "HELD"
"""A `ReceiverStatus.antenna` beside the names of the lock's states: a `Hold` has taken effect."""


class ReceiverStatus(Report, frozen=True):
    """`samples` is this receiver's clock. `next_frame` is the first not yet reported on, or None
    while it follows no frames. `steady_frame` is the first that is received at `gain_db`."""

    samples: Count
    next_frame: int | None
    ticket: int
    antenna: str
    needs_tone: bool
    boots: int
    controller_ppm: float
    gain_db: float
    overflowed: bool
    steady_frame: int = 0


class Sighted(Struct, frozen=True, array_like=True):
    """The beacon of transmit antenna `user`. Its frame 0 would have begun at `origin_samples`."""

    user: Index
    origin_samples: Delay
    offset_hz: Hertz
    variance_hz2: Variance


class Sightings(Report, frozen=True):
    """The beacons of one round that a receiver found in one search."""

    round: Count
    found: tuple[Sighted, ...]


class FramePosition(Struct, frozen=True):
    """A frame whose header helped to follow a moving channel. The fields are as in `Decoding`."""

    number: int
    tag: Annotated[int, Meta(ge=0, le=256)]
    start: int
    offset_hz: float
    floor: float


class Decoding(Struct, frozen=True, omit_defaults=True):
    """One user's frame as it was decoded: the result, and what replay needs to repeat it.

    `start` counts the receiver's samples. `offset_hz` and `floor` are the CFO and the noise floor
    that it expected. `signal` is the links' mean power on a subcarrier. `sinr_db` runs over
    streams, then groups of subcarriers. `modes` are the antenna modes, from 1, that served as the
    curve's mode 1, 2, …, if the receiver chose them or held its antenna. `neighbours` is empty in a
    static channel. `linear` is false if a custom equaliser was not linear.
    """

    user: Index
    receiver: Index
    start: int
    offset_hz: float
    floor: float
    signal: float
    noise: float
    rate: float
    bits: int
    bit_errors: int
    sinr_db: list[float]
    modes: tuple[int, ...] = ()
    neighbours: tuple[FramePosition, ...] = ()
    linear: bool = True


class FrameReport(Report, frozen=True):
    """What a receiver saw in one frame. The three lists run over transmit antennas.

    `weights` is 1 / variance of `offsets_hz`, or 0 if the antenna was not detected. `fault` is
    empty, or why the frame cannot count. `channel` holds complex64 (antennas, modes, 52) responses
    at full power over the rms noise, and `snapshot` complex64 (2, n) points before and after the
    equaliser. `blocks` are the payload's coded blocks, each empty if its CRC failed. `points`
    is a snapshot of any curve's frame, for the live page alone. `held` says that the antenna was
    held still, so that no edge is expected.
    """

    number: int
    tag: int
    fault: str
    weights: list[float]
    delays_samples: list[float]
    offsets_hz: list[float]
    edge_samples: float | None
    decoding: Decoding | None = None
    channel: bytes = b""
    snapshot: bytes = b""
    blocks: tuple[bytes, ...] = ()
    points: bytes = b""
    held: bool = False


class Spectrum(Report, frozen=True):
    """A receiver's newest samples, in dB below full scale per bin, in order of frequency."""

    levels_db: Annotated[list[float], Meta(max_length=1024)]


class Recorded(Report, frozen=True):
    """The next samples of a receiver's stream, in the form that `Record` asked for."""

    samples: bytes
    overflowed: bool


class Observed(Report, frozen=True):
    """A receiver's diagnostic measurement: once at each placement, and after `Listen`."""

    observation: SurveyResult


class Receipt(Struct, frozen=True, array_like=True):
    """A send's `number`, and how many its sender has `received`.

    `asked` counts the sender's requests to send again, and `answered` the peer's that it has met.
    """

    number: Count
    received: Count
    asked: Count
    answered: Count


class Envelope(Struct, frozen=True, array_like=True):
    """One send. All protocol versions share the first two fields, so a mismatch can be named."""

    protocol: int
    sender: str
    messages: list[msgspec.Raw]
    receipt: Receipt | None = None


ANY_ORDER, ANY_REPORT = (reduce(or_, kind.__subclasses__()) for kind in (Order, Report))
_DECODERS: dict[type, msgspec.msgpack.Decoder[Any]] = {
    Envelope: msgspec.msgpack.Decoder(Envelope),
    Order: msgspec.msgpack.Decoder(ANY_ORDER),
    Report: msgspec.msgpack.Decoder(ANY_REPORT),
}


def pack(sender: str, messages: Sequence[Message], receipt: Receipt | None = None) -> bytes:
    """The bytes of one send."""
    return msgspec.msgpack.encode((PROTOCOL, sender, messages, receipt))


def unpack(kind: type[Kind], parts: Iterable[bytes | msgspec.Raw]) -> list[Kind]:
    """Decode each part as an `Envelope`, an `Order` or a `Report`, and skip the malformed ones."""
    decoded = []
    for part in parts:
        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            decoded.append(_DECODERS[kind].decode(part))
    return decoded

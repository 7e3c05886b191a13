"""The messages between the coordinator and the live page's process.

A `Picture` is all that the page shows. A `Control` is all that it can ask for, and none of them
can name a gain or a carrier. Curves, powers and receivers count from 0.
"""

from typing import Literal, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

Phase: TypeAlias = Literal["starting", "searching", "live", "ended", "failed"]
"""Only a `live` picture's readings are shown. The last one is `ended` or `failed`."""

PointM: TypeAlias = tuple[float, float]

HISTORY_S = 60.0


class UserView(Struct, frozen=True):
    """One user's newest frame of the shown curve, as complex64 points of about unit power.

    `separation` is `worst_separation`, from 0 to 2. A scheme of one mode has none.
    """

    title: str
    sinr_db: float | None = None
    before: bytes = b""
    after: bytes = b""
    separation: float | None = None


class ReceiverView(Struct, frozen=True):
    """`levels_db` is each link's SNR at the shown power, by transmit antenna and then by mode.

    `spectrum_db` is in dB below full scale per bin, in equal steps across the sample rate.
    """

    name: str
    levels_db: list[list[float]] = []
    spectrum_db: list[float] = []


class NodeView(Struct, frozen=True):
    """A radio's `state` in a few words, and the frames that it has lost."""

    name: str
    locked: bool
    state: str
    lost_frames: int


class Rates(Struct, frozen=True):
    """The shown curve's sum rate, and its ratios to the best `baseline`, if the bench has one.

    `change` is how far the last move of the antennas has changed the sum rate, if one has.
    """

    sum_rate: float
    change: float | None = None
    baseline: str = ""
    baseline_rate: float | None = None
    gain: float | None = None
    net_gain: float | None = None


class History(Struct, frozen=True):
    """The same two rates at times that count up to 0, which is now. NaN marks a gap."""

    times_s: list[float] = []
    sum_rates: list[float] = []
    baseline_rates: list[float] = []


class RoomView(Struct, frozen=True):
    """A simulated room from above. A receiver's antennas follow its first at `antenna_step_m`."""

    size_m: PointM
    transmitters_m: list[PointM]
    receivers_m: list[PointM]
    antenna_step_m: PointM
    modes: int


class Picture(Struct, frozen=True, kw_only=True):
    """`curves` are labels, and `curve` and `power` are the indices of those shown.

    `evidence` is empty until the radios have said whether they are real. `message` is a sentence
    on the phase. Controls are obeyed only if `settable`. `points` is the ideal constellation.
    """

    name: str
    evidence: str
    phase: Phase
    message: str
    settable: bool
    curves: list[str]
    curve: int
    powers_db: list[float]
    power: int
    snr_db: float | None
    carrier_hz: int
    sample_rate_hz: int
    points: bytes
    rates: Rates | None
    history: History
    users: list[UserView]
    receivers: list[ReceiverView]
    nodes: list[NodeView]
    findings: list[str]
    room: RoomView | None

    def last(self, phase: Phase, message: str) -> "Picture":
        """The picture that ends the page, in whose phase no reading is shown."""
        return replace(self, phase=phase, message=message, settable=False)


class ShowCurve(Struct, frozen=True, tag=True):
    curve: int


class SetPower(Struct, frozen=True, tag=True):
    """Send at this one of the bench's powers."""

    power: int


class MoveReceiver(Struct, frozen=True, tag=True):
    """Put a receiver's first antenna here in a simulated room, or as near as the walls allow."""

    receiver: int
    x_m: float
    y_m: float


Control: TypeAlias = ShowCurve | SetPower | MoveReceiver

DRAWN = "drawn"
"""Sent in place of a control when a browser has drawn a picture, so has the page open."""

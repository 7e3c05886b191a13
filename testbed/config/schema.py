"""A bench file's tables, except `[simulator]`. docs/bench.md says what each key means."""

from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

from radio.families import FAMILIES, Family, family_at
from scheme import CONSTRUCTIONS
from scheme.baselines import BASELINES
from scheme.equalisers import EQUALISERS
from testbed.config.curves import CONTROL, EVERY_BASELINE, LABELS, MAIN
from testbed.config.typed_table import fold

MAX_USERS = 16
"""The most users, and the most transmit antennas, in a run."""

MAX_MODES = 16
"""The most antenna modes in a calculation. A controller switches fewer."""

Decibels = Annotated[float, Meta(ge=-200, le=200)]
Hertz = Annotated[int, Meta(ge=70_000_000, le=300_000_000_000)]
Antennas = Annotated[tuple[Annotated[int, Meta(ge=1)], ...], Meta(max_length=2)]
Seconds = Annotated[float, Meta(gt=0, le=86_400)]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of a bench file."""


class SchemeSection(Section, frozen=True):
    """A construction by name, or a scheme `file`, which also sets `users`."""

    users: Annotated[int, Meta(ge=2, le=MAX_USERS)] = 4
    construction: Literal[CONSTRUCTIONS] = "paired"  # type: ignore[valid-type]
    modes: Annotated[int, Meta(ge=2, le=4)] = 2
    file: str | None = None
    transmit_antennas: Annotated[int, Meta(ge=2, le=4)] | None = None
    label: str | None = None


class CurveEntry(Section, frozen=True):
    """An additional scheme under test. Its network and equaliser default to the main curve's."""

    name: str = ""
    construction: Literal[CONSTRUCTIONS] | None = None  # type: ignore[valid-type]
    users: Annotated[int, Meta(ge=2, le=MAX_USERS)] | None = None
    modes: Annotated[int, Meta(ge=2, le=4)] | None = None
    transmit_antennas: Annotated[int, Meta(ge=2, le=4)] | None = None
    file: str | None = None
    equaliser: str | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        _fold_built_in_equaliser(self)


class ExperimentSection(Section, frozen=True):
    """The power sweep and its curves. Loading chooses the powers and the window that are empty."""

    power_db: Annotated[
        tuple[Annotated[float, Meta(ge=-100, le=0)], ...], Meta(max_length=256)
    ] = ()
    placements: Annotated[int, Meta(ge=1, le=100_000)] = 30
    frames_per_point: Annotated[int, Meta(ge=1, le=1_000_000)] = 2
    baselines: tuple[Literal[(EVERY_BASELINE, *BASELINES, CONTROL)], ...] = (EVERY_BASELINE,)  # type: ignore[valid-type]
    window_db: tuple[Decibels, ...] = ()
    modulation: Literal["bpsk", "qpsk", "16qam", "64qam", "256qam"] = "qpsk"
    equaliser: str = "zf"
    move: Literal["prompt", "hop"] = "prompt"
    hop_band_hz: tuple[Hertz, Hertz] | None = None
    choose_modes: bool = True

    def __post_init__(self) -> None:
        _fold_built_in_equaliser(self)


def _fold_built_in_equaliser(table: ExperimentSection | CurveEntry) -> None:
    """A built-in equaliser may have any letter case. A user's `module:function` may not."""
    if (name := fold(table.equaliser or "")) in EQUALISERS:
        force_setattr(table, "equaliser", name)


class FrameSection(Section, frozen=True):
    """The OFDM frame."""

    prefix_samples: Annotated[int, Meta(ge=8, le=64)] = 16
    symbols_per_slot: Annotated[int, Meta(ge=1, le=16)] = 1
    duration_ms: Annotated[float, Meta(ge=1, le=50)] = 10.0
    training_combs: Annotated[int, Meta(ge=1, le=4)] = 1


class RadioSection(Section, frozen=True):
    """Settings of every radio. A `lab` bench must state the carrier and the transmit gain."""

    carrier_hz: Hertz | None = None
    sample_rate_hz: Annotated[int, Meta(ge=100_000, le=200_000_000)] = 1_000_000
    tx_gain_db: Decibels | None = None
    rx_gain_db: Decibels = 30.0
    buffer_samples: Annotated[int, Meta(ge=1024, le=262_144, multiple_of=2)] = 16_384
    queued_buffers: Annotated[int, Meta(ge=4, le=64)] = 4
    quadrature_tracking: bool = True
    rf_dc_tracking: bool = True
    baseband_dc_tracking: bool = True
    freeze_quadrature: bool = True
    tx_calibration: bool = False
    tx_family: Literal[tuple(FAMILIES)] = "pluto"  # type: ignore[valid-type]
    rx_family: Literal[tuple(FAMILIES)] = "pluto"  # type: ignore[valid-type]


class AntennaSection(Section, frozen=True):
    """The switch. `pin_levels` gives pins A and B for each mode, such as "10"."""

    pin_levels: Annotated[
        tuple[Literal["00", "10", "01", "11"], ...], Meta(min_length=2, max_length=4)
    ] = ("00", "10", "01", "11")
    board: Literal["uno", "nano", "mega"] = "uno"
    modes: Annotated[int, Meta(ge=2, le=MAX_MODES)] | None = None


class SyncSection(Section, frozen=True):
    """The clock loops. `lock_timeout_s` is air time."""

    closed_loop: bool = True
    lock_timeout_s: Seconds = 10.0


class NetworkSection(Section, frozen=True):
    """The control link. `deadline_s` is how long a node or a radio may stay silent."""

    coordinator: str | None = None
    keys: str | None = None
    deadline_s: Seconds = 5.0
    join_timeout_s: Seconds = 120.0


class TransmitterEntry(Section, frozen=True):
    """One radio that feeds one transmit antenna, or two. `gain_db` has one entry for each."""

    antennas: Antennas = ()
    uri: str | None = None
    gain_db: tuple[Decibels, ...] = ()
    remote: bool = False


class ReceiverEntry(Section, frozen=True):
    """One radio that receives, with its antenna controller."""

    uri: str | None = None
    port: str | None = None
    identity: str | None = None
    remote: bool = False


class Setup(Section, frozen=True):
    """All of a bench that a node may know. Loading fills in its devices, carrier and gains."""

    format: Literal[2] = 2
    name: str = ""
    backend: Literal["sim", "emulated", "lab"] = "sim"
    scheme: SchemeSection = SchemeSection()
    experiment: ExperimentSection = ExperimentSection()
    frame: FrameSection = FrameSection()
    radio: RadioSection = RadioSection()
    antenna: AntennaSection = AntennaSection()
    sync: SyncSection = SyncSection()
    network: NetworkSection = NetworkSection()
    transmitters: tuple[TransmitterEntry, ...] = ()
    receivers: tuple[ReceiverEntry, ...] = ()
    curves: Annotated[tuple[CurveEntry, ...], Meta(max_length=16)] = ()

    @property
    def equalisers(self) -> dict[str, tuple[str, str]]:
        """For each curve under test, the key that sets its equaliser, and that key's value."""
        main = "experiment.equaliser", self.experiment.equaliser
        return {MAIN: main} | {
            entry.name: (f"curves.{n}.equaliser", entry.equaliser) if entry.equaliser else main
            for n, entry in enumerate(self.curves, 1)
        }

    @property
    def labels(self) -> list[str]:
        """The label of each curve under test. Beside others, the main one's is its construction."""
        scheme, others = self.scheme, [entry.label or entry.name for entry in self.curves]
        named = others and not scheme.file and scheme.construction not in map(fold, others)
        return [scheme.label or (scheme.construction if named else LABELS[MAIN]), *others]

    def family(self, entry: TransmitterEntry | ReceiverEntry) -> Family:
        """A radio's family: the one that its address names, or else the bench's for its role."""
        transmits = isinstance(entry, TransmitterEntry)
        stated = self.radio.tx_family if transmits else self.radio.rx_family
        return family_at(entry.uri) or FAMILIES[stated]

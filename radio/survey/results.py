"""What one survey measured. `testbed.measurement.findings` interprets these figures.

Powers are per used subcarrier, over the receiver's own noise, so a link's `level` is its SNR.
"""

from typing import Annotated

from msgspec import Meta, Struct

Figure = Annotated[float, Meta(ge=-1e30, le=1e30)]


class Foreign(Struct, frozen=True, omit_defaults=True):
    """A signal that is not the bench's. `power` is its mean over the band while it is on.

    `width_hz` is 0 for a tone. `on_s` is 0 if it is steady, and `period_s` if it is not periodic.
    """

    offset_hz: Figure
    width_hz: Figure
    power: Figure
    on_s: Figure = 0.0
    period_s: Figure = 0.0


class LinkQuality(Struct, frozen=True, array_like=True):
    """One transmit antenna's preamble at full power, and its impairments.

    `compression` is the error that follows the signal's envelope, and `error` what is left beyond
    that, the receiver's image and the noise. `jitter` is the part of `error` that only rotates
    the signal. `change` is the mean square of the amplitude's rate of change, per second.
    """

    level: Figure = 0.0
    compression: Figure = 0.0
    error: Figure = 0.0
    jitter: Figure = 0.0
    change: Figure = 0.0


class Switching(Struct, frozen=True):
    """Jumps in the samples that keep to the antenna's slot clock, while the bench sends nothing.

    `peak` is a jump's power, and `lasting` what is left of it late in the slot.
    """

    peak: Figure
    lasting: Figure


class MixerErrors(Struct, frozen=True):
    """The transmitters' IQ image and LO leakage in the edge probe, each beside its reference.

    `image` is the power at the mirror frequency of the probe's `tone`. A receiver's own DC offset
    is the same in every antenna mode, so LO leakage is measured by what a switch of mode changes:
    `leakage_step` is the power of that change at 0 Hz, and `tone_step` at the tone's frequency.
    """

    tone: Figure
    image: Figure
    tone_step: Figure
    leakage_step: Figure


class SurveyResult(Struct, frozen=True, omit_defaults=True):
    """`links` runs over antennas. `image` is the receiver's own, as a share of the signal's power.

    `spoiled` is the steady foreign power on each of the 52 subcarriers, if there is any.
    `inverted` says that beacons were found only with I and Q swapped. `loudest` is the strongest
    symbol among beacons, and 0 in a survey of a locked bench. `gain_step_db` is the largest step
    that all links took together between two frames. `arrivals` is when each transmit antenna's
    frame arrived, in samples after the earliest, or None if it was not found.
    """

    links: tuple[LinkQuality, ...]
    image: Figure = 0.0
    foreign: tuple[Foreign, ...] = ()
    spoiled: tuple[Figure, ...] = ()
    inverted: bool = False
    loudest: Figure = 0.0
    switching: Switching | None = None
    gain_step_db: Figure = 0.0
    arrivals: tuple[Figure | None, ...] = ()
    mixers: MixerErrors | None = None

"""The curves of an experiment: the schemes under test, their baselines, and a control."""

from dataclasses import dataclass
from enum import StrEnum

from radio.receive.own_equaliser import OwnEqualiser
from scheme import EqualiserKind, Scheme
from scheme.baselines import BASELINES, applicable


class Role(StrEnum):
    """A control sends the masks under test with still antennas, so its slope must collapse."""

    UNDER_TEST = "under test"
    BASELINE = "baseline"
    CONTROL = "control"


MAIN = "bia"
"""The name of the curve that a bench's `[scheme]` describes."""

CONTROL = "static"

LIMIT = "limit"
"""The most that a blind transmitter can send to still antennas: log₂(1 + SNR·‖h‖²), to one user at
a time. Alamouti's code reaches it with two transmit antennas. With more it is always calculated."""

EVERY_BASELINE = "all"
"""In `experiment.baselines`, this stands for the control and each baseline that applies."""

LABELS = {
    MAIN: "Alignment",
    **{name: baseline.label for name, baseline in BASELINES.items()},
    LIMIT: "Limit for still antennas",
    CONTROL: "Antennas still",
}
"""Every built-in curve's name in words, by its stored name."""


@dataclass(frozen=True, eq=False)
class Curve:
    """One line of the results: a scheme, and the equaliser that decodes it.

    `own_name` names a user's own equaliser, which is `own_equaliser` once it is imported. It
    decodes in place of `equaliser`, which then only gives the ideal rates and the choice of modes.
    """

    name: str
    label: str
    scheme: Scheme
    equaliser: EqualiserKind
    role: Role
    own_name: str = ""
    own_equaliser: OwnEqualiser | None = None


def role_of(name: str) -> Role:
    """The role of the curve that has this stored name."""
    if name in BASELINES or name == LIMIT:
        return Role.BASELINE
    return Role.CONTROL if name == CONTROL else Role.UNDER_TEST


def compared_curve(name: str, main: Curve) -> Curve:
    """The baseline or control of this name, with the network and the equaliser of `main`."""
    links = main.scheme.links
    if name == CONTROL:
        scheme = main.scheme.held_still()
    else:  # The limit sends no signal. TDMA's scheme gives it the network's links.
        built_as = "tdma" if name == LIMIT else name
        # `applicable` caches its schemes. Where it has none, `build` raises with the reason.
        scheme = applicable(links).get(built_as) or BASELINES[built_as].build(links)
    return Curve(name, LABELS[name], scheme, main.equaliser, role_of(name))

"""What a user's own equaliser is given, and how its output is taken."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from radio.arrays import Complex, Whole, power
from scheme import Scheme
from scheme.equalisers import reception

PROBE_SCALE = 0.7 * np.exp(0.5j)
"""A linear equaliser's output scales with its input by this factor, and a decision does not."""

LINEAR_ERROR = 1e-6
"""The relative error power that rounding may leave in that comparison."""


@dataclass(frozen=True, eq=False)
class Observation:
    """One frame at one receiver: `received` = `matrix` · symbols + noise. It holds no known symbol.

    `received` is (blocks, subcarriers, slots), with the wanted user's carrier phase taken out.
    `channel` is (blocks, subcarriers, transmit antennas, modes), as estimated. `noise` is the
    variance in one slot, and `points` the constellation, of unit mean power. `combs` holds the
    comb of each subcarrier, by default the first. `frame` is the frame's number on the air, and
    `power_db` its entry of `experiment.power_db`. `receiver`, `combs` and `placement` count from 0.
    """

    received: Complex
    channel: Complex
    noise: float
    scheme: Scheme
    receiver: int
    points: Complex
    combs: Whole | None = None
    placement: int = 0
    power_db: float = 0.0
    frame: int = 0

    @property
    def matrix(self) -> Complex:
        """(blocks, subcarriers, slots, users · `scheme.symbols`): each stream's received vector."""
        links = self.channel.reshape(-1, *self.channel.shape[2:])
        streams = reception(self.scheme, self.receiver).on(
            [0] if self.combs is None else self.combs
        )
        return streams.signatures(links).swapaxes(1, 2).reshape(*self.received.shape, -1)

    @property
    def own(self) -> slice:
        """The wanted columns of `matrix`."""
        return reception(self.scheme, self.receiver).own

    @property
    def shape(self) -> tuple[int, int, int]:
        """(blocks, subcarriers, wanted symbols): what the equaliser returns."""
        blocks, subcarriers, _ = self.received.shape
        return blocks, subcarriers, self.scheme.symbol_counts[self.receiver]


OwnEqualiser: TypeAlias = Callable[[Observation], ArrayLike]


def equalise_twice(equaliser: OwnEqualiser, observation: Observation) -> tuple[Complex, bool]:
    """The equaliser's output, and whether it is linear in what was received."""
    probe = replace(
        observation, received=observation.received * PROBE_SCALE, channel=observation.channel.copy()
    )
    output, scaled = (np.array(equaliser(each), complex) for each in (observation, probe))
    error = power(scaled / PROBE_SCALE - output).sum()
    return output, bool(error <= LINEAR_ERROR * power(output).sum())

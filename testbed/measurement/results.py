"""Results by placement, as arrays. A run and a calculation are summarised from the same ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from radio.arrays import Real, Whole


class CurveResults(NamedTuple):
    """Arrays of (placements, powers), but for those noted.

    `rates` has a last axis of users. `ideal` is the sum rate with perfect channel knowledge and no
    errors, or NaN where a calculation left it out. `modes` is (placements, users, the curve's
    modes), from 1, or empty without a choice.
    """

    rates: Real
    ideal: Real
    bit_errors: Real
    bits: Real
    modes: Whole

    @property
    def sum_rates(self) -> Real:
        return np.asarray(self.rates.sum(axis=2, dtype=float))


class Results(NamedTuple):
    """The `curves` are in the plan's order. The other arrays are (placements, powers).

    `snr` is the mean over the links. `strongest_tdma` is TDMA's ideal sum rate in each receiver's
    best mode, and `still` the limit for still antennas. Those two are empty if they do not apply.
    """

    curves: list[CurveResults]
    snr: Real
    strongest_tdma: Real
    still: Real

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Every array, by the name that it has in `rates.npz`."""
        named = {name: getattr(self, name) for name in self._fields[1:]}
        for n, curve in enumerate(self.curves):
            named |= {f"{name}_{n}": array for name, array in curve._asdict().items()}
        return named

    @classmethod
    def of(cls, arrays: Mapping[str, NDArray[Any]], curves: int) -> "Results":
        """The inverse of `arrays`, for so many curves."""
        each = [[arrays[f"{name}_{n}"] for name in CurveResults._fields] for n in range(curves)]
        return cls(list(map(CurveResults._make, each)), *map(arrays.__getitem__, cls._fields[1:]))

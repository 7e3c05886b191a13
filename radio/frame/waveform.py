"""Everything that both ends agree on before the first frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from radio.arrays import Real, Whole
from radio.frame.layout import Layout, can_train_short
from radio.frame.ofdm import DATA, SUBCARRIERS
from radio.frame.qam import Constellation
from radio.frame.signals import IDLE_TAG, KnownPayload
from scheme import Scheme

MAX_COMBS = SUBCARRIERS.size // 2
"""With more, some comb would have one subcarrier, and that could be a pilot."""


def comb_of_subcarriers(combs: int) -> Whole:
    """(52,): the used subcarriers, interleaved among this many combs."""
    return np.arange(SUBCARRIERS.size) % combs


def comb_gains(combs: int) -> Real:
    """(52,): the amplitudes that give every comb the same power, however many subcarriers it has.

    They are all 1 if the number of combs divides 52.
    """
    comb = comb_of_subcarriers(combs)
    return np.asarray(np.sqrt(comb.size / combs / np.bincount(comb)[comb]), np.float32)


def _whole_power_on(combs: int) -> Real:
    """(52,): the amplitudes at which any one of these combs takes an antenna's whole power."""
    return comb_gains(combs) * np.float32(combs**0.5)


@dataclass(frozen=True, eq=False)
class Waveform:
    """Frame n carries the scheme `cycle[n % len(cycle)]`, at the power that its tag names.

    So every curve of an experiment sees the same room and the same clocks, and an antenna
    repeats one pattern throughout. A `curve` here is an index of `cycle`, and users count from 0.
    `radios` lists the transmit antennas that share a radio, and so a clock; by default none do.
    """

    layout: Layout
    cycle: tuple[Scheme, ...]
    power_db: tuple[float, ...]
    modulation: str = "qpsk"
    radios: tuple[tuple[int, ...], ...] = ()

    @cached_property
    def constellation(self) -> Constellation:
        return Constellation(self.modulation)

    @cached_property
    def radio_of(self) -> Whole:
        """(transmit antennas,): for each antenna, the first one that is on the same radio."""
        first = np.arange(self.layout.transmit_antennas)
        for antennas in self.radios:
            first[list(antennas)] = antennas[0]
        return first

    def amplitude(self, tag: int) -> float:
        """The back-off of training and payload. An idle frame trains at full power."""
        return 1.0 if tag == IDLE_TAG else float(10 ** (self.power_db[tag - 1] / 20))

    def is_short(self, curve: int) -> bool:
        """Whether the curve's frames have short training."""
        return self.layout.is_under_test(curve) and can_train_short(self.cycle[curve])

    def payload_at(self, curve: int) -> Whole:
        """(slots, blocks): the symbols that carry the curve's scheme."""
        return self.layout.payload_at(self.cycle[curve], self.layout.is_under_test(curve))

    def blocks(self, curve: int) -> int:
        """How many blocks of the curve's scheme a frame holds."""
        return int(self.payload_at(curve).shape[1])

    def training_combs(self, curve: int) -> int:
        """A receiver interpolates between the subcarriers of an antenna's comb if it exceeds 1."""
        return self.layout.training_combs if self.is_short(curve) else 1

    @cached_property
    def fewest_training_combs(self) -> int:
        """Those of the curve whose channel estimates are interpolated least."""
        return min(map(self.training_combs, range(len(self.cycle))))

    def known_payload(self, curve: int, user: int) -> KnownPayload:
        """A user's pilots and test data in the curve's frames."""
        streams = self.cycle[curve].symbol_counts[user]
        return KnownPayload(user, streams, self.blocks(curve), self.constellation)

    def data_cells(self, curve: int, user: int) -> NDArray[np.bool_]:
        """(streams, blocks, 48): which of a user's data symbols are sent.

        All of them are, unless the user has fewer streams on some combs than on others.
        """
        scheme = self.cycle[curve]
        carried = scheme.streams.carried[:, user, : scheme.symbol_counts[user]]
        by_subcarrier = carried[comb_of_subcarriers(scheme.comb_count)[DATA]].T
        return by_subcarrier[:, None].repeat(self.blocks(curve), axis=1)

    def training(self, curve: int, idle: bool = False) -> tuple[Whole, Real]:
        """The training's symbols, (antennas, modes, 1 or 52), and amplitudes, (antennas, 1, 52).

        A scheme on combs has more power on each subcarrier that it uses, so it trains on combs
        too, and its channel estimates gain as much. In that case all antennas train at once, and
        their combs rotate from symbol to symbol. An `idle` frame in the curve's place does not.
        """
        at, combs = self.layout.training_at(self.is_short(curve)), self.training_combs(curve)
        antennas = np.arange(len(at))[:, None]
        if idle or self.cycle[curve].comb_count == 1:
            own = antennas[..., None] % combs == comb_of_subcarriers(combs)
            return at[..., None], own * _whole_power_on(combs)
        rotation = (antennas + comb_of_subcarriers(len(at))) % len(at)
        return at[rotation].swapaxes(1, 2).copy(), np.tile(
            _whole_power_on(len(at)), (len(at), 1, 1)
        )

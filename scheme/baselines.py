"""The blind schemes that alignment is compared with. Each is built for a network's wanted links.

To add one, write its function here and append it to `BASELINES`. Benches, `construct`, figures
and tables all read that list, and its order sets the colours and the columns.
"""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from scheme.tables import Links, Scheme, SchemeError, check_size


class Baseline(NamedTuple):
    """`label` is its name in figures. `build` raises `SchemeError` where it does not apply."""

    label: str
    build: Callable[[Links], Scheme]


class _Transmission(NamedTuple):
    """One symbol that is sent in one slot. All four count from 0."""

    antenna: int
    receiver: int
    slot: int
    comb: int = 0


def time_division(links: Links) -> Scheme:
    """Each link has a slot of its own."""
    return _with_still_antennas(_Transmission(*link, slot) for slot, link in enumerate(links))


def frequency_division(links: Links) -> Scheme:
    """Each antenna puts its whole power on a comb of its own, and serves its receivers in order.

    The combs rotate among the antennas from slot to slot, so that every link uses the whole band.
    """
    antennas = links[-1][0] + 1
    served = [[k for i, k in links if i == antenna] for antenna in range(antennas)]
    rounds = math.lcm(*map(len, served))
    check_size(2, rounds * antennas)
    return _with_still_antennas(
        _Transmission(antenna, own[n % len(own)], n * antennas + (antenna + comb) % antennas, comb)
        for antenna, own in enumerate(served)
        for comb in range(antennas)
        for n in range(rounds)
    )


def interference_as_noise(links: Links) -> Scheme:
    """All links share one slot, and each receiver treats the interference as noise."""
    return _with_still_antennas(_Transmission(*link, 0) for link in links)


def alamouti(links: Links) -> Scheme:
    """One user at a time, with Alamouti's code from two of its antennas (IEEE JSAC, 1998).

    The two send (s₁, s₂) and then (−s₂*, s₁*). With more antennas, the users take other pairs.
    """
    antennas_by_user = Counter(user for _, user in links)
    if min(antennas_by_user.values()) < 2:
        raise SchemeError("alamouti needs two transmit antennas for each user, as in broadcast")
    return _in_turn(links, [sorted(antennas_by_user)])


def cell_reuse(links: Links) -> Scheme:
    """All cells send at once, each to one of its users at a time, and interference is noise.

    A cell is a group of users that share transmit antennas. A user with two or more antennas gets
    Alamouti's code. Where every cell is a single link, this would be `interference_as_noise`.
    """
    cells: list[set[int]] = []
    for antenna in range(links[-1][0] + 1):
        served = {k for i, k in links if i == antenna}
        joined = served.union(*(cell for cell in cells if cell & served))
        cells = [cell for cell in cells if not cell & served] + [joined]
    if not 1 < len(cells) < len(links):
        raise SchemeError("reuse needs several cells, and one with several users or antennas")
    return _in_turn(links, [sorted(cell) for cell in cells])


def _in_turn(links: Links, cells: list[list[int]]) -> Scheme:
    """The users of each cell take turns at pairs of slots."""
    antennas, users = np.max(links, axis=0) + 1
    turns = math.lcm(*map(len, cells))
    check_size(users, 2 * turns)
    pairs = np.eye(2 * turns, dtype=int).reshape(turns, 2, -1)
    masks, to, symbol = ([list[Any]() for _ in range(antennas)] for _ in range(3))
    for cell, (turn, (first, second)) in itertools.product(cells, enumerate(pairs)):
        user, earlier = cell[turn % len(cell)], 2 * (turn // len(cell))
        own = [i for i, k in links if k == user]
        for n, sign in enumerate((-1, 1)[: len(own)]):
            antenna = own[(2 * user + n) % len(own)]
            masks[antenna] += [first, sign * second]
            to[antenna] += [user + 1] * 2
            symbol[antenna] += [earlier + 1 + n, earlier + 2 - n]
    conjugated = range(2, 2 * turns + 1, 2)
    return Scheme(np.ones((users, 2 * turns), int), masks, to, None, symbol, conjugated)


BASELINES = {
    "tdma": Baseline("TDMA", time_division),
    "ofdma": Baseline("OFDMA", frequency_division),
    "tin": Baseline("Interference as noise", interference_as_noise),
    "alamouti": Baseline("Alamouti", alamouti),
    "reuse": Baseline("Cells at once", cell_reuse),
}
"""By the name that benches and run folders use."""


def applicable(links: Links) -> dict[str, Scheme]:
    """The scheme of each baseline that exists on this network, by its name."""
    schemes = {}
    for name, baseline in BASELINES.items():
        with contextlib.suppress(SchemeError):
            schemes[name] = _built(baseline, links)
    return schemes


@lru_cache(maxsize=256)
def _built(baseline: Baseline, links: Links) -> Scheme:
    return baseline.build(links)


def usually_strongest(links: Links) -> str:
    """The baseline without which no gain on this network should be quoted."""
    return "alamouti" if len(links) > len({receiver for _, receiver in links}) else "ofdma"


def _with_still_antennas(transmissions: Iterable[_Transmission]) -> Scheme:
    antenna, receiver, slot, comb = np.transpose(list(transmissions))
    check_size(users := receiver.max() + 1, slots := slot.max() + 1)
    rows = [antenna == n for n in range(antenna.max() + 1)]
    return Scheme(
        np.ones((users, slots), int),
        [np.eye(slots, dtype=int)[slot[own]] for own in rows],
        to=[receiver[own] + 1 for own in rows],
        combs=[comb[own] + 1 for own in rows],
    )

"""The schemes on offer. docs/schemes.md derives each of them.

"The paper" is A. M. Alaa and M. H. Ismail, arXiv 1408.6427.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, product
from math import prod

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scheme.baselines import BASELINES
from scheme.tables import MAX_USERS, Scheme, SchemeError, as_table, check_size

ZeroSets = Sequence[tuple[int, ...]]
"""A pattern matrix, with each row given by the users (from 1) at which it is zero."""

_EQUATION_15: ZeroSets = [(1,), (2,), (1, 2), (3,), (1, 3), (2, 3), (3, 4), (4,), (1, 4)]

# These decode in the paper's (K + 2)(K − 1) / 2 slots. For K = 5, 6 and 7 no pattern does.
_SHORTEST_PATTERNS: dict[int, ZeroSets] = {
    2: [(1,), (2,)],
    3: [(), (1,), (2,), (1, 3), (2, 3)],
    4: [(), (1,), (2,), (3,), (4,), (1, 3), (1, 4), (2, 3), (2, 4)],
}


def from_pattern(pattern: ArrayLike) -> Scheme:
    """The paper's algorithm on a binary pattern matrix B of shape (m, K).

    Receiver k's modes are column k plus 1. Users i and j share one mask, the element-wise product
    of all the other columns. As in the paper, a user's symbols go from its last partner to its
    first.
    """
    table = as_table(pattern, "the pattern", ("slots", "users"))
    slots, users = table.shape
    check_size(users, slots, users - 1)
    if not np.isin(table, (0, 1)).all():
        raise SchemeError("the pattern must hold only 0 and 1")
    masks = [
        [
            np.delete(table, [user, partner], axis=1).all(axis=1)
            for partner in reversed(range(users))
            if partner != user
        ]
        for user in range(users)
    ]
    return Scheme(table.T + 1, np.array(masks))


def published(users: int) -> Scheme:
    """The paper as printed: its eq. 15 for K = 4, else its Lemma 1. Not decodable for K > 2."""
    check_size(users, (users + 2) * (users - 1) // 2)
    return _from_zero_sets(users, _EQUATION_15 if users == 4 else _one_or_two_zeros(users)[:-1])


def hadamard(users: int) -> Scheme:
    """The paper's algorithm on a pattern that decodes, which takes one more slot for K > 4."""
    check_size(users, users * (users + 1) // 2)
    return _from_zero_sets(users, _SHORTEST_PATTERNS.get(users) or _one_or_two_zeros(users))


def paired(users: int) -> Scheme:
    """2K / (K + 2) DoF with two modes, in K/2 + 1 slots for even K and K + 2 for odd K."""
    check_size(users)
    if users % 2 == 0:
        return grouped(users, 2)

    trio = hadamard(3)
    modes = np.ones((users, users + 2), int)
    masks = np.zeros((users, 2, users + 2), int)
    modes[:3, : trio.slots] = trio.modes
    masks[:3, :, : trio.slots] = trio.masks[:, ::-1]
    # Each further pair sends symbol d in the trio's slot d, and again in a slot of its own.
    for own_slot, (first, symbol) in enumerate(product(range(3, users, 2), (0, 1)), trio.slots):
        pair = slice(first, first + 2)
        masks[pair, symbol, [symbol, own_slot]] = 1
        modes[pair, own_slot] = 2
        modes[:3, own_slot] = trio.modes[:, symbol]
    return Scheme(modes, masks)


def grouped(users: int, modes: int = 2) -> Scheme:
    """More DoF from r modes: K·r / (r² − r + K) if r divides K.

    The users form ⌈K / r⌉ groups, as equal as possible. Each group acts as one transmitter of the
    broadcast scheme, and all its receivers follow that scheme's modes. Groups of sizes n reach
    Σ n / (n − 1) over 1 + Σ 1 / (n − 1).
    """
    check_size(users)
    sizes = [len(group) for group in np.array_split(range(users), -(-users // max(modes, 1)))]
    if min(sizes) < 2:
        raise SchemeError(
            f"grouped needs at least 2 modes, and no group of one user; got {users} users and "
            f"{modes} modes. With 2 modes and an odd number of users, choose paired"
        )
    schedules, masks = _staggered(sizes, users)
    own_masks = [own for own, size in zip(masks, sizes, strict=True) for _ in range(size)]
    return Scheme(np.repeat(schedules, sizes, axis=0), own_masks)


def broadcast(users: int, transmit_antennas: int = 2) -> Scheme:
    """M·K / (M + K − 1) DoF from M antennas to K receivers that have M modes each.

    This is the scheme of Gou, Wang and Jafar, arXiv 1002.2720. The antennas share no data, so on
    separate radios it serves the X channel. A slot that all users share is weighted by 1/√K, so
    that every slot has full power.
    """
    check_size(users)
    _check_antennas(transmit_antennas)
    schedules, by_user = _staggered([transmit_antennas] * users, users, transmit_antennas)
    masks = np.concatenate(by_user)
    to = np.arange(1, users + 1).repeat(len(by_user[0]))
    weights = masks / np.sqrt(masks.sum(axis=0))
    return Scheme(schedules, [weights] * transmit_antennas, [to] * transmit_antennas)


def spread(users: int) -> Scheme:
    """`paired` on combs, for K = 4 and 6, with every transmitter on in every slot.

    A slot is a string of bits, one for each pair's mode. A block is any slot, as the shared one,
    and for each pair the slot that differs from it in that pair's bit alone. Each comb cuts the
    same slots into other blocks. So a transmitter puts its whole power on a part of the band.
    """
    if users == 4:  # A Gray code, three times over: each slot's neighbours complete its block.
        bits = [0b00, 0b01, 0b11, 0b10] * 3
        shared = [[(3 * block + comb + 1) % 12 for block in range(4)] for comb in range(3)]
    elif users == 6:  # The blocks round a corner of the cube and its opposite cover all slots.
        bits, shared = list(range(8)), [[corner, 7 - corner] for corner in range(4)]
    else:
        raise SchemeError(f"spread is known for 4 and 6 users, not {users}; choose paired")

    def mask(centre: int, pair: int) -> NDArray[np.bool_]:
        slots = np.arange(len(bits))
        distance = np.minimum((slots - centre) % slots.size, (centre - slots) % slots.size)
        differing = np.flatnonzero(np.equal(bits, bits[centre] ^ 1 << pair))
        return np.isin(slots, (centre, differing[distance[differing].argmin()]))

    return Scheme(
        [[1 + (slot >> user // 2 & 1) for slot in bits] for user in range(users)],
        [[mask(centre, user // 2) for centre in np.ravel(shared)] for user in range(users)],
        combs=[np.arange(1, len(shared) + 1).repeat(len(shared[0]))] * users,
    )


def tdma(users: int) -> Scheme:
    """One user per slot, with the antennas in mode 1."""
    return construct("tdma", users)


_TWO_MODES: dict[str, Callable[[int], Scheme]] = {
    build.__name__: build for build in (paired, hadamard, published, spread)
}

CONSTRUCTIONS = (*_TWO_MODES, "grouped", "broadcast", "tdma", "ofdma", "tin", "alamouti")
"""The names that `construct` takes."""


def construct(
    name: str, users: int, modes: int = 2, transmit_antennas: int | None = None
) -> Scheme:
    """The construction called `name`, for receivers' antennas with `modes` modes.

    With `transmit_antennas`, the network is a broadcast, in which every antenna serves every user.
    Otherwise each user has an antenna of its own, or a construction that needs a broadcast has two.
    """
    if name not in CONSTRUCTIONS:
        raise SchemeError(f"no construction {name!r}; choose from {', '.join(CONSTRUCTIONS)}")
    check_size(users)
    if transmit_antennas is None and name in ("broadcast", "alamouti"):
        transmit_antennas = 2
    if transmit_antennas is None:
        if name in BASELINES:
            return BASELINES[name].build(tuple((user, user) for user in range(users)))
        if name != "grouped" and modes != 2:
            raise SchemeError(f"{name} uses 2 modes, not {modes}; only grouped takes modes")
        return grouped(users, modes) if name == "grouped" else _TWO_MODES[name](users)
    _check_antennas(transmit_antennas)
    if name in BASELINES:
        return BASELINES[name].build(tuple(product(range(transmit_antennas), range(users))))
    if name != "broadcast":
        raise SchemeError(f"{name} has one transmit antenna for each user; give no number of them")
    if modes not in (2, transmit_antennas):
        raise SchemeError(
            f"broadcast has one mode for each transmit antenna, so {modes} modes need {modes} "
            "transmit antennas"
        )
    return broadcast(users, transmit_antennas)


def _check_antennas(count: int) -> None:
    if not 2 <= count <= MAX_USERS:
        raise SchemeError(f"a broadcast has 2 to {MAX_USERS} transmit antennas, not {count}")


def _staggered(
    sizes: Sequence[int], users: int, streams_per_mask: int = 1
) -> tuple[NDArray[np.int64], list[NDArray[np.bool_]]]:
    """Each group's modes, (groups, m), and its masks, for groups with so many modes each.

    The shared slots run through every choice of all but the last modes. A mask holds the shared
    slots in which the other groups keep one such choice, and one more slot in which they keep it
    while the mask's own group is in its last mode.
    """
    counts = [prod(n - 1 for n in sizes) // (size - 1) for size in sizes]
    check_size(users, prod(n - 1 for n in sizes) + sum(counts), max(counts) * streams_per_mask)
    ranges = [range(1, size) for size in sizes]
    kept = [list(product(*ranges[:g], *ranges[g + 1 :])) for g in range(len(sizes))]
    own = [(*held[:g], size, *held[g:]) for g, size in enumerate(sizes) for held in kept[g]]
    slots = [*product(*ranges), *own]
    masks = [
        np.array([[slot[:g] + slot[g + 1 :] == held for slot in slots] for held in choices])
        for g, choices in enumerate(kept)
    ]
    return np.transpose(slots), masks


def _one_or_two_zeros(users: int) -> ZeroSets:
    return [zeros for count in (1, 2) for zeros in combinations(range(1, users + 1), count)]


def _from_zero_sets(users: int, rows: ZeroSets) -> Scheme:
    return from_pattern([[user not in zeros for user in range(1, users + 1)] for zeros in rows])

"""A scheme: each receiver's antenna mode in each slot, and the streams that are sent."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_USERS = 64
MAX_SLOTS = 512
MAX_SYMBOLS = 64
MAX_MODES = 64
MAX_COMBS = 64
MAX_STREAMS = 4096
MAX_WEIGHT = 1e6

Links: TypeAlias = tuple[tuple[int, int], ...]
"""A network's wanted links, each as (transmit antenna, receiver), counted from 0."""


class SchemeError(ValueError):
    """The tables or the parameters do not make a scheme."""


def check_size(users: int, slots: int = 1, symbols: int = 1, combs: int = 1) -> None:
    """Refuse a scheme past the limits. Call it before building the tables."""
    if not 2 <= users <= MAX_USERS:
        raise SchemeError(f"a scheme has 2 to {MAX_USERS} users, not {users}")
    for needed, most, what in (
        (slots, MAX_SLOTS, "slots"),
        (symbols, MAX_SYMBOLS, "symbols per user"),
        (users * symbols * combs, MAX_STREAMS, "streams over all its combs"),
    ):
        if not 1 <= needed <= most:
            raise SchemeError(f"a scheme has 1 to {most} {what}, and this one needs {needed}")


def as_table(
    values: ArrayLike, name: str, axes: tuple[str, ...], kinds: str = "biuf"
) -> NDArray[Any]:
    """`values` as an array with the named axes, of one of numpy's `kinds`: by default real."""
    form = f"{' × '.join(axes)} table of numbers" if axes[1:] else f"list of {axes[0]}"
    expected = f"{name} must be a {form}"
    try:
        table = np.asarray(values)
    except ValueError:
        raise SchemeError(f"{expected}, but its rows differ in length") from None
    if table.ndim != len(axes) or table.dtype.kind not in kinds:
        raise SchemeError(expected)
    return table


class Streams(NamedTuple):
    """A scheme's masks, arranged by the receiver that wants them.

    Both arrays are (combs, receivers, symbols, slots). `weights` is zero for a symbol that a
    receiver does not have on a comb. `antennas` holds the transmit antenna, from 0.
    """

    weights: NDArray[Any]
    antennas: NDArray[np.int64]

    @property
    def carried(self) -> NDArray[np.bool_]:
        """(combs, receivers, symbols): which symbols are sent."""
        return np.asarray(self.weights.any(axis=3))


@dataclass(frozen=True, eq=False, init=False)
class Scheme:
    """Who sends what to whom in each of m slots, and which antenna mode each receiver is in.

    `modes` (receivers, m) holds receiver k's mode in slot t. `masks` (transmit antennas, masks, m)
    holds the weight with which antenna i sends its stream d there. Receiver k gets

        y[t] = Σ_i h_ki(modes[k, t]) · amplitudes[i] · Σ_d masks[i, d, t] · s_id + noise.

    `to[i, d]` is the receiver that wants that stream; by default, antenna i sends to receiver i.
    `combs[i, d]` is the comb of subcarriers that carries it. With C combs, the subcarriers are
    dealt out among them in rotation, and the sum over d takes the streams of one comb. Modes,
    receivers and combs count from 1 in these tables.

    Two more tables serve space–time codes. `symbol[i, d]` says which of its receiver's symbols a
    mask carries, so that two antennas can send the same one; by default each mask has its own. In
    the slots that `conjugated` lists, every antenna sends the complex conjugate of its sum.

    `masks` is int64 if it holds only 0 and 1, and otherwise complex128. An antenna with fewer
    masks than another has rows of zeros after its own, where the other tables hold 0; lists
    may leave those out. The tables are read-only copies, and schemes with equal tables are equal.
    """

    modes: NDArray[np.int64]
    masks: NDArray[Any]
    to: NDArray[np.int64]
    combs: NDArray[np.int64]
    symbol: NDArray[np.int64]
    conjugated: NDArray[np.int64]

    def __init__(
        self,
        modes: ArrayLike,
        masks: ArrayLike,
        to: ArrayLike | None = None,
        combs: ArrayLike | None = None,
        symbol: ArrayLike | None = None,
        conjugated: ArrayLike = (),
    ) -> None:
        modes = as_table(modes, "modes", ("users", "slots"))
        check_size(*modes.shape)
        masks = _masks(masks, modes.shape, addressed=to is not None)
        sent = np.asarray(masks.any(axis=2))
        whole_band = sent.astype(np.int64)
        own_receiver = whole_band * np.arange(1, len(masks) + 1)[:, None]
        tables = {
            "modes": _whole_numbers("modes", ("user", "slot"), modes, MAX_MODES),
            "masks": masks,
            "to": own_receiver if to is None else _per_mask(to, "to", sent, len(modes)),
            "combs": whole_band if combs is None else _per_mask(combs, "combs", sent, MAX_COMBS),
            "conjugated": _conjugated(conjugated, modes.shape[1]),
        }
        tables["symbol"] = _symbols(symbol, masks, tables["to"], tables["combs"])
        for name, table in tables.items():
            table.flags.writeable = False
            object.__setattr__(self, name, table)
        if unserved := set(range(1, self.users + 1)) - set(self.to.flat):
            raise SchemeError(f"to: no mask is sent to receiver {min(unserved)}; give it one")
        if empty := set(range(1, self.comb_count + 1)) - set(self.combs.flat):
            raise SchemeError(f"combs: comb {min(empty)} has no mask; give it one")
        check_size(self.users, self.slots, self.symbols, self.comb_count)

    @property
    def users(self) -> int:
        """K, the number of receivers, each of which has a message."""
        return len(self.modes)

    @property
    def transmit_antennas(self) -> int:
        return len(self.masks)

    @property
    def slots(self) -> int:
        """m, the channel uses in a block."""
        return int(self.masks.shape[2])

    @cached_property
    def mode_count(self) -> int:
        """The number of modes that a receiver's antenna needs."""
        return int(self.modes.max())

    @cached_property
    def comb_count(self) -> int:
        return int(self.combs.max())

    @cached_property
    def symbol_counts(self) -> tuple[int, ...]:
        """The symbols that each user is sent in a block, on the comb where it has the most."""
        return tuple(int(self.symbol[self.to == user + 1].max()) for user in range(self.users))

    @property
    def symbols(self) -> int:
        """The largest of `symbol_counts`."""
        return max(self.symbol_counts)

    @cached_property
    def links(self) -> Links:
        """The links that carry a stream to the receiver that wants it."""
        return tuple((i, int(k) - 1) for i, row in enumerate(self.to) for k in np.unique(row) if k)

    @cached_property
    def wanted(self) -> NDArray[np.bool_]:
        """(receivers, transmit antennas): which links are among `links`."""
        return np.array([(self.to == user + 1).any(axis=1) for user in range(self.users)])

    @property
    def is_interference_channel(self) -> bool:
        """Whether antenna i sends to receiver i alone."""
        return self.links == tuple((user, user) for user in range(self.users))

    @cached_property
    def amplitudes(self) -> NDArray[np.float64]:
        """(transmit antennas,): the factors that put each antenna's busiest slot at unit power.

        A slot's power is summed over the antenna's streams and averaged over the band.
        """
        busiest = (np.abs(self.masks) ** 2).sum(axis=1).max(axis=1) / self.comb_count
        amplitudes: NDArray[np.float64] = 1 / np.sqrt(busiest)
        amplitudes.flags.writeable = False
        return amplitudes

    @cached_property
    def slot_powers(self) -> NDArray[np.float64]:
        """(transmit antennas, m): the power that is sent in each slot, averaged over the band."""
        powers = (np.abs(self.masks) ** 2).sum(axis=1) * self.amplitudes[:, None] ** 2
        return np.asarray(powers / self.comb_count)

    @cached_property
    def streams(self) -> Streams:
        """The masks by receiver, without their `amplitudes`."""
        shape = (self.comb_count, self.users, self.symbols, self.slots)
        streams = Streams(np.zeros(shape, self.masks.dtype), np.zeros(shape, np.int64))
        antenna, mask, slot = self.masks.nonzero()
        rows = antenna, mask
        at = self.combs[rows] - 1, self.to[rows] - 1, self.symbol[rows] - 1, slot
        streams.weights[at], streams.antennas[at] = self.masks[antenna, mask, slot], antenna
        return streams

    @cached_property
    def gain_indices(self) -> NDArray[np.int64]:
        """`streams.antennas`, as indices into the antennas' gains followed by their conjugates.

        A receiver conjugates the `conjugated` slots, which leaves y linear in the symbols.
        """
        conjugated = np.isin(np.arange(self.slots) + 1, self.conjugated)
        return np.asarray(self.streams.antennas + self.transmit_antennas * conjugated)

    def held_still(self) -> "Scheme":
        """The same streams with every antenna left in mode 1."""
        return replace(self, modes=np.ones_like(self.modes))

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        weights = np.packbits(self.masks) if self.masks.dtype.kind == "i" else self.masks
        tables = self.modes, weights, self.to, self.combs, self.symbol, self.conjugated
        return self.users, self.masks.shape, *(table.tobytes() for table in tables)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def _check_entries(
    name: str, axes: tuple[str, ...], table: NDArray[Any], valid: NDArray[np.bool_], rule: str
) -> None:
    """Refuses the first entry of a table that is not `valid`, with its place and the `rule`."""
    if not valid.all():
        first = tuple(np.argwhere(~valid)[0])
        place = ", ".join(f"{axis} {index + 1}" for axis, index in zip(axes, first, strict=True))
        raise SchemeError(f"{name}: {place} is {table[first]:g}; {rule}")


def _whole_numbers(
    name: str, axes: tuple[str, ...], table: NDArray[Any], most: int, used: ArrayLike = True
) -> NDArray[np.int64]:
    """A copy of a table whose `used` entries must count from 1 to `most`."""
    valid = np.isin(table, np.arange(1, most + 1)) | np.logical_not(used)
    _check_entries(name, axes, table, valid, f"write a whole number from 1 to {most}")
    return table.astype(np.int64)


def _masks(values: Any, modes_shape: tuple[int, ...], addressed: bool) -> NDArray[Any]:
    """A copy of the table of masks. Unless they are `addressed`, each user has one antenna."""
    # Antennas with fewer masks get rows of zeros. If it is no table at all, `as_table` says so.
    with suppress(TypeError, ValueError, KeyError):
        most = max(map(len, values))
        silent = np.zeros(max(len(own[0]) for own in values if len(own)), bool)
        values = [[*own, *[silent] * (most - len(own))] for own in values]
    masks = as_table(values, "masks", ("users", "symbols", "slots"), "biufc")
    (antennas, count, slots), owner = masks.shape, "antenna" if addressed else "user"
    if slots != modes_shape[1] or not (addressed or antennas == modes_shape[0]):
        fix = "; say in `to` which receiver wants each mask" if slots == modes_shape[1] else ""
        raise SchemeError(
            f"modes has {modes_shape[0]} users and {modes_shape[1]} slots, "
            f"but masks has {antennas} {owner}s and {slots} slots{fix}"
        )
    if not (1 <= antennas <= MAX_USERS and count):
        raise SchemeError(f"masks needs 1 to {MAX_USERS} transmit antennas, each with a mask")
    sizes = np.abs(masks.astype(np.complex128))
    rule = f"a weight's magnitude is at most {MAX_WEIGHT:g}"
    _check_entries("masks", (owner, "symbol", "slot"), masks, sizes <= MAX_WEIGHT, rule)
    # Only the rows of zeros after an antenna's last mask stand for masks that it does not have.
    peaks = sizes.max(axis=2)
    claimed = np.logical_or.accumulate(peaks[:, ::-1] > 0, axis=1)[:, ::-1]
    claimed[:, 0] = True
    valid, rule = ~claimed | (peaks >= 1 / MAX_WEIGHT), "it is never sent, so put a 1 in some slot"
    _check_entries("masks", (owner, "symbol"), peaks, valid, rule)
    masks = masks[:, claimed.any(axis=0)]
    if ((masks == 0) | (masks == 1)).all():
        return np.ascontiguousarray(masks.real, np.int64)
    # Adding zero changes −0.0 into 0.0, so that equal tables have equal bytes.
    return np.ascontiguousarray(masks.astype(np.complex128) + 0)


def _per_mask(rows: Any, name: str, sent: NDArray[np.bool_], most: int) -> NDArray[np.int64]:
    """A table with a number from 1 to `most` for each mask that is `sent`, and 0 elsewhere."""
    if not hasattr(rows, "__len__") or len(rows) != len(sent):
        raise SchemeError(f"{name} needs a list for each of the {len(sent)} transmit antennas")
    table = np.zeros(sent.shape)
    for antenna, (row, count) in enumerate(zip(rows, sent.sum(axis=1), strict=True)):
        numbers = as_table([row], name, ("transmit antennas", "masks"))[0]
        if numbers.size < count or numbers[count:].any():
            raise SchemeError(
                f"{name}: antenna {antenna + 1} has {count} masks, but {numbers.size} entries"
            )
        table[antenna, :count] = numbers[:count]
    return _whole_numbers(name, ("antenna", "mask"), table, most, sent)


def _conjugated(values: ArrayLike, slots: int) -> NDArray[np.int64]:
    listed = as_table(values, "conjugated", ("slots",), "iuf")
    numbers = _whole_numbers("conjugated", ("entry",), listed, slots)
    distinct, counts = np.unique(numbers, return_counts=True)
    if (counts > 1).any():
        raise SchemeError(f"conjugated: slot {distinct[counts.argmax()]} is listed twice")
    return distinct


def _symbols(
    rows: Any, masks: NDArray[Any], to: NDArray[np.int64], combs: NDArray[np.int64]
) -> NDArray[np.int64]:
    """The symbol that each mask carries: as in `rows`, or else numbered by receiver and comb."""
    table = np.zeros_like(to) if rows is None else _per_mask(rows, "symbol", to > 0, MAX_SYMBOLS)
    for receiver, comb in set(zip(to[to > 0].tolist(), combs[to > 0].tolist(), strict=True)):
        group = (to == receiver) & (combs == comb)
        if rows is None:
            table[group] = np.arange(1, group.sum() + 1)
            continue
        on_comb = f" on comb {comb}" if combs.max() > 1 else ""
        for number in range(1, table[group].max() + 1):
            name = f"symbol: receiver {receiver}'s symbol {number}{on_comb}"
            copies = (masks[group & (table == number)] != 0).sum(axis=0)
            if not copies.any():
                raise SchemeError(f"{name} is in no mask; number the symbols from 1, with no gaps")
            if copies.max() > 1:
                raise SchemeError(
                    f"{name} is in {copies.max()} masks in slot {copies.argmax() + 1}; a symbol "
                    "may be sent by only one antenna in each slot"
                )
    return table

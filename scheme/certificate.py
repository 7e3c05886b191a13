"""What a scheme achieves on generic channels, by rank, and the published limits on its DoF."""

import cmath
import logging
import random
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheme.tables import Scheme, SchemeError

ORDER = 64 * 9 * 5 * 7 * 11 * 13
"""Ranks are exact in a prime field with a root of unity of this order, which every number up to 16
divides, as do 32 and 64. Sums and products of fractions, of j and of the entries of a DFT matrix
obey the same equations there as among the complex numbers."""

PRIME = 799_840_093_661 * ORDER + 1
ROOT = pow(19, (PRIME - 1) // ORDER, PRIME)
"""Stands for exp(2πj / ORDER). The powers of 19 run through the whole field."""

# A float is taken for a fraction with a denominator up to D if it lies within ε of it. An
# irrational number does so by chance with a probability of about D²·ε, here 1e-6.
_LARGEST_DENOMINATOR = 10_000
_ROUNDING = 1e-14
_WRITTEN_DIGITS = 9

NEGLIGIBLE = 1e-6
"""A singular value of unit columns below this counts as zero: 120 dB down, beyond any radio."""

_SLOW_ENTRIES = 2**22
"""Matrix entries over all receivers, from which a certificate takes seconds."""

_LinkIndices = tuple[NDArray[np.int64], NDArray[np.int64]]
"""The transmit antenna of each weight, (streams, m), and the mode in each slot, (m,), from 0."""

_log = logging.getLogger("scheme")


@dataclass(frozen=True)
class Certificate:
    """A scheme's figures on generic channels.

    `clean_dimensions[k]` is rank[desired | interference] − rank[interference] at receiver k, and
    `dof` is their sum over the slots. `separable[k][d]` says whether receiver k can zero-force its
    symbol d on its own. `zf_dof` counts those, and is the slope that a linear receiver measures.
    A `decodable` scheme has every symbol separable. A symbol that a user does not have is not.
    With combs, dimensions and symbols are those of all combs, one comb after another, and the DoF
    are the mean over the combs.

    The ranks are `exact` where the weights allow it, and otherwise counted from singular values.
    """

    clean_dimensions: tuple[int, ...]
    dof: Fraction
    decodable: bool
    separable: tuple[tuple[bool, ...], ...]
    zf_dof: Fraction
    exact: bool = True

    @property
    def separable_streams(self) -> tuple[int, ...]:
        """How many of its symbols each receiver can zero-force."""
        return tuple(sum(streams) for streams in self.separable)


@lru_cache(maxsize=32)
def certify(scheme: Scheme) -> Certificate:
    """Rank every receiver's matrix, with seeded random gains."""
    carried = scheme.streams.carried
    clean, separable = np.zeros(scheme.users, int), np.zeros_like(carried)
    exact = True
    for comb, sent in enumerate(carried):
        masks, antennas = (
            table[comb][sent] for table in (scheme.streams.weights, scheme.gain_indices)
        )
        receivers, symbols = sent.nonzero()
        in_prime_field = _in_field(masks)
        exact &= in_prime_field is not None
        for receiver in np.unique(receivers).tolist():
            if scheme.users * masks.size > _SLOW_ENTRIES:
                _log.info("Certifying receiver %d of %d.", receiver + 1, scheme.users)
            desired, links = receivers == receiver, (antennas, scheme.modes[receiver] - 1)
            if in_prime_field is None:
                dimensions, alone = _by_singular_values(masks, links, desired, receiver)
            else:
                dimensions, alone = _exactly(in_prime_field, links, desired, receiver)
            clean[receiver] += dimensions
            separable[comb, receiver, symbols[desired]] = alone
    uses = scheme.slots * scheme.comb_count
    return Certificate(
        clean_dimensions=tuple(clean.tolist()),
        dof=Fraction(int(clean.sum()), uses),
        decodable=bool(clean.sum() == carried.sum()),
        separable=tuple(map(tuple, np.hstack(list(separable)).tolist())),
        zf_dof=Fraction(int(separable.sum()), uses),
        exact=exact,
    )


def losses(scheme: Scheme) -> list[str]:
    """One sentence for each receiver that cannot decode all its symbols."""
    certificate = certify(scheme)
    sentences = []
    for receiver, carried in enumerate(np.hstack(list(scheme.streams.carried))):
        separable, count = np.array(certificate.separable[receiver])[carried], carried.sum()
        if lost := [str(d + 1) for d in np.flatnonzero(~separable)]:
            sentences.append(
                f"Receiver {receiver + 1} loses {count - certificate.clean_dimensions[receiver]} "
                f"of {count} dimension{'s' if count > 1 else ''}, and cannot zero-force "
                f"its {'symbol' if len(lost) == 1 else 'symbols'} {', '.join(lost)}."
            )
    return sentences


class Limit(NamedTuple):
    """The most DoF that a blind scheme can have, the schemes that it `covers`, and its `source`."""

    dof: Fraction
    covers: str
    source: str


def best_known_limit(scheme: Scheme) -> Limit | None:
    """The limit for the scheme's network, or None if it is neither of the two that have one."""
    users, antennas = scheme.users, scheme.transmit_antennas
    if scheme.is_interference_channel:
        modes = max(scheme.mode_count, 2)
        # l users share each mask, which takes l modes.
        dof = max(bound(users, sharing) for sharing in range(1, min(modes, users) + 1))
        covers = f"linear schemes with {modes} modes on this interference channel"
        return Limit(dof, covers, "Johnny and Aref's formula, arXiv 1602.03328, up to the modes")
    if scheme.wanted.all():
        dof = Fraction(antennas * users, antennas + users - 1)
        source = "Cadambe and Jafar, arXiv 0711.2824; reached blindly in arXiv 1002.2720"
        return Limit(dof, "this network, if its antennas share no data", source)
    return None


def bound(users: int, sharing: int = 2) -> Fraction:
    """K·l / (l² − l + K): the most DoF where l = `sharing` users share each mask.

    At l = 2 it is 2K / (K + 2), which `paired` reaches, and `grouped` reaches it for larger l. It
    corrects Alaa and Ismail's eq. 14, as docs/schemes.md explains.
    """
    if not 1 <= sharing <= users:
        raise SchemeError(f"a mask is shared by 1 to {users} users, not {sharing}")
    return Fraction(users * sharing, sharing * sharing - sharing + users)


def _exactly(
    masks: NDArray[np.int64], links: _LinkIndices, desired: NDArray[np.bool_], seed: int
) -> tuple[int, list[bool]]:
    """A receiver's clean dimensions, and which of its symbols are separable.

    `masks` is (streams, m), and `desired` marks the receiver's own. In the reduced row echelon
    form of [interference | desired], each row whose pivot lies among the desired columns is an
    equation free of interference. One with no other entry gives a symbol.

    Random gains give a rank below the generic one only at a root of a minor, a polynomial of degree
    at most m. By the Schwartz–Zippel lemma that has probability m / PRIME, under 1e-15.
    """
    from flint import nmod_mat

    draw = random.Random(seed)
    shape = [indices.max() + 1 for indices in links]
    gains = np.reshape([draw.randrange(1, PRIME) for _ in np.ndindex(*shape)], shape)
    if masks.max() > 1:
        gains = gains.astype(object)  # The products outgrow 64 bits.
    received = (gains[links] * masks)[np.argsort(desired, kind="stable")].T

    # In a crowded scheme a part of the interference already fills every slot, and nothing is clean.
    (slots, columns), first_desired = received.shape, int((~desired).sum())
    part = received[:, : first_desired : max(1, first_desired // (slots + slots // 8))]
    if 2 * part.shape[1] <= first_desired and nmod_mat(part.tolist(), PRIME).rank() == slots:
        return 0, [False] * (columns - first_desired)

    echelon, rank = nmod_mat(received.tolist(), PRIME).rref()
    equations = []
    for row in reversed(range(rank)):
        entries = [column for column in range(row, columns) if int(echelon[row, column])]
        if entries[0] < first_desired:
            break
        equations.append(entries)
    return len(equations), [[own] in equations for own in range(first_desired, columns)]


def _by_singular_values(
    masks: NDArray[Any], links: _LinkIndices, desired: NDArray[np.bool_], seed: int
) -> tuple[int, list[bool]]:
    """The same in floating point, from the desired columns with the interference projected out."""
    cycles = np.random.default_rng(seed).random([indices.max() + 1 for indices in links])
    received = (np.exp(2j * np.pi * cycles)[links] * masks).T
    received /= np.linalg.norm(received, axis=0)
    directions, sizes, _ = np.linalg.svd(received[:, ~desired], full_matrices=False)
    spanned = directions[:, sizes > NEGLIGIBLE]
    left = received[:, desired] - spanned @ (spanned.conj().T @ received[:, desired])

    def rank(columns: NDArray[Any]) -> int:
        return int((np.linalg.svd(columns, compute_uv=False) > NEGLIGIBLE).sum())

    clean = rank(left)
    return clean, [rank(np.delete(left, d, axis=1)) < clean for d in range(left.shape[1])]


def _in_field(masks: NDArray[Any]) -> NDArray[np.int64] | None:
    """`masks` (streams, m) in the field, or None if some weight is not a number known exactly.

    A factor common to a whole mask or a whole slot, such as 1/√2, changes no rank, and may be taken
    out.
    """
    if masks.dtype.kind == "i":
        return masks
    largest = np.abs(masks).max(axis=0)
    exact = _exact_rows(masks)
    return _exact_rows(masks / np.where(largest, largest, 1)) if exact is None else exact


def _exact_rows(masks: NDArray[np.complex128]) -> NDArray[np.int64] | None:
    rows = []
    for mask in masks:
        row = _exact_row(mask) or _exact_row(mask / mask[np.abs(mask).argmax()])
        if row is None:
            return None
        rows.append(row)
    return np.array(rows, np.int64)


def _exact_row(mask: NDArray[np.complex128]) -> list[int | None] | None:
    error = _ROUNDING * float(np.abs(mask).max())
    images = {weight: _exact(weight, error) for weight in set(mask.tolist())}
    return None if None in images.values() else [images[weight] for weight in mask.tolist()]


def _exact(weight: complex, error: float) -> int | None:
    """a + b·j, or r·exp(2πj·k / ORDER), for fractions a, b and r."""
    real, imaginary = _fraction(weight.real, error), _fraction(weight.imag, error)
    if real is not None and imaginary is not None:
        return (real + imaginary * pow(ROOT, ORDER // 4, PRIME)) % PRIME
    steps = round(cmath.phase(weight) / cmath.tau * ORDER)
    size = _fraction(abs(weight), error)
    if size is None or abs(weight - cmath.rect(abs(weight), cmath.tau * steps / ORDER)) > error:
        return None
    return size * pow(ROOT, steps % ORDER, PRIME) % PRIME


def _fraction(value: float, error: float) -> int | None:
    """A simple fraction, or a decimal short enough to have been typed."""
    near = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(near - value) > min(error, 1e-12):
        near = Fraction(f"{value:.{_WRITTEN_DIGITS}g}")
        if float(near) != value:
            return None
    return near.numerator * pow(near.denominator, -1, PRIME) % PRIME

"""How far apart the measured channels of two placements are, whatever the radios' phases."""

import numpy as np
import scipy.special
from numpy.typing import NDArray

from radio.arrays import Complex, Real, power
from testbed.measurement.intervals import FALSE_ALARM, MIN_PLACEMENTS

NEARLY_SAME = 0.2
"""Independent Rayleigh draws lie about 0.75 apart, and repeats at an SNR of 40 dB about 0.02."""

MOST_REPEATED = 0.05
"""Up to this share of repeated placements narrows an interval by no more than about as much."""

_SUBCARRIERS = slice(6, None, 13)


def channel_distances(first: Complex, second: Complex) -> Real:
    """(first's placements, second's), from 0 to 1. Both arrays are as `Run.channels`.

    A link's phase follows the oscillators, so links are compared by R = h·hᴴ, where h holds the
    modes' gains. The distance is the links' mean of ‖R − R′‖ / (‖R‖ + ‖R′‖).
    """
    total = np.zeros((len(first), len(second)))
    for a, b in zip(_outer_products(first), _outer_products(second), strict=True):
        square_a, square_b = power(a).sum(axis=1)[:, None], power(b).sum(axis=1)
        apart = (square_a + square_b - 2 * (a @ b.conj().T).real).clip(0)
        total += np.sqrt(apart) / (np.sqrt(square_a) + np.sqrt(square_b) + 1e-30)
    return total / np.prod(first.shape[1:3])


def distances_to_earlier(channels: Complex) -> Real:
    """How far each placement's channels lie from those of the nearest earlier one."""
    distances = channel_distances(channels, channels)
    return np.array([row[:n].min(initial=np.inf) for n, row in enumerate(distances)])


def repeats(channels: Complex) -> int:
    """How many placements repeat an earlier one, or 0 if independent draws could look so alike.

    Of two Rayleigh draws of a link's power, |p − p′| / (p + p′) is uniform from 0 to 1, and the
    link's distance is no less. So the mean over n links is below d with a probability of at most
    (n·d)ⁿ / n!, and the number of pairs that come so near is about Poisson-distributed.
    """
    if (count := len(channels)) < MIN_PLACEMENTS:
        return 0
    nearest = np.sort(distances_to_earlier(channels)[1:])
    near, links = nearest[nearest < NEARLY_SAME] + 1e-12, np.prod(channels.shape[1:3])
    chance = np.exp(links * np.log(links * near) - scipy.special.gammaln(links + 1))
    expected = chance * count * (count - 1) / 2
    at_least_so_many = scipy.special.gammainc(np.arange(1, near.size + 1), expected)
    unlikely = near.size > MOST_REPEATED * count and at_least_so_many.min() < FALSE_ALARM / count
    return near.size if unlikely else 0


def shared_placements(first: Complex, second: Complex) -> int:
    """How many placements two runs have in common, on the links and modes that both measured.

    Each placement is scaled to unit power, so the runs may differ in their SNR.
    """
    same = _same(first, second)
    return int(min(same.any(axis=0).sum(), same.any(axis=1).sum()))


def same_in_order(first: Complex, second: Complex) -> bool:
    """Whether each placement has the channels of the other run's in its place, whatever the SNR."""
    pairs = zip(first[:, None], second[:, None], strict=False)
    return len(first) == len(second) and all(_same(*pair).item() for pair in pairs)


def common_part(first: Complex, second: Complex) -> tuple[Complex, Complex]:
    """Both arrays, on the links and modes that both have."""
    common = (slice(None), *map(slice, np.minimum(first.shape[1:], second.shape[1:])))
    return first[common], second[common]


def _same(first: Complex, second: Complex) -> NDArray[np.bool_]:
    a, b = (
        h / np.sqrt(power(h).mean(axis=(1, 2, 3, 4), keepdims=True) + 1e-30)
        for h in common_part(first, second)
    )
    return channel_distances(a, b) < NEARLY_SAME


def receiver_distance(first: Complex, second: Complex) -> float:
    """The same distance for one receiver's (antennas, modes, 52), with all links in one R.

    A faded link, whose estimate is mostly noise, then counts for little.
    """
    a, b = _outer_products(np.array([first, second])[:, None]).swapaxes(0, 1)
    return float(np.linalg.norm(a - b) / (np.linalg.norm(a) + np.linalg.norm(b) + 1e-30))


def _outer_products(channels: Complex) -> Complex:
    """(links, placements, the entries of R on four subcarriers)."""
    h = channels[..., _SUBCARRIERS].astype(complex)
    products = np.einsum("pkims,pkins->kipmns", h, h.conj())
    return np.asarray(products.reshape(h.shape[1] * h.shape[2], len(h), -1))

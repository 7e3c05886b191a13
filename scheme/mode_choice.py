"""Which of an antenna's modes should play a scheme's. Each receiver decides alone."""

from itertools import permutations

import numpy as np

from scheme.equalisers import EqualiserKind, Indices, Matrices
from scheme.rates import Errors, stream_sinrs
from scheme.tables import Scheme


def best_modes(
    scheme: Scheme, receiver: int, channels: Matrices, error_level: float, kind: EqualiserKind
) -> Indices:
    """(placements, the scheme's modes): `choose_modes` for each of several placements."""
    placements, subcarriers, antennas, modes = channels.shape
    options = np.array(list(permutations(range(modes), scheme.mode_count)))
    draws = channels.reshape(-1, antennas, modes)
    rates = stream_sinrs(scheme, receiver, draws, kind, Errors(error_level), played=options).rates
    return np.asarray(options[rates.reshape(-1, placements, subcarriers).sum(axis=2).argmax(0)] + 1)


def choose_modes(
    scheme: Scheme,
    receiver: int,
    channels: Matrices,
    error_level: float = 0.0,
    kind: EqualiserKind = "zf",
) -> tuple[int, ...]:
    """The antenna's modes, from 1, that give the highest rate as the scheme's mode 1, 2, ….

    `channels` is (subcarriers, transmit antennas, modes). The rest is as for `user_rate`.
    """
    return tuple(best_modes(scheme, receiver, channels[None], error_level, kind)[0].tolist())

"""The symbol-level model on a bench's channels: what each curve carries, and in which modes.

`channels` is always (placements, users, transmit antennas, modes, subcarriers), where |h|² is the
SNR at full power. Rates are means over the subcarriers. `modes` is (placements, users, the curve's
modes), from 1, and its last axis is empty if the receivers do not choose.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from radio.arrays import Complex, Real, Whole, power
from radio.frame.qam import Constellation
from scheme import Scheme
from scheme.rates import NO_ERRORS, Errors, StreamSinrs, best_modes, cancelled_before, stream_sinrs
from testbed.config.curves import LIMIT, Curve
from testbed.config.plan import Plan


class Calculated(NamedTuple):
    """`rates` is (placements, powers, users), and `ber` is (placements, powers)."""

    rates: Real
    ber: Real
    modes: Whole


def calculate_curve(
    plan: Plan, curve: Curve, channels: Complex, power_db: ArrayLike, errors: Errors
) -> Calculated:
    """One curve on radios with these errors, in the modes that its receivers would choose."""
    modes = choose_modes(plan, curve, channels, errors.level)
    constellation = Constellation(plan.bench.experiment.modulation)
    rates, wrong, sent = [], [], 0.0
    for user in range(plan.users):
        arguments = user, channels, power_db, errors, modes
        sinr, shares = streams = _streams(curve, *arguments)
        ber = constellation.error_rate(sinr)
        cancels = curve.equaliser == "sic" and curve.name != LIMIT
        if cancels and (pairs := cancelled_before(curve.scheme, user)):
            # What cancelling adds to an SINR is what a wrong decision puts back.
            linear = _streams(replace(curve, equaliser="mmse"), *arguments).sinr
            relief = (1 / (1 + linear) - 1 / (1 + sinr)).clip(0) * (1 + 1 / (sinr + 1e-30)) ** 2
            for later, earlier in pairs:
                coupling = relief[:, later] * (1 + sinr[:, earlier])
                ber[:, later] = constellation.error_rate_after(
                    sinr[:, later], ber[:, earlier], coupling
                )
        rates.append(_by_placement(streams.rates, channels))
        wrong.append(_by_placement(shares @ ber, channels))
        sent += shares.sum()
    return Calculated(np.stack(rates, axis=-1), np.sum(wrong, axis=0) / sent, modes)


def user_rates(
    curve: Curve,
    channels: Complex,
    power_db: ArrayLike,
    errors: Errors = NO_ERRORS,
    modes: Whole | None = None,
) -> Real:
    """(placements, powers, users). Like a measured rate, it counts streams that ZF cannot part."""
    users = range(curve.scheme.users)
    streams = (_streams(curve, user, channels, power_db, errors, modes) for user in users)
    return np.stack([_by_placement(each.rates, channels) for each in streams], axis=-1)


def choose_modes(plan: Plan, curve: Curve, channels: Complex, error_level: float) -> Whole:
    """Each receiver's choice, made as a node makes it."""
    if not plan.bench.experiment.choose_modes:
        return np.zeros((len(channels), plan.users, 0), int)
    if curve.name == LIMIT:
        return strongest_modes(channels, curve.scheme)
    chosen = []
    for user in range(plan.users):
        own = np.moveaxis(channels[:, user], -1, 1)
        back_off = plan.choice_power(power(own).mean(axis=(1, 2, 3), keepdims=True))
        scaled = np.asarray(own * np.sqrt(back_off), complex)
        chosen.append(best_modes(curve.scheme, user, scaled, error_level, curve.equaliser))
    return np.stack(chosen, axis=1)


def strongest_modes(channels: Complex, scheme: Scheme) -> Whole:
    """(placements, users, 1): the mode in which the wanted links together are strongest."""
    levels = np.einsum("pkims,ki->pkms", power(channels), scheme.wanted)
    return np.asarray(np.log1p(levels).mean(axis=-1).argmax(axis=-1)[..., None] + 1)


def _streams(
    curve: Curve,
    user: int,
    channels: Complex,
    power_db: ArrayLike,
    errors: Errors,
    modes: Whole | None,
) -> StreamSinrs:
    """One user's streams, with a case for each power and a draw for each subcarrier."""
    amplitudes, scheme = 10 ** (np.asarray(power_db, float) / 20), curve.scheme
    own = np.moveaxis(channels[:, user], -1, 1)
    if modes is not None and modes.size:
        own = np.take_along_axis(own, modes[:, user, None, None] - 1, axis=3)
    draws = np.asarray(own.reshape(-1, *own.shape[2:]), complex)
    if curve.name == LIMIT:  # One user at a time gets the power of all its transmit antennas.
        snr = np.outer(amplitudes**2, power(draws[..., 0]) @ scheme.wanted[user])[:, None]
        return StreamSinrs(snr / (1 + errors.level * snr), np.array([1 / scheme.users]))
    return stream_sinrs(scheme, user, draws, curve.equaliser, errors, amplitudes)


def _by_placement(values: Real, channels: Complex) -> Real:
    """From (powers, draws) to (placements, powers)."""
    return np.asarray(values.reshape(len(values), len(channels), -1).mean(axis=2).T)

"""The symbol-level model on a bench's channels: what each curve carries, and in which modes.

`channels` is always (placements, users, transmit antennas, modes, subcarriers), where |h|² is the
SNR at full power. Rates are means over the subcarriers.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from radio.arrays import Complex, Real, Whole, power
from scheme import Scheme
from scheme.mode_choice import best_modes
from scheme.rates import NO_ERRORS, Errors, StreamSinrs, stream_sinrs
from testbed.config.curves import Curve
from testbed.config.plan import Plan
from testbed.measurement.results import CurveResults, Results


def user_rates(
    curve: Curve,
    channels: Complex,
    power_db: ArrayLike,
    errors: Errors = NO_ERRORS,
    modes: Whole | None = None,
) -> Real:
    """(placements, powers, users), in any chosen `modes`, which are as in `CurveResults`.

    Like a measured rate, it counts every stream, also one that cannot be zero-forced.
    """
    streams = _streams(curve, channels, power_db, errors, modes)
    return np.stack([_by_placement(each.rates, channels) for each in streams], axis=-1)


def chosen_modes(plan: Plan, curve: Curve, channels: Complex, error_level: float) -> Whole:
    """Each receiver's choice, made as a node makes it, or an empty array if there is no choice."""
    if not plan.bench.experiment.choose_modes:
        return np.zeros((len(channels), plan.users, 0), np.int8)
    chosen = []
    for user in range(plan.users):
        own = np.moveaxis(channels[:, user], -1, 1)
        back_off = plan.choice_power(power(own).mean(axis=(1, 2, 3), keepdims=True))
        scaled = np.asarray(own * np.sqrt(back_off), complex)
        chosen.append(best_modes(curve.scheme, user, scaled, error_level, curve.equaliser))
    return np.stack(chosen, axis=1).astype(np.int8)


def calculated_results(plan: Plan, channels: Complex, errors: Errors) -> Results:
    """Every curve of a bench whose radios have these errors.

    Ideal rates would double the work, so they take an eighth of the placements, or at least 100.
    """
    ideal_placements = max(len(channels) // 8, 100)
    power_db, error_rate = plan.waveform.power_db, plan.waveform.constellation.error_rate
    curves = []
    for curve in plan.curves:
        modes = chosen_modes(plan, curve, channels, errors.level)
        rates, wrong, sent = [], [], 0.0
        for streams in _streams(curve, channels, power_db, errors, modes):
            rates.append(_by_placement(streams.rates, channels))
            wrong.append(_by_placement(streams.shares @ error_rate(streams.sinr), channels))
            sent += streams.shares.sum()
        by_user, bit_errors = np.stack(rates, axis=-1), np.sum(wrong, axis=0)
        ideal, some = np.full_like(bit_errors, np.nan), slice(ideal_placements)
        ideal[some] = user_rates(curve, channels[some], power_db, modes=modes[some]).sum(axis=2)
        bits = np.full_like(bit_errors, sent)
        curves.append(CurveResults(by_user, ideal, bit_errors, bits, modes))
    snr = np.outer(power(channels).mean(axis=(1, 2, 3, 4)), 10 ** (np.array(power_db) / 10))
    return with_references(plan, curves, snr, channels, errors.level)


def with_references(
    plan: Plan, curves: Sequence[CurveResults], snr: Real, channels: Complex, error_level: float
) -> Results:
    """Adds the rates that are always calculated, since no curve measures them."""
    strongest: Real = np.zeros((len(channels), 0))
    still = strongest
    if "tdma" in plan.bench.experiment.baselines:
        tdma = plan.curves[plan.curve_index("tdma")]
        modes = strongest_modes(channels, tdma.scheme)
        strongest = user_rates(tdma, channels, plan.waveform.power_db, modes=modes).sum(axis=2)
    if plan.scheme.wanted.sum(axis=1).max() > 2:
        still = _still_rates(plan, channels, error_level)
    return Results(list(curves), snr, strongest, still)


def strongest_modes(channels: Complex, scheme: Scheme) -> Whole:
    """(placements, users, 1): the mode, from 1, in which the wanted links are strongest."""
    levels = np.einsum("pkims,ki->pkm", power(channels), scheme.wanted)
    return np.asarray(levels.argmax(axis=-1)[..., None] + 1)


def _still_rates(plan: Plan, channels: Complex, error_level: float) -> Real:
    """One user at a time gets log₂(1 + SINR), with the power of all its transmit antennas."""
    powers = 10 ** (np.array(plan.waveform.power_db) / 10)
    levels = np.einsum("pkims,ki->pkms", power(channels), plan.scheme.wanted)
    snr = levels[:, None] * powers[:, None, None, None]
    by_mode = np.log2(1 + snr / (1 + error_level * snr)).mean(axis=-1)
    choosing = plan.bench.experiment.choose_modes
    return np.asarray((by_mode.max(axis=-1) if choosing else by_mode[..., 0]).mean(axis=-1))


def _streams(
    curve: Curve, channels: Complex, power_db: ArrayLike, errors: Errors, modes: Whole | None
) -> Iterator[StreamSinrs]:
    """Each user's streams, with a case for each power and a draw for each subcarrier."""
    amplitudes = 10 ** (np.asarray(power_db, float) / 20)
    for user in range(channels.shape[1]):
        own = np.moveaxis(channels[:, user], -1, 1)
        if modes is not None and modes.size:
            own = np.take_along_axis(own, modes[:, user, None, None] - 1, axis=3)
        draws = np.asarray(own.reshape(-1, *own.shape[2:]), complex)
        yield stream_sinrs(curve.scheme, user, draws, curve.equaliser, errors, amplitudes)


def _by_placement(values: Real, channels: Complex) -> Real:
    """From (powers, draws) to (placements, powers)."""
    return np.asarray(values.reshape(len(values), len(channels), -1).mean(axis=2).T)

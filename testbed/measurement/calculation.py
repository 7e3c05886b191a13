"""Fills in results by the symbol-level model: a whole bench, or the curves that a run omitted."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from radio.arrays import Complex, Real, power
from radio.frame.ofdm import SUBCARRIERS
from scheme.rates import Errors
from testbed.backends import CALCULATED
from testbed.backends.calculated import ChannelSource
from testbed.config.curves import Curve
from testbed.config.run_plan import RunPlan
from testbed.control.placements import carrier_at
from testbed.errors import InputError
from testbed.measurement import model
from testbed.measurement.results import (
    chosen_modes,
    empty_results,
    from_arrays,
    result_bytes,
    values,
)

KEPT_CHANNELS = 100
"""So many placements keep their channels, for the findings and for pairing with other runs."""

_BATCH_PLACEMENTS, _BATCH_VALUES = 2000, 1_200_000
"""A batch has at most so many placements, and about so many gains or SINRs in one array."""

_LONG_BLOCK, _LEAST_PART = 16, 32


def check_calculable(plan: RunPlan) -> None:
    """Refuse a bench whose answer the model would get wrong, or whose results fit in no memory."""
    if unmodelled := ChannelSource(plan).unmodelled():
        key, reason = next(iter(unmodelled.items()))
        raise InputError(
            f"{plan.bench.name}: {key}: a calculation does not model {reason}, which would change "
            "the answer. Use `bia run`, or change that key."
        )
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if result_bytes(plan) > memory_bytes / 3:
        raise InputError(
            f"{plan.bench.name}: the results would take {result_bytes(plan) / 1e9:.1f} GB, too "
            "much for this computer. Lower experiment.placements, or take fewer powers."
        )


def calculated_results(plan: RunPlan, advance: Callable[[int], object] = int) -> xr.Dataset:
    """Every curve of a bench. `advance` is told the size of each batch of placements when done."""
    source, count = ChannelSource(plan), plan.bench.experiment.placements
    kept = _responses(plan, source, range(count)[:KEPT_CHANNELS], SUBCARRIERS.astype(float))
    results = empty_results(plan, range(count), kept, CALCULATED, "f4")
    _calculate(plan, source, results, plan.all_curves, advance)
    return results


def stored_results(plan: RunPlan, arrays: Mapping[str, NDArray[Any]]) -> xr.Dataset:
    """The results in `rates.npz`. Any baseline that it lacks is calculated on the same channels."""
    results, stored = from_arrays(plan, arrays, CALCULATED), arrays["curves"].tolist()
    if missing := [curve for curve in plan.all_curves if curve.name not in stored]:
        _calculate(plan, ChannelSource(plan), results, missing)
    return results


def fill_in(
    plan: RunPlan, results: xr.Dataset, curves: Iterable[Curve], channels: Complex, errors: Errors
) -> None:
    """Calculate these curves' rates, bit error rates and modes, with a channel for each row."""
    for curve in curves:
        found = model.calculate_curve(plan, curve, channels, results["power_db"].data, errors)
        values(results, "rate", curve.name)[:] = found.rates
        values(results, "ber", curve.name)[:] = found.ber
        values(results, "modes", curve.name)[..., : found.modes.shape[2]] = found.modes


def fill_in_ideal(
    plan: RunPlan, results: xr.Dataset, curves: Iterable[Curve], channels: Complex
) -> None:
    """Calculate the rates without errors, in the modes that the results hold."""
    power_db = results["power_db"].data
    for curve in curves:
        rates = model.user_rates(curve, channels, power_db, modes=chosen_modes(results, curve))
        values(results, "ideal_sum_rate", curve.name)[:] = rates.sum(axis=2)
        if curve.name == "tdma":
            if not plan.bench.experiment.choose_modes:
                modes = model.strongest_modes(channels, curve.scheme)
                rates = model.user_rates(curve, channels, power_db, modes=modes)
            results["strongest_tdma"].data[:] = rates.sum(axis=2)


def _calculate(
    plan: RunPlan,
    source: ChannelSource,
    results: xr.Dataset,
    curves: Sequence[Curve],
    advance: Callable[[int], object] = int,
) -> None:
    """Ideal rates would double the work, so they take an eighth of the placements, or at least 100.

    Long blocks spend their time in compiled code, so each core then takes a part of every batch.
    """
    kept, powers = results["channel"].data, 10 ** (results["power_db"].data / 10)
    subcarriers, count = source.sampled_subcarriers(kept), results.sizes["placement"]
    widest = max(kept[0, ..., 0].size, powers.size * plan.users) * subcarriers.size
    size = int(np.clip(_BATCH_VALUES // widest, 1, _BATCH_PLACEMENTS))
    long_blocks = any(curve.scheme.slots > _LONG_BLOCK for curve in curves)
    threads = len(os.sched_getaffinity(0)) if long_blocks else 1

    def fill(start: int, channels: Complex) -> None:
        part = results.isel(placement=slice(start, start + len(channels)))
        part["snr"].data[:] = np.outer(power(channels).mean(axis=(1, 2, 3, 4)), powers)
        fill_in(plan, part, curves, channels, source.errors)
        if (ideal := max(count // 8, 100) - start) > 0:
            fill_in_ideal(plan, part.isel(placement=slice(ideal)), curves, channels[:ideal])

    with ThreadPoolExecutor(threads) as pool:
        for start in range(0, count, size):
            channels = _responses(plan, source, range(count)[start : start + size], subcarriers)
            step = max(-(-len(channels) // threads), _LEAST_PART)
            starts = range(0, len(channels), step)
            list(
                pool.map(
                    fill, (start + n for n in starts), (channels[n : n + step] for n in starts)
                )
            )
            advance(len(channels))


def _responses(plan: RunPlan, source: ChannelSource, numbers: range, subcarriers: Real) -> Complex:
    moves = plan.bench.experiment.move != "hop"
    places = ((n * moves, carrier_at(plan, n) - plan.carrier_hz) for n in numbers)
    return source.responses(places, subcarriers)

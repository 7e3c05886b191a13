"""Calculates a bench at symbol level, in batches of placements."""

from collections.abc import Callable

import numpy as np

from radio.arrays import Complex, Real
from radio.frame.ofdm import SUBCARRIERS
from testbed.backends.calculated import ChannelSource, hardware_errors, sampled_subcarriers
from testbed.config.run_plan import RunPlan
from testbed.control.placements import carrier_at
from testbed.measurement.model import calculated_results
from testbed.storage.calculation import Arrays

KEPT_CHANNELS = 100
"""So many placements keep their channels, for the findings and for pairing with other runs."""

_BATCH_PLACEMENTS, _BATCH_GAINS = 2000, 1_200_000
"""A batch has at most so many placements, and about so many gains, which bounds the memory."""


def calculated_arrays(plan: RunPlan, advance: Callable[[int], object] = int) -> Arrays:
    """What `rates.npz` holds. `advance` is told the size of each batch of placements when done."""
    source, errors, experiment = ChannelSource(plan), hardware_errors(plan), plan.bench.experiment
    count, moves = experiment.placements, experiment.move != "hop"

    def responses(numbers: range, subcarriers: Real) -> Complex:
        places = ((n * moves, carrier_at(plan, n) - plan.carrier_hz) for n in numbers)
        return source.responses(places, subcarriers)

    kept = responses(range(count)[:KEPT_CHANNELS], SUBCARRIERS.astype(float))
    subcarriers = sampled_subcarriers(kept)
    size = min(_BATCH_GAINS // (kept[0, ..., 0].size * subcarriers.size), _BATCH_PLACEMENTS)
    arrays: Arrays = {"channels": kept.astype(np.complex64)}
    for start in range(0, count, size):
        numbers = range(count)[start : start + size]
        batch = calculated_results(plan, responses(numbers, subcarriers), errors)
        for name, part in batch.arrays().items():
            if name not in arrays:
                kind = np.float32 if part.dtype.kind == "f" else part.dtype
                arrays[name] = np.empty((count, *part.shape[1:]), kind)
            arrays[name][start : start + size] = part
        advance(len(numbers))
    return arrays

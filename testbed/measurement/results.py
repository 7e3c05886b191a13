"""The labelled results that a run, a replay and a calculation all produce: an xarray `Dataset`.

| variable | dimensions | holds |
| `rate` | curve, placement, power_db, user | bit per slot and subcarrier |
| `ideal_sum_rate` | curve, placement, power_db | the sum rate without estimation or radio errors |
| `ber` | curve, placement, power_db | the uncoded bit error rate |
| `snr` | placement, power_db | the mean SNR of one link, as a ratio |
| `strongest_tdma` | placement, power_db | TDMA's ideal sum rate in each receiver's best mode |
| `frames`, `frames_lost` | curve | how many were sent, and lost |
| `delivered` | curve | the share of the air time that is not charged to losses |
| `modes` | curve, placement, user, role | the mode, from 1, that played each role; 0 for none |
| `channel` | kept, user, transmit_antenna, mode, subcarrier | the first placements' responses |

Placements and users count from 1. A value that a calculation skipped to save time is NaN.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from radio.arrays import Complex, Real, Whole
from radio.frame.ofdm import SUBCARRIERS
from testbed.config.curves import Curve
from testbed.config.plan import Plan

Arrays = dict[str, NDArray[Any]]

_POINTS = ("curve", "placement", "power_db")
_CHANNEL = ("kept", "user", "transmit_antenna", "mode", "subcarrier")
_STORED = {"rates": "rate", "ideal": "ideal_sum_rate", "bit_errors": "ber"}
"""The variables that `rates.npz` holds for each curve, by their names there."""


def empty_results(
    plan: Plan, placements: Sequence[int], channels: Complex, evidence: str, kind: DTypeLike = float
) -> xr.Dataset:
    """Results to be filled in, for every curve of the plan and these placements (from 0)."""
    curves, power_db = plan.all_curves, list(plan.bench.experiment.power_db)
    points = len(curves), len(placements), len(power_db)
    roles = max(curve.scheme.mode_count for curve in curves)
    variables = {
        "rate": ((*_POINTS, "user"), np.zeros((*points, plan.users), kind)),
        "ideal_sum_rate": (_POINTS, np.full(points, np.nan, kind)),
        "ber": (_POINTS, np.zeros(points, kind)),
        "snr": (_POINTS[1:], np.zeros(points[1:], kind)),
        "strongest_tdma": (_POINTS[1:], np.full(points[1:], np.nan, kind)),
        "frames": ("curve", np.zeros(len(curves), int)),
        "frames_lost": ("curve", np.zeros(len(curves), int)),
        "delivered": ("curve", np.ones(len(curves))),
        "modes": ((*_POINTS[:2], "user", "role"), np.zeros((*points[:2], plan.users, roles), "i2")),
        "channel": (_CHANNEL, channels.astype(np.complex64, copy=False)),
    }
    coordinates = {
        "curve": [curve.name for curve in curves],
        "placement": np.asarray(placements, int) + 1,
        "power_db": power_db,
        "user": np.arange(plan.users) + 1,
        "subcarrier": SUBCARRIERS,
        "label": ("curve", [curve.label for curve in curves]),
        "omitted": ("curve", [curve in plan.omitted for curve in curves]),
        "hard_decisions": ("curve", np.zeros(len(curves), bool)),
    }
    return xr.Dataset(variables, coordinates, {"evidence": evidence})


def result_bytes(plan: Plan) -> int:
    """About how much memory a calculation's results take."""
    experiment = plan.bench.experiment
    per_point = len(plan.all_curves) * (plan.users + 2) + 2
    return 4 * per_point * experiment.placements * len(experiment.power_db)


def values(results: xr.Dataset, variable: str, curve: str) -> NDArray[Any]:
    """One curve's part of a variable, as a view that can be written to."""
    return np.asarray(results[variable].data[results.indexes["curve"].get_loc(curve)])


def sum_rates(results: xr.Dataset, curve: str, power: int | slice = slice(None)) -> Real:
    """(placements, powers), or (placements,) at the power of this index."""
    return np.asarray(np.einsum("...u->...", values(results, "rate", curve)[:, power], dtype=float))


def chosen_modes(results: xr.Dataset, curve: Curve) -> Whole:
    """(placements, users, the curve's modes). The last axis is empty if nobody chose."""
    modes = values(results, "modes", curve.name)[..., : curve.scheme.mode_count]
    return modes if modes.size and modes.all() else modes[..., :0]


def tidy(results: xr.Dataset) -> xr.Dataset:
    """What users get: the variables over curve, placement, power and user alone."""
    return results[["rate", "ideal_sum_rate", "ber", "snr"]]


def as_arrays(plan: Plan, results: xr.Dataset) -> Arrays:
    """A calculation's results under the names that they have in `rates.npz`."""
    arrays = {name: results[name].data for name in ("snr", "strongest_tdma")}
    arrays |= {"channels": results["channel"].data, "curves": results["curve"].data.astype(str)}
    for n, curve in enumerate(plan.all_curves):
        arrays |= {f"{key}_{n}": values(results, name, curve.name) for key, name in _STORED.items()}
        arrays[f"bits_{n}"] = np.broadcast_to(np.float32(1), arrays["snr"].shape)
        arrays[f"modes_{n}"] = chosen_modes(results, curve)
    return arrays


def from_arrays(plan: Plan, arrays: Mapping[str, NDArray[Any]], evidence: str) -> xr.Dataset:
    """The inverse of `as_arrays`. A curve of the plan that the arrays lack is left at zero."""
    results = empty_results(plan, range(len(arrays["snr"])), arrays["channels"], evidence, "f4")
    results["snr"].data[:] = arrays["snr"]
    if (strongest := arrays["strongest_tdma"]).size:
        results["strongest_tdma"].data[:] = strongest
    for n, curve in enumerate(arrays["curves"].tolist()):
        for key, name in _STORED.items():
            values(results, name, curve)[:] = arrays[f"{key}_{n}"]
        values(results, "ber", curve)[:] /= arrays[f"bits_{n}"]
        modes = arrays[f"modes_{n}"]
        values(results, "modes", curve)[..., : modes.shape[2]] = modes
    return results

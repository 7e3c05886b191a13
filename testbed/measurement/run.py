"""A run's results as arrays, for notebooks, the summary and the report."""

import contextlib
import json
import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from radio.arrays import Complex, Real, Whole
from scheme import Scheme
from testbed.config.bench import Bench
from testbed.config.run_plan import RunPlan
from testbed.measurement.summarising import Ending, summarise
from testbed.measurement.summary import Summary
from testbed.measurement.totals import Totals, stored_totals
from testbed.storage.run_folder import SUMMARY

_log = logging.getLogger("testbed")

_PER_POWER = ("power_db", "snr_db", "sum_rate", "net_sum_rate", "ideal_sum_rate", "ber")
_ENDS = ("sum_rate_low", "sum_rate_high")
COLUMNS = ("bench", "evidence", "curve", *_PER_POWER, "fitted", *_ENDS, "label")


@dataclass(frozen=True, eq=False)
class Run:
    """The results in a run folder. Only finished placements count.

    `summary` is what `summary.json` holds. `rates[curve]` is (placements, powers, users), in bit
    per slot and subcarrier, at the powers `power_db`. `channels` is (placements, receivers,
    transmit antennas, modes, 52 subcarriers) as measured, where |h|² is the SNR at full power.
    `modes[curve]` is (placements, users, the curve's modes): the antenna modes, from 1, that each
    receiver chose. It is empty in a run without `experiment.choose_modes`. A calculation keeps the
    `channels` of its first 100 placements only. `schemes[curve]` is each curve's scheme.
    """

    folder: Path
    bench: Bench
    scheme: Scheme
    summary: dict[str, Any]
    power_db: Real
    rates: dict[str, Real]
    channels: Complex
    modes: dict[str, Whole] = field(default_factory=dict)
    schemes: dict[str, Scheme] = field(default_factory=dict)

    @property
    def typed_summary(self) -> Summary:
        """`summary` with attributes in place of its keys."""
        return Summary.of(self.summary)

    def table(self) -> list[dict[str, Any]]:
        """One row for each curve and power, as in `curves.csv`. `pandas.DataFrame` takes it."""
        summary = self.typed_summary
        return [
            {"bench": summary.name, "evidence": summary.evidence, "curve": name}
            | {key: getattr(curve, key)[point] for key in _PER_POWER}
            | {"fitted": curve.dof is not None and point in curve.fitted}
            | dict(zip(_ENDS, curve.sum_rate_ci[point] or (None, None), strict=True))
            | {"label": curve.label}
            for name, curve in summary.curves.items()
            for point in range(self.power_db.size)
        ]


def gather(folder: Path, plan: RunPlan, totals: Totals, summary: dict[str, Any]) -> Run:
    """Arranges a run's totals as arrays."""
    power_db = np.array(plan.bench.experiment.power_db)
    by_curve = {curve.name: totals.rates(n) for n, curve in enumerate(plan.curves)}
    channels = np.array([placement.channel for placement in totals.finished], np.complex64)
    chosen = {curve.name: totals.modes(n) for n, curve in enumerate(plan.curves)}
    modes = {curve: each for curve, each in chosen.items() if each.size}
    arrays, schemes = (by_curve, channels, modes), {c.name: c.scheme for c in plan.curves}
    return Run(folder, plan.bench, plan.scheme, summary, power_db, *arrays, schemes)


def load_run(folder: str | Path) -> Run:
    """Load a run, finished or not. A run that was killed is summarised from its records."""
    folder = Path(folder)
    totals = stored_totals(folder)
    return gather(folder, totals.plan, totals, _summary(folder, totals))


def _summary(folder: Path, totals: Totals) -> dict[str, Any]:
    """The stored summary with any keys that it lacks, or a fresh one if it is stale or damaged."""
    try:
        stored: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
        counts, error = (stored["placements"], len(stored.get("failures", ()))), stored["error"]
    except (OSError, ValueError, KeyError, TypeError):
        counts = (-1, -1)
    if counts != (len(totals.numbers), len(totals.failures)):
        return summarise(totals.plan, totals, Ending()).as_dict()
    with contextlib.suppress(msgspec.ValidationError):
        if _filled(stored, Summary.of(stored).as_dict()) == stored:  # No key is missing.
            return stored
    if "net_gain" not in stored and stored.get("gain"):
        _log.warning(
            "An earlier release stored this run's net rates, and charged the baselines the whole "
            "header. The net gain is calculated fairly, so it is not the ratio of those rates."
        )
    return _filled(stored, summarise(totals.plan, totals, Ending(error or "")).as_dict())


def _filled(stored: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """`stored`, with the keys that only `fresh` has, also in nested tables."""
    nested = (key for key in fresh if type(fresh[key]) is type(stored.get(key)) is dict)
    return fresh | stored | {key: _filled(stored[key], fresh[key]) for key in nested}

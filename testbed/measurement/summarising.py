"""Builds a run's `Summary` from its totals."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from radio.arrays import power
from scheme import certify
from scheme.baselines import usually_strongest
from testbed.backends.evidence import CALCULATED, evidence_of
from testbed.config.curves import MAIN
from testbed.config.run_plan import RunPlan
from testbed.errors import Finding
from testbed.measurement.curves import (
    measure_curves,
    overtakes_db,
    pairs,
    results_of,
    tdma_crossovers,
)
from testbed.measurement.findings import evidence_in, findings, mode_separation, without_spoiled
from testbed.measurement.still_limit import still_limit
from testbed.measurement.summary import (
    FailedPlacement,
    StoredFinding,
    Summary,
    Synchronisation,
)
from testbed.measurement.totals import Placement, Totals
from testbed.measurement.warnings import equaliser_warnings, not_modelled, run_warnings
from testbed.storage.records import FORMAT, Failure


@dataclass(frozen=True)
class Ending:
    """How a run ended: the `error` that cut it short, with its `causes`, and other `notes`."""

    error: str = ""
    notes: tuple[str, ...] = ()
    causes: tuple[Finding, ...] = ()


def summarise(plan: RunPlan, totals: Totals, ending: Ending) -> Summary:
    """Everything that a run measured, from its finished placements alone."""
    bench, certificate = plan.bench, certify(plan.scheme)
    done, serials = totals.finished, totals.radios.serials
    results = results_of(totals)
    curves = measure_curves(totals, results)
    evidence = evidence_in(totals, curves)
    found = findings(evidence, totals.failures)
    summary = Summary(
        format=FORMAT,
        name=bench.name,
        backend=bench.backend,
        evidence=CALCULATED if totals.calculated else evidence_of(bench.backend, serials),
        complete=bool(done) and not totals.untried and not ending.error,
        error=ending.error or None,
        seed=bench.seed,
        users=plan.users,
        receivers=len(plan.receivers),
        construction="file" if bench.scheme.file else bench.scheme.construction,
        certified_dof=str(certificate.dof),
        certificate_exact=certificate.exact,
        decodable=certificate.decodable,
        placements=len(totals.numbers),
        placements_failed=len(totals.failed),
        failures=[_failure(totals, failure) for failure in totals.failures],
        air_s=round(totals.air_s, 3),
        gain=curves[MAIN].gain if done else None,
        net_gain=curves[MAIN].net_gain if done else None,
        curves=curves,
        without_spoiled=without_spoiled(evidence),
        overtakes_db=overtakes_db(curves),
        crossover_db=tdma_crossovers(plan, results, curves) if results else {},
        mode_difference=_mode_difference(done),
        mode_separation=_mode_separation(plan, done),
        sync=_sync(totals),
        lost_frames=dict(sum(totals.lost.values(), Counter[str]())),
        findings=[_stored(finding, ending) for finding in found],
        warnings=[],
        still_limit=still_limit(plan, results, curves[MAIN]) if results else None,
        pairs=pairs(results, curves) if results else [],
        not_modelled=not_modelled(plan) if totals.calculated else [],
        usually_strongest=usually_strongest(plan.scheme.links),
    )
    method = [*equaliser_warnings(totals), *run_warnings(plan, summary)]
    summary.warnings = [*ending.notes, *method, *(finding.text for finding in found)]
    return summary


def _failure(totals: Totals, failure: Failure) -> FailedPlacement:
    codes = [finding.code for finding in failure.findings]
    later = failure.placement in totals.placements
    return FailedPlacement(failure.placement + 1, failure.reason, later, codes, failure.nodes)


def _stored(found: Finding, ending: Ending) -> StoredFinding:
    parts = list(found.nodes), found.observed, found.cause, found.fix, found in ending.causes
    return StoredFinding(found.code, ", ".join(found.nodes), found.text, *parts)


def _mode_separation(plan: RunPlan, done: list[Placement]) -> list[list[float | None]]:
    rows = mode_separation([p.channel for p in done], plan.scheme.wanted).tolist() if done else []
    return [[None if np.isnan(value) else round(value, 4) for value in row] for row in rows]


def _mode_difference(done: list[Placement]) -> list[list[float]]:
    """|h(1) − h(2)|² / (|h(1)|² + |h(2)|²) per link. A factor common to all links inflates it."""
    if not done:
        return []
    apart = sum(power(p.channel[:, :, 0] - p.channel[:, :, 1]).sum(axis=-1) for p in done)
    total = sum(power(p.channel[:, :, :2]).sum(axis=(-2, -1)) for p in done)
    return list((np.asarray(apart, float) / (total + 1e-30)).round(4).tolist())


def _sync(totals: Totals) -> Synchronisation:
    kinds = Counter(event.kind for _, event in totals.events)
    return Synchronisation(
        first_lock_s=next((t for t, event in totals.events if event.kind == "locked"), None),
        carrier_rms_hz=totals.loop_rms("carrier_hz"),
        timing_rms_samples=totals.loop_rms("timing_samples"),
        edge_rms_samples=totals.loop_rms("edge_samples"),
        crystal_ppm={name: round(ppm, 3) for name, ppm in totals.radios.crystal_ppm.items()},
        events={kind: kinds[kind] for kind in ("unlocked", "underflow", "overflow", "reboot")},
    )

"""Findings: the one diagnosis of `run`, `replay`, `calculate`, `send`, `sweep` and `doctor`.

A check is a function from `Evidence` to `Finding`s, marked `@check`, in any module of this package.
"""

import importlib
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from msgspec.structs import fields

from radio.survey.results import SurveyResult
from testbed.backends import CALCULATED
from testbed.backends.calculated import not_modelled
from testbed.config.run_plan import RunPlan
from testbed.control import Steps
from testbed.control.coordinator import Coordinator
from testbed.control.lock_failures import STOCK_CRYSTAL_PPM, lock_error
from testbed.errors import Finding, LockError, Outcome
from testbed.measurement.findings.evidence import CHECKS, Evidence
from testbed.measurement.summary import CurveSummary
from testbed.measurement.totals import Totals

if TYPE_CHECKING:
    import xarray as xr


def import_checks() -> None:
    """Import every module of this package, which adds its checks to the list."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")


import_checks()


def evidence_in(
    totals: Totals, results: "xr.Dataset", curves: Mapping[str, CurveSummary] | None = None
) -> Evidence:
    """What a run has measured, without the simulator's settings."""
    surveys: dict[str, list[SurveyResult]] = {}
    for (receiver, _), survey in sorted(totals.surveys.items()):
        surveys.setdefault(totals.plan.receivers[receiver], []).append(survey)
    return Evidence(
        totals.plan.blind,
        surveys,
        results,
        channels=results["channel"].data,
        subcarrier_rates=[placement.by_subcarrier for placement in totals.finished],
        held=totals.held,
        curves=curves or {},
        foreign_losses=totals.foreign_losses,
        crystal_ppm=totals.radios.crystal_ppm,
        cfo_rms_hz=totals.loop_rms("carrier_hz"),
        failures={failure.placement: failure for failure in totals.failures},
        calculated=results.attrs["evidence"] == CALCULATED,
    )


def findings(evidence: Evidence, plan: RunPlan) -> list[Finding]:
    """Run every check. Only the advice uses the `plan`, with its simulator's settings."""
    evidence = replace(evidence, found=[])
    for _, check in CHECKS:
        evidence.found.extend(list(check(evidence)))
    found = [advised(finding, plan, evidence.calculated) for finding in evidence.found]
    if evidence.failures and not len(evidence.channels):
        causes = evidence.failures[max(evidence.failures)].findings
        found = blamed(found, causes)
        explained = {finding.code for finding in found if finding.failed}
        found[:0] = [cause for cause in causes if cause.code not in explained]
    return found


def advised(finding: Finding, plan: RunPlan, calculated: bool = False) -> Finding:
    """`finding` with only the remedies that can help on this bench, and with those as its `fix`."""
    lab, at_work = plan.bench.backend == "lab", _keys_at_work(plan)
    if calculated:
        at_work -= set(not_modelled(plan.bench))
    remedies = tuple(
        remedy
        for remedy in finding.remedies
        if remedy.lab == lab and (not remedy.keys or at_work.intersection(remedy.keys))
    )
    advice = ", or ".join(remedy.action for remedy in remedies)
    advice = advice and f"{advice[0].upper()}{advice[1:].removesuffix('.')}."
    fix = finding.fix if finding.fix.endswith(advice) else f"{finding.fix} {advice}".strip()
    return replace(finding, fix=fix, remedies=remedies)


def _keys_at_work(plan: RunPlan) -> set[str]:
    """The bench keys that do not have their ideal value, and that have an effect."""
    model = plan.bench.simulator
    crystals_ppm = (model.crystal_ppm, *model.tx_crystal_ppm, *model.rx_crystal_ppm)
    keys = {f"simulator.{f.name}": getattr(model, f.name) != f.default for f in fields(model)}
    if model.channel_file or model.room:
        keys |= {"simulator.delay_spread_ns": False, "simulator.mode_correlation": False}
    keys |= {
        "simulator.shared_clock": not model.shared_clock,
        "crystal_range": max(map(abs, crystals_ppm)) > STOCK_CRYSTAL_PPM,
        "frame.training_combs": plan.layout.training_combs > 1,
        "experiment.frames_per_point": plan.bench.experiment.frames_per_point > 1,
    }
    return {key for key, at_work in keys.items() if at_work}


def blamed(found: Sequence[Finding], causes: Sequence[Finding]) -> list[Finding]:
    """`found`, with those marked as failed that are among the `causes` of a failure to lock."""
    at_fault = {(cause.code, node) for cause in causes for node in cause.nodes}
    return [
        replace(finding, outcome=Outcome.FAILED)
        if finding.severe and any((finding.code, node) in at_fault for node in finding.nodes)
        else finding
        for finding in found
    ]


def diagnosed(coordinator: Coordinator, steps: Steps, plan: RunPlan) -> Steps:
    """Run `steps`. If the bench fails to lock, measure the band and raise what explains that.

    Where that shows no severe fault, the loop's own `LockError` is raised, with its advice.
    """
    try:
        yield from steps
    except LockError as error:
        yield from coordinator.survey()
        surveys = {n: [coordinator.surveys[n]] for n in plan.receivers if n in coordinator.surveys}
        receivers = set(plan.receivers)
        unlocked = receivers & {node for finding in error.findings for node in finding.nodes}
        causes = [
            replace(finding, outcome=Outcome.FAILED)
            for finding in findings(Evidence(coordinator.plan, surveys), plan)
            # What only the other receivers see cannot explain one receiver's failure.
            if finding.severe and not (unlocked and set(finding.nodes) <= receivers - unlocked)
        ]
        if not causes:
            raise lock_error(advised(error.findings[0], plan)) from error
        texts = " Also, ".join(cause.text for cause in causes)
        raise LockError(f"the bench did not lock: {texts}", causes) from error

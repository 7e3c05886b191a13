"""Applies every rule, in the order in which a reader should meet the causes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from msgspec.structs import fields

from radio.survey.results import SurveyResult
from testbed.backends.calculated import MODELLED
from testbed.backends.evidence import CALCULATED
from testbed.config.run_plan import RunPlan
from testbed.control.advice import still_open
from testbed.control.coordinator import Coordinator
from testbed.control.lock_failures import STOCK_CRYSTAL_PPM, lock_error
from testbed.control.node_status import Steps
from testbed.errors import Finding, LockError, Outcome
from testbed.measurement.channel_distance import NEARLY_SAME, distances_to_earlier
from testbed.measurement.findings import hardware, links, method, modes
from testbed.measurement.findings.chosen_modes import stale_choice
from testbed.measurement.findings.evidence import Evidence
from testbed.measurement.findings.foreign import foreign_signals, rare_bursts
from testbed.measurement.findings.receivers import gain_steps, switching
from testbed.measurement.findings.shortfall import shortfall
from testbed.measurement.summary import CurveSummary
from testbed.measurement.totals import Totals
from testbed.storage.records import Failure

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class _RunEvidence(Evidence):
    """Adds the bench keys that have their ideal value. Only the advice may use them."""

    ideal_keys: frozenset[str] = frozenset()


def evidence_in(
    totals: Totals, results: "xr.Dataset", curves: Mapping[str, CurveSummary] | None = None
) -> Evidence:
    """What a run has measured, without the simulator's settings."""
    plan = totals.plan.blind
    surveys: dict[str, list[SurveyResult]] = {}
    for (receiver, _), survey in sorted(totals.surveys.items()):
        surveys.setdefault(plan.receivers[receiver], []).append(survey)
    calculated, ideal = results.attrs["evidence"] == CALCULATED, ideal_keys(totals.plan)
    if calculated:  # A key that the model leaves out is no remedy.
        keys = (field.name for field in fields(totals.plan.bench.simulator))
        ideal |= {key for key in keys if not MODELLED.fullmatch(f"simulator.{key}")}
    return _RunEvidence(
        plan,
        surveys,
        results,
        channels=results["channel"].data,
        subcarrier_rates=[placement.by_subcarrier for placement in totals.finished],
        held=totals.held,
        curves=curves or {},
        foreign_losses=totals.foreign_losses,
        crystal_ppm=totals.radios.crystal_ppm,
        cfo_rms_hz=totals.loop_rms("carrier_hz"),
        calculated=calculated,
        ideal_keys=ideal,
    )


def ideal_keys(plan: RunPlan) -> frozenset[str]:
    """The keys of the remedies that this bench already has in force."""
    model = plan.bench.simulator
    crystals_ppm = (model.crystal_ppm, *model.tx_crystal_ppm, *model.rx_crystal_ppm)
    ideal = {field.name: getattr(model, field.name) == field.default for field in fields(model)}
    ideal |= {
        "shared_clock": model.shared_clock,
        "crystal_range": max(map(abs, crystals_ppm)) <= STOCK_CRYSTAL_PPM,
        "training_combs": plan.layout.training_combs == 1,
        "frames_per_point": plan.bench.experiment.frames_per_point == 1,
    }
    return frozenset(key for key, in_force in ideal.items() if in_force)


def findings(evidence: Evidence, failures: Sequence[Failure] = ()) -> list[Finding]:
    """All that is wrong with a run, of which these placements failed."""
    found = _in_surveys(evidence)
    last = {failure.placement: failure for failure in failures}
    if last and not len(evidence.channels):
        causes = last[max(last)].findings
        found = blamed(found, causes)
        explained = {finding.code for finding in found if finding.failed}
        found[:0] = [cause for cause in causes if cause.code not in explained]
    found = found or list(shortfall(evidence))
    if not evidence.calculated and all(finding.code != "motion" for finding in found):
        found += stale_choice(evidence, _disturbed(evidence, found))
    drawn = evidence
    if repeated := list(method.repeated_placements(evidence)):
        # The tests against fading take each placement for an independent draw.
        distinct = distances_to_earlier(evidence.channels[:, : len(evidence.plan.receivers)])
        drawn = replace(evidence, channels=evidence.channels[distinct >= NEARLY_SAME])
    found += links.blocked_users(evidence)
    found += links.weak_interference(drawn)
    for rule in (links.uneven_links, modes.weak_modes, modes.like_modes):
        found += rule(drawn, _disturbed(evidence, found))
    found = [
        *found,
        *method.error_floor(evidence, explained=bool(found)),
        *method.baseline_floor(evidence),
        *repeated,
        *method.failed_placements(evidence, last),
        *method.held_antennas(evidence),
    ]
    ideal = evidence.ideal_keys if isinstance(evidence, _RunEvidence) else frozenset()
    return [still_open(finding, ideal) for finding in found]


def blamed(found: Sequence[Finding], causes: Sequence[Finding]) -> list[Finding]:
    """`found`, with those marked as failed that are among the `causes` of a failure to lock."""
    at_fault = {(cause.code, node) for cause in causes for node in cause.nodes}
    return [
        replace(finding, outcome=Outcome.FAILED)
        if finding.severe and any((finding.code, node) in at_fault for node in finding.nodes)
        else finding
        for finding in found
    ]


def diagnosed(coordinator: Coordinator, steps: Steps, ideal: frozenset[str]) -> Steps:
    """Run `steps`. If the bench fails to lock, survey the band and raise what explains that.

    Where the surveys show no severe fault, the loop's own `LockError` is raised. Only the advice
    uses the `ideal_keys`.
    """
    try:
        yield from steps
    except LockError as error:
        plan, receivers = coordinator.plan, set(coordinator.plan.receivers)
        yield from coordinator.survey()
        surveys = {n: [coordinator.surveys[n]] for n in plan.receivers if n in coordinator.surveys}
        unlocked = receivers & {node for finding in error.findings for node in finding.nodes}
        causes = [
            replace(still_open(finding, ideal), outcome=Outcome.FAILED)
            for finding in _in_surveys(Evidence(plan, surveys))
            # What only the other receivers see cannot explain one receiver's failure.
            if finding.severe and not (unlocked and set(finding.nodes) <= receivers - unlocked)
        ]
        if not causes:
            raise lock_error(still_open(error.findings[0], ideal)) from error
        texts = " Also, ".join(cause.text for cause in causes)
        raise LockError(f"the bench did not lock: {texts}", causes) from error


def _in_surveys(evidence: Evidence) -> list[Finding]:
    own = [*hardware.skew(evidence), *switching(evidence), *gain_steps(evidence)]
    disturbed = _disturbed(evidence, foreign := [*own, *foreign_signals(evidence)])
    # With placements measured, a survey after a failure describes that placement alone.
    locking = [] if len(evidence.channels) else hardware.inverted_or_weak(evidence, disturbed)
    found = [*foreign, *locking, *hardware.impairments(evidence, disturbed)]
    # A severe fault makes frames look as if they held foreign energy.
    faulty = {node for f in found if f.severe or f in own for node in f.nodes}
    if faulty.isdisjoint(evidence.plan.transmitters):
        found += rare_bursts(evidence, explained=faulty)
    return [*found, *hardware.untrimmed_crystals(evidence)]


def _disturbed(evidence: Evidence, found: list[Finding]) -> set[str]:
    """The receivers at which a foreign signal or a fault biases the other estimates."""
    if any(finding.code == "skew" for finding in found):
        return set(evidence.plan.receivers)
    codes = ("tone", "bursts", "switch", "gain_steps")
    return {node for f in found if f.code in codes for node in f.nodes}

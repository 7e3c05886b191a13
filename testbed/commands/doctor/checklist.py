"""The order of the checks, and which of them can still run after a failure."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from testbed.backends import evidence_of
from testbed.commands.devices import PATIENCE_S, Emulation
from testbed.commands.doctor import devices, on_air
from testbed.commands.doctor.trial import Trial, checked, failure, skipped
from testbed.config.bench import Bench
from testbed.config.overrides import Overrides
from testbed.config.run_plan import RunPlan, load_plan
from testbed.errors import Finding, RunError
from testbed.measurement.findings import advised, blamed, findings

_AFTER_FINDINGS = "board streams levels gains mixers crystal antenna lock forecast".split()  # noqa: SIM905
_ON_AIR = ("findings", *_AFTER_FINDINGS)
_BLOCKED = "a failure above comes first"
_CHECKED_ELSEWHERE = ("floor", "weak_links")


def doctor(
    bench: str | Path | Bench,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    show: Callable[[str], object] | None = None,
) -> list[Finding]:
    """Check a bench, and return what was found. `show` is given each finding's text as it comes.

    It contacts only the devices that the bench names, and transmits for a few seconds on the
    bench's carrier and gains. Remote devices need their `bia node`, as for a run.
    """
    plan = load_plan(bench, overrides, seed)
    noted: list[Finding] = []

    def note(found: Iterator[Finding]) -> None:
        for finding in found:
            noted.append(advised(finding, plan))
            if show:
                show(str(noted[-1]))

    note(_off_air(plan))
    note(_on_air(plan, {", ".join(finding.nodes) for finding in noted if finding.failed}))
    return noted


def _off_air(plan: RunPlan) -> Iterator[Finding]:
    yield (libraries := devices.check_libraries(plan))
    if plan.bench.backend == "sim":
        yield from (skipped(check, "", "they are simulated") for check in ("radio", "controller"))
        return
    yield from devices.check_usb(local := plan.blind)
    with contextlib.ExitStack() as stack:
        if plan.bench.backend == "emulated":
            try:
                served = stack.enter_context(contextlib.closing(Emulation(plan, PATIENCE_S)))
            except RunError as error:
                yield failure("libraries", "", error)
                for check in ("radio", "controller"):
                    yield skipped(check, "", "the emulator does not start")
                return
            local = served.addresses.applied_to(local)
        yield from devices.check_radios(local, libraries=not libraries.failed)
        yield from devices.check_controllers(local)


def _on_air(plan: RunPlan, failed: set[str]) -> Iterator[Finding]:
    """Run the checks that need a signal, without the receivers that have `failed`.

    A remote node expects the whole bench, so with remote nodes no receiver can be left out.
    """
    working = [node for node in plan.receivers if node not in failed]
    remote = [node for node in plan.nodes if plan.entry(node).remote]
    if failed - set(plan.receivers) or not working or (failed and remote):
        for node in remote:
            yield skipped("node", node, _BLOCKED)
        yield from (skipped(check, "", _BLOCKED) for check in _ON_AIR)
        return
    (trial := Trial(plan, working)).run()
    serials = trial.coordinator.nodes.serials
    if trial.error and not trial.coordinator.nodes.receivers:
        yield failure("node", "", trial.error)
        yield from (skipped(check, "", "the nodes did not all start") for check in _ON_AIR)
        return
    for node in remote:
        observed = f"it joined with this bench, and opened serial number {serials[node]}."
        yield checked("node", node, observed)
    evidence = evidence_of(plan.bench.backend, serials)
    scope = ", without the receivers that failed" if failed else ""
    yield checked("evidence", "", f"the figures below are {evidence}{scope}.")
    yield from (causes := _run_findings(trial))
    if any(finding.failed for finding in causes):  # The other checks would blame the wrong part.
        yield from (skipped(check, "", _BLOCKED) for check in _AFTER_FINDINGS)
        return
    found = [*on_air.check_boards(trial), *on_air.check_streams(trial), *on_air.check_levels(trial)]
    found.append(on_air.check_mixers(trial, causes))
    found += [*on_air.check_crystals(trial), *on_air.check_antennas(trial)]
    yield from found
    yield on_air.check_lock(trial, explained=any(finding.failed for finding in found))
    if failed:
        yield skipped("forecast", "", "it needs every receiver")
    else:
        yield from on_air.check_gain(trial)


def _run_findings(trial: Trial) -> list[Finding]:
    """The findings that a run would give here. One that prevented the lock counts as a failure."""
    if not trial.totals.surveys:
        return [skipped("findings", "", "no receiver made a diagnostic measurement")]
    evidence = replace(trial.evidence, failures={})  # Each loop has a check of its own below.
    found = [
        each
        for each in blamed(findings(evidence, trial.plan), trial.lock_failures)
        # Links too weak to lock on are left to the check of the levels, which advises gains.
        if each.code not in _CHECKED_ELSEWHERE and not (each.failed and each.code == "uneven_links")
    ]
    clean = "the samples show no external interference, image, compression, high EVM or motion."
    return found or [checked("findings", "", clean)]

"""The order of the checks, and which of them can still run after a failure."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from msgspec.structs import replace

from testbed import backend
from testbed.bench import Bench
from testbed.bench_overrides import Overrides
from testbed.diagnosis import devices
from testbed.diagnosis.antennas import check_antennas
from testbed.diagnosis.clocks import check_boards, check_crystals, check_lock
from testbed.diagnosis.finding import Finding, Outcome, failure, skipped
from testbed.diagnosis.forecast import check_gain
from testbed.diagnosis.levels import check_levels
from testbed.diagnosis.streams import check_streams
from testbed.diagnosis.survey import Survey
from testbed.emulation import PATIENCE_S, Emulation
from testbed.errors import RunError
from testbed.plan import Plan
from testbed.running import load_plan

_ON_AIR = ("board", "streams", "levels", "gains", "crystal", "antenna", "lock", "forecast")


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
    findings: list[Finding] = []

    def note(found: Iterator[Finding]) -> None:
        for finding in found:
            findings.append(finding)
            if show:
                show(str(finding))

    note(_off_air(plan))
    note(_on_air(plan, {finding.node for finding in findings if finding.failed}))
    return findings


def _off_air(plan: Plan) -> Iterator[Finding]:
    yield (libraries := devices.check_libraries(plan))
    if plan.bench.backend == "sim":
        yield from (skipped(check, "", "they are simulated") for check in ("radio", "controller"))
        return
    with contextlib.ExitStack() as stack:
        if plan.bench.backend == "emulated":
            try:
                served = stack.enter_context(contextlib.closing(Emulation(plan, PATIENCE_S)))
            except RunError as error:
                yield failure("libraries", "", error)
                for check in ("radio", "controller"):
                    yield skipped(check, "", "the emulator does not start")
                return
            plan = Plan(served.addresses.applied_to(plan.bench), plan.scheme)
        yield from devices.check_radios(plan, libraries=not libraries.failed)
        yield from devices.check_controllers(plan)


def _on_air(plan: Plan, failed: set[str]) -> Iterator[Finding]:
    """Receivers that failed are left out, unless remote nodes hold the bench to its full size."""
    sound = [node for node in plan.receivers if node not in failed]
    remote = [node for node in plan.nodes if plan.entry(node).remote]
    if failed - set(plan.receivers) or not sound or (failed and remote):
        for node in remote:
            yield skipped("node", node, "a failure above comes first")
        yield from (skipped(check, "", "a failure above comes first") for check in _ON_AIR)
        return
    entries = tuple(plan.bench.receivers[plan.receivers.index(node)] for node in sound)
    survey = Survey(Plan(replace(plan.bench, receivers=entries), plan.scheme))
    survey.run()
    names = dict(zip(survey.plan.receivers, sound, strict=True))
    for finding in _judge(survey, remote, whole=not failed):
        yield _renamed(finding, names)


def _judge(survey: Survey, remote: list[str], whole: bool) -> Iterator[Finding]:
    serials = survey.coordinator.crew.serials
    if survey.error and not survey.coordinator.crew.receivers:
        yield failure("node", "", survey.error)
        yield from (skipped(check, "", "the nodes did not all start") for check in _ON_AIR)
        return
    for node in remote:
        result = f"it joined with this bench, and opened serial number {serials[node]}."
        yield Finding(Outcome.PASSED, "node", node, result)
    evidence = backend.evidence(survey.plan.bench.backend, serials)
    scope = "" if whole else ", without the receivers that failed"
    yield Finding(Outcome.PASSED, "evidence", "", f"the figures below are {evidence}{scope}.")
    checks = (check_boards, check_streams, check_levels, check_crystals, check_antennas)
    findings = [finding for check in checks for finding in check(survey)]
    yield from findings
    yield check_lock(survey, explained=any(finding.failed for finding in findings))
    yield from check_gain(survey) if whole else [skipped("forecast", "", "it takes every receiver")]


def _renamed(finding: Finding, names: dict[str, str]) -> Finding:
    """With each receiver under the number that the user's bench gives it."""

    def rename(text: str) -> str:
        return re.sub(r"receiver \d+", lambda name: names.get(name[0], name[0]), text)

    return dataclasses.replace(finding, node=rename(finding.node), result=rename(finding.result))

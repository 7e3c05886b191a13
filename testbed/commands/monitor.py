"""Runs a bench for the live page alone: the Python form of `bia monitor`."""

import contextlib
import dataclasses
import logging
import math
import time
from pathlib import Path

from msgspec.structs import replace

from scheme.baselines import usually_strongest
from testbed.backends import radios
from testbed.commands.live import shown
from testbed.config.bench import Bench
from testbed.config.curves import CONTROL
from testbed.config.overrides import Overrides
from testbed.config.own_equaliser import own_equalisers
from testbed.config.run_plan import RunPlan, load_plan
from testbed.control.coordinator import Coordinator
from testbed.control.node_status import Steps
from testbed.errors import InputError
from testbed.measurement.live.aiming import aim
from testbed.measurement.live.readings import Readings
from testbed.measurement.summarising import scheme_warnings
from testbed.report.browser.launch import LivePage
from testbed.runtime.many_processes import drive

_log = logging.getLogger("testbed")


def monitor(
    bench: str | Path | Bench,
    *,
    port: int | None = None,
    seed: int | None = None,
    overrides: Overrides = (),
    duration_s: float = math.inf,
) -> None:
    """Run a bench and serve its live page, until Ctrl-C or for `duration_s` of air time.

    Nothing is stored. The page's address is logged, and a `port` of 0 takes any free one.
    """
    plan = _with_comparisons(load_plan(bench, overrides, seed))
    plan = dataclasses.replace(plan, own_equalisers=own_equalisers(plan.bench, bench, overrides))
    radios.check_tools(plan)
    for warning in scheme_warnings(plan):
        _log.warning("%s", warning)
    simulated = plan.bench.backend == "sim"

    def job(coordinator: Coordinator) -> Steps:
        steps = aim(readings, lambda: coordinator.nodes.now_s >= duration_s, plan)
        yield from _in_real_time(coordinator, steps) if simulated else steps

    coordinator = Coordinator(plan.blind, job)
    readings = Readings(coordinator)
    with (
        contextlib.suppress(KeyboardInterrupt),
        contextlib.closing(LivePage(port)) as page,
        shown(page, plan, readings, settable=True),
    ):
        drive(plan, coordinator, processes=not simulated)  # One process leaves the browser a core.


def _with_comparisons(plan: RunPlan) -> RunPlan:
    """The plan with the control and the usually strongest baseline added, if they fit."""
    bench, own = plan.bench, plan.bench.experiment.baselines
    missing = [name for name in (usually_strongest(plan.scheme.links), CONTROL) if name not in own]
    if not missing:
        return plan
    if not any(plan.entry(node).remote for node in plan.nodes):  # Those load the bench themselves.
        experiment = replace(bench.experiment, baselines=(*own, *missing))
        with contextlib.suppress(InputError):  # The controller's table is full.
            wider = dataclasses.replace(plan, bench=replace(bench, experiment=experiment))
            wider.check_hardware()
            return wider
    _log.warning(
        "The page cannot show %s. Add that to experiment.baselines.", " and ".join(missing)
    )
    return plan


def _in_real_time(coordinator: Coordinator, steps: Steps) -> Steps:
    """Slow a simulation down to real time. If it falls behind, it does not catch up."""
    lead_s = math.inf
    for _ in steps:
        air_s = coordinator.nodes.now_s
        time.sleep(max(air_s - time.monotonic() - lead_s, 0))
        lead_s = min(lead_s, air_s - time.monotonic() + coordinator.plan.buffer_s)
        yield

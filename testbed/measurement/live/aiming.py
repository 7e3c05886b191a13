"""A job that sends every curve at one power, and stores nothing, while people move the antennas."""

from collections.abc import Callable

from testbed.config.run_plan import RunPlan
from testbed.control.frame_acceptance import Verdict
from testbed.control.node_status import Steps
from testbed.errors import LockError
from testbed.measurement.findings import diagnosed
from testbed.measurement.live.readings import Readings

PASS_CYCLES = 2
"""A receiver that measures several users spends about this many frames of every curve on each."""

LEAST_S, MOST_S = 1.0, 5.0
"""The receivers set their gains, choose their modes and survey the band again after `LEAST_S` if
the channels have changed, and otherwise after `MOST_S`. That stops the data for about 0.25 s."""


def aim(readings: Readings, done: Callable[[], bool], plan: RunPlan) -> Steps:
    """Send until `done`. A bench that fails to lock is diagnosed, and tried again."""
    while not done():
        try:
            yield from diagnosed(readings.coordinator, _every_pass(readings, done), plan)
        except LockError as error:
            readings.failure = error.findings


def _every_pass(readings: Readings, done: Callable[[], bool]) -> Steps:
    coordinator, passes = readings.coordinator, readings.plan.passes
    for users in passes:
        if not done():
            prepared_s = coordinator.nodes.now_s
            yield from coordinator.prepare(users, level=users == passes[0])
            yield from coordinator.send(_SteadyLoad(readings, done, prepared_s))


class _SteadyLoad:
    """A `coordinator.Load`. Some frames stay idle, since those give the channels at any power."""

    def __init__(self, readings: Readings, done: Callable[[], bool], prepared_s: float) -> None:
        self._readings = readings
        self._done = done
        self._nodes = readings.coordinator.nodes
        self._from_s = self._nodes.now_s
        self._prepared_s = prepared_s
        self._assigned = self._in_flight = 0
        self._ending = False

    @property
    def finished(self) -> bool:
        self._ending = self._ending or self._done() or self._due()
        return self._ending and not self._in_flight

    def assign(self, number: int) -> tuple[int, tuple[()]] | None:
        plan, power = self._readings.plan, self._readings.power
        if self._ending or power is None or not number % (len(plan.curves) + 1):
            return None
        self._assigned += 1
        self._in_flight += 1
        return power + 1, ()

    def settle(self, verdict: Verdict) -> None:
        self._in_flight -= 1

    def _due(self) -> bool:
        plan, elapsed_s = self._readings.plan, self._nodes.now_s - self._from_s
        if len(plan.passes) > 1:
            return self._assigned >= PASS_CYCLES * len(plan.curves) or elapsed_s > LEAST_S
        return elapsed_s > (LEAST_S if self._readings.moved_s > self._prepared_s else MOST_S)

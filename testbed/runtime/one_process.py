"""Runs the same nodes and rounds as a `sim` run's processes, in one deterministic loop."""

from antenna_ctrl.driver import ControllerError
from testbed.backends import simulated
from testbed.config.plan import AIR
from testbed.config.run_plan import RunPlan
from testbed.control.coordinator import Coordinator
from testbed.errors import RunError
from testbed.runtime.air_loop import apply_moves
from testbed.runtime.node_loop import sim_node


class OneProcess:
    """A whole simulated bench. Tests may compare `nodes` with the ground truth in `air`."""

    def __init__(self, plan: RunPlan, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self._exchange = simulated.exchange(plan)
        self.air = self._exchange.air
        blind = plan.blind
        self._radios = {name: simulated.sim_radio(blind, name) for name in plan.nodes}
        self.nodes = {name: sim_node(blind, name, radio) for name, radio in self._radios.items()}
        self._orders = coordinator.step({})

    def step(self) -> None:
        """Run one round, which is one tick of the air."""
        deliveries = self._exchange.trade([radio.request() for radio in self._radios.values()])
        reports = {AIR: apply_moves(self.air, self._orders.get(AIR, []))}
        self.air.tick()
        for (name, node), delivery in zip(self.nodes.items(), deliveries, strict=True):
            self._radios[name].accept(delivery)
            reports[name] = node.step(self._orders.get(name, []))
        self._orders = self.coordinator.step(reports)

    def run(self) -> None:
        try:
            while not self.coordinator.finished:
                self.step()
        except ControllerError as error:
            raise RunError(str(error)) from error

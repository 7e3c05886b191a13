"""Runs the same nodes and rounds as a `sim` run's processes, in one deterministic loop."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

from antenna_ctrl.driver import ControllerError
from testbed.backends import simulated
from testbed.config.plan import AIR
from testbed.config.run_plan import RunPlan
from testbed.control.coordinator import Coordinator
from testbed.errors import RunError
from testbed.runtime.node_loop import apply_moves, sim_node


@contextlib.contextmanager
def deferred_interrupt(immediately: bool = False) -> Iterator[Callable[[], None]]:
    """Postpone Ctrl-C until the block calls the yielded function, or ends.

    Numba calls back into Python, and turns a `KeyboardInterrupt` there into a `SystemError`. A
    second Ctrl-C acts `immediately`, and whatever error it causes leaves as a `KeyboardInterrupt`.
    """
    pressed = False

    def note(signal_number: int, frame: object) -> None:
        nonlocal pressed
        again, pressed = pressed, True
        if again or immediately:
            raise KeyboardInterrupt

    def check() -> None:
        if pressed:
            raise KeyboardInterrupt from None

    with contextlib.ExitStack() as afterwards:
        afterwards.callback(check)
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            afterwards.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, note))
        yield check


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
            with deferred_interrupt() as check_interrupt:
                while not self.coordinator.finished:
                    check_interrupt()
                    self.step()
        except ControllerError as error:
            raise RunError(str(error)) from error

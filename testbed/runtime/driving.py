"""Runs a coordinator with its nodes, as local or remote processes or all in this process."""

import contextlib
import logging
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass

from antenna_ctrl.driver import ControllerError
from radio.device import RadioError
from testbed.backends import radios, simulated
from testbed.config.plan import AIR, Plan
from testbed.config.run_plan import RunPlan
from testbed.control.coordinator import Coordinator
from testbed.errors import RunError
from testbed.protocol import link
from testbed.protocol.link import Contact, Hub
from testbed.protocol.messages import Failed, Hello, Open, Opened, Order, Report, Stop
from testbed.runtime.launcher import Children
from testbed.runtime.node_loop import apply_moves, sim_node

HEARTBEAT_S = 0.2
STOP_TIMEOUT_S = 2.0  # for a node to close its radio, and then for the coordinator to silence it
SIM_DEADLINE_S = 60.0  # simulated time waits for a slow node, so only a hung one may end the run

_log = logging.getLogger("testbed")


def drive(plan: RunPlan, coordinator: Coordinator, processes: bool = True) -> None:
    """Start the local nodes, wait for the remote ones, and step `coordinator` to its end.

    Whatever the outcome, every local process is gone afterwards, and every local radio is silent.
    Without `processes`, which only `sim` allows, the nodes run in this process.
    """
    if not processes:
        with deferred_interrupt(immediately=True):  # loading the kernels may take half a minute
            bench = OneProcess(plan, coordinator)
        bench.run()
        return
    names = [*([] if plan.bench.backend == "lab" else [AIR]), *plan.nodes]
    local = [name for name in names if name == AIR or not plan.entry(name).remote]
    ours, theirs = link.new_credentials()
    if local != names:
        ours = link.stored_credentials(folder := link.key_folder(plan), link.COORDINATOR)
        theirs = link.stored_credentials(folder, link.NODE) if local else theirs
    with (
        contextlib.closing(Hub(plan.bench.network.coordinator, ours, names)) as hub,
        contextlib.closing(Children(local)) as children,
    ):
        session = _Session(plan.blind, coordinator, hub, children, names, local)
        reason = "the coordinator was interrupted."
        try:
            session.start(plan, Contact(hub.address, theirs))
            with deferred_interrupt() as check_interrupt:
                session.run(check_interrupt)
            reason = ""
        except Exception as error:
            reason = f"the coordinator ended the run: {error}"
            raise
        finally:
            session.stop(reason)


@dataclass
class _Session:
    """Supervises the processes of one run, which are `names`, from their start to their end."""

    plan: Plan
    coordinator: Coordinator
    hub: Hub
    children: Children
    names: list[str]
    local: list[str]

    def __post_init__(self) -> None:
        self._lockstep = self.plan.bench.backend == "sim"
        self._hellos: dict[str, Hello] = {}
        self._opened: set[str] = set()
        self._running = False
        self._failed_node = ""
        self._received_at: dict[str, float] = {}
        self._heartbeat_at = self._checked_at = 0.0

    def start(self, with_simulator: RunPlan, contact: Contact) -> None:
        """Send the children their plans, compare the radios' serial numbers, and open them."""
        if AIR in self.names:
            self.children.assign(AIR, with_simulator, contact)
        if self.plan.bench.backend == "emulated":
            while AIR not in self._hellos:  # It may have to build the firmware first.
                self._gather()
            air = self._hellos[AIR]
            self.plan = simulated.Addresses(air.uris, air.ports).applied_to(self.plan)
        for name in set(self.local) - {AIR}:
            self.children.assign(name, self.plan, contact)
        if remote := [name for name in self.names if name not in self.local]:
            _log.info("Waiting at %s for %s.", contact.address, ", ".join(remote))
        self._await(self.names, self._hellos, "join", "Start each with `bia node` on its host.")
        if not self._lockstep:
            self.hub.refusals.clear()
            self._send({name: [Open()] for name in self.plan.nodes})
            self._await(self.plan.nodes, self._opened, "set up", "Check its host and its radio.")
        for name in self.plan.nodes:
            self.coordinator.nodes.serials[name] = self._hellos[name].serial
            self.coordinator.node_versions[name] = self._hellos[name].versions

    def run(self, check_interrupt: Callable[[], None]) -> None:
        """Exchange orders and reports. In `sim`, a round ends when every process has reported."""
        self._received_at = dict.fromkeys(self.names, time.monotonic())
        self._running = True
        orders = self.coordinator.step({})
        while not self.coordinator.finished:
            check_interrupt()
            self._send(orders)
            reports = self._gather()
            while self._lockstep and len(reports) < len(self.names):
                check_interrupt()
                reports |= self._gather()
            orders = self.coordinator.step(reports)

    def stop(self, reason: str) -> None:
        """Stop the nodes but not yet the air, so that virtual radios can still be silenced."""
        for name in self.plan.nodes:
            self.hub.send(name, [Stop(reason)])
        real_time = self._running and not self._lockstep
        unsafe = set(self.children.end(self.plan.nodes, STOP_TIMEOUT_S if real_time else 0.0))
        if self._lockstep or AIR in self.children.ended():
            return
        # A local node that failed may have lost its radio, which may be reachable again by now.
        unsafe |= {self._failed_node} & self._opened & set(self.local)
        for name in unsafe & self._hellos.keys():
            crystal_hz = self._hellos[name].crystal_setting_hz
            try:
                radios.silence(self.plan, name, crystal_hz, STOP_TIMEOUT_S)
            except RadioError as error:
                _log.warning("%s Unplug it: it may still be transmitting.", error)

    def _await(self, names: Sequence[str], done: Container[str], what: str, fix: str) -> None:
        timeout_s = self.plan.bench.network.join_timeout_s
        deadline = time.monotonic() + timeout_s
        while missing := [name for name in names if name not in done]:
            self._gather()
            self._send({})
            if time.monotonic() > deadline:
                fix = self.hub.refusals[-1] if self.hub.refusals else fix
                raise RunError(f"{', '.join(missing)} did not {what} in {timeout_s:g} s. {fix}")

    def _send(self, orders: dict[str, list[Order]]) -> None:
        """Send orders. Other nodes get an empty send in each round of `sim`, or as a heartbeat."""
        now = time.monotonic()
        to_all = self._running if self._lockstep else now - self._heartbeat_at > HEARTBEAT_S
        if to_all:
            self._heartbeat_at = now
        for name in self._hellos if to_all else orders:
            self.hub.send(name, orders.get(name, []))
        self._opened -= {name for name in orders if Open() in orders[name]}

    def _gather(self) -> dict[str, list[Report]]:
        reports = self._receive(HEARTBEAT_S / 2)
        if time.monotonic() - self._checked_at > HEARTBEAT_S:
            self._check_alive()
        return reports

    def _receive(self, timeout_s: float) -> dict[str, list[Report]]:
        """The reports that have arrived, by node. Raises `RunError` if one is a failure."""
        reports: defaultdict[str, list[Report]] = defaultdict(list)
        known_refusals = len(self.hub.refusals)
        for name, arrived in self.hub.receive(timeout_s):
            self._received_at[name] = time.monotonic()
            reports[name] += arrived
            for report in arrived:
                if isinstance(report, Failed):
                    raise self._node_failure(name, report.reason)
                if isinstance(report, Hello):
                    self._accept_hello(name, report)
                elif isinstance(report, Opened):
                    self._opened.add(name)
        for refusal in self.hub.refusals[known_refusals:]:
            _log.warning("%s", refusal)
        return reports

    def _accept_hello(self, name: str, hello: Hello) -> None:
        ours = self.plan.digests()
        if differing := [part for part in ours if hello.digests.get(part) != ours[part]]:
            self.hub.refuse(
                name, f"its bench differs in {', '.join(differing)}. Use the same on every host."
            )
            return
        for other, earlier in self._hellos.items():
            if hello.serial and hello.serial == earlier.serial and other != name:
                first, second = sorted((other, name), key=self.names.index)
                raise RunError(
                    f"{first} and {second} are the same radio, serial number {hello.serial}. Give "
                    "each radio an address of its own."
                )
        self._hellos[name] = hello

    def _node_failure(self, name: str, reason: str) -> RunError:
        self._failed_node = name
        self.coordinator.abandon(name)
        return RunError(reason)

    def _check_alive(self) -> None:
        self._checked_at = now = time.monotonic()
        if ended := self.children.ended():
            self._receive(HEARTBEAT_S)  # the child may have reported the cause
            # A killed child is named first, since the others may have ended because of it.
            name = min(ended, key=lambda name: ended[name] or 0)
            code = ended[name] or 0
            how = f"was killed by {signal.Signals(-code).name}" if code < 0 else "has ended"
            raise self._node_failure(name, f"{name} {how}.")
        if self._running:
            name = min(self.names, key=lambda n: self._received_at[n] + self._deadline_s(n))
            if now - self._received_at[name] > (deadline_s := self._deadline_s(name)):
                raise self._node_failure(
                    name,
                    f"no message from {name} in {deadline_s:g} s. Check its host and the network.",
                )

    def _deadline_s(self, name: str) -> float:
        """How long a node may send nothing. Opening a radio again may take several seconds."""
        network = self.plan.bench.network
        if self._lockstep:
            return max(network.deadline_s, SIM_DEADLINE_S)
        if name == AIR or name in self._opened:
            return network.deadline_s
        return max(network.deadline_s, network.join_timeout_s)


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
        self._exchange = simulated.Exchange(simulated.build_air(plan, firmware=False))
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

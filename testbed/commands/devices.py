"""The commands that serve or silence devices: `bia node`, `bia silence` and `bia emulate`."""

import contextlib
import logging
import math
import shlex
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from radio.device import RadioError
from testbed.backends import radios, simulated
from testbed.config.bench import Bench, dry_run_of
from testbed.config.overrides import Overrides
from testbed.config.request import Request
from testbed.config.run_plan import RunPlan, load_plan, resolve
from testbed.control.placements import read_line
from testbed.errors import InputError, RunError
from testbed.protocol import link
from testbed.protocol.link import Contact
from testbed.runtime.node_loop import joined, serve_radio

PATIENCE_S = 2.0
"""How long the air waits for a program that has opened a stream but does not serve it."""

MOST_PLACEMENTS = 100_000
MOVES = (
    "# Press Enter to move the antennas to the next placement, or type a placement's number.\n"
    "# In a room, `2 5.5 3` puts receiver 2 at x = 5.5 m, y = 3 m."
)


def serve_node(
    role: str, number: int, bench: str | Path | Bench, *, overrides: Overrides = ()
) -> None:
    """For one run, serve user `number`'s transmitter ("tx") or receiver `number` ("rx")."""
    if role not in ("tx", "rx"):
        raise InputError(f'a node\'s role is "tx" or "rx", not {role!r}.')
    request = Request.of(bench, overrides)
    plan = resolve(request)
    if role == "tx":
        names = [name for name, users in plan.transmitters.items() if number - 1 in users]
    else:
        names = [name for name in plan.receivers if name == f"receiver {number}"]
    if not names:
        raise InputError(f"{bench} has no {role} {number}. Its nodes: {', '.join(plan.nodes)}.")
    name, address = names[0], plan.bench.network.coordinator
    if not plan.entry(name).remote or address is None:
        raise InputError(
            f"{bench}: `bia run` starts {name} itself. Give its entry `remote = true`."
        )
    if role == "rx":
        plan = plan.with_equalisers(request.custom_equalisers(plan.bench))
    contact = Contact(address, link.stored_credentials(link.key_folder(plan), link.NODE))
    radios.check_libraries(plan, [name])
    try:
        # If this node is killed, the coordinator cannot reach its radio to silence it.
        with radios.guarded(plan, name):
            logging.getLogger("testbed").info("%s joins %s.", name, address)
            serve_radio(plan.blind, name, contact)
    except RadioError as error:
        with joined(plan, name, contact):  # reports the failure to the waiting coordinator
            raise error


def silence(
    bench: str | Path | Bench,
    *,
    nodes: Sequence[str] = (),
    overrides: Overrides = (),
    show: Callable[[str], object] | None = None,
) -> list[str]:
    """Silence every radio of a lab bench, or only `nodes`, and return their names.

    A remote radio's address is valid only on its host, so it is skipped unless `nodes` names it.
    `show` receives a line for each radio that is silenced. After every radio has been tried, a
    `RunError` names those that may still transmit.
    """
    plan = load_plan(bench, overrides).blind
    name = plan.bench.name if isinstance(bench, Bench) else str(bench)
    if plan.bench.backend != "lab":
        raise InputError(f"{name} is not a lab bench, so its radios end with their run.")
    if unknown := [node for node in nodes if node not in plan.nodes]:
        raise InputError(f"{name} has no {unknown[0]!r}. Its nodes: {', '.join(plan.nodes)}.")
    silent, failures = [], []
    for node in dict.fromkeys(nodes or plan.nodes):
        if plan.entry(node).remote and not nodes:
            command = shlex.join(["bia", "silence", name, "--node", node])
            failures.append(f"{node} is remote. On its host, run: {command}")
            continue
        try:
            radios.silence(plan, node)
        except RadioError as error:
            failures.append(f"{error} If that does not help, unplug it.")
        else:
            silent.append(node)
            if show:
                show(f"{node} ({plan.uri(node)}) is silent.")
    if failures:
        raise RunError("\n".join([f"{len(failures)} radio(s) may still transmit.", *failures]))
    return silent


class Emulation:
    """Virtual devices, which are served until `close`. `uris` and `ports` are keyed by node name.

    `emulator` holds the ground truth, for comparisons and for injecting faults.
    """

    def __init__(self, plan: RunPlan, patience_s: float) -> None:
        self._plan = plan
        self.emulator, self.addresses = simulated.emulator(plan, patience_s)
        self.uris = dict(zip(plan.nodes, self.addresses.uris, strict=True))
        self.ports = dict(zip(plan.receivers, self.addresses.ports, strict=True))
        self._placement = 0
        self._started = time.monotonic()
        self._closing = threading.Event()
        self._thread = ThreadPoolExecutor(1)
        self._serving = self._thread.submit(self._serve)

    @property
    def overrides(self) -> dict[str, object]:
        """The settings that point a lab bench with the same devices at these."""
        settings: dict[str, object] = {}
        for n, name in enumerate(self._plan.transmitters, 1):
            settings[f"transmitters.{n}.uri"] = self.uris[name]
        for n, name in enumerate(self._plan.receivers, 1):
            settings[f"receivers.{n}.uri"] = self.uris[name]
            settings[f"receivers.{n}.port"] = self.ports[name]
        return settings

    def describe(self) -> str:
        """The addresses, written as a bench file's device tables."""
        lines = ["# Emulated devices, served until Ctrl-C. For a lab bench:"]
        for name, antennas in self._plan.transmitters.items():
            lines += ["", "[[transmitters]]", f"antennas = {[antenna + 1 for antenna in antennas]}"]
            lines.append(f'uri = "{self.uris[name]}"')
        for name, port in self.ports.items():
            lines += ["", "[[receivers]]", f'uri = "{self.uris[name]}"', f'port = "{port}"']
        options = " ".join(f"--set {key}={value}" for key, value in self.overrides.items())
        return "\n".join([*lines, "", f"# Or as options: {options}", MOVES, "# Ready."])

    def move(self, placement: int) -> None:
        """Move the antennas to a placement, counted from 0, as a lab's operator would."""
        self.emulator.air.move(placement)
        self._placement = placement

    def move_receiver(self, receiver: int, x_m: float, y_m: float) -> tuple[float, float]:
        """Put a receiver, counted from 0, as near to this point of the room as the walls allow."""
        plan = self._plan
        if not (room := plan.bench.simulator.room):
            raise InputError("this bench has no room. Add one: --set 'simulator.room={}'")
        if receiver not in range(len(plan.receivers)):
            raise InputError(f"the bench has receivers 1 to {len(plan.receivers)}.")
        if not math.isfinite(x_m + y_m):
            raise InputError("a position is two numbers, in metres.")
        point_m = room.nearest_inside_m(x_m, y_m, plan.layout.modes)
        self.emulator.air.move_receiver(receiver, *point_m)
        return point_m

    def obey(self, line: str) -> str:
        """Move the antennas as a typed line says, and return the answer. See `MOVES`."""
        try:
            match line.split():
                case [] | [_]:
                    number = int(line.strip() or self._placement + 2)
                    if 1 <= number <= MOST_PLACEMENTS:
                        self.move(number - 1)
                        return f"# The antennas are at placement {number}."
                case [receiver, x, y]:
                    x_m, y_m = self.move_receiver(int(receiver) - 1, float(x), float(y))
                    return f"# Receiver {receiver} is at x = {x_m:g} m, y = {y_m:g} m."
        except InputError as error:
            return f"# Nothing has moved: {error}"
        except ValueError:
            pass
        return f"# Nothing has moved.\n{MOVES}"

    def follow_input(self, show: Callable[[str], object]) -> None:
        """`obey` standard input in the background, for as long as it can be read."""

        def follow() -> None:
            with contextlib.suppress(OSError):
                while (line := read_line()) is not None:
                    show(self.obey(line))

        signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # A background job's read would stop it.
        threading.Thread(target=follow, daemon=True).start()

    def pace(self) -> str:
        """Compare air time with the wall clock, with which a real-time emulation must keep up."""
        air_s, wall_s = self.emulator.air.now_s, time.monotonic() - self._started
        return f"# Served {air_s:.1f} s of air in {wall_s:.1f} s."

    def wait(self) -> None:
        """Block until interrupted, or raise the error that stopped the devices."""
        self._serving.result()

    def close(self) -> None:
        self._closing.set()
        self._thread.shutdown()
        self.emulator.close()

    def _serve(self) -> None:
        while not self._closing.is_set():
            self.emulator.step()


@contextlib.contextmanager
def emulate(
    bench: str | Path | Bench,
    *,
    seed: int | None = None,
    overrides: Overrides = (),
    real_time: bool = False,
    patience_s: float = PATIENCE_S,
) -> Iterator[Emulation]:
    """Serve a bench's devices on loopback for as long as the block runs.

    A lab bench's addresses only pick the kind of radio. Its hardware is `sim-pluto`'s, with its
    family's crystals, unless it has a `[simulator]` section. The air waits `patience_s` for a host
    that is behind with a stream, and in `real_time` not at all.
    """
    plan = load_plan(dry_run_of(Request.of(bench).bench), overrides, seed)
    with contextlib.closing(Emulation(plan, 0.0 if real_time else patience_s)) as served:
        yield served

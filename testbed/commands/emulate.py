"""Serves a bench's virtual devices to other programs: the Python form of `bia emulate`."""

import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from testbed.backends import simulated
from testbed.config.bench import Bench
from testbed.config.dry_run import dry_run_of
from testbed.config.load import read_source
from testbed.config.overrides import Overrides
from testbed.config.run_plan import RunPlan, load_plan

PATIENCE_S = 2.0
"""How long the air waits for a program that has opened a stream but does not serve it."""


class Emulation:
    """Virtual devices, which are served until `close`. `uris` and `ports` are keyed by node name.

    `emulator` holds the ground truth, for comparisons and for injecting faults.
    """

    def __init__(self, plan: RunPlan, patience_s: float) -> None:
        self._plan = plan
        self.emulator, addresses = simulated.emulator(plan, patience_s)
        self.addresses = addresses
        self.uris = dict(zip(plan.nodes, addresses.uris, strict=True))
        self.ports = dict(zip(plan.receivers, addresses.ports, strict=True))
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
        key = "antennas" if self._plan.bench.transmitters[0].antennas else "users"
        for name, antennas in self._plan.transmitters.items():
            lines += ["", "[[transmitters]]", f"{key} = {[antenna + 1 for antenna in antennas]}"]
            lines.append(f'uri = "{self.uris[name]}"')
        for name, port in self.ports.items():
            lines += ["", "[[receivers]]", f'uri = "{self.uris[name]}"', f'port = "{port}"']
        options = " ".join(f"--set {key}={value}" for key, value in self.overrides.items())
        return "\n".join([*lines, "", f"# Or as options: {options}", "# Ready."])

    def move(self, placement: int) -> None:
        """Move the antennas to a placement, counted from 0, as a lab's operator would."""
        self.emulator.air.move(placement)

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
    plan = load_plan(dry_run_of(read_source(bench)[0]), overrides, seed)
    with contextlib.closing(Emulation(plan, 0.0 if real_time else patience_s)) as served:
        yield served

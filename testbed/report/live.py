"""What the terminal shows while a run is in progress."""

import contextlib
import sys
import time
from collections import Counter
from functools import partial

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from testbed.config.run_plan import RunPlan
from testbed.control.coordinator import Coordinator
from testbed.storage.records import AnyRecord, Event, Failure, FrameResult, Loops, Placed

PLAIN_LINE_S = 2.0


class LiveView:
    """Shows progress on standard error: as a redrawn table on a terminal, or else as lines."""

    def __init__(self, plan: RunPlan, done: int, shown: bool) -> None:
        self._plan = plan
        self._done = done
        self._shown = shown
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._plain = shown and not sys.stderr.isatty()
        self._sinr_db: dict[str, float] = {}
        self._lost: Counter[str] = Counter()
        self._loops: Loops | None = None
        self._printed_at = 0.0
        self._waiting = ""

    def showing(self, coordinator: Coordinator) -> contextlib.AbstractContextManager[object]:
        """Show this coordinator's progress for as long as the block runs."""
        if self._plain:
            self.say(self._title())
        if self._plain or not self._shown:
            return contextlib.nullcontext()
        draw = partial(self._draw, coordinator)
        return Live(console=self._console, transient=True, get_renderable=draw)

    def say(self, line: str) -> None:
        """Print a line above the table, where redrawing does not erase it."""
        self._console.print(line, soft_wrap=True)

    def add(self, record: AnyRecord) -> None:
        plan = self._plan
        if isinstance(record, FrameResult):
            if record.fault:
                self._lost[record.culprit] += 1
            elif (record.curve, record.power) == (plan.main.name, len(plan.waveform.power_db) - 1):
                for user in record.users:
                    self._sinr_db[plan.receivers[user.receiver]] = float(np.mean(user.sinr_db))
        elif isinstance(record, Loops):
            self._loops = record
        elif isinstance(record, Event):
            line = f"{record.time_s:.2f} s: {record.node or 'the bench'}: {record.kind}"
            if record.kind == "searching":
                line += f" for a lock, for up to {plan.bench.sync.lock_timeout_s:g} s of air time"
            self._waiting = line if record.kind == "searching" else ""
            if self._plain:
                self.say(line)
        elif isinstance(record, Failure):
            self._done += 1
            if self._shown:
                self.say(f"Placement {record.placement + 1} failed: {record.reason}")
        elif isinstance(record, Placed):
            self._done += 1
            last = self._done == plan.bench.experiment.placements
            if self._plain and (last or time.monotonic() - self._printed_at > PLAIN_LINE_S):
                self._printed_at = time.monotonic()
                sinr = " ".join(f"{value:.0f}" for value in self._sinr_db.values())
                self.say(
                    f"{record.time_s:.2f} s: {self._count()}, SINR {sinr} dB, "
                    f"{self._lost.total()} frames lost"
                )

    def _title(self) -> str:
        bench = self._plan.bench
        return f"{bench.name}: {self._plan.users} users, {bench.backend} backend"

    def _count(self) -> str:
        return f"placement {self._done} of {self._plan.bench.experiment.placements}"

    def _draw(self, coordinator: Coordinator) -> Group:
        plan, locked = self._plan, coordinator.lock.locked
        table = Table("node", "lock", "residual", "SINR", "lost frames", box=None)
        for n, name in enumerate(plan.transmitters):
            residual = f"{self._loops.carrier_hz[n]:.1f} Hz" if self._loops and n else ""
            _, state = coordinator.state_of(name)
            table.add_row(name, state, residual, "", str(self._lost[name]))
        for n, name in enumerate(plan.receivers):
            _, state = coordinator.state_of(name)
            residual = f"{self._loops.edge_samples[n]:.2f} samples" if self._loops else ""
            sinr = f"{self._sinr_db[name]:.1f} dB" if name in self._sinr_db else ""
            table.add_row(name, state, residual, sinr, str(self._lost[name]))
        bar = ProgressBar(plan.bench.experiment.placements, self._done, width=40)
        waiting = Text("" if locked else self._waiting)
        return Group(Text(f"{self._title()}, {self._count()}"), bar, waiting, table)

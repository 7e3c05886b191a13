"""Running benches from tests: in this process beside the truth, or as a user would."""

import subprocess
import sys
from pathlib import Path

from testbed.config.run_plan import load_plan
from testbed.measurement.experiment import Experiment
from testbed.measurement.summarising import Ending
from testbed.measurement.totals import Totals
from testbed.report.run import Run
from testbed.runtime.driving import OneProcess

BIA = [sys.executable, "-c", "from testbed.cli import main; main()"]

BIA_WITHOUT_REPORT = [
    sys.executable,
    "-c",
    "from functools import partial; from testbed import cli; "
    "cli.run.callback = partial(cli.run.callback, report=False); cli.main()",
]
"""Drawing the report takes longer than a short run does, so only the tests of it should pay."""


def bia(*arguments, program=BIA, timeout=240, **options):
    """Run the command to its end."""
    options.setdefault("stdin", None if "input" in options else subprocess.DEVNULL)
    command = [*program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def run_of(totals, folder=Path(), error="", notes=()):
    """The `Run` of these totals, without a folder on disk."""
    return Run.of(folder, totals, Ending(error, notes))


class Trial(OneProcess):
    """An experiment that a test can step through, with its records in memory."""

    def __init__(self, bench, overrides=(), seed=1):
        self.plan = load_plan(bench, overrides, seed)
        self.records = []
        placements = range(self.plan.bench.experiment.placements)
        super().__init__(
            self.plan, Experiment(self.plan, placements, self.records.append).coordinator
        )

    def of(self, kind):
        return [record for record in self.records if isinstance(record, kind)]

    def until(self, condition):
        while not condition():
            assert not self.coordinator.finished
            self.step()

    def summary(self):
        """Run to the end, and summarise."""
        self.run()
        return run_of(Totals(self.plan, self.records)).summary

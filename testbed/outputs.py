"""Writes what a run folder derives from its results."""

import json
from pathlib import Path

from testbed.channel_export import channel_file
from testbed.plan import Plan
from testbed.results import Run, gather
from testbed.run_folder import CHANNELS, SUMMARY, write_whole
from testbed.summary import Ending, summarise
from testbed.tally import Tally


def write_outputs(folder: Path, plan: Plan, tally: Tally, ending: Ending, report: bool) -> Run:
    """The summary, the measured channels, the recordings' metadata and, if wanted, the report."""
    summary = summarise(plan, tally, ending)
    run = gather(folder, plan, tally, summary)
    write_whole(folder / SUMMARY, json.dumps(summary, indent=1, allow_nan=False) + "\n")
    if tally.placements:
        write_whole(folder / CHANNELS, channel_file(run.channels))
    if any(part.datatype for part in tally.parts):
        from testbed.sigmf_meta import write_metadata

        write_metadata(folder, plan)
    if report:
        from testbed.report import write_report

        write_report(run, plan, tally)
    return run

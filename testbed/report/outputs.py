"""Writes the files of a run folder that are computed from its results."""

import json
from pathlib import Path

from testbed.config.run_plan import RunPlan
from testbed.measurement.run import gather
from testbed.measurement.summarising import Ending, summarise
from testbed.measurement.totals import Totals
from testbed.report.shown_run import Run
from testbed.storage.channel_export import channel_file
from testbed.storage.run_folder import CHANNELS, SUMMARY, write_whole


def write_outputs(folder: Path, plan: RunPlan, totals: Totals, ending: Ending, report: bool) -> Run:
    """Write the summary, the channels, the recordings' metadata and, if wanted, the report."""
    summary = summarise(plan, totals, ending).as_dict()
    run = Run(**vars(gather(folder, plan, totals, summary)))
    write_whole(folder / SUMMARY, json.dumps(summary, indent=1, allow_nan=False) + "\n")
    if totals.placements and not totals.calculated:
        write_whole(folder / CHANNELS, channel_file(run.channels, plan.gain_offsets_db))
    if any(part.datatype for part in totals.parts):
        from testbed.storage.sigmf_meta import write_metadata

        write_metadata(folder, plan)
    if report:
        from testbed.report.writing import write_report

        write_report(run, totals)
    return run

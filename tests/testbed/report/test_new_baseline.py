"""A baseline that is added to `BASELINES` alone runs and appears in every output."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import scheme
from tests.pages import Page, rows_of

ADDITION = """
def _reversed_slots(links):
    return _with_still_antennas(_Transmission(*link, n) for n, link in enumerate(links[::-1]))

BASELINES["reversed"] = Baseline("Reversed slots", _reversed_slots)
"""
SCRIPT = """
import testbed

small = {"scheme.users": 2, "experiment.placements": 1, "experiment.frames_per_point": 1}
small |= {"experiment.power_db": [-20, 0]}
every = {"experiment.baselines": ["reversed", "static", "tin", "ofdma", "tdma"]}
run = testbed.run("sim-ideal", "run", overrides=small | every, processes=False)
open("run.txt", "w").write(str(run))
vary = {"experiment.baselines": [["tdma"], ["reversed"]]}
sweep = testbed.sweep("sim-ideal", vary, "sweep", overrides=small)
for figure in (run.figure(), testbed.compare([run], "compare").figure(), sweep.figure()):
    legend = figure.legends[0]
    for text, line in zip(legend.get_texts(), legend.get_lines()):
        print(text.get_text().split(",")[0], line.get_marker(), line.get_color(), sep="|")
    print()
"""


def test_a_new_baseline_appears_everywhere_and_leaves_other_styles_alone(tmp_path):
    shutil.copytree(Path(scheme.__file__).parent, tmp_path / "scheme")
    with (tmp_path / "scheme" / "baselines.py").open("a") as file:
        file.write(ADDITION)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path}, "text": True}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], **options)
    in_run, in_comparison, in_sweep = (
        {label: style for label, *style in (line.split("|") for line in block.splitlines())}
        for block in printed.strip().split("\n\n")
    )
    released = {
        "Alignment": ["o", "#0072b2"],
        "TDMA": ["s", "#d55e00"],
        "OFDMA": ["D", "#cc79a7"],
        "Interference as noise": ["v", "#e69f00"],
        "Antennas still": ["^", "#009e73"],
    }
    assert in_run.items() >= released.items()
    marker, colour = in_run["Reversed slots"]
    assert not {marker, colour} & set(itertools.chain(*released.values()))
    assert in_comparison["Reversed slots"][0] == in_sweep["Reversed slots"][0] == marker

    assert "reversed  Reversed slots" in (tmp_path / "run.txt").read_text()
    assert "Reversed slots (reversed)" in Page(tmp_path / "run").text
    assert "Reversed slots" in {r["label"] for r in rows_of(tmp_path / "compare", "compare.csv")}
    without, with_it = rows_of(tmp_path / "sweep", "sweep.csv")
    assert without["reversed_dof"] == ""
    assert abs(float(with_it["reversed_dof"]) - 1) < 0.1
    assert {"reversed_sum_rate_low", "reversed_net_sum_rate", "tin_dof"} <= set(with_it)

"""The programs in the latest release's manual, tutorial and notebook run, on fewer placements."""

import json
import re
from pathlib import Path

import pytest

from tests.tutorial import follow

LATEST = "1c73104"


@pytest.fixture
def manual(unpack, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BIA_CHANNELS", raising=False)
    return unpack(LATEST, "manual")


def programs(page, language="python"):
    blocks = re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    return "\n".join(blocks)


def run(program, *replacements):
    """Returns the program's variables."""
    for old, new in replacements:
        assert old in program
        program = program.replace(old, new)
    exec(program, variables := {})
    return variables


CORRECTED_BOUND = ("bound(9, 3) == Fraction(9, 8)", "bound(9, 3) == Fraction(9, 5)")
"""That release gave the paper's formula, which `grouped` exceeds. The changelog lists this."""


@pytest.mark.parametrize(
    ("page", "upgrades"), [("python.md", []), ("schemes.md", [CORRECTED_BOUND])]
)
def test_the_programs_that_check_their_own_results_pass(manual, page, upgrades):
    assert "assert " in programs(manual / page)
    run(programs(manual / page), *upgrades)


def test_the_program_that_reads_a_recording_finds_a_whole_frame(manual, unpack):
    Path("runs").mkdir()
    unpack(LATEST, "recorded").rename("runs/room")
    found = run(programs(manual / "recordings.md"))
    assert len(found["samples"]) == found["frame"]["core:sample_count"]
    assert found["frame"]["core:sample_start"] in found["starts"][:, 0]


def test_the_program_that_sweeps_finds_mmse_no_worse_than_zero_forcing(manual):
    few = "calculate=True, workers=1, overrides={'experiment.placements': 5}"
    done = run(programs(manual / "sweeps.md"), ("calculate=True", few))["done"]
    assert [row["mmse_ratio"] >= 1 for row in done.rows] == [True] * 3


def test_the_tutorial_draws_each_of_its_figures(manual):
    commands = programs(manual / "tutorial.md", "sh")
    follow(commands, {"calculate": 5, "sweep": 5, "run": 1}, "experiment.power_db=[-30,-10]")
    run(programs(manual / "tutorial.md"))
    for name in ("cdf", "users/figures/gain", "theory/figures/bit-error-rate", "both/compare"):
        assert Path(f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_the_notebook_replays_its_run_with_a_better_equaliser(manual):
    cells = json.loads((manual / "example.ipynb").read_text())["cells"]
    found = run(
        "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"),
        ('placements": 400', 'placements": 5'),
        ('placements": 6', 'placements": 1'),
        ("calculate=True", "calculate=True, workers=1"),
    )
    zero_forcing, mmse = (found[name].rates["bia"][:, 0].mean() for name in ("run", "again"))
    assert mmse > zero_forcing

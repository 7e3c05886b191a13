"""The product, installed as a user would, in a clean environment outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOT_SOURCE = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "runs")
PLACEMENTS = "--set=experiment.placements=5"


def succeed(*command, cwd):
    unset = {"PYTHONPATH", "PYTHONDONTWRITEBYTECODE"}
    clean = {name: value for name, value in os.environ.items() if name not in unset}
    done = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def wheel(source):
    succeed(sys.executable, "-m", "build", "--wheel", cwd=source)
    return shutil.move(next(source.glob("dist/*.whl")), source.parent)


def git_url(source):
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
        succeed("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


def lowest_versions(folder):
    """A constraints file that pins each dependency to the lowest version that is allowed."""
    allowed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert all(">=" in each for each in allowed)
    (folder / "lowest.txt").write_text("\n".join(allowed).replace(">=", "=="))
    return folder / "lowest.txt"


def test_a_wheel_and_a_git_url_each_run_on_the_lowest_versions_that_are_allowed(tmp_path):
    succeed(sys.executable, "-m", "venv", "--without-pip", "clean", cwd=tmp_path)
    clean = tmp_path / "clean"
    pip, bia = [sys.executable, "-m", "pip", "--python", clean / "bin/python"], clean / "bin/bia"
    for package in (wheel, git_url):  # in turn, so that the dependencies are installed once
        work = tmp_path / package.__name__
        source = shutil.copytree(ROOT, work / "source", ignore=NOT_SOURCE)
        lowest = lowest_versions(tmp_path)
        succeed(*pip, "install", "--no-compile", "-c", lowest, package(source), cwd=source)
        shutil.rmtree(source)

        succeed(bia, "init", cwd=work)
        assert "[experiment]" in (work / "bench.toml").read_text()
        if package is wheel:  # The loops take long to compile, so only one copy sends frames.
            succeed(bia, "run", "sim-ideal", "--out=run", PLACEMENTS, cwd=work)
        else:
            succeed(bia, "calculate", "sim-ideal", "--out=run", PLACEMENTS, cwd=work)
        summary = json.loads((work / "run" / "summary.json").read_text())
        assert summary["curves"]["bia"]["dof"] == pytest.approx(4 / 3, abs=0.03)
        stamped = re.search(r'commit = "[0-9a-f]{40}"', (work / "run" / "bench.toml").read_text())
        assert bool(stamped) == (package is git_url)  # The wheel was not built in a checkout.
        assert "data:image/" in (work / "run" / "report.html").read_text()
        assert list(clean.glob("lib/*/site-packages/firmware/uno/board.mk"))

        succeed(*pip, "uninstall", "--yes", "bia-testbed", cwd=work)
        assert not bia.exists()
    shutil.rmtree(clean)

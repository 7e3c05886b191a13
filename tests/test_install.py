"""The product, installed as a user would, in a clean environment outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOT_SOURCE = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "runs")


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


def lend_compiled_loops(site_packages):
    """Spares a copy half a minute. numba takes a cached loop only if its source is the same."""
    for package in ("scheme", "radio", "antenna_ctrl", "simulator"):
        for cached in (ROOT / package).rglob("*.nb[ic]"):
            copy = site_packages / cached.relative_to(ROOT)
            if copy.parents[1].is_dir():
                copy.parent.mkdir(exist_ok=True)
                shutil.copy(cached, copy)


def test_a_wheel_and_a_git_url_each_install_a_copy_that_writes_a_bench_and_runs(tmp_path):
    succeed(sys.executable, "-m", "venv", "--without-pip", "clean", cwd=tmp_path)
    clean = tmp_path / "clean"
    pip, bia = [sys.executable, "-m", "pip", "--python", clean / "bin/python"], clean / "bin/bia"
    for package in (wheel, git_url):  # in turn, so that the dependencies are installed once
        work = tmp_path / package.__name__
        source = shutil.copytree(ROOT, work / "source", ignore=NOT_SOURCE)
        succeed(
            *pip, "install", "--no-compile", "-c", "constraints.txt", package(source), cwd=source
        )
        shutil.rmtree(source)
        lend_compiled_loops(next(clean.glob("lib/*/site-packages")))

        succeed(bia, "init", cwd=work)
        assert "[experiment]" in (work / "bench.toml").read_text()
        succeed(bia, "run", "sim-ideal", "--out=run", "--set=experiment.placements=2", cwd=work)
        summary = json.loads((work / "run" / "summary.json").read_text())
        assert summary["curves"]["bia"]["dof"] == pytest.approx(4 / 3, abs=0.03)
        stamped = re.search(r'commit = "[0-9a-f]{40}"', (work / "run" / "bench.toml").read_text())
        assert bool(stamped) == (package is git_url)  # The wheel was not built in a checkout.
        assert "data:image/" in (work / "run" / "report.html").read_text()
        assert list(clean.glob("lib/*/site-packages/firmware/uno/board.mk"))

        succeed(*pip, "uninstall", "--yes", "bia-testbed", cwd=work)
        assert not bia.exists()
    shutil.rmtree(clean)

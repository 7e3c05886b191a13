"""The product, installed as a user would, in a clean environment outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOT_SOURCE = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "runs")


def succeed(*command, cwd):
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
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


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_copy_writes_a_bench_and_runs_the_demo(package, tmp_path):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=NOT_SOURCE)
    succeed(sys.executable, "-m", "venv", "--without-pip", "clean", cwd=tmp_path)
    pip = [sys.executable, "-m", "pip", "--python", tmp_path / "clean" / "bin" / "python"]
    constraints = ROOT / "constraints.txt"
    succeed(*pip, "install", "--no-compile", "-c", constraints, package(source), cwd=tmp_path)
    shutil.rmtree(source)

    bia = tmp_path / "clean" / "bin" / "bia"
    succeed(bia, "init", cwd=tmp_path)
    assert "[experiment]" in (tmp_path / "bench.toml").read_text()
    succeed(bia, "run", "sim-ideal", "--out", "run", "--set=experiment.placements=2", cwd=tmp_path)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["curves"]["bia"]["dof"] == pytest.approx(4 / 3, abs=0.03)
    assert "data:image/" in (tmp_path / "run" / "report.html").read_text()
    assert list(tmp_path.glob("clean/lib/*/site-packages/firmware/uno/board.mk"))
    shutil.rmtree(tmp_path / "clean")

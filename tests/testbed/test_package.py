"""The package as a notebook meets it: its version, and the user's own files beside it."""

import subprocess
import sys
from pathlib import Path

import pytest

import testbed
from testbed.storage import manifest


def python_in(folder, code):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_the_citation_names_this_version():
    citation = Path(testbed.__file__).parents[1] / "CITATION.cff"
    assert f"version: {testbed.__version__}" in citation.read_text().splitlines()


@pytest.mark.parametrize("package", ["scheme", "radio", "simulator", "antenna_ctrl"])
def test_a_users_file_that_hides_one_of_our_packages_is_named(package, tmp_path):
    (tmp_path / f"{package}.py").write_text("users = 4\n")
    said = python_in(tmp_path, "from testbed import run").stderr.splitlines()[-1]
    assert f"{tmp_path / package}.py hides" in said and "Rename it" in said


def test_a_users_own_hardware_configs_hides_no_bundled_bench(tmp_path):
    (tmp_path / "hardware_configs.py").write_text("raise SystemExit(3)\n")
    assert python_in(tmp_path, "import testbed; testbed.write_starter('sim-pluto')").returncode == 0
    assert "crystal_ppm" in (tmp_path / "sim-pluto.toml").read_text()


def test_the_commit_is_that_of_the_packages_own_checkout_and_shows_edits(tmp_path):
    def git(*arguments):
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        return subprocess.check_output(["git", *author, *arguments], cwd=tmp_path, text=True)

    commit, package = manifest.commit.__wrapped__, tmp_path / "testbed"
    (installed := tmp_path / ".venv/site-packages/testbed").mkdir(parents=True)
    package.mkdir()
    (package / "cli.py").write_text("")
    for command in (["init"], ["add", "."], ["commit", "-m", "All"], ["tag", "-am", "One", "v1"]):
        git(*command)
    head = git("rev-parse", "HEAD").strip()
    assert commit(package) == head
    (package / "cli.py").write_text("edited = True")
    assert commit(package) == f"{head}-modified"
    assert commit(installed) == ""
    (installed / "commit.txt").write_text("abc123\n")
    assert commit(installed) == "abc123"

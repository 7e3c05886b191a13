"""Stamps a build with the commit of its checkout. pyproject.toml has everything else."""

import subprocess
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

DESCRIBE = "git --git-dir=.git describe --always --abbrev=40 --exclude=* --dirty=-modified"


class BuildWithCommit(build_py):
    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            commit = subprocess.run(DESCRIBE, shell=True, capture_output=True).stdout
            Path(self.build_lib, "testbed", "commit.txt").write_bytes(commit)


setup(cmdclass={"build_py": BuildWithCommit})

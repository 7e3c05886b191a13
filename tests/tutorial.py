"""Follows a tutorial's shell commands in this process, on fewer placements."""

import re
import shlex
import subprocess

from testbed.cli import bia


def follow(commands, placements, *settings):
    """`placements` gives a count for each command that takes one. Those get the `settings` too."""
    for line in re.findall(r"cat .*?\nEND|bia [^\n]*", commands, re.DOTALL):
        if line.startswith("cat"):
            subprocess.run(["sh", "-ec", line], check=True)
            continue
        command, *arguments = shlex.split(line)[1:]
        if count := placements.get(command):
            arguments += [f"--set={s}" for s in (f"experiment.placements={count}", *settings)]
        arguments += {"run": ["--one-process"], "sweep": ["--workers", "1"]}.get(command, [])
        bia.main([command, *arguments], standalone_mode=False)

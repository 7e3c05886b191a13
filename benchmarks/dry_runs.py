"""What a simulated run costs, in CPU time over all its processes. Run this on an idle machine."""

import contextlib
import statistics
import subprocess
import tempfile
from pathlib import Path

from benchmarks.tools import commands
from benchmarks.tools.tables import head, main, row

RELEASE = "1c73104"
REPEATS = 4
WORKLOAD = {"experiment.baselines": ["tdma", "static"], "experiment.placements": 30}
WORKLOAD |= {"experiment.choose_modes": True}
COLUMNS = ("wall", "CPU", "air", "scored", "CPU per second of air", "largest process")


@contextlib.contextmanager
def _release():
    """A folder that holds the latest release, from this checkout's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=commands.ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def _compile(source=commands.ROOT):
    """A first run compiles the kernels and the modules, which no later one does."""
    commands.run("sim-pluto", {"experiment.placements": 1}, source=source)


def _scored_frames(summary):
    return sum(curve["frames"] - curve["frames_lost"] for curve in summary["curves"].values())


def _measure(name, overrides, *options, source=commands.ROOT):
    """One row of `COLUMNS`. Returns the cost and the summary."""
    cost, summary = commands.run("sim-pluto", WORKLOAD | overrides, *options, source=source)
    times = (f"{time_s:.1f} s" for time_s in (cost.wall_s, cost.cpu_s, summary["air_s"]))
    per_air = f"{cost.cpu_s / summary['air_s']:.2f} s"
    row(name, *times, f"{_scored_frames(summary)} frames", per_air, f"{cost.memory_mb:.0f} MB")
    return cost, summary


def against_release(seed):
    """`bia run sim-pluto` with tdma, static and 30 placements, alternating with the release."""
    with _release() as release:
        _compile()
        _compile(release)
        head("code", *COLUMNS)
        repeats = [
            *REPEATS * [("current", commands.ROOT), ("release", release)],
            ("current", commands.ROOT),
        ]
        cpu_s = [_measure(name, {"seed": seed}, source=source)[0].cpu_s for name, source in repeats]
    ours, theirs = statistics.mean(cpu_s[::2]), statistics.mean(cpu_s[1::2])
    print(f"\nCPU against the release: {ours:.1f} and {theirs:.1f} s, {ours / theirs:.2f}")


def one_process(seed):
    """The same work in one process and in many, alternately, twice each."""
    _compile()
    head("how", *COLUMNS)
    repeats = 2 * [("`--one-process`", ["--one-process"]), ("separate processes", [])]
    curves = [_measure(name, {"seed": seed}, *options)[1]["curves"] for name, options in repeats]
    print(f"\nThe same numbers: {all(each == curves[0] for each in curves)}")


def per_frame(seed):
    """The same work with four users, twelve, and four again."""
    _compile()
    head("K", *COLUMNS)
    runs = [_measure(users, {"seed": seed, "scheme.users": users}) for users in (4, 12, 4)]
    first, twelve, last = (cost.cpu_s / _scored_frames(summary) for cost, summary in runs)
    four = statistics.mean([first, last])
    print(
        f"\nCPU per scored frame: {four * 1e3:.1f} and {twelve * 1e3:.1f} ms, {twelve / four:.2f}"
    )


def long_run(seed):
    """The same work, and ten times as much."""
    _compile()
    head("placements", *COLUMNS)
    for placements in (30, 300):
        _measure(placements, {"seed": seed, "experiment.placements": placements})


if __name__ == "__main__":
    main(__doc__, [against_release, one_process, per_frame, long_run])

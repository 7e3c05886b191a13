"""What `bia calculate` costs, and how well it agrees with dry runs. Time it on an idle machine."""

import statistics
import tempfile

import numpy as np

import testbed
from benchmarks.tools import commands
from benchmarks.tools.tables import calculated, head, main, over_seeds, row, summary
from scheme import Scheme, paired

BENCHES = ("sim-pluto", "sim-four-antennas", "sim-broadcast")
SEEDS = 3


def _cost(command, placements, seed):
    keys = commands.settings({"experiment.placements": placements, "seed": seed})
    with tempfile.TemporaryDirectory() as folder:
        return commands.cost_of(command, "sim-four-antennas", "--out", folder, *keys)


def cost(seed):
    """`sim-four-antennas` with its report: each command twice, after a first compilation."""
    _cost("run", 1, seed)
    _cost("calculate", 1000, seed)
    head("command", "placements", "wall", "CPU", "largest process")
    work, cpu_s = [("run", 30), ("calculate", 10_000), ("calculate", 100_000)], []
    for command, placements in 2 * work:
        used = _cost(command, placements, seed)
        times = f"{used.wall_s:.1f} s", f"{used.cpu_s:.1f} s"
        row(f"`bia {command}`", f"{placements:,}", *times, f"{used.memory_mb:.0f} MB")
        cpu_s.append(used.cpu_s)
    run, some, many = (statistics.mean(cpu_s[n :: len(work)]) for n in range(len(work)))
    print(f"\n10,000 calculated against 30 simulated: {some / run:.2f} of the CPU time.")
    print(f"100,000 against 10,000: {many / some:.1f} times.")


def agreement(seed):
    """The gain at 30 dB, calculated and simulated on the same 30 placements, for each seed."""
    head("bench", "seed", "over", "calculated", "simulated", "net, calculated", "net, simulated")
    keys, seeds = {"experiment.power_db": [-10], "experiment.placements": 30}, range(SEEDS)
    for bench in BENCHES:
        for run in over_seeds(summary, [seed + n for n in seeds], bench, keys):
            both = calculated(bench, keys, run["seed"]), run
            gains = (f"{each[key]['ratio']:.3f}" for key in ("gain", "net_gain") for each in both)
            row(bench, run["seed"], run["gain"]["over"], *gains)


def _weighted_pair(seed):
    scheme = paired(4)
    weighted = Scheme(scheme.modes, scheme.masks * np.where(scheme.masks.all(axis=(0, 1)), 0.8, 1))
    keys = {"experiment.power_db": [-20], "experiment.placements": 10}
    options = {"seed": seed, "overrides": keys, "processes": False, "report": False}
    with tempfile.TemporaryDirectory() as folder:
        return testbed.run("sim-pluto", folder, curves={"weighted": weighted}, **options).summary


def pairing(seed):
    """Simulated: `paired` with its shared slot weighted 0.8, over `paired`, at 20 dB."""
    head("seed", "ratio on ten placements", "paired interval", "each curve's own interval")
    for run in over_seeds(_weighted_pair, range(seed, seed + 2 * SEEDS)):
        (pair,), ends = run["pairs"], "{:.3f} to {:.3f}".format
        own = (ends(*run["curves"][name]["sum_rate_ci"][0]) for name in ("weighted", "bia"))
        row(run["seed"], f"{pair['ratio']:.3f}", ends(*pair["ci"]), ", and ".join(own))


if __name__ == "__main__":
    main(__doc__, [cost, agreement, pairing])

"""What the benchmarks share: choosing parts, spreading runs over cores, and printing tables."""

import argparse
import itertools
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import testbed
from tests.benches import Trial


def main(description, parts):
    """Run the parts named on the command line, or all. Each takes the first seed to use."""
    named = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", nargs="*", help=", ".join(named))
    parser.add_argument("--seed", type=int, default=1, help="the first seed")
    arguments = parser.parse_args()
    if unknown := set(arguments.part) - set(named):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in arguments.part or named:
        print(f"\n## {name}\n\n{named[name].__doc__}\n", flush=True)
        named[name](arguments.seed)


def head(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def over_seeds(function, seeds, *arguments):
    """function(*arguments, seed) for each seed, on BIA_JOBS cores, or on all."""
    with ProcessPoolExecutor(int(os.environ.get("BIA_JOBS", 0)) or None) as pool:
        return list(pool.map(function, *map(itertools.repeat, arguments), seeds))


def summary(bench, overrides, seed):
    return Trial(bench, overrides, seed).summary()


def calculated(bench, overrides, seed, **given):
    """The summary of `bia calculate`."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"overrides": overrides, "seed": seed, "report": False}
        return testbed.calculate(bench, folder, **options, **given).summary


def mean_of(summaries, curve, key, power_db=None):
    """A curve's `key` in the mean over runs, at one power if it has a value for each."""
    curves = [one["curves"][curve] for one in summaries]
    if power_db is None:
        return float(np.mean([one[key] for one in curves]))
    return float(np.mean([one[key][one["power_db"].index(power_db)] for one in curves]))

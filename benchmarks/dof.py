"""The measured DoF on ideal hardware, and the coverage of the intervals. All simulated."""

from fractions import Fraction

import numpy as np

from benchmarks.tools.tables import head, main, over_seeds, row, summary
from testbed.measurement.totals import Totals
from testbed.measurement.verdict import gain
from tests.benches import Trial

SCHEMES = [
    *[("paired", users, 2) for users in (3, 4, 5, 6, 8)],
    ("hadamard", 4, 2),
    ("grouped", 9, 3),
    ("published", 4, 2),
]
POOL = 150
WEAK_CROSS_LINKS = {"simulator.link_gain_db": (-13.0 * (1 - np.eye(4))).tolist()}
POOLS = {
    "two antennas": ("sim-pluto", ["tdma", "ofdma"], {}),
    "four antennas": ("sim-four-antennas", ["tdma", "ofdma"], {}),
    "two close baselines": ("sim-pluto", ["ofdma", "tin"], WEAK_CROSS_LINKS),
}


def constructions(seed):
    """`sim-ideal` as bundled, with each of several schemes."""
    head("construction", "K", "certified", "measured", "95% interval", "tdma", "static")
    for construction, users, modes in SCHEMES:
        scheme = {"scheme.construction": construction, "scheme.users": users, "scheme.modes": modes}
        measured = summary("sim-ideal", scheme, seed)
        certified, curves = Fraction(measured["certified_dof"]), measured["curves"]
        bia, tdma, static = (f"{curves[name]['dof']:z.3f}" for name in ("bia", "tdma", "static"))
        interval = "{:.3f} to {:.3f}".format(*curves["bia"]["dof_ci"])
        row(
            construction,
            users,
            f"{certified} = {float(certified):.3f}",
            bia,
            interval,
            tdma,
            static,
        )


def coverage(seed):
    """100 `sim-pluto` runs of ten placements, against the slope of all their placements."""
    overrides = {"experiment.placements": 10, "experiment.baselines": []}
    runs = over_seeds(summary, range(seed, seed + 100), "sim-pluto", overrides)
    slope = np.mean([run["curves"]["bia"]["dof"] for run in runs])
    low, high = np.transpose([run["curves"]["bia"]["dof_ci"] for run in runs])
    covered = np.sum((low <= slope) & (slope <= high))
    head("long-run slope", "intervals that cover it", "median width")
    row(f"{slope:.3f}", f"{covered} of {len(runs)}", f"{np.median(high - low):.3f}")


def pooled_rates(bench, overrides, seed):
    """(curves, placements): sum rates at 30 dB, as measured."""
    reduced = {"experiment.power_db": [-10], "experiment.frames_per_point": 1}
    trial = Trial(bench, reduced | {"experiment.placements": POOL // 3} | overrides, seed)
    trial.run()
    done = Totals(trial.plan, trial.records).finished
    return np.transpose([placement.rates[:, 0].sum(axis=1) for placement in done])


def gain_coverage(seed):
    """1,000 runs of ten placements, drawn from a pool that three seeds measured at 30 dB.

    The long-run gain is that of the whole pool.
    """
    head(
        "case",
        "pool",
        "long-run gain",
        "over the second best",
        "of the first 100",
        "of 1,000",
        "width",
    )
    for case, (bench, baselines, overrides) in POOLS.items():
        overrides = overrides | {"experiment.baselines": baselines}
        pool = np.hstack(over_seeds(pooled_rates, range(seed, seed + 3), bench, overrides))
        draws = np.random.default_rng(seed).integers(pool.shape[1], size=(1000, 10))
        truth, second = np.sort(pool[0].mean() / pool[1:].mean(axis=1))
        runs = [
            gain(pool[0, d], dict(zip(baselines, pool[1:, d], strict=True)), -10) for d in draws
        ]
        low, high = np.transpose([run.ci for run in runs])
        covered = (low <= truth) & (truth <= high)
        width = f"{np.median(high - low):.2f}"
        row(
            case,
            pool.shape[1],
            f"{truth:.2f}",
            f"{second:.2f}",
            covered[:100].sum(),
            covered.sum(),
            width,
        )


if __name__ == "__main__":
    main(__doc__, [constructions, coverage, gain_coverage])

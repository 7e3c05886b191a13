"""The measured DoF on ideal hardware, and the coverage of the intervals."""

import tempfile
from fractions import Fraction

import numpy as np

import testbed
from benchmarks.tools.tables import head, main, over_seeds, row, summary
from testbed.measurement.verdict import gain

SCHEMES = [
    *[("paired", users, 2) for users in (3, 4, 5, 6, 8)],
    ("hadamard", 4, 2),
    ("grouped", 9, 3),
    ("published", 4, 2),
]
WEAK_CROSS_LINKS = {"simulator.link_gain_db": (-11.0 * (1 - np.eye(4))).tolist()}
POOLS = {
    **{
        bench: (bench, {})
        for bench in ("sim-pluto", "sim-four-antennas", "sim-broadcast", "sim-room")
    },
    "OFDMA and `tin` close": ("sim-pluto", WEAK_CROSS_LINKS),
}


def constructions(seed):
    """Simulated: `sim-ideal` as bundled, with each of several schemes."""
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
    """100 simulated `sim-pluto` runs of ten placements, against the slope of them all."""
    overrides = {"experiment.placements": 10, "experiment.baselines": []}
    runs = over_seeds(summary, range(seed, seed + 100), "sim-pluto", overrides)
    slope = np.mean([run["curves"]["bia"]["dof"] for run in runs])
    low, high = np.transpose([run["curves"]["bia"]["dof_ci"] for run in runs])
    covered = np.sum((low <= slope) & (slope <= high))
    head("long-run slope", "intervals that cover it", "median width")
    row(f"{slope:.3f}", f"{covered} of {len(runs)}", f"{np.median(high - low):.3f}")


def gain_coverage(seed):
    """Calculated: 1,000 runs each, on separate placements, against the gain of all 30,000."""
    head("case", "long-run gain", "over the second best", "10 placements", "30 placements")
    for case, (bench, overrides) in POOLS.items():
        keys = overrides | {"experiment.power_db": [-10], "experiment.placements": 30_000}
        with tempfile.TemporaryDirectory() as folder:
            run = testbed.calculate(bench, folder, seed=seed, overrides=keys, report=False)
        pool = run.dataset["rate"].sum(("power_db", "user")).astype(float)
        rates = pool.sel(curve="bia").data
        baselines = {curve.name: pool.sel(curve=curve.name).data for curve in run.plan.baselines}
        truth, second, *_ = sorted(rates.mean() / each.mean() for each in baselines.values())
        cells = []
        for count in (10, 30):
            runs = np.arange(1000 * count).reshape(1000, count)
            gains = (gain(rates[n], {k: each[n] for k, each in baselines.items()}, 0) for n in runs)
            low, high = np.transpose([found.ci for found in gains])
            covered, above = np.mean((low <= truth) & (truth <= high)), np.mean(low > truth)
            cells.append(f"{covered:.1%}, {above:.1%} above, {np.median(high - low):.2f} wide")
        row(case, f"{truth:.2f}", f"{second:.2f}", *cells)


if __name__ == "__main__":
    main(__doc__, [constructions, coverage, gain_coverage])

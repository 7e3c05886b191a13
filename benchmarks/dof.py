"""The measured DoF on ideal hardware, and how often its interval holds. All simulated."""

from fractions import Fraction

import numpy as np

from benchmarks.tables import head, main, over_seeds, row, summary

SCHEMES = [
    *[("paired", users, 2) for users in (3, 4, 5, 6, 8)],
    ("hadamard", 4, 2),
    ("grouped", 9, 3),
    ("published", 4, 2),
]


def constructions(seed):
    """`sim-ideal` as bundled, but for the scheme."""
    head("construction", "K", "certified", "measured", "95% interval", "tdma", "static")
    for construction, users, modes in SCHEMES:
        scheme = {"scheme.construction": construction, "scheme.users": users, "scheme.modes": modes}
        measured = summary("sim-ideal", scheme, seed)
        certified, curves = Fraction(measured["certified_dof"]), measured["curves"]
        bia, turns, static = (f"{curves[name]['dof']:z.3f}" for name in ("bia", "tdma", "static"))
        interval = "{:.3f} to {:.3f}".format(*curves["bia"]["dof_ci"])
        row(
            construction,
            users,
            f"{certified} = {float(certified):.3f}",
            bia,
            interval,
            turns,
            static,
        )


def coverage(seed):
    """100 `sim-pluto` runs of ten placements, against the slope of all their placements."""
    overrides = {"experiment.placements": 10, "experiment.baselines": []}
    runs = over_seeds(summary, range(seed, seed + 100), "sim-pluto", overrides)
    slope = np.mean([run["curves"]["bia"]["dof"] for run in runs])
    low, high = np.transpose([run["curves"]["bia"]["dof_ci"] for run in runs])
    held = np.sum((low <= slope) & (slope <= high))
    head("long-run slope", "intervals that hold it", "median width")
    row(f"{slope:.3f}", f"{held} of {len(runs)}", f"{np.median(high - low):.3f}")


if __name__ == "__main__":
    main(__doc__, [constructions, coverage])

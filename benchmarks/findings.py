"""What each impairment costs on `sim-pluto`, and from which level it is named. All simulated."""

import itertools

import numpy as np

from benchmarks.tools.tables import head, main, over_seeds, row, summary
from testbed.config.curves import MAIN
from testbed.errors import LockError
from tests.impairments import bursts, links, tone

COSTLY_SLOPE = 0.05
SEEDS = 3
BRIEF = {
    "experiment.choose_modes": False,  # A choice would hide part of what a fault costs.
    "experiment.placements": 10,
    "experiment.power_db": [-30, -20, -10, 0],
    "experiment.frames_per_point": 1,
    "experiment.baselines": [],
    "simulator.controller_boot_s": 0,
}


def _key(name):
    return lambda level: {f"simulator.{name}": level}


LADDERS = {
    "a tone at one receiver, dB": (lambda db: tone(db, node=1), (-55, -50, -30, -22)),
    "a tone at every receiver, dB": (tone, (-55, -50, -40, -36)),
    "a steady signal 200 kHz wide at one receiver, dB": (
        lambda db: tone(db, 150e3, node=1, width_hz=200e3),
        (-45, -40, -32, -25),
    ),
    "bursts at every receiver, dB": (bursts, (-45, -40, -30, -25)),
    "the receivers' image, dB down": (_key("rx_image_db"), (42, 40, 38, 35)),
    "the transmitters' image, dB down": (_key("image_db"), (43, 40, 36, 32)),
    "the amplifiers' back-off, dB": (_key("amplifier_backoff_db"), (12, 9, 6, 4)),
    "transmit EVM, dB down": (_key("evm_db"), (39, 38, 37, 36)),
    "phase noise, degrees": (_key("phase_noise_deg"), (0.4, 0.5, 0.6)),
    "Doppler, Hz": (_key("doppler_hz"), (5, 6, 7, 8, 10)),
    "one receiver's links, dB": (lambda db: links(db, rx=1), (-4, -6, -8, -10)),
    "one transmitter's links, dB": (lambda db: links(db, tx=2), (-4, -6, -9, -12)),
    "one cross link, dB": (lambda db: links(db, rx=1, tx=3), (4, 7, 11, 15)),
    "all cross links, dB": (lambda db: links(db, cross=True), (2, 2.5, 3, 4)),
    "the modes' correlation": (_key("mode_correlation"), (0.5, 0.6, 0.7, 0.8)),
    "the switch's isolation, dB": (_key("switch_isolation_db"), (9, 8, 7.5, 7)),
    "the switch's settling, µs": (_key("switch_settling_us"), (17, 18.5, 19, 20)),
    "delay spread, ns": (_key("delay_spread_ns"), (3000, 4000, 4300, 4600)),
    "the crystals' walk, ppm/√s": (_key("crystal_walk_ppm"), (0.05, 0.06, 0.07, 0.08)),
    "the converters' bits": (_key("converter_bits"), (10, 9, 8)),
    "carrier leak, dB down": (_key("carrier_leak_db"), (20, 16, 13, 10)),
}
"""For each impairment, its bench keys at a level, and the levels from mild to severe."""


def _outcome(case):
    """The slope, which is NaN for a run that does not lock, and the findings' codes."""
    overrides, seed = case
    try:
        measured = summary("sim-pluto", BRIEF | overrides, seed)
    except LockError:
        return np.nan, {"no lock"}
    return measured["curves"][MAIN]["dof"], {found["code"] for found in measured["findings"]}


def _outcomes(cases, seed):
    """The mean slope of each case, the codes that all its runs share, and how many had any."""
    runs = over_seeds(_outcome, list(itertools.product(cases, range(seed, seed + SEEDS))))
    for first in range(0, len(runs), SEEDS):
        slopes, codes = zip(*runs[first : first + SEEDS], strict=True)
        yield np.mean(slopes), set.intersection(*codes), sum(map(bool, codes))


def levels(seed):
    """Three seeds of ten placements at each level, against the same without the impairment."""
    ((clean, _, _),) = _outcomes([{}], seed)
    head("impairment", f"costs {COSTLY_SLOPE} at", "named from", "as", "cost, runs named")
    for name, (keys, ladder) in LADDERS.items():
        slopes, codes, counts = zip(*_outcomes(map(keys, ladder), seed), strict=True)
        costs = clean - np.array(slopes)
        named = next((n for n in range(len(ladder)) if min(counts[n:]) == SEEDS), None)
        row(
            name,
            _crossing(ladder, costs),
            *(("never", "") if named is None else (ladder[named], _listed(codes[named]))),
            "; ".join(map("{}: {:z.3f}, {}".format, ladder, costs, counts)),
        )


def _listed(codes):
    return ", ".join(f"`{code}`" for code in sorted(codes))


def _crossing(ladder, costs):
    """The level at which the cost first reaches `COSTLY_SLOPE`, on a line between two levels."""
    for n, cost in enumerate(costs):
        if np.isnan(cost):
            return f"no lock at {ladder[n]}"
        if cost >= COSTLY_SLOPE:
            near = slice(max(n - 1, 0), n + 1)
            return f"{np.interp(COSTLY_SLOPE, costs[near], ladder[near]):.3g}"
    return f"beyond {ladder[-1]}"


def false_alarms(seed):
    """Twenty runs of each bench as bundled, but with ten placements."""
    seeds = range(seed, seed + 20)
    for bench in ("sim-broadcast", "sim-four-antennas", "sim-pluto"):
        runs = over_seeds(summary, seeds, bench, {"experiment.placements": 10})
        for number, run in zip(seeds, runs, strict=True):
            for found in run["findings"]:
                print(f"Seed {number}: {found['text']}")
        count = sum(bool(run["findings"]) for run in runs)
        print(f"{bench}: {count} of {len(runs)} runs have a finding.", flush=True)


if __name__ == "__main__":
    main(__doc__, [levels, false_alarms])

"""What the drivers cost, and what a crystal without a trim costs. None is over the air."""

import itertools
import tempfile
from pathlib import Path

import msgspec

import testbed
from benchmarks.tools.tables import head, main, mean_of, row, summary
from radio.families import MODULES
from testbed.commands.devices import emulate
from testbed.config.run_plan import load_bench
from tests.lab.makers import hop_and_underflow

AT_30_DB = -10.0
PLUTOS = {"radio.tx_family": "pluto", "radio.rx_family": "pluto"}
BRIEF = {"experiment.power_db": [-30, AT_30_DB], "experiment.baselines": []}


def crystals_off_by(ppm):
    """The worst case: the two transmitters that share a mask lie on opposite sides."""
    return {
        "simulator.tx_crystal_ppm": [ppm, -ppm, ppm, -ppm],
        "simulator.rx_crystal_ppm": [ppm, -ppm, -ppm, ppm],
    }


def rate(measured):
    return mean_of([measured], "bia", "sum_rate", AT_30_DB)


def simulated(overrides, seed):
    return rate(summary("emulated-soapy", overrides | {"backend": "sim"}, seed))


def drivers(seed):
    """`emulated-soapy` against itself with `backend = "sim"`: sum rates at 30 dB, in bit."""
    head("bench", "emulated", "simulated", "ratio")
    for name, overrides in (
        ("as bundled", {}),
        ("Pluto transmitters", {"radio.tx_family": "pluto"}),
        ("crystals off by ±20 ppm", BRIEF | crystals_off_by(20)),
    ):
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "run")
            run = testbed.run("emulated-soapy", out, seed=seed, overrides=overrides, report=False)
            emulated, reference = rate(run.summary), simulated(overrides, seed)
        row(name, f"{emulated:.2f}", f"{reference:.2f}", f"{emulated / reference:.1%}")


def makers(seed):
    """`lab-usrp` with each maker's traits, through a hop and an underflow: sum rates at 30 dB."""
    head("driver", "underflow", "emulated", "simulated", "ratio", "placements", "gain", "carriers")
    for (radio, antenna), driver in itertools.product(((2, 3), (1, 1)), MODULES):
        with tempfile.TemporaryDirectory() as folder:
            found = hop_and_underflow(driver, antenna, Path(folder), seed)
        rates = f"{found.emulated:.2f}", f"{found.simulated:.2f}"
        ratio = f"{found.emulated / found.simulated:.1%}"
        truth = found.highest_gain_db, sorted(hz / 1e6 for hz in found.carriers_hz)
        row(driver, f"radio {radio}", *rates, ratio, len(found.planned_hz), *truth)


def two_plutos(seed):
    """`lab-two-plutos` on emulated devices / with `backend = "sim"`: sum rates at 30 dB, in bit."""
    bench, curves = "lab-two-plutos", ("bia", "alamouti", "ofdma", "tdma")
    simulator = {
        "backend": "sim",
        "simulator": msgspec.to_builtins(load_bench("sim-pluto").simulator),
    }
    head("seed", *curves, "frames lost")
    for one in (seed, seed + 1):
        with (
            emulate(bench, seed=one, patience_s=30) as served,
            tempfile.TemporaryDirectory() as out,
        ):
            keys = served.overrides | {
                "experiment.power_db": [-30, AT_30_DB],
                "network.deadline_s": 60,
            }
            moves = map(served.move, itertools.count(1))
            run = testbed.run(
                bench, out, seed=one, overrides=keys, report=False, operator=moves.__next__
            )
        both = run.summary, summary(bench, keys | simulator, one)
        rates = ([f"{mean_of([s], c, 'sum_rate', AT_30_DB):.2f}" for s in both] for c in curves)
        lost = (str(sum(s["lost_frames"].values())) for s in both)
        row(one, *map(" / ".join, rates), " / ".join(lost))


def crystals(seed):
    """Simulated, ten placements: the sum rate at 30 dB without a trim, against Plutos with one."""
    brief = BRIEF | {"experiment.placements": 10}
    trimmed = simulated(brief | crystals_off_by(2.5) | PLUTOS, seed)
    head("crystals off by", "sum rate", f"of the {trimmed:.2f} bit with a trim")
    for name, overrides in (
        *((f"±{ppm:g} ppm", crystals_off_by(ppm)) for ppm in (2.5, 5, 7.5, 10, 15, 20)),
        ("±20 ppm, no carrier leak", crystals_off_by(20) | {"simulator.carrier_leak_db": 200}),
        ("±20 ppm at 100 MHz", crystals_off_by(20) | {"radio.carrier_hz": 100e6}),
    ):
        untrimmed = simulated(brief | overrides, seed)
        row(name, f"{untrimmed:.2f}", f"{untrimmed / trimmed:.1%}")


if __name__ == "__main__":
    main(__doc__, [drivers, makers, two_plutos, crystals])

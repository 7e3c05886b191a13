"""The broadcast channel, `spread` and `grouped`. Simulated: three seeds of 30 placements."""

import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

from benchmarks.tools.tables import head, main, mean_of, over_seeds, row, summary
from tests.closed_forms import broadcast_sum_rate

SEEDS = 3


def _ideal_broadcast(antennas, users, seed):
    """The DoF, and the worst relative error of each rate against its closed form."""
    shape = 30, users, antennas, antennas, 2
    h = np.random.default_rng(seed).normal(size=shape) @ [1, 1j] / np.sqrt(2)
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "h.npy"), h)
        keys = {"scheme.construction": "broadcast", "scheme.transmit_antennas": antennas}
        keys |= {"scheme.users": users, "antenna.modes": antennas, "simulator.channel_file": file}
        keys |= {"experiment.power_db": [-20, 0], "experiment.frames_per_point": 1}
        keys |= {"experiment.choose_modes": False}  # as in the closed forms
        sic = keys | {"experiment.equaliser": "sic", "experiment.baselines": ["alamouti"]}
        sic, alamouti, *_ = summary("sim-ideal", sic, seed)["curves"].values()
        zf = summary("sim-ideal", keys | {"experiment.baselines": []}, seed)["curves"]["bia"]
    errors = [
        np.divide(curve["sum_rate"], [broadcast_sum_rate(name, h, snr) for snr in (1e4, 1e6)]) - 1
        for name, curve in {"sic": sic, "zf": zf, "alamouti": alamouti}.items()
    ]
    return [sic["dof"], zf["dof"], *(max(each, key=abs) for each in errors)]


def broadcast_dof(seed):
    """`sim-ideal` at 40 and 60 dB: the slopes, and the worst errors against the closed forms."""
    head("M", "K", "MK/(M+K−1)", "DoF, `sic`", "DoF, `zf`", "`sic`", "`zf`", "`alamouti`")
    for antennas, users in (2, 2), (2, 4), (2, 8), (3, 3), (4, 3):
        runs = over_seeds(_ideal_broadcast, range(seed, seed + SEEDS), antennas, users)
        sic, zf, *errors = np.transpose(runs)
        slopes = (f"{each.min():.3f} to {each.max():.3f}" for each in (sic, zf))
        worst = (f"{max(each, key=abs):+.1%}" for each in errors)
        row(antennas, users, f"{antennas * users / (antennas + users - 1):.3f}", *slopes, *worst)


def grouped_dof(seed):
    """`sim-ideal`: the slope of unequal groups."""
    head("K", "modes", "certificate", "each seed's DoF")
    for users, modes in (7, 3), (8, 3), (10, 4), (11, 4):
        keys = {"scheme.construction": "grouped", "scheme.users": users, "scheme.modes": modes}
        keys |= {"experiment.power_db": [-20, 0], "experiment.frames_per_point": 1}
        keys |= {"experiment.baselines": []}
        runs = over_seeds(summary, range(seed, seed + SEEDS), "sim-ideal", keys)
        slopes = ", ".join(f"{run['curves']['bia']['dof']:.3f}" for run in runs)
        dof = Fraction(runs[0]["certified_dof"])
        row(users, modes, f"{dof} = {float(dof):.3f}", slopes)


def spread(seed):
    """`sim-pluto` with `mmse`: the gain over OFDMA."""
    head("K", "sum rate at 30 dB", "OFDMA", "each seed's gain at 20 dB", "at 30 dB")
    for users in 4, 6:
        keys = {"scheme.construction": "spread", "scheme.users": users}
        keys |= {"experiment.equaliser": "mmse", "experiment.power_db": [-20, -10]}
        keys |= {"experiment.baselines": ["ofdma"]}
        runs = over_seeds(summary, range(seed, seed + SEEDS), "sim-pluto", keys)
        gains = [
            np.divide(*(run["curves"][c]["sum_rate"] for c in ("bia", "ofdma"))) for run in runs
        ]
        rates = (f"{mean_of(runs, curve, 'sum_rate', -10):.2f}" for curve in ("bia", "ofdma"))
        row(users, *rates, *(", ".join(f"{g:.3f}" for g in each) for each in np.transpose(gains)))


if __name__ == "__main__":
    main(__doc__, [broadcast_dof, grouped_dof, spread])

"""Alignment against the strongest blind baseline. Simulated, unless a part says otherwise."""

import os
import tempfile
from pathlib import Path

import numpy as np

import testbed
from benchmarks.tools.tables import head, main, mean_of, over_seeds, row, summary
from tests import closed_forms

SEEDS = 3
AT_30_DB = -10.0
CURVES = ("bia", "tdma", "ofdma", "tin")
FOUR_ANTENNAS = {"antenna.modes": 4}
SHORT_HEADER = {"frame.training_combs": 4, "frame.duration_ms": 16}


def _run(case):
    return summary(*case)


def _table(cases, keys, seeds, curves=CURVES):
    """Each case's means over the seeds, with the range of the seeds' gains."""
    titles = "slope", *(f"`{c}`" for c in curves), "net rate", "gain", "net gain"
    head("case", *titles, "at 20 and 10 dB", "frames lost", "findings")
    keys = {"experiment.power_db": [-30, -20, AT_30_DB], "experiment.baselines": curves[1:]} | keys
    jobs = [(bench, keys | own, seed) for bench, own in cases.values() for seed in seeds]
    done = iter(over_seeds(_run, jobs))
    for case in cases:
        runs = [next(done) for _ in seeds]
        rates = np.array(
            [[mean_of(runs, c, "sum_rate", db) for c in curves] for db in (AT_30_DB, -20, -30)]
        )
        gains = [_over_seeds([run[key] for run in runs]) for key in ("gain", "net_gain")]
        gains[0] += f" over `{runs[0]['gain']['over']}`"
        failed = sum(run["placements_failed"] for run in runs)
        row(
            case + f" ({failed} placements failed)" * bool(failed),
            f"{mean_of(runs, 'bia', 'dof'):.2f}",
            *(f"{rate:.2f}" for rate in rates[0]),
            f"{mean_of(runs, 'bia', 'net_sum_rate', AT_30_DB):.2f}",
            *gains,
            "{:.2f} and {:.2f}".format(*rates[1:, 0] / rates[1:, 1:].max(axis=1)),
            sum(sum(run["lost_frames"].values()) for run in runs),
            " ".join(sorted(found["code"] for run in runs for found in run["findings"])),
        )


def _over_seeds(gains):
    ratios = [gain["ratio"] for gain in gains]
    return f"{np.mean(ratios):.3f} ({min(ratios):.3f} to {max(ratios):.3f})"


def antennas(seed):
    """The interference channel at 30 dB on `sim-pluto`'s hardware: three seeds of 30 placements."""
    cases = {
        "K = 8, four antennas": ("sim-four-antennas", {"scheme.users": 8}),
        "K = 4, four antennas": ("sim-four-antennas", {}),
        "K = 4, two antennas": ("sim-pluto", {}),
        "K = 4, `sim-room`, two antennas": ("sim-room", {}),
        "K = 4, `sim-room`, four antennas": ("sim-room", FOUR_ANTENNAS | SHORT_HEADER),
    }
    _table(cases, {}, range(seed, seed + SEEDS))


def broadcast(seed):
    """The same for `sim-broadcast`."""
    two_radios = {"transmitters": [{"antennas": [1, 2]}, {"antennas": [3, 4]}]}
    four_antennas = {"scheme.users": 3, "scheme.transmit_antennas": 4, "antenna.modes": 4}
    cases = {
        "K = 4": {},
        "K = 4, two separate radios": {"transmitters": [{"antennas": [1]}, {"antennas": [2]}]},
        "K = 8, a choice among four": {"scheme.users": 8} | FOUR_ANTENNAS,
        "M = 4, K = 3, two dual-channel radios": four_antennas | two_radios,
    }
    cases = {case: ("sim-broadcast", keys) for case, keys in cases.items()}
    _table(cases, {}, range(seed, seed + SEEDS), ("bia", "alamouti", "ofdma"))


def header(seed):
    """`sim-four-antennas` against OFDMA, with other headers and under other assumptions."""
    ideal = {"simulator.evm_db": np.inf, "simulator.phase_noise_deg": 0}
    ten_ms, full = {"frame.duration_ms": 10}, {"frame.training_combs": 1}
    cases = {
        "full training, 10 ms": full | ten_ms,
        "four combs, 10 ms": ten_ms,
        "full training, 16 ms": full,
        "1 µs of delay spread": {"simulator.delay_spread_ns": 1000},
        "no EVM, phase noise or image": ideal | {"simulator.image_db": np.inf},
    }
    cases = {case: ("sim-four-antennas", keys) for case, keys in cases.items()}
    _table(cases, {}, range(seed, seed + SEEDS), ("bia", "ofdma"))


def cross_links(seed):
    """`sim-four-antennas` with weaker cross links, against sending at once: 30 placements."""
    cases = {
        f"{db} dB": (
            "sim-four-antennas",
            {"simulator.link_gain_db": (db - db * np.eye(4)).tolist()},
        )
        for db in (-9, -12, -15)
    }
    _table(cases, {}, [seed], ("bia", "ofdma", "tin"))


def three_plutos(seed):
    """The smallest benches, with one receiver for all users: three seeds of 30 placements."""
    radios = {2: [[1], [2]], 3: [[1, 2], [3]], 4: [[1, 2], [3, 4]]}

    def keys(users):
        transmitters = [{"antennas": own} for own in radios[users]]
        return {"scheme.users": users, "transmitters": transmitters, "receivers": [{}]}

    cases = {f"K = {users}, two antennas": ("sim-pluto", keys(users)) for users in radios}
    cases["K = 4, four antennas"] = ("sim-four-antennas", keys(4))
    _table(cases, {}, range(seed, seed + SEEDS))


def office(seed):
    """Sum rates on measured links, with the three antennas of an office's Wi-Fi card as the modes.

    Each link is another snapshot at unit mean power, and each placement has one subcarrier.
    BIA_OFFICE names an .npz whose `h` is (snapshots, 3 antennas, 2 streams, 30 subcarriers).
    """
    if "BIA_OFFICE" not in os.environ:
        print("Skipped: BIA_OFFICE is not set.")
        return
    snapshots, rng = np.load(os.environ["BIA_OFFICE"])["h"], np.random.default_rng(seed)
    chosen = np.array([rng.choice(len(snapshots), (4, 4), replace=False) for _ in range(90)])
    scaled = snapshots / np.sqrt(np.mean(np.abs(snapshots) ** 2, axis=(1, 2, 3), keepdims=True))
    h = scaled[chosen, :, rng.integers(2, size=chosen.shape), rng.integers(30, size=(90, 1, 1))]
    head("antennas", "slope", *(f"`{c}`" for c in CURVES), "gain", "95% interval", "findings")
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "office.npy"), h)
        common = {"simulator.channel_axes": ["placements", "rx", "tx", "modes"]}
        common |= {"simulator.channel_file": file, "experiment.placements": len(h)}
        common |= {"experiment.power_db": [-30, -20, AT_30_DB], "experiment.frames_per_point": 1}
        cases = {
            "the first two": {"antenna.modes": 2},
            "a choice among three": {"antenna.modes": 3},
        }
        for case, overrides in cases.items():
            run = summary("sim-pluto", common | overrides, seed)
            row(
                f"{case} ({run['placements_failed']} placements failed)",
                f"{run['curves']['bia']['dof']:.2f}",
                *(f"{mean_of([run], curve, 'sum_rate', AT_30_DB):.2f}" for curve in CURVES),
                f"{run['gain']['ratio']:.2f} over `{run['gain']['over']}`",
                "{:.2f} to {:.2f}".format(*run["gain"]["ci"]),
                ", ".join(found["code"] for found in run["findings"]),
            )


def _worst_errors(seed, case):
    """The relative error of each curve's measured sum rate, at the SNR where it is largest."""
    users, choose = case
    h = np.random.default_rng(seed).normal(size=(30, users, users, 4, 2)) @ [1, 1j] / np.sqrt(2)
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "h.npy"), h if choose else h[..., :2])
        overrides = {"simulator.channel_file": file, "scheme.users": users}
        overrides |= {"experiment.power_db": [-40, -20, 0], "experiment.frames_per_point": 1}
        overrides |= {"experiment.baselines": CURVES[1:], "experiment.window_db": [20, 60]}
        overrides |= {"experiment.choose_modes": choose}
        curves = summary("sim-ideal", overrides | (FOUR_ANTENNAS if choose else {}), seed)["curves"]
    errors = [
        np.divide(
            curves[c]["sum_rate"],
            [closed_forms.sum_rate(c, h, snr, choose) for snr in (1e2, 1e4, 1e6)],
        )
        - 1
        for c in CURVES
    ]
    return [max(each, key=abs) for each in errors]


def calculation(seed):
    """`sim-ideal` on 30 placements, against closed forms: the worst error at 20, 40 and 60 dB."""
    cases = [(users, choose) for users in range(3, 9) for choose in (False, True)]
    head("K", "modes", *(f"`{curve}`" for curve in CURVES))
    for (users, choose), errors in zip(cases, over_seeds(_worst_errors, cases, seed), strict=True):
        row(users, "a choice among four" if choose else "two", *(f"{e:+.1%}" for e in errors))


def emulated(seed):
    """Emulated: `sim-four-antennas` behind the real drivers and firmware, on ten placements."""
    overrides = {"experiment.placements": 10, "experiment.power_db": [-30, AT_30_DB]}
    head("backend", *(f"`{curve}`" for curve in CURVES), "frames lost")
    for backend in ("emulated", "sim"):
        with tempfile.TemporaryDirectory() as folder:
            keys = overrides | {"backend": backend, "network.deadline_s": 30}
            run = testbed.run("sim-four-antennas", folder, seed=seed, overrides=keys, report=False)
        rates = (f"{mean_of([run.summary], c, 'sum_rate', AT_30_DB):.2f}" for c in CURVES)
        row(backend, *rates, sum(run.summary["lost_frames"].values()))


if __name__ == "__main__":
    parts = [antennas, broadcast, header, cross_links, three_plutos, office, calculation, emulated]
    main(__doc__, parts)

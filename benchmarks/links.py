"""What `bia send` carries, against what `bia run` measures on the same placement. All simulated."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tools.tables import head, main, over_seeds, row, summary
from testbed import send
from testbed.config.run_plan import load_bench

FILE_BYTES = 500_000
AT_30_DB = {"experiment.power_db": [-10], "experiment.placements": 1}


def measured_then_sent(bench, overrides, size, seed):
    """Each curve's net sum rate in bit/s, and then a transfer of one file for each user."""
    loaded = load_bench(bench, overrides, seed)
    measured = summary(bench, {**overrides, "experiment.frames_per_point": 20}, seed)
    net_bit_per_s = {
        name: curve["net_sum_rate"][0] * loaded.radio.sample_rate_hz
        for name, curve in measured["curves"].items()
    }
    rng = np.random.default_rng(seed)
    contents = [rng.bytes(size) for _ in range(loaded.scheme.users)]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{user}.bin") for user in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content)
        transfer = send(loaded, paths, Path(folder, "out"), processes=False)
        assert [path.read_bytes() for path in transfer.files] == contents
    return net_bit_per_s, transfer


def _table(bench, seeds):
    results = over_seeds(measured_then_sent, seeds, bench, AT_30_DB, FILE_BYTES)
    names = list(results[0][1].curves)
    head("seed", "net rate, Mbit/s", *names, "bia / net", "all bits / last delivery / net", "gain")
    shares = []
    for seed, (nets, transfer) in zip(seeds, results, strict=True):
        net = nets["bia"]
        cells = [
            f"{curve.goodput_bit_per_s / 1e6:.2f}"
            + (f" ({curve.air_s:.1f} s)" if curve.air_s else "")
            for curve in transfer.curves.values()
        ]
        busy, whole = transfer.curves["bia"].goodput_bit_per_s, transfer.goodput_bit_per_s
        shares.append((busy / net, whole / net, transfer.gain_over_rival))
        row(seed, f"{net / 1e6:.2f}", *cells, *(f"{share:.2f}" for share in shares[-1]))
    row("mean", *[""] * (1 + len(names)), *(f"{share:.2f}" for share in np.mean(shares, axis=0)))


def goodput(seed):
    """`sim-pluto` at 30 dB, 500 kB for each of four users. Goodput in Mbit/s (last delivery)."""
    _table("sim-pluto", range(seed, seed + 5))


if __name__ == "__main__":
    main(__doc__, [goodput])

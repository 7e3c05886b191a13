"""What each impairment and each choice of frame costs. All simulated, with K = 4.

Rates are at 30 dB, unless their column says otherwise.
"""

import tomllib
from pathlib import Path

from benchmarks.tools.tables import head, main, mean_of, over_seeds, row, summary
from testbed.errors import LockError

PLUTO = tomllib.loads(Path("hardware_configs/sim-pluto.toml").read_text())
SEEDS = 2
SWEEP = {
    "experiment.power_db": [-30, -20, -10, 0],
    "experiment.window_db": [10, 30],
    "experiment.placements": 10,
    "experiment.frames_per_point": 1,
    "experiment.baselines": ["tdma"],
    "experiment.choose_modes": False,  # A choice would hide part of what a room costs.
    "simulator.snr_db": 40,
}


def _as_on_pluto(*keys):
    return {f"simulator.{key}": PLUTO["simulator"][key] for key in keys}


ALONE = {
    "noise only": {},
    "filters, and starts between samples": _as_on_pluto("filters", "fractional_start"),
    "crystals, with their drift": _as_on_pluto(
        "crystal_ppm", "crystal_ramp_ppm_per_s", "crystal_walk_ppm"
    ),
    "phase noise": _as_on_pluto("phase_noise_deg", "phase_noise_width_hz"),
    "transmit EVM": _as_on_pluto("evm_db"),
    "carrier leak, image and DC": _as_on_pluto("carrier_leak_db", "image_db", "dc_offset_db"),
    "12 bits": _as_on_pluto("converter_bits"),
    "switch": _as_on_pluto("switch_settling_us", "switch_isolation_db"),
    "controller's clock and serial port": _as_on_pluto(
        "controller_ppm", "controller_walk_ppm", "serial_delay_ms"
    ),
}

ROOMS = {
    "50 ns delay spread": _as_on_pluto("delay_spread_ns"),
    "paths 4 samples apart": {"simulator.delay_spread_ns": 1414},
    "2 Hz of Doppler": {"simulator.doppler_hz": 2},
    "links spread over ±6 dB": {"simulator.link_spread_db": 6},
    "interferers 6 dB stronger": {
        "simulator.link_gain_db": [[6 * (rx != tx) for tx in range(4)] for rx in range(4)]
    },
    "modes correlated at 0.5": {"simulator.mode_correlation": 0.5},
    "modes correlated at 0.9": {"simulator.mode_correlation": 0.9},
}

CHOICES = {
    "as bundled": {},
    "prefix 8": {"frame.prefix_samples": 8},
    "prefix 32": {"frame.prefix_samples": 32},
    "2 symbols per slot": {"frame.symbols_per_slot": 2},
    "4 symbols per slot": {"frame.symbols_per_slot": 4},
    "2.4 GHz": {"radio.carrier_hz": 2_400_000_000},
    "2.4 GHz, 4 symbols per slot": {"radio.carrier_hz": 2_400_000_000, "frame.symbols_per_slot": 4},
    "5.8 GHz": {"radio.carrier_hz": 5_800_000_000},
    "20 µs switch": {"simulator.switch_settling_us": 20},
    "20 µs switch, prefix 32": {"simulator.switch_settling_us": 20, "frame.prefix_samples": 32},
}


def _table(bench, cases, seed):
    head("case", "slope", "rate", "ideal ZF", "TDMA", "net", "rate at 40 dB")
    for case, overrides in cases.items():
        try:
            runs = over_seeds(summary, range(seed, seed + SEEDS), bench, SWEEP | overrides)
        except LockError as error:
            row(case, error)
            continue
        figures = [
            ("bia", "dof"),
            ("bia", "sum_rate", -10),
            ("bia", "ideal_sum_rate", -10),
            ("tdma", "sum_rate", -10),
            ("bia", "net_sum_rate", -10),
            ("bia", "sum_rate", 0),
        ]
        row(case, *(f"{mean_of(runs, *figure):.2f}" for figure in figures))


def impairments(seed):
    """Ideal hardware with one impairment at a time: two seeds of ten placements."""
    _table("sim-ideal", ALONE | ROOMS, seed)


def rooms(seed):
    """`sim-pluto` in other rooms: two seeds of ten placements."""
    _table("sim-pluto", ROOMS, seed)


def choices(seed):
    """`sim-pluto` with another frame or carrier: two seeds of ten placements."""
    _table("sim-pluto", CHOICES, seed)


if __name__ == "__main__":
    main(__doc__, [impairments, rooms, choices])

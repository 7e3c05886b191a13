"""Sum rates in a simulated room at 30 dB, for four users, and where to place the antennas."""

import itertools

import numpy as np

from benchmarks.tools.tables import calculated, head, main, mean_of, row, summary

CURVES = ("bia", "tdma", "ofdma")
REFLECTIONS = (0, 0.3, 0.6)
GAPS_M = (0.05, 0.16, 1.3)


def pairs(gap_m, along=(0, 1, 0)):
    """Four transmit antennas, the pairs centred at y = 1.2 and 3.8 m."""
    centres = np.array([[1.5, 1.2, 1.1], [1.5, 3.8, 1.1]])[:, None]
    points = centres + np.outer([-gap_m / 2, gap_m / 2], along)
    return points.reshape(-1, 3).tolist()


def in_room(bench, room, placements, seed, curves, modes=2, choose=True):
    """These curves' calculated sum rates, where each receiver may `choose` among its modes."""
    keys = {"power_db": [-10], "placements": placements, "baselines": curves[1:]}
    overrides = {f"experiment.{key}": value for key, value in keys.items()}
    overrides |= {"antenna.modes": modes, "experiment.choose_modes": choose}
    overrides |= {"simulator.room": room, "simulator.delay_spread_ns": 0}
    results = calculated(bench, overrides, seed)
    return np.array([mean_of([results], curve, "sum_rate", -10) for curve in curves])


def gains_in_room(bench, room, seed, baseline):
    """The gain over a baseline on 400 placements: two antennas / choice among four."""
    rates = (in_room(bench, room, 400, seed, ("bia", baseline), modes) for modes in (2, 4))
    return " / ".join(f"{np.divide(*both):.2f}" for both in rates)


def gaps(seed):
    """Calculated on the room's channels, 1,000 placements: a choice among two / four modes."""
    head("reflection", "gap within a pair", *CURVES)
    for reflection, gap_m in itertools.product(REFLECTIONS, GAPS_M):
        room = {"reflection": reflection, "tx_m": pairs(gap_m)}
        rates = (in_room("sim-room", room, 1000, seed, CURVES, modes) for modes in (2, 4))
        row(reflection, f"{gap_m} m", *map("{:.2f} / {:.2f}".format, *rates))


LAYOUTS = {
    "the row, receive antennas 16 cm apart": {},
    "the row in the order 1, 2, 3, 4": {"tx_m": [(1.5, y, 1.1) for y in np.linspace(0.5, 4.5, 4)]},
    "a pair 60 cm apart": {"tx_m": pairs(0.6)},
    "a pair 33 cm apart": {"tx_m": pairs(0.33)},
    "a pair 5 cm apart": {"tx_m": pairs(0.05)},
    "a pair 1.3 m apart, one behind the other": {"tx_m": pairs(1.3, (1, 0, 0))},
    "receive antennas 4 cm apart": {"antenna_step_m": (0, 0.04, 0)},
    "receive antennas 8 cm apart": {"antenna_step_m": (0, 0.08, 0)},
    "receive antennas 25 cm apart": {"antenna_step_m": (0, 0.25, 0)},
    "receive antennas 33 cm apart": {"antenna_step_m": (0, 0.33, 0)},
    "receive antennas one behind the other": {"antenna_step_m": (0.164, 0, 0)},
    "receive antennas one above the other": {"antenna_step_m": (0, 0, 0.164)},
}


def layouts(seed):
    """Alignment over OFDMA, calculated, 400 placements: two antennas / choice among four."""
    head("layout", *(f"reflection {reflection}" for reflection in REFLECTIONS))
    for name, keys in LAYOUTS.items():
        rooms = ({"reflection": reflection, **keys} for reflection in REFLECTIONS)
        row(name, *(gains_in_room("sim-room", room, seed, "ofdma") for room in rooms))


def broadcast_room(gap_m=2.5, along=(0, 1, 0), step_m=(0, 0.25, 0)):
    """Two transmit antennas, centred 1.5 m from the room's short wall."""
    points = np.add([1.5, 2.5, 1.1], np.outer([-gap_m / 2, gap_m / 2], along))
    return {"tx_m": points.tolist(), "antenna_step_m": step_m}


BROADCAST_LAYOUTS = {
    "transmit antennas 2.5 m apart, receive antennas 25 cm": broadcast_room(),
    **{f"transmit antennas {m} m apart": broadcast_room(m) for m in (4, 1.3, 0.6, 0.33, 0.05)},
    "transmit antennas one behind the other": broadcast_room(along=(1, 0, 0)),
    **{
        f"receive antennas {cm} cm apart": broadcast_room(step_m=(0, cm / 100, 0))
        for cm in (33, 16, 8, 4)
    },
    "receive antennas one behind the other": broadcast_room(step_m=(0.25, 0, 0)),
    "receive antennas one above the other": broadcast_room(step_m=(0, 0, 0.25)),
}


def broadcast(seed):
    """`sic` over `alamouti`, calculated, 400 placements: two antennas / choice among four."""
    head("layout", *(f"reflection {reflection}" for reflection in REFLECTIONS))
    for name, keys in BROADCAST_LAYOUTS.items():
        rooms = ({"reflection": reflection, **keys} for reflection in REFLECTIONS)
        row(name, *(gains_in_room("sim-broadcast", room, seed, "alamouti") for room in rooms))


def broadcast_measured(seed):
    """The same through `sim-broadcast`'s frames: two antennas, reflection 0.6, 100 placements."""
    head("transmit antennas apart", "sic", "alamouti", "gain", "calculated there", "failed")
    keys = {"power_db": [-10], "placements": 100, "baselines": ["alamouti"], "frames_per_point": 1}
    overrides = {f"experiment.{key}": value for key, value in keys.items()}
    for gap_m in (2.5, 0.05):
        room = broadcast_room(gap_m)
        model = {"simulator.room": room, "simulator.delay_spread_ns": 0}
        run = summary("sim-broadcast", overrides | model, seed)
        rates = [mean_of([run], curve, "sum_rate", -10) for curve in ("bia", "alamouti")]
        same = in_room("sim-broadcast", room, 100, seed, ("bia", "alamouti"))
        cells = (*rates, np.divide(*rates), np.divide(*same))
        row(f"{gap_m} m", *(f"{cell:.2f}" for cell in cells), run["placements_failed"])


if __name__ == "__main__":
    main(__doc__, [broadcast, broadcast_measured, gaps, layouts])

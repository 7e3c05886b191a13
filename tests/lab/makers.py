"""Four users on two dual-channel virtual radios of one maker, through a hop and an underflow."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import msgspec

from simulator.settings import Fault
from testbed.commands.devices import emulate
from testbed.commands.run import run
from testbed.config.run_plan import load_bench
from tests.lab.rig import PATIENCE_S, rate_at_30_db

BENCH, GAIN_DB = "lab-usrp", 50
EXPERIMENT = {
    "experiment.placements": 2,
    "experiment.power_db": [-30, -10],
    "experiment.baselines": [],
    "experiment.move": "hop",
    "experiment.hop_band_hz": [902e6, 928e6],
    "radio.tx_gain_db": GAIN_DB,
    "network.deadline_s": 60,
}


class Outcome(NamedTuple):
    """Mean sum rates at 30 dB in bit, the events after the hop, and the radios' true states."""

    emulated: float
    simulated: float
    events: list
    highest_gain_db: float
    carriers_hz: set
    planned_hz: set


def records(folder):
    path = folder / "results.jsonl"
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    return list(map(msgspec.json.decode, lines))


def after_the_hop(folder):
    """The records since the loops locked on the second carrier."""
    written = records(folder)
    locks = [n for n, record in enumerate(written) if record.get("kind") == "locked"]
    placed = [n for n, record in enumerate(written) if record["record"] == "Placed"]
    return next((written[n:] for n in locks if placed and n > placed[0]), [])


def underflow_after_the_hop(air, antenna, folder, ended):
    while not ended.wait(0.02):
        if after_the_hop(folder):
            with air.changed:
                air.inject(Fault("underflow", node=antenna))
            return


def hop_and_underflow(driver, antenna, folder, seed):
    """The radio of transmit `antenna` underflows. The reference, `backend = "sim"`, only hops."""
    model = {"simulator": msgspec.to_builtins(load_bench("emulated-soapy").simulator)}
    nodes = ("transmitters.1", "transmitters.2", "receivers.1")
    radios = {f"{node}.uri": f"soapy:driver={driver},serial={n}" for n, node in enumerate(nodes, 1)}
    overrides, out, ended = EXPERIMENT | model | radios, folder / "emulated", threading.Event()
    with (
        emulate(BENCH, seed=seed, overrides=overrides, patience_s=PATIENCE_S) as served,
        ThreadPoolExecutor(1) as thread,
    ):
        keys = EXPERIMENT | served.overrides | {"radio.carrier_hz": 915e6}
        injected = thread.submit(underflow_after_the_hop, served.emulator.air, antenna, out, ended)
        try:
            emulated = run(BENCH, out, seed=seed, overrides=keys, report=False)
        finally:
            ended.set()
        injected.result()
        emissions = [on for radio in served.emulator.radios for on in radio.unit.emissions]
    keys |= model | {"backend": "sim"}
    simulated = run(BENCH, folder / "sim", seed=seed, overrides=keys, processes=False, report=False)
    return Outcome(
        *(float(rate_at_30_db(one, "bia").mean()) for one in (emulated, simulated)),
        events=[record["kind"] for record in after_the_hop(out) if record["record"] == "Event"],
        highest_gain_db=max(on.gain_db for on in emissions),
        carriers_hz={on.carrier_hz for on in emissions},
        planned_hz={one["carrier_hz"] for one in records(out) if one["record"] == "Placed"},
    )

"""What the bundled lab benches radiate against `bia emulate`, by the virtual radios' true state."""

import contextlib
import time

import numpy as np
import pytest

from testbed.backends import radios
from testbed.commands.devices import emulate
from testbed.config.bench import bundled_path
from testbed.config.run_plan import load_plan
from tests.lab.rig import CARRIER_HZ, PATIENCE_S

pytestmark = pytest.mark.needs("libiio", "soapy", "avr")

HOP_HZ = 2_450_000_000
BENCHES = sorted(path.stem for path in bundled_path("lab-usrp").parent.glob("lab-*.toml"))
LIMES = {
    f"{node}.uri": f"soapy:driver=lime,serial={n}"
    for n, node in enumerate(("transmitters.1", "transmitters.2", "receivers.1"), 1)
}


def start_streams(plan, opened, air):
    deadline = time.monotonic() + PATIENCE_S
    while not all(device.tx or device.rx for device in air.devices):
        assert time.monotonic() < deadline
        for node, radio in opened.items():
            if node in plan.receivers:
                radio.read()
            elif radio.room():
                settings = plan.radio_settings(node)
                shape = len(settings.gain_db), settings.buffer_samples
                radio.write(np.full(shape, 0.1, np.complex64))
        time.sleep(0.001)


def stray_emissions(bench, overrides):
    """Open, trim, retune, close and silence each radio. Returns the nodes that left the bench."""
    network = {"network.deadline_s": 60, "network.coordinator": "tcp://127.0.0.1:5555"}
    overrides = overrides | network | {"radio.carrier_hz": CARRIER_HZ}
    with emulate(bench, overrides=overrides, patience_s=PATIENCE_S) as served:
        plan = load_plan(bench, overrides | served.overrides).blind
        with contextlib.ExitStack() as stack:
            opened = {}
            for node in plan.nodes:
                opener = radios.open_receiver if node in plan.receivers else radios.open_transmitter
                opened[node] = stack.enter_context(contextlib.closing(opener(plan, node)))
            start_streams(plan, opened, served.emulator.air)
            for radio in opened.values():
                radio.correct_crystal(7.0)
                radio.tune(HOP_HZ)
        strays = []
        for node, virtual in zip(plan.nodes, served.emulator.radios, strict=True):
            radios.silence(plan, node)
            gains_db = plan.radio_settings(node).gain_db if node in plan.transmitters else ()
            assert bool(virtual.emissions) >= bool(gains_db)
            if any(
                not gains_db or hz not in (CARRIER_HZ, HOP_HZ) or gain_db > gains_db[channel]
                for channel, hz, gain_db in virtual.emissions
            ):
                strays.append(node)
        return strays


@pytest.mark.parametrize(
    ("bench", "keys"), [*((name, {}) for name in BENCHES), ("lab-usrp", LIMES)]
)
def test_nothing_radiates_above_the_benchs_gain_or_off_its_carrier(bench, keys):
    assert stray_emissions(bench, keys) == []


@pytest.mark.parametrize(
    ("bench", "keys", "count"), [("lab-two-plutos", {}, 1), ("lab-usrp", LIMES, 3)]
)
def test_a_bench_that_asks_for_calibration_gets_it(bench, keys, count):
    assert len(stray_emissions(bench, keys | {"radio.tx_calibration": True})) == count

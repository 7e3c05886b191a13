"""Whichever process of a run is ended, and however, the radios fall silent.

Each Pluto here serves one client, as over USB, which is the harder case.
"""

import os
from signal import SIGINT, SIGKILL

import psutil
import pytest

from tests.lab.rig import ENDLESS, SOAPY, eventually, lab_tables
from tests.loopback import free_address
from tests.processes import lives, nodes_of
from tests.simulator.pluto_rig import answer_late_once

pytestmark = pytest.mark.needs("libiio", "avr")


def on(family, *arguments):
    marks = [pytest.mark.needs("soapy")] * (family == "soapy")
    return pytest.param(
        family, *arguments, marks=marks, id="-".join([family, *(a.name for a in arguments)])
    )


def each_signal(*on_soapy_too):
    cases = [on("pluto", SIGINT), on("pluto", SIGKILL), *(on("soapy", s) for s in on_soapy_too)]
    return pytest.mark.parametrize(("family", "ending"), cases)


@pytest.fixture
def open_lab(open_lab, family):
    """Radios that take one client, as a virtual SoapySDR radio always does."""

    def on_usb(**sections):
        radio = SOAPY if family == "soapy" else {}
        lab = open_lab(lab_tables(([1, 2],), experiment=ENDLESS, radio=radio, **sections))
        for pluto in lab.plutos.values():
            pluto.unit.one_client = True
        return lab

    return on_usb


@each_signal(SIGINT, SIGKILL)
def test_ending_the_coordinator_leaves_no_node_and_no_carrier(open_lab, family, ending):
    lab = open_lab()
    run = lab.measuring(lab.run(report=family == "pluto"))
    nodes = nodes_of(run.process.pid)
    assert set(nodes) == set(lab.devices)
    run.process.send_signal(ending)

    eventually(lambda: not any(map(lives, nodes.values())))
    run.ends(-SIGKILL if ending == SIGKILL else 1)
    assert lab.unsafe() == []


@each_signal(SIGKILL)
def test_ending_a_local_node_ends_the_run_and_leaves_no_carrier(open_lab, ending):
    lab = open_lab()
    run = lab.measuring(lab.run())
    nodes_of(run.process.pid)["transmitter 1+2"].send_signal(ending)

    how = "killed by SIGKILL" if ending == SIGKILL else "interrupted"
    assert f"transmitter 1+2 was {how}" in run.ends(1)
    assert lab.unsafe() == []


@each_signal(SIGKILL)
def test_ending_a_remote_node_leaves_no_carrier(open_lab, ending):
    lab = open_lab(network={"coordinator": free_address()})
    lab.entries["transmitter 1+2"]["remote"] = True
    node = lab.start("node", "tx", 1, lab.bench(), start_new_session=True)
    run = lab.measuring(lab.run())
    (guard,) = psutil.Process(node.process.pid).children()
    os.killpg(node.process.pid, ending)

    eventually(lambda: not lives(guard))
    node.ends(-SIGKILL if ending == SIGKILL else 1)
    assert "transmitter 1+2" not in lab.unsafe()
    if ending == SIGKILL:
        run.process.send_signal(SIGINT)  # it would sit out its deadline, as for a cut link
    else:
        assert "transmitter 1+2 was interrupted" in run.ends(1)
    run.ends(1)
    assert lab.unsafe() == []


@pytest.mark.parametrize("family", [on("pluto"), on("soapy")])
def test_a_transmitters_time_out_ends_the_run_and_leaves_no_carrier(open_lab):
    lab = open_lab(network={"deadline_s": 5})
    run = lab.measuring(lab.run())
    if lab.plutos:
        answer_late_once(lab.plutos["transmitter 1+2"], late_s=5.5)
    else:
        lab.radios["transmitter 1+2"].unit.hung = True

    assert "transmitter 1+2" in run.ends(1)
    assert lab.unsafe() == [] and "nplug" not in run.stderr

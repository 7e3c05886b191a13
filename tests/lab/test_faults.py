"""Faults of a lab's devices, as `bia doctor` and `bia run` meet them through the real drivers."""

import contextlib
import os
import re
import sys

import pytest

from antenna_ctrl.port import open_port
from simulator.pluto.server import _Connection
from simulator.settings import Fault
from testbed.commands.doctor import doctor
from testbed.commands.replay import replay
from testbed.protocol.messages import Loss
from tests.lab.rig import BRIEF, ENDLESS, UNO_BOOT_S, assert_aligned, lab_tables
from tests.loopback import Tunnel, free_address

pytestmark = pytest.mark.needs("libiio", "avr")

SMALL_SIM_RUN = """
from testbed.commands.run import run
small = ["scheme.users=2", "experiment.placements=1"]
run("sim-ideal", overrides=small, processes=False, report=False)
"""


def failures(lab):
    """What the doctor fails, by check and node. It must not have transmitted to find that."""
    failed = {
        (f.code, "".join(f.nodes)): f"{f.observed} {f.fix}" for f in doctor(lab.bench()) if f.failed
    }
    assert lab.ever_keyed() == []
    return failed


def test_a_broken_library_is_named_with_its_fix_and_sim_runs_without_it(open_lab, tmp_path):
    lab = open_lab(lab_tables(([1, 2],)))
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "iio.py").write_text("raise FileNotFoundError('version 1.x required')")
    broken = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "broken")}}
    message = r"does not fit .*version 1\.x required.*pip install"

    checked = lab.start("doctor", lab.bench(), **broken)
    checked.ends(1)
    assert re.match(f"FAIL libraries .*{message}", checked.stdout, re.DOTALL)
    assert "\nok   controller" in checked.stdout
    assert re.search(message, lab.run(**broken).ends(1))
    lab.start(program=[sys.executable, "-c", SMALL_SIM_RUN], **broken).ends(0)


def test_the_doctor_names_a_setting_that_the_radio_cannot_take(open_lab):
    lab = open_lab(lab_tables())
    first, _ = lab.tables["transmitters"]
    lab.tables["transmitters"] = [first | {"antennas": [1, 2]}]
    ((where, text),) = failures(lab).items()
    assert where == ("radio", "transmitter 1+2")
    assert re.search("2 transmit channels are asked for, and it has 1.*2r2t", text)


def test_one_radio_in_two_roles_is_refused_naming_both(open_lab):
    lab = open_lab(lab_tables(experiment=BRIEF))
    first, second = lab.tables["transmitters"]
    second["uri"] = first["uri"].replace("127.0.0.1", "127.1")  # the same address, spelt otherwise
    serial = lab.devices["transmitter 1"].serial
    message = f"transmitter 1.* and transmitter 2.* are the same radio, serial number {serial}"

    ((where, text),) = failures(lab).items()
    assert where == ("radio", "transmitter 2") and re.search(message, text)
    assert re.search(message, lab.run(report=True).ends(1))
    assert lab.ever_keyed() == []


def test_serial_numbers_are_compared_before_any_node_writes_even_a_remote_one(
    open_lab, monkeypatch
):
    written = []
    monkeypatch.setattr(_Connection, "_write_attribute", lambda *request: written.append(request))
    lab = open_lab(lab_tables(([1, 2],), network={"coordinator": free_address()}))
    uri = lab.entries["transmitter 1+2"]["uri"].replace("127.0.0.1", "127.1")
    lab.entries["receiver 1"] |= {"uri": uri, "remote": True}

    for command in (lab.run(), lab.start("node", "rx", 1, lab.bench())):
        assert "transmitter 1+2 and receiver 1 are the same radio" in command.ends(1)
    assert not written


def test_a_radio_that_stops_answering_is_named_with_the_cause(open_lab):
    lab = open_lab(lab_tables(([1, 2],), experiment=ENDLESS))
    run = lab.measuring(lab.run())
    lab.plutos["receiver 1"].close()
    named = re.escape(f"receiver 1 ({lab.entries['receiver 1']['uri']}): ")
    cause = r"(Broken pipe|Connection re\w+|Bad file descriptor)"
    assert re.search(f"{named}.*{cause}.*Check its cable", run.ends(1))
    assert "transmitter 1+2" not in lab.unsafe()

    (failed,) = (finding for finding in doctor(lab.bench()) if finding.failed)
    assert re.search(f"{named}no answer .Connection refused.*its cable", str(failed), re.DOTALL)


def test_swapped_ports_are_refused_by_the_boards_identities(open_lab):
    lab = open_lab(lab_tables(([1, 2],), receivers=2, experiment=BRIEF))
    first, second = lab.tables["receivers"]
    first["port"], second["port"] = second["port"], first["port"]
    messages = [
        f"receiver {n}: the board on {entry['port']} is 'rx{3 - n}', but the bench expects 'rx{n}'"
        for n, entry in ((1, first), (2, second))
    ]

    failed = failures(lab)
    assert list(failed) == [("controller", "receiver 1"), ("controller", "receiver 2")]
    assert all(map(str.startswith, failed.values(), messages))
    assert lab.run().ends(1).startswith(tuple(messages))
    assert lab.records("FrameResult") == [] and lab.unsafe() == []


def test_a_port_that_has_vanished_is_named_with_the_usual_causes(open_lab, tmp_path):
    lab = open_lab(lab_tables(([1, 2],), experiment=BRIEF))
    lab.entries["receiver 1"]["port"] = port = str(tmp_path / "ttyUSB0")
    message = f"receiver 1: cannot open {re.escape(port)}: .*Ports present: .*brltty.*`dialout`"

    ((where, text),) = failures(lab).items()
    assert where == ("controller", "receiver 1") and re.search(message, text)
    assert re.search(message, lab.run().ends(1))
    assert lab.ever_keyed() == []


def test_a_run_outlives_a_reboot_but_not_its_port_and_counts_no_spoilt_frame(open_lab):
    lab = open_lab(lab_tables(([1, 2],), experiment=ENDLESS), boot_s=UNO_BOOT_S)
    run = lab.measuring(lab.run(report=True))

    def counted():
        frames = [frame for frame in lab.records("FrameResult") if not frame["fault"]]
        return [(frame["time_s"], frame["users"][0]["rate"]) for frame in frames]

    def reboots_s():
        return [event["time_s"] for event in lab.records("Event") if event["kind"] == "reboot"]

    run.until(lambda: len(counted()) >= 10)
    clean = min(rate for _, rate in counted())
    lab.air.inject(Fault("reboot", node=1))
    run.until(lambda: reboots_s() and counted()[-1][0] > reboots_s()[0])
    assert any(frame["fault"] for frame in lab.records("FrameResult"))

    lab.air.antennas[0].stuck = True  # the cable powered the board too
    lab.served.emulator.terminals[0].close()
    complaint = run.ends(1)
    assert complaint.startswith(f"receiver 1: {lab.entries['receiver 1']['port']} failed: ")
    assert min(rate for _, rate in counted()) > clean - 0.5
    last = lab.records("FrameResult")[-1]
    assert (last["fault"], last["culprit"]) == (Loss.FAILED_NODE, "receiver 1")
    assert lab.results().summary["lost_frames"][Loss.FAILED_NODE] > 0
    assert lab.unsafe() == []


def test_the_doctor_names_a_board_without_firmware_and_a_port_in_use(open_lab):
    lab = open_lab(lab_tables(([1, 2],), receivers=2, network={"deadline_s": 5}))
    first, second = lab.tables["receivers"]
    board, port = os.openpty()
    for descriptor in (board, port):
        lab.callback(os.close, descriptor)
    first["port"] = os.ttyname(port)
    lab.enter_context(open_port(second["port"], "another program"))

    failed = failures(lab)
    assert list(failed) == [("controller", "receiver 1"), ("controller", "receiver 2")]
    silent, taken = failed.values()
    assert re.search(f"no answer .*make -C firmware flash PORT={first['port']}", silent)
    assert re.search(f"{second['port']} is in use.*ModemManager", taken)


def test_nodes_whose_connection_is_cut_in_mid_run_rejoin_and_the_run_completes(open_lab):
    experiment = BRIEF | {"frames_per_point": 30}
    lab = open_lab(lab_tables(experiment=experiment, network={"coordinator": free_address()}))
    lab.entries["transmitter 2"]["remote"] = lab.entries["receiver 1"]["remote"] = True
    tunnels, nodes = [], []
    for role in (("tx", 2), ("rx", 1)):
        tunnel = Tunnel(lab.tables["network"]["coordinator"])
        tunnels.append(lab.enter_context(contextlib.closing(tunnel)))
        through = f"--set=network.coordinator={tunnel.address}"
        nodes.append(lab.start("node", *role, lab.bench(), through))
    run = lab.run("--record")

    def counted():
        return sum(not frame["fault"] for frame in lab.records("FrameResult"))

    for tunnel in tunnels:
        before = counted()
        run.until(lambda before=before: counted() > before + 10)
        tunnel.swallowing, cut_s = True, lab.air.now_s
        run.until(lambda cut_s=cut_s: lab.air.now_s > cut_s + 1.5)
        assert tunnel.swallowed
        tunnel.restore()
    for command in (run, *nodes):
        command.ends(0)

    (radios,) = lab.records("Radios")
    assert radios["versions"].keys() == lab.entries.keys()
    for node in radios["versions"].values():
        assert node["firmware"] == "virtual" and "libiio" in node["radio-libraries"]
    summary = lab.results().summary
    assert summary["complete"] and summary["lost_frames"] and "refused" not in run.stderr
    assert_aligned(lab)
    again = replay(lab.out, lab.folder / "replay", report=False)  # no sample went missing
    assert again.summary["curves"] == summary["curves"]
    assert lab.unsafe() == []

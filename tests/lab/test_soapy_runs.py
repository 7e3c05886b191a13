"""Whole runs through the real SoapySDR library, alone and beside Plutos."""

import json
import tomllib

import pytest

from testbed.commands.devices import emulate
from testbed.commands.run import run
from tests.benches import bia
from tests.lab.makers import GAIN_DB, hop_and_underflow
from tests.lab.rig import BRIEF, ENDLESS, SOAPY, assert_aligned, lab_tables, rate_at_30_db

pytestmark = pytest.mark.needs("soapy", "avr")


def test_four_users_without_a_trim_keep_the_simulations_rate(tmp_path):
    brief = {f"experiment.{key}": value for key, value in (BRIEF | {"baselines": []}).items()}
    brief["simulator.controller_boot_s"] = 0
    emulated = run("emulated-soapy", tmp_path / "emulated", overrides=brief, report=False)
    brief["backend"] = "sim"
    simulated = run(
        "emulated-soapy", tmp_path / "sim", overrides=brief, processes=False, report=False
    )
    assert (emulated.summary["evidence"], emulated.summary["users"]) == ("emulated", 4)
    assert rate_at_30_db(emulated, "bia") >= 0.97 * rate_at_30_db(simulated, "bia")


def test_two_b210s_keep_the_simulations_rate_through_a_hop_and_an_underflow(tmp_path):
    found = hop_and_underflow("uhd", 1, tmp_path, seed=1)
    assert "underflow" in found.events and found.emulated >= 0.97 * found.simulated
    assert found.highest_gain_db == GAIN_DB
    assert found.carriers_hz == found.planned_hz and len(found.planned_hz) == 2


@pytest.mark.needs("libiio")
def test_a_lab_of_both_families_is_checked_run_and_recorded_as_emulated(open_lab):
    tables = lab_tables(experiment=BRIEF, radio={"rx_family": "soapy"})
    tables["transmitters"][1] |= {"uri": "soapy:driver=uhd,serial=FILL-IN", "gain_db": [59.75]}
    lab = open_lab(tables)
    assert list(lab.plutos) == ["transmitter 1"]

    checked = bia("doctor", lab.bench())
    assert checked.returncode == 0, checked.stdout
    for text in ("libiio 0.", "SoapySDR 0.8", "xo_correction", "no crystal trim", "are emulated"):
        assert text in checked.stdout
    lab.run("--record", report=True).ends(0)

    assert lab.results().summary["evidence"] == "emulated"
    assert_aligned(lab)
    (recording,) = lab.out.glob("recordings/*.sigmf-meta")
    assert json.loads(recording.read_text())["global"]["core:datatype"] == "cf32_le"
    assert lab.unsafe() == []


def test_a_receiver_that_is_unplugged_ends_the_run_and_leaves_no_carrier(open_lab):
    lab = open_lab(lab_tables(([1, 2],), experiment=ENDLESS, radio=SOAPY))
    measuring = lab.measuring(lab.run())
    lab.radios["receiver 1"].drop_connections()

    assert "receiver 1 (soapy:" in measuring.ends(1)
    assert lab.unsafe() == []


def test_bia_emulate_serves_a_usrp_bench_as_virtual_soapy_radios():
    with emulate("lab-usrp") as served:
        devices = tomllib.loads(served.describe())
    uris = [entry["uri"] for entry in devices["transmitters"] + devices["receivers"]]
    assert [uri.rpartition(":")[0] for uri in uris] == [
        "soapy:driver=bia_virtual,addr=127.0.0.1"
    ] * 3
    assert all(uri.endswith(",like=uhd") for uri in uris)


@pytest.mark.needs("libiio")
def test_transmitters_of_both_families_wait_in_silence_and_lock_again(open_lab):
    tables = lab_tables(experiment=BRIEF | {"placements": 2})
    tables["transmitters"][1] |= {"uri": "soapy:driver=uhd,serial=FILL-IN", "gain_db": [59.75]}
    lab, keyed = open_lab(tables), []

    def operator():
        keyed.append(list(filter(lab.keyed, lab.devices)))
        lab.served.move(1)

    run(lab.bench(), lab.out, operator=operator, report=False)
    assert keyed == [[]]
    assert_aligned(lab, 1)

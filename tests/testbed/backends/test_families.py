"""What follows from a radio's family, in simulation: no library is needed."""

import importlib
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from radio.families import FAMILIES
from testbed.backends.radios import Driver
from testbed.commands.doctor.on_air import check_streams
from testbed.config.run_plan import load_bench, load_plan
from testbed.errors import InputError
from tests.benches import Trial

BRIEF = {
    "backend": "sim",
    "scheme.users": 2,
    "experiment.placements": 1,
    "experiment.power_db": [-30, -10],
    "experiment.baselines": [],
}


def finished(tx_ppm, rx_ppm, **more):
    """A run's summary, and each radio's clock error in ppm at its end."""
    crystals = {"simulator.tx_crystal_ppm": tx_ppm, "simulator.rx_crystal_ppm": rx_ppm}
    trial = Trial("emulated-soapy", BRIEF | crystals | more)
    summary = trial.summary()
    return summary, [1e6 * (chain.clock_ratio - 1) for chain in trial.air.transmit_chains]


def crystal_findings(summary):
    return [finding for finding in summary["findings"] if finding["code"] == "crystals"]


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_a_module_with_all_that_a_driver_offers(family):
    module = importlib.import_module(f"testbed.backends.{family}")
    assert {name for name in vars(Driver) if not name.startswith("_")} <= set(vars(module))


def test_the_address_picks_the_family_and_each_has_its_own_scale_of_gain():
    plan = load_plan("emulated-soapy", ["scheme.users=2", "transmitters.2.uri=usb:1.2.5"])
    assert [plan.family(node).name for node in plan.nodes] == ["soapy", "pluto", "soapy", "soapy"]
    assert [entry.gain_db for entry in plan.bench.transmitters] == [(79.75,), (-10,)]
    assert load_plan("lab-usrp", ["backend=sim"]).family("receiver 1").name == "soapy"


@pytest.mark.parametrize(
    ("bench", "change", "message"),
    [
        ("sim-pluto", "radio.rx_gain_db=75", "rx_gain_db: .* at most 71 for this ADALM-Pluto"),
        ("sim-pluto", "radio.sample_rate_hz=250e3", "sample_rate_hz: must be at least 521000"),
        ("sim-pluto", "transmitters.2.gain_db=3", "transmitters.2.gain_db: .* write -3"),
        ("emulated-soapy", "radio.tx_gain_db=-30", "tx_gain_db: .* at least 0 .* SoapySDR"),
        ("emulated-soapy", "radio.tx_family=usrp", "tx_family: .*pluto.*soapy"),
    ],
)
def test_a_setting_beyond_a_familys_limits_is_refused_on_loading(bench, change, message):
    with pytest.raises(InputError, match=message):
        load_bench(bench, [change])


def test_a_real_soapy_radio_is_left_to_state_its_own_limits():
    addresses = {f"transmitters.{n}.uri": f"soapy:driver=bladerf,serial={n}" for n in (1, 2)}
    addresses |= {"receivers.1.uri": "ip:host.invalid", "receivers.1.port": "none"}
    assert (
        load_bench(
            "lab-usrp", addresses | {"radio.tx_gain_db": -20, "radio.carrier_hz": 915e6}
        ).radio.tx_gain_db
        == -20
    )


def test_without_a_trim_the_clocks_stay_off_and_the_run_locks_all_the_same():
    summary, clocks_ppm = finished([2.5, -2.5], [-2.5, 2.5])
    np.testing.assert_allclose(clocks_ppm, [2.5, -2.5, -2.5, 2.5], atol=0.1)
    assert summary["complete"] and not crystal_findings(summary)


def test_plutos_are_trimmed_onto_the_radios_that_cannot_be():
    summary, clocks_ppm = finished([24, 18], [1, 2], **{"radio.tx_family": "pluto"})
    np.testing.assert_allclose(clocks_ppm, [1.5, 1.5, 1, 2], atol=0.2)
    assert not crystal_findings(summary)


def test_crystals_too_far_apart_for_digital_steering_are_named():
    summary, _ = finished([12, 0], [-8, 0])
    (finding,) = crystal_findings(summary)
    assert finding["node"] == "receiver 1, transmitter 1"
    assert "20 ppm apart" in finding["text"] and "sample clocks" in finding["text"]


@pytest.mark.parametrize(
    ("driver", "reports"), [("uhd", True), ("lime", False), ("bladerf", False)]
)
def test_the_doctor_says_which_radio_would_not_report_an_underflow(driver, reports):
    uri = f"soapy:driver={driver},serial=1"
    trial = SimpleNamespace(
        plan=load_plan("emulated-soapy", {"transmitters.1.uri": uri}),
        coordinator=SimpleNamespace(nodes=SimpleNamespace(now_s=5.0)),
        followed_from_s=1.0,
        events=Counter(),
        broken_frames={},
        error=None,
    )
    (found,) = check_streams(trial)
    assert ("does not report a short underflow" not in found.observed) == reports

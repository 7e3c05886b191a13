"""The SoapySDR driver, through the real library, against the virtual radio."""

import ctypes
import dataclasses
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from radio.device import Identity, RadioError, RadioSettings
from radio.soapy import SoapyReceiver, SoapyTransmitter, check_libraries, identify, library, silence
from radio.soapy.library import RX, TX
from radio.soapy.unit import Unit
from simulator.soapy import build
from tests.simulator.pluto_rig import PATIENCE_S, counting, eventually

pytestmark = pytest.mark.needs("soapy")

LENGTH = 3000
SETTINGS = RadioSettings(915_000_000, 1_000_000, (40.0,), LENGTH)


@pytest.fixture
def opened(rig, stack):
    def open_radio(kind, more="", timeout_s=PATIENCE_S, options=(), **changes):
        settings = dataclasses.replace(SETTINGS, **changes)
        radio = kind(rig.uri + more, "node 1", settings, timeout_s, **dict(options))
        stack.callback(radio.close)
        return radio

    return open_radio


def send(radio, buffers):
    for buffer in buffers:
        eventually(radio.room)
        radio.write(np.atleast_2d(buffer))


def keyed(rig, radio):
    send(radio, np.zeros((8, LENGTH), np.complex64))
    eventually(lambda: len(rig.played) == 8 and radio.room() == 2)
    assert not rig.silent()
    return radio


def test_identify_sets_nothing_and_releases_the_radio(rig):
    for _ in range(2):
        assert identify(rig.uri, "node 1") == Identity("1044c0ffee", "Virtual SoapySDR radio", 2)
    assert identify(rig.uri, "node 1").firmware == "serial=1044c0ffee"
    assert rig.device.tx_gain_db == [-10, -10] and rig.unit.client is None


def test_the_library_has_loaded_the_virtual_module_and_no_other(rig):
    identify(rig.uri, "node 1")
    mapped = {line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    assert str(build.built()) in mapped
    assert not [path for path in mapped if "SoapySDR/modules" in path]


def test_the_search_path_is_put_back_for_real_radios(monkeypatch):
    monkeypatch.delenv("SOAPY_SDR_PLUGIN_PATH")
    before = dict(os.environ)
    with build.only_virtual_module():
        for name in ("SOAPY_SDR_ROOT", "SOAPY_SDR_PLUGIN_PATH"):
            assert list(Path(os.environ[name]).iterdir()) == [build.built()]
    assert dict(os.environ) == before


@pytest.mark.parametrize(
    "uri", ["soapy:", "soapy:serial=1", "soapy:driver=uhd", "soapy:driver=uhd,serial= ,type=b200"]
)
def test_an_address_that_would_search_is_refused_before_the_library_sees_it(uri, monkeypatch):
    monkeypatch.setattr(Unit, "_make", lambda _: pytest.fail("the address was accepted"))
    with pytest.raises(RadioError, match="not the address of one radio"):
        identify(uri, "node 1")


@pytest.mark.parametrize(("driver", "fix"), [("lime", "module-lms7"), ("udh", "one of uhd, ")])
def test_a_missing_module_is_named_with_its_package(rig, driver, fix):
    with pytest.raises(RadioError, match=f"no module for driver={driver}.*{fix}"):
        identify(f"soapy:driver={driver},serial=1", "node 1")


def test_a_missing_library_is_named_with_its_package(monkeypatch):
    assert check_libraries().startswith("SoapySDR 0.8")
    monkeypatch.setattr(ctypes.util, "find_library", lambda _: None)
    with pytest.raises(RadioError, match=r"not installed.*apt install libsoapysdr0\.8"):
        library.library.__wrapped__()


def test_another_radio_than_the_one_asked_for_is_refused(rig):
    assert identify(f"{rig.uri},serial=0x001044C0FFEE", "node 1").serial == "1044c0ffee"
    with pytest.raises(RadioError, match="the radio that answers has serial number 1044c0ffee"):
        identify(f"{rig.uri},serial=31A3B9F", "node 1")
    assert rig.unit.client is None


def test_a_radio_in_use_is_left_alone(rig, opened):
    rig.unit.client = "another program"
    with pytest.raises(RadioError, match=r"does not open \(the device is busy\)"):
        opened(SoapyTransmitter, timeout_s=0.01)
    assert rig.device.tx_gain_db == [-10, -10]


def test_a_receiver_gets_the_benchs_settings_and_a_muted_transmitter(rig, opened):
    more = ", antenna=TX/RX, clock_source=external"
    radio = opened(SoapyReceiver, more, options={"dc_tracking": False})
    names = ("carrier", "rate", "gain", "bandwidth", "automatic", "dc_tracking", "antenna")
    assert [rig.unit.get(name, RX) for name in names] == [915e6, 1e6, 40, 1.5e6, 0, 0, "TX/RX"]
    assert rig.unit.get("clock", 0) == "external" and rig.silent()
    assert [radio.set_gain(db) for db in (20.3, 200, -5)] == [20, 76, 0]
    radio.tune(920_000_000)
    assert (rig.device.rx_lo_hz, radio.correct_crystal(2.0)) == (920e6, 0)


@pytest.mark.parametrize(
    ("setter", "label"),
    [
        ("carrier", "the carrier"),
        ("rate", "the sample rate"),
        ("gain", "the gain of transmit channel 1"),
        ("automatic", "automatic gain"),
        ("antenna", "the antenna port"),
        ("clock", "the clock source"),
    ],
)
def test_a_setter_that_does_nothing_is_caught(rig, opened, setter, label):
    apply = rig.unit.set
    rig.unit.set = lambda name, *rest: None if name == setter else apply(name, *rest)
    with pytest.raises(RadioError, match=rf"node 1 \(soapy:.*\): {label} was set to .* reads back"):
        opened(SoapyReceiver, ",antenna=TX/RX,clock_source=external")
    assert rig.unit.client is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gain_db": (-30.0,)}, "gain cannot be -30. Choose a value from 0 to 89.75"),
        ({"gain_db": (40.0,) * 3}, "3 channels are asked for, and it has 2"),
        ({"sample_rate_hz": 100_000}, "rate was set to 100000 but reads back as 200000"),
    ],
)
def test_what_a_radio_cannot_do_is_refused_before_it_transmits(rig, opened, changes, message):
    with pytest.raises(RadioError, match=message):
        opened(SoapyTransmitter, **changes)
    assert rig.silent() and not rig.unit.key_ups


def test_both_channels_play_every_sample_through_partial_writes(rig, opened):
    radio = opened(SoapyTransmitter, gain_db=(40.0, 50.0))
    ramp = counting(0, 12 * LENGTH)
    codes = np.stack([ramp, ramp[::-1]])
    codes = np.maximum(codes.view(np.float32), -2047 / 2048).view(np.complex64)
    buffers = np.split(codes * (1 - 1e-4), 12, axis=1)  # truncated, each would lose a step
    send(radio, buffers[:3])
    assert rig.silent()
    send(radio, buffers[3:])
    eventually(lambda: len(rig.played) == 12)
    np.testing.assert_array_equal(np.hstack(rig.played), codes)
    assert [rig.unit.get("gain", TX, n) for n in (0, 1)] == [40, 50] and not radio.underflowed()
    assert rig.device.tx.depth * rig.device.tx.buffer_samples == 4 * LENGTH
    radio.close()
    assert rig.silent() and rig.device.tx is None and rig.unit.client is None


def test_a_sample_past_full_scale_clips_where_the_module_would_wrap_it(rig, opened):
    send(opened(SoapyTransmitter), np.full((4, LENGTH), 1 - 3j))
    eventually(lambda: rig.played)
    assert set(rig.played[0].ravel()) == {(1 - 1j) * 2047 / 2048}


def test_an_underflow_is_reported_once(rig, opened):
    radio = keyed(rig, opened(SoapyTransmitter))
    rig.device.underflow = True
    send(radio, np.zeros((1, LENGTH)))
    eventually(radio.underflowed)
    assert not radio.underflowed()


@pytest.mark.parametrize("reported", [True, False], ids=["by its code", "by timestamps alone"])
def test_exactly_the_block_that_holds_an_overflow_is_marked(rig, opened, reported):
    rig.unit.reports_overflow = reported
    radio = opened(SoapyReceiver)
    blocks = [eventually(radio.read) for _ in range(3)]
    rig.device.overflow = True
    blocks += [eventually(radio.read) for _ in range(30)]
    codes = np.concatenate([block.samples for block in blocks]) * 2048 + 2048 * (1 + 1j)
    jumps = np.flatnonzero(np.diff(codes.real + 4096 * codes.imag) != 1) + 1
    assert len(jumps) == 1
    assert [n for n, block in enumerate(blocks) if block.overflow] == [jumps[0] // LENGTH]


def test_a_radio_that_times_out_is_released_and_silenced_by_a_new_client(rig, opened):
    radio = keyed(rig, opened(SoapyTransmitter, timeout_s=1.0))
    rig.unit.hung = True
    with pytest.raises(RadioError, match="it transferred no samples in 1 s"):
        send(radio, np.zeros((20, LENGTH)))
    radio.close()
    assert rig.silent()


def test_a_pulled_cable_is_an_error_and_the_radio_is_silenced_once_it_is_back(rig, opened):
    radio = keyed(rig, opened(SoapyTransmitter))
    rig.server.drop_connections()
    assert not rig.silent()
    with pytest.raises(RadioError, match=r"failed 3 times \(the device has gone\)"):
        send(radio, np.zeros((20, LENGTH)))
    eventually(rig.silent)  # without a call of `close`


def test_a_radio_that_cannot_be_silenced_is_named(rig, opened, caplog):
    radio = keyed(rig, opened(SoapyTransmitter, timeout_s=1.0))
    rig.server.close()
    radio.close()
    assert "node 1" in caplog.text and "could not be silenced: unplug it" in caplog.text


PROGRAM = """
import signal, sys
import numpy as np
from radio.device import RadioSettings
from radio.soapy import SoapyTransmitter

signal.signal(signal.SIGINT, signal.default_int_handler)
radio = SoapyTransmitter(sys.argv[1], "tx", RadioSettings(915_000_000, 1_000_000, (40.0,), 1024))
for _ in range(radio.room()):
    radio.write(np.ones((1, 1024), np.complex64))
exec(input())
"""


@pytest.mark.parametrize(
    ("ending", "status"),
    [("1 / 0", 1), (signal.SIGINT, -2), (signal.SIGTERM, 143), (signal.SIGKILL, -9)],
)
def test_a_process_that_never_closes_ends_silent_or_can_be_silenced(rig, ending, status):
    command = [sys.executable, "-c", PROGRAM, rig.uri]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: rig.played)
            assert not rig.silent()
            if isinstance(ending, str):
                process.communicate(ending + "\n")
            else:
                process.send_signal(ending)
            assert process.wait(PATIENCE_S) == status
        finally:
            process.kill()
    if ending == signal.SIGKILL:
        assert not rig.silent()
        silence(rig.uri, "tx")
    assert rig.silent()

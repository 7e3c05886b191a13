"""The virtual Pluto as pyadi-iio and libiio's own tools see it, with no driver in between."""

import errno
import math
import socket
import subprocess
import sys

import numpy as np
import pytest

from simulator.air.device import Tone
from tests.simulator.pluto_rig import FACTORY_XO_HZ, Rig, counting, eventually

pytestmark = pytest.mark.needs("libiio")

STATUS = 0x80000088

TEN_LINES = """\
import sys, adi, numpy as np
sdr = adi.Pluto(sys.argv[1])
sdr.sample_rate = 1e6
sdr.rx_lo = sdr.tx_lo = 915_000_000
sdr.gain_control_mode_chan0 = "manual"
sdr.rx_hardwaregain_chan0 = 30
sdr.rx_buffer_size = 1024
sdr.tx(np.full(1024, 2**14 - 2**13 * 1j))
samples = sdr.rx()
print(len(samples), samples[0], sdr.sample_rate)
"""


@pytest.fixture
def rig():
    with Rig() as rig:
        yield rig


@pytest.fixture
def sdr(rig):
    import adi

    sdr = adi.Pluto(rig.uri)
    yield sdr
    sdr.tx_destroy_buffer()
    sdr.rx_destroy_buffer()


def run(*command):
    return subprocess.run(command, capture_output=True, check=True, timeout=60)


def connect(rig):
    _, host, port = rig.uri.split(":")
    return socket.create_connection((host, int(port)), timeout=20)


def test_iio_info_reads_every_attribute_without_complaint(rig):
    result = run("iio_info", "-u", rig.uri)
    assert result.stderr == b""
    assert b"ERROR" not in result.stdout
    for expected in (b"hw_serial: 1044c0ffee", b"le:S12/16>>0", b"xo_correction value: 40000159"):
        assert expected in result.stdout


def test_iio_readdev_gets_the_samples_bit_for_bit(rig):
    result = run("iio_readdev", "-u", rig.uri, "-b", "1024", "-s", "4096", "cf-ad9361-lpc")
    expected = counting(0, 4096).view(np.float32) * 2048
    assert np.array_equal(np.frombuffer(result.stdout, "<i2"), expected)


def test_a_ten_line_script_transmits_and_receives(rig):
    result = run(sys.executable, "-c", TEN_LINES, rig.uri)
    assert result.stdout.split() == [b"1024", b"(-2048-2048j)", b"1000000"]
    assert np.all(eventually(lambda: rig.played)[0] == 0.5 - 0.25j)
    assert (rig.device.rx_lo_hz, rig.device.rx_gain_db) == (915_000_000, 30)


def test_the_dac_takes_the_top_twelve_bits(rig, sdr):
    sdr.tx(np.array([1, 15, 16, -1, 32767, -32768], complex))
    assert list(eventually(lambda: rig.played)[0][0] * 2048) == [0, 0, 1, -1, 2047, -2048]


def test_a_dual_channel_unit_keeps_its_chains_separate():
    import adi

    with Rig(channels=2) as rig:
        sdr = adi.ad9361(rig.uri)
        sdr.tx_enabled_channels = [1]
        sdr.tx(np.full(8, 2**14 * 1j))
        first, second = sdr.rx()
        sdr.tx_destroy_buffer()
        sdr.rx_destroy_buffer()
        assert np.array_equal(eventually(lambda: rig.played)[0], [[0] * 8, [0.5j] * 8])
    assert np.array_equal(first, counting(0, 1024) * 2048)
    assert not second.any()


def test_gain_writes_are_refused_outside_manual_mode(rig, sdr):
    with pytest.raises(OSError, match="Operation not supported"):
        sdr._set_iio_attr("voltage0", "hardwaregain", False, 20)
    assert rig.device.rx_gain_db == 71
    sdr.gain_control_mode_chan0 = "manual"
    sdr.rx_hardwaregain_chan0 = 20
    assert rig.device.rx_gain_db == 20


@pytest.mark.parametrize(
    ("channel", "name", "output", "value"),
    [
        ("altvoltage0", "frequency", True, 100_000_000),
        ("altvoltage1", "frequency", True, "915000000.0"),
        ("voltage0", "hardwaregain", True, 1),
        ("voltage0", "hardwaregain", True, "nan"),
        ("voltage0", "gain_control_mode", False, "off"),
        ("voltage0", "sampling_frequency", False, 1_000_000),  # too slow without the FIR filter
        ("out", "voltage_filter_fir_en", False, 1),  # none has been loaded
    ],
)
def test_bad_values_are_refused(sdr, channel, name, output, value):
    with pytest.raises(OSError, match="Invalid argument"):
        sdr._set_iio_attr(channel, name, output, value)


def test_xo_correction_keeps_within_200_ppm_of_the_factory_value(rig, sdr):
    sdr._set_iio_dev_attr("xo_correction", FACTORY_XO_HZ + 8000)
    with pytest.raises(OSError, match="Invalid argument"):
        sdr._set_iio_dev_attr("xo_correction", FACTORY_XO_HZ + 8001)
    assert rig.device.xo_correction_hz == FACTORY_XO_HZ + 8000


def test_settings_fall_on_the_hardwares_steps(sdr):
    sdr.tx_lo = 915_000_001
    sdr.tx_hardwaregain_chan0 = -3.3
    assert (sdr.tx_lo, sdr.tx_hardwaregain_chan0) == (915_000_000, -3.25)


def test_pyadis_rate_setter_works_from_any_rate(rig, sdr):
    for rate_hz in (1_000_000, 600_000, 4_000_000, 61_440_000, 2_000_000):
        sdr.sample_rate = rate_hz
        assert rig.device.sample_rate_hz == rate_hz
    assert sdr.filter == [128, 4, 128, 4]


def test_flags_stick_until_their_own_bit_is_written(rig, sdr):
    rig.device.underflow = rig.device.overflow = True
    for core, bit in ((sdr._txdac, 1), (sdr._rxadc, 4)):
        core.reg_write(STATUS, 2)
        assert core.reg_read(STATUS) == core.reg_read(STATUS) == bit
        core.reg_write(STATUS, bit)
        assert core.reg_read(STATUS) == 0


@pytest.mark.parametrize("frequency_hz", [100_000, -100_000])
def test_tones_return_when_the_buffer_is_destroyed(rig, sdr, frequency_hz):
    tone = [Tone(0, frequency_hz, pytest.approx(0.5))]
    sdr.dds_single_tone(frequency_hz, 0.5)
    assert rig.device.tones == tone
    sdr.tx(np.zeros(16, complex))
    assert rig.device.tones == []
    sdr.tx_destroy_buffer()
    assert rig.device.tones == tone


def test_disabling_the_tones_silences_a_running_stream(rig, sdr):
    sdr.tx(np.full(16, 2**14, complex))
    sdr.disable_dds()
    sdr.tx(np.full(16, 2**14, complex))
    eventually(lambda: len(rig.played) == 2)
    assert [abs(buffer).max() for buffer in rig.played] == [0.5, 0]


def test_only_a_large_retune_in_auto_mode_calibrates(rig, sdr):
    sdr.tx_lo = 2_400_000_000
    assert rig.pluto.calibration_bursts == 0
    sdr.tx_lo = 915_000_000
    assert rig.pluto.calibration_bursts == 1
    sdr._set_iio_dev_attr("calib_mode", "manual_tx_quad")
    sdr.tx_lo = 2_400_000_000
    assert rig.pluto.calibration_bursts == 1


@pytest.mark.parametrize(("mode", "bursts"), [("auto", 1), ("manual", 1), ("manual_tx_quad", 0)])
def test_a_rate_write_calibrates_except_in_manual_tx_quad_mode(rig, sdr, mode, bursts):
    sdr._set_iio_dev_attr("calib_mode", mode)
    sdr._set_iio_attr("voltage0", "sampling_frequency", False, 4_000_000)
    assert rig.pluto.calibration_bursts == bursts


def test_a_retune_radiates_off_the_carrier_and_a_calibration_at_full_output(rig, sdr):
    sdr.tx_hardwaregain_chan0 = -30
    sdr.tx_lo += 10_000_000
    assert (0, math.inf, -30) in rig.pluto.emissions
    sdr.tx_lo += 200_000_000
    assert (0, sdr.tx_lo, 0) in rig.pluto.emissions


def test_an_lo_that_is_off_does_not_stop_a_calibration(rig, sdr):
    sdr._set_iio_attr("altvoltage1", "powerdown", True, 1)
    sdr._set_iio_dev_attr("calib_mode", "tx_quad")
    assert (rig.pluto.calibration_bursts, rig.device.tx_lo_on) == (1, False)


def test_a_one_client_unit_refuses_a_second_context_until_the_first_is_gone():
    import iio

    with Rig(one_client=True) as rig:
        first = iio.Context(rig.uri)
        with pytest.raises(OSError, match="busy"):
            iio.Context(rig.uri)
        del first
        assert iio.Context(rig.uri).attrs["hw_serial"] == rig.device.serial


def test_a_stalled_air_times_out_both_directions_and_the_write_that_fills_the_queue(rig, sdr):
    rig.pump(False)
    sdr._txdac.set_kernel_buffers_count(3)
    sdr.tx(np.zeros(16, complex))
    sdr.tx(np.zeros(16, complex))
    assert len(rig.device.tx.buffers) == 2
    rig.pluto.unit.timeout_s = 0.05
    with pytest.raises(TimeoutError):
        sdr.tx(np.zeros(16, complex))
    with pytest.raises(TimeoutError):
        sdr.rx()
    assert rig.device.tx is rig.device.rx is None


def test_a_cyclic_buffer_stays_and_admits_no_second_client(rig, sdr):
    sdr.tx_cyclic_buffer = True
    sdr.tx(np.full(16, 2**14, complex))
    assert rig.device.tx.cyclic
    assert len(rig.device.tx.buffers) == 1
    with connect(rig) as other:
        other.sendall(b"OPEN iio:device2 16 00000003\r\n")
        assert int(other.recv(16)) == -errno.EBUSY


def test_a_second_client_shares_a_stream_and_leaves_it_running(rig, sdr):
    sdr.rx()
    with connect(rig) as other, other.makefile("rb") as replies:
        other.sendall(b"OPEN iio:device3 1024 00000003\r\nCLOSE iio:device3\r\n")
        assert replies.read(4) == b"0\n0\n"
    assert np.array_equal(sdr.rx(), counting(1, 1024) * 2048)


def test_a_client_that_disconnects_while_waiting_ends_its_stream(rig):
    rig.pump(False)
    with connect(rig) as client:
        client.sendall(b"TIMEOUT 0\r\nOPEN iio:device3 16 00000003\r\nREADBUF iio:device3 64\r\n")
        assert eventually(lambda: rig.device.rx).buffer_samples == 16
    eventually(lambda: rig.device.rx is None)


@pytest.mark.parametrize(
    ("command", "code"),
    [
        (b"BINARY", errno.EINVAL),
        (b"\xff\xfe", errno.EINVAL),
        (b"OPEN iio:device3 many 3", errno.EINVAL),
        (b"OPEN iio:device3 99999999999 3", errno.EINVAL),
        (b"READ nothing calib_mode", errno.ENODEV),
        (b"READ iio:device0 nothing", errno.ENOENT),
        (b"READBUF iio:device3 64", errno.EBADF),
    ],
)
def test_a_bad_command_is_refused_and_the_connection_stays_open(rig, command, code):
    with connect(rig) as client, client.makefile("rb") as replies:
        client.sendall(command + b"\r\nVERSION\r\n")
        assert int(replies.readline()) == -code
        assert replies.readline().startswith(b"0.24.")

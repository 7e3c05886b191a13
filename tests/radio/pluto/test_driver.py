"""The Pluto driver, through pyadi-iio and libiio, against the virtual Pluto."""

import copy
import dataclasses
import threading
from contextlib import closing

import numpy as np
import pytest

from radio.device import RadioError, RadioSettings
from radio.pluto import Identity, PlutoReceiver, PlutoTransmitter, Tracking, identify, silence
from radio.pluto.client import from_adc, to_dac
from tests.simulator.pluto_rig import (
    BOOT_GAIN_DB,
    FACTORY_XO_HZ,
    Rig,
    answer_late_once,
    counting,
    eventually,
)

pytestmark = pytest.mark.needs("libiio")

LENGTH = 1024
DEPTH = 4
SETTINGS = RadioSettings(915_000_000, 1_000_000, (-20.0,), LENGTH, DEPTH)


@pytest.fixture
def rig():
    with Rig() as rig:
        yield rig


@pytest.fixture
def usb_rig():
    with Rig(one_client=True) as rig:
        yield rig


def transmitter(rig, timeout_s=20, calibrate=False, **changes):
    settings = dataclasses.replace(SETTINGS, **changes)
    return closing(PlutoTransmitter(rig.uri, "transmitter 2", settings, timeout_s, calibrate))


def receiver(rig, timeout_s=20, tracking=None, **changes):
    settings = dataclasses.replace(SETTINGS, **{"gain_db": (30.0,), **changes})
    return closing(
        PlutoReceiver(rig.uri, "receiver 3", settings, timeout_s, tracking or Tracking())
    )


def send(radio, count, channels=1):
    buffers = [counting(n, channels * LENGTH).reshape(channels, LENGTH) for n in range(count)]
    for buffer in buffers:
        eventually(radio.room)
        radio.write(buffer)
    return buffers


def take(radio, count):
    return [eventually(radio.read) for _ in range(count)]


def use_until_it_fails(radio):
    def step():
        if isinstance(radio, PlutoReceiver):
            radio.read()
        elif radio.room():
            radio.write(np.zeros((1, LENGTH), np.complex64))

    with pytest.raises(RadioError) as raised:
        eventually(step)
    return str(raised.value)


def gaps(blocks):
    """The indices of the blocks that are not contiguous with the one before."""
    starts = [block.samples[0] * 2048 + (2048 + 2048j) for block in blocks]
    index = np.array([start.real + 4096 * start.imag for start in starts])
    return list(np.flatnonzero(np.diff(index) != LENGTH) + 1)


def phy(rig, *address):
    return rig.pluto.unit.transceiver.iio.find(*address)


@pytest.mark.parametrize(("has", "used"), [(1, 1), (2, 2), (2, 1)])
def test_transmitted_samples_arrive_bit_for_bit(has, used):
    gains_db = (-20.1, -3.0)[:used]
    with Rig(has) as rig, transmitter(rig, gain_db=gains_db) as radio:
        sent = send(radio, 30, used)
        eventually(lambda: len(rig.played) == 30)
        assert np.array_equal(np.array(rig.played)[:, :used], sent)
        assert not np.array(rig.played)[:, used:].any()
        assert rig.device.tx_gain_db == [-20.0, -3.0 if used == 2 else -89.75][:has]
        assert rig.device.tx_lo_on


@pytest.mark.parametrize("channels", [1, 2])
def test_received_samples_arrive_bit_for_bit(channels):
    with Rig(channels) as rig, receiver(rig) as radio:
        blocks = take(radio, 40)
    assert blocks[0].samples.dtype == np.complex64
    assert np.array_equal(np.concatenate([b.samples for b in blocks]), counting(0, 40 * LENGTH))
    assert not any(block.overflow for block in blocks)


def test_samples_are_rounded_and_clip_where_the_dac_would_wrap():
    samples = np.array([[1 - 1j, 7 - 7j, (0.6 - 0.4j) / 2048]], np.complex64)
    assert list(np.frombuffer(to_dac(samples), "<i2")) == [32752, -32768, 32752, -32768, 16, 0]
    with pytest.raises(ValueError, match="not a number"):
        to_dac(samples * np.nan)


def test_a_twelve_bit_sign_need_not_come_extended():
    codes = np.array([0x0800, 0x0FFF, 0xF800, 0x07FF], "<u2")
    assert list(from_adc(bytearray(codes)) * 2048) == [-2048 - 1j, -2048 + 2047j]


@pytest.mark.parametrize("role", [transmitter, receiver])
def test_opening_gives_the_serial_number_before_anything_radiates(rig, role):
    with role(rig) as radio:
        assert (radio.serial, radio.factory_xo_hz) == ("1044c0ffee", FACTORY_XO_HZ)
        assert rig.silent()
        assert rig.device.tx is rig.device.rx is None
        assert rig.pluto.calibration_bursts == 0
        assert rig.device.sample_rate_hz == 1_000_000


def test_identify_changes_no_setting():
    with Rig(2) as rig:
        before = dataclasses.replace(rig.device, tx_gain_db=copy.copy(rig.device.tx_gain_db))
        identity = identify(rig.uri, "transmitter 1")
        model = "Virtual PlutoSDR Rev.C (Z7010-AD9361)"
        assert identity == Identity("1044c0ffee", model, 2, FACTORY_XO_HZ)
        assert identity.firmware == "virtual"
        assert vars(rig.device) == vars(before)


def test_a_receiver_undoes_what_an_earlier_program_left(rig):
    fpga_rate = rig.pluto.unit.adc.iio.find("INPUT", "voltage0", "sampling_frequency")
    fpga_rate.write("3840000")
    phy(rig, "DEBUG", "loopback").write("1")
    with receiver(rig, tracking=Tracking(rf_dc=False)):
        assert (fpga_rate.read(), phy(rig, "DEBUG", "loopback").read()) == (1_000_000, "0")
        names = ("gain_control_mode", "quadrature_tracking_en", "rf_dc_offset_tracking_en")
        assert [phy(rig, "INPUT", "voltage0", n).read() for n in names] == ["manual", "1", "0"]
        assert (rig.device.rx_lo_hz, rig.device.rx_gain_db) == (915_000_000, 30)


def test_the_receive_gain_is_the_nearest_that_the_band_has(rig):
    with receiver(rig) as radio:
        assert [radio.set_gain(gain_db) for gain_db in (20.6, -50, 99)] == [21, -1, 73]
        radio.tune(2_400_000_000)
        assert (rig.device.rx_lo_hz, rig.device.rx_gain_db) == (2_400_000_000, 71)


def test_correcting_the_crystal_cancels_its_error_until_closing(rig):
    def error_ppm():
        return 1e6 * (40_000_900.3 / rig.device.xo_correction_hz - 1)

    with transmitter(rig) as radio:
        before_ppm = error_ppm()
        undone_ppm = radio.correct_crystal(before_ppm / 2) + radio.correct_crystal(error_ppm())
        assert abs(error_ppm()) <= 0.0125  # half a step of 1 Hz in 40 MHz
        assert undone_ppm == pytest.approx(before_ppm - error_ppm(), abs=1e-3)
    assert rig.device.xo_correction_hz == FACTORY_XO_HZ


@pytest.mark.parametrize(
    ("role", "changes", "message"),
    [
        (transmitter, {"carrier_hz": 915}, "carrier cannot be 915.* 325000000 to 3800000000"),
        (transmitter, {"gain_db": (3.0,)}, "cannot be 3.0.* -89.75 to 0"),
        (transmitter, {"gain_db": (-9.0, -9.0)}, "it has 1.*2r2t"),
        (receiver, {"gain_db": (80.0,)}, "gain cannot be 80.0.* -1 to 73"),
        (receiver, {"sample_rate_hz": 100_000}, "rate cannot be 100000"),
        (receiver, {"buffer_samples": 1023}, "even length"),
    ],
)
def test_what_the_radio_cannot_do_is_refused(rig, role, changes, message):
    with pytest.raises(RadioError, match=message):
        role(rig, **changes)


@pytest.mark.parametrize(
    "address",
    [
        ("INPUT", "voltage0", "sampling_frequency"),
        ("INPUT", "voltage0", "rf_bandwidth"),
        ("INPUT", "voltage0", "gain_control_mode"),
        ("INPUT", "voltage0", "hardwaregain"),
        ("OUTPUT", "altvoltage0", "frequency"),
        ("calib_mode",),
    ],
)
def test_a_setting_that_is_ignored_is_caught(rig, address):
    phy(rig, *address).write = lambda _: None
    with pytest.raises(RadioError, match=r"receiver 3 .* but reads back as"):
        receiver(rig)
    assert rig.silent()


def test_a_rate_that_reads_back_a_hertz_low_is_accepted(rig):
    phy(rig, "INPUT", "voltage0", "sampling_frequency").read = lambda: rig.device.sample_rate_hz - 1
    with receiver(rig):
        assert rig.device.sample_rate_hz == 1_000_000


def test_buffer_sizes_reach_the_radio_and_others_are_refused(rig):
    with transmitter(rig, queued_buffers=3) as radio:
        with pytest.raises(RadioError, match=r"shaped \(1, 1024\), not \(1, 512\)"):
            radio.write(np.zeros((1, 512), np.complex64))
        send(radio, 3)
        stream = eventually(lambda: rig.device.tx)
        assert (stream.buffer_samples, stream.depth) == (LENGTH, 3)


def test_a_radio_that_another_program_streams_on_is_left_alone(rig):
    with transmitter(rig) as radio:
        send(radio, DEPTH)
        eventually(lambda: rig.played)
        with pytest.raises(RadioError, match=r"receiver 3 .*busy.*other programs"):
            receiver(rig)
        assert rig.device.tx_lo_on


def test_the_block_after_an_overflow_is_marked_though_the_queues_were_full(rig):
    with receiver(rig) as radio:
        blocks = take(radio, 1)
        eventually(lambda: rig.heard == 1 + 16 + DEPTH)
        with rig.device.changed:
            rig.heard += 3
            rig.device.overflow = True
        blocks += take(radio, 70)
    assert gaps(blocks) == [1 + 16 + DEPTH]
    assert blocks[1 + 16 + DEPTH].overflow
    assert not blocks[0].overflow
    assert not blocks[-1].overflow


def test_a_failed_refill_is_a_gap(rig):
    with receiver(rig) as radio:
        blocks = take(radio, 1)
        pull = rig.pluto.unit.adc.pull

        def fail_once(_):
            rig.pluto.unit.adc.pull = pull
            with rig.device.changed:
                rig.heard += 1
            raise TimeoutError(110, "timed out")

        rig.pluto.unit.adc.pull = fail_once
        blocks += take(radio, 50)
    (gap,) = gaps(blocks)
    assert blocks[gap].overflow


def test_nothing_is_sent_until_the_queue_can_be_filled(rig):
    rig.pump(False)
    with transmitter(rig) as radio:
        send(radio, DEPTH - 1)
        threading.Event().wait(0.1)
        assert rig.device.tx is None
        assert rig.silent()
        send(radio, 3)
        eventually(lambda: rig.device.tx and len(rig.device.tx.buffers) == DEPTH)
        assert radio.room() == 0
        with pytest.raises(RadioError, match="queue is full"):
            radio.write(np.zeros((1, LENGTH), np.complex64))
    assert rig.device.tx is None


def test_an_underflow_is_reported_once_and_the_start_does_not_count_as_one(rig):
    with transmitter(rig) as radio:
        send(radio, 20)
        assert not rig.device.underflow
        assert not radio.underflowed()
        rig.device.underflow = True
        eventually(radio.underflowed)
        assert not radio.underflowed()


def test_samples_move_while_the_caller_is_away_up_to_a_bound(rig):
    with receiver(rig) as radio:
        radio.wait(0)
        eventually(lambda: rig.heard >= 16 + DEPTH)
        threading.Event().wait(0.1)
        assert rig.heard == 16 + DEPTH
        assert gaps(take(radio, 40)) == []


def test_samples_move_while_a_retune_holds_the_control_connection(rig):
    with transmitter(rig) as radio:
        send(radio, DEPTH + 3)
        with radio._client.lock:
            send(radio, 20)
            eventually(lambda: len(rig.played) == DEPTH + 23)
        assert not radio.underflowed()


def test_the_only_calibration_comes_before_the_first_sample(rig):
    with transmitter(rig, calibrate=True) as radio:
        send(radio, DEPTH)
        stream = eventually(lambda: rig.device.tx)
        assert rig.pluto.calibration_bursts == 1
        radio.tune(2_400_000_001)
        radio.correct_crystal(5)
        assert rig.device.tx_lo_hz == 2_400_000_000
        assert rig.device.tx is stream
    assert rig.pluto.calibration_bursts == 1
    assert phy(rig, "calib_mode").read() == "auto"


def test_closing_silences_every_channel_and_old_tones():
    with Rig(2) as rig:
        rig.pluto.unit.dac.iio.find("OUTPUT", "altvoltage7", "frequency").write("1000")
        rig.pluto.unit.dac.iio.find("OUTPUT", "altvoltage7", "scale").write("0.5")
        assert rig.device.tones
        assert rig.device.tx_gain_db == [BOOT_GAIN_DB] * 2
        with transmitter(rig) as radio:
            send(radio, 10)
            radio.close()
        assert rig.silent()
        assert rig.device.tx is None
        with pytest.raises(RadioError, match="closed"):
            radio.tune(915_000_000)


def test_a_lost_connection_is_reopened_to_silence_the_radio(rig):
    with transmitter(rig) as radio:
        radio.correct_crystal(10)
        send(radio, 10)
        rig.pluto.drop_connections()
        assert "transmitter 2" in use_until_it_fails(radio)
        eventually(lambda: rig.silent() and rig.device.xo_correction_hz == FACTORY_XO_HZ)


@pytest.mark.parametrize("role", [transmitter, receiver])
def test_a_stalled_radio_is_given_up_after_three_attempts(rig, role):
    rig.pump(False)
    with role(rig) as radio:
        rig.pluto.unit.timeout_s = 0.05
        message = use_until_it_fails(radio)
        eventually(rig.silent)
    assert f"({rig.uri}): its stream failed 3 times in a row (Connection timed out)" in message


@pytest.mark.parametrize("role", [transmitter, receiver])
def test_a_radio_that_vanishes_is_named_with_the_cause(rig, role, caplog):
    with role(rig) as radio:
        send(radio, 10) if role is transmitter else take(radio, 1)
        rig.pluto.close()
        message = use_until_it_fails(radio)
    assert rig.uri in message
    assert any(cause in message for cause in ("Broken pipe", "refused", "reset"))
    assert "could not be silenced" in caplog.text


def test_a_radio_that_is_not_there_is_named_with_the_cause(rig):
    rig.pluto.close()
    with pytest.raises(RadioError, match=r"receiver 3 .*no answer \(Connection refused\)"):
        receiver(rig)


def test_a_time_out_on_a_one_client_radio_leaves_it_silent(usb_rig):
    with transmitter(usb_rig, timeout_s=1) as radio:
        radio.correct_crystal(10)
        send(radio, 10)
        answer_late_once(usb_rig.pluto, late_s=1.3)
        assert "it stopped answering" in use_until_it_fails(radio)
    assert usb_rig.silent() and usb_rig.device.xo_correction_hz == FACTORY_XO_HZ


def test_an_error_that_is_still_held_does_not_keep_the_radio_busy(usb_rig):
    with transmitter(usb_rig) as radio:
        send(radio, 10)
        held = radio._client.sdr  # as a traceback through pyadi-iio would
    assert identify(usb_rig.uri, "transmitter 2").serial == held._ctx.attrs["hw_serial"]


def test_pyadis_destructors_find_no_device_of_the_freed_context(usb_rig):
    with transmitter(usb_rig) as radio:
        held = radio._client.sdr
        assert held._rxadc is not None and held._txdac is not None
    assert held._rxadc is None and held._txdac is None


def test_a_one_client_radio_is_waited_for_and_then_named_as_busy(usb_rig):
    with transmitter(usb_rig) as radio:
        with pytest.raises(RadioError, match="busy: over USB it serves one program at a time"):
            identify(usb_rig.uri, "receiver 1")
        closing_soon = threading.Timer(0.3, radio.close)
        closing_soon.start()
        silence(usb_rig.uri, "transmitter 2")
        closing_soon.join()


def test_a_transmitter_can_start_without_any_calibration(rig):
    with transmitter(rig) as radio:
        send(radio, 10)
        assert eventually(lambda: rig.played) and rig.device.tx_lo_on
    assert rig.pluto.calibration_bursts == 0


@pytest.mark.parametrize(("freeze", "tracking_then"), [(True, "0"), (False, "1")])
def test_quadrature_tracking_is_frozen_before_the_crystal_is_written(rig, freeze, tracking_then):
    tracking, crystal = (
        phy(rig, "INPUT", "voltage0", "quadrature_tracking_en"),
        phy(rig, "xo_correction"),
    )
    seen, write = [], crystal.write
    crystal.write = lambda text: (seen.append(tracking.read()), write(text))
    with receiver(rig, tracking=Tracking(freeze_quadrature=freeze)) as radio:
        assert tracking.read() == "1"
        radio.correct_crystal(10)
        assert seen == [tracking_then]

"""Streams, queues and faults, measured in the received samples."""

import numpy as np
import pytest
from pytest import approx

from radio.device import RadioSettings
from simulator.air.device import Stream
from simulator.air.front_end import START_SPREAD_SAMPLES, UNIT_LINK_GAIN_DB
from simulator.lockstep import Exchange, SimRadio
from simulator.settings import Fault
from tests.simulator.air_rig import (
    CARRIER_HZ,
    FULL_POWER_RMS,
    STEADY,
    Scope,
    build_air,
    chirp,
    db,
    is_uniform,
    lag,
    mean_power,
    power_tolerance_db,
)

BUFFER = 4096
STEP = 1e-4


class Counter:
    """Hosts that send sample n, from 1, with magnitude n · STEP, and read the numbers back."""

    def __init__(self, **keys):
        self.air = build_air(snr_db=200, **keys)
        self.tx, self.rx = self.air.devices
        self.tx.tx, self.rx.rx = Stream(BUFFER, 4), Stream(BUFFER, 4)
        self.rx.rx_gain_db = UNIT_LINK_GAIN_DB
        self._sent = 0
        self._received = []

    def run(self, ticks, write=True, read=True):
        for _ in range(ticks):
            while write and len(self.tx.tx.buffers) < 4:
                ramp = (self._sent + 1 + np.arange(BUFFER)) * STEP
                self.tx.tx.buffers.append(ramp[None].astype(np.complex64))
                self._sent += BUFFER
            self.air.tick()
            if read:
                self._received += self.rx.rx.buffers
                self.rx.rx.buffers.clear()
        return self

    def numbers(self):
        """From the first sample that was both sent and received."""
        return np.trim_zeros(np.rint(abs(np.concatenate(self._received)) / STEP).astype(int), "f")


def test_streams_that_are_served_lose_nothing_and_raise_no_flag():
    hosts = Counter().run(20)
    assert set(np.diff(hosts.numbers())) == {1}
    assert not hosts.tx.underflow and not hosts.rx.overflow


def test_an_underflow_inserts_zeros_and_loses_no_sample():
    hosts = Counter().run(12).run(3, write=False)
    assert not hosts.tx.underflow
    hosts.run(5, write=False)
    assert hosts.air.waiting_for() == [hosts.tx]
    numbers = hosts.run(8).numbers()
    assert hosts.tx.underflow
    assert set(np.diff(numbers[numbers > 0])) == {1}
    assert 4 * BUFFER <= np.sum(numbers == 0) <= 5 * BUFFER + 1


def test_an_overflow_drops_samples_and_inserts_none():
    hosts = Counter().run(12).run(4, read=False)
    assert not hosts.rx.overflow
    hosts.run(4, read=False)
    assert hosts.air.waiting_for() == [hosts.rx] and len(hosts.rx.rx.buffers) == 4
    steps = np.diff(hosts.run(8).numbers())
    assert hosts.rx.overflow
    (jump,) = steps[steps != 1]
    assert 3 * BUFFER <= jump <= 5 * BUFFER + 1


def test_an_underflow_fault_inserts_its_duration_of_zeros():
    hosts = Counter(faults=(Fault("underflow", 0.06, duration_s=0.005),)).run(14)
    assert not hosts.tx.underflow
    numbers = hosts.run(8).numbers()
    assert hosts.tx.underflow and np.sum(numbers == 0) == 5000
    assert set(np.diff(numbers[numbers > 0])) == {1}


def test_an_overflow_fault_drops_its_duration_of_samples():
    hosts = Counter(faults=(Fault("overflow", 0.06, duration_s=0.005),)).run(14)
    assert not hosts.rx.overflow
    steps = np.diff(hosts.run(8).numbers())
    assert hosts.rx.overflow and list(steps[steps != 1]) == [5001]


def test_an_underflow_fault_silences_only_the_radio_of_its_transmit_antenna():
    gains = np.eye(3)[:, :, None, None]
    faults = (Fault("underflow", 0.04, node=3),)
    keys = {"radios": ((2, 0), (1,)), "receivers": 3, "gains": gains, "faults": faults}
    scope = Scope([STEADY, STEADY], STEADY, **keys)
    levels = [abs(scope.record(100, 0.045, n)).mean() / FULL_POWER_RMS for n in range(3)]
    assert levels == approx([0, 1, 0], abs=1e-4)


@pytest.mark.parametrize("filters", [False, True])
def test_interference_has_its_level_and_its_time_at_one_receiver(filters):
    burst = Fault("interference", at_s=0.05, node=2, duration_s=0.01, level_db=-6)
    scope = Scope(0 * STEADY, receivers=2, faults=(burst,), filters=filters)
    clean, affected = (scope.record(30_000, 0.04, n) for n in range(2))
    strong = np.flatnonzero(abs(affected) > 0.2 * FULL_POWER_RMS) - 16 * filters
    assert (strong[0], strong[-1]) == approx((10_000, 20_000), abs=4)
    # The receive filter's slope between 0.45 and 0.55 takes up to 0.2 dB of white noise.
    tolerance_db = power_tolerance_db(10_000) + 0.2 * filters
    assert db(3 * mean_power(affected) / FULL_POWER_RMS**2) == approx(-6, abs=tolerance_db)
    assert abs(clean).max() < 1e-4


def test_streams_start_at_random_times():
    """The first number received, or the zeros before it, give the difference of the starts."""
    waits, losses = [], []
    for seed in range(40):
        hosts = Counter(seed=seed).run(8)
        numbers = hosts.numbers()
        waits.append(8 * BUFFER - numbers[-1])
        losses.append(numbers[0] > 1)
    # The receiver holds back less than a buffer, which blurs the wait by as much.
    assert is_uniform(np.array(waits) - BUFFER / 2, 0, START_SPREAD_SAMPLES)
    assert 8 <= sum(losses) <= 32


@pytest.mark.parametrize("fractional", [False, True])
def test_streams_start_between_samples_only_if_asked(fractional):
    sent = chirp()
    scope = Scope(sent, receivers=32, filters=True, fractional_start=fractional)
    lags = np.array([lag(scope.record(4096, scope.start_s, n), sent) for n in range(32)])
    assert is_uniform(lags % 1, 0, 1) if fractional else lags == approx(np.rint(lags), abs=2e-3)


def test_the_same_seed_gives_the_same_samples():
    keys = {"gains": None, "snr_db": 30, "crystal_ppm": 25, "evm_db": 40, "doppler_hz": 2}
    one, same, other = (Scope(chirp(), seed=seed, **keys).record(4096) for seed in (1, 1, 2))
    assert (one == same).all() and (one != other).all()


@pytest.mark.parametrize("depth", [4, 8])
def test_a_full_transmit_queue_delays_a_change_by_its_depth(depth):
    size = 16_384
    exchange = Exchange(build_air(tick=size))
    tx = SimRadio(RadioSettings(CARRIER_HZ, 1_000_000, (-10.0,), size, depth))
    rx = SimRadio(RadioSettings(CARRIER_HZ, 1_000_000, (UNIT_LINK_GAIN_DB,), size, depth))
    change, received_in = 12, None
    for tick in range(change + depth + 6):
        while tx.room():
            tx.write(np.full((1, size), 0.1 if tick < change else 0.5, np.complex64))
        while block := rx.read():
            assert not block.overflow and not tx.underflowed()
            if received_in is None and abs(block.samples).max() > 0.3:
                received_in = tick
        deliveries = exchange.trade([tx.request(), rx.request()])
        for radio, delivery in zip((tx, rx), deliveries, strict=True):
            radio.accept(delivery)
        exchange.air.tick()
    # Beyond the queue: the buffer in play, the one being filled, and a round to hand it over.
    assert depth <= received_in - change <= depth + 3

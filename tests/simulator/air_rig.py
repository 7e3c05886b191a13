"""An `Air` with a signal generator at each transmitter and a recorder at each receiver."""

import numpy as np
from scipy import stats

from antenna_ctrl.driver import Controller
from radio.frame import ofdm
from simulator.air.device import Stream
from simulator.air.front_end import START_SPREAD_SAMPLES, UNIT_LINK_GAIN_DB
from simulator.air.medium import Air, Rig
from simulator.controller.model_board import ModelBoard
from simulator.lockstep import SimPort
from simulator.settings import Model

RATE_HZ = 1_000_000
CARRIER_HZ = 915_000_000
FULL_POWER_RMS = 10 ** (-12 / 20)
STEADY = np.full(4096, FULL_POWER_RMS)
"""An unmodulated carrier at full power."""

MUTED_DB = -1000.0


def build_air(gains=1.0, antennas=1, receivers=1, seed=1, tick=4096, rate_hz=RATE_HZ, **keys):
    """`gains` broadcast to (placements, receivers, antennas, modes, taps). None draws them."""
    modes = tuple(range(keys.pop("modes", 2)))
    if gains is not None:
        gains = np.asarray(gains, complex)
        gains = gains * np.ones((1, receivers, antennas, len(modes), 1))
    radios = keys.pop("radios", tuple((antenna,) for antenna in range(antennas)))
    rig = Rig(radios, receivers, modes, keys.pop("carrier_hz", CARRIER_HZ), rate_hz, -10.0, tick)
    return Air(Model(**{"snr_db": 100.0, **keys}), rig, seed, lambda _: ModelBoard(), gains)


class Scope:
    """Transmitting radio n repeats `signals[n]`. Both streams have begun when it is built.

    A stream has no timestamps, so the receivers start muted: the first sample that differs
    ties each one's count to the air's time.
    """

    def __init__(self, *signals, **options):
        signals = [np.atleast_2d(signal).astype(np.complex64) for signal in signals]
        self.air = air = build_air(antennas=sum(map(len, signals)), **options)
        self.transmitters, self.receivers = air.devices[: len(signals)], air.devices[len(signals) :]
        self.controller = None
        self.written = b""
        self._port = SimPort()
        self._received = [[] for _ in self.receivers]
        for device, signal in zip(self.transmitters, signals, strict=True):
            device.tx = Stream(signal.shape[1], 4, cyclic=True)
            device.tx.buffers.append(signal)
        for device in self.receivers:
            device.rx, device.rx_gain_db = Stream(air.grid.tick_samples, 4), MUTED_DB
        self.run((START_SPREAD_SAMPLES + 500) / air.grid.sample_rate_hz)
        self.start_s = air.now_s
        for device in self.receivers:
            device.rx_gain_db = UNIT_LINK_GAIN_DB
        self.run(2 * air.grid.tick_s)
        for buffers in self._received:
            samples = np.concatenate(buffers)
            buffers[:] = [samples[np.argmax(samples != samples[0]) :]]

    def step(self):
        antenna = self.air.antennas[0]
        if self.controller:
            self._port.incoming += antenna.receive()
            self.controller.poll(self.air.now_s)
            self.written, self._port.outgoing = bytes(self._port.outgoing), bytearray()
            if self.written:
                antenna.send(self.written)
        self.air.tick()
        for device, buffers in zip(self.receivers, self._received, strict=True):
            buffers += device.rx.buffers
            device.rx.buffers.clear()

    def run(self, duration_s):
        for _ in range(int(np.ceil(duration_s / self.air.grid.tick_s))):
            self.step()

    def record(self, count, from_s=None, receiver=0):
        """`count` samples from an air time on: by default, from now."""
        from_s = self.air.now_s if from_s is None else from_s
        first = round((from_s - self.start_s) * self.air.grid.sample_rate_hz)
        buffers = self._received[receiver]
        while (missing := first + count - sum(map(len, buffers))) > 0:
            self.run(missing / self.air.grid.sample_rate_hz)
        buffers[:] = [np.concatenate(buffers)]
        return buffers[0][first : first + count].astype(complex)

    def levels(self):
        """Each receiver's mean over the next 64 samples, relative to a link of gain 1."""
        now_s = self.air.now_s
        means = [self.record(64, now_s, n).mean() for n in range(len(self.receivers))]
        return np.array(means) / FULL_POWER_RMS

    def connect(self, modes=2):
        """Connect to the first receiver's board through the real driver."""
        self.controller = Controller(self._port, "receiver 1", tuple(range(modes)))
        self.settle()
        return self.controller

    def settle(self):
        """Run until the board has carried out every command."""
        deadline_s = self.air.now_s + 2
        self.step()
        while not self.controller.idle:
            assert self.air.now_s < deadline_s
            self.step()


def db(ratio):
    return 10 * np.log10(ratio)


def mean_power(samples):
    return float(np.mean(np.abs(samples) ** 2))


def tone(cycles, length=4096):
    """Whole cycles at full power, so that the buffer repeats without a discontinuity."""
    return FULL_POWER_RMS * np.exp(2j * np.pi * cycles * np.arange(length) / length)


def chirp(length=4096):
    """Full power with a flat spectrum, and so no correlation at any lag but zero."""
    return FULL_POWER_RMS * np.exp(1j * np.pi * np.arange(length) ** 2 / length)


def qpsk_symbols(count, seed=0):
    return np.exp(0.5j * np.pi * (np.random.default_rng(seed).integers(4, size=(count, 52)) + 0.5))


def ofdm_signal(symbols, prefix_samples=16):
    return ofdm.modulate(symbols, prefix_samples).ravel()


def response(received, sent):
    """The frequency response from one period of each."""
    return np.fft.fft(received) / np.fft.fft(sent)


def lag(received, sent):
    """The fractional delay of one period in samples, within half a period."""
    size = sent.size
    cross = np.fft.fft(received) * np.fft.fft(sent).conj()
    whole = (np.abs(np.fft.ifft(cross)).argmax() + size // 2) % size - size // 2
    band = np.arange(-size // 3, size // 3)
    rest = cross[band] * np.exp(2j * np.pi * band * whole / size)
    return whole - np.polyfit(band, np.angle(rest / rest.sum()), 1, w=abs(rest))[0] * size / (
        2 * np.pi
    )


def frequency_hz(samples):
    """The mean frequency of a carrier: its phase advance divided by the time."""
    return np.angle(samples[1:] * samples[:-1].conj()).mean(axis=0) * RATE_HZ / (2 * np.pi)


def crossings(magnitude, level):
    """The times at which a magnitude crosses a level, in samples, by linear interpolation."""
    at = np.flatnonzero(np.diff(magnitude > level))
    return at + (level - magnitude[at]) / (magnitude[at + 1] - magnitude[at])


def is_uniform(values, low, high):
    """Kolmogorov–Smirnov, which fails a true sample once in a thousand."""
    return stats.kstest(values, stats.uniform(low, high - low).cdf).pvalue > 1e-3


def power_tolerance_db(count):
    """Four standard deviations of the mean power of `count` complex Gaussian values."""
    return db(1 + 4 / np.sqrt(count))

"""Crystals, resonators and local oscillators."""

import math

import numpy as np
from numpy.random import Generator

from radio.arrays import Real
from radio.device import Samples
from scheme.compiled import compiled_twin_of
from simulator.air.levels import gaussian
from simulator.settings import Model

_BLOCK_SAMPLES = 128
"""The compiled mixer tabulates this many phasors, and reuses them for every block."""


class Clock:
    """A frequency error with linear drift and a random walk (random-walk FM) of `walk_ppm`/√s."""

    def __init__(self, rng: Generator, ppm: float, ramp_ppm_per_s: float, walk_ppm: float) -> None:
        self.ppm = ppm
        self._rng = rng
        self._ramp = ramp_ppm_per_s
        self._walk = walk_ppm

    def advance(self, elapsed_s: float) -> None:
        walk_ppm = self._walk * math.sqrt(elapsed_s) * self._rng.standard_normal()
        self.ppm += self._ramp * elapsed_s + walk_ppm


class Carrier:
    """A numerically controlled oscillator, whose phase is continuous from block to block."""

    def __init__(self, phase_cycles: float) -> None:
        self._phase_cycles = phase_cycles

    def mix(self, samples: Samples, cycles_per_sample: float) -> None:
        """Multiply (rows, n) samples by the carrier, in place, and advance it by n samples."""
        shift_frequency(samples, self._phase_cycles, cycles_per_sample)
        self._phase_cycles = (self._phase_cycles + samples.shape[1] * cycles_per_sample) % 1


class LocalOscillator(Carrier):
    """A carrier relative to the air's centre frequency, with phase noise.

    The phase noise is an Ornstein–Uhlenbeck process, which has a Lorentzian spectrum. It is
    sampled exactly, as a first-order autoregression (Gillespie 1996).
    """

    def __init__(self, model: Model, rng: Generator, sample_rate_hz: float) -> None:
        super().__init__(0.0)
        self._rng = rng
        self._pole = math.exp(-2 * math.pi * model.phase_noise_width_hz / sample_rate_hz)
        self._innovation_rad = math.radians(model.phase_noise_deg) * math.sqrt(1 - self._pole**2)
        self._noise_rad = 0.0
        self._setting: object = None

    def program(self, setting: object) -> None:
        """Program the synthesiser. After any change of setting it relocks at a random phase."""
        if setting != self._setting:
            self._setting, self._phase_cycles = setting, self._rng.random()

    def add_phase_noise(self, samples: Samples) -> None:
        """Add phase noise to (channels, n) samples at the radio's sample rate, in place."""
        if self._innovation_rad:
            count = samples.shape[1]
            pairs = gaussian(self._rng, (count + 1) // 2, self._innovation_rad * math.sqrt(2))
            innovations_rad = pairs.view(np.float32)[:count]
            self._noise_rad = perturb_phase(samples, innovations_rad, self._pole, self._noise_rad)


def _shift_frequency(samples: Samples, phase_cycles: float, step_cycles: float) -> None:
    """Multiply column n by exp(2πj · (phase + n · step))."""
    samples *= np.exp(2j * np.pi * (phase_cycles + np.arange(samples.shape[1]) * step_cycles))


@compiled_twin_of(_shift_frequency)
def shift_frequency(samples: Samples, phase_cycles: float, step_cycles: float) -> None:
    phasors = np.empty(_BLOCK_SAMPLES, np.complex64)
    step, stride = np.exp(2j * np.pi * step_cycles), 1 + 0j
    for n in range(_BLOCK_SAMPLES):
        phasors[n] = stride
        stride *= step
    for row in range(samples.shape[0]):
        start = np.exp(2j * np.pi * phase_cycles)
        for first in range(0, samples.shape[1], _BLOCK_SAMPLES):
            single = np.complex64(start)
            for n in range(min(_BLOCK_SAMPLES, samples.shape[1] - first)):
                samples[row, np.uint64(first + n)] *= single * phasors[n]
            start *= stride


def _perturb_phase(samples: Samples, angles_rad: Real, pole: float, last_rad: float) -> float:
    """Multiply column n by exp(j · φ[n]), to third order since φ is small, and return the last φ.

    φ[n] = pole · φ[n − 1] + angles_rad[n], from φ[−1] = last_rad. It overwrites `angles_rad`.
    """
    from scipy.signal import lfilter

    angles_rad[:] = lfilter([1], [1, -pole], angles_rad, zi=[pole * last_rad])[0]
    samples *= 1 + 1j * angles_rad - angles_rad**2 / 2 - 1j * angles_rad**3 / 6
    return float(angles_rad[-1])


@compiled_twin_of(_perturb_phase)
def perturb_phase(samples: Samples, angles_rad: Real, pole: float, last_rad: float) -> float:
    for n in range(angles_rad.size):
        angles_rad[n] = last_rad = pole * last_rad + angles_rad[n]
    one, half, sixth = np.float32(1), np.float32(1 / 2), np.float32(1 / 6)
    for row in range(samples.shape[0]):
        for n in range(angles_rad.size):
            angle = angles_rad[n]
            square = angle * angle
            samples[row, n] *= complex(one - half * square, angle * (one - sixth * square))
    return float(angles_rad[-1])

"""Memoryless effects: gain, quantisation, IQ imbalance, compression and Gaussian noise."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from radio.arrays import Real, power
from radio.device import Samples
from scheme.compiled import compiled_twin_of

Bits = NDArray[np.uint64]

_LANES = 64
"""This many generators run in parallel, in vector registers."""

# The series are of ln((1 + z) / (1 − z)) / z, sin(x) / x and cos(x), to single precision.
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LOG_SERIES = tuple(np.float32(2 / n) for n in (7, 5, 3, 1))
_TAYLOR = tuple(np.float32((-1) ** (n // 2) / math.factorial(n)) for n in range(11, -1, -1))
_SINE_SERIES, _COSINE_SERIES = _TAYLOR[::2], _TAYLOR[1::2]


def amplitude(level_db: float) -> float:
    """Convert decibels to an amplitude ratio. A level of −inf gives 0."""
    return float(10 ** (level_db / 20))


def add_mixer_errors(samples: Samples, image: np.complex64, dc: np.complex64) -> None:
    """Add an IQ imbalance's image and a DC term, in place: y = x + image · conj(x) + dc."""
    mirrored = samples.conj()
    mirrored *= image
    samples += mirrored
    samples += dc


def compress(samples: Samples, saturation: float) -> None:
    """Apply Rapp's model (1991) of smoothness 2, in place: y = x / (1 + |x / saturation|⁴)^¼."""
    samples /= np.sqrt(np.sqrt(1 + np.square(power(samples) / np.float32(saturation**2))))


def quantise(samples: Samples, bits: int) -> None:
    """Round and clip to a converter's resolution, in place. Zero bits mean an ideal converter."""
    if bits:
        round_to_steps(samples.view(np.float32).ravel(), 1 << bits - 1)


def _round_to_steps(values: Real, steps: int) -> None:
    """Round to multiples of 1 / steps, from −1 up to one step short of 1."""
    values[:] = np.rint(values * steps).clip(-steps, steps - 1) / steps


@compiled_twin_of(_round_to_steps)
def round_to_steps(values: Real, steps: int) -> None:
    scale, top, step = np.float32(steps), np.float32(steps - 1), np.float32(1 / steps)
    for n in range(values.size):
        values[n] = min(max(np.rint(values[n] * scale), -scale), top) * step


def gaussian(rng: Generator, count: int, rms: float) -> Samples:
    """Return circular complex noise. Each sample takes 63 random bits, and can reach 6.6 σ."""
    bits = np.empty((-(-count // _LANES), _LANES), np.uint64)
    random_bits(rng.bit_generator.random_raw((3, _LANES)), bits)
    noise = np.empty(count, np.complex64)
    box_muller(bits.ravel()[:count].view(np.int32), rms, noise)
    return noise


def _random_bits(seeds: Bits, out: Bits) -> None:
    """Fill each column from the SFC64 generator whose state is that column of `seeds`."""
    generator = np.random.SFC64()
    for seed, column in zip(seeds.T, out.T, strict=True):
        generator.state = generator.state | {"state": {"state": np.append(seed, np.uint64(0))}}
        column[:] = generator.random_raw(column.size)


@compiled_twin_of(_random_bits)
def random_bits(seeds: Bits, out: Bits) -> None:
    a, b, c = seeds[0].copy(), seeds[1].copy(), seeds[2].copy()
    for count in range(out.shape[0]):
        for n in range(out.shape[1]):
            value = a[n] + b[n] + np.uint64(count)
            a[n] = b[n] ^ b[n] >> np.uint64(11)
            b[n] = c[n] + (c[n] << np.uint64(3))
            c[n] = (c[n] << np.uint64(24) | c[n] >> np.uint64(40)) + value
            out[count, n] = value


def _box_muller(bits: NDArray[np.int32], rms: float, out: Samples) -> None:
    """out = rms · √(−ln u) · exp(2πj · v), where the two halves of `bits` give u and v."""
    u = ((bits[: out.size] & 0x7FFFFFFF).astype(np.float32) + 0.5) / 2**31
    out[:] = rms * np.sqrt(-np.log(u)) * np.exp(2j * np.pi * bits[out.size :] / 2**32)


@compiled_twin_of(_box_muller)
def box_muller(bits: NDArray[np.int32], rms: float, out: Samples) -> None:
    one, radii, angles = np.float32(1), bits[: out.size], bits[out.size :]
    for n in range(out.size):
        # numba's log, sine and cosine do not vectorise, so series replace them. The float's bits
        # split u into rest · 2^octave, with rest between √½ and √2.
        u = np.float32(np.float32(np.int32(radii[n] & 0x7FFFFFFF)) + np.float32(0.5)).view(np.int32)
        octave = np.int32(u - _ROOT_HALF_BITS) >> 23
        rest = np.int32(u - (octave << 23)).view(np.float32)
        z = (rest - one) / (rest + one)
        half = np.float32(angles[n]) * np.float32(np.pi / 2**32)
        log = sine = cosine = np.float32(0)
        for term in _LOG_SERIES:
            log = log * (z * z) + term
        for k in range(len(_SINE_SERIES)):
            sine = sine * (half * half) + _SINE_SERIES[k]
            cosine = cosine * (half * half) + _COSINE_SERIES[k]
        log = log * z + np.float32(np.int32(octave - 31)) * np.float32(math.log(2))
        radius, sine = np.float32(rms) * np.sqrt(abs(log)), sine * half
        out[n] = complex(radius * (cosine * cosine - sine * sine), radius * (sine + sine) * cosine)

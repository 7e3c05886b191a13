"""Linear receivers for any scheme."""

from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scheme.compiled import compiled
from scheme.tables import Scheme, SchemeError

EqualiserKind = Literal["zf", "mmse"]

# ZF is the limit of MMSE as the noise vanishes. This fraction of the received energy stands in for
# the limit: 130 dB down, yet a thousand times the rounding error of the covariance.
_VANISHING = 1e-13
# Added to divisors, so that a dead link gives zeros.
_TINY = 1e-150


def equaliser(
    scheme: Scheme, receiver: int, channels: ArrayLike, noise: float, kind: EqualiserKind = "zf"
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """Weights (..., symbols, m) with ŝ = weights @ y unbiased, and their SINR (..., symbols).

    `receiver` counts from 0. `channels` (..., K, modes) holds its gain from each transmitter in
    each mode, and `noise` is the variance of the noise in one slot.

    With A the m × (K · symbols) matrix of all streams as this receiver hears them, the stream with
    column a gets w = (A·Aᴴ + λ·I)⁻¹·a, scaled so that wᴴ·a = 1. MMSE has λ = `noise` and ZF has
    λ → 0. So a stream that cannot be zero-forced gets the filter with the best ratio of signal to
    interference, and one with no signal at all gets zero weights and zero SINR.
    """
    gains = np.asarray(channels, np.complex128)
    _check(scheme, receiver, gains.shape, kind)
    batch, slots, symbols = gains.shape[:-2], scheme.slots, scheme.symbols
    gains = np.array(gains.reshape(-1, *gains.shape[-2:]), order="C")
    weights = np.empty((len(gains), symbols, slots), np.complex128)
    sinr = np.empty((len(gains), symbols))
    loading = float(noise) if kind == "mmse" else 0.0
    _solve(gains, *_tables(scheme, receiver), receiver, float(noise), loading, weights, sinr)
    return weights.reshape(*batch, symbols, slots), sinr.reshape(*batch, symbols)


@compiled
def _solve(
    gains: NDArray[np.complex128],
    modes: NDArray[np.int64],
    masks: NDArray[np.float64],
    receiver: int,
    noise: float,
    loading: float,
    weights: NDArray[np.complex128],
    sinr: NDArray[np.float64],
) -> None:
    users, symbols, slots = masks.shape
    heard = np.empty((users * symbols, slots), np.complex128)  # Aᵀ
    lower = np.empty((slots, slots), np.complex128)  # A·Aᴴ + λ·I = L·Lᴴ, with 1 / L's diagonal
    for n in range(len(gains)):
        lower[:] = 0
        energy = 0.0
        for stream in range(len(heard)):
            user, symbol = divmod(stream, symbols)
            for t in range(slots):
                heard[stream, t] = gains[n, user, modes[t]] * masks[user, symbol, t]
                if masks[user, symbol, t]:
                    energy += heard[stream, t].real ** 2 + heard[stream, t].imag ** 2
                    for u in range(t + 1):
                        lower[t, u] += heard[stream, t] * heard[stream, u].conjugate()

        least = _VANISHING * energy + _TINY + loading
        for t in range(slots):
            for u in range(t + 1):
                rest = lower[t, u]
                for v in range(u):
                    rest -= lower[t, v] * lower[u, v].conjugate()
                if u < t:
                    lower[t, u] = rest * lower[u, u].real
                else:
                    lower[t, t] = 1 / np.sqrt(max(rest.real, 0.0) + least)

        for symbol in range(symbols):
            own, w = receiver * symbols + symbol, weights[n, symbol]
            for t in range(slots):
                rest = heard[own, t]
                for u in range(t):
                    rest -= lower[t, u] * w[u]
                w[t] = rest * lower[t, t].real
            for t in range(slots - 1, -1, -1):  # this pass leaves the conjugate, wᴴ
                rest = w[t].conjugate()
                for u in range(t + 1, slots):
                    rest -= lower[u, t] * w[u]
                w[t] = rest * lower[t, t].real

            # The leaks are summed one by one: 1 − gain would lose them to rounding at high SNR.
            gain, error = 0j, _TINY
            for stream in range(len(heard)):
                response = 0j
                for t in range(slots):
                    response += w[t] * heard[stream, t]
                if stream == own:
                    gain = response
                else:
                    error += response.real**2 + response.imag**2
            strength = gain.real**2 + gain.imag**2
            for t in range(slots):
                error += noise * (w[t].real ** 2 + w[t].imag ** 2)
                w[t] *= gain.conjugate() * (1 / (strength + _TINY))
            sinr[n, symbol] = strength / error


def _check(scheme: Scheme, receiver: int, shape: tuple[int, ...], kind: str) -> None:
    if kind not in ("zf", "mmse"):
        raise SchemeError(f"no equaliser {kind!r}; choose zf or mmse")
    if not 0 <= receiver < scheme.users:
        raise SchemeError(f"receiver must be 0 to {scheme.users - 1}, not {receiver}")
    if len(shape) < 2 or shape[-2] != scheme.users or shape[-1] < scheme.mode_count:
        raise SchemeError(
            f"channels must end in {scheme.users} transmitters × at least "
            f"{scheme.mode_count} modes, but their shape is {shape}"
        )


@lru_cache(maxsize=64)
def _tables(scheme: Scheme, receiver: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The receiver's mode in each slot, from 0, and the masks at their amplitudes."""
    masks = scheme.masks * scheme.amplitudes[:, None, None]
    return np.array(scheme.modes[receiver] - 1, np.int64), np.ascontiguousarray(masks, np.float64)

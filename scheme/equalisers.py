"""Linear receivers for any scheme."""

from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
    slots, symbols = scheme.slots, scheme.symbols
    slot_modes, scaled_masks, senders, others = _layout(scheme, receiver)

    heard = gains.reshape(-1, *gains.shape[-2:])[:, senders, slot_modes] * scaled_masks
    covariance = heard @ heard.conj().swapaxes(1, 2)
    diagonal = np.einsum("nii->ni", covariance.real)
    loading = _VANISHING * diagonal.sum(axis=1, keepdims=True)
    diagonal += loading + (_TINY + noise if kind == "mmse" else _TINY)

    own = slice(receiver * symbols, (receiver + 1) * symbols)
    weights = np.linalg.solve(covariance, heard[:, :, own]).conj().swapaxes(1, 2)
    response = weights @ heard
    gain = np.einsum("ndd->nd", response[:, :, own])
    unbias = 1 / (gain + _TINY)

    # The leaks are summed one by one: 1 − gain would lose them to rounding at high SNR.
    leaks = np.einsum("nds,ds->nd", np.abs(response) ** 2, others)
    error = leaks + noise * (np.abs(weights) ** 2).sum(axis=2)
    sinr = np.abs(gain) ** 2 / (error + _TINY)
    batch = gains.shape[:-2]
    return (
        (weights * unbias[:, :, None]).reshape(*batch, symbols, slots),
        sinr.reshape(*batch, symbols),
    )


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
def _layout(
    scheme: Scheme, receiver: int
) -> tuple[NDArray[np.int64], NDArray[np.complex128], NDArray[np.int64], NDArray[np.float64]]:
    """The tables that turn gains into A, with S = K · symbols streams.

    They are each slot's mode (m, 1), the masks at their amplitudes (m, S), each stream's
    transmitter (S,), and for each own symbol a 1 at every other stream (symbols, S).
    """
    streams = scheme.users * scheme.symbols
    scaled = (scheme.masks * scheme.amplitudes[:, None, None]).reshape(streams, scheme.slots)
    return (
        scheme.modes[receiver, :, None] - 1,
        np.ascontiguousarray(scaled.T, np.complex128),
        np.arange(streams, dtype=np.int64) // scheme.symbols,
        1 - np.eye(scheme.symbols, streams, receiver * scheme.symbols),
    )

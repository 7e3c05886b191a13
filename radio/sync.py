"""Each transmitter's timing, carrier and level, from its sync and word symbols."""

from dataclasses import dataclass

import numpy as np

from radio.arrays import Complex, Real, power
from radio.layout import Layout
from radio.ofdm import FFT_SIZE, SUBCARRIERS

TRANSMITTER_NOISE = 1e-4
"""A Pluto's own noise is 40 dB below its signal, so no link is weighted as better than that."""

_NEIGHBOURS = (np.diff(SUBCARRIERS) == 1).astype(np.float32)


@dataclass(frozen=True)
class SyncReading:
    """One value per user. `level` and `misfit` are powers per subcarrier.

    `misfit` is what the known symbols do not explain: noise, if all is well. `ramp` is the
    sum whose angle gives the delay, to which other symbols' can be added.
    """

    level: Real
    misfit: Real
    ramp: Complex
    offset_hz: Real
    variance_hz2: Real

    @property
    def delay_samples(self) -> Real:
        return delay_samples(self.ramp)


def phase_ramp(response: Complex) -> Complex:
    """Σ H[k+1] · conj(H[k]) over neighbouring subcarriers, the last axis."""
    ramp: Complex = (response[..., 1:] * response[..., :-1].conj()) @ _NEIGHBOURS
    return ramp


def delay_samples(ramp: Complex) -> Real:
    """The power-weighted mean delay of a response, from its `phase_ramp`."""
    delay: Real = np.angle(ramp) * (-FFT_SIZE / (2 * np.pi))
    return delay


def offset_variance_hz2(level: Real, noise: float, lag_s: float | Real) -> Real:
    """Variance of an offset taken from the turn between two symbols that lie `lag_s` apart."""
    inverse_snr = noise / np.maximum(level, 1e-3 * noise) + TRANSMITTER_NOISE
    phase_variance = inverse_snr * (1 + inverse_snr / 2) / SUBCARRIERS.size
    variance: Real = phase_variance / (2 * np.pi * lag_s) ** 2
    return variance


def read_sync(responses: Complex, noise: float, layout: Layout) -> SyncReading:
    """Measure (users, 3, 52) responses: the two sync symbols' and the word's.

    The turn from sync to word gives the offset finely but modulo a few hundred hertz; the turn
    between the sync symbols picks the multiple, where the link is good enough to trust it.
    """
    gram = responses @ responses.conj().transpose(0, 2, 1) * (1 / SUBCARRIERS.size)
    energy = gram.diagonal(axis1=1, axis2=2).real
    near, far = gram[:, 1, 0], gram[:, 2, 0] + gram[:, 2, 1]
    level = np.abs(near)
    sync_energy = energy[:, 0] + energy[:, 1]
    # The word may differ from the sync by one complex gain, since the room may move.
    word_misfit = energy[:, 2] - power(far) / (sync_energy + 2 * near.real + 1e-30)
    misfit = np.maximum(sync_energy / 2 - level, word_misfit / 1.5)

    lag_s = (layout.word_at - layout.sync_at - 0.5 - np.arange(layout.users)) * layout.symbol_s
    fine_turns = np.angle(far) / (2 * np.pi)
    coarse_turns = np.angle(near) / (2 * np.pi) * lag_s / layout.symbol_s
    variance = offset_variance_hz2(level, noise, lag_s)
    trusted = variance * (lag_s**2 / layout.symbol_s) ** 2 < 1 / 12**2
    turns = fine_turns + np.rint(coarse_turns - fine_turns) * trusted
    ramp = phase_ramp(responses).sum(axis=1)
    return SyncReading(level, misfit, ramp, turns / lag_s, variance)

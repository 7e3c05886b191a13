"""Separates one user's payload from the others', and measures how well that went."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from radio import ofdm
from radio.arrays import Real, phasor, power
from radio.header import Header, symbol_times_s
from radio.interface import Samples
from radio.qam import bit_errors
from radio.waveform import Waveform
from scheme import equaliser

Equaliser = Literal["zf", "mmse"]

GROUP_SYMBOLS = 32
"""Symbols behind each SINR. Its rate then reads high by at most 0.023 bit, at every power."""

PHASE_PRIOR_RAD = 0.1
"""The size of the errors left to the pilots. It keeps noisy pilots from adding more."""


@dataclass(frozen=True)
class Equalised:
    """Unbiased estimates of the data symbols, (streams, blocks, 48), and their predicted SINR."""

    symbols: Samples
    predicted_sinr: Real


@dataclass(frozen=True)
class Score:
    """One user's result in one frame. `sinr` is (streams, groups of subcarriers).

    `rate` is in bit per slot and subcarrier.
    """

    sinr: Real
    rate: float
    bits: int
    bit_errors: int


class PayloadDecoder:
    """Decodes the frames of `waveform.cycle[curve]` for `user` (from 0)."""

    def __init__(self, waveform: Waveform, curve: int, user: int, kind: Equaliser) -> None:
        self._scheme = scheme = waveform.cycle[curve]
        self._constellation = waveform.constellation
        self._user = user
        self._kind = kind
        self._known = waveform.known_payload(curve, user)
        self._pilots = self._known.pilots.conj()
        self._symbols_at = waveform.layout.payload_at(scheme)
        blocks = self._symbols_at.shape[1]
        widths = (1, 2, 3, 4, 6, 12, 24)
        self._group = next((n for n in widths if n * blocks >= GROUP_SYMBOLS), ofdm.DATA.size)

        times_s = symbol_times_s(waveform.layout)[self._symbols_at].mean(axis=0)
        self._block_times_s = times_s[:, None].astype(np.float32)
        # The wanted signal's phase error: a constant, a carrier offset, a sample-clock offset.
        time = np.outer(times_s / waveform.layout.frame_s * 2, np.ones(ofdm.SUBCARRIERS.size))
        shapes = np.stack([np.ones_like(time), time, time * ofdm.SUBCARRIERS / 26], axis=-1)
        self._pilot_shapes = shapes[:, ofdm.PILOTS].reshape(-1, 3)
        self._data_turns = (shapes[:, ofdm.DATA] / (-2 * np.pi)).astype(np.float32).reshape(-1, 3)
        self._pilot_grams = np.einsum(
            "bpi,bpj->ijp", shapes[:, ofdm.PILOTS], shapes[:, ofdm.PILOTS]
        )
        self._prior = np.eye(3) / (2 * PHASE_PRIOR_RAD**2)

    def received(self, header: Header) -> Samples:
        """(slots, blocks, 52): the payload as it arrived."""
        slots: Samples = header.bins[self._symbols_at]
        return slots.take(ofdm.USED_BINS, axis=2)

    def equalise(self, header: Header) -> Equalised:
        """Project the other users away, then correct the wanted signal's phase by its pilots."""
        channel = header.channel.transpose(2, 0, 1)
        weights, sinr = equaliser(self._scheme, self._user, channel, header.noise, self._kind)
        weights = weights.transpose(1, 2, 0).astype(np.complex64, order="C")
        grid = (weights[:, :, None] * self.received(header)).sum(axis=1)
        grid *= phasor(self._block_times_s * -float(header.user_offset_hz[self._user]))

        trust = sinr[ofdm.PILOTS].T
        errors = (grid.take(ofdm.PILOTS, axis=2) * self._pilots).imag * trust[:, None]
        fit = np.linalg.solve(
            self._pilot_grams @ trust.sum(axis=0) + self._prior,
            errors.sum(axis=0).ravel() @ self._pilot_shapes,
        )
        symbols = grid.take(ofdm.DATA, axis=2)
        symbols *= phasor(self._data_turns @ fit.astype(np.float32)).reshape(symbols.shape[1:])
        return Equalised(symbols, sinr[ofdm.DATA].T[:, None])

    def score(self, number: int, equalised: Equalised) -> Score:
        """Compare with the test data: SINR = 1 / mean |ŝ − s|², with nothing fitted to s."""
        sent, labels = self._known.data(number)
        streams, blocks, _ = sent.shape
        error = power(equalised.symbols - sent).sum(axis=1)
        error = error.reshape(streams, -1, self._group).sum(axis=2)
        sinr = blocks * self._group / (error + 1e-30)
        # A stream that is not there at all has no unbiased estimate, and carries nothing.
        sinr *= equalised.predicted_sinr.max(axis=2) > 0
        rate = float(np.log2(1 + sinr).sum()) / sinr.shape[1] / self._scheme.slots
        errors = bit_errors(self._constellation.decide(equalised.symbols), labels)
        return Score(sinr, rate, labels.size * self._constellation.bits_per_axis, errors)

    def likelihoods(self, equalised: Equalised) -> NDArray[np.float32]:
        """Soft bits for an error-correcting code."""
        sinr = np.minimum(equalised.predicted_sinr, 1e4)  # the transmitters' own noise caps it
        return self._constellation.likelihoods(equalised.symbols, sinr)

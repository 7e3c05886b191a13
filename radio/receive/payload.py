"""Separates one user's payload from the others', and measures its SINR and bit errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from radio.arrays import Complex, Real
from radio.device import Samples
from radio.frame.ofdm import DATA, SUBCARRIERS
from radio.frame.qam import Labels, bit_errors
from radio.frame.waveform import Waveform, comb_gains, comb_of_subcarriers
from radio.receive import pilots, scoring
from radio.receive.header import Header
from radio.receive.motion import Motion
from radio.receive.own_equaliser import Observation, OwnEqualiser, equalise_twice
from radio.receive.symbols import gather
from scheme.compiled import compiled_twin_of
from scheme.equalisers import EqualiserKind, cancellation, reception, solve_links, with_conjugates


class Equalised(NamedTuple):
    """Unbiased estimates of the data symbols, (streams, blocks, 48), and their predicted SINR.

    That is (streams, blocks, 48) too, or (streams, 1, 48) in a static channel.
    """

    symbols: Samples
    predicted_sinr: Real
    linear: bool = True
    decisions: Labels | None = None
    """With SIC, `symbols` have the known earlier symbols subtracted. That gives the rate, since a
    code below capacity decodes each stream before it is cancelled. An uncoded receiver subtracts
    its own `decisions`, so its bit errors are counted in those."""


class Score(NamedTuple):
    """One user's result in one frame. `sinr` runs over its `scoring.Groups`.

    `rate` is in bit per slot and subcarrier. `plain_sinr` is 1 / mean |ŝ − s|² alone,
    as in release 0.1.0, so that its recordings can be checked against its results.
    """

    sinr: Real
    rate: float
    bits: int
    bit_errors: int
    plain_sinr: Real


class PayloadDecoder:
    """Decodes the frames of `waveform.cycle[curve]` for `user` (from 0).

    `modes` are the antenna modes, from 1, that serve as the scheme's; by default the first ones.
    """

    def __init__(
        self,
        waveform: Waveform,
        curve: int,
        user: int,
        kind: EqualiserKind,
        modes: Sequence[int] = (),
    ) -> None:
        self._scheme = scheme = waveform.cycle[curve]
        self._constellation = waveform.constellation
        self._user = user
        self._mmse = kind != "zf"
        self._cancels = kind == "sic" and scheme.symbol_counts[user] > 1
        self._modes = np.array(modes) - 1 if modes else None
        streams = reception(scheme, user)
        self._combs = comb_of_subcarriers(scheme.comb_count)
        self._comb_gains = comb_gains(scheme.comb_count)
        if scheme.comb_count > 1:
            streams = streams.on(self._combs)
            streams.weights[:] *= self._comb_gains[:, None, None]
        self._streams, self._own = streams, np.r_[streams.own]
        self._conjugated = scheme.conjugated - 1
        self._known = waveform.known_payload(curve, user)
        self.cells = waveform.data_cells(curve, user)
        self._symbols_at = waveform.payload_at(curve)[..., None]
        self._groups = scoring.subcarrier_groups(waveform, curve, user)
        self._rate_weights = self._groups.subcarriers / DATA.size / scheme.slots / np.log(2)
        self._cell_count = int(self.cells.sum())
        self._times_s = waveform.layout.times_s
        symbols_s = self._times_s[self._symbols_at]
        self._time = pilots.time_terms(symbols_s.mean(axis=(0, 2)), waveform.layout.frame_s)
        # The wanted signal's phase is taken at the mean time of its slots, which differ by comb.
        active = np.asarray(scheme.streams.weights[:, user].any(axis=1))
        active |= ~active.any(axis=1, keepdims=True)
        active = active[:1] if (active == active[0]).all() else active[self._combs]
        own_s = symbols_s[..., 0].T @ active.T / active.sum(axis=1)
        self._blocks_s = own_s.mean(axis=1)
        self._cycles_per_hz = np.tile(own_s, (scheme.slots, 1, 1))
        self._symbols_at = self._symbols_at.repeat(len(active), axis=2)
        self._sources = scheme.wanted[user] / scheme.wanted[user].sum()
        self._several_sources = np.count_nonzero(self._sources) > 1
        self._same_radio = waveform.radio_of[:, None] == waveform.radio_of
        first_slots = (streams.weights[:, streams.own] != 0).argmax(axis=2)[..., None]
        antennas = np.take_along_axis(streams.antennas[:, streams.own], first_slots, axis=2)
        # The antenna and the radio that each stream begins on, as (streams, 1, 52 or 1).
        self._antennas = antennas.transpose(1, 2, 0) % scheme.transmit_antennas
        # Conjugation gives the streams of one radio different phases too.
        self._radios = (
            self._antennas if self._conjugated.size else waveform.radio_of[self._antennas]
        )

    def received(self, header: Header, motion: Motion | None = None) -> Samples:
        """(slots, blocks, 52): the payload, with the mean CFO of the wanted antennas removed."""
        cycles = self._cycles_per_hz * (self._offsets_hz(header, motion) @ self._sources)
        return gather(header.bins, self._symbols_at, self._times_s, header.offset_hz, cycles)

    def channel(self, header: Header, motion: Motion | None = None) -> Complex:
        """(blocks · 52, antennas, the curve's modes), with one block if the channel is static."""
        channel = motion.channel(self._blocks_s) if motion else header.channel[None]
        if self._modes is not None:
            channel = channel[:, :, self._modes]
        by_subcarrier = channel.transpose(0, 3, 1, 2).astype(np.complex64, order="C")
        return by_subcarrier.reshape(-1, *channel.shape[1:3])

    def equalise(
        self,
        header: Header,
        motion: Motion | None = None,
        own: OwnEqualiser | None = None,
        number: int = 0,
    ) -> Equalised:
        """Suppress the interference, then correct the wanted signal's phase by its pilots.

        A user's `own` equaliser is then given the payload with that phase taken out. SIC needs the
        frame's `number` for its test data.
        """
        channel, received = self.channel(header, motion), self.received(header, motion)
        gains = with_conjugates(channel) if self._conjugated.size else channel
        weights, flat = solve_links(gains, self._streams[:3], self._own, header.noise, self._mmse)
        sinr = _by_stream(flat)
        if self._conjugated.size:
            received = self._conjugate(header, motion, received, weights, channel, sinr)
        grid = _project_loop(weights, received)
        if own:
            return self._equalise_with(own, header, channel, received, grid, sinr)
        if not (self._several_sources or self._cancels):
            symbols = pilots.correct_phase(grid, self._known.pilots, sinr, self._time)
            return Equalised(symbols, sinr.take(DATA, axis=2))
        if self._cancels:
            streams = self._streams.signatures(channel), self._streams.own
            forward, feedback, flat = cancellation(weights, flat, *streams, header.noise)
            grid, sinr = pilots.mixed(_by_block(forward), grid), _by_stream(flat)
            mixing = _by_block(feedback + np.eye(len(grid), dtype=np.float32))
            rotations = self._rotations(header, motion, grid, sinr, mixing)[..., DATA]
            return self._cancel(number, grid, _by_block(feedback)[:, DATA], rotations, sinr)
        rotations = self._rotations(header, motion, grid, sinr)[..., DATA]
        symbols = np.ascontiguousarray(grid[..., DATA] * rotations, np.complex64)
        return Equalised(symbols, sinr.take(DATA, axis=2))

    def score(self, number: int, equalised: Equalised) -> Score:
        """Compare with the test data."""
        sent, labels = self._known.data(number)
        symbols = equalised.symbols
        if self._cell_count < sent.size:
            symbols = np.where(self.cells, symbols, sent)  # What is not sent has no errors.
        sinr, plain_sinr = scoring.measured_sinr(symbols, sent, self._groups)
        if (decisions := equalised.decisions) is None:
            decisions = self._constellation.decide(symbols)
        errors = bit_errors(decisions, labels)
        bits = self._cell_count * self._constellation.bits
        if not equalised.linear:
            sinr = np.minimum(sinr, scoring.decided_sinr(errors / bits, self._constellation.bits))
        return Score(sinr, self.rate(sinr), bits, errors, plain_sinr)

    def rate(self, sinr: Real) -> float:
        """In bit per slot and subcarrier, from the SINR of each group."""
        return float(np.log1p(sinr).dot(self._rate_weights))

    def _cancel(
        self, number: int, grid: Samples, feedback: Complex, rotations: Complex, sinr: Real
    ) -> Equalised:
        """ŝ = F·ŝ_mmse − B·s, once with the known s and once with hard decisions on each stream."""
        sent, labels = self._known.data(number)
        known = np.ascontiguousarray(grid[..., DATA] * rotations, np.complex64)
        decided, decisions, earlier = known.copy(), np.empty_like(labels), np.empty_like(sent)
        for n in range(len(sent)):
            for before in range(n):
                crosstalk = feedback[..., n, before] * rotations[n] * rotations[before].conj()
                known[n] -= crosstalk * sent[before]
                decided[n] -= crosstalk * earlier[before]
            # A cell that is not sent has no errors.
            decisions[n] = self._constellation.decide(np.where(self.cells[n], decided[n], sent[n]))
            earlier[n] = self._constellation.symbols(decisions[n])
        return Equalised(known, sinr.take(DATA, axis=2), decisions=decisions)

    def _offsets_hz(self, header: Header, motion: Motion | None) -> Real:
        """(antennas,): the residual CFOs. A user's antennas on one radio pool their estimates."""
        if motion:
            return motion.offset_hz
        if not self._several_sources:
            return header.sync.residual_offset_hz
        weights = self._same_radio * header.sync.detected / header.sync.variance_hz2
        return np.asarray(weights @ header.sync.residual_offset_hz / (weights.sum(axis=1) + 1e-30))

    def _rotations(
        self,
        header: Header,
        motion: Motion | None,
        grid: Samples,
        sinr: Real,
        mixing: Complex | None = None,
    ) -> Complex:
        """(streams, blocks, 52): the factors that remove each equalised stream's own phase."""
        offsets_hz = self._offsets_hz(header, motion)
        cycles = self._cycles_per_hz[0] * (offsets_hz[self._antennas] - offsets_hz @ self._sources)
        fit = grid, self._known.pilots, sinr, self._time, cycles, self._radios, mixing
        return pilots.stream_rotations(*fit)

    def _conjugate(
        self,
        header: Header,
        motion: Motion | None,
        received: Samples,
        weights: Complex,
        channel: Complex,
        sinr: Real,
    ) -> Samples:
        """`received` without its common phase error, and with the conjugated slots conjugated."""
        signs = np.ones(self._scheme.slots, np.float32)
        signs[self._conjugated] = -1
        received.imag *= signs[:, None, None]
        own = self._streams.signatures(channel)[:, self._streams.own].swapaxes(1, 2)
        mixing = _by_block((weights * signs) @ own)
        grid = _project_loop(weights, received)
        grid *= self._rotations(header, motion, grid, sinr)
        factors = pilots.common_correction(grid, self._known.pilots, mixing, sinr, self._time)
        return received * np.where(signs[:, None, None] < 0, factors.conj(), factors)

    def _equalise_with(
        self,
        own: OwnEqualiser,
        header: Header,
        channel: Complex,
        received: Samples,
        grid: Samples,
        sinr: Real,
    ) -> Equalised:
        fit = pilots.fit_phase(grid, self._known.pilots, sinr, self._time)
        data = (received * pilots.correction(fit, self._time))[..., DATA].transpose(1, 2, 0)
        links = (_by_block(channel) * self._comb_gains[:, None, None])[:, DATA]
        links = np.broadcast_to(links, (len(data), *links.shape[1:])).astype(complex)
        points, combs = self._constellation.points.copy(), self._combs[DATA]
        given = data.astype(complex), links, header.noise, self._scheme, self._user, points, combs
        output, linear = equalise_twice(own, Observation(*given))
        symbols = output.transpose(2, 0, 1).astype(np.complex64, order="C")
        return Equalised(symbols, sinr.take(DATA, axis=2), linear)


def _by_block(rows: Complex) -> Complex:
    """(blocks · 52, …) as (blocks, 52, …)."""
    return rows.reshape(-1, SUBCARRIERS.size, *rows.shape[1:])


def _by_stream(sinr: Real) -> Real:
    """(blocks · 52, streams) as (streams, blocks, 52)."""
    return np.ascontiguousarray(sinr.T).reshape(sinr.shape[1], -1, SUBCARRIERS.size)


def _project(weights: Complex, received: Samples) -> Samples:
    """ŝ = Wᴴ · y, as (streams, blocks, 52). `weights` is (52 or blocks · 52, streams, slots)."""
    by_slot = weights.reshape(-1, received.shape[2], *weights.shape[1:]).transpose(2, 3, 0, 1)
    return np.asarray((by_slot * received).sum(axis=1), np.complex64)


@compiled_twin_of(_project)
def _project_loop(weights: Complex, received: Samples) -> Samples:
    slots, blocks, count = received.shape
    grid = np.zeros((weights.shape[1], blocks, count), np.complex64)
    weight = np.empty(count, np.complex64)
    for stream, slot, block in np.ndindex(len(grid), slots, blocks):
        if block * count < len(weights):
            for k in range(count):
                weight[k] = weights[block * count + k, stream, slot]
        for k in range(count):
            grid[stream, block, k] += weight[k] * received[slot, block, k]
    return grid

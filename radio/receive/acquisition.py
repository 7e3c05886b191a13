"""Finds transmitters in raw samples, knowing neither their timing nor their carrier.

A coarse pass scores every transmit antenna, time and CFO by the differential correlation of the
two preamble symbols (Schmidl and Cox, IEEE Trans. Commun., 1997). Each antenna's best candidates
then go through a matched filter, and are confirmed by the CRC of their frame ID.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from radio.arrays import Real, phasor, power
from radio.device import Samples
from radio.frame import ofdm, signals
from radio.frame.error_levels import TRANSMITTER_NOISE
from radio.frame.layout import Layout
from radio.receive import sync

SEARCH_PPM = 55.0
"""This covers two crystals at opposite ends of ±25 ppm, with a margin."""

MIN_MATCH = 0.12
"""The share of energy that a candidate's strongest path must hold. The CRC then decides."""

CANDIDATES = 3
"""Another antenna's beacon can outscore a weak one, so several peaks are tried."""

REFINEMENTS = 3
"""Each CFO estimate leaves less inter-carrier interference to bias the next."""

HOP_SAMPLES = 16
"""The coarse pass's windows lie one prefix apart, so that one of them holds a single symbol."""

HALF_BINS = 2 * ofdm.FFT_SIZE
"""The coarse pass steps by half a subcarrier, so that a carrier between two steps loses 1 dB."""


@dataclass(frozen=True)
class Sighting:
    """The frame `number` of `antenna` (from 0), which began at sample `start` of those searched."""

    antenna: int
    number: int
    tag: int
    start: float
    offset_hz: float
    variance_hz2: float
    snr: float


def search_samples(layout: Layout) -> int:
    """How many samples are sure to hold a whole header of every transmitter."""
    return layout.samples + (layout.header_symbols + 3) * layout.symbol_samples


def search(
    samples: Samples, layout: Layout, centre_hz: float, span_hz: float
) -> Iterator[Sighting]:
    """Every antenna that is found within `span_hz` of `centre_hz`, in `search_samples` samples."""
    samples = samples - samples.mean()
    first, last = layout.symbol_samples // 2, layout.samples + layout.symbol_samples
    step_hz = layout.sample_rate_hz / HALF_BINS
    lowest, highest = (round((centre_hz + side * span_hz) / step_hz) for side in (-1, 1))
    shifts = range(lowest, highest + 1)

    def sightings(antenna: int, match: Real) -> Iterator[Sighting]:
        for shift, hop in _peaks(match, layout.symbol_samples // HOP_SAMPLES // 2, 0.0):
            near = first + hop * HOP_SAMPLES
            starts = range(max(near - first, first), min(near + first + 1, last))
            offsets_hz, fine = _fine_match(
                samples, layout, antenna, starts, shifts[shift] * step_hz
            )
            for offset, start in _peaks(fine, 2, MIN_MATCH):
                if found := _confirm(samples, layout, antenna, starts[start], offsets_hz[offset]):
                    yield found

    for antenna, match in enumerate(_coarse_match(samples[first:], layout, last - first, shifts)):
        yield from itertools.islice(sightings(antenna, match), 1)


def _peaks(match: Real, width: int, least: float) -> Iterator[tuple[int, int]]:
    """The row and column of the best few peaks, more than `width` columns apart."""
    best = match.max(axis=0)
    for _ in range(CANDIDATES):
        column = int(best.argmax())
        if best[column] <= least:
            return
        yield int(match[:, column].argmax()), column
        best[max(column - width, 0) : column + width + 1] = 0


def _coarse_match(samples: Samples, layout: Layout, count: int, shifts: range) -> Real:
    """(antennas, shifts, hops): how well a preamble that begins within `count` samples fits.

    Between the preamble's symbols X₁ and X₂, each subcarrier rotates by a known angle, whatever
    the channel and the delay. With Y the received spectra, and s a shift in half subcarriers,

        match = |Σₖ sign(Y₂ · Y₁*)[2k + s] · (X₂ · X₁*)*[k]|²

    Taking the sign, z / |z|, keeps a tone or a stronger antenna from outweighing the rest.
    """
    windows = sliding_window_view(samples[layout.prefix_samples // 2 :], ofdm.FFT_SIZE)
    earlier, later = (
        scipy.fft.fft(windows[at : at + count : HOP_SAMPLES], HALF_BINS)
        for at in (0, layout.symbol_samples)
    )
    products = later * earlier.conj()
    products *= 1 / (np.abs(products) + 1e-30)
    match = power(_known_products(layout.transmit_antennas, shifts) @ products.T)
    return match.reshape(layout.transmit_antennas, len(shifts), -1)


@functools.lru_cache(maxsize=4)
def _known_products(antennas: int, shifts: range) -> Samples:
    """(antennas · shifts, HALF_BINS): each antenna's (X₂ · X₁*)*, where each shift puts it."""
    known = signals.preamble_symbols(antennas)
    unshifted = np.zeros((antennas, HALF_BINS), np.complex64)
    unshifted[:, 2 * ofdm.SUBCARRIERS] = known[:, 0] * known[:, 1].conj()
    return np.stack([np.roll(unshifted, s, axis=1) for s in shifts], axis=1).reshape(-1, HALF_BINS)


def _fine_match(
    samples: Samples, layout: Layout, antenna: int, starts: range, near_hz: float
) -> tuple[list[float], Real]:
    """CFOs, and the share of energy that an antenna's preamble explains at each: (CFOs, starts)."""
    offsets_hz, matched, preamble_energy = _matched_filters(layout, antenna, near_hz)
    windows = np.array(sliding_window_view(samples, matched.shape[1])[starts.start : starts.stop])
    energy = power(windows).sum(axis=1) * preamble_energy + 1e-30
    return offsets_hz, power(matched @ windows.T) / energy


@functools.lru_cache(maxsize=256)
def _matched_filters(
    layout: Layout, antenna: int, near_hz: float
) -> tuple[list[float], Samples, float]:
    """CFOs, the conjugate of an antenna's preamble at each, and the preamble's energy.

    The CFOs lie half a cycle over the preamble's length apart, and span a coarse step each way.
    """
    preamble = signals.preamble_symbols(layout.transmit_antennas)[antenna, :2]
    template = ofdm.modulate(preamble, layout.prefix_samples)
    length = template.size
    reach = round(2 * length / HALF_BINS + 0.5)
    cycles = near_hz / layout.sample_rate_hz + np.arange(-reach, reach + 1) / (2 * length)
    matched = (template.ravel() * phasor(np.outer(cycles, np.arange(length)))).conj()
    return (cycles * layout.sample_rate_hz).tolist(), matched, float(power(template).sum())


def _confirm(
    samples: Samples, layout: Layout, antenna: int, at: int, offset_hz: float
) -> Sighting | None:
    """Refine a candidate whose preamble begins at sample `at`, and read its frame ID."""
    preamble_at = layout.identifying_at[antenna, 0]
    symbols = layout.identifying_at[antenna] - preamble_at
    index = at + (symbols[:, None] * layout.symbol_samples + np.arange(layout.symbol_samples))
    known = signals.preamble_symbols(layout.transmit_antennas)[antenna].conj()
    for _ in range(REFINEMENTS):
        corrected = samples[index] * phasor(index * (-offset_hz / layout.sample_rate_hz))
        bins = ofdm.spectrum(ofdm.windows(corrected, layout.prefix_samples))
        first, second, frame_id = bins[:, ofdm.USED_BINS] * known
        offset_hz += float(np.angle(np.vdot(first, second))) / (2 * np.pi * layout.symbol_s)

    response = (first + second) / 2
    read = signals.read_frame_id(frame_id * response.conj())
    if read is None:
        return None
    level, noise = power(response).mean(), float(power(first - second).mean()) / 2 + 1e-30
    start = at - preamble_at * layout.symbol_samples + sync.delay_samples(sync.phase_ramp(response))
    phase_variance = (noise / level + TRANSMITTER_NOISE) / response.size
    variance = phase_variance / (2 * np.pi * layout.symbol_s) ** 2
    return Sighting(antenna, *read, float(start), offset_hz, float(variance), float(level / noise))

"""Finds steady signals, bursts and switching transients while the bench itself sends nothing.

The switch moves only between slots. So whatever it adds, as a transient or as a level for each
mode, makes the samples jump at one phase of the slot clock. A foreign signal keeps to no such
phase. The test needs no lock, because it searches for the controller's clock and for that phase.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from radio.arrays import Complex, Real, Whole, power
from radio.frame.layout import Layout
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS, USED_BINS
from radio.survey.results import Foreign, Switching

RAISED = 2.0
"""A mean over 100 symbols of noise reaches twice its expectation about once in 10^15."""

QUIETEST = 0.25
"""The share of the time, and of the band, that a foreign signal is taken to leave free."""

MOST_SIGNALS = 3
TONE_BINS = 3
"""With the Hann window, a tone keeps within 6 dB of its peak on no more bins than this."""

FINE_BINS = 16 * FFT_SIZE
PAUSE_SYMBOLS = 3
"""A weak burst may seem to pause for this long. Its edges are uncertain by as much."""

NOISE_SPREAD = 1.4
"""Averaged over 100 symbols, bins of noise stay within this factor of their lower quartile."""

BURST_DEVIATIONS = 8.0
"""Noise alone exceeds its mean by so many deviations in fewer than one symbol in a million."""

PERIODIC_SHARE = 0.8
"""The share of the gaps between bursts that a period must fit. The rest may be other signals'."""

_BINS = np.arange(FFT_SIZE) - FFT_SIZE // 2
_TAPER = (np.sin(np.pi * np.arange(FFT_SIZE) / FFT_SIZE) ** 2 * np.sqrt(8 / 3)).astype(np.float32)

CLOCK_TOLERANCE = 0.012
"""A controller's resonator is within 1% of its nominal rate."""

JUMP_SAMPLES = 4
"""A jump is measured over this many samples, which covers the receive filter's rise time."""

JUMP_OVER_NOISE = 12.0
"""Gaussian noise exceeds its mean power by this factor in six samples of a million."""

LEAST_JUMPS = 24
LEAST_SLOTS_SHARE = 0.02
"""A pulse train that strikes fewer slots than this has a harmonic near any slot rate."""

COHERENCE = 0.7
"""The jumps' mean resultant length on the slot clock. It is 1 if all have the same phase."""


class Quiet(NamedTuple):
    """`noise` is the receiver's own. `spoiled` is (52,), the steady foreign power over it."""

    noise: float
    spoiled: Real
    foreign: list[Foreign]


def read_quiet(windows: Complex, times: Whole, layout: Layout, least_noise: float) -> Quiet:
    """Examine (n, 64) FFT windows that begin at the samples `times`.

    Both spectra are averaged periodograms (Welch's method). The plain one shows what a decoder
    suffers. The tapered one leaks far less, so it shows where a signal lies, and the noise floor.
    """
    centred = windows - windows.mean(axis=1, keepdims=True)  # This removes DC and LO leakage.
    tapered = power(scipy.fft.fft(centred * _TAPER, norm="ortho"))
    busy = _busy(tapered, least_noise)
    between_bursts = centred[~busy]
    steady = tapered[~busy].mean(axis=0)
    noise = max(_noise(steady[USED_BINS]), least_noise)
    plain = power(scipy.fft.fft(between_bursts, norm="ortho")).mean(axis=0) / noise - 1
    foreign = list(_steady(between_bursts, plain, steady / noise - 1, layout))
    if busy.any():
        during = (tapered[busy].mean(axis=0) - steady) / noise
        foreign.append(_bursts(centred[busy], during, times, busy, layout))
    return Quiet(noise, plain[USED_BINS].clip(0), foreign)


def _noise(spectrum: Real) -> float:
    """The mean of the bins that nothing has raised."""
    return float(spectrum[spectrum <= NOISE_SPREAD * np.quantile(spectrum, QUIETEST)].mean())


def _busy(spectra: Real, least_noise: float) -> NDArray[np.bool_]:
    """Which of (n, 64) spectra hold a burst. Bins with a steady signal are left out."""
    rank = int(QUIETEST * len(spectra))
    usual = np.partition(spectra, rank, axis=0)[rank] / -np.log(
        1 - QUIETEST
    )  # The mean, if exponential.
    # Under one step of the converter, a last bit that toggles has three times the rounding's power.
    noise = max(float(np.median(usual)), 3 * least_noise)
    free = (usual < 3 * noise).astype(np.float32)
    energy = spectra @ (free / free.sum() / usual.clip(noise))
    # The Hann window halves the number of independent bins.
    busy = energy > 1 + BURST_DEVIATIONS * np.sqrt(2 / free.sum())
    return np.asarray(busy if busy.mean() < 1 - QUIETEST else busy & False)


def _steady(windows: Complex, plain: Real, tapered: Real, layout: Layout) -> Iterator[Foreign]:
    """The strongest signals, from two spectra of the foreign power over the noise."""
    if plain[USED_BINS].max() < RAISED:
        return
    left = tapered.copy()
    # Taking each window's mean out has spoiled the taper's three bins round DC.
    left[[-1, 0, 1]] = min(left[-2], left[2])
    if plain[side := 1 if plain[1] > plain[-1] else -1] > 1.5 * max(plain[-2], plain[2]):
        left[side] = plain[side]
    for _ in range(MOST_SIGNALS):
        if left.max() < max(RAISED, 1e-3 * tapered.max()):
            return
        # A signal reaches as far as its skirts keep falling, or stay near its peak.
        own = np.zeros(FFT_SIZE, bool)
        for step in (1, -1):
            at = int(left.argmax())
            while left[at] > 0 and (own.sum() < FFT_SIZE):
                own[at], following = True, (at + step) % FFT_SIZE
                if own[following] or left[at] < min(left[following], left.max() / 10):
                    break
                at = following
        yield _located(windows, left * own, layout)
        left[own] = 0


def _located(windows: Complex, spectrum: Real, layout: Layout) -> Foreign:
    """The signal that has this tapered spectrum, in the order of an FFT's bins."""
    spacing_hz, ordered = layout.sample_rate_hz / FFT_SIZE, np.fft.fftshift(spectrum)
    strong = _BINS[ordered > ordered.max() / 4]
    level = float(spectrum.sum() / SUBCARRIERS.size)
    if strong.size > TONE_BINS:
        span = int(strong[-1] - strong[0])
        return Foreign(float(strong[0] + span / 2) * spacing_hz, span * spacing_hz, level)
    # The periodogram's peak, allowing for what went with each window's mean.
    bins = np.fft.fftfreq(FINE_BINS) * FFT_SIZE
    fine = power(scipy.fft.fft(windows[:128], FINE_BINS)).mean(axis=0)
    fine /= 1.001 - np.sinc(bins) ** 2
    fine[np.abs(bins - _BINS[ordered.argmax()]) > 1.5] = 0
    return Foreign(float(bins[fine.argmax()]) * spacing_hz, 0.0, level)


def _bursts(
    windows: Complex, spectrum: Real, times: Whole, busy: NDArray[np.bool_], layout: Layout
) -> Foreign:
    """Where the bursts lie, how long they last, and their period."""
    pause = PAUSE_SYMBOLS * layout.symbol_samples
    hit = times[busy]
    breaks = np.flatnonzero(np.diff(hit) > pause)
    starts, ends = hit[np.r_[0, breaks + 1]], hit[np.r_[breaks, -1]]
    # A burst's start is known only if the time before it was watched.
    before = np.searchsorted(times, starts) - 1
    seen = (before >= 0) & (starts - times[before] <= pause)
    lengths = (ends - starts + layout.symbol_samples)[seen if seen.any() else slice(None)]
    where = _located(windows, spectrum, layout)
    on_s = float(np.median(lengths)) / layout.sample_rate_hz
    period_s = period(starts[seen].astype(float), pause) / layout.sample_rate_hz
    return Foreign(where.offset_hz, where.width_hz, where.power, on_s, period_s)


def period(starts: Real, slack: float) -> float:
    """The longest period that fits the events within `slack`, though some are missed; or 0."""
    gaps = np.diff(starts)
    if gaps.size < 2:
        return 0.0
    shortest = float(np.quantile(gaps, 0.2, method="lower"))
    for parts in (1, 2, 3):
        if (guess := shortest / parts) < 3 * slack:
            break
        counts = np.rint(gaps / guess)
        if np.mean(np.abs(gaps - counts * gaps.sum() / counts.sum()) <= slack) >= PERIODIC_SHARE:
            return float(gaps.sum() / counts.sum())
    return 0.0


def switching(spans: Sequence[tuple[int, Complex]], slot: int, noise: float) -> Switching | None:
    """Examine runs of samples, each with its start. `slot` is in samples, and `noise` per bin."""
    if not (spans := [span for span in spans if span[1].size > 2 * JUMP_SAMPLES]):
        return None
    first = min(start for start, _ in spans)
    length = max(start + samples.size for start, samples in spans) - first
    if length > 8 * sum(samples.size for _, samples in spans):
        return switching(spans[1:], slot, noise)  # The slot clock's phase is lost in a long gap.
    series = np.full(length + slot, np.nan, np.complex64)
    for start, samples in spans:
        series[start - first : start - first + samples.size] = samples
    change = power(series[JUMP_SAMPLES:] - series[:-JUMP_SAMPLES])
    watched = np.isfinite(change)
    usual = float(np.median(change[watched])) / np.log(2)  # The mean, if exponential.
    at = np.flatnonzero(change > JUMP_OVER_NOISE * max(usual, 2 * noise))
    onsets = at[np.diff(at, prepend=-slot) > 2 * JUMP_SAMPLES]
    if onsets.size < max(LEAST_JUMPS, LEAST_SLOTS_SHARE * watched.sum() / slot):
        return None

    # Rayleigh's test for a common phase, weighted by power, at each rate that the clock may have.
    size = scipy.fft.next_fast_len(4 * length, real=True)
    weights = np.zeros(size, np.float32)
    weights[at] = change[at] / change[at].sum()
    low, high = (round(size / slot * (1 + sign * CLOCK_TOLERANCE)) for sign in (-1, 1))
    if np.abs(scipy.fft.rfft(weights)[low : high + 1]).max() < COHERENCE:
        return None

    # Each jump's size at once and three quarters of a slot later, against the level before it.
    after = series[onsets[:, None] + np.arange(JUMP_SAMPLES, 2 * JUMP_SAMPLES)]
    before, late = series[(onsets - JUMP_SAMPLES).clip(0)], series[onsets + 3 * slot // 4]
    sizes = np.array([power(after - before[:, None]).max(axis=1), power(late - before)])
    if not (whole := np.isfinite(sizes).all(axis=0)).any():
        return None
    peak, lasting = np.median(sizes[:, whole], axis=1) / noise * FFT_SIZE / SUBCARRIERS.size
    return Switching(round(float(peak), 3), round(float(lasting), 3))

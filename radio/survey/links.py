"""Estimates each link's impairments: IQ image, compression, phase noise and motion.

An antenna's two preamble symbols and its frame ID are known, and pass through one channel. What
differs between their three responses is error, and each impairment gives that error its own form:
a conjugate term for IQ imbalance, and odd powers of the envelope for an amplifier.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from radio.arrays import Complex, Real, phasor, power
from radio.frame import ofdm, signals
from radio.frame.layout import Layout
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS, USED_BINS

FREEDOM = 2 * SUBCARRIERS.size
"""The degrees of freedom of the error: three responses, less their mean."""

OVERSAMPLING = 3
"""An amplifier distorts the analogue signal, so its fifth-order products must not alias."""

DISTORTION_IN_AMPLITUDE = 0.2
"""The share of the compression and image errors that does not average out over a band."""

BANDS = 4
"""Fading depends on frequency, so amplitudes are compared in this many parts of the band."""

STEP_SNR = 30.0
LEAST_STEP_DB = 0.5
"""At that SNR a preamble's power scatters by 0.1 dB, so noise alone makes no step of this size."""

STEP_OVER_SCATTER = 5.0
"""A step must exceed by this factor how much the links disagree, and how much they drift."""


class Preambles(NamedTuple):
    """`samples` is (…, 3, symbol samples), with the times `times` and the symbols `known`."""

    samples: Complex
    times: Real
    offset_hz: Real
    known: Complex


class Defects(NamedTuple):
    """One value for each preamble. The fields are as in `LinkQuality`, but `error` holds the noise.

    `mirror` is β in y = x + β · conj(x), and `mirrored` the power that this term explains.
    """

    level: Real
    compression: Real
    error: Real
    jitter: Real
    change: Real
    mirror: Complex
    mirrored: Real


def defects(preambles: Preambles, layout: Layout) -> Defects:
    """Fit the errors by least squares to the mirrored samples, and to |s|²·s and |s|⁴·s."""
    derotation = phasor(
        preambles.times * (-preambles.offset_hz / layout.sample_rate_hz)[..., None, None]
    )
    received = _bins(preambles.samples * derotation) * preambles.known.conj()
    mirrored = _bins(preambles.samples.conj() * derotation) * preambles.known.conj()

    # The frame ID comes later, so it may differ from the preamble by a complex gain.
    gains = np.ones((*received.shape[:-1], 1), np.complex64)
    early = received[..., :2, :].mean(axis=-2)
    gains[..., 2, 0] = np.exp(-1j * np.angle((received[..., 2, :] * early.conj()).sum(axis=-1)))
    amplitudes = np.sqrt(power(received).reshape(*received.shape[:-1], BANDS, -1).mean(axis=-1))
    before, after = amplitudes[..., :2, :].mean(axis=-2), amplitudes[..., 2, :]
    gains[..., 2, 0] *= before.mean(axis=-1) / (after.mean(axis=-1) + 1e-15)
    received, mirrored = received * gains, mirrored * gains
    response = received.mean(axis=-2, keepdims=True)

    sent = _waveform(preambles.known, OVERSAMPLING)
    distorted = [scipy.fft.fft(sent * power(sent) ** n)[..., SUBCARRIERS] for n in (1, 2)]
    distorted = [part * preambles.known.conj() * response for part in distorted]
    shapes = np.stack([_deviations(part) for part in (mirrored, *distorted)], axis=-2)
    errors = _deviations(received)[..., None]
    gram = (shapes.conj() @ shapes.swapaxes(-1, -2)).astype(complex)
    fit = np.linalg.solve(gram + 1e-30 * np.eye(3), shapes.conj() @ errors)
    parts = shapes * fit
    rest = errors[..., 0] - parts.sum(axis=-2)
    error = power(rest).sum(axis=-1) / (FREEDOM - 3)

    # Phase noise is in quadrature with the signal, so (e · conj(s))² has a negative mean.
    signal = _waveform(response * preambles.known)
    across = (_waveform(rest.reshape(received.shape) * preambles.known) * signal.conj()) ** 2
    level = power(response).mean(axis=(-2, -1)) - error / 3
    quadrature = -across.real.mean(axis=(-2, -1)) / (
        2 * np.abs(level) + 1e-30
    )  # E|s|⁴ = 2 · level²

    compression = (power(parts[..., 1:, :].sum(axis=-2)).sum(axis=-1) - 2 * error) / FREEDOM
    imaged = (power(parts[..., 0, :]).sum(axis=-1) - error) / FREEDOM
    lag_s = (
        preambles.times[..., 2, 0] - preambles.times[..., :2, 0].mean(axis=-1)
    ) / layout.sample_rate_hz
    # Errors alone move an amplitude. Half of the noise is in phase, and it enters 1 + 1/2 times.
    by_errors = 0.75 * error * BANDS / SUBCARRIERS.size
    by_errors += DISTORTION_IN_AMPLITUDE * (compression + imaged)
    return Defects(
        level=level,
        compression=compression,
        error=error,
        jitter=quadrature * (3 / 2) ** 2,  # Removing the mean left 2/3 of each error.
        change=(((after - before) ** 2).mean(axis=-1) - by_errors) / lag_s**2,
        mirror=fit[..., 0, 0],
        mirrored=imaged,
    )


def common_image(mirror: Complex, weights: Real) -> float:
    """|β|² of the image that all transmit antennas share, which is the receiver's.

    It is the mean of β_u · conj(β_v) over pairs of different antennas, in which noise and the
    transmitters' own images cancel.
    """
    pairs = weights.sum() ** 2 - (weights**2).sum()
    products = abs(weights @ mirror) ** 2 - weights**2 @ power(mirror)
    return float(products / pairs) if pairs > 1e-3 else 0.0


def mixer_errors(windows: Complex, offset_hz: float, layout: Layout) -> Real:
    """The fields of `MixerErrors` in one frame, from its (symbols, 64) FFT windows.

    The noise is taken from the bins that the probe leaves empty, and is subtracted.
    """
    last_of_slots = layout.probe_at + layout.symbols_per_slot * np.array([1, 2]) - 1
    derotation = phasor(-offset_hz / layout.sample_rate_hz * np.arange(FFT_SIZE))
    dc = windows[layout.quiet_at].mean()
    first, second = bins = ofdm.spectrum((windows[last_of_slots] - dc) * derotation)
    tone = round(signals.TONE_CYCLES_PER_SAMPLE * FFT_SIZE)
    advance = np.exp(2j * np.pi * signals.TONE_CYCLES_PER_SAMPLE * layout.slot_samples)
    levels = power(bins).mean(axis=0)
    noise = levels[SUBCARRIERS[np.abs(SUBCARRIERS) > tone]].mean()
    steps = np.abs([second[tone] - first[tone] * advance, second[0] - first[0]]) ** 2 / 2
    return np.asarray(np.array([levels[tone], levels[-tone], *steps]) - noise, float)


def common_step_db(levels: Real) -> float:
    """The largest step that all links take alike, from (pairs of frames, 2, antennas) SNRs.

    Motion changes each link by its own amount, and in every frame. So a step counts only if at
    least two links agree on it, and all links are steady between some other two frames.
    """
    strong = (levels > STEP_SNR).all(axis=(0, 1))
    if not len(levels) or strong.sum() < 2:
        return 0.0
    changes_db = 10 * np.log10(levels[:, 1, strong] / levels[:, 0, strong])
    steps_db = np.abs(changes_db.mean(axis=1))
    scatter_db = np.maximum(np.ptp(changes_db, axis=1), np.abs(changes_db).max(axis=1).min())
    clear = steps_db > np.maximum(STEP_OVER_SCATTER * scatter_db, LEAST_STEP_DB)
    return round(float(steps_db[clear].max(initial=0)), 2)


def _bins(samples: Complex) -> Complex:
    """The used bins of the 64 samples in the middle of the last axis."""
    start = (samples.shape[-1] - FFT_SIZE) // 2
    bins = ofdm.spectrum(samples[..., start : start + FFT_SIZE].astype(np.complex64))
    return bins[..., USED_BINS]


def _waveform(symbols: Complex, oversampling: int = 1) -> Complex:
    """One window's samples, with the mean power of these (…, 52) symbols."""
    bins = np.zeros((*symbols.shape[:-1], oversampling * FFT_SIZE), np.complex64)
    bins[..., SUBCARRIERS] = symbols
    return np.asarray(scipy.fft.ifft(bins, norm="forward") / SUBCARRIERS.size**0.5)


def _deviations(responses: Complex) -> Complex:
    """(…, 3, 52) responses less their mean, as (…, 156)."""
    centred = responses - responses.mean(axis=-2, keepdims=True)
    return np.asarray(centred.reshape(*responses.shape[:-2], -1))

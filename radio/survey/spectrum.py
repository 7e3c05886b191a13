"""A power spectrum for a person to look at."""

import numpy as np
import scipy.fft

from radio.arrays import Real, power
from radio.device import Samples

BINS = 256
_WINDOW = np.hanning(BINS).astype(np.float32) / np.float32(np.hanning(BINS).sum())


def spectrum_db(samples: Samples) -> Real:
    """Welch's estimate without overlap, in order of frequency. A tone at full scale reads 0 dB."""
    segments = samples[: samples.size // BINS * BINS].reshape(-1, BINS) * _WINDOW
    mean = power(scipy.fft.fft(segments)).mean(axis=0)
    return np.asarray(10 * np.log10(scipy.fft.fftshift(mean) + 1e-15))

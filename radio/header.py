"""Reads a frame's header: who is there, how their clocks stand, and the channel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from radio import estimation, ofdm, signals
from radio.arrays import Complex, Real, phasor, power
from radio.interface import ADC_FULL_SCALE, Samples
from radio.layout import Layout
from radio.sync import SyncReading, read_sync

CLIPPED = (ADC_FULL_SCALE - 1) / ADC_FULL_SCALE
HEARD_SNR = 0.8
"""Noise alone shows a level of 0.14 of its power, rms, so this is over five deviations."""

NOISE_MARGIN = 3.0
"""Fifty samples of honest noise exceed three times their mean less than once in 10^15."""

OWN_DISTORTION = 0.01
NEIGHBOUR_DISTORTION = 1e-3
"""What a symbol may hold of its own power and of the strongest's, by EVM and ringing."""


@dataclass(frozen=True)
class Header:
    """What one frame shows. Arrays run over users.

    `bins` is (symbols, 64), with `offset_hz` removed. `user_offset_hz` is what each user has
    beyond that. `channel` is (users, modes, 52): the response to a unit symbol at this frame's
    power, in the middle of the frame. `intruded` says that sync, silence or training held
    something foreign.
    """

    bins: Samples
    sync: SyncReading
    heard: NDArray[np.bool_]
    intruded: bool
    clipped: bool
    dc: complex
    noise: float
    delay_samples: float
    offset_hz: float
    user_offset_hz: Real
    channel: Complex


class HeaderReader:
    """Holds the tables for one layout. Reading a frame changes nothing in it."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        users = np.arange(layout.users)
        first = layout.sync_at + 2 * users
        self._sync_at = np.column_stack([first, first + 1, layout.word_at + users])
        self._sync_known = signals.sync_symbols(layout.users).conj()
        self._training_known = signals.TRAINING.conj()
        self._silence_at = np.array(layout.silence_at)
        self._symbol_times_s = symbol_times_s(layout)
        self._sync_times_s = self._symbol_times_s[self._sync_at][..., None]
        self._training_times_s = self._symbol_times_s[layout.training_at][..., None]
        self._sample_times_s = (np.arange(ofdm.FFT_SIZE) - 31.5) / layout.sample_rate_hz

    def read(
        self, samples: Samples, number: int, tag: int, offset_hz: float, floor: float | None
    ) -> Header:
        """Read a whole frame that should be `number` with `tag`, near carrier `offset_hz`.

        `floor` is the noise of earlier frames, against which foreign energy shows.
        """
        layout = self._layout
        dc = complex(samples.sum()) / samples.size
        windows = ofdm.windows(samples, layout.prefix_samples) - dc
        windows *= phasor(self._sample_times_s * -offset_hz)
        noise = estimation.noise_power(windows[self._silence_at])
        floor = noise if floor is None else floor
        bins = ofdm.spectrum(windows)

        responses = bins[self._sync_at].take(ofdm.USED_BINS, axis=2) * self._sync_known
        responses[:, 2] *= signals.word_symbol(number, tag).conj()
        responses *= phasor(self._sync_times_s * -offset_hz)
        sync = read_sync(responses, floor, layout)
        allowed = NOISE_MARGIN * floor + NEIGHBOUR_DISTORTION * sync.level.max()
        fits = sync.misfit < allowed + OWN_DISTORTION * sync.level
        # A faint link must also outweigh its own misfit, which the strongest's ringing raises.
        heard = fits & (sync.level > HEARD_SNR * np.maximum(sync.misfit, floor))

        # The receiver follows all transmitters, weighted by power, so no one link matters.
        weights = sync.level * heard
        weights /= weights.sum() + 1e-30
        extra_hz = float(weights @ sync.offset_hz)
        user_offset_hz = (sync.offset_hz - extra_hz) * heard
        bins *= phasor(self._symbol_times_s * -(offset_hz + extra_hz))[:, None]

        raw = bins[layout.training_at].take(ofdm.USED_BINS, axis=2) * self._training_known
        raw *= phasor(self._training_times_s * -user_offset_hz[:, None, None])
        channel, training_noise = estimation.smooth_responses(raw, sync.ramp)
        trained = power(channel).sum(axis=2).max() / ofdm.SUBCARRIERS.size
        intruded = (
            not fits.all()
            or noise > NOISE_MARGIN * floor + NEIGHBOUR_DISTORTION**2 * sync.level.max()
            or training_noise.max() > allowed + OWN_DISTORTION * trained
        )
        return Header(
            bins=bins,
            sync=sync,
            heard=heard,
            intruded=bool(intruded),
            clipped=clips(samples),
            dc=dc,
            noise=noise,
            delay_samples=float(weights @ sync.delay_samples),
            offset_hz=offset_hz + extra_hz,
            user_offset_hz=user_offset_hz,
            channel=channel,
        )


def clips(samples: Samples) -> bool:
    """Whether I or Q reaches the converter's limit anywhere."""
    axes = samples.view(np.float32)
    return bool(max(axes.max(), -axes.min()) >= CLIPPED)


def symbol_times_s(layout: Layout) -> Real:
    """Each symbol's time from the middle of the frame."""
    return (np.arange(layout.symbols) - (layout.symbols - 1) / 2) * layout.symbol_s


def guard_band_intruded(header: Header, floor: float) -> bool:
    """Whether any symbol has foreign energy on the unused subcarriers.

    This shows a burst that misses the header, and does not depend on how well the scheme aligns.
    """
    guard = power(header.bins[:, ofdm.GUARD_BINS])
    payload = power(header.channel).sum(axis=2).max(axis=1).sum() / ofdm.SUBCARRIERS.size
    # Ringing gathers at the band's edges, so a little of the neighbours' power lands here.
    allowed = 2 * NOISE_MARGIN * floor + OWN_DISTORTION * payload
    allowed += NEIGHBOUR_DISTORTION * header.sync.level.sum()
    return bool(guard.sum(axis=1).max() > allowed * guard.shape[1])


def tone_envelope(samples: Samples, layout: Layout, offset_hz: float) -> Samples:
    """`samples` with the probe's tone turned to 0 Hz, where an antenna edge is a plain step."""
    turns = signals.TONE_TURNS_PER_SAMPLE + offset_hz / layout.sample_rate_hz
    return samples * phasor(np.arange(samples.size) * -turns)

"""Gathers the samples for one survey, from idle frames or from beacons and a silence."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from radio.arrays import Complex, Real, Whole, power
from radio.device import Samples
from radio.frame import ofdm, signals
from radio.frame.layout import Layout
from radio.frame.ofdm import FFT_SIZE, SUBCARRIERS
from radio.receive import acquisition
from radio.receive.acquisition import Sighting
from radio.receive.estimation import rounding_noise
from radio.survey import links
from radio.survey.foreign import read_quiet, switching
from radio.survey.results import LinkQuality, MixerErrors, SurveyResult

MIRRORED_SEARCHES = 3
"""So many fruitless searches are repeated with I and Q swapped. Each costs as much again."""

TONE_OVER_SILENCE = 30.0
"""A payload with this much more power at the tone's frequency than the silence carries the tone."""

IDLE_SYNCS = 3
"""Frames whose preambles are analysed in a survey of a locked bench."""

IDLE_SPAN = 2 / FFT_SIZE
"""Of the sample rate: the CFOs over which an idle frame is searched for each antenna's arrival."""

STRONG_SNR = 1000.0
"""Links above this count alike towards the image, so that no one transmitter decides it."""


def is_quiet(samples: Samples, layout: Layout) -> bool:
    """Whether an idle frame has empty symbols. Its payload is a tone while an antenna seeks."""
    tone = power(ofdm.windows(samples, layout.prefix_samples) @ signals.tone(FFT_SIZE).conj())
    limit = TONE_OVER_SILENCE * tone[list(layout.silence_at)].mean()
    return bool(layout.quiet_at.size and np.median(tone[layout.quiet_at]) <= limit)


class Surveyor:
    """One survey. Feeding it only copies samples; `observation` does the work."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._windows: list[Complex] = []
        self._times: list[Whole] = []
        self._spans: list[tuple[int, Complex]] = []
        self._powers: dict[int, Real] = {}
        self._mixers: list[Real] = []
        self._preambles: list[tuple[list[int], links.Preambles]] = []
        self._sighted = np.zeros(layout.transmit_antennas)
        self._origins: dict[int, float] = {}
        self._inverted = False
        self._loudest = 0.0
        self._searches = 0

    @property
    def symbols(self) -> int:
        """How many quiet symbols it holds."""
        return sum(map(len, self._times))

    def idle_frame(
        self, samples: Samples, start: int, number: int, offsets_hz: Real | None
    ) -> None:
        """Take a frame without payload. Its preambles count if each antenna's CFO is given."""
        layout = self._layout
        if not is_quiet(samples, layout):
            return
        if not self._windows:  # A header's reading misses an antenna that is outside the prefix.
            padded = np.pad(samples, (0, acquisition.search_samples(layout) - samples.size))
            span_hz = IDLE_SPAN * layout.sample_rate_hz
            self._keep_origins(list(acquisition.search(padded, layout, 0.0, span_hz)))
        windows, empty = ofdm.windows(samples, layout.prefix_samples), layout.quiet_at
        self._windows.append(windows[empty])
        self._times.append(start + empty * layout.symbol_samples)
        self.switched_frame(samples, start)
        if offsets_hz is not None:
            preambles = windows[layout.identifying_at[:, :2]] - self._windows[-1].mean()
            self._powers[number] = power(preambles).mean(axis=(1, 2))
            self._mixers.append(links.mixer_errors(windows, float(offsets_hz.mean()), layout))
        if offsets_hz is not None and len(self._preambles) < IDLE_SYNCS:
            frames = [(n, 0, number, signals.IDLE_TAG) for n in range(layout.transmit_antennas)]
            self._keep_preambles(samples - self._windows[-1].mean(), frames, offsets_hz)

    def switched_frame(self, samples: Samples, start: int) -> None:
        """Take a quiet frame, only to look for energy that follows the antenna's switch."""
        size = self._layout.symbol_samples
        for span in self._layout.quiet_spans:
            first, stop = span.start * size, span.stop * size
            self._spans.append((start + first, samples[first:stop].copy()))

    def beacons(
        self, samples: Samples, found: Sequence[Sighting], span_hz: float, clipped: bool
    ) -> None:
        """Take the samples of a search, and what it found in them."""
        layout = self._layout
        samples = samples - samples.mean()
        whole = samples[: samples.size // FFT_SIZE * FFT_SIZE].reshape(-1, FFT_SIZE)
        loudest = float(power(whole).mean(axis=1).max()) * FFT_SIZE / SUBCARRIERS.size
        self._loudest, self._searches = max(self._loudest, loudest), self._searches + 1
        fruitless = not (found or self._inverted or self._sighted.any())
        if fruitless and self._searches <= MIRRORED_SEARCHES:
            self._inverted = any(acquisition.search(samples.conj(), layout, 0.0, span_hz))
        for sighting in found:
            first = layout.identifying_at[sighting.antenna, 0]
            at = round(sighting.start) + first * layout.symbol_samples
            preamble = samples[at : at + 2 * layout.symbol_samples]
            self._sighted[sighting.antenna] = power(preamble).mean()
        # Unaligned beacons may overlap. That, or clipping, would be taken for an impairment.
        origins = self._keep_origins(found)
        most_found = 2 * len(found) > layout.transmit_antennas
        if most_found and np.ptp(origins) < layout.prefix_samples and not clipped:
            frames = [(s.antenna, round(s.start), s.number, s.tag) for s in found]
            self._keep_preambles(samples, frames, np.array([s.offset_hz for s in found]))

    def silence(self, samples: Samples, start: int) -> None:
        """Take samples from a time when the transmitters send nothing."""
        layout = self._layout
        symbols = np.arange(samples.size // layout.symbol_samples)
        whole = samples[: symbols.size * layout.symbol_samples]
        self._windows.append(ofdm.windows(whole, layout.prefix_samples).copy())
        self._times.append(start + symbols * layout.symbol_samples)

    def observation(self) -> SurveyResult:
        """What the samples show. It takes a few hundred quiet symbols."""
        windows = np.concatenate(self._windows)
        # A coarse converter gives one constant value in a silence, so only a signal shows its step.
        known = [preambles.samples.ravel() for _, preambles in self._preambles[:1]]
        least_noise = max(map(rounding_noise, [windows.ravel(), *known])) + 1e-20
        quiet = read_quiet(windows, np.concatenate(self._times), self._layout, least_noise)
        measured, image = self._links(quiet.noise, 1 + float(quiet.spoiled.mean()))
        steady = any(not signal.on_s for signal in quiet.foreign)
        # A frame whose header holds a step is rejected, so a pair may have one frame between.
        pairs = [(a, b) for a, b in pairwise(self._powers) if b - a <= 2]
        levels = np.array([[self._powers[number] for number in pair] for pair in pairs])
        levels = levels.reshape(-1, 2, self._layout.transmit_antennas) / quiet.noise
        first = min(self._origins.values(), default=0.0)
        arrivals = {antenna: round(at - first, 1) for antenna, at in self._origins.items()}
        mixers = np.sum(self._mixers, axis=0) / quiet.noise
        return SurveyResult(
            measured,
            image,
            tuple(quiet.foreign),
            tuple(quiet.spoiled.astype(float).round(1).tolist()) if steady else (),
            self._inverted and not self._sighted.any(),
            self._loudest / quiet.noise,
            switching(self._spans, self._layout.slot_samples, quiet.noise),
            links.common_step_db(levels),
            tuple(map(arrivals.get, range(self._layout.transmit_antennas))),
            MixerErrors(*mixers.round(3).tolist()) if self._mixers else None,
        )

    def _keep_origins(self, found: Sequence[Sighting]) -> list[float]:
        """When frame 0 of each antenna began. Those of the most complete search are kept."""
        origins = {s.antenna: s.start - s.number * self._layout.samples for s in found}
        self._origins = max(origins, self._origins, key=len)
        return list(origins.values())

    def _keep_preambles(
        self, samples: Samples, frames: Sequence[tuple[int, int, int, int]], offsets_hz: Real
    ) -> None:
        """`frames` gives each antenna, and its frame's start in `samples`, number and tag."""
        layout = self._layout
        antennas, starts, numbers, tags = map(list, zip(*frames, strict=True))
        symbols = layout.identifying_at[antennas]
        at = np.array(starts)[:, None] + symbols * layout.symbol_samples
        times = at[..., None] + np.arange(layout.symbol_samples)
        known = signals.preamble_symbols(layout.transmit_antennas)[antennas]
        known[:, 2] *= list(map(signals.frame_id_symbol, numbers, tags))
        kept = links.Preambles(samples.take(times, mode="clip"), times * 1.0, offsets_hz, known)
        self._preambles.append((antennas, kept))

    def _links(self, noise: float, background: float) -> tuple[tuple[LinkQuality, ...], float]:
        """Each link's mean figures over `noise`, and the image. `background` is in all of them."""
        if not self._preambles:
            levels = (self._sighted / noise - background) * FFT_SIZE / SUBCARRIERS.size
            return tuple(map(LinkQuality, levels.clip(0).round(3).tolist())), 0.0
        antennas = np.concatenate([antennas for antennas, _ in self._preambles])
        columns = zip(*(preambles for _, preambles in self._preambles), strict=True)
        found = links.defects(links.Preambles(*map(np.concatenate, columns)), self._layout)
        means = np.equal.outer(np.arange(self._layout.transmit_antennas), antennas).astype(float)
        means /= means.sum(axis=1, keepdims=True).clip(1)
        level = (means @ found.level / noise).clip(0)
        image = links.common_image(means @ found.mirror, (level / STRONG_SNR).clip(0, 1))
        # A mirror image that the antennas do not share is a transmitter's, and one of its errors.
        unshared = (means @ found.mirrored / noise - 2 * max(image, 0) * level).clip(0)
        error = means @ (found.error / noise - background) + unshared
        others = (found.compression, found.jitter, found.change)
        compression, jitter, change = (means @ figure / noise for figure in others)
        rows = np.column_stack([level, compression, error, jitter, change]).round(3)
        return tuple(LinkQuality(*row) for row in rows.tolist()), image

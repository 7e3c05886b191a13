"""A receiver's antenna: its controller's pins over time, and the switch that they drive.

The board's pins set the mode at each instant, and the board acts only on the bytes that reach it.
"""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from antenna_ctrl.protocol import MAX_MODES
from radio.arrays import Real, Whole
from radio.device import Samples
from scheme.compiled import compiled_twin_of
from simulator.air.oscillators import Clock
from simulator.air.resampling import Grid
from simulator.controller.board import CLOCK_HZ, Board
from simulator.settings import Model

_INITIAL_EDGE_S = -1.0
"""The first mode is selected this early, so that the switch has settled at time 0."""

ROWS_AT_ONCE = 4
"""The compiled loop is unrolled over this many rows, so the rows must be a multiple of it."""

_BLOCK_FLOATS = 512
"""The compiled loop's partial sums are short enough to stay in the first-level cache."""


class Antenna:
    """`edges_s` and `modes` list the latest tick's transitions. Modes count from 0; −1 is none."""

    def __init__(
        self,
        model: Model,
        board: Board,
        pin_levels: Sequence[int],
        rng: Generator,
        fixed_ppm: float | None,
    ) -> None:
        self._model = model
        self.board = board
        self._rng = rng
        drawn_ppm = rng.uniform(-1, 1) * model.controller_ppm
        ppm = drawn_ppm if fixed_ppm is None else fixed_ppm
        self.resonator = Clock(rng, ppm, 0.0, model.controller_walk_ppm)
        self._mode_of_level = np.full(MAX_MODES, -1)
        self._mode_of_level[list(pin_levels)] = np.arange(len(pin_levels))
        self._now_s = 0.0
        self._cycle = rng.uniform(0, CLOCK_HZ / 1000)  # The boards start up to 1 ms apart.
        self._arriving: deque[tuple[float, bytes]] = deque()
        self._replies = bytearray()
        self.edges_s = np.array([_INITIAL_EDGE_S])
        self.modes = self._mode_of_level[:1].copy()
        self.stuck = False

    def send(self, data: bytes) -> None:
        """Write from the host. The bytes reach the board in order, after the link's delay."""
        due_s = self._now_s + self._rng.uniform(*self._model.serial_delay_ms) * 1e-3
        self._arriving.append((max(due_s, self._arriving[-1][0] if self._arriving else 0), data))

    def receive(self) -> bytes:
        """Return the bytes that the board has sent since the last call."""
        data, self._replies = bytes(self._replies), bytearray()
        return data

    def reboot(self) -> None:
        """Reset the board, as opening its port or a dip in its supply does."""
        self.board.reset(self._model.controller_boot_s)

    def advance(self, elapsed_s: float) -> None:
        """Run the board through one tick."""
        start_s, start_cycle = self._now_s, self._cycle
        rate_hz = CLOCK_HZ * (1 + self.resonator.ppm * 1e-6)
        self._now_s += elapsed_s
        self._cycle += elapsed_s * rate_hz
        self.resonator.advance(elapsed_s)
        activities = []
        while self._arriving and self._arriving[0][0] < self._now_s:
            due_s, data = self._arriving.popleft()
            activities.append(self.board.run(int(start_cycle + (due_s - start_s) * rate_hz)))
            self.board.feed(data)
        activities.append(self.board.run(int(self._cycle)))

        settled_s = start_s - self._model.switch_settling_us * 1e-6
        kept = max(int(np.searchsorted(self.edges_s, settled_s)) - 1, 0)
        edges_s, modes = [self.edges_s[kept:]], [self.modes[kept:]]
        for activity in activities:
            self._replies += activity.sent
            if not self.stuck:
                edges_s.append(start_s + (activity.cycles - start_cycle) / rate_hz)
                modes.append(self._mode_of_level[activity.levels])
        self.edges_s, self.modes = np.concatenate(edges_s), np.concatenate(modes)

    def select(self, signals: Samples, knots: Samples, grid: Grid) -> Samples:
        """Return the switch's output over the latest tick, from (rows, points) signals.

        `knots` is (times, modes, rows): the gains at evenly spaced times of the tick, which are
        interpolated linearly. The last mode's gains apply while the pins select no mode.
        """
        if len(knots) == 1:
            return self._span(signals, knots[0], 0, grid.points, grid)
        parts = []
        ends = np.linspace(0, grid.points, len(knots)).astype(int).tolist()
        for gains, change, (first, stop) in zip(
            knots, np.diff(knots, axis=0), pairwise(ends), strict=False
        ):
            part = self._span(signals, change, first, stop, grid)
            part *= np.arange(part.size, dtype=np.float32) / part.size
            part += self._span(signals, gains, first, stop, grid)
            parts.append(part)
        return np.concatenate(parts)

    def _span(self, signals: Samples, gains: Samples, first: int, stop: int, grid: Grid) -> Samples:
        edges = (self.edges_s - (self._now_s - grid.tick_s)) * grid.rate_hz - first
        fade_points = self._model.switch_settling_us * 1e-6 * grid.rate_hz
        out = np.empty(stop - first, np.complex64)
        select(signals, first, gains, edges, self.modes, fade_points, out)
        return out


def _select(
    x: Samples, first: int, gains: Samples, edges: Real, modes: Whole, fade: float, out: Samples
) -> None:
    """out[n] = Σ_row g[row, n] · x[row, first + n], for `gains` of shape (modes, rows).

    g starts as the gains of `modes[0]`. At output point `edges[e]` it begins a linear cross-fade
    to those of `modes[e]`, which lasts `fade` points.
    """
    since = np.arange(out.size) - edges[1:, None]
    progress = (since / fade).clip(0, 1) if fade else since >= 0
    weights = gains[modes[0], :, None] + np.diff(gains[modes].T) @ progress
    out[:] = np.sum(weights * x[:, first : first + out.size], axis=0)


@compiled_twin_of(_select)
def select(
    x: Samples, first: int, gains: Samples, edges: Real, modes: Whole, fade: float, out: Samples
) -> None:
    # The switch is first taken to be instantaneous. Σ Re(g) · x and Σ Im(g) · x treat I and Q
    # alike, so they run on plain floats.
    floats = x.view(np.float32)
    real, imag = np.zeros(_BLOCK_FLOATS, np.float32), np.zeros(_BLOCK_FLOATS, np.float32)
    start = 0
    for e in range(edges.size):
        stop = out.size if e + 1 == edges.size else min(int(np.ceil(edges[e + 1])), out.size)
        while start < stop:
            count = min(stop - start, real.size // 2)
            for row in range(0, gains.shape[1], ROWS_AT_ONCE):
                g = gains[modes[e], row:]
                a, b, c, d = g[0], g[1], g[2], g[3]
                for n in range(2 * count):
                    at = np.uint64(2 * (first + start) + n)
                    p, q = floats[row, at], floats[row + 1, at]
                    r, s = floats[row + 2, at], floats[row + 3, at]
                    real[n] += a.real * p + b.real * q + c.real * r + d.real * s
                    imag[n] += a.imag * p + b.imag * q + c.imag * r + d.imag * s
            for n in range(count):
                out[np.uint64(start + n)] = complex(
                    real[2 * n] - imag[2 * n + 1], real[2 * n + 1] + imag[2 * n]
                )
            for n in range(2 * count):
                real[n] = imag[n] = 0
            start += count
    # The part of each transition that is not yet complete is then subtracted.
    for e in range(1, edges.size):
        new, old = gains[modes[e]], gains[modes[e - 1]]
        stop = min(int(np.ceil(edges[e] + fade)), out.size)
        for n in range(max(int(np.ceil(edges[e])), 0), stop):
            change = np.complex64(0)
            for row in range(new.size):
                change += (new[row] - old[row]) * x[row, first + n]
            out[n] -= (1 - (n - edges[e]) / fade) * change

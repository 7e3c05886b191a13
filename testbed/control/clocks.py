"""Synchronises the transmitters' clocks, from the receivers' estimates of their offsets.

`BringUp` acquires the timing and the CFO coarsely from beacons, and a `ClockTracker` then tracks
each transmitter frame by frame. The estimates' weights depend on the links' strengths, so they
stay in the coordinator, and a transmitter gets only its corrections.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from radio.arrays import Real
from radio.frame.layout import Layout
from testbed.control import NodeStatus, Steps
from testbed.control import lock_failures as failures
from testbed.errors import Finding
from testbed.protocol.messages import Applied, Beacon, Listen, Search, Sightings, Steer

_RIDGE = 1e-9
"""Regularisation that keeps the normal equations solvable when a radio has no link."""

_LINKED = 1e-2
"""Variance × regularisation is near 0 for a radio that is linked to the first, and otherwise 1."""


class Offsets(NamedTuple):
    """Each transmitter's offset from the first. It is `known` if links connect the two."""

    values: Real
    variances: Real
    known: np.typing.NDArray[np.bool_]


class Combiner:
    """Combines the receivers' estimates of the transmitters' timing offsets, or of their CFOs.

    Receiver k measures transmitter i at t_i − r_k. Weighted least squares over all links (Kay,
    Estimation Theory, ch. 8) gives every t_i relative to the first. Eliminating the r_k leaves
    normal equations whose matrix is a graph Laplacian, so a faded link does not matter while others
    join the same radios. `radios` lists the antennas of each radio, which share its clock.
    """

    def __init__(self, radios: list[tuple[int, ...]]) -> None:
        self._members = np.zeros((sum(map(len, radios)), len(radios)))
        for radio, antennas in enumerate(radios):
            self._members[list(antennas), radio] = 1

    def per_radio(self, per_antenna: Real) -> Real:
        """Sum (receivers, antennas) values over each radio's antennas."""
        return per_antenna @ self._members

    def combine(self, seen: Real, weights: Real) -> Offsets:
        """From (receivers, antennas) estimates and their inverse variances, 0 where undetected."""
        shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
        centred = seen - (shares * seen).sum(axis=1, keepdims=True)
        right_side = self.per_radio(weights * centred).sum(axis=0)
        links = self.per_radio(weights)
        laplacian = np.diag(links.sum(axis=0)) - links.T @ self.per_radio(shares)
        ridge = _RIDGE * _RIDGE + _RIDGE * _RIDGE**0.5 * float(links.max())
        covariance = np.zeros_like(laplacian)
        covariance[1:, 1:] = np.linalg.inv(laplacian[1:, 1:] + ridge * np.eye(len(laplacian) - 1))
        variances = covariance.diagonal()
        known = variances * ridge < _LINKED
        known[0] = links[:, 0].any()
        return Offsets(covariance @ right_side, variances, known)


WALK_PPM = 0.014
"""How far two crystals are expected to wander apart, per √s."""

RAMP_PPM_PER_S = 0.004
"""How fast their frequency difference is expected to ramp while they warm up."""

RAMP_TIME_S = 100.0
"""The ramp itself changes over minutes."""

FIRST_ERROR_HZ = 100.0
"""The standard deviation of the CFO that the bring-up leaves, taken generously."""

TIMING_FRAMES = 5
"""The time constant of the timing's first-order loop."""

MEMORY_FRAMES = 1024


class DriftTracker:
    """A two-state Kalman filter (Kalman, 1960) for a CFO and its ramp, each with a random walk.

    The transition matrix is [[1, Δt], [0, 1]], and only the CFO is measured.
    """

    def __init__(self, carrier_hz: float, offset_hz: float = 0.0) -> None:
        self.offset_hz = offset_hz
        self.ramp_hz_per_s = 0.0
        self._walk = (WALK_PPM * 1e-6 * carrier_hz) ** 2
        self._ramp = (RAMP_PPM_PER_S * 1e-6 * carrier_hz) ** 2
        self._covariance = (FIRST_ERROR_HZ**2, 0.0, self._ramp)

    def update(self, elapsed_s: float, measured_hz: float, variance_hz2: float) -> None:
        """Update the state with a measurement made `elapsed_s` after the previous one."""
        variance, cross, ramp = self._covariance
        variance += elapsed_s * (2 * cross + elapsed_s * ramp + self._walk)
        cross += elapsed_s * ramp
        ramp += elapsed_s * self._ramp / RAMP_TIME_S
        self.offset_hz += elapsed_s * self.ramp_hz_per_s
        total, innovation = variance + variance_hz2, measured_hz - self.offset_hz
        self.offset_hz += variance / total * innovation
        self.ramp_hz_per_s += cross / total * innovation
        one_minus_gain = variance_hz2 / total
        self._covariance = (
            variance * one_minus_gain,
            cross * one_minus_gain,
            ramp - cross**2 / total,
        )


class ClockTracker:
    """Tracks one transmitter's clock relative to the first's, from its last bring-up on.

    Reports arrive about 100 ms after their frame was built. The correction that the frame had is
    subtracted from its report, which leaves the free-running clock. That is tracked with no delay
    in the loop, as in a Smith predictor.
    """

    def __init__(self, layout: Layout, carrier_hz: float) -> None:
        self._frame_s = layout.frame_s
        self._drift = DriftTracker(carrier_hz)
        self._applied: dict[int, Applied] = {}
        self._last_observed: int | None = None
        self._delay_samples = 0.0

    def remember(self, applied: Applied) -> None:
        """Note the correction that a frame was built with."""
        if not self._applied:
            self._drift.offset_hz = -applied.shift_hz
        self._applied[applied.number] = applied
        self._applied.pop(applied.number - MEMORY_FRAMES, None)

    def observe(
        self, number: int, delay_samples: float, offset_hz: float | None, variance_hz2: float
    ) -> Steer | None:
        """The new correction, given the delay and the CFO measured in frame `number`."""
        if not (applied := self._applied.get(number)):
            return None
        free_samples = delay_samples - applied.added_samples
        self._delay_samples += (free_samples - self._delay_samples) / TIMING_FRAMES
        last = number if self._last_observed is None else self._last_observed
        if offset_hz is not None:
            elapsed_s = max(number - last, 0) * self._frame_s
            self._drift.update(elapsed_s, offset_hz - applied.shift_hz, variance_hz2)
            self._last_observed = last = number
        return Steer(last, -self._drift.offset_hz, -self._drift.ramp_hz_per_s, -self._delay_samples)


OPEN_LOOP_LIMIT_HZ = 1000.0
"""With the loop open, a CFO beyond this can never lock, and is reported at once."""

AGREE_SAMPLES = 4.0
"""Transmitters whose delays differ by less than this have kept the timing of an earlier lock."""

DEVIATIONS = 4.0
"""A crystal is corrected only if its measured error exceeds this many standard deviations."""

GOLDEN_RATIO = 0.618
"""Its multiples modulo 1 spread colliding beacons evenly over the frame."""

SURVEYED_BUFFERS = 12
_WEIGHT, _DELAY, _CFO = range(3)


class BringUp:
    """Aligns the transmitters coarsely, from the receivers' detections of their beacons.

    All beacons are sent at once. Each fills a fortieth of a frame, so they seldom collide.
    `crystal_ppm` holds each radio's measured error from the mean of all, before correction.
    """

    def __init__(self, nodes: NodeStatus) -> None:
        self._nodes = nodes
        self._plan = plan = nodes.plan
        self._combiner = Combiner(list(plan.transmitters.values()))
        self._round = 0
        self._seen = np.zeros((3, len(plan.receivers), plan.transmit_antennas))
        self.crystal_ppm: dict[str, float] = {}

    def add(self, receiver: int, sightings: Sightings) -> None:
        """Keep each receiver's most complete search. Mixing two would add its clock's drift."""
        found = [s for s in sightings.found if s.user < self._plan.transmit_antennas]
        weights = self._seen[_WEIGHT, receiver]
        if sightings.round == self._round and len(found) >= np.count_nonzero(weights):
            self._seen[:, receiver] = 0
            for s in found:
                self._seen[:, receiver, s.user] = 1 / s.variance_hz2, s.origin_samples, s.offset_hz

    def align(self, carrier_hz: int, deadline_s: float) -> Steps:
        """Measure each transmitter's delay and CFO, and order it to remove them."""
        names, closed = list(self._plan.transmitters), self._plan.bench.sync.closed_loop
        again = bool(self.crystal_ppm)
        self._begin(carrier_hz)
        yield from self._detect_all(carrier_hz, deadline_s)
        if not again:
            errors_hz = self._crystal_errors_hz()
            self.crystal_ppm = {n: hz / carrier_hz * 1e6 for n, hz in errors_hz.items()}
            if closed:
                self._begin(carrier_hz, self._delays(), self._from_untrimmed(errors_hz))
                yield from self._detect_all(carrier_hz, deadline_s)
        cfos_hz = self._offsets(_CFO).values
        worst = int(np.abs(cfos_hz).argmax())
        if not closed and abs(cfos_hz[worst]) > OPEN_LOOP_LIMIT_HZ:
            raise failures.lock_error(
                failures.carrier_failure(self._plan, names[worst], cfos_hz[worst])
            )
        for name, delay, cfo_hz in zip(names, self._delays(again), cfos_hz * closed, strict=True):
            self._nodes.tell([name], Beacon(self._round, carrier_hz, float(delay), float(cfo_hz)))

    def without_signal(self) -> list[str]:
        """The receivers that have detected no beacon in this round."""
        return list(itertools.compress(self._plan.receivers, ~self._seen[_WEIGHT].any(axis=1)))

    def survey(self, carrier_hz: int, reported: Callable[[], bool]) -> Steps:
        """Have the receivers examine the beacons, and then the air with the bench silent."""
        nodes, plan = self._nodes, self._plan
        self._begin(carrier_hz)
        nodes.tell(plan.receivers, Listen(silent=False))
        buffer_s = max(plan.buffer_s, 2 * plan.layout.frame_s)
        yield from nodes.until(lambda: False, plan.loop_s + SURVEYED_BUFFERS * buffer_s)
        nodes.tell(plan.transmitters, Beacon(self._round, carrier_hz, silent=True))
        yield from nodes.until(lambda: False, 2 * plan.loop_s)
        nodes.tell(plan.receivers, Listen(silent=True))
        yield from nodes.until(reported, 1 + plan.loop_s)

    def _begin(
        self, carrier_hz: int, delays: Real | None = None, errors_hz: dict[str, float] | None = None
    ) -> None:
        """Start a round, after removing these delays and crystal errors."""
        self._round += 1
        self._seen[:] = 0
        errors_hz = errors_hz or {}
        for n, name in enumerate(self._plan.transmitters):
            delay = 0.0 if delays is None else float(delays[n])
            order = Beacon(
                self._round, carrier_hz, delay, errors_hz.get(name, 0.0), bool(errors_hz)
            )
            self._nodes.tell([name], order)
        for name in self._plan.receivers:
            self._nodes.tell([name], Search(self._round, carrier_hz, errors_hz.get(name)))

    def _detect_all(self, carrier_hz: int, deadline_s: float) -> Steps:
        for retries in itertools.count():
            yield from self._nodes.until(lambda: not self._failure(), 3 * self._plan.loop_s)
            if not (failure := self._failure()):
                return
            if self._nodes.now_s > deadline_s:
                raise failures.lock_error(failure)
            # A stronger beacon may mask another, so shift those that no receiver has detected.
            moved = self._combiner.per_radio(self._seen[_WEIGHT]).sum(axis=0) == 0
            if moved.all() or not moved.any():
                # The beacons mask each other, or a burst of interference does. A bench that has
                # locked before first waits for such a burst to pass, to keep its timing.
                moved = (np.arange(moved.size) > 0) & (not self.crystal_ppm or retries > 1)
            fractions = (np.arange(1, moved.size + 1) * self._round * GOLDEN_RATIO) % 1
            self._begin(carrier_hz, moved * fractions * -self._plan.layout.samples)

    def _failure(self) -> Finding | None:
        """The node that is still undetected in this round, as a finding, or None."""
        if names := self.without_signal():
            observed = f"{names[0]} finds no transmitter"
            return failures.clock_failure(observed, failures.NO_SIGNAL, names[0])
        links = self._combiner.per_radio(self._seen[_WEIGHT])
        known = self._offsets(_DELAY).known & links.any(axis=0)
        if known.all():
            return None
        name = list(self._plan.transmitters)[int(known.argmin())]
        observed = f"no receiver finds {name} along with the others"
        return failures.clock_failure(observed, failures.UNDETECTED, name)

    def _offsets(self, row: int) -> Offsets:
        return self._combiner.combine(self._seen[row], self._seen[_WEIGHT])

    def _delays(self, again: bool = False) -> Real:
        """Each delay from the timing that most radios share, so that the antennas stay locked."""
        delays = self._offsets(_DELAY).values
        agreeing = (np.abs(delays[:, None] - delays) < AGREE_SAMPLES).sum(axis=1)
        shared = delays[agreeing == agreeing.max()]
        # An underflow only delays a stream, so in a tie the earliest radio has kept its timing.
        tied = again and np.ptp(shared) >= 2 * AGREE_SAMPLES
        return np.asarray(delays - (shared.min() if tied else shared[0]))

    def _from_untrimmed(self, errors_hz: dict[str, float]) -> dict[str, float]:
        """The errors relative to the radios that have no trim, since those cannot be corrected."""
        kept_hz = [hz for n, hz in errors_hz.items() if not self._plan.family(n).trims_crystal]
        target_hz = float(np.mean(kept_hz)) if kept_hz else 0.0
        return {name: hz - target_hz for name, hz in errors_hz.items()}

    def _crystal_errors_hz(self) -> dict[str, float]:
        """Each radio's error from the mean of all, the best estimate of the true carrier."""
        weights, _, seen_hz = self._seen
        transmit_hz = self._offsets(_CFO).values
        links = self._combiner.per_radio(weights)
        receive_hz = (links @ transmit_hz - (weights * seen_hz).sum(axis=1)) / links.sum(axis=1)
        errors_hz = np.concatenate([transmit_hz, receive_hz])
        errors_hz -= errors_hz.mean()
        deviations_hz = np.concatenate([links.sum(axis=0), links.sum(axis=1)]) ** -0.5
        errors_hz *= np.abs(errors_hz) > DEVIATIONS * deviations_hz
        return dict(zip(self._plan.nodes, errors_hz.tolist(), strict=True))

"""Aligns the transmitters coarsely, from the receivers' detections of their beacons."""

import itertools
from collections.abc import Callable

import numpy as np

from radio.arrays import Real
from testbed.control import lock_failures as failures
from testbed.control.clock_offsets import Combiner, Offsets
from testbed.control.node_status import NodeStatus, Steps
from testbed.errors import Finding
from testbed.protocol.messages import Beacon, Listen, Search, Sightings

OPEN_LOOP_LIMIT_HZ = 1000.0
"""With the loop open, a CFO beyond this can never lock, and is reported at once."""

AGREE_SAMPLES = 4.0
"""Transmitters within this of each other still have the timing of an earlier lock."""

DEVIATIONS = 4.0
"""A crystal is corrected only for an error of this many standard deviations, never for noise."""

GOLDEN_RATIO = 0.618
"""Its multiples modulo 1 spread colliding beacons evenly over the frame."""

SURVEYED_BUFFERS = 12
_WEIGHT, _DELAY, _CFO = range(3)


class BringUp:
    """All beacons are on at once: each fills a fortieth of a frame, so they seldom collide.

    `crystal_ppm` holds each radio's measured error against the mean of all, before correction.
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
        """Ends with every transmitter told its delay and CFO, still sending beacons."""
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
        """The receivers that have found nothing in this round."""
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
            # A beacon may lie under a stronger one, so move those that nobody found.
            moved = self._combiner.per_radio(self._seen[_WEIGHT]).sum(axis=0) == 0
            if moved.all() or not moved.any():
                # They hide each other, or this is a burst, through which their timing should stay.
                moved = (np.arange(moved.size) > 0) & (not self.crystal_ppm or retries > 1)
            fractions = (np.arange(1, moved.size + 1) * self._round * GOLDEN_RATIO) % 1
            self._begin(carrier_hz, moved * fractions * -self._plan.layout.samples)

    def _failure(self) -> Finding | None:
        """What keeps this round from being complete, if anything."""
        if names := self.without_signal():
            observed = f"{names[0]} finds no transmitter"
            return failures.clock_failure(self._plan, observed, failures.NO_SIGNAL, names[0])
        links = self._combiner.per_radio(self._seen[_WEIGHT])
        known = self._offsets(_DELAY).known & links.any(axis=0)
        if known.all():
            return None
        name = list(self._plan.transmitters)[int(known.argmin())]
        observed = f"no receiver finds {name} along with the others"
        return failures.clock_failure(self._plan, observed, failures.UNDETECTED, name)

    def _offsets(self, row: int) -> Offsets:
        return self._combiner.combine(self._seen[row], self._seen[_WEIGHT])

    def _delays(self, again: bool = False) -> Real:
        """Against the timing that most radios share, so that locked antennas stay locked."""
        delays = self._offsets(_DELAY).values
        agreeing = (np.abs(delays[:, None] - delays) < AGREE_SAMPLES).sum(axis=1)
        shared = delays[agreeing == agreeing.max()]
        # An underflow only delays a stream, so in a tie the earliest radio has kept its timing.
        tied = again and np.ptp(shared) >= 2 * AGREE_SAMPLES
        return np.asarray(delays - (shared.min() if tied else shared[0]))

    def _from_untrimmed(self, errors_hz: dict[str, float]) -> dict[str, float]:
        """Radios without a trim keep their sample clocks, so the others must come to them."""
        kept_hz = [hz for n, hz in errors_hz.items() if not self._plan.family(n).trims_crystal]
        target_hz = float(np.mean(kept_hz)) if kept_hz else 0.0
        return {name: hz - target_hz for name, hz in errors_hz.items()}

    def _crystal_errors_hz(self) -> dict[str, float]:
        """Each radio against the mean of all, which is the best estimate of the true carrier."""
        weights, _, seen_hz = self._seen
        transmit_hz = self._offsets(_CFO).values
        links = self._combiner.per_radio(weights)
        receive_hz = (links @ transmit_hz - (weights * seen_hz).sum(axis=1)) / links.sum(axis=1)
        errors_hz = np.concatenate([transmit_hz, receive_hz])
        errors_hz -= errors_hz.mean()
        deviations_hz = np.concatenate([links.sum(axis=0), links.sum(axis=1)]) ** -0.5
        errors_hz *= np.abs(errors_hz) > DEVIATIONS * deviations_hz
        return dict(zip(self._plan.nodes, errors_hz.tolist(), strict=True))

"""Gets from one placement to the next: a simulated move, a carrier hop, or the operator."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future

from testbed.config.plan import Plan
from testbed.control import Steps
from testbed.control.coordinator import Coordinator
from testbed.errors import RunError

Waiting = Callable[[Callable[[], bool]], Steps]
"""A procedure that runs until its argument returns true."""

HOP_STEP_HZ = 100_000
_GOLDEN = 0.6180339887  # Its multiples modulo 1 are a low-discrepancy sequence.


def carrier_at(plan: Plan, placement: int) -> int:
    """A placement's carrier: the bench's at first, and then hops spread over the band."""
    experiment, width_hz = plan.bench.experiment, plan.layout.sample_rate_hz
    if experiment.move != "hop" or experiment.hop_band_hz is None or placement == 0:
        return plan.carrier_hz
    low, high = experiment.hop_band_hz[0] + width_hz // 2, experiment.hop_band_hz[1] - width_hz // 2
    steps = (high - low) // HOP_STEP_HZ + 1
    return low + HOP_STEP_HZ * (
        ((plan.carrier_hz - low) // HOP_STEP_HZ + round(placement * _GOLDEN * steps)) % steps
    )


def read_line() -> str | None:
    """The next line of standard input, or None if it has ended."""
    line = b""
    # Not input(): a thread that holds sys.stdin's lock would abort the interpreter's exit.
    while (key := os.read(0, 1)) not in (b"\n", b""):
        line += key
    return line.decode(errors="replace") if key else None


def wait_for_enter() -> None:
    """Block until a line comes on standard input."""
    if read_line() is None:
        raise RunError(
            "standard input has ended, so nobody can move the antennas. Run in a terminal, "
            'or set experiment.move = "hop".'
        )


def idle(done: Callable[[], bool]) -> Steps:
    """Send nothing but idle frames, which keep the loops running."""
    while not done():
        yield


def go_to(
    coordinator: Coordinator,
    placement: int,
    operator: Callable[[], object] | None,
    meanwhile: Waiting = idle,
) -> Steps:
    """Reach a placement. `operator` blocks until a lab's antennas have been moved.

    The transmitters are silent during that wait, except while a browser shows the live page. The
    bench then does `meanwhile`.
    """
    coordinator.release_antennas()
    plan, coordinator.placement = coordinator.plan, placement
    coordinator.tune(carrier_at(plan, placement))
    if plan.bench.backend != "lab":
        # Hops leave the antennas where they are, as in a lab.
        yield from coordinator.move(0 if plan.bench.experiment.move == "hop" else placement)
    elif operator and plan.bench.experiment.move == "prompt":
        moved: Future[object] = Future()

        def ask() -> None:
            try:
                moved.set_result(operator())
            except Exception as error:
                moved.set_exception(error)

        coordinator.awaiting_operator = True
        if not coordinator.watched:
            yield from coordinator.pause()
        threading.Thread(target=ask, daemon=True).start()
        while not moved.done():
            if coordinator.watched:
                yield from meanwhile(lambda: moved.done() or not coordinator.watched)
            else:
                yield from coordinator.pause()
                yield
        coordinator.awaiting_operator = False
        moved.result()

"""Ctrl-C ends a run cleanly, wherever it lands."""

import signal

import pytest

from testbed.runtime.driving import deferred_interrupt
from tests.benches import Trial


@pytest.fixture(autouse=True)
def default_handler():
    """A shell's background job inherits an ignored SIGINT."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


def press_inside_numba():
    """Numba reports an exception in one of its callbacks as a `SystemError`."""
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt as error:
        raise SystemError("returned a result with an exception set") from error


def test_a_run_in_one_process_finishes_its_round_and_then_stops(monkeypatch):
    trial, rounds = Trial("sim-ideal", {"scheme.users": 2}), []
    monkeypatch.setattr(trial, "step", lambda: rounds.append(press_inside_numba()))
    with pytest.raises(KeyboardInterrupt):
        trial.run()
    assert len(rounds) == 1


def test_a_second_press_stops_at_once_and_cleanly():
    presses = []
    with pytest.raises(KeyboardInterrupt), deferred_interrupt():
        for _ in range(3):
            presses.append(press_inside_numba())
    assert len(presses) == 1

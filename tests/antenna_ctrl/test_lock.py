from unittest.mock import Mock

from antenna_ctrl.lock import AntennaLock, State, Timing


def test_a_pulse_that_hides_the_frames_is_moved_at_the_next_search():
    controller = Mock(ready=True, idle=True, boots=1)
    lock = AntennaLock(controller, Timing(1e6, 80, 121, 0), [1] * 121)
    lock.poll(0, caught_up=True)
    assert lock.state is State.SEEKING
    lock.hold(True)
    header_s, frame_s = 25 * 80e-6, 121 * 80e-6
    assert header_s < controller.trim.call_args.kwargs["delay_s"] < frame_s - header_s

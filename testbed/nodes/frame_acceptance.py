"""Why one receiver rejects a frame, from its samples alone. A replay applies the same tests.

`control.frame_acceptance` then combines the decisions of all receivers.
"""

from radio.frame.signals import IDLE_TAG
from radio.receive.header import guard_band_interference
from testbed.nodes.decoding import ReceivedFrame
from testbed.protocol import loss_reasons


def fault_in(frame: ReceivedFrame) -> str:
    """One of `loss_reasons`, or empty. An unexpected frame ID counts as a missed preamble."""
    header, where = frame
    if header.clipped:
        return loss_reasons.CLIPPING
    if not header.any_detected:
        return loss_reasons.MISSED_PREAMBLE
    loaded = where.tag != IDLE_TAG
    if header.interference or (loaded and guard_band_interference(header, where.floor)):
        return loss_reasons.FOREIGN
    return ""

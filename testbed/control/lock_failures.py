"""Each way in which a loop can fail to lock, as a finding with its nodes and its remedies."""

from antenna_ctrl.lock import State
from testbed.config.plan import Plan
from testbed.errors import Finding, LockError, Outcome, Remedies, change, in_lab, otherwise
from testbed.protocol.messages import Loss

STOCK_CRYSTAL_PPM = 25
LEVELS = otherwise("raise simulator.snr_db or its simulator.link_gain_db")
SHARED_CLOCK = otherwise("set simulator.shared_clock = true", "simulator.shared_clock")
_LONG_RESPONSE = ("delay_spread_ns", "switch_settling_us", "room", "channel_file")
LONGER_PREFIX = otherwise("raise frame.prefix_samples", *(f"simulator.{k}" for k in _LONG_RESPONSE))
_IN_RANGE = otherwise(
    f"keep every simulator.crystal_ppm within ±{STOCK_CRYSTAL_PPM}", "crystal_range"
)

NO_SIGNAL = (
    *LEVELS,
    *_IN_RANGE,
    *in_lab("Check its antenna, its switch's supply and the transmit gains."),
)
UNDETECTED = (
    *LEVELS,
    *_IN_RANGE,
    *in_lab(
        "Check its antenna and its gain, and that its crystal is within 50 ppm of the others'."
    ),
)
OPEN_LOOP = (
    *otherwise("set sync.closed_loop = true"),
    *SHARED_CLOCK,
    *in_lab("Set sync.closed_loop = true, or give them one reference."),
)
WANDERING = (
    *change("lower", "crystal_walk_ppm", "crystal_ramp_ppm_per_s"),
    *SHARED_CLOCK,
    *in_lab("Let the radios warm up, or give them one reference."),
)
TIMING = (*LEVELS, *change("lower", "delay_spread_ns"), *in_lab("Check its gain."))
NO_ANSWER = (
    *otherwise("raise sync.lock_timeout_s"),
    *change("lower", "controller_boot_s", "serial_delay_ms"),
    *in_lab("Check the board's USB cable and power."),
)
NO_EDGE = (
    *change("lower", "mode_correlation"),
    *change("raise", "switch_isolation_db"),
    *change("check", "channel_file", "faults"),
    *LEVELS,
    *in_lab(
        "Check the switch's wiring and supply, antenna.pin_levels, and that the links have 10 dB "
        "of SNR."
    ),
)
UNSTABLE_EDGES = (
    *change("lower", "switch_settling_us", "controller_walk_ppm", "mode_correlation"),
    *otherwise("raise frame.prefix_samples"),
    *in_lab("Check that its modes differ. For a slow switch, raise frame.prefix_samples."),
)
FOR_LOSS: dict[str, Remedies] = {
    Loss.GAP: (
        *change("check", "faults"),
        *change("lower", "delay_spread_ns"),
        *in_lab(
            "The host or its USB link does not keep up: close other programs, or raise "
            "radio.queued_buffers."
        ),
    ),
    Loss.MISSED_PREAMBLE: (*LEVELS, *in_lab("Check its antenna and its gain.")),
    Loss.EDGE: UNSTABLE_EDGES,
    Loss.CLIPPING: (
        *change("lower", "link_gain_db"),
        *otherwise("lower the transmit gains"),
        *in_lab("Lower the transmit gains."),
    ),
    Loss.INTERFERENCE: (
        *change("check", "interferers", "faults", "rx_defects"),
        *LONGER_PREFIX,
        *in_lab("Find a quieter carrier. For a slow switch, raise frame.prefix_samples."),
    ),
}


def lock_error(finding: Finding) -> LockError:
    return LockError(finding.text, [finding])


def no_lock(observed: str, *nodes: str, remedies: Remedies = (), code: str = "no_lock") -> Finding:
    return Finding(code, nodes, observed, remedies=remedies, outcome=Outcome.FAILED)


def clock_failure(observed: str, remedies: Remedies, *nodes: str) -> Finding:
    return no_lock(f"the clocks did not lock: {observed}.", *nodes, remedies=remedies)


def carrier_failure(plan: Plan, transmitter: str, cfo_hz: float) -> Finding:
    """For a transmitter whose CFO against the first one stays too large."""
    first = next(iter(plan.transmitters))
    observed = f"{transmitter}'s carrier is {abs(cfo_hz):,.0f} Hz from {first}'s"
    remedies = WANDERING if plan.bench.sync.closed_loop else OPEN_LOOP
    return clock_failure(observed, remedies, transmitter, first)


def antenna_failure(receiver: str, state: str) -> Finding:
    """For a receiver whose antenna loop stayed in the `State` of this name."""
    if state == State.SEEKING.name:  # To the loop, a stuck switch and equal modes look the same.
        observed = "is not switching: the controller acknowledges, but the samples show no edge"
        code, remedies = "like_modes", NO_EDGE
    elif state == State.SILENT.name:
        observed = "did not lock: its controller does not answer"
        code, remedies = "no_lock", NO_ANSWER
    else:
        observed = "did not lock: its edges do not stay in place"
        code, remedies = "no_lock", UNSTABLE_EDGES
    return no_lock(f"{receiver}'s antenna {observed}.", receiver, remedies=remedies, code=code)

"""Each way in which a loop can fail to lock, as a finding with its nodes and its fix."""

from antenna_ctrl.lock import State
from testbed.config.plan import Plan
from testbed.control.advice import Fix, change
from testbed.errors import Finding, LockError, Outcome
from testbed.protocol import loss_reasons

LEVELS = ("raise simulator.snr_db or its simulator.link_gain_db",)
SHARED_CLOCK = ("set simulator.shared_clock = true", "shared_clock")
LONGER_PREFIX = (
    "raise frame.prefix_samples",
    "delay_spread_ns",
    "switch_settling_us",
    "room",
    "channel_file",
)
STOCK_CRYSTAL_PPM = 25
_IN_RANGE = (
    f"keep simulator.crystal_ppm and each radio's own within ±{STOCK_CRYSTAL_PPM}",
    "crystal_range",
)

NO_SIGNAL = Fix(
    LEVELS, _IN_RANGE, lab="Check its antenna, its switch's supply and the transmit gains."
)
UNDETECTED = Fix(
    LEVELS,
    _IN_RANGE,
    lab="Check its antenna and its gain, and that its crystal is within 50 ppm of the others'.",
)
OPEN_LOOP = Fix(
    ("set sync.closed_loop = true",),
    SHARED_CLOCK,
    lab="Set sync.closed_loop = true, or give them one reference.",
)
WANDERING = Fix(
    *change("lower", "crystal_walk_ppm", "crystal_ramp_ppm_per_s"),
    SHARED_CLOCK,
    lab="Let the radios warm up, or give them one reference.",
)
TIMING = Fix(LEVELS, *change("lower", "delay_spread_ns"), lab="Check its gain.")
NO_ANSWER = Fix(
    ("raise sync.lock_timeout_s",),
    *change("lower", "controller_boot_s", "serial_delay_ms"),
    lab="Check the board's USB cable and power.",
)
NO_EDGE = Fix(
    *change("lower", "mode_correlation"),
    *change("raise", "switch_isolation_db"),
    *change("check", "channel_file", "faults"),
    LEVELS,
    lab="Check the switch's wiring and supply, antenna.pin_levels, and that the links have 10 dB "
    "of SNR.",
)
UNSTABLE_EDGES = Fix(
    *change("lower", "switch_settling_us", "controller_walk_ppm", "mode_correlation"),
    ("raise frame.prefix_samples",),
    lab="Check that its modes differ. For a slow switch, raise frame.prefix_samples.",
)
FOR_LOSS = {
    loss_reasons.GAP: Fix(
        *change("check", "faults"),
        *change("lower", "delay_spread_ns"),
        lab="The host or its USB link does not keep up: close other programs, or raise "
        "radio.queued_buffers.",
    ),
    loss_reasons.MISSED_PREAMBLE: Fix(LEVELS, lab="Check its antenna and its gain."),
    loss_reasons.EDGE: UNSTABLE_EDGES,
    loss_reasons.CLIPPING: Fix(
        *change("lower", "link_gain_db"),
        ("lower the transmit gains",),
        lab="Lower the transmit gains.",
    ),
    loss_reasons.FOREIGN: Fix(
        *change("check", "interferers", "faults", "rx_defects"),
        LONGER_PREFIX,
        lab="Find a quieter carrier. For a slow switch, raise frame.prefix_samples.",
    ),
}


def lock_error(finding: Finding) -> LockError:
    return LockError(finding.text, [finding])


def no_lock(observed: str, *nodes: str, fix: str = "", code: str = "no_lock") -> Finding:
    return Finding(code, nodes, observed, fix=fix, outcome=Outcome.FAILED)


def clock_failure(plan: Plan, observed: str, fix: Fix, *nodes: str) -> Finding:
    return no_lock(f"the clocks did not lock: {observed}.", *nodes, fix=fix.on(plan))


def carrier_failure(plan: Plan, transmitter: str, cfo_hz: float) -> Finding:
    """For a transmitter whose CFO against the first one stays too large."""
    first = next(iter(plan.transmitters))
    observed = f"{transmitter}'s carrier is {abs(cfo_hz):,.0f} Hz from {first}'s"
    fix = WANDERING if plan.bench.sync.closed_loop else OPEN_LOOP
    return clock_failure(plan, observed, fix, transmitter, first)


def antenna_failure(plan: Plan, receiver: str, state: str) -> Finding:
    """For a receiver whose antenna loop stayed in the `State` of this name."""
    if state == State.SEEKING.name:  # To the loop, a stuck switch and equal modes look the same.
        observed = "is not switching: the controller acknowledges, but the samples show no edge"
        code, fix = "like_modes", NO_EDGE
    elif state == State.SILENT.name:
        code, observed, fix = "no_lock", "did not lock: its controller does not answer", NO_ANSWER
    else:
        observed = "did not lock: its edges do not stay in place"
        code, fix = "no_lock", UNSTABLE_EDGES
    return no_lock(f"{receiver}'s antenna {observed}.", receiver, fix=fix.on(plan), code=code)

"""Remedies for each finding: bench keys in a simulation, and changes to the hardware in a lab."""

from testbed.control.advice import Fix, change
from testbed.control.lock_failures import LEVELS, LONGER_PREFIX, SHARED_CLOCK

TONE = Fix(
    ("remove it from simulator.interferers", "interferers"),
    ("lower its level_db", "interferers"),
    lab="Move radio.carrier_hz by more than the sample rate. If it follows, it is a spur: try "
    "another USB cable or supply, and keep them away from the antenna.",
)
BURSTS = Fix(
    ("remove them from simulator.interferers", "interferers"),
    ("lower their level_db", "interferers"),
    *change("check", "faults"),
    lab="Switch off what sends them, or move radio.carrier_hz to a quieter channel.",
)
PERIODIC_LOSSES = Fix(
    *change("check", "interferers", "rx_defects", "faults"),
    lab="Move radio.carrier_hz to another channel. If the losses stay, exchange that radio with "
    "another, and see whether they follow it.",
)
SWITCH = Fix(
    ("lower edge_kick_db and mode_dc_db in simulator.rx_defects", "rx_defects"),
    *change("raise", "carrier_leak_db"),
    lab="Replace its antennas with terminations. If the jumps stay, put a DC block or a high-pass "
    "filter behind the switch, and filter its control lines. If they go, the antennas receive a "
    "carrier: move radio.carrier_hz, and check the transmitters' carrier leakage.",
)
RECEIVED_CARRIER = Fix(
    *change("raise", "carrier_leak_db"),
    *change("check", "interferers"),
    lab="Move radio.carrier_hz. If the jumps follow it, they are the transmitters' carrier "
    "leakage: `bia doctor` measures it, and says whether calibrating would help.",
)
GAIN_STEPS = Fix(
    ("remove gain_step_db from simulator.rx_defects", "rx_defects"),
    lab="Check that no automatic gain control and no other program sets the gain of that radio, "
    "and check its connectors and its supply.",
)
SATURATION = Fix(
    ("raise saturation_db in simulator.rx_defects", "rx_defects"),
    ("lower the transmit gains",),
    lab="Put an attenuator ahead of that receiver, take out its preamplifier, or lower the "
    "transmit gains.",
)
IMAGE = Fix(
    *change("raise", "rx_image_db"),
    lab="Check radio.quadrature_tracking, and restart that radio with its antenna connected. A "
    "LimeSDR corrects its image only if radio.tx_calibration is true.",
)
UNCALIBRATED = Fix(
    *change("raise", "image_db", "carrier_leak_db"),
    lab="Calibrating would help. Set radio.tx_calibration = true, if your licence or your "
    "shielding allows each radio a short burst at full output.",
)
CALIBRATED = Fix(
    *change("raise", "image_db", "carrier_leak_db"),
    lab="The radios have calibrated already. Let them warm up, check that their antennas are "
    "connected, and exchange them one at a time.",
)
INVERTED = Fix(
    ("take it out of simulator.inverted", "inverted"),
    lab="Check that radio's driver and firmware, and any mixer or swapped I and Q cable ahead of "
    "it.",
)
COMPRESSION = Fix(
    *change("raise", "amplifier_backoff_db"),
    ("lower the transmit gain",),
    lab="Lower its gain_db by 6 dB, or take out an amplifier behind it.",
)
PHASE_NOISE = Fix(
    *change("lower", "phase_noise_deg"),
    lab="Give the radios a cleaner reference and supply, and check the reference's cable.",
)
DISTORTION = Fix(
    *change("raise", "evm_db", "image_db", "converter_bits"),
    *change("check", "rx_defects"),
    LONGER_PREFIX,
    lab="Lower the transmit gains, and check the radios' supplies and cables. For a slow switch or "
    "long echoes, raise frame.prefix_samples.",
)
PAYLOAD_ERRORS = Fix(
    ("raise frame.prefix_samples",),
    ("set frame.training_combs to 1", "training_combs"),
    *change("lower", "switch_settling_us", "delay_spread_ns"),
    *change("check", "rx_defects"),
    lab="Raise frame.prefix_samples, or use a faster switch. If frame.training_combs is above 1, "
    "lower it.",
)
CRYSTALS = Fix(
    *change("lower", "crystal_ppm", "tx_crystal_ppm", "rx_crystal_ppm"),
    SHARED_CLOCK,
    lab="Give the radios one reference, with clock_source= in their addresses, or replace the one "
    "that is furthest off.",
)
SKEW = Fix(
    ("even out the antennas' delays in simulator.channel_file", "channel_file"),
    *change("lower", "delay_spread_ns"),
    ("raise frame.prefix_samples",),
    lab="Restart that radio, and check that its driver starts all channels with one timed write. "
    "If the skew stays, raise frame.prefix_samples beyond it, or give each antenna its own radio.",
)
MOTION = Fix(
    *change("lower", "doppler_hz"),
    ("shorten frame.duration_ms",),
    lab="Keep people, fans and cables still while a placement is measured, or shorten "
    "frame.duration_ms.",
)
WEAK_LINKS = Fix(
    LEVELS,
    lab="Check its antenna, its cable and its switch's supply, and raise the transmit gains.",
)
UNEVEN_LINKS = Fix(
    *change("even out", "link_gain_db"),
    *change("lower", "link_spread_db"),
    *change("check the gains in", "channel_file", "room"),
    ("set the transmit gains that `bia doctor` advises",),
    lab="Check the antennas and cables, even out the distances, and set the transmit gains that "
    "`bia doctor` advises.",
)
WEAK_INTERFERENCE = Fix(
    *change("raise the cross links in", "link_gain_db", "channel_file"),
    *change("even out the distances in", "room"),
    lab="Place the radios so that every receiver gets about the same power from every transmitter.",
)
LIKE_MODES = Fix(
    *change("lower", "mode_correlation"),
    *change("raise", "switch_isolation_db"),
    ("check the modes in simulator.channel_file", "channel_file"),
    ("lengthen simulator.room.antenna_step_m", "room"),
    lab="Give each port of the switch its own antenna, half a wavelength from the next or with "
    "crossed polarisation. Cables of unequal length alone change nothing.",
)
CLOSE_PAIR = Fix(
    ("move them apart in simulator.room.tx_m", "room"),
    *change("check them in", "channel_file"),
    lab="Move their antennas a metre apart, on cables if one radio feeds both.",
)
ERROR_FLOOR = Fix(
    ("lower experiment.window_db",),
    *change("raise", "evm_db", "converter_bits"),
    *change("lower", "phase_noise_deg", "crystal_walk_ppm"),
    lab="Lower experiment.window_db, let the radios warm up, and balance the links.",
)
WEAK_MODE = Fix(
    *change("even out the modes' gains in", "channel_file"),
    lab="Check that mode's antenna element, its cable and its port of the switch.",
)
STALE_CHOICE = Fix(
    *change("lower", "doppler_hz"),
    ("list fewer experiment.power_db",),
    ("lower experiment.frames_per_point", "frames_per_point"),
    lab="Keep people, fans and cables still, or shorten each placement's sweep of powers.",
)
REPEATED_PLACEMENTS = Fix(
    ("give simulator.channel_file a different placement for each of the run's", "channel_file"),
    ("have the antennas move between placements",),
    lab="Move every receiver's antenna by half a wavelength or more between placements.",
)

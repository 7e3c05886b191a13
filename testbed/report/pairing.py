"""What two runs have in common, and the paired ratios of their curves where they share channels."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from msgspec.structs import replace

from radio.arrays import Real, Whole, power
from scheme import Scheme
from testbed.config.curves import MAIN, Role
from testbed.measurement.channel_distance import common_part, same_in_order, shared_placements
from testbed.measurement.intervals import Interval
from testbed.measurement.verdict import gain

if TYPE_CHECKING:
    from testbed.report.run import Run

EQUAL_SNR_DB = 0.1
"""Two runs' estimates of one SNR differ by less. It moves a rate by about 0.3% at 30 dB."""

HARDWARE_LOSS_DB = 0.5
"""Radios that are set to one SNR may measure this much less. `sim-pluto` measures 0.4 dB less."""

AGREEING_SHARE, AGREEING_BIT = 0.01, 0.03
"""Two runs' sum rates agree if they differ by less than this share plus this many bit."""


class PairedRatio(NamedTuple):
    """The sum rate of one run's `curve`, as a `ratio` to that of the other's curve `over`."""

    curve: str
    over: str
    snr_db: float
    over_snr_db: float
    placements: int
    ratio: float
    ci: Interval


class UnpairedError(Exception):
    """Says why two runs cannot be paired."""


def paired_ratios(run: Run, reference: Run) -> list[PairedRatio]:
    """Each curve under test over the reference's of the same name, or else over its main curve.

    They are compared on their common placements, at the SNR that both have which is nearest to the
    top of the reference's window.
    """
    rows, other_rows = _common_placements(run, reference)
    snr_db, other_db = _snr_db(run, reference, rows, other_rows)
    apart_db = np.abs(snr_db[:, None] - other_db)
    equal = np.argwhere(apart_db < _tolerance_db(run, reference))
    if not equal.size:
        raise UnpairedError(f"their closest SNRs are {apart_db.min():.1f} dB apart")
    tested = reference.typed_summary.tested
    from_top_db = np.abs(other_db - other_db[tested[MAIN].top])
    point, other = min(equal, key=lambda at: (from_top_db[at[1]], apart_db[at[0], at[1]]))
    ratios, independent = [], run.typed_summary.independent and reference.typed_summary.independent
    for name in run.typed_summary.tested:
        over = name if name in tested else MAIN
        rates = run.rates[name][rows, point].sum(axis=1, dtype=float)
        others = reference.rates[over][other_rows, other].sum(axis=1, dtype=float)
        if found := gain(rates, {over: others}, 0, independent):
            at_db = float(snr_db[point]), float(other_db[other])
            ratios.append(PairedRatio(name, over, *at_db, rows.size, found.ratio, found.ci))
    return ratios


def same_curve(run: Run, name: str, other: Run, other_name: str) -> bool:
    """Whether two curves are one scheme, sent and decoded in one way, on whatever hardware."""
    a, b = run.typed_summary.curves[name], other.typed_summary.curves[other_name]
    # A baseline's receiver has one stream to decode there, which every equaliser does equally.
    immaterial = a.role is Role.BASELINE and run.scheme.is_interference_channel
    decoded = a.role is b.role and (immaterial or a.equaliser == b.equaliser)
    return decoded and _transmission(run, name) == _transmission(other, other_name)


def same_hardware(run: Run, other: Run) -> bool:
    """Whether the benches agree on the radios and their model. Each has its own channel file."""
    a, b = (
        (
            *(replace(each.simulator, channel_file=None), each.radio, each.sync, each.frame),
            [(entry.antennas, entry.gain_db) for entry in each.transmitters],
        )
        for each in (run.bench, other.bench)
    )
    return a == b


def same_baseline(run: Run, other: Run, name: str) -> bool:
    """Whether one line can stand for this baseline or control of both runs."""
    a, b = run.typed_summary, other.typed_summary
    if name in a.tested or a.evidence != b.evidence or not same_hardware(run, other):
        return False
    rates, others = run.rates[name], other.rates[name]
    if a.curves[name].role is Role.CONTROL and not same_curve(run, name, other, name):
        return False
    sent_alike = _transmission(run, name) == _transmission(other, name)
    if not (sent_alike and np.array_equal(run.power_db, other.power_db)):
        return False
    if rates.shape != others.shape or not same_in_order(run.channels, other.channels):
        return False
    sums = a.curves[name].sum_rate, b.curves[name].sum_rate
    return np.allclose(*sums, rtol=AGREEING_SHARE, atol=AGREEING_BIT)


def _transmission(run: Run, name: str) -> tuple[Scheme, str, int]:
    """A curve's scheme, its modulation, and the number of modes that the receivers choose from."""
    experiment = run.bench.experiment
    choices = run.channels.shape[3] * experiment.choose_modes
    return run.schemes[name], experiment.modulation, choices


def _common_placements(run: Run, other: Run) -> tuple[Whole, Whole]:
    """The rows of each run's rates that are on the same channels."""
    if run.channels.shape[1:3] != other.channels.shape[1:3]:
        raise UnpairedError("their networks differ in size")
    by_number = np.intersect1d(_numbers(run), _numbers(other), return_indices=True)[1:]
    # A run's channel file leaves out its failed placements, so their numbers shift.
    in_order = np.arange(min(each.typed_summary.placements for each in (run, other)))
    for rows, other_rows in (by_number, (in_order, in_order)):
        kept = (rows < len(run.channels)) & (other_rows < len(other.channels))
        if kept.any() and same_in_order(run.channels[rows[kept]], other.channels[other_rows[kept]]):
            return rows, other_rows
    if shared_placements(run.channels, other.channels):
        raise UnpairedError("their channels do not match placement by placement")
    raise UnpairedError("their channels differ")


def _numbers(run: Run) -> Whole:
    """The number of each finished placement, from 1."""
    return run.results["placement"].to_numpy()


def _tolerance_db(run: Run, other: Run) -> Real:
    """(powers, the other's powers): wider unless two simulated benches set different SNRs."""
    a, b = (each.power_db + each.bench.simulator.snr_db for each in (run, other))
    lab = "lab" in (run.bench.backend, other.bench.backend)
    return np.where(np.isclose(a[:, None], b) | lab, HARDWARE_LOSS_DB, EQUAL_SNR_DB)


def _snr_db(run: Run, other: Run, rows: Whole, other_rows: Whole) -> list[Real]:
    """Each run's SNR at each power, on the placements and modes of which both kept the channels."""
    kept = (rows < len(run.channels)) & (other_rows < len(other.channels))
    channels = common_part(run.channels[rows[kept]], other.channels[other_rows[kept]])
    return [
        each.power_db + 10 * np.log10(power(h).mean(dtype=float) + 1e-30)
        for each, h in zip((run, other), channels, strict=True)
    ]

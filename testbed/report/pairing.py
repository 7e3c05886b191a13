"""What runs have in common, and the paired ratios of their curves where they share channels."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from radio.arrays import Complex, Whole, power
from testbed.config.curves import Role
from testbed.measurement import channel_distance as distance
from testbed.measurement.results import sum_rates
from testbed.measurement.verdict import gain
from testbed.report import wording
from testbed.report.run import Run

EQUAL_SNR_DB = 0.1
"""Two runs' estimates of one SNR differ by less. It moves a rate by about 0.3% at 30 dB."""

HARDWARE_LOSS_DB = 0.5
"""Radios that are set to one SNR may measure this much less. `sim-pluto` measures 0.4 dB less."""

AGREEING_SHARE, AGREEING_BIT = 0.01, 0.03
"""Two runs' sum rates agree if they differ by less than this share plus this many bit."""

THEORY_SHARE = 0.05
"""A run agrees with its calculation within this share. Channel estimation costs a few percent."""

_PROBES = 5


class UnpairedError(Exception):
    """Says why two runs cannot be paired."""


class Pairing:
    """Pairs each run with the first earlier one that it can be paired with.

    `rows` are those of `pairs.csv`. `remarks` say which channels each run shares, and either why it
    has no pair, or whether it agrees with a calculation that it is paired with.
    """

    def __init__(self, runs: dict[str, Run]) -> None:
        self._runs, self._draws = runs, {label: label for label in runs}
        self.rows: list[dict[str, Any]] = []
        self.remarks: list[str] = []
        for label, others in _candidates(runs).items():
            self._compare_channels(label, others)
            reasons = []
            for other in others:
                try:
                    rows = list(self._ratios(label, other))
                except UnpairedError as error:
                    reasons.append(f"{label} cannot be paired with {other}, because {error}.")
                else:
                    self.rows += rows
                    reasons = list(self._agreement(label, other, rows))
                    break
            self.remarks += reasons[:1]

    def same_baseline(self, label: str, other_label: str, name: str) -> bool:
        """Whether one line can stand for this baseline or control of both runs."""
        if self._draws[label] != self._draws[other_label]:
            return False
        run, other = self._runs[label], self._runs[other_label]
        a, b = (each.typed_summary.curves[name] for each in (run, other))
        return (
            a.role is not Role.UNDER_TEST
            and (a.power_db, a.omitted) == (b.power_db, b.omitted)
            and run.typed_summary.evidence == other.typed_summary.evidence
            and np.allclose(a.sum_rate, b.sum_rate, rtol=AGREEING_SHARE, atol=AGREEING_BIT)
            and (a.role is Role.BASELINE or a.equaliser == b.equaliser)
            and same_hardware(run, other)
            and _transmission(run, name) == _transmission(other, name)
        )

    def _compare_channels(self, label: str, others: list[str]) -> None:
        """Note which earlier run has exactly the same draws, and how many this one shares."""
        run = self._runs[label]
        for other in dict.fromkeys(map(self._draws.__getitem__, others)):
            earlier = self._runs[other]
            alike = run.results["rate"].shape[1::2] == earlier.results["rate"].shape[1::2]
            if alike and distance.same_in_order(run.channels, earlier.channels):
                self._draws[label] = other
                break
        if count := distance.shared_placements(run.channels, self._runs[others[0]].channels):
            first = "first " if len(run.channels) < run.typed_summary.placements else ""
            total = first + wording.counted(len(run.channels), "placement")
            remark = f"shares its channels with {others[0]} at {count} of its {total}"
        else:
            remark = f"shares no channels with {others[0]}, so part of any difference is chance"
        self.remarks.append(f"{label} {remark}.")

    def _ratios(self, label: str, other_label: str) -> Iterator[dict[str, Any]]:
        """Each curve under test over the other run's of the same name, or else its main curve."""
        run, other = self._runs[label], self._runs[other_label]
        own, reference = run.typed_summary, other.typed_summary
        rows, other_rows = _common_placements(run, other)
        (point, snr_db), (other_point, other_db) = _common_snr(run, other, rows, other_rows)
        if not _match(run, other, rows, other_rows):
            raise UnpairedError("their channels do not match placement by placement")
        for name, curve in own.tested.items():
            over = name if name in reference.tested else other.plan.main.name
            rates = sum_rates(run.results, name, point)[rows]
            others = sum_rates(other.results, over, other_point)[other_rows]
            if found := gain(rates, {over: others}, 0, own.independent and reference.independent):
                low, high = found.ci or (None, None)
                yield {
                    "run": label,
                    "evidence": own.evidence,
                    "curve": name,
                    "label": curve.label,
                    "over_run": other_label,
                    "over_evidence": reference.evidence,
                    "over": over,
                    "over_label": reference.curves[over].label,
                    "snr_db": snr_db,
                    "over_snr_db": other_db,
                    "placements": rows.size,
                    "ratio": found.ratio,
                    "ratio_low": low,
                    "ratio_high": high,
                    "verdict": wording.paired_outcome(found.ci, rows.size, own, reference),
                    "sum_rate": float(rates.mean()),
                    "over_sum_rate": float(others.mean()),
                }

    def _agreement(self, label: str, other: str, rows: list[dict[str, Any]]) -> Iterator[str]:
        """If one of two paired runs is a calculation of the other, whether they agree."""
        a, b = self._runs[label], self._runs[other]
        ratios = [row["ratio"] for row in rows if same_curve(a, row["curve"], b, row["over"])]
        if ratios and a.typed_summary.calculated != b.typed_summary.calculated:
            if a.typed_summary.calculated:
                label, other, ratios = other, label, [1 / (ratio or np.nan) for ratio in ratios]
            agrees = all(abs(ratio - 1) <= THEORY_SHARE for ratio in ratios)
            span = " to ".join(dict.fromkeys(f"{x:.0%}" for x in (min(ratios), max(ratios))))
            yield (
                f"{label} {'agrees' if agrees else 'does not agree'} with the calculation {other} "
                f"to within {THEORY_SHARE:.0%}: on the same placements, its schemes reach {span} "
                "of the calculated sum rates."
            )


def same_curve(run: Run, name: str, other: Run, other_name: str) -> bool:
    """Whether two curves are one scheme, sent and decoded in one way, on whatever hardware."""
    a, b = run.typed_summary.curves[name], other.typed_summary.curves[other_name]
    # In an interference channel a baseline's receiver has one stream, so all equalisers are equal.
    immaterial = a.role is Role.BASELINE and run.scheme.is_interference_channel
    decoded = a.role is b.role and (immaterial or a.equaliser == b.equaliser)
    return decoded and _transmission(run, name) == _transmission(other, other_name)


def same_hardware(run: Run, other: Run) -> bool:
    """Whether the benches agree on the radios and their model. Their channel files may differ."""
    a, b = (
        (
            *(replace(each.simulator, channel_file=None), each.radio, each.sync, each.frame),
            [(entry.antennas, entry.gain_db) for entry in each.transmitters],
        )
        for each in (run.bench, other.bench)
    )
    return a == b


def _transmission(run: Run, name: str) -> tuple[object, ...]:
    """A curve's scheme, its modulation, and the number of modes that the receivers choose from."""
    experiment = run.bench.experiment
    choices = run.plan.layout.modes if experiment.choose_modes else 0
    return run.schemes[name], experiment.modulation, choices


def _candidates(runs: dict[str, Run]) -> dict[str, list[str]]:
    """For each later run, the earlier ones that begin with its channels, or else the first run.

    One comparison of every run's first few placements replaces a full one of every two runs.
    """
    networks, labels = defaultdict(list), list(runs)
    for label, run in runs.items():
        networks[run.channels.shape[1:3]].append(label)
    found = dict.fromkeys(labels[1:], labels[:1])
    for members in networks.values():
        modes = min(runs[label].channels.shape[3] for label in members)
        probes = [runs[label].channels[:_PROBES, :, :, :modes] for label in members]
        owners, h = np.repeat(range(len(members)), list(map(len, probes))), np.concatenate(probes)
        h /= np.sqrt(power(h).mean(axis=(1, 2, 3, 4), keepdims=True) + 1e-30)
        same = distance.channel_distances(h, h) < distance.NEARLY_SAME
        for n, label in enumerate(members):
            if earlier := sorted(set(owners[same[owners == n].any(axis=0) & (owners < n)])):
                found[label] = [members[each] for each in earlier]
    return found


def _common_placements(run: Run, other: Run) -> tuple[Whole, Whole]:
    """The rows of each run's results that belong together, judged by the last two of them."""
    if run.channels.shape[1:3] != other.channels.shape[1:3]:
        raise UnpairedError("their networks differ in size")
    numbers = [each.results["placement"].data for each in (run, other)]
    by_number = np.intersect1d(numbers[0], numbers[1], return_indices=True)[1:]
    # A run's channel file leaves out its failed placements, so their numbers shift.
    in_order = np.arange(min(map(len, numbers)))
    for rows, other_rows in (by_number, (in_order, in_order)):
        if _match(run, other, rows, other_rows, slice(-2, None)):
            return rows, other_rows
    if distance.shared_placements(run.channels, other.channels):
        raise UnpairedError("their channels do not match placement by placement")
    raise UnpairedError("their channels differ")


def _kept_channels(run: Run, other: Run, rows: Whole, other_rows: Whole) -> tuple[Complex, Complex]:
    """Both runs' channels in these rows, as far as both kept them, on the modes that both have."""
    kept = (rows < len(run.channels)) & (other_rows < len(other.channels))
    return distance.common_part(run.channels[rows[kept]], other.channels[other_rows[kept]])


def _match(run: Run, other: Run, rows: Whole, other_rows: Whole, part: slice = slice(None)) -> bool:
    a, b = _kept_channels(run, other, rows, other_rows)
    return bool(len(a)) and distance.same_in_order(a[part], b[part])


def _common_snr(run: Run, other: Run, rows: Whole, other_rows: Whole) -> list[tuple[int, float]]:
    """Each run's power index and SNR, at the common SNR nearest to the top of `other`'s window."""
    pair = zip((run, other), _kept_channels(run, other, rows, other_rows), strict=True)
    own_db, other_db = (
        r.power_db + 10 * np.log10(power(h).mean(dtype=float) + 1e-30) for r, h in pair
    )
    apart_db = np.abs(own_db[:, None] - other_db)
    # The tolerance is the wider one, unless two simulated benches set different SNRs.
    set_db, other_set_db = (each.power_db + each.bench.simulator.snr_db for each in (run, other))
    wide = np.isclose(set_db[:, None], other_set_db) | (
        "lab" in (run.bench.backend, other.bench.backend)
    )
    equal = np.argwhere(apart_db < np.where(wide, HARDWARE_LOSS_DB, EQUAL_SNR_DB)).tolist()
    if not equal:
        raise UnpairedError(f"their closest SNRs are {apart_db.min():.1f} dB apart")
    from_top_db = np.abs(other_db - other_db[other.typed_summary.main.top])
    n, m = min(equal, key=lambda at: (from_top_db[at[1]], apart_db[at[0], at[1]]))
    return [(n, float(own_db[n])), (m, float(other_db[m]))]

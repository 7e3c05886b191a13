"""What the terminal shows at the end of a run."""

import math
from collections.abc import Iterable, Iterator, Sequence

from testbed.measurement.summary import Pair, Summary
from testbed.measurement.verdict import Gain
from testbed.report import wording


def result_table(summary: Summary) -> str:
    """The `headline`, the tables of curves and of users, and the warnings."""
    lines = headline(summary)
    if summary.curves:
        tables = [aligned(_curves(summary), 2), aligned(_users(summary), 1)]
        if len(summary.tested) > 1:
            tables.insert(0, aligned(_tested(summary), 3))
        for table in tables:
            lines += ["", *table]
        lines += ["", *_error_floors(summary)]
    return "\n".join([*lines, *wording.other_warnings(summary)]).rstrip()


def headline(summary: Summary) -> list[str]:
    """A line each for the run, the best scheme's slope and gains, the verdict and the findings."""
    size = f"{summary.users} users, {wording.placements(summary)}"
    lines = [f"{summary.name} ({summary.evidence}): {size}"]
    if summary.curves:
        best = summary.best
        whose = f" for {best.label}" if len(summary.tested) > 1 else ""
        lines[0] += f", certified DoF {wording.fraction(best.certified_dof)}{whose}"
        low_db, top_db = best.snr_db[best.fitted[0]], best.snr_db[best.top]
        if best.dof is not None:
            slope = wording.with_interval(wording.estimate(best.dof, best.dof_ci))
            lines.append(f"Slope {slope}{whose}, fitted from {low_db:z.0f} to {top_db:z.0f} dB.")
        if (gain := best.gain) and (net := best.net_gain):
            lines.append(f"Gain  {_ratio(gain)} over {gain.over}, at {top_db:z.0f} dB.")
            lines.append(f"Net   {_ratio(net)} over {net.over}, after each pays for its header.")
        lines.append(wording.verdict(summary))
        lines += [
            f"{summary.curves[pair.curve].label} over {summary.main.label}: {_ratio(pair)} at "
            f"{top_db:z.0f} dB, on the same placements: "
            f"{wording.paired_outcome(pair.ci, summary.placements, summary)}."
            for pair in summary.pairs
        ]
    findings = [f"[{finding.code}] {finding.text}" for finding in summary.findings]
    return lines + wording.assumptions(summary) + findings


def _ratio(gain: Gain | Pair, words: str = "95% interval ") -> str:
    return wording.with_interval(wording.ratio(gain.ratio, gain.ci), words)


def _error_floors(summary: Summary) -> Iterator[str]:
    """Those of the curves under test, and the best baseline's if it is lower than the main one."""
    curves, main_db = list(summary.tested.values()), summary.main.floor_snr_db or math.inf
    best = summary.curves[summary.gain.over] if summary.gain else None
    if best and best.floor_snr_db is not None and best.floor_snr_db < main_db:
        curves.append(best)
    for curve in (curve for curve in curves if curve.floor_snr_db is not None):
        alone = curve is summary.main and len(summary.tested) == 1
        start = "The" if alone else f"For {curve.label}, the"
        yield f"{start} error floor begins at {curve.floor_snr_db:.0f} dB."


def _tested(summary: Summary) -> Iterator[Sequence[str]]:
    yield "under test", "equaliser", "certified DoF", "gain", "net gain"
    for curve in summary.tested.values():
        gains = (curve.gain, curve.net_gain)
        cells = (f"{_ratio(gain, '')} over {gain.over}" if gain else "none" for gain in gains)
        yield curve.label, wording.equaliser(curve), wording.certificate(curve), *cells


def _curves(summary: Summary) -> Iterator[Sequence[str]]:
    lost_title = "" if summary.calculated else "frames lost"
    yield "curve", "", "slope", "95% interval", "sum rate", "net bit/s/Hz", "BER", lost_title
    for name, curve in summary.curves.items():
        slope = ("none", "") if curve.dof is None else wording.estimate(curve.dof, curve.dof_ci)
        rate = f"{curve.sum_rate[curve.top]:.2f} bit at {curve.snr_db[curve.top]:z.0f} dB"
        net, ber = f"{curve.net_sum_rate[curve.top]:.2f}", f"{curve.ber[curve.top]:.1e}"
        lost = f"{curve.frames_lost} of {curve.frames}" if curve.frames else ""
        yield name, curve.label, *slope, rate, net, ber, lost


def _users(summary: Summary) -> Iterator[Sequence[str]]:
    users, (_, *further) = summary.main.users, summary.tested
    others = further + ([summary.gain.over] if summary.gain else [])
    own, whose = (summary.main.label, f" by {summary.main.label}") if further else ("bit", "")
    modes = f"modes chosen{whose}" * bool(users[0].chosen_modes)
    yield "user", own, "deviation", "lowest", *others, modes
    for n, user in enumerate(users):
        rates = [user.rate, user.deviation, user.lowest]
        rates += [summary.curves[name].users[n].rate for name in others]
        cells = ("" if rate is None else f"{rate:.2f}" for rate in rates)
        yield str(n + 1), *cells, wording.chosen_modes(user)


def aligned(rows: Iterable[Sequence[str]], texts: int = 0) -> list[str]:
    """The rows as lines. The first `texts` columns are aligned left, and the others right."""
    columns = [
        [(cell.ljust if n < texts else cell.rjust)(max(map(len, column))) for cell in column]
        for n, column in enumerate(zip(*rows, strict=True))
    ]
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]

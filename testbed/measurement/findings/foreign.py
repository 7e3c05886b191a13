"""Findings on external interference: steady signals, and bursts."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from radio.arrays import Real
from radio.frame.ofdm import DATA, FFT_SIZE, SUBCARRIERS
from radio.survey.foreign import period
from radio.survey.results import Foreign, SurveyResult
from testbed.config.curves import MAIN
from testbed.errors import Finding
from testbed.measurement import dof
from testbed.measurement.findings import fixes
from testbed.measurement.findings.evidence import Evidence, listed
from testbed.measurement.findings.receivers import level_text, switching
from testbed.measurement.summary import CurveSummary, SparedCurve, WithoutSpoiled

COSTLY_BIT = 0.1
"""A steady signal that costs the mean subcarrier fewer bits than this is a harmless spur."""

CARRIER_LEAK = 1e-3
"""Before the lock, our own LO leakage appears as tones, well under this share of the beacons."""

SEVERE_SHARE = 0.01
"""With this share of a link's power, a signal can keep an antenna's edges from being timed."""

SIDELOBE_SHARE = 0.01
"""A steady signal under this share of the strongest may be that one's spectral leakage."""

SAME_PERIOD = 0.003
"""Bursts within this share of the frame's period are our own frames, with wrong timing."""

SAME_SUBCARRIERS = 1.5
"""Two receivers' estimates of one signal's frequency agree within this many subcarriers."""

MOST_SPOILED = DATA.size // 4
LOST_AROUND = 3
"""One burst costs this many frames: its own, and both neighbours."""


def foreign_signals(evidence: Evidence) -> Iterator[Finding]:
    """One finding for each signal, with all the receivers that detect it."""
    spacing_hz = evidence.plan.layout.sample_rate_hz / FFT_SIZE
    groups: list[list[tuple[str, Foreign]]] = []
    for receiver, surveys in _without_own_energy(evidence).items():
        for signal in (signal for survey in surveys for signal in _signals(evidence, survey)):
            group = next((g for g in groups if _same(g[0][1], signal, spacing_hz)), [])
            if not group:
                groups.append(group)
            group.append((receiver, signal))

    spared = _spared_text(evidence)
    for group in sorted(groups, key=lambda g: -sum(signal.power for _, signal in g)):
        receivers = tuple(dict.fromkeys(receiver for receiver, _ in group))
        signals = [signal for _, signal in group]
        bursts = [signal for signal in signals if signal.on_s]
        if 2 * len(bursts) <= len(signals):  # A switching antenna can interrupt a weak tone.
            yield _tone(evidence, receivers, signals, spared)
            spared = ""
        elif len(bursts) > len(receivers) or bursts[0].period_s or _recurs(evidence, receivers):
            yield _bursts(evidence, receivers, bursts)


def rare_bursts(evidence: Evidence, explained: set[str]) -> Iterator[Finding]:
    """Report periodic frame losses at the receivers where no other finding has `explained` them."""
    for receiver in evidence.plan.receivers:
        if receiver not in explained and (period_s := _period_of_losses(evidence, [receiver])):
            observed = (
                f"{receiver} loses frames to bursts of errors every {period_s * 1e3:.3g} ms. Its "
                "samples do not show whether they come from the air or from the radio."
            )
            fix = fixes.PERIODIC_LOSSES.on(evidence.plan)
            yield Finding("bursts", (receiver,), observed, fix=fix)


def without_spoiled(evidence: Evidence) -> WithoutSpoiled | None:
    """Every curve without the subcarriers that steady signals spoil most, at any receiver.

    None if there are no such signals, or no results.
    """
    surveys = [s for own in _without_own_energy(evidence).values() for s in own if _costly(s)]
    if not surveys or not evidence.curves:
        return None
    from radio.receive.scoring import group_width

    waveform = evidence.plan.waveform
    width = np.lcm.reduce([group_width(waveform.blocks(n)) for n in range(len(waveform.cycle))])
    # SINRs are measured in groups, so whole groups are left out, and the same for every curve.
    by_subcarrier = np.max([survey.spoiled for survey in surveys], axis=0)[DATA]
    harm = by_subcarrier.reshape(-1, width).max(axis=1)
    worst = np.argsort(-harm)[: MOST_SPOILED // width]
    spoiled = np.isin(np.arange(DATA.size) // width, worst[harm[worst] > 1])
    if not spoiled.any():
        return None
    rates = np.mean(np.array(evidence.subcarrier_rates)[..., ~spoiled], axis=(0, 3))
    return WithoutSpoiled(
        subcarriers=SUBCARRIERS[DATA][spoiled].tolist(),
        others_spoiled=bool(np.count_nonzero(harm > 1) > worst.size),
        curves={
            name: SparedCurve(sum_rate.tolist(), _slope(curve, sum_rate))
            for (name, curve), sum_rate in zip(evidence.curves.items(), rates, strict=False)
        },
    )


def _without_own_energy(evidence: Evidence) -> dict[str, list[SurveyResult]]:
    """Each receiver's measurements, without the signals that its own faults could have caused."""
    switched = {node for finding in switching(evidence) for node in finding.nodes}
    surveys: dict[str, list[SurveyResult]] = {}
    for name, own in evidence.surveys.items():
        # A step in the gain raises the noise for a time, and jumps have their own mean power.
        step_db = max(survey.gain_step_db for survey in own)
        jumps = [s.switching.peak for s in own if s.switching and name in switched]
        limit = max([10 ** (step_db / 10) if step_db else 0.0, *jumps])
        surveys[name] = []
        for survey in own:
            left = tuple(signal for signal in survey.foreign if signal.power > limit)
            spoiled = survey.spoiled if left or not limit else ()
            surveys[name].append(replace(survey, foreign=left, spoiled=spoiled))
    return surveys


def _slope(curve: CurveSummary, rates: Real) -> float | None:
    fitted, power_db = curve.fitted, np.array(curve.fitted_power_db)
    return float(dof.slope(power_db, rates[fitted])) if len(fitted) > 1 else None


def _costly(survey: SurveyResult) -> bool:
    whole = len(survey.spoiled) == SUBCARRIERS.size
    return whole and float(np.log2(1 + np.abs(survey.spoiled)).mean()) > COSTLY_BIT


def _signals(evidence: Evidence, survey: SurveyResult) -> Iterator[Foreign]:
    """The signals that are strong enough to matter, and are not the bench's own."""
    frame_s = evidence.plan.layout.frame_s
    strongest = max((signal.power for signal in survey.foreign if not signal.on_s), default=0)
    for signal in survey.foreign:
        slipped = not survey.loudest and abs(signal.period_s / frame_s - 1) < SAME_PERIOD
        own_leak = not signal.on_s and signal.power <= CARRIER_LEAK * survey.loudest
        costly = signal.on_s or (_costly(survey) and signal.power >= SIDELOBE_SHARE * strongest)
        if costly and not own_leak and not slipped:
            yield signal


def _same(one: Foreign, other: Foreign, spacing_hz: float) -> bool:
    reach_hz = SAME_SUBCARRIERS * spacing_hz + min(one.width_hz, other.width_hz) / 2
    different_kinds = bool(one.on_s) != bool(other.on_s) and max(one.width_hz, other.width_hz) > 0
    return abs(one.offset_hz - other.offset_hz) < reach_hz and not different_kinds


def _median(signals: Sequence[Foreign], field: str) -> float:
    known = [value for signal in signals if (value := getattr(signal, field))]
    return float(np.median(known)) if known else 0.0


def _where(evidence: Evidence, signals: Sequence[Foreign]) -> str:
    width_hz = float(np.median([signal.width_hz for signal in signals]))
    wide = f"about {width_hz / 1e3:.0f} kHz wide " if width_hz else ""
    level = level_text(evidence, _median(signals, "power"))
    return f"{wide}at {_median(signals, 'offset_hz') / 1e3:+z.0f} kHz from the carrier, {level}"


def _tone(
    evidence: Evidence, receivers: tuple[str, ...], signals: list[Foreign], spared: str
) -> Finding:
    kind = "a steady interfering signal" if np.median([s.width_hz for s in signals]) else "a tone"
    observed = f"{evidence.named(receivers)} receives {kind} {_where(evidence, signals)}.{spared}"
    severe = _median(signals, "power") > SEVERE_SHARE * evidence.link_snr
    return Finding("tone", receivers, observed, fix=fixes.TONE.on(evidence.plan), severe=severe)


def _spared_text(evidence: Evidence) -> str:
    if not (spared := without_spoiled(evidence)):
        return ""
    numbers, main = spared.subcarriers, evidence.curves[MAIN]
    order = np.searchsorted(SUBCARRIERS[DATA], numbers)
    runs = np.split(numbers, np.flatnonzero(np.diff(order) > 1) + 1)
    spans = listed([f"{run[0]} to {run[-1]}" if run.size > 1 else run[0] for run in runs])
    top, curves = main.top, spared.curves
    rates = ", ".join(f"{name} {curve.sum_rate[top]:.2f}" for name, curve in curves.items())
    slope = "" if main.dof is None else f"the slope is {curves[MAIN].dof:z.2f}, and "
    reach = " most, and reaches others too" if spared.others_spoiled else ""
    return (
        f" Interference spoils subcarriers {spans}{reach}. Without those, {slope}the sum rates at "
        f"{main.snr_db[top]:z.0f} dB are {rates} bit."
    )


def _bursts(evidence: Evidence, receivers: tuple[str, ...], signals: list[Foreign]) -> Finding:
    period_s = _median(signals, "period_s") or _period_of_losses(evidence, receivers)
    timing = f"in every {period_s * 1e3:.3g} ms" if period_s else "at a time, with no period seen"
    observed = (
        f"{evidence.named(receivers)} receives bursts {_where(evidence, signals)}: about "
        f"{_median(signals, 'on_s') * 1e3:.2g} ms {timing}."
    )
    return Finding("bursts", receivers, observed, fix=fixes.BURSTS.on(evidence.plan), severe=True)


def _recurs(evidence: Evidence, receivers: Sequence[str]) -> bool:
    """Whether a burst that was measured only once has cost more frames than one burst would."""
    after_failure = any(survey.loudest for name in receivers for survey in evidence.surveys[name])
    losses = sum(len(evidence.foreign_losses.get(name, ())) for name in receivers)
    return after_failure or losses > LOST_AROUND


def _period_of_losses(evidence: Evidence, receivers: Sequence[str]) -> float:
    """The period of bursts that are too rare to measure, from the lost frames, or else 0."""
    numbers = np.unique([n for name in receivers for n in evidence.foreign_losses.get(name, ())])
    starts = numbers[np.diff(numbers, prepend=-np.inf) > LOST_AROUND].astype(float)
    return period(starts, LOST_AROUND - 1) * evidence.plan.layout.frame_s if starts.size > 3 else 0

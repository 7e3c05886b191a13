"""Checks for energy that was never sent: a receiver's own faults, and external interference."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from radio.arrays import Real, decibels
from radio.frame.ofdm import DATA, FFT_SIZE, SUBCARRIERS
from radio.survey.foreign import period
from radio.survey.results import Foreign, SurveyResult
from testbed.errors import Finding, change, in_lab, otherwise
from testbed.measurement import dof
from testbed.measurement.findings.evidence import Evidence, Stage, check, listed
from testbed.measurement.summary import CurveSummary, SparedCurve, WithoutSpoiled

SWITCH_SHARE = 1e-3
"""Against one link. Stock transmitters' carrier leaks also jump with the mode, but by less."""

LASTING_SHARE = 0.3
"""A jump that keeps this share of its power until late in the slot is a level, not a transient."""

FADING_DB = 1.0
"""Received carriers scatter by 2 dB rms or more between placements, and a switch's DC by 0.2."""


SWITCH = (
    *otherwise("lower edge_kick_db and mode_dc_db in simulator.rx_defects", "simulator.rx_defects"),
    *change("raise", "carrier_leak_db"),
    *in_lab(
        "Replace its antennas with terminations. If the jumps stay, put a DC block or a high-pass "
        "filter behind the switch, and filter its control lines. If they go, the antennas receive "
        "a "
        "carrier: move radio.carrier_hz, and check the transmitters' carrier leakage."
    ),
)
RECEIVED_CARRIER = (
    *change("raise", "carrier_leak_db"),
    *change("check", "interferers"),
    *in_lab(
        "Move radio.carrier_hz. If the jumps follow it, they are the transmitters' carrier "
        "leakage: `bia doctor` measures it, and says whether calibrating would help."
    ),
)
GAIN_STEPS = (
    *otherwise("remove gain_step_db from simulator.rx_defects", "simulator.rx_defects"),
    *in_lab(
        "Check that no automatic gain control and no other program sets the gain of that radio, "
        "and check its connectors and its supply."
    ),
)
PERIODIC_LOSSES = (
    *change("check", "interferers", "rx_defects", "faults"),
    *in_lab(
        "Move radio.carrier_hz to another channel. If the losses stay, exchange that radio with "
        "another, and see whether they follow it."
    ),
)
TONE = (
    *otherwise("remove it from simulator.interferers", "simulator.interferers"),
    *otherwise("lower its level_db", "simulator.interferers"),
    *in_lab(
        "Move radio.carrier_hz by more than the sample rate. If it follows, it is a spur: try "
        "another USB cable or supply, and keep them away from the antenna."
    ),
)
BURSTS = (
    *otherwise("remove them from simulator.interferers", "simulator.interferers"),
    *otherwise("lower their level_db", "simulator.interferers"),
    *change("check", "faults"),
    *in_lab("Switch off what sends them, or move radio.carrier_hz to a quieter channel."),
)


@check(Stage.DISTURBANCES)
def switching(evidence: Evidence) -> Iterator[Finding]:
    """Energy that follows the antenna's edges or its mode."""
    seen = {
        name: np.median([(jump.peak, jump.lasting) for jump in jumps], axis=0)
        for name, surveys in evidence.surveys.items()
        # Carrier leaks add up in phase at some placements. A switch's own fault is at all of them.
        if 2 * len(jumps := [s.switching for s in surveys if s.switching]) >= len(surveys)
    }
    if not (seen := {n: s for n, s in seen.items() if s[0] > SWITCH_SHARE * evidence.link_snr}):
        return
    peak, lasting = np.median(list(seen.values()), axis=0)
    observed = (
        f"while the bench sends nothing, the samples of {evidence.named(seen)} jump at the "
        f"antenna's edges, by {level_text(evidence, peak)}"
    )
    code, remedies = "switch", SWITCH
    if lasting <= LASTING_SHARE * peak:
        observed += ", and settle within the slot."
        cause = "The switch feeds a transient into the receiver."
    elif np.median([_scatter_db(evidence.surveys[name]) for name in seen]) > FADING_DB:
        observed += ", and keep a level that follows the mode and the placement."
        cause = "The antennas receive a steady carrier, such as the transmitters' leakage."
        code, remedies = "tone", RECEIVED_CARRIER
    else:
        observed += ", and keep a level that follows the mode."
        cause = ""  # A carrier that the antennas receive at one placement would do the same.
    figures = {
        "level_db": decibels(peak / (evidence.link_snr or 1)),
        "lasting": float(lasting / peak),
    }
    yield Finding(
        code, tuple(seen), observed, cause, severe=True, remedies=remedies, figures=figures
    )


def _scatter_db(surveys: Sequence[SurveyResult]) -> float:
    return float(np.std([decibels(each.switching.peak) for each in surveys if each.switching]))


@check(Stage.DISTURBANCES)
def gain_steps(evidence: Evidence) -> Iterator[Finding]:
    """Steps that all the links to a receiver take together."""
    steps_db = {
        name: step_db
        for name, surveys in evidence.surveys.items()
        if (step_db := max(survey.gain_step_db for survey in surveys))
    }
    if steps_db:
        figures = {"step_db": float(np.median(list(steps_db.values())))}
        observed = (
            f"at {evidence.named(steps_db)}, all links step together by "
            f"{figures['step_db']:.1f} dB between frames, and are steady otherwise."
        )
        # The gain of a bench's only transmitter would move all links too, but at every receiver.
        own = len(evidence.plan.transmitters) > 1 or len(steps_db) < len(evidence.surveys)
        cause = "The gain changes at the receiving end." if own else ""
        nodes = tuple(steps_db)
        yield Finding("gain_steps", nodes, observed, cause, remedies=GAIN_STEPS, figures=figures)


def level_text(evidence: Evidence, power: float) -> str:
    """A power over the noise, in words: against a link if any was measured."""
    if link := evidence.link_snr:
        return f"{decibels(power / link):+z.0f} dB against one link at full power"
    return f"{decibels(power):z.0f} dB above the noise"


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


@check(Stage.DISTURBANCES)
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


@check(Stage.RADIOS)
def rare_bursts(evidence: Evidence) -> Iterator[Finding]:
    """Report periodic frame losses that no earlier finding explains.

    A severe fault, or a receiver's own, makes frames look as if they held external interference.
    """
    faults = (f for f in evidence.found if f.severe or f.code == "gain_steps")
    explained = {node for finding in faults for node in finding.nodes}
    if not explained.isdisjoint(evidence.plan.transmitters):
        return
    for receiver in evidence.plan.receivers:
        if receiver not in explained and (period_s := _period_of_losses(evidence, [receiver])):
            observed = (
                f"{receiver} loses frames to bursts of errors every {period_s * 1e3:.3g} ms. Its "
                "samples do not show whether they come from the air or from the radio."
            )
            figures = {"period_s": period_s}
            yield Finding(
                "bursts", (receiver,), observed, remedies=PERIODIC_LOSSES, figures=figures
            )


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
    figures = {"offset_hz": _median(signals, "offset_hz")}
    return Finding("tone", receivers, observed, remedies=TONE, severe=severe, figures=figures)


def _spared_text(evidence: Evidence) -> str:
    if not ((spared := without_spoiled(evidence)) and (main := evidence.main)):
        return ""
    numbers = spared.subcarriers
    order = np.searchsorted(SUBCARRIERS[DATA], numbers)
    runs = np.split(numbers, np.flatnonzero(np.diff(order) > 1) + 1)
    spans = listed([f"{run[0]} to {run[-1]}" if run.size > 1 else run[0] for run in runs])
    top, curves = main.top, spared.curves
    rates = ", ".join(f"{name} {curve.sum_rate[top]:.2f}" for name, curve in curves.items())
    slope = (
        "" if main.dof is None else f"the slope is {curves[evidence.plan.main.name].dof:z.2f}, and "
    )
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
    figures = {"offset_hz": _median(signals, "offset_hz"), "period_s": period_s}
    return Finding("bursts", receivers, observed, remedies=BURSTS, severe=True, figures=figures)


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

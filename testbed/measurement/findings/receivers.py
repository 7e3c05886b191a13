"""Faults of a receiver itself, which its frames' headers cannot tell from foreign energy."""

from collections.abc import Iterator, Sequence

import numpy as np

from radio.arrays import decibels
from radio.survey.results import SurveyResult
from testbed.errors import Finding
from testbed.measurement.findings import fixes
from testbed.measurement.findings.evidence import Evidence

SWITCH_SHARE = 1e-3
"""Against one link. Stock transmitters' carrier leaks also jump with the mode, but by less."""

LASTING_SHARE = 0.3
"""A jump that keeps this share of its power until late in the slot is a level, not a transient."""

FADING_DB = 1.0
"""Received carriers scatter by 2 dB rms or more between placements, and a switch's DC by 0.2."""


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
    code, fix = "switch", fixes.SWITCH
    if lasting <= LASTING_SHARE * peak:
        observed += ", and settle within the slot."
        cause = "The switch feeds a transient into the receiver."
    elif np.median([_scatter_db(evidence.surveys[name]) for name in seen]) > FADING_DB:
        observed += ", and keep a level that follows the mode and the placement."
        cause = "The antennas receive a steady carrier, such as the transmitters' leakage."
        code, fix = "tone", fixes.RECEIVED_CARRIER
    else:
        observed += ", and keep a level that follows the mode."
        cause = ""  # A carrier that the antennas receive at one placement would do the same.
    yield Finding(code, tuple(seen), observed, cause, fix.on(evidence.plan), severe=True)


def _scatter_db(surveys: Sequence[SurveyResult]) -> float:
    return float(np.std([decibels(each.switching.peak) for each in surveys if each.switching]))


def gain_steps(evidence: Evidence) -> Iterator[Finding]:
    """Steps that all the links to a receiver take together."""
    steps_db = {
        name: step_db
        for name, surveys in evidence.surveys.items()
        if (step_db := max(survey.gain_step_db for survey in surveys))
    }
    if steps_db:
        observed = (
            f"at {evidence.named(steps_db)}, all links step together by "
            f"{np.median(list(steps_db.values())):.1f} dB between frames, and are steady otherwise."
        )
        # The gain of a bench's only transmitter would move all links too, but at every receiver.
        own = len(evidence.plan.transmitters) > 1 or len(steps_db) < len(evidence.surveys)
        cause = "The gain changes at the receiving end." if own else ""
        fix = fixes.GAIN_STEPS.on(evidence.plan)
        yield Finding("gain_steps", tuple(steps_db), observed, cause, fix)


def level_text(evidence: Evidence, power: float) -> str:
    """A power over the noise, in words: against a link if any was measured."""
    if link := evidence.link_snr:
        return f"{decibels(power / link):+z.0f} dB against one link at full power"
    return f"{decibels(power):z.0f} dB above the noise"

"""Findings: the one diagnosis of `run`, `replay`, `send`, `sweep` and `doctor`.

Each rule is a function from `Evidence` to `Finding`s. docs/findings.md lists them.
"""

from testbed.measurement.findings.foreign import without_spoiled
from testbed.measurement.findings.modes import mode_separation
from testbed.measurement.findings.rules import blamed, diagnosed, evidence_in, findings, ideal_keys

__all__ = [
    "blamed",
    "diagnosed",
    "evidence_in",
    "findings",
    "ideal_keys",
    "mode_separation",
    "without_spoiled",
]

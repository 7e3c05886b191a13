"""The failures that users are expected to meet, and the findings that explain them."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass


class Outcome(enum.Enum):
    """A warning stops no run. Only `bia doctor` reports what passed or was skipped."""

    PASSED = "ok"
    WARNED = "warn"
    FAILED = "FAIL"
    SKIPPED = "skip"


@dataclass(frozen=True)
class Finding:
    """What was `observed` at which `nodes`, its likely `cause`, and the `fix`.

    docs/findings.md lists the codes. `nodes` is empty for the bench as a whole, and `cause` where
    the observation already states it or the evidence leaves it open. A `severe` fault is strong
    enough to prevent a lock; if it did, its `outcome` is `FAILED`.
    """

    code: str
    nodes: tuple[str, ...]
    observed: str
    cause: str = ""
    fix: str = ""
    severe: bool = False
    outcome: Outcome = Outcome.WARNED

    @property
    def failed(self) -> bool:
        return self.outcome is Outcome.FAILED

    @property
    def node(self) -> str:
        """The node, if the finding concerns exactly one."""
        return self.nodes[0] if len(self.nodes) == 1 else ""

    @property
    def result(self) -> str:
        return f"{self.observed} {self.cause}".rstrip()

    @property
    def text(self) -> str:
        return f"{self.result} {self.fix}".rstrip()

    @property
    def check(self) -> str:
        """`code`, under its released name."""
        return self.code

    @property
    def cure(self) -> str:
        """`fix`, under its released name."""
        return self.fix

    def __str__(self) -> str:
        line = f"{self.outcome.value:5}{self.code:10} {self.result}"
        return f"{line}\n{'':16}{self.fix}" if self.fix else line


class InputError(ValueError):
    """A file, key or argument is wrong, and nothing has started. The command exits with 2."""


class CurveError(InputError):
    """A further curve does not fit the bench, for this `reason`."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class RunError(RuntimeError):
    """The experiment could not go on. The command exits with 1."""


class LockError(RunError):
    """A clock or antenna loop did not lock. `findings` has the causes that the message states."""

    def __init__(self, message: str, findings: Sequence[Finding] = ()) -> None:
        super().__init__(message)
        self.findings = tuple(findings)

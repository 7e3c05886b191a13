"""The failures that users are expected to meet, and the findings that explain them."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field


class Outcome(enum.Enum):
    """A warning stops no run. Only `bia doctor` reports what passed or was skipped."""

    PASSED = "ok"
    WARNED = "warn"
    FAILED = "FAIL"
    SKIPPED = "skip"


@dataclass(frozen=True)
class Remedy:
    """An `action` for a lab's hardware, or else for a simulated bench.

    It is advised only if one of its bench `keys` is at work, or if it has none.
    """

    action: str
    keys: tuple[str, ...] = ()
    lab: bool = False


Remedies = tuple[Remedy, ...]


def change(verb: str, *keys: str) -> Remedies:
    """A remedy for each of these keys of `[simulator]`."""
    return tuple(Remedy(f"{verb} simulator.{key}", (f"simulator.{key}",)) for key in keys)


def otherwise(action: str, *keys: str) -> Remedies:
    """Any other remedy for a simulated bench, which depends on these keys if there are any."""
    return (Remedy(action, keys),)


def in_lab(action: str) -> Remedies:
    return (Remedy(action, lab=True),)


@dataclass(frozen=True)
class Finding:
    """What was `observed` at which `nodes`, its likely `cause`, and the `fix`.

    docs/findings.md lists the codes. `nodes` is empty for the bench as a whole, and `cause` where
    the evidence leaves it open. `figures` holds the numbers that `observed` states. Checks cannot
    read the simulator's settings, so they give `remedies`, and `findings.advised` then words the
    `fix` from those that apply. A `severe` fault can prevent a lock; if it did, it has `FAILED`.
    """

    code: str
    nodes: tuple[str, ...]
    observed: str
    cause: str = ""
    fix: str = ""
    severe: bool = False
    outcome: Outcome = Outcome.WARNED
    remedies: Remedies = ()
    figures: dict[str, float] = field(default_factory=dict, hash=False)

    @property
    def failed(self) -> bool:
        return self.outcome is Outcome.FAILED

    @property
    def text(self) -> str:
        return " ".join(filter(None, [self.observed, self.cause, self.fix]))

    def __str__(self) -> str:
        line = f"{self.outcome.value:5}{self.code:10} {self.observed} {self.cause}".rstrip()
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

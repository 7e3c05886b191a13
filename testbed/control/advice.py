"""Advice for a finding, from which the remedies that are already in force can be removed."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from testbed.config.plan import Plan
from testbed.errors import Finding

Remedy = tuple[str, ...]
"""An action, then its keys. It cannot help if it has keys and all of them are ideal already."""

_REMEDIES: dict[str, tuple[Remedy, ...]] = {}
"""The remedies behind each simulated text. Those who give advice cannot see the simulator."""


class Fix:
    """Advice for simulated or emulated hardware (bench keys), and for a lab's (a part)."""

    def __init__(self, *remedies: Remedy, lab: str) -> None:
        self.simulated, self.lab = _sentence(action for action, *_ in remedies), lab
        _REMEDIES[self.simulated] = remedies

    def on(self, plan: Plan) -> str:
        return self.lab if plan.bench.backend == "lab" else self.simulated


def change(verb: str, *keys: str) -> list[Remedy]:
    """One remedy for each of the simulator's keys."""
    return [(f"{verb} simulator.{key}", key) for key in keys]


def still_open(finding: Finding, ideal_keys: Collection[str]) -> Finding:
    """`finding` without the remedies that are in force."""
    fix = finding.fix
    for whole, remedies in _REMEDIES.items():
        left = (action for action, *keys in remedies if not keys or set(keys) - set(ideal_keys))
        fix = fix.replace(whole, _sentence(left))
    return replace(finding, fix=fix.strip())


def _sentence(actions: Iterable[str]) -> str:
    text = ", or ".join(actions)
    return f"{text[0].upper()}{text[1:]}." if text else ""

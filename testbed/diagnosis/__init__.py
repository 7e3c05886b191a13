"""Checks a bench in the order in which one would debug it: the Python form of `bia doctor`."""

from testbed.diagnosis.examination import doctor
from testbed.diagnosis.finding import Finding, Outcome

__all__ = ["Finding", "Outcome", "doctor"]

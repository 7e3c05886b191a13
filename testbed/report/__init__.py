"""A run's report: one page that works offline, its figures as PDF, and its curves as CSV."""

from testbed.report.writing import write_report

__all__ = ["write_report"]

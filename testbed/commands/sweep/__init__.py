"""Runs or calculates a grid of benches into one table: the Python form of `bia sweep`."""

from testbed.commands.sweep.folder import is_sweep, load_sweep, save_figures
from testbed.commands.sweep.points import sweep
from testbed.commands.sweep.table import Sweep

__all__ = ["Sweep", "is_sweep", "load_sweep", "save_figures", "sweep"]

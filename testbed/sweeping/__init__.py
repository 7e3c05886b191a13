"""A grid of simulated runs, into one table and one plot: the Python form of `bia sweep`."""

from testbed.sweeping.conducting import sweep
from testbed.sweeping.table import Sweep

__all__ = ["Sweep", "sweep"]

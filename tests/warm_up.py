"""Fills numba's and matplotlib's caches, which `make test` does before the tests start."""

import matplotlib.font_manager  # noqa: F401

from scheme import paired
from simulator import emulator
from testbed.config.plan import Plan
from testbed.config.schema import Setup
from testbed.nodes import decoding

if __name__ == "__main__":
    decoding.warm_up(Plan(Setup(), paired(2)))
    emulator.warm_up()

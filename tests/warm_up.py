"""Fills numba's and matplotlib's caches, which `make test` does before the tests start."""

import matplotlib.font_manager  # noqa: F401

from simulator import emulator
from testbed.config.plan import smallest_plan
from testbed.nodes import decoding

if __name__ == "__main__":
    decoding.warm_up(smallest_plan())
    emulator.warm_up()

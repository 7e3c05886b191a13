"""Chooses the backend. No other module of `testbed` imports the simulator."""

from simulator.model import Model

__all__ = ["Model"]

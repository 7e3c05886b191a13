"""A virtual ADALM-Pluto: an iiod server on loopback, for unmodified pyadi-iio and libiio."""

from simulator.pluto.server import VirtualPluto

__all__ = ["VirtualPluto"]

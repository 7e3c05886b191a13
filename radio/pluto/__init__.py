"""The ADALM-Pluto driver. pyadi-iio and libiio are loaded only when a radio is opened."""

from radio.device import Identity
from radio.pluto.client import check_libraries
from radio.pluto.controls import identify, silence
from radio.pluto.receiver import PlutoReceiver, Tracking
from radio.pluto.transmitter import PlutoTransmitter

__all__ = [
    "Identity",
    "PlutoReceiver",
    "PlutoTransmitter",
    "Tracking",
    "check_libraries",
    "identify",
    "silence",
]

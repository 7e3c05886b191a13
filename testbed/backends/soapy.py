"""The SoapySDR family, real or virtual, as a `radios.Driver`."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

from radio import soapy
from radio.device import Identity
from radio.families import module_name
from radio.soapy import SoapyReceiver, SoapyTransmitter, check_libraries, parse_address
from simulator.soapy import build
from testbed.config.plan import Plan

if TYPE_CHECKING:
    from simulator.air.device import Device
    from simulator.loopback import LoopbackServer

__all__ = ["check_libraries"]


def _modules_for(uri: str) -> contextlib.AbstractContextManager[None]:
    virtual = parse_address(uri).get("driver") == build.DRIVER
    return build.only_virtual_module() if virtual else contextlib.nullcontext()


def identify(uri: str, name: str, timeout_s: float) -> Identity:
    with _modules_for(uri):
        return soapy.identify(uri, name, timeout_s)


def silence(uri: str, name: str, timeout_s: float, crystal_hz: int | None) -> None:
    with _modules_for(uri):
        soapy.silence(uri, name, timeout_s)


def open_transmitter(plan: Plan, node: str) -> SoapyTransmitter:
    uri, timeout_s = plan.uri(node), plan.bench.network.deadline_s
    with _modules_for(uri):
        calibrate = plan.bench.radio.tx_calibration
        return SoapyTransmitter(uri, node, plan.radio_settings(node), timeout_s, calibrate)


def open_receiver(plan: Plan, node: str) -> SoapyReceiver:
    uri, stated = plan.uri(node), plan.bench.radio
    frozen = stated.freeze_quadrature and not plan.bench.sync.closed_loop
    with _modules_for(uri):
        return SoapyReceiver(
            uri,
            node,
            plan.radio_settings(node),
            plan.bench.network.deadline_s,
            dc_tracking=stated.rf_dc_tracking or stated.baseband_dc_tracking,
            quadrature_tracking=stated.quadrature_tracking and not frozen,
            freeze_quadrature=stated.freeze_quadrature,
            calibrate=stated.tx_calibration,
        )


def virtual_radio(device: Device, uri: str) -> LoopbackServer:
    from simulator.soapy.server import VirtualSoapy

    return VirtualSoapy(device, like=module_name(uri))

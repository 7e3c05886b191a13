"""The checks that need no signal: this host's libraries, radios, controllers and USB budget."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator

from serial import SerialBase

from antenna_ctrl.driver import Controller, ControllerError
from antenna_ctrl.link import GIVE_UP_S
from radio.device import RadioError
from radio.families import PLUTO
from testbed.backends import radios
from testbed.commands.doctor.trial import checked, failure, skipped
from testbed.config.plan import Plan
from testbed.errors import Finding, RunError

POLL_S = 0.01

BYTES_PER_SAMPLE = 4
RADIO_MB_S = 16.0
"""The 4 MS/s on one channel that the maker specifies."""

BUS_MB_S = 30.0
"""Half of USB 2's 480 Mbit/s: overhead takes a third, and a delayed stream must catch up."""


def local_nodes(plan: Plan) -> list[str]:
    """The nodes whose devices are on this host."""
    return [node for node in plan.nodes if not plan.entry(node).remote]


def check_libraries(plan: Plan) -> Finding:
    """Whether the radios' libraries load, if this host needs them."""
    if plan.bench.backend == "sim" or not local_nodes(plan):
        return checked("libraries", "", "none is needed on this host.")
    try:
        versions = radios.check_libraries(plan, local_nodes(plan))
    except RunError as error:
        return failure("libraries", "", error)
    return checked("libraries", "", f"{versions}.")


def check_radios(plan: Plan, libraries: bool) -> Iterator[Finding]:
    """Whether each radio answers, has one role, is free, and takes the bench's settings."""
    owners: dict[str, str] = {}
    for node in local_nodes(plan):
        if not libraries:
            yield skipped("radio", node, "the libraries do not load")
            continue
        try:
            yield _check_radio(plan, node, owners)
        except RadioError as error:
            yield failure("radio", node, error)


def check_controllers(plan: Plan) -> Iterator[Finding]:
    """Whether each port opens, and the board on it runs the firmware and is the right one."""
    local = local_nodes(plan)
    for node, entry in zip(plan.receivers, plan.bench.receivers, strict=True):
        if node not in local:
            continue
        try:
            with contextlib.closing(radios.serial_port(plan, node)) as port:
                identity = _identity(plan, node, port, entry.identity)
        except ControllerError as error:
            yield failure("controller", node, error)
            continue
        name = f"as {identity!r}" if identity else "and has no identity"
        observed = f"{entry.port} answers {name}."
        if entry.identity or len(plan.receivers) == 1 or plan.bench.backend != "lab":
            yield checked("controller", node, observed)
        else:
            naming = f", and store it with `make -C firmware identity PORT={entry.port} NAME=…`"
            fix = f"Ports can swap. Give its entry an identity{'' if identity else naming}."
            yield checked("controller", node, observed, fix)


def _check_radio(plan: Plan, node: str, owners: dict[str, str]) -> Finding:
    uri = plan.uri(node)
    unit = radios.identify(plan, node)
    if (owner := owners.setdefault(unit.serial, node)) != node:
        observed = f"{owner} ({plan.uri(owner)}) and {node} ({uri}) are the same radio, "
        fix = "Give each radio an address of its own, and over IP a subnet too."
        return checked("radio", node, f"{observed}serial number {unit.serial}.", fix, fails=True)
    # Opening applies and reads back every setting. A transmitter transmits only when written to.
    opener = radios.open_transmitter if node in plan.transmitters else radios.open_receiver
    opener(plan, node).close()
    channels = "two transmit channels" if unit.transmit_channels == 2 else "one transmit channel"
    trim = unit.crystal_setting_hz
    crystal = "no crystal trim" if trim is None else f"xo_correction {trim}"
    observed = f"{uri}, serial number {unit.serial}, {channels}, {crystal}."
    return checked("radio", node, observed)


def _identity(plan: Plan, node: str, port: SerialBase, identity: str | None) -> str:
    """Read the board's identity. An emulated one may boot late, so retry until the deadline."""
    last_try = time.monotonic() + plan.bench.network.deadline_s - GIVE_UP_S
    while True:
        controller, began = Controller(port, node, plan.pin_levels, identity), time.monotonic()
        try:
            while not controller.idle:
                controller.poll(time.monotonic())
                time.sleep(POLL_S)
        except ControllerError:
            if not began + GIVE_UP_S < time.monotonic() < last_try:
                raise
        else:
            return controller.identity


def check_usb(plan: Plan) -> Iterator[Finding]:
    """Check that the Plutos' streams fit USB 2, from the bench alone.

    A `usb:` address names its bus. This host's other Plutos are assumed to share one.
    """
    if plan.bench.backend != "lab":
        return
    buses: defaultdict[str, list[float]] = defaultdict(list)
    for node in plan.nodes:
        if plan.family(node) is not PLUTO:
            continue
        settings, uri = plan.radio_settings(node), plan.uri(node)
        mb_s = BYTES_PER_SAMPLE * len(settings.gain_db) * settings.sample_rate_hz / 1e6
        if mb_s > RADIO_MB_S:
            observed = f"it streams {mb_s:g} MB/s, and a Pluto is specified for {RADIO_MB_S:g}."
            yield checked("usb", node, observed, "Lower radio.sample_rate_hz.")
        if not plan.entry(node).remote:
            on_usb = uri.startswith("usb:")
            buses[f"bus {uri[4:].partition('.')[0]}" if on_usb else "this host"].append(mb_s)
    for bus, rates in buses.items():
        observed = f"{len(rates)} Pluto(s) on {bus} stream {sum(rates):g} MB/s."
        if sum(rates) <= BUS_MB_S:
            yield checked("usb", "", observed)
        else:
            fix = (
                f"All behind one hub, even a USB 3 one, share 480 Mbit/s. Put at most {BUS_MB_S:g} "
                "MB/s on each USB controller, use more hosts, or lower radio.sample_rate_hz."
            )
            yield checked("usb", "", observed, fix)

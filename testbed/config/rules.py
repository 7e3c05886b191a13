"""Rules that involve several keys of a bench: the experiment's, and the hardware's limits."""

import ipaddress
import itertools
import os
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

import numpy as np

from antenna_ctrl import protocol
from radio.families import FAMILIES
from scheme import Scheme
from scheme.equalisers import EQUALISERS
from simulator.settings import LIGHT_M_PER_S, MAX_ECHO_SAMPLES
from testbed.config.bench import Bench
from testbed.config.schema import MAX_MODES, MAX_USERS, ReceiverEntry, TransmitterEntry
from testbed.config.typed_table import TableError, shown, suggestion

MAX_CARRIER_HZ = 6e9
PLACEHOLDER = "FILL-IN"
"""Marks an address of a bundled lab bench that the user has yet to replace."""

_CUSTOM_EQUALISER = re.compile(r"(\w+\.)*(?!py:)\w+:\w+(\.\w+)*")

Problems = Iterator[tuple[str, str]]
"""Keys, each with what is wrong there."""


def check_rules(bench: Bench, scheme: Scheme, hardware: bool = True) -> None:
    """Raise `TableError` for the first rule that a bench, with its defaults filled in, breaks.

    The experiment's rules always apply. Those of the `hardware` do not bind a calculation.
    """
    antennas = scheme.transmit_antennas
    rules = [_lab_settings(bench), _network_size(bench, scheme), _experiment(bench)]
    rules += [_transmitters(bench, antennas), _receivers(bench), _simulator(bench, antennas)]
    rules += [_channels(bench), _impairments(bench), _room(bench, scheme)]
    if hardware:
        rules += [
            _switch(bench, scheme),
            _radio_limits(bench),
            _lab_addresses(bench),
            _control_link(bench),
        ]
    if problem := next(itertools.chain(*rules), None):
        raise TableError(*problem)


def _repeated(values: Iterable[Hashable]) -> list[Hashable]:
    return [value for value, count in Counter(values).items() if count > 1]


def _devices(bench: Bench) -> Iterator[tuple[str, TransmitterEntry | ReceiverEntry]]:
    yield from ((f"transmitters.{n}", entry) for n, entry in enumerate(bench.transmitters, 1))
    yield from ((f"receivers.{n}", entry) for n, entry in enumerate(bench.receivers, 1))


def _lab_settings(bench: Bench) -> Problems:
    if bench.radio.carrier_hz is None:
        yield (
            "radio.carrier_hz",
            "missing. Give a carrier on which you may transmit, like 2.44e9. The lab guide lists "
            "the licence-free bands.",
        )
    if bench.radio.tx_gain_db is None:
        yield "radio.tx_gain_db", "missing. A lab transmits only at a gain that it states."


def _network_size(bench: Bench, scheme: Scheme) -> Problems:
    if max(scheme.users, scheme.transmit_antennas) > MAX_USERS or scheme.mode_count > MAX_MODES:
        yield (
            "scheme.file",
            f"a bench takes at most {MAX_USERS} users, {MAX_USERS} transmit antennas and "
            f"{MAX_MODES} modes, but this scheme has {scheme.users}, {scheme.transmit_antennas} "
            f"and {scheme.mode_count}.",
        )
    if (modes := bench.antenna.modes) and modes < scheme.mode_count:
        yield "antenna.modes", f"the scheme uses {scheme.mode_count} modes, more than {modes}."


def _switch(bench: Bench, scheme: Scheme) -> Problems:
    levels, modes = bench.antenna.pin_levels, bench.antenna.modes or scheme.mode_count
    subject = "the antenna has" if bench.antenna.modes else "the scheme uses"
    if modes > protocol.MAX_MODES:
        limit = f"a controller switches {protocol.MAX_MODES}. Only `bia calculate` takes more"
        yield "antenna.modes", f"{subject} {modes} modes, but {limit}."
    for level in _repeated(levels):
        yield "antenna.pin_levels", f"{shown(level)} is given twice. Each mode needs its own."
    if len(levels) < modes:
        yield "antenna.pin_levels", f"{subject} {modes} modes, but {len(levels)} are listed."


def _experiment(bench: Bench) -> Problems:
    experiment = bench.experiment
    for power_db in _repeated(experiment.power_db):
        yield "experiment.power_db", f"{power_db} is given twice. Keep one."
    for baseline in _repeated(experiment.baselines):
        yield "experiment.baselines", f"{baseline} is given twice. Keep one."
    if len(experiment.window_db) != 2 or experiment.window_db[0] >= experiment.window_db[1]:
        yield "experiment.window_db", "give two SNRs: the lower one first, then a higher one."
    for key, equaliser in bench.equalisers.values():
        if equaliser not in EQUALISERS and not _CUSTOM_EQUALISER.fullmatch(equaliser):
            yield (
                key,
                f"{shown(equaliser)} is unknown. {suggestion(equaliser, EQUALISERS)} Name your own "
                "as module:function, like mine:equalise for a function in mine.py.",
            )
    if experiment.move != "hop":
        return
    if experiment.hop_band_hz is None:
        yield "experiment.hop_band_hz", 'missing. move = "hop" needs a band, like [902e6, 928e6].'
        return
    low_hz, high_hz = experiment.hop_band_hz
    carrier_hz, width_hz = bench.radio.carrier_hz or 0, bench.radio.sample_rate_hz
    if not low_hz + width_hz / 2 <= carrier_hz <= high_hz - width_hz / 2:
        yield (
            "experiment.hop_band_hz",
            f"{low_hz / 1e6:g} to {high_hz / 1e6:g} MHz does not hold the signal, which is "
            f"{width_hz / 1e6:g} MHz wide at a carrier of {carrier_hz / 1e6:g} MHz.",
        )


def _transmitters(bench: Bench, antennas: int) -> Problems:
    fed: set[int] = set()
    for number, entry in enumerate(bench.transmitters, 1):
        key, own = f"transmitters.{number}", entry.antennas
        list_key = f"{key}.antennas"
        if not own:
            yield list_key, "missing. List this radio's transmit antennas, like [1] or [1, 2]."
        for antenna in own:
            if antenna > antennas:
                yield (
                    list_key,
                    f"there is no transmit antenna {antenna}: the scheme has {antennas}.",
                )
            if antenna in fed:
                yield list_key, f"transmit antenna {antenna} is listed twice."
            fed.add(antenna)
        if len(entry.gain_db) != len(own):
            yield (
                f"{key}.gain_db",
                f"expected one gain for each of its antennas ({len(own)}), "
                f"got {len(entry.gain_db)}.",
            )
    for antenna in sorted(set(range(1, antennas + 1)) - fed):
        yield (
            "transmitters",
            f"none feeds transmit antenna {antenna}. "
            f"Add [[transmitters]] with antennas = [{antenna}].",
        )


def _receivers(bench: Bench) -> Problems:
    users, receivers = bench.scheme.users, len(bench.receivers)
    if not 1 <= receivers <= users:
        yield "receivers", f"{users} users need 1 to {users} [[receivers]], got {receivers}."
    for identity in _repeated(entry.identity for entry in bench.receivers if entry.identity):
        yield "receivers", f"two have the identity {shown(identity)}. Each board needs its own."


def _radio_limits(bench: Bench) -> Problems:
    radio = bench.radio
    top_hz = (bench.experiment.hop_band_hz or (0, 0))[1]
    for key, hz in (
        ("radio.carrier_hz", radio.carrier_hz or 0),
        ("experiment.hop_band_hz", top_hz),
    ):
        if hz > MAX_CARRIER_HZ:
            yield key, f"the radios tune up to {MAX_CARRIER_HZ / 1e9:g} GHz, not {hz / 1e9:g}."
    for device, entry in _devices(bench):
        family = bench.family(entry)
        limits = family.known_limits(real=bench.backend == "lab")
        values = [("radio.sample_rate_hz", float(radio.sample_rate_hz), limits.sample_rate_hz)]
        if isinstance(entry, ReceiverEntry):
            values.append(("radio.rx_gain_db", radio.rx_gain_db, limits.rx_gain_db))
        else:
            for gain_db in entry.gain_db:
                key = "radio.tx_gain_db" if gain_db == radio.tx_gain_db else f"{device}.gain_db"
                values.append((key, gain_db, limits.tx_gain_db))
        for key, value, (low, high) in values:
            if not low <= value <= high:
                fix = (
                    f" If only the sign is wrong, write {-value:g}."
                    if low <= -value <= high
                    else ""
                )
                allowed = f"at least {low:.10g} and at most {high:.10g}"
                yield key, f"must be {allowed} for this {family.label}, got {value:.10g}.{fix}"


def _simulator(bench: Bench, antennas: int) -> Problems:
    model, receivers = bench.simulator, len(bench.receivers)
    for name, values, wanted, each in (
        ("tx_crystal_ppm", model.tx_crystal_ppm, len(bench.transmitters), "transmitting radio"),
        ("rx_crystal_ppm", model.rx_crystal_ppm, receivers, "receiver"),
        ("rx_controller_ppm", model.rx_controller_ppm, receivers, "receiver"),
    ):
        if len(values) not in (0, wanted):
            yield f"simulator.{name}", f"expected one per {each} ({wanted}), got {len(values)}."
    if model.link_gain_db and [len(row) for row in model.link_gain_db] != [antennas] * receivers:
        yield (
            "simulator.link_gain_db",
            f"expected a row per receiver ({receivers}), each with a gain per transmit antenna "
            f"({antennas}).",
        )
    if model.serial_delay_ms[0] > model.serial_delay_ms[1]:
        yield "simulator.serial_delay_ms", "give the shortest delay first, then the longest."
    for number, fault in enumerate(model.faults, 1):
        transmits = fault.kind == "underflow"
        role, count = ("transmit antenna", antennas) if transmits else ("receiver", receivers)
        if fault.node > count:
            yield (
                f"simulator.faults.{number}.node",
                f"there is no {role} {fault.node}: the bench has {count}.",
            )


def _channels(bench: Bench) -> Problems:
    path, axes = bench.simulator.channel_file or "", bench.simulator.channel_axes
    # A path that is still relative stands for an array that was given in memory.
    if os.path.isabs(path) and bench.backend != "lab" and not os.path.exists(path):
        yield "simulator.channel_file", f"there is no file {path}."
    for axis in _repeated(axes):
        yield "simulator.channel_axes", f"{axis} is given twice. Keep one."
    if antennas := bench.simulator.channel_antennas:
        key = "simulator.channel_antennas"
        if not (antennas.tx and antennas.rx and all(antennas.rx)):
            yield key, "needs both tx and rx, like {tx = [1, 2], rx = [[3, 4], [5, 6]]}."
        if len(set(map(len, antennas.rx))) > 1:
            yield f"{key}.rx", "every receiver needs the same number of modes."
        for antenna in _repeated(antennas.tx) + _repeated(itertools.chain(*antennas.rx)):
            yield key, f"antenna {antenna} is given twice. Keep one."
        if axes and not {"rx", "tx"} <= set(axes):
            yield "simulator.channel_axes", "must name rx and tx."
    elif axes and not {"rx", "tx", "modes"} <= set(axes):
        yield "simulator.channel_axes", "must name rx, tx and modes, or set channel_antennas."
    if len(last := [axis for axis in axes if axis not in ("placements", "rx", "tx", "modes")]) > 1:
        yield "simulator.channel_axes", f"names {' and '.join(last)}. Keep one."


def _room(bench: Bench, scheme: Scheme) -> Problems:
    room, key, antennas = bench.simulator.room, "simulator.room", scheme.transmit_antennas
    if not room or bench.backend == "lab":
        return
    if bench.simulator.channel_file:
        yield key, f"the channels are given too. Keep one: --set {key}= takes the room away."
    if len(room.tx_m) not in (0, antennas):
        yield (
            f"{key}.tx_m",
            f"expected a point per transmit antenna ({antennas}), got {len(room.tx_m)}. "
            "With none, they stand in a row across the room.",
        )
    modes = bench.antenna.modes or max(2, scheme.mode_count)
    corners_m = room.antennas_m(np.array(list(itertools.product((0, 1), repeat=3))), modes)
    for name, what, points in (
        ("tx_m", "a transmitter", room.transmitters_m(antennas)),
        ("rx_region_m", "a corner", room.rx_corners_m),
        ("antenna_step_m", f"the last of a receiver's {modes} antennas", corners_m[:, -1]),
    ):
        for point in np.round(points, 6):
            if (point < 0).any() or (point > room.size_m).any():
                yield (
                    f"{key}.{name}",
                    f"puts {what} at {point.tolist()}, outside the room, which runs from "
                    f"[0, 0, 0] to {list(room.size_m)} metres.",
                )
    longest_m = MAX_ECHO_SAMPLES * LIGHT_M_PER_S / bench.radio.sample_rate_hz
    if room.longest_path_m > longest_m:
        yield (
            f"{key}.size_m",
            f"its echoes travel up to {room.longest_path_m:.0f} m, and at this sample rate the "
            f"simulator follows {longest_m:.0f} m. Make it smaller, or lower radio.sample_rate_hz.",
        )


def _impairments(bench: Bench) -> Problems:
    model, receivers = bench.simulator, len(bench.receivers)
    named = [("simulator.inverted", node) for node in model.inverted]
    for number, defect in enumerate(model.rx_defects, 1):
        named.append((f"simulator.rx_defects.{number}.node", defect.node or 1))
    edge_hz = bench.radio.sample_rate_hz / 2
    for number, source in enumerate(model.interferers, 1):
        key = f"simulator.interferers.{number}"
        named.append((f"{key}.node", source.node or 1))
        if abs(source.offset_hz) + source.width_hz / 2 > edge_hz:
            yield (
                f"{key}.offset_hz",
                f"with its width, this reaches past the ±{edge_hz / 1e3:g} kHz that a receiver "
                "hears. Give the offset from the carrier, like 101e3.",
            )
        if (source.on_s is None) != (source.period_s is None):
            yield key, "bursts need both on_s and period_s. Leave both out for a steady signal."
        if source.on_s and source.period_s and source.on_s > source.period_s:
            yield f"{key}.on_s", f"a burst cannot outlast its period_s of {source.period_s:g}."
    for key, node in named:
        if node > receivers:
            yield key, f"there is no receiver {node}: the bench has {receivers}."


def _lab_addresses(bench: Bench) -> Problems:
    if bench.backend != "lab":
        return
    owners: dict[str, str] = {}
    forms = " or ".join(family.address_form for family in FAMILIES.values())
    for device, entry in _devices(bench):
        addresses = {f"{device}.uri": (entry.uri, f"the radio's address, as {forms}")}
        if isinstance(entry, ReceiverEntry):
            addresses[f"{device}.port"] = (entry.port, "the controller's serial port")
        for key, (address, wanted) in addresses.items():
            if not address or not address.strip():
                yield key, f"missing. Give {wanted}."
            elif PLACEHOLDER in address.upper():
                yield key, f"{shown(address)} is a placeholder. Give {wanted}."
            # A remote device is on a host of its own, where the same address is another device.
            elif not entry.remote:
                owner = owners.setdefault(address.strip().casefold(), key)
                if owner != key:
                    yield key, f"{shown(address)} is also {owner}. A device has one role."


def _control_link(bench: Bench) -> Problems:
    address = bench.network.coordinator
    for device, entry in _devices(bench):
        if entry.remote and bench.backend != "lab":
            yield f"{device}.remote", f'needs backend = "lab". Set it to false for {bench.backend}.'
        if entry.remote and not address:
            yield "network.coordinator", f'missing, but {device} is remote. Give "tcp://HOST:PORT".'
    if not address:
        return
    parts = re.fullmatch(r"tcp://([\w.*-]+|\[[\da-fA-F:.]+\]):([0-9]{1,5})", address)
    if PLACEHOLDER in address.upper():
        if bench.backend == "lab":
            yield (
                "network.coordinator",
                f"{shown(address)} is a placeholder. Give this host's address.",
            )
    elif not parts or not 1 <= int(parts[2]) <= 65_535:
        yield "network.coordinator", f'expected "tcp://HOST:PORT", got {shown(address)}.'
    elif not _is_loopback(parts[1]) and not bench.network.keys:
        yield (
            "network.keys",
            f"missing. Whoever reaches {address} could start a transmitter, "
            "so name the folder that holds the bench's CURVE keys.",
        )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"

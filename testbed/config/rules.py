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
from testbed.config.bench import PLACEHOLDER, Bench
from testbed.config.curves import LABELS, MAIN
from testbed.config.schema import MAX_MODES, MAX_USERS, ReceiverEntry, TransmitterEntry
from testbed.config.typed_table import fold, shown, suggestion
from testbed.errors import InputError

MAX_CARRIER_HZ = 6e9
LONGEST_NAME, LONGEST_LABEL = 40, 80

_CUSTOM_EQUALISER = re.compile(r"(\w+\.)*(?!py:)\w+:\w+(\.\w+)*")

Problems = Iterator[tuple[str, str]]
"""Keys, each with what is wrong there."""


def refuse_first(origin: str, found: Problems) -> None:
    """Raise the first problem, if there is one. Each rule may assume that the earlier ones hold."""
    if problem := next(found, None):
        raise InputError(f"{origin}: {problem[0]}: {problem[1]}")


def problems(bench: Bench, scheme: Scheme, hardware: bool) -> Problems:
    """Those of a bench with its defaults filled in. `hardware` rules do not bind a calculation."""
    yield from _lab_settings(bench)
    yield from _network_size(bench, scheme)
    yield from experiment_problems(bench)
    yield from _transmitters(bench, scheme.transmit_antennas)
    yield from _receivers(bench)
    yield from _simulator(bench, scheme.transmit_antennas)
    yield from _channels(bench)
    yield from _room(bench, scheme)
    if hardware:
        yield from _switch(bench, scheme)
        yield from _radio_limits(bench)
        yield from _lab_addresses(bench)
        yield from _control_link(bench)


def name_problems(bench: Bench) -> Problems:
    """Every curve needs a name of its own, short enough for tables."""
    taken = dict.fromkeys(LABELS, "a built-in curve")
    for number, entry in enumerate(bench.curves, 1):
        key, name = f"curves.{number}.name", entry.name
        if not name.strip():
            yield key, 'missing. Give the curve a name, like "mine".'
        if len(name) > LONGEST_NAME or not name.isprintable():
            yield key, f"must be one line of at most {LONGEST_NAME} characters."
        if fold(name) in taken:
            yield key, f"{shown(name)} is the name of {taken[fold(name)]}. Choose another."
        taken[fold(name)] = "an earlier curve"


def label_problems(bench: Bench) -> Problems:
    """Every curve needs a label of its own, short enough for figures."""
    taken = {fold(label) for name, label in LABELS.items() if name != MAIN}
    for number, label in enumerate(bench.labels):
        key = f"curves.{number}.label" if number else "scheme.label"
        if len(label) > LONGEST_LABEL:
            yield key, f"has {len(label):,} characters. Use at most {LONGEST_LABEL}."
        if fold(label) in taken and (number or bench.scheme.label):
            yield key, f"{shown(label)} is the label of another curve. Choose another."
        taken.add(fold(label))


def check_fit(bench: Bench, scheme: Scheme, main: Scheme) -> None:
    """Refuse an additional scheme that cannot run beside the `main` one."""
    if (scheme.users, scheme.transmit_antennas) != (main.users, main.transmit_antennas):
        raise InputError(
            f"it has {scheme.users} users and {scheme.transmit_antennas} transmit antennas, but "
            f"[scheme] has {main.users} and {main.transmit_antennas}. All curves share one network"
        )
    if extra := set(scheme.links) - set(main.links):
        antenna, user = min(extra)
        raise InputError(
            f"its transmit antenna {antenna + 1} sends to user {user + 1}, whose message that "
            "antenna does not have in [scheme]. All curves share one network"
        )
    # One antenna serves all curves, so a curve that added a mode would change the others' rates.
    modes = bench.antenna.modes or max(2, main.mode_count)
    stored_without_modes = bench.versions and not bench.antenna.modes
    if scheme.mode_count > modes and not stored_without_modes:
        raise InputError(
            f"it uses {scheme.mode_count} modes, but the antenna that all curves share has "
            f"{modes}. Set antenna.modes = {scheme.mode_count}"
        )


def _repeats(key: str, values: Iterable[Hashable]) -> Problems:
    for value, count in Counter(values).items():
        if count > 1:
            yield key, f"{shown(value)} is given twice."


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
    yield from _repeats("antenna.pin_levels", levels)
    if len(levels) < modes:
        yield "antenna.pin_levels", f"{subject} {modes} modes, but {len(levels)} are listed."


def experiment_problems(bench: Bench) -> Problems:
    """Those of `[experiment]` and of the curves' equalisers."""
    experiment = bench.experiment
    yield from _repeats("experiment.power_db", experiment.power_db)
    yield from _repeats("experiment.baselines", experiment.baselines)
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
    for number, entry in enumerate(bench.transmitters, 1):
        key, own = f"transmitters.{number}", entry.antennas
        if not own:
            yield f"{key}.antennas", "missing. List its transmit antennas, like [1] or [1, 2]."
        if len(entry.gain_db) != len(own):
            yield f"{key}.gain_db", f"expected one gain for each of its {len(own)} antennas."
        if max(own) > antennas:
            yield f"{key}.antennas", f"there is no transmit antenna {max(own)}, only {antennas}."
    fed = Counter(antenna for entry in bench.transmitters for antenna in entry.antennas)
    for antenna in range(1, antennas + 1):
        if fed[antenna] > 1:
            yield "transmitters", f"transmit antenna {antenna} is listed twice."
        if not fed[antenna]:
            yield "transmitters", f"none feeds transmit antenna {antenna}. List it in `antennas`."


def _receivers(bench: Bench) -> Problems:
    users, receivers = bench.scheme.users, len(bench.receivers)
    if not 1 <= receivers <= users:
        yield "receivers", f"{users} users need 1 to {users} [[receivers]], got {receivers}."
    yield from _repeats("receivers.N.identity", (e.identity for e in bench.receivers if e.identity))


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
                allowed = f"at least {low:.10g} and at most {high:.10g}"
                fix = f" If only the sign is wrong, write {-value:g}."
                fix = fix if low <= -value <= high else ""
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
    nodes = [("inverted", node, False) for node in model.inverted]
    for table in ("faults", "rx_defects", "interferers"):
        for number, entry in enumerate(getattr(model, table), 1):
            transmits = table == "faults" and entry.kind == "underflow"
            nodes.append((f"{table}.{number}.node", entry.node or 1, transmits))
    for key, node, transmits in nodes:
        role, count = ("transmit antenna", antennas) if transmits else ("receiver", receivers)
        if node > count:
            yield f"simulator.{key}", f"there is no {role} {node}: the bench has {count}."
    edge_hz = bench.radio.sample_rate_hz / 2
    for number, source in enumerate(model.interferers, 1):
        key = f"simulator.interferers.{number}"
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


def _channels(bench: Bench) -> Problems:
    path, axes = bench.simulator.channel_file or "", bench.simulator.channel_axes
    # A path that is still relative stands for an array that was given in memory.
    if os.path.isabs(path) and bench.backend != "lab" and not os.path.exists(path):
        yield "simulator.channel_file", f"there is no file {path}."
    yield from _repeats("simulator.channel_axes", axes)
    if antennas := bench.simulator.channel_antennas:
        key = "simulator.channel_antennas"
        if not (antennas.tx and antennas.rx and all(antennas.rx)):
            yield key, "needs both tx and rx, like {tx = [1, 2], rx = [[3, 4], [5, 6]]}."
        if len(set(map(len, antennas.rx))) > 1:
            yield f"{key}.rx", "every receiver needs the same number of modes."
        yield from _repeats(f"{key}.tx", antennas.tx)
        yield from _repeats(f"{key}.rx", itertools.chain(*antennas.rx))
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
            yield "network.coordinator", "this is a placeholder. Give this host's address."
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

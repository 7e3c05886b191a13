"""Runs one node on a host other than the coordinator's: the Python form of `bia node`."""

import dataclasses
import logging
from pathlib import Path

from radio.device import RadioError
from testbed.backends import radios
from testbed.config.bench import Bench
from testbed.config.overrides import Overrides
from testbed.config.own_equaliser import own_equalisers
from testbed.config.run_plan import load_plan
from testbed.errors import InputError
from testbed.protocol import keys
from testbed.protocol.link import Contact
from testbed.runtime.node_loop import joined, serve_radio


def serve_node(
    role: str, number: int, bench: str | Path | Bench, *, overrides: Overrides = ()
) -> None:
    """For one run, serve user `number`'s transmitter ("tx") or receiver `number` ("rx")."""
    if role not in ("tx", "rx"):
        raise InputError(f'a node\'s role is "tx" or "rx", not {role!r}.')
    plan = load_plan(bench, overrides)
    if role == "tx":
        names = [name for name, users in plan.transmitters.items() if number - 1 in users]
    else:
        names = [name for name in plan.receivers if name == f"receiver {number}"]
    if not names:
        raise InputError(f"{bench} has no {role} {number}. Its nodes: {', '.join(plan.nodes)}.")
    name, address = names[0], plan.bench.network.coordinator
    if not plan.entry(name).remote or address is None:
        raise InputError(
            f"{bench}: `bia run` starts {name} itself. Give its entry `remote = true`."
        )
    if role == "rx":
        own = own_equalisers(plan.bench, bench, overrides)
        plan = dataclasses.replace(plan, own_equalisers=own)
    contact = Contact(address, keys.stored_credentials(keys.key_folder(plan), keys.NODE))
    radios.check_libraries(plan, [name])
    try:
        # If this node is killed, the coordinator cannot reach its radio to silence it.
        with radios.guarded(plan, name):
            logging.getLogger("testbed").info("%s joins %s.", name, address)
            serve_radio(plan.blind, name, contact)
    except RadioError as error:
        with joined(plan, name, contact):  # reports the failure to the waiting coordinator
            raise error

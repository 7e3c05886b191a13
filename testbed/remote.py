"""A node that its user starts, on another host than the coordinator's."""

import logging
from pathlib import Path

from testbed import backend
from testbed.bench import Bench
from testbed.bench_overrides import Overrides
from testbed.errors import InputError
from testbed.node import serve_pluto
from testbed.running import load_plan


def serve_node(
    role: str, number: int, bench: str | Path | Bench, *, overrides: Overrides = ()
) -> None:
    """For one run, serve user `number`'s transmitter ("tx") or receiver `number` ("rx")."""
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
    backend.check_libraries()
    logging.getLogger("testbed").info("%s joins %s.", name, address)
    serve_pluto(plan, name, address)

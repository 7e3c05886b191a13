"""The command and the versions that produced a run."""

import datetime
import importlib.metadata
import logging
import os
import platform
import shlex
import sys
from pathlib import Path

from antenna_ctrl import protocol
from testbed.backends import radios
from testbed.config.curves import MAIN
from testbed.config.own_equaliser import equaliser_version
from testbed.config.plan import Plan

EQUALISER = "equaliser"
"""Each entry of `versions` that begins so holds the name and hash of a user's own equaliser."""

_PACKAGES = ("bia-testbed", "numpy", "scipy", "numba")
_log = logging.getLogger("testbed")


def command_line() -> str:
    """This process's command, quoted for a shell. For a Python call it is the script's."""
    program, *arguments = sys.argv or [""]
    command = shlex.join([Path(program).name or "python", *arguments])
    return os.fsencode(command).decode(errors="replace")


def now() -> str:
    """The time in UTC, as a `Part` stores it."""
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def software_versions(plan: Plan) -> dict[str, str]:
    """The versions of Python, the packages and the user's own equaliser."""
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    versions["python"] = platform.python_version()
    for curve, equaliser in plan.own_equalisers.items():
        entry = EQUALISER if curve == MAIN else f"{EQUALISER} of {curve}"
        versions[entry] = equaliser_version(equaliser)
    return versions


def driver_versions(plan: Plan) -> dict[str, str]:
    """The versions of this host's radio libraries, and of the antenna controllers' protocol.

    The controller's driver refuses firmware that speaks any other protocol.
    """
    if plan.bench.backend == "sim":
        return {}
    local = [node for node in plan.nodes if not plan.entry(node).remote]
    libraries = {"radio-libraries": radios.check_libraries(plan, local)} if local else {}
    return libraries | {"controller-protocol": str(protocol.VERSION)}


def warn_of_other_versions(earlier: dict[str, str], current: dict[str, str]) -> None:
    """Say so if a run is repeated or resumed with other code than it was measured with."""
    if changes := [
        f"{name} was {earlier[name]} and is now {version}"
        for name, version in current.items()
        if earlier.get(name, version) != version
    ]:
        _log.warning("Since the original run, %s. The results may differ.", "; ".join(changes))

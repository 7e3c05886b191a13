"""The command and the versions that produced a run."""

import contextlib
import datetime
import functools
import importlib.metadata
import logging
import os
import platform
import shlex
import subprocess
import sys
from pathlib import Path

from antenna_ctrl import protocol
from testbed import __version__
from testbed.backends import radios
from testbed.config.curves import MAIN
from testbed.config.own_equaliser import equaliser_version
from testbed.config.plan import Plan
from testbed.errors import InputError
from testbed.storage.manifest import Manifest
from testbed.storage.records import Part

EQUALISER = "equaliser"
"""Each entry of `versions` that begins so holds the name and hash of a custom equaliser."""

_PACKAGES = ("numpy", "scipy", "numba")
_DESCRIBE = "git --git-dir=.git describe --always --abbrev=40 --exclude=* --dirty=-modified"
_log = logging.getLogger("testbed")


def new_part(folder: Path, number: int, versions: dict[str, str], datatype: str = "") -> Part:
    """The record of a part that begins now. The command of a Python call is that of its script."""
    program, *arguments = sys.argv or [""]
    command = shlex.join([Path(program).name or "python", *arguments])
    return Part(
        number,
        datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        datatype,
        identity=Manifest.read(folder).identity,
        command=os.fsencode(command).decode(errors="replace"),
        versions=versions,
    )


@functools.cache
def commit(package: Path = Path(__file__).parents[1]) -> str:
    """The commit of the running code, with "-modified" if it was edited. Empty if it is unknown.

    An installed copy has the stamp that setup.py gave it. Git is never left to search the parent
    folders, since a virtual environment may lie in another project's repository.
    """
    with contextlib.suppress(OSError):
        return (package / "commit.txt").read_text().strip()
    described = subprocess.run(_DESCRIBE, shell=True, cwd=package.parent, capture_output=True)
    return described.stdout.decode().strip()


def software_versions(plan: Plan) -> dict[str, str]:
    """The versions of this package and its commit, the libraries and any custom equaliser."""
    versions = {"bia-testbed": __version__, "commit": commit() or "unknown"}
    versions |= {name: importlib.metadata.version(name) for name in _PACKAGES}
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


def check_equalisers(folder: Path, earlier: dict[str, str], current: dict[str, str]) -> None:
    """Refuse to continue with a custom equaliser whose code has changed."""
    for entry, version in earlier.items():
        if entry.startswith(EQUALISER) and current.get(entry, version) != version:
            key = "experiment.equaliser" if entry == EQUALISER else f"the {entry}"
            raise InputError(
                f"{key}: its code has changed since {folder} began with {version}, and results "
                "cannot mix two equalisers. Put the code back, or name another folder."
            )


def warn_of_other_versions(earlier: dict[str, str], current: dict[str, str]) -> None:
    """Say so if a run is repeated or resumed with other code than it was measured with."""
    if changes := [
        f"{name} was {earlier[name]} and is now {version}"
        for name, version in current.items()
        if earlier.get(name, version) != version
    ]:
        _log.warning("Since the original run, %s. The results may differ.", "; ".join(changes))

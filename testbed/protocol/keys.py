"""The CURVE keys of the control link.

Anyone who joins the link can start a transmitter, so both ends are always authenticated. A run
whose nodes are all local makes new keys in memory. Remote nodes need keys that are in a folder.
"""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import filelock
import platformdirs
import zmq
import zmq.auth

from testbed.config.plan import Plan
from testbed.errors import InputError

COORDINATOR = "coordinator"
NODE = "node"

_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
"""32 bytes in Z85."""


@dataclass(frozen=True)
class Credentials:
    """One end's key pair, and the public key by which it authenticates the other end."""

    public: bytes
    secret: bytes = field(repr=False)
    peer: bytes


def make_keys(folder: str | Path) -> Path:
    """Write a key pair for the coordinator and one for the nodes. Nothing is overwritten."""
    folder = Path(folder)
    if folder.is_file() or any(folder.glob("*.key*")):
        raise InputError(f"{folder} already holds keys, or is a file. Name another folder.")
    mask = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for role in (COORDINATOR, NODE):
            zmq.auth.create_certificates(folder, role)
    finally:
        os.umask(mask)
    return folder


def new_credentials() -> tuple[Credentials, Credentials]:
    """Credentials for a coordinator and for its nodes, which are stored nowhere."""
    coordinator, node = zmq.curve_keypair(), zmq.curve_keypair()
    return Credentials(*coordinator, peer=node[0]), Credentials(*node, peer=coordinator[0])


def stored_credentials(folder: str | Path, role: str) -> Credentials:
    """The credentials of `role` in a folder that `make_keys` wrote."""
    path = Path(folder, f"{role}.key_secret")
    public, secret = _load(path)
    if not secret or _public_of(secret) != public:
        raise InputError(f"network.keys: {path} holds no valid secret key. {_fix(path)}")
    peer, _ = _load(Path(folder, f"{NODE if role == COORDINATOR else COORDINATOR}.key"))
    return Credentials(public, secret, peer)


def key_folder(plan: Plan) -> Path:
    """`network.keys`, or else this user's own keys, which all their commands on this host share."""
    if plan.bench.network.keys:
        return Path(plan.bench.network.keys)
    folder = platformdirs.user_config_path("bia-testbed", ensure_exists=True) / "keys"
    with filelock.FileLock(folder.with_suffix(".lock")):
        return folder if folder.exists() else make_keys(folder)


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"network.keys: cannot read a key from {path}. {_fix(path)}") from error
    if not _KEY.fullmatch(public):
        raise InputError(f"network.keys: the key in {path} is damaged. {_fix(path)}")
    return public, secret


def _public_of(secret: bytes) -> bytes | None:
    try:
        return zmq.curve_public(secret)
    except (ValueError, zmq.ZMQError):
        return None


def _fix(path: Path) -> str:
    return (
        f"Make keys with `bia keys {path.parent}` on the coordinator's host, and copy them to "
        "the others."
    )

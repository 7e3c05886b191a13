"""CURVE keys for a control link that reaches beyond loopback.

Whoever reaches the link can key a transmitter, so both ends prove who they are.
"""

import os
from pathlib import Path

import zmq
import zmq.auth

from testbed.errors import InputError

COORDINATOR = "coordinator"
NODE = "node"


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


def public_key(folder: str, role: str) -> bytes:
    """The key by which the other end knows `role`."""
    return _load(Path(folder, f"{role}.key"))[0]


def use_keys(socket: "zmq.Socket[bytes]", folder: str, role: str) -> None:
    """Give a socket `role`'s own key pair."""
    path = Path(folder, f"{role}.key_secret")
    public, secret = _load(path)
    try:
        socket.curve_publickey, socket.curve_secretkey = public, secret or b""
    except zmq.ZMQError as error:
        raise InputError(f"{path} holds no valid secret key. Make keys with `bia keys`.") from error


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        return zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise InputError(
            f"network.keys: cannot read {path}. Make keys with `bia keys {path.parent}` on the "
            "coordinator's host, and copy them to the others."
        ) from error

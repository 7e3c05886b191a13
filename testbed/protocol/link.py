"""The control link over ZeroMQ: one ROUTER at the coordinator, a DEALER at each node.

These sockets queue until the peer connects, so nodes may start in any order. They have no
high-water mark, and `Delivery` retransmits after a lost connection, so nothing is dropped. Every
wait has a time-out, and closing never hangs.

Anyone who joins the link can start a transmitter, so both ends are always authenticated. A run
whose nodes are all local makes new keys in memory. Remote nodes need keys that are in a folder.
"""

import contextlib
import functools
import os
import socket
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import filelock
import platformdirs
import zmq
import zmq.auth
from msgspec import Raw
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from radio import exits
from testbed.config.plan import Plan
from testbed.errors import InputError, RunError
from testbed.protocol import messages
from testbed.protocol.messages import Envelope, Message, Order, Receipt, Report, Stop

COORDINATOR = "coordinator"
NODE = "node"

LINGER_MS = 300
MAX_MESSAGE_BYTES = 1 << 26

DEAD_CONNECTION_MS = 1000
"""A connection that is silent for this long is reopened. TCP would back off for far longer."""

MAX_DISCONNECTIONS = 3
"""This many disconnections by a running coordinator imply wrong keys. Its start may cause two."""

_COPY_KEYS = "Copy the coordinator's network.keys folder, which `bia keys` makes, to every host."
_WRONG_KEYS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_DISCONNECTED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_ZMTP_SIGNATURE = b"\xff"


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
    try:
        secret = zmq.auth.load_certificate(path)[1] or b""
        public = zmq.curve_public(secret)
        path = Path(folder, f"{NODE if role == COORDINATOR else COORDINATOR}.key")
        peer, _ = zmq.auth.load_certificate(path)
        zmq.curve_public(peer)  # This fails unless it is 32 bytes in Z85.
    except (OSError, ValueError, IndexError, zmq.ZMQError) as error:
        raise InputError(
            f"network.keys: cannot read a key from {path}. Make keys with `bia keys {folder}` on "
            "the coordinator's host, and copy them to the others."
        ) from error
    return Credentials(public, secret, peer)


def key_folder(plan: Plan) -> Path:
    """`network.keys`, or else this user's keys, which all their commands on this host share."""
    if plan.bench.network.keys:
        return Path(plan.bench.network.keys)
    folder = platformdirs.user_config_path("bia-testbed", ensure_exists=True) / "keys"
    with filelock.FileLock(folder.with_suffix(".lock")):
        return folder if folder.exists() else make_keys(folder)


def _host_and_port(address: str) -> tuple[str, str]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    return host, port


def _speaks_zmtp(address: str) -> bool:
    """Whether ZeroMQ answers there. A tunnel whose far end is down accepts, but sends nothing."""
    host, port = _host_and_port(address)
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=1) as probe:
            return probe.recv(1) == _ZMTP_SIGNATURE
    except OSError:
        return False


def _mismatch(node: str, node_protocol: int, coordinator_protocol: int) -> str:
    older = node if node_protocol < coordinator_protocol else "the coordinator"
    return (
        f"it speaks protocol {node_protocol} and the coordinator {coordinator_protocol}. "
        f"Update bia-testbed on the host of {older}."
    )


class Delivery:
    """Delivers one end's messages once and in order. `transmit` puts a send on the wire.

    ZeroMQ reconnects by itself, but drops the messages in flight. So each end numbers its sends,
    and keeps them until they are acknowledged. An end that detects a gap requests everything from
    there on (go-back-N ARQ). Every send repeats that request, so no timer is needed.
    """

    def __init__(self, transmit: Callable[[Sequence[Message], Receipt], None]) -> None:
        self._transmit = transmit
        self._unacknowledged: deque[Sequence[Message]] = deque()
        self._acknowledged = 0
        self._received = 0
        self._asked = 0
        self._answered = 0

    def send(self, batch: Sequence[Message]) -> None:
        """Send messages. An empty send takes no sequence number, but lets the peer detect a gap."""
        number = self._acknowledged + len(self._unacknowledged)
        if batch:
            self._unacknowledged.append(batch)
        self._transmit(batch, self._receipt(number))

    def take(self, receipt: Receipt, empty: bool) -> bool:
        """Process an arriving send's receipt, and return whether that send is next in sequence."""
        while self._unacknowledged and self._acknowledged < receipt.received:
            self._unacknowledged.popleft()
            self._acknowledged += 1
        if receipt.asked > self._answered:
            self._answered = receipt.asked
            for number, lost in enumerate(self._unacknowledged, self._acknowledged):
                self._transmit(lost, self._receipt(number))
        # A send that predates the peer's last retransmission reveals no new gap.
        if receipt.number > self._received and receipt.answered == self._asked:
            self._asked += 1
            self.send([])
        in_sequence = receipt.number == self._received
        self._received += in_sequence and not empty
        return in_sequence

    def _receipt(self, number: int) -> Receipt:
        return Receipt(number, self._received, self._asked, self._answered)


def _due(delivery: Delivery, envelope: Envelope) -> list[Raw]:
    """An envelope's messages if it is next in sequence. A refusal has no number, and always is."""
    receipt, sent = envelope.receipt, envelope.messages
    return sent if not receipt or delivery.take(receipt, empty=not sent) else []


@dataclass(frozen=True)
class Contact:
    """Where a node finds its coordinator, and the credentials with which it joins."""

    address: str
    credentials: Credentials


class _End:
    def __init__(self, kind: int, credentials: Credentials) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._context.socket(kind)
        self._socket.linger = LINGER_MS
        self._socket.sndhwm = self._socket.rcvhwm = 0
        self._socket.maxmsgsize = MAX_MESSAGE_BYTES
        self._socket.curve_publickey = credentials.public
        self._socket.curve_secretkey = credentials.secret
        self._monitor = self._socket.get_monitor_socket(_WRONG_KEYS | _DISCONNECTED)

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._context.destroy()

    def _failed_handshakes(self) -> int:
        """ZeroMQ's event bits for the handshakes that have failed since the last call."""
        events = 0
        while self._monitor.poll(0):
            events |= recv_monitor_message(self._monitor)["event"]
        return events

    def _arrivals(self, timeout_s: float | None) -> list[tuple[bytes, Envelope]]:
        """Each queued send and its peer, after up to `timeout_s`. None blocks for one send."""
        arrived = []
        if timeout_s is None:
            arrived.append(self._socket.recv_multipart())
        elif self._socket.poll(round(timeout_s * 1000)):
            with contextlib.suppress(zmq.Again):
                while True:
                    arrived.append(self._socket.recv_multipart(zmq.NOBLOCK))
        return [
            (sent[0], each) for sent in arrived for each in messages.unpack(Envelope, sent[-1:])
        ]


class Hub(_End):
    """The coordinator's end. `refusals` describes each peer that it has refused."""

    def __init__(self, address: str | None, credentials: Credentials, expected: list[str]) -> None:
        super().__init__(zmq.ROUTER, credentials)
        self._expected = expected
        self._peers: dict[str, bytes] = {}
        self._deliveries: dict[str, Delivery] = {}
        self._refused: set[bytes] = set()
        self._socket.router_handover = True  # a node's new connection replaces its old one
        self.refusals: list[str] = []
        self._socket.curve_server = True
        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        only_nodes = SimpleNamespace(callback=lambda _domain, key: key == credentials.peer)
        self._authenticator.configure_curve_callback("*", only_nodes)
        with exits.close_on_error(self.close):
            self._bind(address or "tcp://127.0.0.1:*")
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def receive(self, timeout_s: float) -> list[tuple[str, list[Report]]]:
        """The reports of each message from an expected node. Anything else is dropped."""
        received = []
        for peer, envelope in self._arrivals(timeout_s):
            if peer not in self._refused and self._admit(peer, envelope):
                due = _due(self._deliveries[envelope.sender], envelope)
                received.append((envelope.sender, messages.unpack(Report, due)))
        if self._failed_handshakes() & _WRONG_KEYS:
            self._note(f"A peer is refused: it does not hold this bench's keys. {_COPY_KEYS}")
        return received

    def send(self, node: str, orders: list[Order]) -> None:
        """Send orders to a node, if it has joined."""
        if node in self._peers:
            self._deliveries[node].send(orders)

    def refuse(self, node: str, reason: str) -> None:
        """Refuse a node that has joined, and free its name for another attempt."""
        self._refused.add(peer := self._peers.pop(node))
        self._send_refusal(peer, f"{node} is refused: {reason}")

    def close(self) -> None:
        self._authenticator.stop()
        super().close()

    def _bind(self, address: str) -> None:
        host, port = _host_and_port(address)
        try:
            self._socket.ipv6 = host.startswith("[")
            host = host if host.startswith("[") else socket.gethostbyname(host)
            self._socket.bind(f"tcp://{host}:{port}")
        except (zmq.ZMQError, OSError) as error:
            raise RunError(
                f"cannot listen on {address}: {error.strerror}. Set network.coordinator to a free "
                "port on an address of this host."
            ) from error

    def _admit(self, peer: bytes, envelope: Envelope) -> bool:
        name = envelope.sender
        if envelope.protocol != messages.PROTOCOL:
            reason = _mismatch(name, envelope.protocol, messages.PROTOCOL)
        elif name not in self._expected:
            reason = "the coordinator's bench has no such node. Use the same bench on every host."
        elif self._peers.get(name) == peer:
            return True
        elif name in self._peers:
            reason = "a node of that name has already joined."
        elif envelope.receipt and envelope.receipt.received:
            reason = "it was serving an earlier run. Start it again."
        else:
            self._peers[name] = peer
            self._deliveries[name] = Delivery(functools.partial(self._transmit, peer))
            return True
        self._send_refusal(peer, f"{name} is refused: {reason}")
        return False

    def _send_refusal(self, peer: bytes, reason: str) -> None:
        self._note(reason)
        self._transmit(peer, [Stop(reason)], None)

    def _transmit(self, peer: bytes, orders: Sequence[Message], receipt: Receipt | None) -> None:
        self._socket.send_multipart([peer, messages.pack(COORDINATOR, orders, receipt)])

    def _note(self, refusal: str) -> None:
        if refusal not in self.refusals[-8:]:
            self.refusals.append(refusal)


class Spoke(_End):
    """A node's end. `silent_s` is the time since the last message from the coordinator.

    Only a `remote` node uses ZeroMQ's heartbeats, which detect a half-open connection.
    """

    def __init__(
        self, address: str, credentials: Credentials, name: str, remote: bool = False
    ) -> None:
        super().__init__(zmq.DEALER, credentials)
        self._name = name
        self._address = address
        self._socket.curve_serverkey = credentials.peer
        self._socket.ipv6 = "[" in address
        self._socket.routing_id = uuid.uuid4().hex.encode()  # the same on every connection
        if remote:
            self._socket.heartbeat_ivl = DEAD_CONNECTION_MS // 4
            self._socket.heartbeat_timeout = self._socket.connect_timeout = DEAD_CONNECTION_MS
        self._socket.connect(address)
        self._delivery = Delivery(self._transmit)
        self._disconnections = 0
        self._received_at = time.monotonic()
        self.joined = False

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._received_at

    def send(self, reports: list[Report]) -> None:
        self._delivery.send(reports)

    def receive(self, timeout_s: float | None) -> list[Order]:
        """The well-formed orders that have arrived. A time-out of None blocks for one message."""
        orders: list[Order] = []
        for _, envelope in (arrivals := self._arrivals(timeout_s)):
            if envelope.protocol != messages.PROTOCOL:
                reason = _mismatch(self._name, messages.PROTOCOL, envelope.protocol)
                raise RunError(f"{self._name} is refused: {reason}")
            self._received_at, self.joined = time.monotonic(), True
            orders += messages.unpack(Order, _due(self._delivery, envelope))
        if not arrivals and self._keys_refused():
            raise RunError(
                f"{self._name} is refused by {self._address}: the keys do not match. {_COPY_KEYS}"
            )
        return orders

    def _transmit(self, reports: Sequence[Message], receipt: Receipt) -> None:
        # Sending fails only after a refused handshake, which `receive` reports.
        with contextlib.suppress(zmq.Again):
            self._socket.send(messages.pack(self._name, reports, receipt), zmq.NOBLOCK)

    def _keys_refused(self) -> bool:
        """A coordinator that cannot decrypt the handshake disconnects, as a dead tunnel does."""
        events = self._failed_handshakes()
        if self.joined:
            return False
        if events & _DISCONNECTED:
            self._disconnections = self._disconnections + 1 if _speaks_zmtp(self._address) else 0
        return bool(events & _WRONG_KEYS) or self._disconnections >= MAX_DISCONNECTIONS

"""What all virtual radios share: their sockets and threads, and the record of what they emit."""

import contextlib
import math
import select
import socket
import threading
from abc import ABC, abstractmethod
from typing import NamedTuple

LOOPBACK = "127.0.0.1"

UNLOCKED_HZ = math.inf
"""Stands for the carrier of a synthesiser that is searching for its lock after a retune."""


class Emission(NamedTuple):
    """The true state of a transmit channel that is switched on, which no host can read back."""

    channel: int
    carrier_hz: float
    gain_db: float


class LoopbackServer(ABC):
    """Serves a radio at `uri`, on loopback only. Port 0 takes a free one.

    `emissions` collects every state in which its clients have made a channel transmit.
    """

    uri: str
    emissions: set[Emission]

    def __init__(self, port: int) -> None:
        self._listener = socket.create_server((LOOPBACK, port))
        self._listener.setblocking(False)
        self.address = f"{LOOPBACK}:{self._listener.getsockname()[1]}"
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._lock = threading.Lock()
        self._stop, self._stopped = socket.socketpair()
        self._acceptor = threading.Thread(target=self._accept, name=self.address, daemon=True)
        self._acceptor.start()

    @abstractmethod
    def serve(self, client: socket.socket) -> None:
        """Serve one connection until it closes. Each runs on its own thread."""

    def drop_connections(self) -> None:
        """Disconnect every client, as unplugging does. New clients may still connect."""
        with self._lock:
            threads = list(self._clients.values())
            for client in self._clients:
                with contextlib.suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)
        for thread in threads:
            thread.join()

    def close(self) -> None:
        """Stop serving, and end the open streams. The caller must not hold `device.changed`."""
        self._stop.close()
        self._acceptor.join()
        self.drop_connections()

    def _accept(self) -> None:
        with self._listener, self._stopped:
            while self._stopped not in select.select([self._listener, self._stopped], [], [])[0]:
                try:
                    client, _ = self._listener.accept()
                except (BlockingIOError, ConnectionError):
                    continue  # The client has already disconnected.
                client.setblocking(True)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                thread = threading.Thread(target=self._serve, args=(client,), daemon=True)
                with self._lock:
                    self._clients[client] = thread
                    thread.start()

    def _serve(self, client: socket.socket) -> None:
        try:
            self.serve(client)
        finally:
            with self._lock:
                del self._clients[client]
                client.close()

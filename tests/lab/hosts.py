"""Hosts made of network namespaces. They have no name, so they end with whatever runs in them."""

import ctypes
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

CLONE_NEWNET = 0x40000000
SUBNET = "192.0.2"
"""Kept for examples, and here known only inside the namespaces."""


def _leave_the_machines_network():
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Host:
    """A namespace belongs to a thread, and to the sockets and processes that the thread makes."""

    def __init__(self, number):
        self.number, self.address = number, f"{SUBNET}.{number}"
        self._thread = ThreadPoolExecutor(1, initializer=_leave_the_machines_network)
        self.ip("link set lo up")

    def call(self, function, *arguments, **options):
        return self._thread.submit(function, *arguments, **options).result()

    def ip(self, command):
        self.call(subprocess.run, ["ip", *command.split()], check=True)

    def connect(self, other):
        """Lay a cable to another host."""
        here, there = f"to{other.number}", f"to{self.number}"
        namespace = other.call(threading.get_native_id)
        self.ip(f"link add name {here} type veth peer name {there} netns {namespace}")
        for host, end, peer in ((self, here, other), (other, there, self)):
            host.ip(f"address add {host.address} peer {peer.address} dev {end}")
            host.ip(f"link set {end} up")

    def cut(self, other):
        """Packets vanish, and neither end's connection is told."""
        self.ip(f"link set to{other.number} down")

    def close(self):
        self._thread.shutdown()

"""Carries one file per user through the scheme at once: the Python form of `bia send`."""

from testbed.commands.send.job import send
from testbed.commands.send.stream import MAX_FILE_BYTES
from testbed.commands.send.transfer import Delivery, Transfer

__all__ = ["MAX_FILE_BYTES", "Delivery", "Transfer", "send"]

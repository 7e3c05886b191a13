"""Carries one file per user through the scheme at once: the Python form of `bia send`."""

from testbed.sending.files import MAX_FILE_BYTES
from testbed.sending.job import send
from testbed.sending.transfer import Transfer

__all__ = ["MAX_FILE_BYTES", "Transfer", "send"]

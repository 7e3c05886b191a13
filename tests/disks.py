"""A disk that fills up."""

import errno
from pathlib import Path


def fill_disk(monkeypatch, name):
    """Make it fail to write any file that has this in its name."""
    opened = Path.open

    def open_unless_named(path, mode="r", *arguments, **options):
        if name in path.name and "w" in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_unless_named)

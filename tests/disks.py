"""A disk that fills up."""

import errno
from pathlib import Path


def fill_disk(monkeypatch, name):
    """Make the write of any file that has this in its name fail after its first bytes."""
    opened = Path.open

    def open_unless_named(path, mode="r", *arguments, **options):
        if name in path.name and "w" in mode:
            with opened(path, "wb") as file:
                file.write(b"cut short")
            raise OSError(errno.ENOSPC, "No space left on device")
        return opened(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_unless_named)

"""A disk that fills up."""

import contextlib
import errno

import safer


def fill_disk(monkeypatch, name):
    """Make the write of any file that has this in its name fail after its first bytes."""
    opened = safer.open

    @contextlib.contextmanager
    def open_unless_named(path, mode, **options):
        with opened(path, mode, **options) as file:
            if name in path.name:
                file.write(b"cut short" if "b" in mode else "cut short")
                raise OSError(errno.ENOSPC, "No space left on device")
            yield file

    monkeypatch.setattr(safer, "open", open_unless_named)

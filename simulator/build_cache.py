"""Builds native code on demand, into the user's cache."""

import hashlib
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs


def cached(
    name: str, sources: bytes, build: Callable[[Path], Path], error: Callable[[str], Exception]
) -> Path:
    """Return the file `name`, in a folder that holds only what these `sources` have built.

    `build` makes the file in a temporary folder and returns its path. The file is then renamed, so
    that a killed build leaves no part of it. `error` makes the exception for a failure's cause.
    """
    cache = platformdirs.user_cache_path("bia-testbed")
    path = cache / hashlib.sha256(sources).hexdigest()[:16] / name
    if not path.exists():
        from filelock import FileLock

        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(cache / "build.lock"), tempfile.TemporaryDirectory(dir=cache) as scratch:
                if not path.exists():  # Another process may have built it meanwhile.
                    build(Path(scratch)).replace(path)
        except subprocess.CalledProcessError as failure:
            lines = failure.stderr.splitlines() or [f"{failure.cmd[0]} failed"]
            cause = next((line for line in lines if "error" in line), lines[0])
            raise error(f"cannot build {name}: {cause}.") from failure
        except OSError as failure:
            advice = "XDG_CACHE_HOME must name a folder that you can write."
            raise error(f"cannot build in {path.parent} ({failure}). {advice}") from failure
    return path

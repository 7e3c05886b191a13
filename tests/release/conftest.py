"""Each `stored-RELEASE.tar.xz` holds files as that release wrote them, and is never edited.

To keep an archive small, the recordings' samples outside the scored frames are zeros.
"""

import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def unpack(tmp_path):
    """Unpacks one folder of a release's archive, or all that is not a recorded run."""

    def unpack(release, folder=None):
        with tarfile.open(Path(__file__).with_name(f"stored-{release}.tar.xz")) as archive:
            for member in archive:
                top = Path(member.name).parts[0] if member.isfile() else None
                if top and (top == folder if folder else not top.startswith("recorded")):
                    path = tmp_path / "stored" / member.name
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(archive.extractfile(member).read())
        return tmp_path / "stored" / (folder or "")

    return unpack

import contextlib

import pytest

from tests.lab.rig import Lab


@pytest.fixture
def open_lab(tmp_path):
    """Serves the devices of a bench's tables until the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda tables, **options: stack.enter_context(Lab(tmp_path, tables, **options))

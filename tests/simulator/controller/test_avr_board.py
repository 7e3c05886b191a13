"""The harness and its build. `tests/firmware` tests the firmware through them."""

import contextlib
import os
import select
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from antenna_ctrl.driver import ControllerError
from simulator.controller.avr_board import AvrBoard, built
from tests.antenna_ctrl.rig import Rig


@pytest.fixture(params=["uno", "mega"])
def rig(request):
    with contextlib.closing(Rig(AvrBoard(request.param), pin_levels=(1, 2))) as rig:
        rig.settle()
        rig.controller.play([1, 2], 80e-6)
        rig.settle()
        yield rig


@pytest.mark.needs("avr")
def test_each_edge_is_reported_in_the_interval_that_contains_it(rig):
    cycles = []
    for start in range(rig.cycle, rig.cycle + 12_800, 5):
        found = rig.board.run(start + 5).cycles
        assert all(start < cycle <= start + 5 for cycle in found)
        cycles.extend(found)
    assert list(np.diff(cycles)) == [1280] * 9


@pytest.mark.needs("avr")
def test_the_watchdog_restarts_a_hung_board(rig):
    rig.board._request(b"H", 0)  # The harness stops the firmware's timer interrupt.
    assert 0.4 < rig.until(lambda: rig.controller.boots == 2) < 0.8
    rig.settle()
    assert list(rig.edges()[1][-2:]) == [0, 1]
    rig.run(2)
    assert rig.controller.boots == 2


@pytest.mark.needs("avr")
def test_a_dead_harness_is_an_error_that_names_the_board():
    with contextlib.closing(AvrBoard("nano")) as board:
        board._process.kill()
        with pytest.raises(ControllerError, match="emulated nano: simavr ended"):
            board.run(1000)


@pytest.mark.needs("avr")
def test_the_harness_ends_with_its_parent_even_if_its_input_stays_open():
    parent = (
        "import subprocess, sys;"
        "subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE).stdout.read(1)"
    )
    command = [sys.executable, "-c", parent, built("harness"), "atmega328p", built("uno.bin")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        os.write(process.stdin.fileno(), b"R" + bytes(8))
        assert process.wait() == 0
        assert select.select([process.stderr], [], [], 30)[0]
        assert process.stderr.read() == b""


@pytest.mark.needs("avr")
def test_builds_that_race_share_one_complete_file(tmp_path, monkeypatch):
    expected = built("uno.bin").read_bytes()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "with a space"))
    with ThreadPoolExecutor() as pool:
        (path,) = set(pool.map(built, ["uno.bin"] * 2))
    assert path.read_bytes() == expected
    assert list(path.parent.iterdir()) == [path]


def test_missing_tools_give_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ControllerError, match=r"avr-gcc.*sudo apt install .*libsimavr-dev"):
        AvrBoard("uno")

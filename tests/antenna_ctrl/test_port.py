"""Real pyserial, on a pseudo-terminal."""

import contextlib
import os
import select
import subprocess
import sys
import tty
from types import SimpleNamespace

import pytest

from antenna_ctrl.driver import Controller, ControllerError, open_port
from simulator.controller.avr_board import FIRMWARE, AvrBoard
from simulator.controller.board import CLOCK_HZ
from tests.antenna_ctrl.rig import Rig

PLUTO, UNO = (0x0456, 0xB673), (0x2341, 0x0043)


@pytest.fixture
def terminal():
    far, near = os.openpty()
    tty.setraw(near)
    with open(far, "r+b", buffering=0) as far_end:
        yield far_end, os.ttyname(near)
    os.close(near)


def plug_in(monkeypatch, folder, **ports):
    """Make these the host's only serial ports, with their USB vendor and product."""
    present = [
        SimpleNamespace(device=str(folder / name), vid=vid, pid=pid)
        for name, (vid, pid) in ports.items()
    ]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: present)
    monkeypatch.setattr("antenna_ctrl.port.BY_ID", folder / "by-id")
    (folder / "by-id").mkdir()


def test_a_plutos_console_is_named_and_not_opened_by_any_of_its_names(tmp_path, monkeypatch):
    plug_in(monkeypatch, tmp_path, ttyACM0=PLUTO, ttyACM1=UNO)
    for name, device in (("usb-Pluto", "ttyACM0"), ("usb-Arduino", "ttyACM1")):
        (tmp_path / "by-id" / name).symlink_to(tmp_path / device)
    for name in ("ttyACM0", "by-id/usb-Pluto"):
        with pytest.raises(
            ControllerError,
            match=rf"receiver 1: .*{name} is a Pluto's console.*ttyACM0 \(a Pluto\), .*usb-Arduino",
        ):
            open_port(str(tmp_path / name), "receiver 1")


@pytest.mark.needs("avr")
@pytest.mark.parametrize(("usb_id", "flashed"), [(PLUTO, False), (UNO, True)])
def test_make_flash_refuses_a_plutos_console(tmp_path, usb_id, flashed):
    port = tmp_path / "ttyACM0"
    (tmp_path / "sitecustomize.py").write_text(
        "import types, serial.tools.list_ports as ports\n"
        f"found = types.SimpleNamespace(device='{port}', vid={usb_id[0]}, pid={usb_id[1]})\n"
        "ports.comports = lambda: [found]\n"
    )
    (tmp_path / "avrdude").write_text("#!/bin/sh\necho written\n")
    (tmp_path / "avrdude").chmod(0o755)
    paths = {"PYTHONPATH": f"{tmp_path}:{FIRMWARE.parent}", "PATH": f"{tmp_path}:{os.defpath}"}
    command = ["make", "-sC", FIRMWARE, "flash", f"PORT={port}", f"PYTHON={sys.executable}"]
    command += ["--assume-old=build/uno.hex"]
    done = subprocess.run(command, capture_output=True, text=True, env=paths)
    assert (done.returncode == 0, "written" in done.stdout) == (flashed, flashed), done.stderr
    assert ("is a Pluto's console" in done.stderr) != flashed


def test_a_missing_port_lists_those_present_and_the_usual_causes(tmp_path, monkeypatch):
    plug_in(monkeypatch, tmp_path, ttyUSB1=UNO, ttyACM0=UNO)
    with pytest.raises(
        ControllerError,
        match=r"receiver 2: .*gone: No such file.*/ttyACM0, .*/ttyUSB1.*brltty.*dialout",
    ):
        open_port(str(tmp_path / "gone"), "receiver 2")


def test_a_port_cannot_serve_two_receivers(terminal):
    _, path = terminal
    with open_port(path, "receiver 1"), pytest.raises(ControllerError, match=r"2: .* is in use"):
        open_port(path, "receiver 2")


def test_an_unplugged_port_names_the_receiver(terminal):
    far_end, path = terminal
    with contextlib.closing(Controller(open_port(path, "receiver 2"), "receiver 2")) as controller:
        controller.poll(0.0)
        far_end.close()
        with pytest.raises(ControllerError, match=f"receiver 2: {path} failed"):
            controller.poll(0.1)


def test_a_full_output_buffer_does_not_hang_the_driver(terminal):
    _, path = terminal
    with open_port(path, "receiver 2") as port:
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(port.fileno(), b"x")
        controller = Controller(port, "receiver 2")
        with pytest.raises(ControllerError, match="no answer"):
            for step in range(40):
                controller.poll(step / 10)


@pytest.mark.needs("avr")
@pytest.mark.parametrize(("arguments", "identity"), [([], "old"), (["NAME=Bo's 2"], "Bo's 2")])
def test_make_identity_shows_or_sets_it_and_leaves_the_pin_levels(terminal, arguments, identity):
    far_end, path = terminal
    board = AvrBoard("uno", "old")
    complementary = Rig(board, pin_levels=(1, 2))
    complementary.settle()
    cycle = complementary.cycle
    command = ["make", "-sC", FIRMWARE, "identity", f"PORT={path}", f"PYTHON={sys.executable}"]
    environment = os.environ | {"NAME": "the host", "MAKEFLAGS": ""}
    with subprocess.Popen([*command, *arguments], stdout=subprocess.PIPE, env=environment) as make:
        while make.poll() is None:
            if select.select([far_end], [], [], 0.01)[0]:
                board.feed(far_end.read(1000))
            cycle += CLOCK_HZ // 100
            far_end.write(board.run(cycle).sent)
        assert make.stdout.read().decode() == f"{path} is {identity!r}\n"
    board.reset(0.01)
    assert board.run(cycle + CLOCK_HZ // 10).levels[-1] == 1
    board.close()

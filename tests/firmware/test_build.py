"""The Makefile's targets."""

import os
import subprocess

import pytest

from simulator.controller.avr_board import FIRMWARE, built

pytestmark = pytest.mark.needs("avr")


def make(*arguments):
    return subprocess.run(
        ["make", "-sC", FIRMWARE, *arguments],
        capture_output=True,
        text=True,
        env=os.environ | {"MAKEFLAGS": "", "PORT": ""},
    )


def test_the_core_passes_its_unit_tests_and_fuzzing_under_sanitizers(tmp_path):
    result = make("test", f"BUILD={tmp_path}")
    assert result.stdout == "core: passed\nfuzz: passed\n", result.stderr


def test_the_uno_keeps_a_quarter_of_its_ram_for_the_stack():
    sizes = subprocess.run(["avr-size", built("uno.elf")], capture_output=True, check=True)
    _, data, bss = map(int, sizes.stdout.splitlines()[1].split()[:3])
    assert data + bss <= 2048 * 3 // 4


def test_the_nano_runs_the_unos_binary():
    assert built("nano.bin").read_bytes() == built("uno.bin").read_bytes()


@pytest.mark.parametrize(
    ("board", "options"), [("uno", "-p atmega328p -c arduino"), ("mega", "-p atmega2560 -c wiring")]
)
def test_flash_speaks_to_each_boards_bootloader(board, options):
    commands = make("--dry-run", "flash", "PORT=/dev/ttyTEST", f"BOARD={board}").stdout
    assert f"avrdude {options}" in commands
    assert f'-P "/dev/ttyTEST" -U flash:w:build/{board}.hex:i' in commands


@pytest.mark.parametrize(
    ("arguments", "fix"), [(["flash"], "PORT=/dev/"), (["BOARD=due"], "Choose one of")]
)
def test_a_bad_command_line_gives_the_fix(arguments, fix):
    result = make("--dry-run", *arguments)
    assert result.returncode
    assert fix in result.stderr

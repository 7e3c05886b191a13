"""What all tests share: their seeds, and the system tools that some need.

A test must pass with any random data. BIA_TEST_SEED=1, 2, … runs the tests with other seeds.
"""

import ctypes.util
import functools
import gc
import os
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

RESEEDED = bool(int(os.environ.get("BIA_TEST_SEED") or 0))
if RESEEDED:
    _HOOK = Path(__file__).parent / "reseed"
    _PATH = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    if str(_HOOK) not in _PATH:  # a worker of pytest-xdist ran the hook at its start
        runpy.run_path(str(_HOOK / "sitecustomize.py"))
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(_HOOK), *_PATH]))

settings.register_profile("seeded", derandomize=not RESEEDED, deadline=None, database=None)
settings.load_profile("seeded")

# Whatever a test does, SoapySDR finds none of this machine's modules: they search for radios.
os.environ.update(SOAPY_SDR_ROOT=os.devnull, SOAPY_SDR_PLUGIN_PATH=os.devnull)


def _succeeds(*command):
    found = shutil.which(command[0])
    return bool(found) and subprocess.run(command, capture_output=True).returncode == 0


@functools.cache
def _have(tool):
    return {
        "libiio": lambda: bool(ctypes.util.find_library("iio") and shutil.which("iio_info")),
        "soapy": lambda: _succeeds("c++", "--version") and _succeeds("pkg-config", "SoapySDR"),
        "avr": lambda: _succeeds("avr-gcc", "--version") and _succeeds("pkg-config", "simavr"),
        "netns": lambda: _succeeds("ip", "-V") and _succeeds("unshare", "--net", "true"),
        "chromium": lambda: bool(shutil.which("chromium")),
    }[tool]()


def _leave_out(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and CI leaves nothing out")
    pytest.skip(reason)


def pytest_collection_finish():
    """Spares the garbage collector the libraries' objects, as the `bia` command does."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_logfinish():
    """Collects a test's recent garbage, whose warnings would otherwise fail a later test."""
    gc.collect(1)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Many tests wait for devices and time-outs, so one more worker keeps the cores busy."""
    return len(os.sched_getaffinity(0)) + 1


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        for tool in mark.args:
            if not _have(tool):
                _leave_out(f"{tool} is missing")


@pytest.fixture
def own_seeds(monkeypatch):
    """Ignores BIA_TEST_SEED, for a test that needs the very draws of a stored file or of a seed."""
    monkeypatch.delenv("BIA_TEST_SEED", raising=False)


@pytest.fixture
def measured_data():
    """The folder of measured channels, which is kept beside the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured channels are not beside the project")
    return folder

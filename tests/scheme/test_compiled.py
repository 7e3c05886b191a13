import dis
import inspect
import os
import subprocess
import sys

import pytest

import simulator.air.medium  # noqa: F401
import testbed.nodes.decoding  # noqa: F401
from scheme.compiled import KERNELS

KERNEL = """
from constants import SIZE
from scheme.compiled import compiled_twin_of

@compiled_twin_of(lambda: None, SIZE)
def total(size):
    return size + 100
"""


def test_a_cached_kernel_follows_a_constant_of_another_module(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    code = "from kernel import total; print(total(), len(total.run.func.stats.cache_hits))"
    for size, hits in (64, 0), (32, 1):
        (tmp_path / "constants.py").write_text(f"SIZE = {size}")
        said = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True)
        assert said.split() == [str(size + 100), str(hits)]


def globals_read(code):
    names = {op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"}
    return names.union(*map(globals_read, filter(inspect.iscode, code.co_consts)))


def test_no_kernel_freezes_an_imported_constant_into_its_cache():
    assert KERNELS
    for loop in (kernel.loop for kernel in KERNELS):
        module = compile(inspect.getsource(inspect.getmodule(loop)), "", "exec")
        imported = {op.argval for op in dis.get_instructions(module) if op.opname == "IMPORT_FROM"}
        assert not imported & globals_read(loop.__code__), loop.__name__


TWO_KERNELS = """
from scheme.compiled import compiled_twin_of

@compiled_twin_of(lambda: None)
def one():
    return 1

@compiled_twin_of(lambda: None)
def two():
    return 2
"""


@pytest.mark.parametrize("obstacle", ["no writable folder", "a full disk"])
def test_kernels_run_without_their_cache(tmp_path, obstacle):
    (tmp_path / "kernels.py").write_text(TWO_KERNELS)
    code = "from kernels import one, two; print(one() + two())"
    if obstacle == "a full disk":
        code = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); {code}"
    else:
        for name in ("cache", "__pycache__"):  # A file in a folder's place stops even root.
            (tmp_path / name).touch()
    folders = dict.fromkeys(["NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME"], str(tmp_path / "cache"))
    command = [sys.executable, "-B", "-c", code]
    assert subprocess.check_output(command, cwd=tmp_path, env=os.environ | folders) == b"3\n"

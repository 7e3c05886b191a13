import os
import subprocess
import sys

KERNEL = """
import constants
from constants import PILOTS
from scheme.compiled import compiled_twin_of

@compiled_twin_of(lambda: None)
def total():
    return PILOTS[0] + constants.SIZE + 100
"""


def test_no_edit_leaves_a_stale_kernel_even_if_it_keeps_the_files_size_and_time(tmp_path):
    (tmp_path / "constants.py").write_text("import numpy\nPILOTS = numpy.array([7])\nSIZE = 64")
    (tmp_path / "kernel.py").write_text(KERNEL)

    def total_and_cache_hits():
        code = "from kernel import total; print(total(), len(total.run.stats.cache_hits))"
        said = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path)
        return tuple(map(int, said.split()))

    assert [total_and_cache_hits() for _ in range(2)] == [(171, 0), (171, 1)]
    for file, old, new, expected in [
        ("constants.py", "[7]", "[8]", 172),
        ("constants.py", "64", "32", 140),
        ("kernel.py", "100", "200", 240),
    ]:
        path = tmp_path / file
        before = path.stat()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert total_and_cache_hits() == (expected, 0)


TWO_KERNELS = """
from scheme.compiled import compiled_twin_of

@compiled_twin_of(lambda: None)
def one():
    return 1

@compiled_twin_of(lambda: None)
def two():
    return 2
"""


def warnings_of_two_kernels(folder, first="pass", **environment):
    """Runs both kernels in a new interpreter, after the statement `first`."""
    code = f"{first}; from kernels import one, two; print(one() + two())"
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | environment
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.stdout == "3\n", done.stderr
    return done.stderr.splitlines()


def test_kernels_run_without_a_writable_cache_folder_and_say_so_once(tmp_path):
    (tmp_path / "kernels.py").write_text(TWO_KERNELS)
    for name in ("cache", "__pycache__"):  # A file in a folder's place stops even root.
        (tmp_path / name).touch()
    home = str(tmp_path / "cache")
    (warning,) = warnings_of_two_kernels(tmp_path, HOME=home, XDG_CACHE_HOME=home)
    assert "NUMBA_CACHE_DIR" in warning


def test_kernels_run_with_a_full_cache_disk_and_name_its_path_once(tmp_path):
    (tmp_path / "kernels.py").write_text(TWO_KERNELS)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    (warning,) = warnings_of_two_kernels(tmp_path, limit)
    assert str(tmp_path / "cache") in warning


def test_a_damaged_cache_is_reported_once_and_then_repaired(tmp_path):
    (tmp_path / "kernels.py").write_text(TWO_KERNELS)
    assert not warnings_of_two_kernels(tmp_path)
    for index in (tmp_path / "cache").rglob("*.nbi"):
        index.write_bytes(b"")
    (warning,) = warnings_of_two_kernels(tmp_path)
    assert "damaged" in warning
    assert not warnings_of_two_kernels(tmp_path)

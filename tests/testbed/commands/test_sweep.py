"""Sweeps on local workers and on a Dask cluster on loopback, with workers killed on the way."""

import contextlib
import csv
import json
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import testbed
from scheme import paired
from testbed.cli import bia
from testbed.commands.run import run
from testbed.commands.sweep import sweep, workers
from testbed.config.scheme_file import scheme_json
from testbed.errors import InputError, RunError
from testbed.report.run import load_run
from testbed.runtime.workers import ONE_THREAD
from tests.processes import lives

NAME = "=1+1 <b>$\\nope{$"
TINY = {
    "name": NAME,
    "experiment.placements": 1,
    "experiment.frames_per_point": 1,
    "experiment.power_db": [-20, 0],
    "experiment.baselines": ["tdma"],
    "experiment.choose_modes": False,
}
# Locking takes more than 0.1 s of air, and a slot at 60 MS/s is too short for the controller.
VARY = ["radio.sample_rate_hz=1000000,60000000", "sync.lock_timeout_s=10,0.1,9,8"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def workers_of(pid):
    children = psutil.Process(pid).children()
    return [c for c in children if lives(c) and "--process-name" in c.cmdline()]


@contextlib.contextmanager
def listening(react=lambda line: None):
    """The sweep's progress lines. `react` sees each one while the sweep waits."""
    lines, log, handler = [], logging.getLogger("testbed"), logging.Handler()
    handler.emit = lambda record: (lines.append(record.getMessage()), react(lines[-1]))
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield lines
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Overrides that name a scheme file and a channel file."""
    folder = tmp_path_factory.mktemp("files")
    (folder / "pair.json").write_text(scheme_json(paired(2)))
    h = np.random.default_rng(0).normal(size=(1, 2, 2, 2, 2)) @ [1, 1j]
    np.savez(folder / "room.npz", h=h / np.sqrt(2))
    paths = {"scheme.file": folder / "pair.json", "simulator.channel_file": folder / "room.npz"}
    return TINY | paths


@pytest.fixture(scope="module")
def swept(tmp_path_factory, files):
    """A local sweep whose worker is killed in the middle of its second point, and its log."""

    def kill(line):
        if line.startswith("[1/"):
            (worker,) = workers_of(os.getpid())
            worker.kill()

    with pytest.MonkeyPatch.context() as patch, listening(kill) as lines:
        patch.setattr(workers, "cores", lambda: 1)
        return sweep("sim-ideal", VARY, tmp_path_factory.mktemp("sweep"), overrides=files), lines


def test_a_killed_workers_point_is_run_again_and_no_worker_is_left(swept):
    done, lines = swept
    assert "The worker on point 2 died. Running that point again." in lines
    assert not any("died" in (row["error"] or "") for row in done.rows)
    assert not workers_of(os.getpid())


def test_a_point_is_the_run_of_the_same_bench(swept, files, tmp_path):
    done, overrides = swept[0], files | {"sync.lock_timeout_s": 9}
    alone = run("sim-ideal", tmp_path, overrides=overrides, processes=False, report=False)
    kept = load_run(done.folder / "points" / "0003")
    assert kept.summary == alone.summary
    sources = json.loads((kept.folder / "manifest.json").read_text())["sources"]
    assert sources["given-channels.npz"] == str(files["simulator.channel_file"])
    assert done.rows[2]["bia_dof"] == alone.summary["curves"]["bia"]["dof"]
    assert done.rows[2]["bia_dof"] == pytest.approx(1, abs=0.05)


def test_failed_and_invalid_points_are_reported_while_the_others_finish(swept):
    done, lines = swept
    assert [row["point"] for row in done.rows if row["bia_dof"]] == [1, 3, 4]
    assert done.failed == 5
    assert "lock" in done.rows[1]["error"] and "--resume" not in done.rows[1]["error"]
    assert f"Point 2 failed: {done.rows[1]['error']}" in done.describe()
    assert "Points 5, 6, 7, 8 failed" in done.describe()
    assert sum("cannot run" in line for line in lines) == 4


def test_the_table_and_the_plot_are_on_disk_and_names_stay_text(swept):
    done = swept[0]
    with (done.folder / "sweep.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["bench"] for row in rows} == {"'" + NAME}
    assert rows[4]["error"].startswith("'=1+1")
    assert float(rows[0]["bia_dof"]) == done.rows[0]["bia_dof"]
    assert (done.folder / "sweep.txt").read_text() == done.describe() + "\n"
    assert (done.folder / "sweep.pdf").read_bytes().startswith(b"%PDF")
    assert (done.folder / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_puts_each_dof_at_its_value_and_leaves_gaps(swept):
    done = swept[0]
    drawn = [line.get_xydata() for line in done.figure().axes[0].lines]
    expected = [[1e6, done.rows[0]["bia_dof"]], [6e7, np.nan]]
    assert any(np.array_equal(points, expected, equal_nan=True) for points in drawn)


def test_resume_runs_only_what_is_missing(swept, files, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 1)
    folder = shutil.copytree(swept[0].folder, tmp_path / "copy")
    (folder / "points/0001/summary.json").write_text('{"form')
    (folder / "points/0003/results.jsonl").write_text("damaged\n")
    with listening() as lines:
        again = sweep("sim-ideal", VARY, folder, overrides=files, resume=True)
    assert [line.split()[2] for line in lines if line.startswith("[")] == ["2", "3"]
    assert again.rows == swept[0].rows
    assert json.loads((folder / "points/0001/summary.json").read_text())["complete"]


def test_a_stored_sweep_loads_with_its_failed_points_and_draws_its_figures(swept, tmp_path):
    assert testbed.load_sweep(swept[0].folder).rows == swept[0].rows
    arguments = ["figures", str(swept[0].folder), "--out", str(tmp_path), "--format", "svg"]
    bia.main(arguments, standalone_mode=False)
    assert {path.stem for path in tmp_path.glob("*.svg")} >= {"sweep", "dof", "sum-rate", "gain"}


def test_another_grid_bench_or_file_is_refused_and_so_is_overwriting(swept, files, tmp_path):
    folder = swept[0].folder
    np.savez(tmp_path / "room.npz", h=np.full((1, 2, 2, 2), 1j))
    with pytest.raises(InputError, match="another grid"):
        sweep("sim-ideal", VARY[:1], folder, overrides=files, resume=True)
    for change in ({"seed": 2}, {"simulator.channel_file": tmp_path / "room.npz"}):
        with pytest.raises(InputError, match="another bench"):
            sweep("sim-ideal", VARY, folder, overrides=files | change, resume=True)
    with pytest.raises(InputError, match="--resume"):
        sweep("sim-ideal", VARY, folder, overrides=files)


def test_a_bundled_bench_resumes_with_its_stored_values_but_not_its_code(tmp_path, monkeypatch):
    started = []

    def interrupt(pool, jobs):
        started.append(jobs)
        raise KeyboardInterrupt

    monkeypatch.setattr("testbed.commands.sweep.outcomes", interrupt)
    begun = {"frame.training_combs": 1, "frame.duration_ms": 10.0}
    for options in ({"overrides": begun}, {"resume": True}):
        with pytest.raises(KeyboardInterrupt):
            sweep("sim-four-antennas", ["seed=1"], tmp_path / "out", **options)
    assert started[0][1].manifest == started[1][1].manifest

    with pytest.raises(KeyboardInterrupt):
        sweep("sim-ideal", ["seed=1"], tmp_path / "own", equaliser="operator:neg")
    with pytest.raises(InputError, match=r"add --set 'experiment\.equaliser=operator:neg'"):
        sweep("sim-ideal", ["seed=1"], tmp_path / "own", resume=True)

    entry = {"curves.1.name": "mine"}
    with pytest.raises(KeyboardInterrupt):
        named = entry | {"curves.1.equaliser": "operator:neg"}
        sweep("sim-ideal", ["seed=1"], tmp_path / "curve", overrides=named)
    for overrides in ({}, entry):
        with pytest.raises(InputError, match="another bench"):
            sweep("sim-ideal", ["seed=1"], tmp_path / "curve", overrides=overrides, resume=True)


def test_a_point_that_kills_every_worker_fails_in_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "run_job", lambda *job: os._exit(1))
    done = sweep("sim-ideal", {"name": ["$\\nope{$ 实验"]}, tmp_path)
    assert done.failed == 1 and f"died {workers.ATTEMPTS} times" in done.describe()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_a_script_that_has_no_main_guard(tmp_path, ending):
    (tmp_path / "script.py").write_text(
        "import signal\n"
        "from testbed import sweep\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "sweep('sim-ideal', {'experiment.placements': [5000]}, 'out')\n"
    )
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as parent:
        try:
            wait_for(lambda: list(tmp_path.glob("out/.scratch/*/run")))
            (worker,) = workers_of(parent.pid)
            assert worker.environ().items() >= ONE_THREAD.items()
            with pytest.raises(InputError, match="still going"):
                sweep("sim-ideal", {"experiment.placements": [5000]}, tmp_path / "out", resume=True)
            parent.send_signal(ending)
            said = parent.communicate(timeout=120)[1]
        finally:
            parent.kill()
    assert wait_for(lambda: not lives(worker))
    assert ("--out out --resume" in said) == (ending == signal.SIGINT)


@pytest.fixture
def dask(tmp_path):
    """A scheduler's address, and its two worker processes by their folders."""
    processes = {}

    def start(name, *arguments):
        (tmp_path / name).mkdir()
        shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes[tmp_path / name] = subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *shared],
            cwd=tmp_path / name,
            env=os.environ | ONE_THREAD | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path / name)},
            stderr=subprocess.DEVNULL,
        )

    def address():
        with contextlib.suppress(OSError, ValueError):
            return json.loads((tmp_path / "scheduler" / "at.json").read_text())["address"]

    try:
        start("scheduler", "scheduler", "--port", "0", "--scheduler-file", "at.json")
        for name in ("first", "second"):
            start(name, "worker", wait_for(address), "--nthreads", "1", "--no-nanny")
        yield address(), processes
    finally:
        for process in processes.values():
            process.kill()
            process.wait()


def test_dask_gives_the_same_numbers_without_our_files_and_with_a_worker_killed(
    swept, files, dask, tmp_path
):
    address, processes = dask
    home = files["scheme.file"].parent

    def hide_files(line):
        if line.startswith("Running"):
            home.rename(tmp_path / "hidden")

    def kill_a_busy_worker():
        busy = wait_for(lambda: [f for f in processes if list(f.glob("*/*/bia-point-*/run"))])
        processes[busy[0]].kill()
        return processes[busy[0]].wait()

    try:
        with ThreadPoolExecutor(1) as pool, listening(hide_files):
            killed = pool.submit(kill_a_busy_worker)
            done = sweep("sim-ideal", VARY, tmp_path / "out", overrides=files, scheduler=address)
    finally:
        (tmp_path / "hidden").rename(home)
    assert killed.result() == -signal.SIGKILL
    assert done.rows == swept[0].rows

    given = {
        "overrides": files,
        "calculate": True,
        "curves": {"mine": (lambda k: paired(k), "sic")},
    }
    there = sweep("sim-ideal", ["seed=1"], tmp_path / "there", scheduler=address, **given)
    alone = testbed.calculate(
        tmp_path / "there/points/0001/bench.toml", tmp_path / "alone", report=False
    )
    assert there.rows[0]["mine_gain"] == alone.summary["curves"]["mine"]["gain"]["ratio"]


def test_an_unreachable_scheduler_is_named_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_S", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(RunError, match=f"no answer from a Dask scheduler at {address}"):
            sweep("sim-ideal", ["seed=1"], tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def test_without_dask_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(RunError, match=r"pip install .*\[dask\]"):
        sweep("sim-ideal", ["seed=1"], tmp_path / "out", scheduler="tcp://127.0.0.1:1")

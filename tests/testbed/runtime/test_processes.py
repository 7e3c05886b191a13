"""`bia run` as separate processes, and every way in which one can end."""

import json
import os
import pty
import resource
import signal
import subprocess
import sys
import time

import psutil
import pytest

import testbed
from tests.benches import BIA, BIA_WITHOUT_REPORT, bia
from tests.processes import lives, nodes_of

SMALL = [
    "scheme.users=2",
    "experiment.power_db=[-20, 0]",
    "experiment.baselines=['tdma']",
    "experiment.choose_modes=false",
]


def arguments(out, placements):
    settings = [*SMALL, f"experiment.placements={placements}"]
    return ["run", "sim-ideal", "--out", str(out), *(f"--set={s}" for s in settings)]


def placed(out):
    path = out / "results.jsonl"
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    return [r["placement"] for r in map(json.loads, lines) if r["record"] == "Placed"]


@pytest.fixture
def going(tmp_path, victim, ending):
    """A run that has finished a placement, and its children by name.

    One run that is interrupted and one whose node fails go on to draw their reports.
    """
    program = BIA if ending == signal.SIGINT or victim == "receiver 1" else BIA_WITHOUT_REPORT
    command = [*program, *arguments(tmp_path, 8), "--set=experiment.frames_per_point=8"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            while not placed(tmp_path):
                assert run.poll() is None, run.stderr.read()
                time.sleep(0.02)
            yield run, nodes_of(run.pid)
        finally:
            run.kill()


def test_separate_processes_give_the_same_numbers_as_one(tmp_path):
    overrides = {"experiment.placements": 2, "experiment.power_db": [-30, -10]}
    overrides["simulator.controller_boot_s"] = 0.2
    apart, together = (
        testbed.run("sim-pluto", tmp_path / str(p), overrides=overrides, processes=p, report=False)
        for p in (True, False)
    )
    assert apart.summary["curves"] == together.summary["curves"]
    assert apart.summary["curves"]["bia"]["dof"] > 1


def test_a_run_shows_progress_and_a_table_and_is_never_overwritten(tmp_path):
    done = bia(*arguments(tmp_path, 5))
    assert done.returncode == 0, done.stderr
    assert "placement 5 of 5" in done.stderr
    assert "\x1b" not in done.stderr + done.stdout
    assert "sim-ideal (simulated)" in done.stdout
    assert {"bench.toml", "summary.json", "report.html"} <= set(os.listdir(tmp_path))
    summary = (tmp_path / "summary.json").read_bytes()
    assert f"{json.loads(summary)['curves']['bia']['dof']:.2f}" in done.stdout

    again = bia(*arguments(tmp_path, 5))
    assert again.returncode == 2
    assert "never overwritten" in again.stderr
    assert (tmp_path / "summary.json").read_bytes() == summary


def test_a_terminal_gets_each_nodes_lock_sinr_and_lost_frames(tmp_path):
    ours, theirs = pty.openpty()
    environment = {name: os.environ.get(name, "") for name in ("PATH", "PYTHONPATH")}
    environment |= {"TERM": "xterm", "COLUMNS": "100"}
    command = [*BIA_WITHOUT_REPORT, *arguments(tmp_path, 6)]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as run:
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):  # which is how a terminal says that it has closed
            while True:
                shown += os.read(ours, 4096)
    os.close(ours)
    assert run.returncode == 0
    for words in (b"transmitter 2", b"antenna locked", b" dB", b"lost frames", b"\x1b["):
        assert words in shown


@pytest.mark.parametrize(
    ("victim", "ending", "said"),
    [
        ("coordinator", signal.SIGINT, "interrupted"),
        ("coordinator", signal.SIGTERM, "ended by SIGTERM"),
        ("coordinator", signal.SIGKILL, None),
        ("transmitter 2", signal.SIGKILL, "transmitter 2 was killed by SIGKILL"),
        ("receiver 1", signal.SIGKILL, "receiver 1 was killed by SIGKILL"),
        ("the air", signal.SIGKILL, "the air was killed by SIGKILL"),
    ],
)
def test_any_ending_leaves_no_process_and_resume_completes_the_run(
    going, tmp_path, victim, ending, said
):
    run, children = going
    assert len(children) == 5
    everyone = psutil.Process(run.pid).children(recursive=True)
    children.get(victim, run).send_signal(ending)
    output, errors = run.communicate(timeout=60)  # the children share these pipes
    psutil.wait_procs(everyone, timeout=1)
    assert not any(map(lives, everyone))
    kept = placed(tmp_path)
    if said:
        assert (run.returncode, output) == (1, "")
        assert said in errors and "--resume" in errors and "Traceback" not in errors
    loaded = testbed.load_run(tmp_path)
    assert 1 <= loaded.summary["placements"] == len(kept) < 8
    assert not loaded.summary["complete"]

    resumed = testbed.run(tmp_path, resume=True, processes=False, report=False)
    assert resumed.summary["complete"]
    assert placed(tmp_path) == list(range(8))
    assert (resumed.rates["bia"][: len(kept)] == loaded.rates["bia"]).all()
    assert resumed.summary["curves"]["bia"]["dof"] == pytest.approx(1, abs=0.03)


def test_a_full_disk_ends_the_run_and_resume_completes_it(tmp_path):
    overrides = [*SMALL, "experiment.placements=1"]
    testbed.run("sim-ideal", tmp_path / "one", overrides=overrides, processes=False, report=False)
    room = 2 * (tmp_path / "one" / "results.jsonl").stat().st_size

    def shrink_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    out = tmp_path / "run"
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}  # Python would keep a truncated file.
    cut = bia(*arguments(out, 12), preexec_fn=shrink_disk, env=env)
    assert cut.returncode == 1
    assert "cannot write" in cut.stderr and "Traceback" not in cut.stderr
    assert 1 <= len(placed(out)) < 12
    assert bia("run", out, "--resume").returncode == 0
    assert placed(out) == list(range(12))


def test_resume_refuses_another_experiment(tmp_path):
    overrides = [*SMALL, "experiment.placements=1"]
    testbed.run("sim-ideal", tmp_path, overrides=overrides, processes=False, report=False)
    with pytest.raises(testbed.InputError, match="another seed"):
        testbed.run("sim-ideal", tmp_path, overrides=overrides, seed=2, resume=True)


def test_a_run_that_cannot_lock_exits_with_one_and_prints_no_dof(tmp_path):
    settings = ["--set=sync.closed_loop=false", "--set=experiment.placements=1"]
    done = bia("run", "sim-pluto", "--out", tmp_path, *settings, program=BIA_WITHOUT_REPORT)
    assert (done.returncode, done.stdout) == (1, "")
    assert "the clocks did not lock" in done.stderr.splitlines()[-1]


def test_a_wrong_key_is_refused_before_anything_starts(tmp_path):
    (tmp_path / "mine.toml").write_text("[experiment]\nplacments = 3\n")
    done = bia("run", "mine.toml", cwd=tmp_path)
    assert done.returncode == 2
    assert all(word in done.stderr for word in ("mine.toml", "placments", "placements"))
    assert os.listdir(tmp_path) == ["mine.toml"]


def test_a_kill_during_the_first_compilation_leaves_no_process_to_finish_it(tmp_path):
    cache = tmp_path / "cache"
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    with subprocess.Popen([*BIA, *arguments(tmp_path / "run", 1)], env=env) as run:
        try:
            while not (children := psutil.Process(run.pid).children()):
                assert run.poll() is None
                time.sleep(0.02)
            compiled = set(cache.rglob("*.nbi"))
        finally:
            run.kill()
    while any(map(lives, children)):
        time.sleep(0.02)
    assert len(set(cache.rglob("*.nbi")) - compiled) <= 1


def test_windows_is_refused_in_one_line():
    code = "import signal; del signal.SIGHUP; from testbed.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "Linux" in line and "WSL 2" in line

import os
import tracemalloc

import numpy as np
import pytest

from benchmarks.links import AT_30_DB, measured_then_sent
from testbed.commands.send import send
from testbed.commands.send.stream import MAX_FILE_BYTES, Incoming, deliver
from testbed.errors import InputError, RunError
from tests.benches import bia


def make_files(folder, *sizes):
    paths = [folder / f"file{n + 1}.bin" for n in range(len(sizes))]
    for n, (path, size) in enumerate(zip(paths, sizes, strict=True)):
        path.write_bytes(np.random.default_rng(n).bytes(size))
    return paths


def arrived_whole(paths, out):
    found = {path.name: path.read_bytes() for path in out.iterdir()}
    return found == {path.name: path.read_bytes() for path in paths}


def send_ideal(paths, out, overrides=None):
    overrides = {"simulator.snr_db": 40, **(overrides or {})}
    return send("sim-ideal", paths, out, overrides=overrides, processes=False)


def test_four_files_cross_sim_pluto_byte_for_byte(tmp_path):
    paths = make_files(tmp_path, 100_000, 0, 31_415, 1)
    transfer = send("sim-pluto", paths, tmp_path / "out", processes=False)
    assert arrived_whole(paths, tmp_path / "out")
    assert transfer.sizes_bytes == (100_000, 0, 31_415, 1)
    assert list(transfer.curves) == ["bia", "tdma", "ofdma", "tin"]
    assert "partly those of the search" in transfer.describe()


def test_links_carry_half_of_the_rate_that_a_run_measures_on_every_curve():
    overrides = AT_30_DB | {"experiment.baselines": ["tdma", "ofdma"], "simulator.snr_db": 30}
    net_bit_per_s, transfer = measured_then_sent("sim-pluto", overrides, 60_000, seed=2)
    for name, curve in transfer.curves.items():
        assert 0.5 < curve.net_goodput_bit_per_s / net_bit_per_s[name] < 0.85


def test_at_the_top_of_the_ladder_goodput_follows_the_streams_and_says_so(tmp_path, caplog):
    paths = make_files(tmp_path, *[200_000] * 4)
    with caplog.at_level("INFO", "testbed"):
        transfer = send_ideal(paths, tmp_path / "out", {"simulator.snr_db": 70})
    speedup = transfer.curves["tdma"].air_s / transfer.air_s
    assert 1.25 <= speedup < 1.4
    assert speedup == pytest.approx(transfer.gain_over_rival, rel=0.05)
    # 4/3 symbols a slot on 48 subcarriers, eight bits each, a slot every 80 µs.
    assert 0.65 < transfer.goodput_bit_per_s / (4 / 3 * 48 * 8 / 80e-6) < 1
    assert transfer.modulation == "256qam"
    assert "That ceiling favours" in transfer.describe()
    assert "Delivered of the slowest file: bia " in caplog.text


def test_a_file_crosses_a_link_that_is_no_stronger_than_its_noise(tmp_path):
    np.save(tmp_path / "room.npy", np.broadcast_to([[1, -1], [1, 1j], [1, -1j]], (1, 3, 3, 2)))
    overrides = {"scheme.users": 3, "simulator.channel_file": tmp_path / "room.npy"}
    paths = make_files(tmp_path, 2000)
    transfer = send_ideal(paths, tmp_path / "out", overrides | {"experiment.power_db": [-42]})
    assert arrived_whole(paths, tmp_path / "out")
    assert transfer.modulation == "bpsk"


def test_the_command_carries_fewer_files_than_users(tmp_path):
    paths = make_files(tmp_path, 500, 300)
    done = bia("send", "sim-ideal", *paths, "--out", tmp_path / "out", "--set", "scheme.users=3")
    assert done.returncode == 0, done.stderr
    assert arrived_whole(paths, tmp_path / "out")
    assert "simulated" in done.stdout
    assert "× TDMA's" in done.stdout


def test_fewer_receivers_take_the_files_in_turns(tmp_path):
    paths = make_files(tmp_path, 900, 800, 700)
    transfer = send_ideal(paths, tmp_path / "out", {"scheme.users": 3, "receivers": [{}, {}]})
    assert arrived_whole(paths, tmp_path / "out")
    assert "2 passes" in transfer.describe()


def test_blocks_lost_to_a_gap_are_sent_again_and_cost_air_time(tmp_path):
    paths = make_files(tmp_path, *[150_000] * 3)  # two seconds of air, from the lock on
    fault = {"kind": "overflow", "at_s": 2.0, "duration_s": 0.05}
    keys = {"scheme.users": 3, "experiment.baselines": ["tdma"]}
    clean = send_ideal(paths, tmp_path / "clean", keys)
    broken = send_ideal(paths, tmp_path / "out", keys | {"simulator.faults": [fault]})
    assert arrived_whole(paths, tmp_path / "out")
    assert broken.air_s >= clean.air_s + fault["duration_s"] / 2  # every other frame is TDMA's


def test_a_poor_link_ends_in_an_error_that_names_its_user_and_in_no_file(tmp_path):
    gains_db = [[0, 0, 0], [0, -45, 0], [0, 0, 0]]
    overrides = {"scheme.users": 3, "simulator.link_gain_db": gains_db}
    with pytest.raises(RunError, match="too poor for user 2:"):
        send_ideal(make_files(tmp_path, 10, 10, 10), tmp_path / "out", overrides)
    assert not (tmp_path / "out").exists()


def test_the_files_arrive_even_if_tdma_cannot_carry_them(tmp_path):
    gains = np.random.default_rng(1).standard_normal((1, 3, 3, 4)).view(complex)
    gains[0, 0, 0, 0] = 0  # user 1's own link, in the one mode that TDMA uses
    np.savez(tmp_path / "room.npz", h=gains)
    paths = make_files(tmp_path, 1000)
    overrides = {"scheme.users": 3, "simulator.channel_file": tmp_path / "room.npz"}
    transfer = send_ideal(paths, tmp_path / "out", overrides | {"experiment.choose_modes": False})
    assert arrived_whole(paths, tmp_path / "out")
    assert transfer.curves["tdma"].air_s is None
    assert "TDMA did not finish" in transfer.describe()


def test_memory_does_not_grow_with_the_files_or_the_curves(tmp_path, monkeypatch):
    def stop(plan, coordinator, processes):
        raise RunError(tracemalloc.get_traced_memory()[0])

    def held_bytes(size):
        paths = make_files(tmp_path, *[size] * 4)
        tracemalloc.start()
        try:
            with pytest.raises(RunError) as stopped:
                send_ideal(paths, tmp_path / "out")
        finally:
            tracemalloc.stop()
        return stopped.value.args[0]

    monkeypatch.setattr("testbed.commands.send.drive", stop)
    assert held_bytes(500_000) + 2_000_000 > held_bytes(5_000_000)


def test_a_file_with_a_wrong_hash_is_not_written(tmp_path, monkeypatch):
    take = Incoming.take
    monkeypatch.setattr(Incoming, "take", lambda self, block: take(self, block.replace(b"?", b"!")))
    with pytest.raises(RunError, match="user 1 arrived with a wrong SHA-256"):
        send_ideal(make_files(tmp_path, 5000), tmp_path / "out", {"scheme.users": 3})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("names", "out", "message"),
    [
        ([], "out", "1 to 4 files"),
        (["a"] * 5, "out", "1 to 4 files"),
        (["a", "folder/a"], "out", "two files are named a"),
        (["a"], "folder", "never overwritten"),
        (["a"], "a/out", "not a folder"),
        (["absent"], "out", "cannot read it"),
        (["folder"], "out", "not a plain file"),
        (["pipe"], "out", "not a plain file"),
        (["large"], "out", "limit of 10 MB"),
    ],
)
def test_bad_files_are_refused_before_anything_starts(tmp_path, names, out, message):
    (tmp_path / "folder").mkdir()
    for name in ("a", "folder/a", "large"):
        (tmp_path / name).touch()
    os.truncate(tmp_path / "large", MAX_FILE_BYTES + 1)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=message):
        send_ideal([tmp_path / name for name in names], tmp_path / out)
    assert not (tmp_path / "out").exists()


def test_a_file_that_appears_during_a_transfer_is_kept(tmp_path):
    (tmp_path / "a").write_bytes(b"theirs")
    with pytest.raises(RunError, match="not overwritten"):
        deliver(tmp_path / "a", b"ours")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"theirs"]


def test_a_transfer_that_cannot_lock_gets_a_runs_diagnosis(tmp_path):
    overrides = {"scheme.users": 2, "simulator.inverted": [2], "sync.lock_timeout_s": 1}
    with pytest.raises(RunError, match="No file arrived") as failure:
        send_ideal(make_files(tmp_path, 100), tmp_path / "out", overrides)
    assert [(f.code, f.nodes) for f in failure.value.findings] == [("inverted", ("receiver 2",))]


def test_a_transfer_says_that_it_did_not_use_the_users_own_equaliser(tmp_path):
    overrides = {"experiment.equaliser": "mine:equalise", "scheme.users": 2}
    transfer = send_ideal(make_files(tmp_path, 10), tmp_path / "out", overrides)
    assert "ZF decoded the files in place of mine:equalise" in transfer.describe()

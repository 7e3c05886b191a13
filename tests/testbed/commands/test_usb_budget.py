"""The USB budget, at 4 bytes a sample and channel. These benches are read, never opened."""

import pytest
import tomli_w

from testbed.commands.doctor.devices import check_usb
from testbed.config.run_plan import load_plan
from tests.lab.rig import lab_tables


@pytest.fixture
def budget(tmp_path):
    def budget(transmitters, receivers, uri="ip:127.0.0.1:{n}", remote=(), rate_hz=1_000_000):
        network = {"coordinator": "tcp://127.0.0.1:5555"}
        radio = {"sample_rate_hz": rate_hz}
        tables = lab_tables(
            transmitters, receivers, network=network, radio=radio, frame={"symbols_per_slot": 2}
        )
        for n, entry in enumerate(tables["transmitters"] + tables["receivers"], 1):
            entry |= {"uri": uri.format(n=n, bus=1 + n % 2), "remote": n in remote}
            entry |= {"port": str(tmp_path / str(n))} if "identity" in entry else {}
        (path := tmp_path / "lab.toml").write_text(tomli_w.dumps(tables))
        return [(f.outcome.value, "".join(f.nodes), f.observed) for f in check_usb(load_plan(path))]

    return budget


SINGLE = ([1], [2], [3], [4])


def test_a_dual_channel_pluto_counts_twice(budget):
    assert budget(([1, 2], [3, 4]), 1) == [("ok", "", "3 Pluto(s) on this host stream 20 MB/s.")]


def test_eight_plutos_are_too_many_for_one_hub_but_not_for_two_buses_or_hosts(budget):
    assert budget(SINGLE, 4) == [("warn", "", "8 Pluto(s) on this host stream 32 MB/s.")]
    halves = [("ok", "", f"4 Pluto(s) on bus {bus} stream 16 MB/s.") for bus in (2, 1)]
    assert budget(SINGLE, 4, uri="usb:{bus}.{n}.5") == halves
    assert [outcome for outcome, _, _ in budget(SINGLE, 4, remote=(7, 8))] == ["ok"]


def test_one_pluto_beyond_its_specified_rate_is_named_even_if_it_is_remote(budget):
    warning = "transmitter 1+2: it streams 24 MB/s, and a Pluto is specified for 16."
    found = budget(([1, 2],), 1, remote=(1,), rate_hz=3_000_000)
    assert [finding for finding in found if finding[0] == "warn"] == [
        ("warn", "transmitter 1+2", warning)
    ]

"""CURVE keys, and whom the control link lets in with them. All on loopback."""

import contextlib
import shutil
import stat

import pytest
import zmq

from testbed.config.run_plan import load_plan
from testbed.errors import InputError, RunError
from testbed.protocol import messages
from testbed.protocol.link import (
    COORDINATOR,
    NODE,
    Hub,
    Spoke,
    key_folder,
    make_keys,
    stored_credentials,
)
from testbed.protocol.messages import Follow, Hello
from tests.benches import bia
from tests.simulator.pluto_rig import eventually

NAME = "transmitter 1"
HELLO = Hello({})


@pytest.fixture
def keys(tmp_path):
    return make_keys(tmp_path / "keys")


@pytest.fixture
def hub(keys):
    with contextlib.closing(Hub(None, stored_credentials(keys, COORDINATOR), [NAME])) as hub:
        yield hub


def spoke(hub, folder, name=NAME):
    link = Spoke(hub.address, stored_credentials(folder, NODE), name)
    link.send([HELLO])
    return contextlib.closing(link)


def test_the_command_writes_keys_that_only_their_owner_can_read_and_never_overwrites(tmp_path):
    assert bia("keys", cwd=tmp_path).returncode == 0
    written = {path: path.read_bytes() for path in (tmp_path / "keys").iterdir()}
    assert {path.name for path in written} == {
        f"{role}.{kind}" for role in ("coordinator", "node") for kind in ("key", "key_secret")
    }
    assert {stat.S_IMODE(path.stat().st_mode) for path in written} == {0o600}

    again = bia("keys", cwd=tmp_path)
    assert (again.returncode, "already holds keys" in again.stderr) == (2, True)
    assert {path: path.read_bytes() for path in written} == written


def test_a_node_joins_without_the_coordinators_secret(hub, keys, tmp_path):
    copy = shutil.copytree(keys, tmp_path / "copy")
    (copy / "coordinator.key_secret").unlink()
    with spoke(hub, copy) as node:
        assert eventually(lambda: hub.receive(0.01)) == [(NAME, [HELLO])]
        hub.send(NAME, [Follow(True)])
        assert eventually(lambda: node.receive(0.01)) == [Follow(True)]
    assert hub.refusals == []


def refused():
    return pytest.raises(RunError, match=f"{NAME} is refused by .*keys do not match. Copy")


@pytest.mark.parametrize("held", ["other keys", "the coordinator's public key"])
def test_a_peer_without_the_node_key_is_refused_and_both_ends_say_so(hub, keys, tmp_path, held):
    other, received = make_keys(tmp_path / "other"), []
    if held == "the coordinator's public key":
        shutil.copy(keys / "coordinator.key", other)
    with spoke(hub, other) as node:
        with refused():
            eventually(lambda: node.receive(0.01))
        eventually(lambda: received.extend(hub.receive(0.01)) or hub.refusals)
    assert received == []
    assert "does not hold this bench's keys" in hub.refusals[0]


def test_a_peer_without_any_keys_reaches_nothing(hub):
    with zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger = 0
        with peer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as disconnections:
            peer.connect(hub.address)
            with contextlib.suppress(zmq.Again):
                peer.send(messages.pack(NAME, [HELLO]), zmq.NOBLOCK)
            assert disconnections.poll(30_000)
            peer.disable_monitor()
    assert hub.receive(0.1) == []


def test_a_bench_without_keys_uses_those_that_only_its_user_can_read(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    plan = load_plan("sim-ideal")
    folder = key_folder(plan)
    first = stored_credentials(folder, NODE)
    assert folder.is_relative_to(tmp_path) and stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert stored_credentials(key_folder(plan), COORDINATOR).peer == first.public


def test_a_name_that_the_bench_lacks_or_that_is_taken_is_refused(hub, keys):
    with spoke(hub, keys):
        eventually(lambda: hub.receive(0.01))
        for name, reason in ((NAME, "already joined"), ("receiver 9", "no such node")):
            with spoke(hub, keys, name) as node:
                (stop,) = eventually(lambda node=node: hub.receive(0.01) or node.receive(0.01))
            assert isinstance(stop, messages.Stop)
            assert stop.reason.startswith(f"{name} is refused") and reason in stop.reason


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_text(""),
    "binary": lambda path: path.write_bytes(bytes(range(256))),
    "cut short": lambda path: path.write_text(path.read_text().rstrip()[:-9]),
    "no value": lambda path: path.write_text("curve\n    public-key\n"),
}


@pytest.mark.parametrize("file", ["coordinator.key_secret", "node.key"])
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_key_file_is_named_with_the_fix(keys, file, damage):
    damage(keys / file)
    with pytest.raises(InputError, match=rf"network\.keys: .*{file}.*`bia keys"):
        stored_credentials(keys, COORDINATOR)

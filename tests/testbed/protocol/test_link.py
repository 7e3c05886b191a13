"""The control link under late starts, time-outs, lost connections and other releases."""

import contextlib

import msgspec
import pytest
import zmq

from testbed.errors import RunError
from testbed.protocol import messages
from testbed.protocol.link import Hub, Spoke, new_credentials
from testbed.protocol.messages import Hello, Move, Recorded, Stop
from tests.loopback import Tunnel, free_address
from tests.simulator.pluto_rig import eventually

OURS, THEIRS = new_credentials()


def raw_node(context):
    """A socket that has the nodes' keys."""
    socket = context.socket(zmq.DEALER)
    socket.curve_publickey, socket.curve_secretkey = THEIRS.public, THEIRS.secret
    socket.curve_serverkey = THEIRS.peer
    return socket


def reports_until(hub, count):
    arrived = []
    while len(arrived) < count:
        sends = hub.receive(30)
        assert sends
        arrived += [report for _, reports in sends for report in reports]
    return arrived


@contextlib.contextmanager
def linked():
    with (
        contextlib.closing(Hub(None, OURS, ["node"])) as hub,
        contextlib.closing(Spoke(hub.address, THEIRS, "node")) as spoke,
    ):
        spoke.send([Hello({})])
        reports_until(hub, 1)
        yield hub, spoke


def test_the_link_binds_to_loopback_by_default():
    with linked() as (hub, _):
        assert hub.address.startswith("tcp://127.0.0.1:")


def test_a_node_that_starts_before_the_coordinator_loses_no_message():
    address = free_address()
    with contextlib.closing(Spoke(address, THEIRS, "node")) as spoke:
        spoke.send([Hello({}, "first")])
        assert spoke.receive(0.2) == []
        with contextlib.closing(Hub(address, OURS, ["node"])) as hub:
            assert reports_until(hub, 1) == [Hello({}, "first")]


def test_both_ends_keep_working_after_a_time_out():
    with linked() as (hub, spoke):
        assert hub.receive(0.01) == []
        assert spoke.receive(0.01) == []
        spoke.send([Move(1)])
        hub.send("node", [Move(2)])
        assert reports_until(hub, 1) == [Move(1)]
        assert spoke.receive(30) == [Move(2)]


def test_closing_returns_with_messages_queued_for_a_dead_peer():
    spoke = Spoke(free_address(), THEIRS, "node")
    spoke.send([Hello({})])
    spoke.close()  # an endless linger would never return
    assert spoke._context.closed


def test_a_slow_coordinator_loses_nothing():
    sent = [Recorded(n.to_bytes(4) * 1000, False) for n in range(10_000)]  # ZeroMQ keeps 1,000
    with linked() as (hub, spoke):
        for report in sent:
            spoke.send([report])
        assert reports_until(hub, len(sent)) == sent


def test_junk_on_the_socket_is_dropped_and_the_link_goes_on():
    with linked() as (hub, spoke), zmq.Context() as context, raw_node(context) as stranger:
        stranger.connect(hub.address)
        stranger.send_multipart([b"", b"\xc1junk"])
        stranger.send(messages.pack("nobody", [Move(9)]))
        while not hub.refusals:
            assert hub.receive(30) == []
        spoke.send([Move(1)])
        assert reports_until(hub, 1) == [Move(1)]


@pytest.mark.parametrize(("protocol", "older"), [(2, "node"), (99, "the coordinator")])
def test_a_node_of_another_release_is_told_which_side_to_update(protocol, older):
    fix = f"Update bia-testbed on the host of {older}."
    with linked() as (hub, _), zmq.Context() as context, raw_node(context) as node:
        node.connect(hub.address)
        node.send(msgspec.msgpack.encode([protocol, "node", [["Hello", {}, "", None]]]))
        while not hub.refusals:
            assert hub.receive(30) == []
        assert node.poll(30_000)
        _, _, ((order, reason),), *_ = msgspec.msgpack.decode(node.recv_multipart()[-1])
    assert order == "Stop" and reason.endswith(fix) and hub.refusals == [reason]


@pytest.mark.parametrize(("protocol", "older"), [(2, "the coordinator"), (99, "node")])
def test_a_node_says_which_side_to_update_whatever_the_coordinator_says(protocol, older):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as coordinator:
        coordinator.curve_secretkey, coordinator.curve_server = OURS.secret, True
        address = f"tcp://127.0.0.1:{coordinator.bind_to_random_port('tcp://127.0.0.1')}"
        with contextlib.closing(Spoke(address, THEIRS, "node")) as spoke:
            spoke.send([Hello({})])
            assert coordinator.poll(30_000)
            peer, sent = coordinator.recv_multipart()
            assert msgspec.msgpack.decode(sent)[:2] == [messages.PROTOCOL, "node"]
            refusal = [protocol, "the coordinator", [["Stop", "Install the same version."]]]
            coordinator.send_multipart([peer, msgspec.msgpack.encode(refusal)])
            with pytest.raises(RunError, match=f"Update bia-testbed on the host of {older}"):
                spoke.receive(30)


def test_a_node_rejoins_after_a_cut_and_no_message_is_lost_or_repeated():
    with (
        contextlib.closing(Hub(None, OURS, ["node"])) as hub,
        contextlib.closing(Tunnel(hub.address)) as tunnel,
        contextlib.closing(Spoke(tunnel.address, THEIRS, "node", remote=True)) as spoke,
    ):
        reports, orders = [], []

        def exchange(*said):
            spoke.send(list(said))
            reports.extend(report for _, sent in hub.receive(0.01) for report in sent)
            hub.send("node", list(said))
            orders.extend(spoke.receive(0.01))

        eventually(lambda: exchange() or spoke.joined)
        said = [Move(n) for n in range(9)]
        for n, message in enumerate(said):
            if n == 3:
                tunnel.swallowing = True
            if n == 6:
                eventually(lambda: exchange() or tunnel.turned_away)  # it gave the connection up
                tunnel.restore()
            exchange(message)
        eventually(lambda: exchange() or min(len(reports), len(orders)) >= len(said))
        assert reports == orders == said
        assert tunnel.swallowed and hub.refusals == []


def test_a_tunnel_that_accepts_and_closes_is_tried_until_the_coordinator_is_there():
    address = free_address()
    with (
        contextlib.closing(Tunnel(address)) as tunnel,
        contextlib.closing(Spoke(tunnel.address, THEIRS, "node", remote=True)) as spoke,
    ):
        spoke.send([Hello({})])
        eventually(lambda: spoke.receive(0.01) or tunnel.turned_away > 8)
        with contextlib.closing(Hub(address, OURS, ["node"])) as hub:
            sends = eventually(lambda: spoke.receive(0.01) or hub.receive(0.01))
            assert (sends, hub.refusals) == ([("node", [Hello({})])], [])


def test_a_node_of_a_run_that_has_ended_is_refused_by_the_next():
    address = free_address()
    with contextlib.closing(Spoke(address, THEIRS, "node")) as spoke:
        with contextlib.closing(Hub(address, OURS, ["node"])) as hub:
            spoke.send([Hello({})])
            reports_until(hub, 1)
            hub.send("node", [Move(1)])
            assert spoke.receive(30) == [Move(1)]
        with contextlib.closing(Hub(address, OURS, ["node"])) as hub:
            orders = eventually(lambda: spoke.send([]) or hub.receive(0.01) or spoke.receive(0.01))
    assert orders[0] == Stop("node is refused: it was serving an earlier run. Start it again.")

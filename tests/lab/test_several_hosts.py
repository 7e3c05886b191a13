"""`bia node` on other hosts, and whom the coordinator turns away."""

import contextlib
import sys

import pytest

from testbed.protocol import messages
from testbed.protocol.link import make_keys
from tests.lab.hosts import Host
from tests.lab.rig import BRIEF, ENDLESS, assert_aligned, lab_tables

pytestmark = pytest.mark.needs("libiio", "avr", "netns")

NEXT_PROTOCOL = [
    sys.executable,
    "-c",
    "from testbed import cli; from testbed.protocol import messages; "
    "messages.PROTOCOL += 1; cli.main()",
]


@pytest.fixture
def hosts():
    """The coordinator's, and two more that each have a cable to it."""
    with contextlib.ExitStack() as stack:
        main, *others = (stack.enter_context(contextlib.closing(Host(n))) for n in (1, 2, 3))
        for other in others:
            main.connect(other)
        yield main, *others


@pytest.fixture
def spread(hosts, open_lab, tmp_path):
    """Opens a lab whose two transmitters and one receiver are each on a host of their own."""

    def spread(transmitters, experiment, **network):
        network |= {"coordinator": f"tcp://{hosts[0].address}:5555"}
        network |= {"keys": str(make_keys(tmp_path / "keys"))}
        lab = open_lab(lab_tables(transmitters, experiment=experiment, network=network))
        for name, host in zip(lab.entries, hosts, strict=True):
            host.call(lab.plug_in_again, name)
            lab.entries[name]["remote"] = host is not hosts[0]
        return lab

    return spread


def test_nodes_on_three_hosts_align_once_strangers_have_been_refused(hosts, spread, tmp_path):
    main, second, third = hosts
    lab = spread(([1, 2], [3, 4]), BRIEF)
    bench = lab.bench()
    receiver = third.call(lab.start, "node", "rx", 1, bench)
    run = main.call(lab.run)

    def refused(*arguments, **options):
        return second.call(lab.start, "node", "tx", 3, bench, *arguments, **options).ends(1)

    complaint = refused("--set", f"network.keys={make_keys(tmp_path / 'other')}")
    assert "transmitter 3+4 is refused" in complaint and "the keys do not match" in complaint
    run.until(lambda: "A peer is refused: it does not hold this bench's keys" in run.stderr)

    reason = "transmitter 3+4 is refused: its bench differs in radio."
    assert reason in refused("--set", "radio.carrier_hz=916e6")
    run.until(lambda: reason in run.stderr)

    ours = messages.PROTOCOL
    reason = (
        f"transmitter 3+4 is refused: it speaks protocol {ours + 1} and the coordinator {ours}."
    )
    assert reason in refused(program=NEXT_PROTOCOL)
    run.until(lambda: reason in run.stderr)
    assert lab.ever_keyed() == []

    transmitter = second.call(lab.start, "node", "tx", 3, bench)
    for command in (run, transmitter, receiver):
        command.ends(0)
    assert_aligned(lab)
    assert lab.unsafe() == []


def test_a_cut_link_ends_the_run_with_every_transmitter_silent(hosts, spread):
    main, second, third = hosts
    lab = spread(([1], [2]), ENDLESS, deadline_s=5)
    lab.tables["sync"] = {"lock_timeout_s": 60}  # so that the deadline is what ends it
    transmitter = second.call(lab.start, "node", "tx", 2, lab.bench())
    receiver = third.call(lab.start, "node", "rx", 1, lab.bench())
    run = lab.measuring(main.call(lab.run))
    main.cut(second)

    assert "transmitter 2: no message from the coordinator" in transmitter.ends(1)
    assert "no message from transmitter 2" in run.ends(1)
    assert "the coordinator ended the run" in receiver.ends(1)
    assert lab.unsafe() == []

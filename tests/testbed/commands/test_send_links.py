"""Links and loads over a stand-in for the air: symbols in white noise, acknowledged late."""

from collections import deque
from io import BytesIO

import numpy as np
import pytest

from radio.frame.blocks import demodulate, modulate
from radio.frame.ladder import LADDER
from testbed.commands.send import Delivery, Transfer
from testbed.commands.send.link import SETTLED_FRAMES, CurveProgress, FileLink, FileLoad, RateSearch
from testbed.commands.send.stream import Incoming, Outgoing, write_stream
from testbed.config.run_plan import load_plan
from testbed.control.frame_acceptance import FrameStatus
from testbed.protocol.messages import FrameReport
from tests.radio.frames import gaussian

CURVES = {curve.name: curve for curve in load_plan("sim-pluto").curves}
SYMBOLS = 1536
ENDLESS = write_stream(bytes(1_000_000), BytesIO())


def best_bits(snr_db):
    """Of the fastest rate that has a decibel to spare."""
    return max(rate.bits for rate in LADDER if rate.needs_db + 1 <= snr_db)


def delivered_bits(snr_db, delay=5, sinr=1.0):
    """Per symbol, in each of the frames, whose SNRs are `snr_db`."""
    rng, link, in_flight = np.random.default_rng(0), FileLink(ENDLESS, SYMBOLS), deque()
    totals = [0]
    for noise in 10 ** (-np.asarray(snr_db) / 20):
        sent = link.next_payload()
        symbols = modulate(0, (SYMBOLS,), sent.mcs, sent.blocks)
        symbols += gaussian(rng, SYMBOLS) * noise / np.sqrt(sinr)
        in_flight.append((sent.mcs, demodulate(0, symbols, sinr / noise**2, sent.mcs)))
        if len(in_flight) > delay:
            link.take(*in_flight.popleft(), valid=True)
            totals.append(link.outgoing.delivered_bytes)
    return 8 * np.diff(totals) / SYMBOLS


@pytest.mark.parametrize("snr_db", [1, 6, 12.5, 19, 25.5, 35])
def test_a_link_finds_its_rate_within_three_round_trips(snr_db):
    """Even that rate, known beforehand, would lose a tenth to headers and failed blocks."""
    assert delivered_bits([snr_db] * 80)[15:].mean() > 0.85 * 0.9 * best_bits(snr_db)


def test_a_link_below_its_noise_still_carries():
    assert delivered_bits([-5] * 80)[30:].mean() > 0.5 * best_bits(-5)


@pytest.mark.parametrize(("before_db", "after_db"), [(25.5, 13.5), (13.5, 25.5)])
def test_a_link_follows_a_step_of_its_channel(before_db, after_db):
    bits = delivered_bits([before_db] * 60 + [after_db] * 140)
    assert bits[-40:].mean() > 0.8 * best_bits(after_db)


def test_a_link_with_dead_subcarriers_keeps_a_strong_code_on_a_dense_constellation():
    sinr = np.where(np.arange(SYMBOLS) % 12 == 0, 1e-6, 1.0)
    assert delivered_bits([35] * 150, sinr=sinr)[-60:].mean() > 0.75 * 8 * 2 / 3


def test_losses_that_strike_every_rate_alike_do_not_drag_the_rate_down():
    rng, search, chosen = np.random.default_rng(1), RateSearch(SYMBOLS), []
    for _ in range(200):
        rungs = search.choose()
        search.learn(rungs, [LADDER[n].needs_db < 19 and rng.random() > 0.25 for n in rungs])
        chosen += [LADDER[n].bits for n in rungs]
    assert np.median(chosen) == best_bits(19)


def test_lost_frames_count_as_air_time_but_neither_lower_the_rate_nor_condemn_the_link():
    link, untouched = FileLink(ENDLESS, SYMBOLS), FileLink(ENDLESS, SYMBOLS)
    for _ in range(100):
        link.take((5, 5), (b"", b""), valid=False)
    assert (link.frames, link.too_poor) == (100, False)
    assert link.next_payload() == untouched.next_payload()


@pytest.mark.parametrize("size", [0, 1, 9, 10, 11, 5000])
def test_a_file_is_joined_from_blocks_of_any_length_and_only_when_whole(size):
    rng = np.random.default_rng(size)
    content = rng.bytes(size)
    outgoing, incoming = Outgoing(write_stream(content, BytesIO())), Incoming(BytesIO())
    while outgoing.missing:
        assert incoming.content() is None or not any(content[-1:])
        rooms = rng.integers(40, size=3).tolist()
        blocks = [outgoing.next_block(room).ljust(room, b"\0") for room in rooms]
        assert [len(block) for block in blocks] == rooms
        for block in blocks[:0:-1] * 2:  # one is lost, and the others come twice and out of order
            incoming.take(block)
            outgoing.acknowledge(block)
    assert (incoming.content(), outgoing.delivered_bytes) == (content, size)


def carry(contents, reach_db, lost=()):
    """Each curve's blocks come through if they need less than its users' `reach_db`."""
    progress = [
        CurveProgress(
            CURVES[curve],
            {
                user: FileLink(write_stream(content, BytesIO()), SYMBOLS)
                for user, content in enumerate(contents)
            },
        )
        for curve in reach_db
    ]
    load, in_flight, number = FileLoad(progress, range(len(contents)), 4), deque(), 0
    while not load.finished():
        status = None
        if assigned := load.assign(number):
            reaches = list(reach_db.values())[number % len(reach_db)]
            got = [
                [b * (LADDER[n].needs_db < db) for n, b in zip(sent.mcs, sent.blocks, strict=True)]
                for sent, db in zip(assigned.payloads, reaches, strict=False)
            ]
            reports = [FrameReport(number, 1, "", [], [], [], None, blocks=b) for b in got]
            status = (
                FrameStatus(number, "gap")
                if number in lost
                else FrameStatus(number, "", "", reports)
            )
        in_flight.append(status and (assigned, status))
        if len(in_flight) > 6 and (due := in_flight.popleft()):
            load.settle(*due)
        number += 1
    return {each.name: each for each in progress}


def test_air_time_counts_retransmissions_but_no_frame_after_the_last_needed_one():
    assert carry([b"x"], {"bia": [40]})["bia"].frames == 1
    assert carry([b"x"], {"bia": [40]}, lost=(0, 1))["bia"].frames == 3


def test_goodput_is_that_of_the_time_in_which_all_users_have_data():
    size = 300_000
    each = carry([bytes(size), bytes(size), b""], {"bia": [26, 13.5, 26]})["bia"]
    delivery = Delivery.of([each], frame_s=0.01)
    fast, slow, empty = delivery.user_goodput_bit_per_s
    assert (fast, empty) == (pytest.approx(8 * size / delivery.busy_s), 0)
    assert 0.88 < fast / (7 * SYMBOLS / 0.01) < 1
    assert 0.88 < slow / (10 / 3 * SYMBOLS / 0.01) < 1
    assert delivery.air_s == pytest.approx(8 * size / slow, rel=0.05)
    assert delivery.rates == ("256qam 7/8", "16qam 5/6", "none")


def test_a_rival_with_a_dead_link_is_measured_on_its_others_and_can_be_the_best():
    reach_db = {"bia": [6, 6], "tdma": [3, 3], "tin": [40, -20]}
    progress = carry([bytes(60_000)] * 2, reach_db)
    curves = {name: Delivery.of([each], 0.01) for name, each in progress.items()}
    transfer = Transfer((), (), "simulated", "qpsk", curves["bia"].air_s, curves=curves)
    assert (transfer.rival, curves["tin"].air_s) == ("tin", None)
    assert transfer.gain_over_rival == pytest.approx(2 * (5 / 3) / 8, rel=0.15)
    assert "× TIN's, the best baseline's" in transfer.describe()
    assert "undecided" in transfer.describe()
    spared = curves | {"tin": Delivery.of([progress["tin"]], 0.01, net_share=1.25)}
    net = Transfer((), (), "simulated", "qpsk", curves["bia"].air_s, curves=spared)
    assert net.net_gain == pytest.approx(transfer.gain_over_rival / 1.25)
    assert f"{net.net_gain:.2f} × net" in net.describe()
    assert "as long as TDMA's, the earliest" in transfer.describe()


@pytest.mark.parametrize("curve", ["tdma", "ofdma", "tin"])
def test_a_baseline_that_is_a_little_slower_finishes_and_a_hopeless_one_is_stopped(curve):
    assert not carry([bytes(150_000)], {"bia": [26], curve: [17]})[curve].unfinished
    hopeless = carry([bytes(150_000)], {"bia": [26], curve: [-3]})
    assert SETTLED_FRAMES <= hopeless["bia"].frames <= hopeless[curve].frames < 140

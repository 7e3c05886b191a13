"""Whatever is lost on the way, each end gets the other's messages once and in order."""

from collections import deque

from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.protocol.link import Delivery


class End:
    def __init__(self):
        self.wire = deque()
        self.delivery = Delivery(lambda messages, receipt: self.wire.append((messages, receipt)))
        self.sent, self.got = [], []

    def say(self, _):
        self.sent.append(len(self.sent))
        self.delivery.send(self.sent[-1:])

    def beat(self, _):
        self.delivery.send([])

    def lose(self, _):
        if self.wire:
            self.wire.popleft()

    def reach(self, other):
        if self.wire:
            messages, receipt = self.wire.popleft()
            if other.delivery.take(receipt, empty=not messages):
                other.got += messages


def settle(one, two):
    for _ in range(4):  # the gap is detected, reported and filled, and that is acknowledged
        for end, other in ((one, two), (two, one)):
            end.beat(other)
            while end.wire:
                end.reach(other)


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(st.booleans(), st.sampled_from(["say", "beat", "lose", "reach"])), min_size=30
    )
)
def test_any_losses_are_retransmitted_and_nothing_is_kept_afterwards(events):
    ends = End(), End()
    for side, event in events:
        getattr(ends[side], event)(ends[not side])
    settle(*ends)
    assert [end.got for end in ends] == [end.sent for end in reversed(ends)]
    assert not any(end.delivery._unacknowledged for end in ends)


def test_one_gap_has_each_later_message_sent_again_once():
    one, two = End(), End()
    for _ in range(10):
        one.say(two)
    one.lose(two)
    while one.wire:
        one.reach(two)
    while two.wire:
        two.reach(one)
    assert [messages for messages, _ in one.wire] == [[n] for n in range(10)]

"""Control messages: what is well formed arrives whole, and nothing else ends a node."""

import typing

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import inspect

from testbed.errors import RunError
from testbed.protocol import messages
from testbed.protocol.messages import Order, Report
from tests.benches import Trial


def values(kind, nan=False):
    """Every value that the decoder admits for a type of `msgspec.inspect`."""
    match kind:
        case inspect.StructType():
            fields = (values(field.type, nan) for field in kind.fields)
            return st.builds(kind.cls, *fields)
        case inspect.UnionType():
            return st.one_of([values(option, nan) for option in kind.types])
        case inspect.IntType():
            high = kind.le or (kind.lt or 2**63) - 1
            low = -(2**63) if kind.ge is None else kind.ge
            return st.integers(low, min(low + 4, high)) | st.integers(low, high)
        case inspect.FloatType() if kind.le is None:
            return st.floats(allow_nan=nan)
        case inspect.FloatType():
            low = kind.gt if kind.ge is None else kind.ge
            return st.floats(low, kind.le, exclude_min=kind.ge is None)
        case inspect.ListType():
            return st.lists(values(kind.item_type, nan), min_size=1, max_size=2)
        case inspect.VarTupleType():
            return st.lists(values(kind.item_type, nan), max_size=2).map(tuple)
        case inspect.DictType():
            return st.dictionaries(st.text(max_size=4), values(kind.value_type), max_size=2)
    simple = {
        inspect.BoolType: st.booleans(),
        inspect.BytesType: st.binary(max_size=9),
        inspect.StrType: st.text(max_size=4),
        inspect.NoneType: st.none(),
    }
    return simple[type(kind)]


ORDERS = st.lists(values(inspect.type_info(messages.ANY_ORDER)), max_size=4)
REPORTS = st.lists(values(inspect.type_info(messages.ANY_REPORT)), max_size=4)
PAIR = {"scheme.users": 2, "radio.buffer_samples": 4096, "experiment.baselines": []}


def received(kind, packed):
    envelopes = messages.unpack(messages.Envelope, [packed])
    return [message for each in envelopes for message in messages.unpack(kind, each.messages)]


@given(ORDERS, REPORTS)
def test_messages_arrive_as_sent(orders, reports):
    assert received(Order, messages.pack("a", orders)) == orders
    assert received(Report, messages.pack("a", reports)) == reports


@settings(max_examples=300)
@given(ORDERS | REPORTS, st.data())
def test_damaged_bytes_raise_nothing(sent, data):
    packed = bytearray(messages.pack("a", sent))
    for _ in range(data.draw(st.integers(1, 3))):
        packed[data.draw(st.integers(0, len(packed) - 1))] = data.draw(st.integers(0, 255))
    damaged = bytes(packed[: data.draw(st.none() | st.integers(0, len(packed)))])
    for kind in (Order, Report):
        assert all(isinstance(message, kind) for message in received(kind, damaged))


@pytest.mark.parametrize(
    "malformed",
    [["Launch"], ["Move"], ["Move", -1], ["Move", "1"], ["Steer", 1, float("nan"), 0, 1], None],
)
def test_a_malformed_order_is_dropped_and_its_neighbours_are_kept(malformed):
    packed = msgspec.msgpack.encode([messages.PROTOCOL, "a", [["Move", 1], malformed, ["Move", 2]]])
    assert received(Order, packed) == [messages.Move(1), messages.Move(2)]


def test_no_order_can_carry_a_channel_estimate():
    """Orders hold scalars alone, but for the blocks of a file that is being sent."""
    for order in typing.get_args(messages.ANY_ORDER):
        for field in inspect.type_info(order).fields:
            holds_many = isinstance(field.type, inspect.CollectionType | inspect.BytesType)
            assert not holds_many or (order, field.name) == (messages.Assign, "payloads")


def test_nodes_are_given_none_of_the_truth():
    trial = Trial("sim-pluto", seed=7)
    bench = trial.nodes["receiver 1"]._plan.bench
    assert not hasattr(bench, "seed") and not hasattr(bench, "simulator")


@settings(max_examples=40)
@given(st.lists(ORDERS, min_size=1, max_size=6))
def test_no_order_ends_a_node(rounds):
    trial = Trial("sim-ideal", PAIR)
    trial.until(lambda: trial.coordinator.following and trial.air.now_s > 0.15)
    for orders in rounds:
        for name in trial.nodes:
            trial._orders.setdefault(name, []).extend(orders)
        trial.step()
    for _ in range(12):
        trial.step()
    paused = any(messages.Pause() in orders for orders in rounds)
    assert all(trial.nodes[name].streaming for name in trial.plan.receivers)
    assert all(trial.nodes[name].streaming != paused for name in trial.plan.transmitters)


@settings(max_examples=40)
@given(
    st.lists(
        st.lists(values(inspect.type_info(messages.ANY_REPORT), nan=True), max_size=4), max_size=6
    )
)
def test_no_report_breaks_the_coordinator(rounds):
    trial = Trial("sim-ideal", PAIR)
    trial.until(lambda: trial.coordinator.following and trial.air.now_s > 0.15)
    try:
        for reports in rounds:
            trial.coordinator.step(dict.fromkeys(trial.nodes, reports))
            trial.step()
    except RunError as error:  # a false clock may run a deadline out
        assert "lock" in str(error)
    else:
        assert not trial.coordinator.finished

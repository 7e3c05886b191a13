"""The coordinator: brings the bench up, keeps it locked, and decides which frames count."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from typing import TypeAlias

from testbed.config.plan import Plan
from testbed.protocol.messages import Order, ReceiverStatus, TransmitterStatus

Steps: TypeAlias = Generator[None, None, None]
"""A procedure that yields whenever it must wait for the nodes' next reports."""


class NodeStatus:
    """The latest status of each node, and the orders not yet sent."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.transmitters: dict[str, TransmitterStatus] = {}
        self.receivers: dict[str, ReceiverStatus] = {}
        self.serials: dict[str, str] = {}
        self._orders: defaultdict[str, list[Order]] = defaultdict(list)

    @property
    def now_s(self) -> float:
        """Air time, from the number of samples that the slowest receiver has processed."""
        samples = min((status.samples for status in self.receivers.values()), default=0)
        return samples / self.plan.layout.sample_rate_hz

    def tell(self, nodes: Iterable[str], order: Order) -> None:
        for node in nodes:
            self._orders[node].append(order)

    def take_orders(self) -> dict[str, list[Order]]:
        orders, self._orders = self._orders, defaultdict(list)
        return orders

    def until(self, condition: Callable[[], bool], timeout_s: float) -> Steps:
        """Wait for `condition`, for at most `timeout_s` of air time."""
        end_s = self.now_s + timeout_s
        while not condition() and self.now_s < end_s:
            yield

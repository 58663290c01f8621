"""The order book: which orders stand, and which may be taken. It does no I/O.

Two books merge with no leader and no clock: an order stands if either has it and neither has closed
it. So a controller that comes back with an old book neither loses an order nor revives one.
"""

import math
from collections.abc import Container

from protocol.errors import InputError
from protocol.orders import Action, Order, OrderEvent, Orders, checked

FRESH_S = 30.0  # An order that has been on its way for longer may no longer be meant.
# These two keep the book within one message.
MOST_STANDING = 150
MOST_CLOSED = 1000


class OrderBook:
    """Each change gives the events that it caused."""

    def __init__(self) -> None:
        self._standing: dict[str, Order] = {}
        self._closed_ts: dict[str, float] = {}

    @property
    def standing(self) -> tuple[Order, ...]:
        """The oldest first."""
        return tuple(sorted(self._standing.values(), key=lambda order: (order.ts, order.id)))

    def is_like(self, other: Orders) -> bool:
        return (self.standing, self._closed_ts) == (other.standing, other.closed_ts)

    def written(self, seq: int, ts: float) -> Orders:
        return Orders(seq=seq, ts=ts, standing=self.standing, closed_ts=dict(self._closed_ts))

    def take(self, order: Order, inverters: Container[str], ts: float) -> OrderEvent:
        """Raises InputError, and changes nothing, unless the order is sound, new and fresh."""
        order = checked(order)
        if order.id in self._standing or order.id in self._closed_ts:
            raise InputError(f"Order {order.id} has been given before, and counts only once.")
        if abs(ts - order.ts) > FRESH_S:
            raise InputError(
                f"The order is dated {abs(ts - order.ts):.0f} s from the controller's clock, "
                "and so is stale. Give it again."
            )
        if order.lifts is not None:
            if order.lifts not in self._standing:
                raise InputError(f"No order {order.lifts} stands. List those that do.")
            lifted = self._standing[order.lifts]
            self._close(order.id, ts)
            self._close(lifted.id, ts)
            return OrderEvent("lifted", lifted, ts, order)
        if order.device is not None and order.device not in inverters:
            raise InputError(f"This feeder has no inverter `{order.device}`. Check the name.")
        if order.until_ts is not None and order.until_ts <= ts:
            raise InputError("The order's end has passed. Give a later one, or none.")
        stops_all = order.action is Action.STOP and order.device is None
        if len(self._standing) >= MOST_STANDING + stops_all:
            raise InputError(f"{len(self._standing)} orders stand, which is the most. Lift one.")
        self._standing[order.id] = order
        return OrderEvent("taken", order, ts)

    def expire(self, ts: float) -> list[OrderEvent]:
        over = [order for order in self.standing if _end_ts(order) <= ts]
        for order in over:
            self._close(order.id, _end_ts(order))
        return [OrderEvent("ended", order, _end_ts(order)) for order in over]

    def merge(self, other: Orders) -> list[OrderEvent]:
        """Take up another book. Raises InputError, and changes nothing, if it makes no sense."""
        events = []
        for order in [checked(order) for order in other.standing]:
            if order.id not in self._standing and _closing_ts(order, self._closed_ts) is None:
                self._standing[order.id] = order
                events.append(OrderEvent("taken", order, order.ts))
        for order in set(self.standing).difference(other.standing):
            if (ts := _closing_ts(order, other.closed_ts)) is not None:
                self._close(order.id, ts)
                events.append(OrderEvent("ended" if _end_ts(order) <= ts else "lifted", order, ts))
        both = sorted([*other.closed_ts.items(), *self._closed_ts.items()])
        self._closed_ts = _latest(dict(both))  # Either side comes to the same dates.
        return events

    def _close(self, order_id: str, ts: float) -> None:
        self._closed_ts = _latest(self._closed_ts | {order_id: ts})
        self._standing.pop(order_id, None)


def _end_ts(order: Order) -> float:
    return math.inf if order.until_ts is None else order.until_ts


def _closing_ts(order: Order, closed_ts: dict[str, float]) -> float | None:
    """When a book closed an order that it does not hold. A full one has forgotten the oldest."""
    if order.id in closed_ts or len(closed_ts) < MOST_CLOSED:
        return closed_ts.get(order.id)
    oldest_ts = min(closed_ts.values())
    return oldest_ts if order.ts < oldest_ts else None


def _latest(closed_ts: dict[str, float]) -> dict[str, float]:
    return dict(sorted(closed_ts.items(), key=lambda item: (item[1], item[0]))[-MOST_CLOSED:])

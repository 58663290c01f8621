"""The order book at work: shared with a standby, and open to operators over MQTT.

Every controller has the book saved and keeps it on the broker, so it outlasts the loss of either.
Only the one that steers takes orders. An answer leaves once its order is on the disk.
"""

import itertools
import logging
from collections import deque
from collections.abc import Container, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from controller.realtime.feeder.lease import LEASE_TICKS, Lease
from controller.realtime.feeder.outbox import Chore, Delivery, Outbox, Publish
from controller.realtime.orders.book import OrderBook
from protocol.errors import InputError
from protocol.messages import decode, encode
from protocol.orders import Order, OrderEvent, Orders, Request
from protocol.topics import Topics

log = logging.getLogger(__name__)

MOST_WAITING = 1000  # answers, and events for observers
RULES_ALARM = (
    "The broker's access rules pass no orders, as those of an earlier release do not. "
    "Run `feederflex certify` in the site's folder, and give the broker the rules."
)


class Asked(NamedTuple):
    """An operator's request that awaits its answer."""

    operator: str
    seq: int
    refusal: str | None


class OrderService:
    def __init__(self, topics: Topics, outbox: Outbox, lease: Lease) -> None:
        self.book = OrderBook()
        self._topics, self._outbox, self._lease = topics, outbox, lease
        self._seq = itertools.count(1)
        self._untold: deque[OrderEvent] = deque(maxlen=MOST_WAITING)
        self._asked: deque[Asked] = deque(maxlen=MOST_WAITING)
        self._unsaved = False
        self._unechoed_ticks: int | None = None  # since the book went out, while it is not back

    def give(self, order: Order, inverters: Container[str], ts: float) -> None:
        if not self._lease.holding:
            raise InputError("This controller does not steer the feeder now, and takes no order.")
        self._note([self.book.take(order, inverters, ts)])
        self._publish(ts)

    def hear_request(
        self, operator: str, payload: bytes, inverters: Container[str], ts: float
    ) -> bool:
        """The author is the name in the topic, which the broker has checked."""
        request, refusal = decode(payload, Request), None
        if request is None or not self._lease.holding:
            return request is not None
        if request.order:
            try:
                self.give(replace(request.order, author=operator), inverters, ts)
            except InputError as error:
                refusal = str(error)
                log.warning("Refused an order of %r: %s", operator, error)
        self._asked.append(Asked(operator, request.seq, refusal))
        self._outbox.append(Chore.SAVE_ORDERS)
        return True

    def hear_book(self, payload: bytes, ts: float) -> bool:
        try:
            if (heard := decode(payload, Orders)) is None:
                return False
            self._note(self.book.merge(heard))
        except InputError:
            return False
        self._unechoed_ticks = None
        differs = self._lease.holding and not self.book.is_like(heard)
        self._publish(ts, Delivery.STANDING if differs else Delivery.HEARD)
        return True

    def restore(self, saved: Orders | None, ts: float) -> None:
        """Take up the book on the disk, if any. Raises InputError if it makes no sense."""
        self._note(self.book.merge(saved) if saved else ())
        if self._lease.holding:
            self._unechoed_ticks = 0
        self._publish(ts, Delivery.STANDING if self._lease.holding else Delivery.HEARD)

    def tick(self, ts: float) -> str | None:
        """Call in each tick that is steered. Gives the alarm for rules that pass no orders."""
        self._note(ended := self.book.expire(ts))
        if ended:
            self._publish(ts)
        if self._unechoed_ticks is not None:
            self._unechoed_ticks += 1
            if self._unechoed_ticks % (4 * LEASE_TICKS) == 0:
                self._publish(ts)  # The rules may have been mended.
        if self._unsaved:
            self._outbox.append(Chore.SAVE_ORDERS)
        return RULES_ALARM if (self._unechoed_ticks or 0) > 2 * LEASE_TICKS else None

    def to_save(self, ts: float) -> tuple[Orders | None, list[Asked]]:
        """The book if it has changed, and who is to be answered once that is saved."""
        changed, self._unsaved = self._unsaved, False
        asked = [self._asked.popleft() for _ in range(len(self._asked))]
        return self.book.written(0, ts) if changed else None, asked

    def not_saved(self) -> None:
        """The disk lacks the book, so the next tick tries again."""
        self._unsaved = True

    def _note(self, events: Iterable[OrderEvent]) -> None:
        for event in events:
            what, order, _, by = event
            blamed = by or (order if what == "taken" else None)
            why = f", by {blamed.author}: {blamed.reason}" if blamed else ""
            log.info("Order %s (%s) %s%s", order.id, order, what, why)
            self._untold.append(event)
            self._unsaved = True
            self._outbox.append(Chore.SAVE_ORDERS)
        if self._lease.holding:
            self._outbox += self._untold
            self._untold.clear()

    def _publish(self, ts: float, delivery: Delivery = Delivery.STANDING) -> None:
        written = encode(self.book.written(next(self._seq), ts))
        self._outbox.append(Publish(self._topics.orders, written, delivery))

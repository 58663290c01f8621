"""The order book at work: on the disk, shared with a standby, and open to operators over MQTT.

Every controller saves the book and keeps it on the broker, so it outlasts the loss of either. Only
the one that steers takes orders. An answer leaves once its order is on the disk.
"""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from controller.realtime.service.book import OrderBook
from controller.realtime.service.lease import LEASE_TICKS
from controller.realtime.summary import as_shown
from controller.realtime.tick import Tick
from protocol.errors import InputError
from protocol.messages import decode, encode
from protocol.orders import Action, Answer, Order, OrderEvent, Orders, Request
from runtime import stored

if TYPE_CHECKING:
    from controller.realtime.service.mqtt import ControllerService

log = logging.getLogger(__name__)

ORDERS_FILE = "orders.json"
MOST_WAITING = 1000  # answers, and events for observers
RULES_ALARM = (
    "The broker's access rules pass no orders, as those of an earlier release do not. "
    "Run `feederflex certify` in the site's folder, and give the broker the rules."
)


class Desk:
    def __init__(self, service: "ControllerService") -> None:
        self.book = OrderBook()
        self.path = service.settings.state_dir / ORDERS_FILE
        self.observers: list[Callable[[OrderEvent], None]] = []
        self._service = service
        self._seq = itertools.count(1)
        self._untold: deque[OrderEvent] = deque(maxlen=MOST_WAITING)
        self._asked: deque[tuple[str, int, str | None]] = deque(maxlen=MOST_WAITING)
        self._unsaved, self._due = False, asyncio.Event()
        self._unechoed_ticks: int | None = None  # since the book went out, while it is not back
        self._read()
        service.link.remember(service.topics.orders, self._written())

    def give(self, order: Order) -> None:
        service = self._service
        if not service.lease.holding:
            raise InputError("This controller does not steer the feeder now, and takes no order.")
        inverters = {device.name for device in service.controller.grid.inverters}
        self._note([self.book.take(order, inverters, service.clock.now())])
        self._publish()

    def hear_request(self, operator: str, payload: bytes) -> bool:
        """The author is the name in the topic, which the broker has checked."""
        request, refusal = decode(payload, Request), None
        if request is None or not self._service.lease.holding:
            return request is not None
        if request.order:
            try:
                self.give(replace(request.order, author=operator))
            except InputError as error:
                refusal = str(error)
                log.warning("Refused an order of %r: %s", operator, error)
        self._asked.append((operator, request.seq, refusal))
        self._due.set()
        return True

    def hear_book(self, payload: bytes) -> bool:
        try:
            if (heard := decode(payload, Orders)) is None:
                return False
            self._note(self.book.merge(heard))
        except InputError:
            return False
        self._unechoed_ticks = None
        if self._service.lease.holding and not self.book.is_like(heard):
            self._publish()
        else:
            self._service.link.remember(self._service.topics.orders, self._written())
        return True

    def take_over(self) -> None:
        """Call on gaining the lease. The last holder may have shared our folder."""
        self._read()
        self._publish()
        self._unechoed_ticks = 0

    def tick(self, ts: float) -> tuple[Order, ...]:
        """Call in each tick that is steered. Gives the orders that stand."""
        self._note(ended := self.book.expire(ts))
        if ended:
            self._publish()
        if self._unechoed_ticks is not None:
            self._unechoed_ticks += 1
            if self._unechoed_ticks % (4 * LEASE_TICKS) == 0:
                self._publish()  # The rules may have been mended.
        barred = (self._unechoed_ticks or 0) > 2 * LEASE_TICKS
        self._service.set_alarm("order_rules", RULES_ALARM if barred else None)
        if self._unsaved:
            self._due.set()
        return self.book.standing

    async def run(self) -> None:
        try:
            while True:
                await self._due.wait()
                self._due.clear()
                asked = [self._asked.popleft() for _ in range(len(self._asked))]
                if self._unsaved:
                    self._unsaved = False
                    content = stored.sealed(self.book.written(0, self._service.clock.now()))
                    self._saved(await asyncio.to_thread(self._save, content))
                for operator, seq, refusal in asked:
                    self._answer(operator, seq, refusal)
        finally:
            if self._unsaved:
                self._save(stored.sealed(self.book.written(0, self._service.clock.now())))

    def _note(self, events: Iterable[OrderEvent]) -> None:
        for event in events:
            what, order, _, by = event
            blamed = by or (order if what == "taken" else None)
            why = f", by {blamed.author}: {blamed.reason}" if blamed else ""
            log.info("Order %s (%s) %s%s", order.id, order, what, why)
            self._untold.append(event)
            self._unsaved = True
            self._due.set()
        while self._untold and self._service.lease.holding:
            event = self._untold.popleft()
            for observer in self.observers:
                try:
                    observer(event)
                except Exception:  # Watching and bookkeeping must never stop control.
                    log.exception("An observer of the orders failed")

    def _written(self) -> bytes:
        return encode(self.book.written(next(self._seq), self._service.clock.now()))

    def _publish(self) -> None:
        self._service.link.retain(self._service.topics.orders, self._written())

    def _read(self) -> None:
        def merged(content: bytes) -> list[OrderEvent]:
            return self.book.merge(stored.unsealed(content, Orders))

        try:
            self._note(stored.load(self.path, merged) or ())
        except stored.Damaged:
            self._unsaved = True
        except PermissionError as error:
            log.error("%s cannot be read: %s", self.path, error.strerror)

    def _save(self, content: bytes) -> str | None:
        try:
            stored.replace_file(self.path, content)
        except OSError as error:
            return f"{self.path} cannot be saved: {error.strerror}. Only the broker has the orders."
        return None

    def _saved(self, failure: str | None) -> None:
        self._unsaved |= failure is not None
        self._service.set_alarm("orders_file", failure)

    def _answer(self, operator: str, seq: int, refusal: str | None) -> None:
        service = self._service
        tick, standing = service.last_tick, self.book.standing
        mandate = tick.mandate if tick else None
        unsaved = filter(None, [service.alarms.get("orders_file")])
        answer = Answer(
            seq=seq,
            ts=service.clock.now(),
            refusal=refusal,
            standing=standing,
            ticks=service.ticked.count,
            tick_s=service.settings.tick_s,
            export_kw=tick.state.export_kw if tick else None,
            p_kw=as_shown(tick.state).p_kw if tick else None,
            unmet=mandate.unmet() if mandate else None,
            caveats=(*(mandate.caveats() if mandate else ()), *unsaved),
            unseen=tuple(order.id for order in standing if tick and self._is_unseen(order, tick)),
        )
        service.link.send(service.topics.answer(operator), encode(answer))

    def _is_unseen(self, order: Order, tick: Tick) -> bool:
        """Whether this tick lacks a reading of the power that the order limits."""
        if order.action not in (Action.CAP, Action.STOP):
            return False
        measured = tick.estimate.fleet["measured"]
        if order.device is not None:
            at = self._service.routes.device_of_name.get(order.device)
            return at is not None and not measured[at : at + 1].all()
        return tick.state.export_kw is None if order.action is Action.CAP else not measured.all()

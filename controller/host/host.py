"""A feeder on MQTT: messages in as they come, ticks on a fixed schedule, and its outbox out."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeVar

from controller.batched_mqtt import BatchedConnection
from controller.grid.network import Grid
from controller.host import certificates
from controller.host.saver import StateSaver
from controller.realtime.alarms.log import AlarmEvent
from controller.realtime.feeder.feeder import Feeder
from controller.realtime.feeder.outbox import Chore, Delivery, Narrow, Now, Publish
from controller.realtime.feeder.view import FeederView
from controller.realtime.pricing.strategy import StrategyFactory
from controller.realtime.tick import FIRST_TICK, ScadaInputs
from controller.scada.telecontrol import Telecontrol
from controller.settings import ControllerSettings
from protocol.messages import Slot
from protocol.orders import Order, OrderEvent
from runtime.clock import Clock, ticks
from runtime.link import Link
from runtime.process import notify_systemd, running

log = logging.getLogger(__name__)

T = TypeVar("T")


class Host:
    def __init__(
        self,
        settings: ControllerSettings,
        grid: Grid,
        clock: Clock,
        *,
        strategy: StrategyFactory | None = None,
    ) -> None:
        self.settings, self.clock = settings, clock
        self.feeder = Feeder(settings, grid, strategy)
        topics = self.feeder.topics
        self.link = Link(
            settings.broker,
            clock,
            client_id=f"controller-{settings.feeder}-{self.feeder.controller.epoch:x}",
            subscriptions=[
                topics.lease,
                topics.bid,
                topics.controller_status,
                topics.telemetry("+", "+"),
            ],
            optional=[topics.orders, topics.request("+"), topics.status("+")],
            receive=self._receive,
            status_topic=topics.controller_status,
            connection_type=BatchedConnection,
        )
        self.view = FeederView(self.feeder, clock, self.link.connected.is_set)
        self.scada = settings.scada and Telecontrol(
            self.view, settings.scada, self.set_alarm, self.change_network
        )
        self._changing = asyncio.Lock()
        self._saver = StateSaver(self.feeder, clock, self._carry_out)
        self._carry_out()

    async def run(self) -> None:
        tick_s = self.settings.tick_s
        first_s = self.clock.monotonic() + FIRST_TICK * tick_s
        expiry = certificates.watch(self.view, self.link, self.feeder.gateways, self.set_alarm)
        scada = [self.scada.run()] if self.scada else []
        async with running(self.link.run(), self._saver.run(), expiry, *scada):
            notify_systemd("READY=1")
            try:
                async for skipped in ticks(self.clock, tick_s, first_s):
                    if skipped:
                        log.warning("Running late: skipped %d ticks", skipped)
                    self._tick(skipped)
                    notify_systemd("WATCHDOG=1")
                    self.view.ticked.add()
            finally:
                self.feeder.stop(self._now())
                self._carry_out()

    async def change_network(self, change: Callable[[Grid], Grid]) -> None:
        """Go on with what `change` makes of the network. It runs in a thread, between others."""
        feeder = self.feeder
        async with self._changing:
            grid = feeder.controller.grid
            feeder.switch(*await asyncio.to_thread(lambda: feeder.prepare(change(grid))))
        self._carry_out()

    def publish_slots(self, slots: Sequence[Slot]) -> None:
        self.feeder.publish_slots(slots, self._now())
        self._carry_out()

    def give(self, order: Order) -> None:
        self.feeder.give(order, self.clock.now())
        self._carry_out()

    def set_alarm(self, kind: str, text: str | None) -> None:
        self.feeder.alarms.set(kind, text, self.clock.now())
        self._carry_out()

    def acknowledge(self, ids: Collection[str], by: str, ts: float | None = None) -> None:
        self.feeder.alarms.acknowledge(ids, by, self.clock.now() if ts is None else ts)
        self._carry_out()

    def _now(self) -> Now:
        connection = self.link.connections if self.link.connected.is_set() else 0
        return Now(self.clock.monotonic(), self.clock.now(), connection)

    def _receive(self, topic: str, payload: bytes) -> None:
        self.feeder.receive(topic, payload, self._now())
        if self.feeder.outbox:
            self._carry_out()

    def _tick(self, skipped: int) -> None:
        started_s, feeder, now = time.perf_counter(), self.feeder, self._now()
        self._saver.review_damage()
        if feeder.begin_tick(now, skipped):
            resumed = self._saver.resume(now.ts)
            log.info("Steering %s%s", self.settings.feeder, ", from saved state" * resumed)
        self._carry_out()
        if feeder.lease.holding:
            tick = feeder.steer(now, self.scada.inputs() if self.scada else ScadaInputs())
            self._carry_out()
            feeder.report(tick, compute_s=time.perf_counter() - started_s)
            self._carry_out()
            self._saver.state_due.set()
            _tell(self.view.tick_observers, tick)

    def _carry_out(self) -> None:
        outbox, link = self.feeder.outbox, self.link
        while outbox:
            match wanted := outbox.popleft():
                case Publish(topic, payload, Delivery.ONCE | Delivery.RETAINED as delivery):
                    link.send(topic, payload, retained=delivery is Delivery.RETAINED)
                case Publish(topic, payload, Delivery.STANDING):
                    link.retain(topic, payload)
                case Publish(topic, payload, Delivery.HEARD):
                    link.remember(topic, payload)
                case Narrow(subscription, topics):
                    link.narrow(subscription, topics)
                case Chore.ANNOUNCE:
                    link.announce(online=True)
                case Chore.SAVE_ORDERS:
                    self._saver.orders_due.set()
                case OrderEvent():
                    _tell(self.view.order_observers, wanted)
                case AlarmEvent():
                    _tell(self.view.alarm_observers, wanted)


def _tell(observers: Iterable[Callable[[T], None]], news: T) -> None:
    for observer in observers:
        try:
            observer(news)
        except Exception:  # Watching and bookkeeping must never stop control.
            log.exception("An observer failed")

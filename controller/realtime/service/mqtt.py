"""The controller on MQTT: telemetry in as it comes, and incentives out on a fixed schedule."""

import logging
import secrets
import time
from collections.abc import Callable, Iterable, Sequence

from controller.grid.network import Grid
from controller.realtime.pricing.strategy import StrategyFactory
from controller.realtime.service import expiry, snapshot
from controller.realtime.service.desk import Desk
from controller.realtime.service.field.gateways import Gateways
from controller.realtime.service.keeper import DAMAGE_ALARMS, Keeper
from controller.realtime.service.lease import LEASE_TICKS, Lease
from controller.realtime.service.routes import Routes
from controller.realtime.tick import Controller, Tick
from controller.settings import ControllerSettings
from protocol.messages import Claim, Schedule, Slot, Status, decode, encode
from protocol.orders import Order, OrderEvent
from protocol.topics import CONTROLLER, Topics
from runtime.clock import Clock, ticks
from runtime.link import Link
from runtime.process import Progress, notify_systemd, running

log = logging.getLogger(__name__)

FIRST_TICK = 0.2  # of a tick after the start, which is as long as agents measure before one
SLOTS_KEPT_S = 86_400.0  # after their end
SLOTS_PUBLISHED = 1000  # fit in one message, and cover ten days of quarter-hours
STANDBY_ALARM = "Another controller holds this feeder. This one stands by."
BROKER_ALARM = "No prices go out: the broker is away, or its access rules refuse this controller."

Observer = Callable[[Tick], None]
"""Called in the event loop after each tick that this controller steers. It must not block."""


class ControllerService:
    def __init__(
        self,
        settings: ControllerSettings,
        grid: Grid,
        clock: Clock,
        *,
        strategy: StrategyFactory | None = None,
    ) -> None:
        self.settings = settings
        self.clock = clock
        self.observers: list[Observer] = []
        self.before_tick: list[Callable[[], None]] = []
        """Called before each tick that this controller steers, to give it what else is known."""
        self.alarms: dict[str, str] = {}
        """Every standing alarm, by kind. Change it with `set_alarm`."""
        self.loaded: dict[str, object] = {}
        """By the kind of its alarm, how each user's file stood when it was read at the start."""
        self.last_tick: Tick | None = None
        self.ticked = Progress()
        """Counts ticks, also those spent standing by."""
        self.missed_ticks = 0
        self.dropped_messages = 0
        self.topics = topics = Topics(settings.feeder)
        self._strategy = strategy
        self._own_topics = f"{topics.root}/{CONTROLLER}/"
        self._schedules = 0
        self._retained_tenure: tuple[int, float] | None = None
        self._unsent_slots: tuple[Slot, ...] = ()
        self._tick_alarms: set[str] = set()

        self.controller, self.routes = self.prepare(grid)
        self.lease = Lease(self.controller.epoch, settings.tick_s)
        self.link = Link(
            settings.broker,
            clock,
            client_id=f"controller-{settings.feeder}-{self.controller.epoch:x}",
            subscriptions=[
                topics.lease,
                topics.bid,
                topics.controller_status,
                topics.telemetry("+", "+"),
            ],
            optional=[topics.orders, topics.request("+"), topics.status("+")],
            receive=self._receive,
            status_topic=topics.controller_status,
        )
        self.gateways = Gateways(self.link, topics, self.controller, self.routes)
        self._desk = Desk(self)
        self.order_observers: list[Callable[[OrderEvent], None]] = self._desk.observers
        """Told of each order that is taken, lifted or ends, while this controller steers.

        One that begins to steer tells what it has inherited, so an event may come twice.
        """
        self._keeper = Keeper(self, self._desk.path)

    async def run(self) -> None:
        tick_s = self.settings.tick_s
        first_s = self.clock.monotonic() + FIRST_TICK * tick_s
        beside = self._desk.run(), self._keeper.run(), expiry.watch(self)
        async with running(self.link.run(), *beside):
            notify_systemd("READY=1")
            try:
                async for skipped in ticks(self.clock, tick_s, first_s):
                    if skipped:
                        self.missed_ticks += skipped
                        log.warning("Running late: skipped %d ticks", skipped)
                    self._tick()
                    notify_systemd("WATCHDOG=1")
                    self.ticked.add()
            finally:
                self._claim(self.lease.release(self.clock.now()))

    def prepare(self, grid: Grid) -> tuple[Controller, Routes]:
        """All that depends on the network. It is slow, and safe to call from a thread."""
        controller = Controller(
            grid,
            self.settings.control,
            tick_s=self.settings.tick_s,
            epoch=secrets.randbits(48),
            strategy=self._strategy,
        )
        return controller, Routes(self.settings, controller.devices)

    def switch(self, controller: Controller, routes: Routes) -> None:
        """Go on with a newly prepared network, and with what is known of the devices."""
        now_s, ts = self.clock.monotonic(), self.clock.now()
        snapshot.restore(controller, snapshot.take(self.controller, ts), ts)
        snapshot.carry_over(self.controller, controller)
        latest, _ = self.controller.inbox.fresh(now_s)
        for topic, index in self.routes.device_of_topic.items():
            if (telemetry := latest[index]) and topic in routes.device_of_topic:
                controller.inbox.accept(routes.device_of_topic[topic], telemetry, now_s)
        self.controller, self.routes = controller, routes
        self.gateways.follow(controller, routes)

    def publish_slots(self, slots: Sequence[Slot]) -> None:
        """Take up a bid, and publish the whole schedule that results."""
        self._take_slots(slots)
        if not self.link.connected.is_set():
            self._unsent_slots = tuple(slots)
        self._schedules += 1
        shown = self.controller.slots[:SLOTS_PUBLISHED]
        schedule = Schedule(seq=self._schedules, ts=self.clock.now(), slots=shown)
        self.link.retain(self.topics.bid, encode(schedule))

    @property
    def orders(self) -> tuple[Order, ...]:
        """Those that stand, the oldest first."""
        return self._desk.book.standing

    def give(self, order: Order) -> None:
        """Take an order or a lift for the next tick, or raise InputError to say why not."""
        self._desk.give(order)

    def set_alarm(self, kind: str, text: str | None) -> None:
        """Raise an alarm, or clear it with None."""
        if text is None:
            if self.alarms.pop(kind, None):
                log.info("Alarm cleared: %s", kind)
        else:
            text = text.encode(errors="replace").decode()  # A path in it may be no text.
            if kind not in self.alarms:
                log.warning("Alarm: %s", text)
            self.alarms[kind] = text

    def _receive(self, topic: str, payload: bytes) -> None:
        now_s = self.clock.monotonic()
        if topic.startswith(self._own_topics):
            taken = self._take(topic, payload, now_s)
        else:
            taken = self.gateways.take(topic, payload, now_s)
        if not taken:
            self.dropped_messages += 1

    def _take(self, topic: str, payload: bytes, now_s: float) -> bool:
        operator = topic.rsplit("/", 2)[1]
        if topic == self.topics.request(operator):
            return self._desk.hear_request(operator, payload)
        if topic == self.topics.orders:
            return self._desk.hear_book(payload)
        if topic == self.topics.lease and (claim := decode(payload, Claim)):
            self.lease.hear(claim, now_s)
        elif topic == self.topics.bid and (schedule := decode(payload, Schedule)):
            self._take_slots(schedule.slots)
            self.link.remember(topic, payload)
            if self._unsent_slots and not self.link.connected.is_set():
                self.publish_slots(self._unsent_slots)  # They are newer than what the broker kept.
        elif topic == self.topics.controller_status and (status := decode(payload, Status)):
            if self.lease.holding and not status.online:  # A standby has left, not we.
                self.link.announce(online=True)
        else:
            return False
        return True

    def _take_slots(self, slots: Iterable[Slot]) -> None:
        self.controller.take_slots(slots)
        oldest_ts = self.clock.now() - SLOTS_KEPT_S
        self.controller.slots = tuple(s for s in self.controller.slots if s.end_ts > oldest_ts)

    def _tick(self) -> None:
        started_s = time.perf_counter()
        now_s, ts = self.clock.monotonic(), self.clock.now()
        self.set_alarm("flood", self.gateways.before_tick(now_s))
        if self.alarms.keys() & DAMAGE_ALARMS:
            self._keeper.review_damage()
        if self.link.connected.is_set():
            self._unsent_slots = ()
        if not self._hold_lease(now_s, ts):
            self._set_tick_alarms({})
            return
        self.controller.orders = self._desk.tick(ts)
        for feed in self.before_tick:
            feed()
        tick = self.controller.tick(now_s, ts)
        for topic, incentive in zip(self.routes.incentive_topics, tick.incentives, strict=True):
            if incentive is not None:
                self.link.send(topic, encode(incentive))

        self._set_tick_alarms(tick.alarms | self.gateways.after_tick(tick))
        tick.alarms.update(self.alarms)
        tick.state.alarms = len(tick.alarms)
        tick.state.missed_ticks = self.missed_ticks
        tick.state.dropped_messages = self.dropped_messages
        tick.state.compute_s = time.perf_counter() - started_s
        self.link.send(self.topics.state, encode(tick.state))
        self.last_tick = tick
        self._keeper.unsaved.set()
        for observer in self.observers:
            try:
                observer(tick)
            except Exception:  # Watching and bookkeeping must never stop control.
                log.exception("An observer of the tick failed")

    def _set_tick_alarms(self, alarms: dict[str, str]) -> None:
        for kind in self._tick_alarms - alarms.keys():
            self.set_alarm(kind, None)
        for kind, text in alarms.items():
            self.set_alarm(kind, text)
        self._tick_alarms = set(alarms)

    def _hold_lease(self, now_s: float, ts: float) -> bool:
        lease, held = self.lease, self.lease.holding
        claim = lease.renew(now_s, ts)
        self._claim(claim)
        self.set_alarm("standby", STANDBY_ALARM if claim is None and lease.contested else None)
        self.set_alarm("broker", BROKER_ALARM if lease.unanswered > LEASE_TICKS else None)
        if claim is None and not (lease.contested or self.ticked.count):
            log.info("Waiting for an earlier lease to end, or to be renewed")
        if lease.holding and not held:
            resumed = self._keeper.resume(ts)
            self._desk.take_over()
            self._keeper.review_damage()
            self.link.announce(online=True)
            log.info("Steering %s%s", self.settings.feeder, ", from saved state" * resumed)
        return lease.holding

    def _claim(self, claim: Claim | None) -> None:
        """A newcomer needs one retained claim of the holder's, and an old one serves as well.

        More would do harm: after losing a node, a NATS cluster holds up a client for seconds at
        its next retained message.
        """
        tenure = (self.link.connections, claim.valid_s) if claim and claim.holding else None
        if claim is not None:
            retained = tenure not in (None, self._retained_tenure)
            self.link.send(self.topics.lease, encode(claim), retained=retained)
        self._retained_tenure = tenure

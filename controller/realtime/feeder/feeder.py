"""One feeder: its tick, its bid, its orders, its alarms and its lease.

A host hands it each message and each tick, with the time, and then empties its outbox. Only the
`controller` and the `routes` are derived from the network, and a new network replaces just those.
"""

import logging
import secrets
from collections.abc import Iterable, Mapping, Sequence

from controller.grid.network import Grid
from controller.realtime.alarms.log import AlarmLog, Ending
from controller.realtime.feeder.gateways import Gateways, Routes
from controller.realtime.feeder.lease import LEASE_TICKS, Lease
from controller.realtime.feeder.orders import Asked, OrderService
from controller.realtime.feeder.outbox import Chore, Delivery, Now, Outbox, Publish
from controller.realtime.feeder.state import FeederState
from controller.realtime.memory import Saved
from controller.realtime.pricing.strategy import StrategyFactory
from controller.realtime.summary import as_shown
from controller.realtime.tick import Controller, ScadaInputs, Tick, TickInputs
from controller.settings import ControllerSettings
from protocol.messages import Claim, Schedule, Slot, Status, decode, encode
from protocol.orders import Action, Answer, Order
from protocol.topics import CONTROLLER, Topics

log = logging.getLogger(__name__)

SLOTS_KEPT_S = 86_400.0  # after their end
SLOTS_PUBLISHED = 1000  # fit in one message, and cover ten days of quarter-hours
STANDBY_ALARM = "Another controller holds this feeder. This one stands by."
BROKER_ALARM = "No prices go out: the broker is away, or its access rules refuse this controller."


class Feeder:
    def __init__(
        self, settings: ControllerSettings, grid: Grid, strategy: StrategyFactory | None = None
    ) -> None:
        self.settings, self._strategy = settings, strategy
        self.topics = Topics(settings.feeder)
        self.outbox = Outbox()
        self.controller, self.routes = self.prepare(grid)

        self.alarms = AlarmLog(self.outbox.append)
        self.lease = Lease(self.controller.epoch, settings.tick_s)
        self.orders = OrderService(self.topics, self.outbox, self.lease)
        self.gateways = Gateways(self.topics, self.outbox, self.routes, self.controller.inbox)
        self.slots: tuple[Slot, ...] = ()
        self.last_tick: Tick | None = None
        self.ticks = self.missed_ticks = self.dropped_messages = 0
        self._own_topics = f"{self.topics.root}/{CONTROLLER}/"
        self._schedules = 0
        self._unsent_slots: tuple[Slot, ...] = ()
        self._retained_tenure: tuple[int, float] | None = None
        self._tick_alarms: set[str] = set()

    def prepare(self, grid: Grid) -> tuple[Controller, Routes]:
        """All that depends on the network. It is slow, and safe to call from a thread."""
        controller = Controller(
            grid,
            self.settings.control,
            tick_s=self.settings.tick_s,
            epoch=secrets.randbits(48),
            strategy=self._strategy,
        )
        return controller, Routes(self.settings, grid.devices)

    def switch(self, controller: Controller, routes: Routes) -> None:
        """Go on with a newly prepared network."""
        controller.continue_from(self.controller)
        self.controller, self.routes = controller, routes
        self.gateways.follow(routes, controller.inbox)

    def save(self, ts: float) -> FeederState:
        return FeederState(ts, self.slots, self.controller.save())

    def restore(self, state: FeederState, ts: float) -> bool:
        """Says whether prices go on from there. Slots that we have already prevail.

        Raises ValueError, and changes nothing, if the state makes no sense.
        """
        self.controller.restore(saved := Saved(state.tables, abs(ts - state.ts)))
        self.slots = _overlaid(state.slots, self.slots, ts)
        return saved.recent

    def publish_slots(self, slots: Sequence[Slot], now: Now) -> None:
        """Take up a bid, and publish the whole schedule that results."""
        self.slots = _overlaid(self.slots, slots, now.ts)
        if not now.connection:
            self._unsent_slots = tuple(slots)
        self._schedules += 1
        schedule = Schedule(seq=self._schedules, ts=now.ts, slots=self.slots[:SLOTS_PUBLISHED])
        self.outbox.append(Publish(self.topics.bid, encode(schedule), Delivery.STANDING))

    def give(self, order: Order, ts: float) -> None:
        """Take an order or a lift for the next tick, or raise InputError to say why not."""
        self.orders.give(order, self.controller.grid.inverter_names, ts)

    def receive(self, topic: str, payload: bytes, now: Now) -> None:
        if topic.startswith(self._own_topics):
            taken = self._take(topic, payload, now)
        else:
            taken = self.gateways.take(topic, payload, now.monotonic_s)
        self.dropped_messages += not taken

    def begin_tick(self, now: Now, skipped: int = 0) -> bool:
        """Call in every tick. It settles the lease, and says whether we have just gained it."""
        lease, held, ts = self.lease, self.lease.holding, now.ts
        self.ticks, self.missed_ticks = self.ticks + 1, self.missed_ticks + skipped
        if now.connection:
            self._unsent_slots = ()
        claim = lease.renew(now.monotonic_s, ts)
        self._claim(claim, now)
        if claim is None and not lease.contested and self.ticks == 1:
            log.info("Waiting for an earlier lease to end, or to be renewed")
        if lease.holding and not held:
            self.outbox.append(Chore.ANNOUNCE)

        self.alarms.set("standby", STANDBY_ALARM if claim is None and lease.contested else None, ts)
        self.alarms.set("broker", BROKER_ALARM if lease.unanswered > LEASE_TICKS else None, ts)
        self.alarms.set("flood", self.gateways.before_tick(now.monotonic_s), ts)
        if not lease.holding:
            self._set_tick_alarms({}, ts, "unwatched")
        self.alarms.review(ts, steering=lease.holding)
        return lease.holding and not held

    def steer(self, now: Now, scada: ScadaInputs) -> Tick:
        """Call after `begin_tick`, while the lease is held."""
        self.alarms.set("order_rules", self.orders.tick(now.ts), now.ts)
        inputs = TickInputs(self.slots, self.orders.book.standing, self.gateways.garbled, scada)
        self.last_tick = tick = self.controller.tick(now.monotonic_s, now.ts, inputs)
        sent = zip(self.routes.incentive_topics, tick.incentives, strict=True)
        self.outbox += (Publish(topic, encode(incentive)) for topic, incentive in sent if incentive)
        self._set_tick_alarms(tick.alarms | self.gateways.after_tick(tick), now.ts)
        return tick

    def report(self, tick: Tick, compute_s: float) -> None:
        """Once its prices are out, complete a tick's state with what the feeder knows."""
        tick.alarms.update(self.alarms.texts)
        state = tick.state
        state.alarms, state.compute_s = len(tick.alarms), compute_s
        state.missed_ticks, state.dropped_messages = self.missed_ticks, self.dropped_messages
        self.outbox.append(Publish(self.topics.state, encode(state)))

    def answer(self, asked: Asked, ts: float) -> None:
        tick, standing = self.last_tick, self.orders.book.standing
        limits = tick.order_limits if tick else None
        unsaved = filter(None, [self.alarms.texts.get("orders_file")])
        answer = Answer(
            seq=asked.seq,
            ts=ts,
            refusal=asked.refusal,
            standing=standing,
            ticks=self.ticks,
            tick_s=self.settings.tick_s,
            export_kw=tick.state.export_kw if tick else None,
            p_kw=as_shown(tick.state).p_kw if tick else None,
            unmet=limits.unmet() if limits else None,
            caveats=(*(limits.caveats() if limits else ()), *unsaved),
            unseen=tuple(order.id for order in standing if tick and self._is_unseen(order, tick)),
        )
        self.outbox.append(Publish(self.topics.answer(asked.operator), encode(answer)))

    def stop(self, now: Now) -> None:
        self._claim(self.lease.release(now.ts), now)
        self.alarms.close(now.ts)

    def _take(self, topic: str, payload: bytes, now: Now) -> bool:
        topics, operator = self.topics, topic.rsplit("/", 2)[1]
        if topic == topics.request(operator):
            inverters = self.controller.grid.inverter_names
            return self.orders.hear_request(operator, payload, inverters, now.ts)
        if topic == topics.orders:
            return self.orders.hear_book(payload, now.ts)
        if topic == topics.lease and (claim := decode(payload, Claim)):
            self.lease.hear(claim, now.monotonic_s)
        elif topic == topics.bid and (schedule := decode(payload, Schedule)):
            self.slots = _overlaid(self.slots, schedule.slots, now.ts)
            self.outbox.append(Publish(topic, payload, Delivery.HEARD))
            if self._unsent_slots and not now.connection:  # They are newer than the broker's.
                self.publish_slots(self._unsent_slots, now)
        elif topic == topics.controller_status and (status := decode(payload, Status)):
            if self.lease.holding and not status.online:  # A standby has left, not we.
                self.outbox.append(Chore.ANNOUNCE)
        else:
            return False
        return True

    def _is_unseen(self, order: Order, tick: Tick) -> bool:
        """Whether this tick lacks a reading of the power that the order limits."""
        if order.action not in (Action.CAP, Action.STOP):
            return False
        measured = tick.estimate.fleet["measured"]
        if order.device is not None:
            at = self.routes.device_of_name.get(order.device)
            return at is not None and not measured[at : at + 1].all()
        return tick.state.export_kw is None if order.action is Action.CAP else not measured.all()

    def _set_tick_alarms(
        self, alarms: Mapping[str, str], ts: float, ending: Ending = "cleared"
    ) -> None:
        for kind in self._tick_alarms - alarms.keys():
            self.alarms.set(kind, None, ts, ending)
        for kind, text in alarms.items():
            self.alarms.set(kind, text, ts)
        self._tick_alarms = set(alarms)

    def _claim(self, claim: Claim | None, now: Now) -> None:
        """A newcomer needs one retained claim of the holder's, and an old one serves as well.

        More would do harm: after losing a node, a NATS cluster holds up a client for seconds at
        its next retained message.
        """
        tenure = (now.connection, claim.valid_s) if claim and claim.holding else None
        if claim is not None:
            known = tenure in (None, self._retained_tenure)
            delivery = Delivery.ONCE if known else Delivery.RETAINED
            self.outbox.append(Publish(self.topics.lease, encode(claim), delivery))
        self._retained_tenure = tenure


def _overlaid(old: Iterable[Slot], new: Sequence[Slot], ts: float) -> tuple[Slot, ...]:
    """A schedule with new slots in place of those that they overlap, and none long past."""
    kept = [
        each
        for each in old
        if not any(slot.start_ts < each.end_ts and each.start_ts < slot.end_ts for slot in new)
    ]
    current = (slot for slot in (*kept, *new) if slot.end_ts > ts - SLOTS_KEPT_S)
    return tuple(sorted(current, key=lambda slot: slot.start_ts))

"""What runs beside a feeder sees it through a `FeederView`, and changes it only by `Commands`."""

from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Protocol

from controller.grid.network import Grid
from controller.realtime.alarms.log import Alarm, AlarmEvent
from controller.realtime.feeder.feeder import Feeder
from controller.realtime.feeder.gateways import Routes
from controller.realtime.tick import Tick
from protocol.messages import Slot
from protocol.orders import Order, OrderEvent
from runtime.clock import Clock
from runtime.process import Progress

Observer = Callable[[Tick], None]
SetAlarm = Callable[[str, str | None], None]
"""Raises the alarm of a kind, or clears it with None."""


class Commands(Protocol):
    def set_alarm(self, kind: str, text: str | None) -> None: ...

    def acknowledge(self, ids: Collection[str], by: str, ts: float | None = None) -> None: ...

    def give(self, order: Order) -> None: ...


class FeederView:
    """Observers are called in the event loop, and must not block."""

    def __init__(self, feeder: Feeder, clock: Clock, connected: Callable[[], bool]) -> None:
        self._feeder, self._connected = feeder, connected
        self.settings, self.topics, self.clock = feeder.settings, feeder.topics, clock
        self.alarms: Mapping[str, str] = MappingProxyType(feeder.alarms.texts)
        """The text of each that stands, by kind."""
        self.ticked = Progress()
        """Counts ticks, also those spent standing by."""
        self.tick_observers: list[Observer] = []
        """Told of each tick that this controller steers."""
        self.order_observers: list[Callable[[OrderEvent], None]] = []
        """One that begins to steer tells what it has inherited, so an event may come twice."""
        self.alarm_observers: list[Callable[[AlarmEvent], None]] = []
        """Told of the alarms that stand while it is `on_duty`."""

    @property
    def grid(self) -> Grid:
        return self._feeder.controller.grid

    @property
    def routes(self) -> Routes:
        return self._feeder.routes

    @property
    def epoch(self) -> int:
        """It changes with the network."""
        return self._feeder.controller.epoch

    @property
    def slots(self) -> tuple[Slot, ...]:
        return self._feeder.slots

    @property
    def orders(self) -> tuple[Order, ...]:
        """Those that stand, the oldest first."""
        return self._feeder.orders.book.standing

    @property
    def standing_alarms(self) -> list[Alarm]:
        return self._feeder.alarms.standing

    @property
    def recent_alarms(self) -> list[Alarm]:
        return self._feeder.alarms.recent

    @property
    def connected(self) -> bool:
        return self._connected()

    @property
    def steering(self) -> bool:
        return self._feeder.lease.holding

    @property
    def on_duty(self) -> bool:
        return self._feeder.alarms.on_duty

    @property
    def missed_ticks(self) -> int:
        return self._feeder.missed_ticks

    @property
    def dropped_messages(self) -> int:
        return self._feeder.dropped_messages

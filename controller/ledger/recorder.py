"""The ledger beside a running controller: booked in the tick, and written in a thread."""

import asyncio
import contextlib
import logging
import sqlite3
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from msgspec.structs import replace

from controller.ledger.booking import Bookkeeper
from controller.ledger.entries import Entries
from controller.ledger.store import LEDGER_FILE, Ledger
from controller.ledger.store.writer import Receipt
from controller.realtime.alarms.log import AlarmEvent
from controller.realtime.feeder.view import Commands, FeederView
from controller.realtime.tick import Tick
from protocol.errors import InputError
from protocol.orders import OrderEvent
from runtime.process import running
from runtime.stored import kept_aside

log = logging.getLogger(__name__)

DEVICES_A_TICK = 1000  # A larger fleet is written less often, and always when a period ends.
# What waits in memory while the file cannot be written: about 40 MB, 160 MB and 10 MB.
MOST_TICKS_HELD = 70_000
MOST_DELIVERIES_HELD = 2_000_000
MOST_ALARMS_HELD = 10_000
YEAR_S = 365.2425 * 86_400
LAST_TS = (2200 - 1970) * YEAR_S  # A settlement cannot show dates much later.


class _Outcome(NamedTuple):
    receipt: Receipt | None
    alarms: dict[str, str | None]


class Recorder:
    def __init__(self, feeder: FeederView, commands: Commands) -> None:
        settings = feeder.settings
        self.path = settings.state_dir / LEDGER_FILE
        self.paid_today: float | None = None
        """To owners, as of the last write. None while the ledger cannot tell."""
        self.left_open_observers: list[Callable[[AlarmEvent], None]] = []
        """Told of each alarm that a dead controller could not end."""
        self._feeder, self._commands = feeder, commands
        self._ledger = Ledger(self.path, settings.feeder, settings.timezone, settings.ledger)
        self._bookkeeper = Bookkeeper(settings.control, settings.ledger, tick_s=settings.tick_s)
        self._events = Entries()
        self._due = asyncio.Event()
        self._stood_by_ts = feeder.clock.now()  # when we last did not steer
        self._unwritten = Entries()  # belongs to the writing thread
        feeder.tick_observers.append(self._book)
        feeder.order_observers.append(self._note_order)
        feeder.alarm_observers.append(self._note_alarm)

    async def run(self) -> None:
        """Write until cancelled, and then once more."""
        with ThreadPoolExecutor(1, "ledger") as thread:
            try:
                while True:
                    await self._due.wait()
                    await self._flush(thread)
            finally:
                await self._flush(thread)
                if self._unwritten:
                    log.error("Stopping with entries that %s could not take", self.path)

    async def watch_alarms(self) -> None:
        """Keep the alarms' dates fresh in ticks without a broker, which no observer sees."""
        ticked = self._feeder.ticked
        while True:
            await ticked.reached(ticked.count + 1)
            if not self._feeder.steering:
                self._stood_by_ts = self._feeder.clock.now()
                if self._feeder.on_duty:
                    self._due.set()

    def _book(self, tick: Tick) -> None:
        grid, books = self._feeder.grid, self._bookkeeper
        if not _is_date(tick.state.ts):
            self._due.set()  # The write raises the alarm.
            return
        books.book(tick, grid, self._feeder.slots)
        enough = books.ticks_held * DEVICES_A_TICK >= len(grid.inverters)
        if enough or books.holds_an_ended_period:
            self._due.set()

    def _note_alarm(self, event: AlarmEvent) -> None:
        self._events.alarms[event.alarm.id] = event.alarm
        self._due.set()

    def _note_order(self, event: OrderEvent) -> None:
        self._events.orders[event.order.id] = event
        self._due.set()

    def _take(self) -> Entries:
        """What has happened since the last write, and what stands."""
        feeder, entries = self._feeder, self._bookkeeper.take()
        entries.add(self._events)
        self._events = Entries()
        self._due.clear()
        if self._feeder.on_duty:
            entries.alarms |= {alarm.id: alarm for alarm in feeder.standing_alarms}
        if feeder.steering:
            entries.steering, ts = True, feeder.clock.now()
            entries.orders |= {each.id: OrderEvent("taken", each, ts) for each in feeder.orders}
        entries.alarms = {  # Nothing is dated by a clock that was absurd.
            key: replace(alarm, raised_ts=alarm.seen_ts) if not _is_date(alarm.raised_ts) else alarm
            for key, alarm in entries.alarms.items()
            if _is_date(alarm.seen_ts)
        }
        return entries

    async def _flush(self, thread: ThreadPoolExecutor) -> None:
        """A write goes on if this is cancelled, and its outcome is still taken up."""
        unseen = [alarm.id for alarm in self._feeder.recent_alarms if alarm.acknowledged_ts is None]
        write = asyncio.get_running_loop().run_in_executor(
            thread, self._write, self._take(), self._feeder.clock.now(), unseen
        )
        write.add_done_callback(lambda done: self._take_up(*done.result()))
        await asyncio.shield(write)

    def _take_up(self, receipt: Receipt | None, alarms: dict[str, str | None]) -> None:
        for kind, text in alarms.items():
            self._commands.set_alarm(kind, text)
        if receipt:
            self.paid_today = receipt.paid_today
            for alarm in receipt.acknowledged:
                self._commands.acknowledge(
                    [alarm.id], alarm.acknowledged_by or "", alarm.acknowledged_ts
                )
            for alarm in receipt.left_open:
                # One that was seen since is of a controller that lives, and has lost its broker.
                if alarm.seen_ts <= self._stood_by_ts:
                    for observer in self.left_open_observers:
                        observer(AlarmEvent("unwatched", alarm))
        elif alarms:
            self.paid_today = None

    def _write(self, entries: Entries, ts: float, unseen: list[str]) -> _Outcome:
        """Write all that is waiting, or say why it cannot be written."""
        self._unwritten.add(entries)
        if not _is_date(ts):
            text = f"Nothing is booked, since the year is {1970 + ts // YEAR_S:.0f}. Set the clock."
            return _Outcome(None, {"ledger": text})
        if not self._unwritten:
            return _Outcome(None, {})
        try:
            receipt = self._ledger.write_whatever_is_there(self._unwritten, ts, unseen)
            self._unwritten = Entries()
            return _Outcome(receipt, {"ledger": None, "ledger_damaged": self._damage()})
        except Exception as error:  # Whatever ails the ledger, control goes on.
            if not isinstance(error, sqlite3.Error | OSError | InputError):
                log.exception("The ledger failed")
            self._forget_the_oldest()
            reason = error if isinstance(error, InputError) else f"{self.path}: {error}."
            text = f"The ledger cannot be written. Control goes on, and entries wait. {reason}"
            return _Outcome(None, {"ledger": text})

    def _damage(self) -> str | None:
        if not (kept := kept_aside(self.path)):
            return None
        return (
            f"The ledger was damaged, and a new one is begun. The old one is kept as {kept[0]}. "
            "Move it elsewhere to clear this alarm."
        )

    def _forget_the_oldest(self) -> None:
        periods, alarms = self._unwritten.periods, self._unwritten.alarms
        del self._unwritten.ticks[:-MOST_TICKS_HELD]
        for oldest in list(alarms)[:-MOST_ALARMS_HELD]:
            del alarms[oldest]
        while sum(len(period.devices) for period in periods) > MOST_DELIVERIES_HELD:
            log.error("Memory is full of entries that wait for the ledger; the oldest are lost")
            del periods[0]


def _is_date(ts: float) -> bool:
    return 0 <= ts < LAST_TS


@contextlib.asynccontextmanager
async def keeping_ledger(feeder: FeederView, commands: Commands) -> AsyncIterator[Recorder]:
    """Record the feeder's ticks, alarms and orders, for the length of a block."""
    recorder = Recorder(feeder, commands)
    async with running(recorder.watch_alarms(), recorder.run()):
        yield recorder

"""A feeder's two files: written from a thread, and taken up on gaining the lease."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from controller.realtime.alarms import listed
from controller.realtime.feeder.feeder import Feeder
from controller.realtime.feeder.state import FeederState, decode_state, encode_state
from protocol.orders import Orders
from runtime import stored
from runtime.clock import Clock
from runtime.process import running

log = logging.getLogger(__name__)

STATE_FILE, ORDERS_FILE = "state.npz", "orders.json"


class StateSaver:
    """It calls `carry_out` when it has left something in the feeder's outbox."""

    def __init__(self, feeder: Feeder, clock: Clock, carry_out: Callable[[], None]) -> None:
        self.state_due, self.orders_due = asyncio.Event(), asyncio.Event()
        self._feeder, self._clock, self._carry_out = feeder, clock, carry_out
        self._state_file = feeder.settings.state_dir / STATE_FILE
        self._orders_file = feeder.settings.state_dir / ORDERS_FILE
        self._load_orders(clock.now())
        self.review_damage(always=True)

    async def run(self) -> None:
        async with running(self._keep_state()):
            await self._keep_orders()

    def resume(self, ts: float) -> bool:
        """Whether prices go on from saved ones. The last holder may have shared our folder."""
        feeder, resumed = self._feeder, None

        def restore(content: bytes) -> bool:
            return feeder.restore(decode_state(content, feeder.controller.grid), ts)

        try:
            with contextlib.suppress(stored.Damaged):
                resumed = stored.load(self._state_file, restore)
        except PermissionError as error:
            log.warning("%s cannot be read (%s); starting afresh", self._state_file, error.strerror)
        self._load_orders(ts)
        self.review_damage(always=True)
        return bool(resumed)

    def review_damage(self, *, always: bool = False) -> None:
        """Each alarm stands for as long as a damaged copy of its file lies set aside."""
        alarms = self._feeder.alarms
        for kind, path, loss in (
            ("state_damaged", self._state_file, "Prices are found afresh"),
            ("orders_damaged", self._orders_file, "Check that every order still stands"),
        ):
            if always or kind in alarms.texts:
                aside = listed([each.name for each in stored.kept_aside(path)])
                text = f"{path} was damaged. {loss}. To clear this, delete {aside} beside it."
                alarms.set(kind, text if aside else None, self._clock.now())

    async def _keep_state(self) -> None:
        while True:
            await self.state_due.wait()
            self.state_due.clear()
            failure = await asyncio.to_thread(
                self._save_state, self._feeder.save(self._clock.now())
            )
            self._feeder.alarms.set("state", failure, self._clock.now())
            self._carry_out()

    async def _keep_orders(self) -> None:
        feeder = self._feeder
        try:
            while True:
                await self.orders_due.wait()
                self.orders_due.clear()
                book, askers = feeder.orders.to_save(self._clock.now())
                if book:
                    if failure := await asyncio.to_thread(self._save_orders, book):
                        feeder.orders.not_saved()
                    feeder.alarms.set("orders_file", failure, self._clock.now())
                for asked in askers:
                    feeder.answer(asked, self._clock.now())
                self._carry_out()
        finally:
            if book := feeder.orders.to_save(self._clock.now())[0]:
                self._save_orders(book)

    def _load_orders(self, ts: float) -> None:
        orders = self._feeder.orders

        def restore(content: bytes) -> bool:
            orders.restore(stored.unsealed(content, Orders), ts)
            return True

        try:
            if stored.load(self._orders_file, restore):
                return
        except stored.Damaged:
            orders.not_saved()
        except PermissionError as error:
            log.error("%s cannot be read: %s", self._orders_file, error.strerror)
        orders.restore(None, ts)

    def _save_state(self, state: FeederState) -> str | None:
        try:
            stored.replace_file(self._state_file, encode_state(state), lasting=False)
        except OSError as error:
            return f"{self._state_file} cannot be saved: {error.strerror}."
        return None

    def _save_orders(self, book: Orders) -> str | None:
        try:
            stored.replace_file(self._orders_file, stored.sealed(book))
        except OSError as error:
            failure = f"{self._orders_file} cannot be saved: {error.strerror}."
            return f"{failure} Only the broker has the orders."
        return None

"""The saved state at work: written after each tick, and taken up on gaining the lease."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING

from controller.realtime.estimation.alarms import listed
from controller.realtime.service import snapshot
from runtime.stored import kept_aside

if TYPE_CHECKING:
    from controller.realtime.service.mqtt import ControllerService

STATE_FILE = "state.npz"
DAMAGE_ALARMS = {
    "state_damaged": "Prices are found afresh",
    "orders_damaged": "Check that every order still stands",
}


class Keeper:
    def __init__(self, service: "ControllerService", orders_file: Path) -> None:
        self.unsaved = asyncio.Event()
        self._service = service
        self._path, self._orders_file = service.settings.state_dir / STATE_FILE, orders_file
        self.review_damage()

    async def run(self) -> None:
        service = self._service
        while True:
            await self.unsaved.wait()
            self.unsaved.clear()
            taken = snapshot.take(service.controller, service.clock.now())
            try:
                await asyncio.to_thread(snapshot.save, taken, self._path)
                service.set_alarm("state", None)
            except OSError as error:
                service.set_alarm("state", f"{self._path} cannot be saved: {error.strerror}.")

    def resume(self, ts: float) -> bool:
        """Whether the controller goes on from saved prices."""
        controller = self._service.controller
        saved = snapshot.load(self._path, controller)
        return saved is not None and snapshot.restore(controller, saved, ts)

    def review_damage(self) -> None:
        """Each alarm stands for as long as a damaged copy of its file lies set aside."""
        paths = self._path, self._orders_file
        for path, (kind, loss) in zip(paths, DAMAGE_ALARMS.items(), strict=True):
            aside = listed([each.name for each in kept_aside(path)])
            text = f"{path} was damaged. {loss}. To clear this, delete {aside} beside it."
            self._service.set_alarm(kind, text if aside else None)

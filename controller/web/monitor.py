"""What the web server remembers of a controller. A tick costs it the same for any fleet."""

from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

from controller.grid.network import Grid
from controller.ledger.store import LEDGER_FILE
from controller.realtime.feeder.gateways import Routes
from controller.realtime.feeder.lease import LEASE_TICKS
from controller.realtime.feeder.view import FeederView
from controller.realtime.summary import as_shown
from controller.realtime.tick import Tick
from protocol.messages import ControllerState

HISTORY_TICKS = 720

Role = Literal["steering", "standby", "waiting"]
Spending = Callable[[], float | None]
"""What the ledger has booked for owners today, if it can tell."""
LedgerFile = Callable[[], Path]
"""Called before each look back, so that the bench can first write what it holds in memory."""


class Scene(NamedTuple):
    """The latest tick, with the network that it was made on, which may since have been reloaded."""

    tick: Tick
    grid: Grid
    epoch: int
    routes: Routes


class Monitor:
    def __init__(
        self,
        feeder: FeederView,
        spending: Spending = lambda: None,
        ledger: LedgerFile | None = None,
    ) -> None:
        self.feeder = feeder
        self.spending = spending
        self.ledger = ledger or (lambda: feeder.settings.state_dir / LEDGER_FILE)
        self.history: deque[ControllerState] = deque(maxlen=HISTORY_TICKS)
        self._scene: Scene | None = None
        self._ticked_s = feeder.clock.monotonic()

    def observe(self, tick: Tick) -> None:
        self._scene = Scene(tick, self.feeder.grid, self.feeder.epoch, self.feeder.routes)
        self.history.append(as_shown(tick.state))

    async def run(self) -> None:
        """Follow every tick, also those spent standing by, which no observer sees."""
        ticked = self.feeder.ticked
        while True:
            await ticked.reached(ticked.count + 1)
            self._ticked_s = self.feeder.clock.monotonic()

    @property
    def role(self) -> Role:
        if self.feeder.steering:
            return "steering"
        return "standby" if "standby" in self.feeder.alarms else "waiting"

    @property
    def scene(self) -> Scene | None:
        """None unless this controller steers, since what it last saw is then out of date."""
        return self._scene if self.role == "steering" else None

    def problems(self) -> list[str]:
        """Why this controller could not steer now. The feeder's own troubles are not among them."""
        feeder, problems = self.feeder, []
        quiet_s = feeder.clock.monotonic() - self._ticked_s
        if quiet_s > LEASE_TICKS * feeder.settings.tick_s:
            problems.append(f"There has been no tick for {quiet_s:.0f} s.")
        if "broker" in feeder.alarms:
            problems.append(feeder.alarms["broker"])
        elif not feeder.connected:
            problems.append("There is no connection to the broker.")
        return problems

"""`feederflex controller`: the real-time service, with all that runs beside it.

Only the settings and the network can stop it from starting. Whatever else is wrong is an alarm.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from controller.dayahead.bidfile import read_schedule
from controller.dayahead.nightly.in_controller import run_nightly
from controller.grid.from_opendss import Script
from controller.grid.network import load_grid
from controller.host.host import Host
from controller.integrations.home_assistant import Discovery
from controller.integrations.webhook import Webhook
from controller.ledger.recorder import keeping_ledger
from controller.realtime.tick import compile_kernels
from controller.scada.telecontrol import check_commands
from controller.settings import ControllerSettings
from controller.settings.nightly import NightlySettings
from controller.web.server import serving_web
from protocol.errors import FeederflexError, InputError
from protocol.messages import Slot
from runtime.clock import Clock, WallClock, ticks
from runtime.process import run_service, running

log = logging.getLogger(__name__)

RESTART_TICKS = 12
UNUSED = "Control goes on with what it had."


def run_controller(config: Path) -> None:
    """Run the controller of a settings file on the wall clock, until SIGINT or SIGTERM."""
    run_service(config, ControllerSettings, lambda settings: Service(settings, WallClock()).run())


class Service(Host):
    """A host of the network and the bid in its settings' files, with all that runs beside it."""

    def __init__(self, settings: ControllerSettings, clock: Clock) -> None:
        """Everything that can fail on bad input, and everything slow, before the first tick."""
        try:
            settings.state_dir.mkdir(parents=True, exist_ok=True)
        except OSError as error:  # The saved state and the ledger raise their own alarms.
            log.warning("%s: %s. Check `state_dir`.", settings.state_dir, error.strerror)
        grid = load_grid(settings.network, settings.source.changes)
        check_commands(settings)
        super().__init__(settings, grid, clock)
        self._loaded = {"network_file": _version(self._network_files())}
        if unknown := self.view.routes.unknown:
            raise InputError(
                f"`gateways` names `{unknown[0]}`, which {grid.name} lacks. "
                f"Its devices have names like `{grid.devices[0].name}`."
            )
        if settings.bid:
            self._loaded["bid_file"] = _version([settings.bid])
            try:
                self.publish_slots(_read_bid(settings.bid))
            except Exception as error:
                self.set_alarm("bid_file", f"{_explain(error)} {UNUSED}")
        log.info("Compiling kernels, which takes a minute or two the first time")
        compile_kernels(grid, settings.control)

    async def run(self) -> None:
        settings, view = self.settings, self.view
        if settings.home_assistant:
            view.tick_observers.append(Discovery(view, self.link.retain))
        async with keeping_ledger(view, self) as ledger, contextlib.AsyncExitStack() as stack:
            if settings.webhook:
                webhook = Webhook(view, settings.webhook, self.set_alarm)
                ledger.left_open_observers.append(webhook.note)
                await stack.enter_async_context(running(webhook.run()))
            if settings.web.enabled:
                web = serving_web(view, self, settings.web, lambda: ledger.paid_today)
                await stack.enter_async_context(web)
            jobs = [self._follow("network_file", self._network_files, self._reload_network)]
            if settings.bid:
                jobs.append(
                    self._follow("bid_file", partial(list, [settings.bid]), self._reload_bid)
                )
            if settings.nightly:
                jobs.append(self._bid_nightly(settings.nightly))
            async with running(*jobs):
                await super().run()

    async def _bid_nightly(self, nightly: NightlySettings) -> None:
        """Control does not depend on it. If it fails, say so and start it again."""
        settings, ticked = self.settings, self.view.ticked
        alarm = partial(self.set_alarm, "nightly")
        while True:
            try:
                return await run_nightly(
                    nightly,
                    timezone=settings.timezone,
                    network=settings.source,
                    state_dir=settings.state_dir,
                    clock=self.clock,
                    publish=self.publish_slots,
                    alarm=alarm,
                )
            except Exception as error:
                alarm(f"The nightly job will be started again. {_explain(error)}")
            await ticked.reached(ticked.count + RESTART_TICKS)
            alarm(None)

    async def _follow(
        self, alarm: str, files: Callable[[], list[Path]], reload: Callable[[Path], Awaitable[None]]
    ) -> None:
        """Reload once a file has changed and been still for a tick. A bad one is not used."""
        path, seen = files()[0], self._loaded[alarm]
        async for _ in ticks(self.clock, self.settings.tick_s, self.clock.monotonic()):
            before, seen = seen, _version(files())
            if seen and seen == before and seen != self._loaded[alarm]:
                self._loaded[alarm] = seen
                try:
                    await reload(path)
                except Exception as error:
                    self.set_alarm(alarm, f"{_explain(error)} {UNUSED}")
                else:
                    self.set_alarm(alarm, None)
                    log.info("Loaded %s", path)

    def _network_files(self) -> list[Path]:
        net = self.view.grid.net
        return [self.settings.network, *(net.files[1:] if isinstance(net, Script) else ())]

    async def _reload_network(self, path: Path) -> None:
        """The old network's changes hold the switches that SCADA has shown."""
        await self.change_network(lambda old: load_grid(path, old.changes))

    async def _reload_bid(self, path: Path) -> None:
        self.publish_slots(await asyncio.to_thread(_read_bid, path))


def _explain(error: Exception) -> str:
    if isinstance(error, FeederflexError):
        return str(error)
    log.error("An unforeseen failure", exc_info=error)
    return f"The log has the details of this failure: {error!r:.200}."


def _version(paths: list[Path]) -> list[tuple[int, int]] | None:
    """None while the first is not there. The time of change also moves with a file's rights."""
    found = []
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((status.st_ctime_ns, status.st_size))
        if not found:
            return None
    return found


def _read_bid(path: Path) -> tuple[Slot, ...]:
    with contextlib.suppress(OSError):  # The reader says it better.
        if not path.exists():
            raise InputError(f"{path} is not there yet.")
        if not path.is_file():  # Opening a pipe would wait for ever.
            raise InputError(f"{path} is not a regular file. Check `bid`.")
    return read_schedule(path)

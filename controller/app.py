"""`feederflex controller`: the real-time service, with all that runs beside it.

Only the settings and the network can stop it from starting. Whatever else is wrong is an alarm.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any

from controller.dayahead.bidfile import read_schedule
from controller.dayahead.nightly.in_controller import run_nightly
from controller.grid.from_opendss import Script
from controller.grid.network import load_grid
from controller.integrations.home_assistant import Discovery
from controller.integrations.webhook import Webhook
from controller.ledger.recorder import keeping_ledger
from controller.realtime.service.mqtt import ControllerService
from controller.realtime.tick import compile_kernels
from controller.scada.telecontrol import Telecontrol, check_commands
from controller.settings import ControllerSettings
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
    run_service(
        config, ControllerSettings, lambda settings: serve(build_service(settings, WallClock()))
    )


def build_service(settings: ControllerSettings, clock: Clock) -> ControllerService:
    """Everything that can fail on bad input, and everything slow, before the first tick."""
    try:
        settings.state_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:  # The saved state and the ledger raise their own alarms.
        log.warning("%s: %s. Check `state_dir`.", settings.state_dir, error.strerror)
    grid = load_grid(settings.network, settings.source.changes)
    service = ControllerService(settings, grid, clock)
    service.loaded["network_file"] = _version(_network_files(service))
    check_commands(service)
    if service.routes.unknown:
        raise InputError(
            f"`gateways` names `{service.routes.unknown[0]}`, which {grid.name} lacks. "
            f"Its devices have names like `{grid.devices[0].name}`."
        )
    if settings.bid:
        service.loaded["bid_file"] = _version([settings.bid])
        try:
            service.publish_slots(_read_bid(settings.bid))
        except Exception as error:
            service.set_alarm("bid_file", f"{_explain(error)} {UNUSED}")
    log.info("Compiling kernels, which takes a minute or two the first time")
    compile_kernels(grid, settings.control)
    return service


async def serve(service: ControllerService) -> None:
    settings = service.settings
    beside = [_follow(service, "network_file", lambda: _network_files(service), _reload_network)]
    if settings.bid:
        beside.append(_follow(service, "bid_file", partial(list, [settings.bid]), _reload_bid))
    if settings.scada:
        beside.append(Telecontrol(service, settings.scada).run())
    if settings.nightly:
        nightly = partial(
            run_nightly,
            settings.nightly,
            timezone=settings.timezone,
            network=settings.source,
            state_dir=settings.state_dir,
            clock=service.clock,
            publish=service.publish_slots,
            alarm=partial(service.set_alarm, "nightly"),
        )
        beside.append(_restarting(service, "nightly", nightly))
    if settings.home_assistant:
        service.observers.append(Discovery(service))
    async with keeping_ledger(service) as ledger, contextlib.AsyncExitStack() as stack:
        if settings.webhook:
            webhook = Webhook(service, settings.webhook, ledger.alarms)
            await stack.enter_async_context(running(webhook.run()))
            stack.callback(ledger.alarms.close)  # in time for the webhook to tell of it
        if settings.web.enabled:
            web = serving_web(service, settings.web, lambda: ledger.paid_today, ledger.alarms)
            await stack.enter_async_context(web)
        async with running(*beside):
            await service.run()


async def _restarting(
    service: ControllerService, alarm: str, job: Callable[[], Awaitable[None]]
) -> None:
    """Run a job that control does not depend on. If it fails, say so and start it again."""
    while True:
        try:
            return await job()
        except Exception as error:
            service.set_alarm(alarm, f"The {alarm} job will be started again. {_explain(error)}")
        await service.ticked.reached(service.ticked.count + RESTART_TICKS)
        service.set_alarm(alarm, None)


def _follow(
    service: ControllerService,
    alarm: str,
    files: Callable[[], list[Path]],
    reload: Callable[[ControllerService, Path], Awaitable[None]],
) -> Coroutine[Any, Any, None]:
    """Reload once a file has changed and been still for a tick. A bad one is not used."""

    async def follow(loaded: object) -> None:
        path = files()[0]
        seen, clock = loaded, service.clock
        async for _ in ticks(clock, service.settings.tick_s, clock.monotonic()):
            before, seen = seen, _version(files())
            if seen and seen == before and seen != loaded:
                loaded = seen
                try:
                    await reload(service, path)
                except Exception as error:
                    service.set_alarm(alarm, f"{_explain(error)} {UNUSED}")
                else:
                    service.set_alarm(alarm, None)
                    log.info("Loaded %s", path)

    return follow(service.loaded[alarm] if alarm in service.loaded else _version(files()))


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


def _network_files(service: ControllerService) -> list[Path]:
    net = service.controller.grid.net
    return [service.settings.network, *(net.files[1:] if isinstance(net, Script) else ())]


async def _reload_network(service: ControllerService, path: Path) -> None:
    changes = service.controller.grid.changes  # with the switches that SCADA has shown
    service.switch(*await asyncio.to_thread(lambda: service.prepare(load_grid(path, changes))))


async def _reload_bid(service: ControllerService, path: Path) -> None:
    service.publish_slots(await asyncio.to_thread(_read_bid, path))


def _read_bid(path: Path) -> tuple[Slot, ...]:
    with contextlib.suppress(OSError):  # The reader says it better.
        if not path.exists():
            raise InputError(f"{path} is not there yet.")
        if not path.is_file():  # Opening a pipe would wait for ever.
            raise InputError(f"{path} is not a regular file. Check `bid`.")
    return read_schedule(path)

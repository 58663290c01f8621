"""Taking a tool round the devices of a gateway's settings file, and printing what it finds."""

import asyncio
import os
import signal
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Literal, NamedTuple

from edge.drivers import DeviceError
from edge.holds import HoldFile
from edge.settings import DeviceSettings, GatewaySettings
from edge.state import claimed
from protocol.errors import FeederflexError, InputError
from runtime.settings import load_settings


class Check(NamedTuple):
    name: str
    verdict: Literal["ok", "FAILED", "unknown"]
    detail: str


Tool = Callable[[DeviceSettings, GatewaySettings], Coroutine[Any, Any, list[Check]]]
"""Takes a device's settings, and its gateway's."""


def visit(config: Path, device: str | None, tool: Tool, interrupted: str) -> list[str]:
    """The names of the devices on which a check failed. `interrupted` says how one is then left."""
    with claimed(load_settings(config, GatewaySettings), config, alone=True) as settings:
        chosen = [each for each in settings.devices if device in (None, each.name)]
        if not chosen:
            names = ", ".join(each.name for each in settings.devices)
            raise InputError(f"{config}: there is no device {device!r}. Choose one of {names}.")
        failed = []
        for each in chosen:
            try:
                checks = _forbidden(each, settings.state_dir) or asyncio.run(
                    _interruptible(tool(each, settings))
                )
            except DeviceError as error:
                checks = [Check("device", "FAILED", f"{each.address}: {error}")]
            except asyncio.CancelledError:
                raise FeederflexError(f"Interrupted. {each.name} {interrupted}.") from None
            for check in checks:
                print(f"{each.name}  {check.name:10}{check.verdict:9}{check.detail}", flush=True)
            if any(check.verdict == "FAILED" for check in checks):
                failed.append(each.name)
        return failed


def _forbidden(device: DeviceSettings, state_dir: Path | None) -> list[Check]:
    """Either tool would open a limit that an operator counts on."""
    path = HoldFile(state_dir, device.name).path
    if path is None or not os.path.lexists(path):
        return []
    detail = f"an operator's order limits it. Have that lifted, or else delete {path}"
    return [Check("order", "FAILED", detail)]


async def _interruptible(work: Coroutine[Any, Any, list[Check]]) -> list[Check]:
    """A signal cancels the work once, so that it can put back what it changed."""
    task = asyncio.create_task(work)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(
            number, lambda: task.cancelling() or task.cancel()
        )
    return await task

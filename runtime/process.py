"""What every long-running service needs from its process: logs, signals and systemd."""

import asyncio
import contextlib
import getpass
import logging
import os
import resource
import signal
import socket
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from protocol.errors import InputError
from runtime.settings import ServiceSettings, load_settings
from runtime.text import printable

S = TypeVar("S", bound=ServiceSettings)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        """One line, whatever names it quotes. A traceback comes after it."""
        return printable(super().formatMessage(record))


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "ts": record.created,
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return msgspec.json.encode(entry).decode()


def start_logging(*, json: bool = False, level: int = logging.INFO) -> None:
    """Send logs to standard error, as text or as one JSON object a line."""
    text = _TextFormatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    text.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if json else text)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("feederflex", "controller", "edge", "simulator", "protocol", "runtime"):
        logging.getLogger(package).setLevel(level)
    for library in ("pymodbus", "mqtt"):  # Our own messages cover their failures, once each.
        logging.getLogger(library).setLevel(logging.CRITICAL)


def notify_systemd(state: str) -> None:
    """Send `READY=1` or `WATCHDOG=1` to systemd, if systemd started this process."""
    path = os.environ.get("NOTIFY_SOCKET")
    if path:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            out.setblocking(False)
            out.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)


def run_until_signalled(service: Coroutine[Any, Any, None]) -> None:
    """Run a service. A signal to stop cancels it once, so that it can leave a safe state."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # A closed terminal, unless under nohup.
        numbers.append(signal.SIGHUP)

    async def supervise() -> None:
        task = asyncio.create_task(service)
        for number in numbers:
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: task.cancelling() or task.cancel()
            )
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervise())


def run_service(
    config: Path, kind: type[S], start: Callable[[S], Coroutine[Any, Any, None]]
) -> None:
    """Run the service of a settings file until it is signalled. Its errors name that file."""
    settings = load_settings(config, kind)
    start_logging(json=settings.log_json)
    try:
        run_until_signalled(start(settings))
    except InputError as error:
        raise InputError(f"{config}: {error}") from None


@contextlib.asynccontextmanager
async def running(*services: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run services for the length of a block. If one fails, the block fails with its error."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(service) for service in services]
            yield
            for task in tasks:
                task.cancel()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from failures.exceptions[0].__cause__


class Progress:
    """How often a service has finished some piece of work. Others wait on it, not on time."""

    def __init__(self) -> None:
        self.count = 0
        self._moved = asyncio.Event()

    def add(self) -> None:
        self.count += 1
        self._moved.set()

    async def reached(self, count: int) -> None:
        while self.count < count:
            self._moved.clear()
            await self._moved.wait()


def login_name() -> str:
    """Empty for a user that has no name, as in a container."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return ""


def allow_sockets(count: int) -> None:
    """Raise this process's limit on open files as far as it needs and may."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = count + 512 if hard == resource.RLIM_INFINITY else min(count + 512, hard)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))

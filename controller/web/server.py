"""The controller's web server. Its failure never stops control."""

import asyncio
import contextlib
import logging
import os
import ssl
from collections.abc import AsyncIterator
from pathlib import Path

import prometheus_client as prometheus
from aiohttp import http, web

from controller.realtime.feeder.view import Commands, FeederView
from controller.settings.web import WebSettings
from controller.web.actions import Actions
from controller.web.data import Data, json_response
from controller.web.guard import Guard
from controller.web.listener import Listener
from controller.web.logins import Logins
from controller.web.metrics import Metrics
from controller.web.monitor import LedgerFile, Monitor, Spending
from protocol.errors import InputError
from protocol.messages import encode
from runtime.broker import is_loopback
from runtime.process import running

log = logging.getLogger(__name__)

STATIC = Path(__file__).with_name("static")
LARGEST_REQUEST_BYTES = 8192


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A visitor who hangs up or talks nonsense must not be able to fill the log."""
    error = record.exc_info and record.exc_info[1]
    return not isinstance(error, ConnectionError | http.HttpProcessingError)


log.addFilter(_is_our_fault)


class WebServer:
    def __init__(self, monitor: Monitor, commands: Commands, settings: WebSettings) -> None:
        self.url: str | None = None
        """Where it listens, once it does."""
        self.monitor = monitor
        self.metrics = Metrics(monitor)
        self._feeder, self._settings = monitor.feeder, settings
        self._set_alarm, users = commands.set_alarm, settings.users_file
        logins = Logins(self._feeder, self._set_alarm, users) if users else None
        self._guard = guard = Guard(logins, self._feeder.settings.feeder)

        self._listener = Listener()
        middlewares = [self._listener.note_use, guard.admit]
        app = web.Application(middlewares=middlewares, client_max_size=LARGEST_REQUEST_BYTES)
        app.on_response_prepare.append(guard.add_headers)
        app.router.add_get("/", self._page)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_static("/static", STATIC)
        app.router.add_routes(Data(monitor).routes)
        app.router.add_routes(Actions(monitor, commands, guard, logins).routes if logins else ())
        self._runner = web.AppRunner(app, logger=log, access_log=None, shutdown_timeout=1.0)

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        await self._runner.setup()
        assert self._runner.server
        logins = [self._guard.logins.run()] if self._guard.logins else []
        try:
            await self._listen()
            async with running(self._listener.run(self._runner.server), self._retry(), *logins):
                yield
        finally:
            self._listener.close()
            await self._runner.cleanup()

    async def _listen(self) -> None:
        """Try once to open the port, and raise an alarm if it cannot be had."""
        host, port = self._settings.host, self._settings.port
        try:
            tls = await asyncio.to_thread(self._tls) if self._settings.cert_file else None
            await self._listener.open(host, port, tls)
        except (OSError, ValueError, InputError) as error:
            text = f"No dashboard on {host}, port {port}: {_reason(error)}."
            self._set_alarm("web", f"{text} Check [web] in the settings.")
            return
        self._set_alarm("web", None)
        addresses = [each.getsockname() for each in self._listener.sockets]
        self._guard.on_loopback = all(is_loopback(each[0]) for each in addresses)
        host, port, *_ = addresses[0]
        host = f"[{host}]" if ":" in host else host
        self.url = f"{'https' if tls else 'http'}://{host}:{port}/"
        log.info("Dashboard: %s", self.url)

    async def _retry(self) -> None:
        """The port may be held by a controller that this one will replace, so it is tried again."""
        ticked = self._feeder.ticked
        while self.url is None:
            await ticked.reached(ticked.count + 1)
            await self._listen()

    def _tls(self) -> ssl.SSLContext:
        certificate, key = self._settings.cert_file or Path(), self._settings.key_file or Path()
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        with contextlib.suppress(OSError):
            if certificate.is_file() and key.is_file():
                context.load_cert_chain(certificate, key, password="")  # and never a prompt
                return context
        raise InputError(f"{certificate} and {key} cannot be read as a certificate and its key")

    async def _page(self, _request: web.Request) -> web.StreamResponse:
        return web.FileResponse(STATIC / "index.html")

    async def _health(self, _request: web.Request) -> web.Response:
        problems = self.monitor.problems()
        health = {
            "healthy": not problems,
            "role": self.monitor.role,
            "problems": problems,
            "alarms": dict(self._feeder.alarms),
        }
        return json_response(encode(health), status=503 if problems else 200)

    async def _metrics(self, _request: web.Request) -> web.Response:
        text = prometheus.generate_latest(self.metrics.registry)
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4"})


@contextlib.asynccontextmanager
async def serving_web(
    feeder: FeederView,
    commands: Commands,
    settings: WebSettings,
    spending: Spending = lambda: None,
    ledger: LedgerFile | None = None,
) -> AsyncIterator[WebServer]:
    """Serve the dashboard, `/metrics` and `/healthz` for the length of a block."""
    server = WebServer(Monitor(feeder, spending, ledger), commands, settings)
    feeder.tick_observers += [server.monitor.observe, server.metrics.observe]
    async with server.serving(), running(server.monitor.run()):
        yield server


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    number = getattr(error, "errno", None) or 0
    return os.strerror(number) if number > 0 else "No such host"

"""The routes that the dashboard reads. What is slow is done in a thread, and once for all."""

import asyncio
import datetime as dt
import zoneinfo
from collections.abc import Callable
from typing import TypeVar

from aiohttp import web

from controller.web import views
from controller.web.guard import visitor_of
from controller.web.monitor import Monitor, Scene
from protocol.errors import InputError
from protocol.messages import encode

COMPRESSED_FROM_BYTES = 16_384

T = TypeVar("T")


class Data:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._zone = zoneinfo.ZoneInfo(monitor.feeder.settings.timezone)
        self._network: tuple[int, asyncio.Future[bytes]] | None = None
        self._live: tuple[Scene, bytes] | None = None
        self._looking_back = asyncio.Lock()  # Readers that overlap would keep the writer out.
        self.routes = [
            web.get("/data/status", self._status),
            web.get("/data/network", self._network_data),
            web.get("/data/live", self._live_data),
            web.get("/data/day", self._day),
            web.get("/data/device", self._device),
        ]

    async def _status(self, request: web.Request) -> web.Response:
        visitor = visitor_of(request)
        user = visitor and visitor._asdict()
        return json_response(encode({**views.status(self._monitor), "user": user}))

    async def _network_data(self, _request: web.Request) -> web.Response:
        scene = self._scene()
        if self._network is None or self._network[0] != scene.epoch:
            work = asyncio.to_thread(lambda: encode(views.network(scene)))
            self._network = scene.epoch, asyncio.ensure_future(work)
        return json_response(await asyncio.shield(self._network[1]))

    async def _live_data(self, _request: web.Request) -> web.Response:
        scene = self._scene()
        if self._live is None or self._live[0] is not scene:  # However many watch, it is made once.
            self._live = scene, encode(views.live(self._monitor, scene))
        return json_response(self._live[1])

    async def _day(self, request: web.Request) -> web.Response:
        return await self._look_back(request, views.day, self._monitor.feeder.recent_alarms)

    async def _device(self, request: web.Request) -> web.Response:
        return await self._look_back(request, views.device, request.query.get("name", ""))

    async def _look_back(
        self, request: web.Request, view: Callable[[views.Day, T], views.View], about: T
    ) -> web.Response:
        grid = self._monitor.feeder.grid
        day = views.Day(self._monitor.ledger(), self._date(request), self._zone, grid)

        def read() -> bytes:
            if not day.ledger.exists():
                raise InputError(f"There is no ledger at {day.ledger} yet.")
            return encode(view(day, about))

        async with self._looking_back:
            return json_response(await asyncio.to_thread(read))

    def _date(self, request: web.Request) -> dt.date:
        text = request.query.get("date", "")
        try:
            if 1970 <= (day := dt.date.fromisoformat(text)).year < 9999:
                return day
        except ValueError:
            pass
        raise InputError(f"{text!r:.40} is no date. Write one like 2026-06-21.")

    def _scene(self) -> Scene:
        if scene := self._monitor.scene:
            return scene
        raise web.HTTPServiceUnavailable(text="This controller is not steering.\n")


def json_response(body: bytes, status: int = 200) -> web.Response:
    response = web.Response(
        body=body,
        status=status,
        content_type="application/json",
        zlib_executor_size=COMPRESSED_FROM_BYTES,
    )
    if len(body) > COMPRESSED_FROM_BYTES:
        response.enable_compression()
    return response

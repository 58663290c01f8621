"""The link to a station: it connects, interrogates, passes values on, and sends step commands."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from controller.scada import iec104
from controller.settings.scada import ScadaSettings
from runtime.clock import Clock, ticks
from runtime.process import running

log = logging.getLogger(__name__)

CONNECT_S = 15.0  # of real time, as the standard's t1


class Client:
    def __init__(
        self,
        settings: ScadaSettings,
        clock: Clock,
        retry_s: float,
        hear: Callable[[iec104.Value], None],
    ) -> None:
        self.trouble: str | None = "it has not answered yet"
        """Why there is no link, while there is none."""
        self.refused: set[int] = set()
        """The addresses whose last command the station refused."""
        self._settings, self._clock, self._retry_s, self._hear = settings, clock, retry_s, hear
        self._hat, self._net = iec104.library(), iec104.library("net")
        self._outbox: asyncio.Queue[Any] = asyncio.Queue()
        self._selected: set[int] = set()

    def step(self, address: int, *, higher: bool) -> None:
        """It is sent at once or never: a new link starts with nothing to send."""
        station, select = self._settings.station, self._settings.select
        self.refused.discard(address)
        if select:
            self._selected.add(address)
        self._outbox.put_nowait(iec104.step_command(station, address, higher=higher, select=select))

    async def run(self) -> None:
        logged: set[type[Exception]] = set()
        while True:
            try:
                async with asyncio.timeout(CONNECT_S):
                    link = await self._hat.connect(self._net.TcpAddress(*self._settings.endpoint))
                await self._converse(link)
            except Exception as error:  # The library raises all kinds, and control must go on.
                self.trouble = getattr(error, "strerror", None) or "the link was lost"
                log.debug("SCADA: %r", error)
                if not isinstance(error, OSError) and type(error) not in logged:
                    logged.add(type(error))
                    log.exception("SCADA: an unexpected error ended the link")
            await self._clock.sleep_until(self._clock.monotonic() + self._retry_s)

    async def _converse(self, link: Any) -> None:
        self.trouble, self._outbox, self._selected = None, asyncio.Queue(), set()
        try:
            async with running(self._interrogate(), self._send(link)):
                while True:
                    try:
                        messages = await link.receive()
                    except self._hat.AsduTypeError:  # of a kind that we have no use for
                        continue
                    for message in messages:
                        self._take(message)
        finally:
            await link.async_close()

    async def _interrogate(self) -> None:
        """A station sends only what changes, so asking again is what keeps a value fresh."""
        async for _ in ticks(self._clock, self._settings.interrogate_s, self._clock.monotonic()):
            self._outbox.put_nowait(iec104.interrogation(self._settings.station))

    async def _send(self, link: Any) -> None:
        while True:
            await link.send([await self._outbox.get()])

    def _take(self, message: Any) -> None:
        hat = self._hat
        if message.asdu_address != self._settings.station:
            return
        if value := iec104.value_of(message):
            self._hear(value)
        elif isinstance(message, hat.CommandMsg) and isinstance(
            message.command, hat.RegulatingCommand
        ):
            address = message.io_address
            if message.is_negative_confirm:
                self.refused.add(address)
            elif message.command.select and address in self._selected:
                higher = message.command.value is hat.RegulatingValue.HIGHER
                self._outbox.put_nowait(
                    iec104.step_command(message.asdu_address, address, higher=higher, select=False)
                )
            self._selected.discard(address)

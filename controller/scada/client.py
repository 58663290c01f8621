"""The link to a station: it connects, interrogates, passes values on, and sends step commands."""

import asyncio
import logging
import math
from collections.abc import Callable
from typing import Any

from controller.scada import iec104
from controller.scada.iec104 import TapCommand
from controller.settings.scada import ScadaSettings
from runtime.clock import Clock
from runtime.process import running

log = logging.getLogger(__name__)

CONNECT_S = 15.0  # of real time, as the standard's t1
COMMAND_S = 5.0  # from deciding on a step to sending its execution
NOT_STARTED = "it takes the connection but starts no data transfer, as a standby station may"


class Client:
    """`may_command` is asked at the moment that a select or an execution would leave."""

    def __init__(
        self,
        settings: ScadaSettings,
        clock: Clock,
        retry_s: float,
        hear: Callable[[iec104.Value], None],
        may_command: Callable[[], bool],
    ) -> None:
        self.trouble: str | None = "it has not answered yet"
        """Why there is no link, while there is none."""
        self.interrogation_refusal: str | None = None
        self.failures: dict[int, str] = {}
        """What went wrong with the last command to an address, as the end of a sentence."""
        self._settings, self._clock, self._retry_s = settings, clock, retry_s
        self._hear, self._may_command = hear, may_command
        self._hat, self._net = iec104.library(), iec104.library("net")
        self._outbox = asyncio.Queue[tuple[TapCommand, float]]()  # each with its deadline
        self._selected: dict[TapCommand, float] = {}  # likewise, until the station answers
        self._answering_until_s = -math.inf
        self._logged: set[type[Exception]] = set()

    def step(self, address: int, *, higher: bool) -> None:
        """It is sent soon or never: a new link starts with nothing to send."""
        self.failures.pop(address, None)
        until_s = self._clock.monotonic() + min(COMMAND_S, self._settings.step_s)
        self._outbox.put_nowait((TapCommand(address, higher, self._settings.select), until_s))

    async def run(self) -> None:
        while True:
            try:
                if link := await self._connect():
                    await self._converse(link)
            except Exception as error:  # The library raises all kinds, and control must go on.
                self.trouble = getattr(error, "strerror", None) or "the link was lost"
                log.debug("SCADA: %r", error)
                if not isinstance(error, OSError) and self._is_news(error):
                    log.exception("SCADA: an unexpected error ended the link")
            await self._clock.sleep_until(self._clock.monotonic() + self._retry_s)

    async def _connect(self) -> Any:
        """The library's time limit is for STARTDT alone, so ours is the one that TCP runs into."""
        address = self._net.TcpAddress(*self._settings.endpoint)
        try:
            async with asyncio.timeout(1.5 * CONNECT_S) as limit:
                return await self._hat.connect(address, response_timeout=CONNECT_S)
        except (TimeoutError, ConnectionError) as error:
            self.trouble = (
                "it does not answer" if limit.expired() else error.strerror or NOT_STARTED
            )
            return None

    async def _converse(self, link: Any) -> None:
        self.trouble = self.interrogation_refusal = None
        self._outbox, self._selected = asyncio.Queue(), {}
        try:
            async with running(self._interrogate(link), self._command(link)):
                while True:
                    for message in await self._receive(link):
                        if message.asdu_address == self._settings.station and not message.is_test:
                            self._take(message)
        finally:
            await link.async_close()

    async def _receive(self, link: Any) -> Any:
        try:
            return await link.receive()
        except ConnectionError:
            raise
        except Exception as error:  # The frame was sound, so the next one can still be read.
            if self._is_news(error):
                log.warning("SCADA: passing over messages that cannot be decoded: %r", error)
            return await asyncio.sleep(0, [])

    async def _interrogate(self, link: Any) -> None:
        """A station sends only what changes, so asking again is what keeps a value fresh."""
        clock, period_s = self._clock, self._settings.interrogate_s
        while True:
            self._expect_more()
            due_s = clock.monotonic() + period_s
            await link.send([iec104.interrogation(self._settings.station)])
            await clock.sleep_until(due_s)
            while clock.monotonic() < self._answering_until_s:
                await clock.sleep_until(min(self._answering_until_s, clock.monotonic() + period_s))

    def _expect_more(self) -> None:
        """Some stations never terminate an answer. They are asked again before values expire."""
        patience_s = (self._settings.interrogate_s + self._settings.expires_s) / 2
        self._answering_until_s = self._clock.monotonic() + patience_s

    async def _command(self, link: Any) -> None:
        while True:
            step, until_s = await self._outbox.get()
            if self._clock.monotonic() > until_s:
                self.failures[step.address] = "was dropped, since it would have come too late"
            elif not self._may_command():
                self.failures[step.address] = (
                    "was dropped, since this controller had lost its lease"
                )
            else:
                self._selected = {step: until_s} if step.select else {}
                await link.send([iec104.step_command(step, self._settings, self._clock.now())])

    def _take(self, message: Any) -> None:
        hat = self._hat
        if isinstance(message, hat.DataMsg):
            if iec104.cause_of(message) == iec104.INTERROGATED:
                self._expect_more()
            if value := iec104.value_of(message, self._settings.zone):
                self._hear(value)
        elif isinstance(message, hat.InterrogationMsg):
            self.interrogation_refusal = iec104.refusal_of(message)
            if self.interrogation_refusal or iec104.cause_of(message) == iec104.TERMINATION:
                self._answering_until_s = -math.inf
        elif isinstance(message, hat.CommandMsg) and (step := iec104.step_of(message)):
            until_s = self._selected.pop(step, None)
            if refusal := iec104.refusal_of(message):
                self.failures[step.address], self._selected = refusal, {}
            elif until_s is not None and iec104.cause_of(message) == iec104.CONFIRMATION:
                self._outbox.put_nowait((step._replace(select=False), until_s))

    def _is_news(self, error: Exception) -> bool:
        known = type(error) in self._logged
        self._logged.add(type(error))
        return not known

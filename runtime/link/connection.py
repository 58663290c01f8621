"""One attempt at a broker, through aiomqtt's public interface alone.

Each message is handed on as it is read, so there is no queue for a flood to fill.
"""

import asyncio
import contextlib
import functools
import logging
import math
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, TypeVar, cast

import aiomqtt

from runtime.link.line import BrokerLine

KEEPALIVE_S = 10
SETTLE_S = 0.1  # for aiomqtt to act on the last that came before the socket closed
_UNHEARD = logging.Logger("mqtt", logging.CRITICAL)  # It complains of answers that nobody awaits.

T = TypeVar("T")
Receiver = Callable[[str, bytes], None]
"""Called in the event loop with a topic and a payload. It must not block."""


class HungUp(aiomqtt.MqttError):
    """The broker closed the connection where it should have answered."""


class _NoQueue(asyncio.Queue[aiomqtt.Message]):
    def __init__(self, connection: "Connection", maxsize: int) -> None:
        super().__init__(maxsize)
        self._connection = connection

    def put_nowait(self, item: aiomqtt.Message) -> None:
        self._connection.heard.set()
        self._connection.receive(item.topic.value, item.payload)


class Connection:
    def __init__(
        self, *place: Any, receive: Receiver, tls_context: ssl.SSLContext | None, **options: Any
    ) -> None:
        self.receive = receive
        self.heard = asyncio.Event()
        """Set by each message that comes."""
        self.line = BrokerLine(tls_context)
        self.client = aiomqtt.Client(
            *place,
            keepalive=KEEPALIVE_S,
            tls_context=cast(ssl.SSLContext, self.line),
            queue_type=cast(Any, functools.partial(_NoQueue, self)),
            logger=_UNHEARD,
            **options,
        )
        self._tasks: list[asyncio.Task[Any]] = []

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        try:
            await self._answer(self.client.__aenter__())
            try:
                yield
            finally:
                self.flush()
                await self.client.__aexit__(None, None, None)
        finally:
            await self._close()

    async def lost(self) -> None:
        with contextlib.suppress(aiomqtt.MqttError):
            await self._answer(self.client.messages.__anext__())  # No message comes this way.

    async def subscribe(self, topic: str) -> bool:
        """Whether the broker grants it."""
        (answer,) = await self._answer(self.client.subscribe(topic))
        return not getattr(answer, "is_failure", False)

    def send(self, topic: str, payload: bytes, retained: bool) -> None:
        self.post(self.client.publish, topic, payload, retain=retained)

    def post(self, call: Callable[..., Coroutine[Any, Any, Any]], *what: Any, **how: Any) -> None:
        """Run one of the client's calls until its packet is queued, and await no answer.

        A task for each would cost the square of a burst's size: a call scans all that are pending.
        """
        self.flush()
        begun = call(*what, timeout=math.inf, **how)
        with contextlib.closing(begun), contextlib.suppress(StopIteration, aiomqtt.MqttError):
            begun.send(None)

    def flush(self) -> None:
        """For a subclass whose `send` holds messages back."""

    async def _answer(self, call: Coroutine[Any, Any, T]) -> T:
        """Fail as soon as the broker hangs up. aiomqtt would wait for its time-out."""
        self._tasks.append(task := asyncio.create_task(call))
        await asyncio.wait([task, self.line.ended], return_when=asyncio.FIRST_COMPLETED)
        if not await _settled(task):
            raise HungUp("it hung up")
        return task.result()

    async def _close(self) -> None:
        """aiomqtt leaves the socket open when the broker does not answer, or sends nonsense."""
        try:
            await _settled(self._tasks[0])  # the connecting, if we were cancelled during it
            self.line.cut()
            if self.line.socket:
                await _settled(self.line.ended)
                self.post(self.client.unsubscribe, "-")  # If paho reads no more, a write fails.
                self._tasks.append(asyncio.create_task(self.client.messages.__anext__()))
                await _settled(self._tasks[-1])  # It takes an error that asyncio would else log.
        finally:
            self.line.cut()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)


async def _settled(future: asyncio.Future[Any]) -> bool:
    """Wait in steps, so that a busy event loop gets several turns too."""
    for _ in range(10):
        if not future.done():
            await asyncio.wait([future], timeout=SETTLE_S / 10)
    return future.done()

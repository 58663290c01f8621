"""The server's sockets. Each connection is an open file, and the ledger needs files too."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler

MOST_CONNECTIONS = 128
RETRY_S = 0.1  # of real time, when the system cannot take a connection


class Listener:
    """When it is full, a newcomer takes the place of the one that has been idle for longest.

    It accepts by itself, since a server of asyncio shows no connection before its TLS handshake.
    """

    def __init__(self) -> None:
        self.sockets: list[socket.socket] = []
        self._tls: ssl.SSLContext | None = None
        self._opened = asyncio.Event()
        self._connections: dict[int, socket.socket] = {}  # by descriptor, the longest idle first

    async def open(self, host: str, port: int, tls: ssl.SSLContext | None) -> None:
        """On each address of the host. Raises OSError or ValueError."""
        loop = asyncio.get_running_loop()
        binding = loop.create_server(asyncio.Protocol, host, port, start_serving=False)
        async with await binding as bound:
            self.sockets = [each.dup() for each in bound.sockets]
        for listening in self.sockets:
            listening.listen(socket.SOMAXCONN)
        self._tls = tls
        self._opened.set()

    async def run(self, protocol: Callable[[], asyncio.Protocol]) -> None:
        await self._opened.wait()
        async with asyncio.TaskGroup() as tasks:
            for listening in self.sockets:
                tasks.create_task(self._accept(listening, protocol, tasks))

    def close(self) -> None:
        for listening in self.sockets:
            listening.close()

    @web.middleware
    async def note_use(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        used = request.get_extra_info("socket")
        if used and (connection := self._connections.pop(used.fileno(), None)):
            self._connections[used.fileno()] = connection
        return await handler(request)

    async def _accept(
        self,
        listening: socket.socket,
        protocol: Callable[[], asyncio.Protocol],
        tasks: asyncio.TaskGroup,
    ) -> None:
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listening)
            except OSError:
                await asyncio.sleep(RETRY_S)
                continue
            self._make_room()
            self._connections[connection.fileno()] = connection
            tasks.create_task(self._hand_over(connection, protocol))
            await asyncio.sleep(0)  # so that a flood holds up no tick

    def _make_room(self) -> None:
        """A connection that is shut down is then closed by its transport, in any state."""
        self._connections = {k: each for k, each in self._connections.items() if each.fileno() == k}
        if len(self._connections) >= MOST_CONNECTIONS:
            with contextlib.suppress(OSError):
                self._connections.pop(next(iter(self._connections))).shutdown(socket.SHUT_RDWR)

    async def _hand_over(
        self, connection: socket.socket, protocol: Callable[[], asyncio.Protocol]
    ) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.suppress(OSError):  # The handshake has failed.
            await loop.connect_accepted_socket(protocol, connection, ssl=self._tls)

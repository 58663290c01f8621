"""A station of raw frames, which says only what a test tells it to."""

import asyncio
import contextlib
import struct
from typing import NamedTuple

from controller.settings.scada import ScadaSettings
from rigs.helpers import until
from runtime.embedded_broker import free_port

FLOAT, STEP_COMMAND, INTERROGATION = 13, 47, 100
SPONTANEOUS, CONFIRMED, TERMINATED, INTERROGATED, NEGATIVE, TEST = 3, 7, 10, 20, 0x40, 0x80


def table(*points, **more):
    return ScadaSettings(address=f"127.0.0.1:{free_port()}", station=7, points=points, **more)


class Asdu(NamedTuple):
    kind: int
    address: int
    body: bytes


class RawStation:
    def __init__(self, scada, *, starts=True):
        self.scada, self.starts = scada, starts
        self.requests, self.connections = [], 0
        self._sent = self._received = self._tests = 0

    @contextlib.asynccontextmanager
    async def serving(self):
        async with await asyncio.start_server(self._converse, *self.scada.endpoint):
            yield self

    def send(self, kind, cause, address, body):
        numbers = struct.pack("<HH", self._sent << 1, self._received << 1)
        header = struct.pack("<BBHH", kind, 1, cause, self.scada.station)
        self._write(numbers + header + address.to_bytes(3, "little") + body)
        self._sent += 1

    def echo(self, request, cause):
        self.send(request.kind, cause, request.address, request.body)

    async def asked(self, kind=INTERROGATION):
        """Take the oldest request of a type."""
        request = await until(lambda: next((r for r in self.requests if r.kind == kind), None), 10)
        self.requests.remove(request)
        return request

    async def settled(self):
        """Once test frames have gone there and back, the client has reacted to all before them."""
        for _ in range(2):
            self._write(b"\x43\0\0\0")
            await until(lambda before=self._tests: self._tests > before, 10)

    def _write(self, frame):
        self._writer.write(bytes([0x68, len(frame)]) + frame)

    async def _converse(self, reader, writer):
        self._writer, self._sent, self._received = writer, 0, 0
        self.connections += 1
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
            while frame := await reader.readexactly((await reader.readexactly(2))[1]):
                if frame[0] == 0x07 and self.starts:
                    self._write(b"\x0b\0\0\0")
                elif frame[0] == 0x83:
                    self._tests += 1
                elif not frame[0] & 1:
                    self._received += 1
                    address = int.from_bytes(frame[10:13], "little")
                    self.requests.append(Asdu(frame[4], address, frame[13:]))

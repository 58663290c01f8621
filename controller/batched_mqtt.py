"""The controller's connection, with a short cut for the messages of a tick.

paho makes several objects and system calls for each message, which would be most of a large
feeder's CPU. So messages of QoS 0, whose packets are a length, a topic and a payload (MQTT 3.1.1,
section 3.3), are packed and unpacked here, many to a call. All other packets stay with paho.

Nothing else uses private members of aiomqtt or paho. `_client` leads to paho, `_packet_queue`
serves the packing and `_sock_recv` the unpacking. `benchmarks.scale.short_cut` measures both.
"""

import asyncio
import contextlib
import ssl
import time
from typing import Any

from runtime.link.connection import Connection

BATCH_BYTES = 65_536  # at most in one read, and about that in one write
_PUBLISH, _RETAIN, _PINGRESP = 0x30, 0x01, b"\xd0\x00"


class BatchedConnection(Connection):
    def __init__(self, *place: Any, **options: Any) -> None:
        super().__init__(*place, **options)
        self._unread, self._for_paho = b"", bytearray()
        self._unsent: list[bytes] = []
        self._unsent_bytes = 0
        self._assured_s = time.monotonic()
        self._ended = False
        self._paho = self.client._client
        self._paho_read = self._paho.loop_read
        vars(self._paho).update(_sock_recv=self._feed_paho, loop_read=self._read)

    def send(self, topic: str, payload: bytes, retained: bool) -> None:
        """It leaves with the others of its batch, at the event loop's next turn or sooner."""
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self.flush)
        name = topic.encode()
        size = 2 + len(name) + len(payload)
        self._unsent_bytes += size
        head = [_PUBLISH | retained]
        while size > 127:
            head.append(size & 127 | 128)
            size >>= 7
        head += (size, len(name) >> 8, len(name) & 255)
        self._unsent += (bytes(head), name, payload)
        if self._unsent_bytes >= BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        line, batch = self._paho.socket(), b"".join(self._unsent)
        self._unsent, self._unsent_bytes = [], 0
        if not batch or line is None:
            return
        if not self._paho.want_write():
            with contextlib.suppress(OSError):  # paho meets the same error, and deals with it.
                batch = batch[line.send(batch) :]
        if batch:
            self._paho._packet_queue(0, batch, 0, 0)

    def _read(self) -> None:
        if (line := self._paho.socket()) is None:
            return
        try:
            data = line.recv(BATCH_BYTES)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return
        except OSError:
            data = b""
        if not data:
            self._ended = True
            self._paho_read()
            return
        if (now_s := time.monotonic()) > self._assured_s + 1:
            # paho sees no messages, and would give up a broker whose answer waits behind many.
            self._assured_s = now_s
            self._unpack(_PINGRESP)
        self._unread = self._unpack(self._unread + data)

    def _unpack(self, data: bytes) -> bytes:
        """Deal with each whole packet, and give the rest."""
        start, end, receive = 0, len(data), self.receive
        while end - start >= 2:
            at, size, shift = start + 1, 0, 0
            while at < end - 1 and data[at] > 127 and shift < 21:
                at, size, shift = at + 1, size | (data[at] & 127) << shift, shift + 7
            after = at + 1 + (size | data[at] << shift)
            if after > end:  # That is so too while the length itself is cut off.
                break
            if data[start] & ~_RETAIN == _PUBLISH:
                body = at + 3 + (data[at + 1] << 8 | data[at + 2])
                self.heard.set()
                receive(data[at + 3 : body].decode(errors="replace"), data[body:after])
            else:
                self._for_paho += data[start:after]
                self._paho_read()
            start = after
        return data[start:]

    def _feed_paho(self, size: int) -> bytes:
        if not (self._for_paho or self._ended):
            raise BlockingIOError
        part = bytes(self._for_paho[:size])
        del self._for_paho[:size]
        return part

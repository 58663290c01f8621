"""One connection: aiomqtt's client, with a short cut for the messages of a tick.

The paho client inside it makes several objects and system calls for each message, which would be
most of a large feeder's CPU. So messages of QoS 0, whose packets are a length, a topic and a
payload (MQTT 3.1.1, section 3.3), are packed and unpacked here, many to a call. All other packets
stay with paho. Nothing is queued on the way in, so there is no queue for a flood to fill.
"""

import asyncio
import contextlib
import math
import ssl
import time
from collections.abc import Callable
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

KEEPALIVE_S = 10
BATCH_BYTES = 65_536  # at most in one read, and about that in one write
_PUBLISH, _RETAIN = 0x30, 0x01


class HungUp(aiomqtt.MqttError):
    """The broker closed the connection where it should have answered."""


class Connection(aiomqtt.Client):
    def __init__(self, *place: Any, receive: Callable[[str, bytes], None], **options: Any) -> None:
        super().__init__(*place, keepalive=KEEPALIVE_S, **options)
        self.heard = asyncio.Event()
        """Set by each message that comes."""
        self.alert: str | None = None
        """What TLS said as the connection broke, such as "certificate revoked"."""
        self._receive = receive
        self._unread, self._for_paho = b"", bytearray()
        self._unsent: list[bytes] = []
        self._unsent_bytes = 0
        self._read_s = self._sent_s = -math.inf
        self._ended = False
        inner = self._client
        self._recv, self._paho_read = inner._sock_recv, inner.loop_read
        vars(inner).update(_sock_recv=self._feed_paho, loop_read=self._read)
        inner.on_message = inner.on_publish = None
        inner.disable_logger()

    @property
    def paho(self) -> paho.Client:
        """For all but `send`. What was sent before goes out first."""
        self.flush()
        return self._client

    @property
    def broker_until_ts(self) -> float:
        """When the broker's certificate expires."""
        line = self._client.socket()
        shown = line.getpeercert() if isinstance(line, ssl.SSLSocket) else None
        return ssl.cert_time_to_seconds(str(shown["notAfter"])) if shown else math.inf

    def send(self, topic: str, payload: bytes, retained: bool) -> None:
        """It leaves with the others of its batch, at the event loop's next turn or sooner."""
        if not self._unsent:
            self._loop.call_soon(self.flush)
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
        inner, batch = self._client, b"".join(self._unsent)
        self._unsent, self._unsent_bytes = [], 0
        if not batch or inner.socket() is None:
            return
        self._sent_s = time.monotonic()
        if not inner.want_write():
            with contextlib.suppress(OSError):  # paho meets the same error, and deals with it.
                batch = batch[inner._sock_send(batch) :]
        if batch:
            inner._packet_queue(0, batch, 0, 0)

    def close(self) -> None:
        """aiomqtt leaves the socket open when the broker does not answer."""
        with contextlib.suppress(OSError):
            self._client._sock_close()

    def _read(self) -> None:
        try:
            data = self._recv(BATCH_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            _, alerted, words = (getattr(error, "reason", None) or "").partition("ALERT_")
            data, self.alert = b"", words.lower().replace("_", " ") if alerted else None
        if data:
            self._read_s = time.monotonic()
            self._unread = self._unpack(self._unread + data)
        else:
            self._ended = True
            self._paho_read()

    def _unpack(self, data: bytes) -> bytes:
        """Deal with each whole packet, and give the rest."""
        start, end, receive = 0, len(data), self._receive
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

    async def _misc_loop(self) -> None:
        """While messages pass both ways no ping is due, so a gateway need not wake each second."""
        while True:
            busy_s = min(self._read_s, self._sent_s) + KEEPALIVE_S - time.monotonic()
            if busy_s <= 0 and self._client.loop_misc() != paho.MQTT_ERR_SUCCESS:
                return
            await asyncio.sleep(busy_s if busy_s > 0 else 1.0)

    def _on_disconnect(self, *details: Any) -> None:
        """Fail at once whatever awaits the broker's answer. aiomqtt would wait for its time-out."""
        answers: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for answer in answers:
            if not answer.done():
                answer.set_exception(HungUp("it hung up"))
        super()._on_disconnect(*details)

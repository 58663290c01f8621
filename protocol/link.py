"""An MQTT connection that comes back by itself.

aiomqtt runs the connection. Messages in and out go straight through the paho client inside it:
aiomqtt's queue and its future for each publish would double the CPU that a tick costs, and with
a callback there is no queue for a flood to fill.
"""

import asyncio
import contextlib
import itertools
import logging
import random
import socket
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

from protocol.broker import Address, BrokerSettings
from protocol.clock import Clock
from protocol.messages import Status, encode

log = logging.getLogger(__name__)

KEEPALIVE_S = 10
TIMEOUT_S = 5.0
FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 2.0  # under half a tick, so that a broker's return is noticed at once
FILTERS_A_PACKET = 500
HUNG_UP = "it hung up. If that lasts, check that it accepts this certificate, or plain MQTT"

Receiver = Callable[[str, bytes], None]
"""Called in the event loop with a topic and a payload. It must not block."""


class Link:
    """One client's connection to the first of its brokers that answers."""

    def __init__(
        self,
        settings: BrokerSettings,
        clock: Clock,
        *,
        client_id: str,
        subscriptions: Sequence[str] = (),
        receive: Receiver = lambda topic, payload: None,
        status_topic: str | None = None,
    ) -> None:
        self.connected = asyncio.Event()
        """Set while the link is up and subscribed."""
        self.connections = 0
        """How often the link has come up."""
        self._settings = settings
        self._password = settings.password()
        self._tls = settings.tls_context()
        self._clock = clock
        self._client_id = client_id
        self._identifier = settings.client_id(client_id)
        self._subscriptions = subscriptions
        self._stand_ins: dict[str, frozenset[str]] = {}
        self._subscribed: set[str] = set()
        self.receive = receive
        self._status_topic = status_topic
        self._status_seq = itertools.count(1)
        self._retained: dict[str, bytes] = {}
        self._paho: paho.Client | None = None

    def send(self, topic: str, payload: bytes, *, retained: bool = False) -> None:
        """Publish at most once. While the link is down the message is lost, not kept."""
        if self._paho is not None:
            self._paho.publish(topic, payload, retain=retained)

    def retain(self, topic: str, payload: bytes) -> None:
        """Publish a retained message, now and after each reconnection: brokers may forget."""
        self.remember(topic, payload)
        if self._paho is not None:
            self._paho.publish(topic, payload, qos=1, retain=True)

    def remember(self, topic: str, payload: bytes) -> None:
        """Like `retain`, for a message that the broker has already."""
        self._retained[topic] = payload

    def narrow(self, subscription: str, topics: Iterable[str] | None) -> None:
        """Hear only these topics in place of one of the subscriptions; with None, all of it."""
        self._stand_ins[subscription] = frozenset([subscription] if topics is None else topics)
        if self._paho is not None:
            self._resubscribe(self._paho)

    def announce(self, *, online: bool) -> None:
        """Publish our status. The link does so itself when it connects and when it leaves."""
        if self._status_topic is not None:
            self.send(self._status_topic, self._status(online=online), retained=True)

    async def run(self) -> None:
        """Keep the link up until cancelled."""
        delay_s = FIRST_RETRY_S
        reported: dict[Address, str] = {}
        for address in itertools.cycle(self._settings.addresses()):
            try:
                await self._serve(address)
            except aiomqtt.MqttError as error:
                if self.connected.is_set():
                    delay_s = FIRST_RETRY_S
                    reported.clear()
                if reported.get(address) != str(error):
                    reported[address] = str(error)
                    log.warning("%s: broker %s: %s; retrying", self._client_id, address, error)
            finally:
                self.connected.clear()
            _honour_cancellation()
            await asyncio.sleep(delay_s * random.uniform(0.5, 1.0))
            delay_s = min(2 * delay_s, LONGEST_RETRY_S)

    async def _serve(self, address: Address) -> None:
        # A new client for each attempt: a reused one hides the broker's reason for refusing it.
        client = aiomqtt.Client(
            address.host,
            address.port,
            identifier=self._identifier,
            username=self._settings.username,
            password=self._password,
            tls_context=self._tls if address.tls else None,
            will=self._will(),
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        inner = client._client
        inner.on_message = self._on_message
        inner.on_publish = None
        inner.on_disconnect = partial(_on_disconnect, client)
        inner.disable_logger()
        try:
            async with client:
                await self._subscribe(client)
                inner.on_subscribe = inner.on_unsubscribe = None
                self._resubscribe(inner)
                self._paho = inner
                self.connections += 1
                try:
                    self.announce(online=True)
                    for topic, payload in self._retained.items():
                        inner.publish(topic, payload, qos=1, retain=True)
                    self.connected.set()
                    log.info("%s: connected to broker %s", self._client_id, address)
                    _honour_cancellation()
                    with contextlib.suppress(aiomqtt.MqttError):
                        await anext(client.messages)  # Yields nothing; raises when the link drops.
                    raise aiomqtt.MqttError("the connection was lost")
                finally:
                    self.announce(online=False)  # A clean goodbye cancels the will.
                    self._paho = None
        finally:
            with contextlib.suppress(OSError):
                inner._sock_close()  # aiomqtt leaves it open when the broker does not answer.

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        """One at a time, so that a topic's retained message is in before the next is granted."""
        self._subscribed = set(self._subscriptions)
        for topic in self._subscriptions:
            (answer,) = await client.subscribe(topic)
            if getattr(answer, "is_failure", False):
                raise aiomqtt.MqttError(f"may not subscribe to {topic}; check its access rules")

    def _resubscribe(self, inner: paho.Client) -> None:
        """New filters go first: a message may come twice, but none is missed."""
        wanted = {
            topic for each in self._subscriptions for topic in self._stand_ins.get(each, [each])
        }
        for topics in _packets(wanted - self._subscribed):
            inner.subscribe([(topic, 0) for topic in topics])
        for topics in _packets(self._subscribed - wanted):
            inner.unsubscribe(topics)
        self._subscribed = wanted

    def _on_message(self, _client: paho.Client, _data: object, message: paho.MQTTMessage) -> None:
        try:
            self.receive(message.topic, bytes(message.payload))
        except Exception:  # One bad message must not take the link down.
            log.exception("%s: a message could not be handled", self._client_id)

    def _will(self) -> aiomqtt.Will | None:
        if self._status_topic is None:
            return None
        return aiomqtt.Will(self._status_topic, self._status(online=False), qos=1, retain=True)

    def _status(self, *, online: bool) -> bytes:
        return encode(
            Status(
                seq=next(self._status_seq),
                ts=self._clock.now(),
                status="online" if online else "offline",
                online=1 if online else 0,
            )
        )


def _on_disconnect(client: aiomqtt.Client, *details: Any) -> None:
    """Fail at once whatever awaits the broker's answer. aiomqtt would wait for its time-out."""
    answers: list[asyncio.Future[Any]] = [client._connected, *client._pending_subscribes.values()]
    for answer in answers:
        if not answer.done():
            answer.set_exception(aiomqtt.MqttError(HUNG_UP))
    client._on_disconnect(*details)


def _packets(topics: set[str]) -> list[list[str]]:
    listed = sorted(topics)
    return [listed[at : at + FILTERS_A_PACKET] for at in range(0, len(listed), FILTERS_A_PACKET)]


def _honour_cancellation() -> None:
    """aiomqtt waits with `wait_for`, which on Python 3.11 can swallow a cancellation."""
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError

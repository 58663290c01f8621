"""One client's link to its brokers, which comes back by itself and says why it is down."""

import asyncio
import contextlib
import itertools
import logging
import math
import random
import socket
import time
from collections.abc import Iterable, Sequence

import aiomqtt

from protocol.messages import Status, encode
from runtime.broker import Address, BrokerSettings
from runtime.clock import Clock
from runtime.link.connection import Connection, HungUp, Receiver
from runtime.link.credentials import RENEW, Credentials

log = logging.getLogger(__name__)

TIMEOUT_S = 5.0
FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 2.0  # under half a tick, so that a broker's return is noticed at once
FILTERS_A_PACKET = 500
QUIET_S = 30.0  # with no message, before the link checks that the broker still passes any
NOT_ADMITTED = (
    "The certificate is revoked or missing from the broker's access rules, or those are from an "
    "earlier release. Run `feederflex certify` in the site's folder, and give the broker the rules"
)
SHARED = "Does another client use the same certificate? Each needs its own"


class Link:
    """One client's connection to the first of its brokers that answers.

    It goes on without an `optional` subscription that the broker's access rules refuse.
    """

    def __init__(
        self,
        settings: BrokerSettings,
        clock: Clock,
        *,
        client_id: str,
        subscriptions: Sequence[str] = (),
        optional: Sequence[str] = (),
        receive: Receiver = lambda topic, payload: None,
        status_topic: str | None = None,
        connection_type: type[Connection] = Connection,
    ) -> None:
        self.connected = asyncio.Event()
        """Set while the link is up and subscribed."""
        self.connections = 0
        """How often the link has come up."""
        self.refused: set[str] = set()
        """The optional subscriptions that the broker has refused."""
        self.credentials = Credentials(settings, clock)
        self.broker_until_ts = math.inf
        """When the certificate of the latest broker expires."""
        self._settings = settings
        self._password = settings.password()
        self._clock = clock
        self._client_id = client_id
        self._identifier = settings.client_id(client_id)
        self._echo = None if status_topic in subscriptions else status_topic
        self._optional = [*optional, *filter(None, [self._echo])]
        self._subscriptions = [*self._optional, *subscriptions]
        self._stand_ins: dict[str, frozenset[str]] = {}
        self._subscribed: set[str] = set()
        self.receive = receive
        self._status_topic = status_topic
        self._status_seq = itertools.count(1)
        self._retained: dict[str, bytes] = {}
        self._connection_type = connection_type
        self._connection: Connection | None = None
        self._brief = 0  # connections in a row that were lost at once

    def send(self, topic: str, payload: bytes, *, retained: bool = False) -> None:
        """Publish at most once. While the link is down the message is lost, not kept."""
        if self._connection is not None:
            self._connection.send(topic, payload, retained)

    def retain(self, topic: str, payload: bytes) -> None:
        """Publish a retained message, now and after each reconnection: brokers may forget."""
        self.remember(topic, payload)
        if (connection := self._connection) is not None and topic not in self.refused:
            connection.post(connection.client.publish, topic, payload, qos=1, retain=True)

    def remember(self, topic: str, payload: bytes) -> None:
        """Like `retain`, for a message that the broker has already."""
        self._retained[topic] = payload

    def narrow(self, subscription: str, topics: Iterable[str] | None) -> None:
        """Hear only these topics in place of one of the subscriptions; with None, all of it."""
        self._stand_ins[subscription] = frozenset([subscription] if topics is None else topics)
        if self._connection is not None:
            self._resubscribe(self._connection)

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
        self.credentials.refresh()
        # A new client for each attempt: a reused one hides the broker's reason for refusing it.
        connection = self._connection_type(
            address.host,
            address.port,
            receive=self._on_message,
            identifier=self._identifier,
            username=self._settings.username,
            password=self._password,
            tls_context=self.credentials.context if address.tls else None,
            will=self._will(),
            timeout=TIMEOUT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        try:
            async with connection.opened():
                self.broker_until_ts = connection.line.broker_until_ts
                await self._subscribe(connection)
                await self._stay(connection, address)
        except aiomqtt.MqttError as error:
            if self.connected.is_set():
                raise
            raise aiomqtt.MqttError(self._explained(error, connection, address)) from None

    async def _stay(self, connection: Connection, address: Address) -> None:
        self._resubscribe(connection)
        self._connection, since_s = connection, time.monotonic()
        self.connections += 1
        checking = asyncio.create_task(self._check_access(connection, address))
        try:
            self.announce(online=True)
            for topic, payload in list(self._retained.items()):
                self.retain(topic, payload)
            self.connected.set()
            _honour_cancellation()
            await connection.lost()
            self._brief = self._brief + 1 if time.monotonic() - since_s < TIMEOUT_S else 0
            hint = f" again at once. {SHARED}" if self._brief > 2 and address.tls else ""
            raise aiomqtt.MqttError(f"the connection was lost{hint}")
        finally:
            checking.cancel()
            self.announce(online=False)  # A clean goodbye cancels the will.
            self._connection = None

    async def _check_access(self, connection: Connection, address: Address) -> None:
        """Mosquitto lets in a client that has no rights, and drops its messages without a word.

        So the link is not called connected until something comes, if only its own status.
        """
        name, topic, admitted = self._client_id, self._status_topic, None
        if topic is None or topic in self.refused:
            log.info("%s: connected to broker %s", name, address)
            return
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(TIMEOUT_S):
                    await connection.heard.wait()
            if connection.heard.is_set() != admitted:
                if admitted := connection.heard.is_set():
                    log.info("%s: connected to broker %s", name, address)
                else:
                    log.warning("%s: broker %s passes no messages. %s", name, address, NOT_ADMITTED)
            while connection.heard.is_set():
                connection.heard.clear()
                await asyncio.sleep(QUIET_S)
            self.send(topic, self._status(online=True), retained=not admitted)

    def _explained(self, error: Exception, connection: Connection, address: Address) -> str:
        said = str(error)
        if "Not authorized" in said and self._settings.cert_file and address.tls:
            return f"{said}. {NOT_ADMITTED}"
        if not (isinstance(error, HungUp) or (address.tls and "SSL" in said)):
            return said
        if fault := self.credentials.fault(address):
            return f"{said}. {fault}"
        if "verify failed: certificate has expired" in said:
            return f"the broker's own certificate has expired, or the date is wrong. {RENEW}"
        return f"{said}: {connection.line.alert}" if connection.line.alert else said

    async def _subscribe(self, connection: Connection) -> None:
        """One at a time, so that a topic's retained message is in before the next is granted."""
        self._subscribed, self.refused = set(), set()
        for topic in self._subscriptions:
            if await connection.subscribe(topic):
                self._subscribed.add(topic)
            elif topic in self._optional:
                self.refused.add(topic)
            else:
                raise aiomqtt.MqttError(f"may not subscribe to {topic}; check its access rules")

    def _resubscribe(self, connection: Connection) -> None:
        """New filters go first: a message may come twice, but none is missed."""
        granted = (each for each in self._subscriptions if each not in self.refused)
        wanted = {topic for each in granted for topic in self._stand_ins.get(each, [each])}
        for topics in _packets(wanted - self._subscribed):
            connection.post(connection.client.subscribe, [(topic, 0) for topic in topics])
        for topics in _packets(self._subscribed - wanted):
            connection.post(connection.client.unsubscribe, topics)
        self._subscribed = wanted

    def _on_message(self, topic: str, payload: bytes) -> None:
        try:
            if topic != self._echo:
                self.receive(topic, payload)
        except Exception:  # One bad message must not take the link down.
            log.exception("%s: a message could not be handled", self._client_id)

    def _will(self) -> aiomqtt.Will | None:
        if self._status_topic is None:
            return None
        return aiomqtt.Will(self._status_topic, self._status(online=False), qos=1, retain=True)

    def _status(self, *, online: bool) -> bytes:
        return encode(Status.of(online, seq=next(self._status_seq), ts=self._clock.now()))


def _packets(topics: set[str]) -> list[list[str]]:
    listed = sorted(topics)
    return [listed[at : at + FILTERS_A_PACKET] for at in range(0, len(listed), FILTERS_A_PACKET)]


def _honour_cancellation() -> None:
    """aiomqtt waits with `wait_for`, which on Python 3.11 can swallow a cancellation."""
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError

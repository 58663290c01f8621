"""The short cut for messages, against real brokers and against any way of cutting the stream."""

import signal
import socket

import pytest

from rigs.helpers import until
from rigs.site import MOSQUITTO, free_ports
from runtime.broker import BrokerSettings
from runtime.clock import ManualClock
from runtime.link import Link, connection
from runtime.process import running

TOPIC = "t/ü"
# On either side of each length at which a packet's size takes another byte.
SIZES = [0, 1, *range(118, 125), *range(16_374, 16_381), 200_000]


@pytest.mark.parametrize("read_bytes", [1, 7, connection.BATCH_BYTES])
async def test_messages_of_any_size_come_whole_and_in_order(broker, monkeypatch, read_bytes):
    monkeypatch.setattr(connection, "BATCH_BYTES", read_bytes)
    sizes = SIZES if read_bytes > 7 else [*SIZES[:9], 16_380]
    sent, heard = [(TOPIC, bytes([size % 251]) * size) for size in sizes], []
    hooks = {"subscriptions": ["t/+"], "receive": lambda *message: heard.append(message)}
    link = Link(broker, ManualClock(), client_id="both", **hooks)
    async with running(link.run()):
        await link.connected.wait()
        for turn, message in enumerate(sent):
            (link.send if turn % 3 or not message[1] else link.retain)(*message)
        await until(lambda: len(heard) == len(sent))
    assert sorted(heard) == sorted(sent)
    assert [each for each in heard if sent.index(each) % 3] == [
        each for turn, each in enumerate(sent) if turn % 3
    ]


async def test_more_than_the_socket_takes_at_once_is_sent_in_full(broker):
    heard = []
    hooks = {"subscriptions": [TOPIC], "receive": lambda _, payload: heard.append(payload[:8])}
    link = Link(broker, ManualClock(), client_id="both", **hooks)
    async with running(link.run()):
        await link.connected.wait()
        link._connection.paho.socket().setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        for number in range(2000):
            link.send(TOPIC, number.to_bytes(8) + bytes(1000))
        await until(lambda: len(heard) == 2000)
    assert list(map(int.from_bytes, heard)) == list(range(2000))


@pytest.mark.slow
async def test_an_idle_link_stays_up_and_a_frozen_broker_is_given_up(
    processes, monkeypatch, caplog
):
    monkeypatch.setattr(connection, "KEEPALIVE_S", 2)
    port = free_ports()
    processes.start(
        "broker", MOSQUITTO or pytest.skip("Mosquitto is not installed"), "-v", "-p", port
    )
    link = Link(BrokerSettings(urls=(f"mqtt://127.0.0.1:{port}",)), ManualClock(), client_id="idle")
    async with running(link.run()):
        await link.connected.wait()
        link.send(TOPIC, b"x")
        await processes.logged("broker", "Received PINGREQ", 3)
        assert link.connections == 1
        processes["broker"].send_signal(signal.SIGSTOP)
        await until(lambda: "the connection was lost" in caplog.text)

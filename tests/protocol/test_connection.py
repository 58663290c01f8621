"""The plain connection and the batched one, against real brokers and ones that misbehave."""

import asyncio
import contextlib
import functools
import gc
import signal
import socket

import pytest

from controller import batched_mqtt
from rigs.helpers import until
from rigs.site import MOSQUITTO, free_ports
from runtime.broker import BrokerSettings
from runtime.clock import ManualClock
from runtime.link import Link, connection
from runtime.link import link as linking
from runtime.process import running

TOPIC = "t/ü"
# On either side of each length at which a packet's size takes another byte.
SIZES = [0, 1, *range(118, 125), *range(16_374, 16_381), 200_000]
CONNACK = b"\x20\2\0\0"


@pytest.fixture(params=[connection.Connection, batched_mqtt.BatchedConnection])
def new_link(request):
    return functools.partial(Link, clock=ManualClock(), connection_type=request.param)


@pytest.mark.parametrize("read_bytes", [1, 7, batched_mqtt.BATCH_BYTES])
async def test_messages_of_any_size_come_whole_and_in_order(
    broker, new_link, monkeypatch, read_bytes
):
    monkeypatch.setattr(batched_mqtt, "BATCH_BYTES", read_bytes)
    sizes = SIZES if read_bytes > 7 else [*SIZES[:9], 16_380]
    sent, heard = [(TOPIC, bytes([size % 251]) * size) for size in sizes], []
    hooks = {"subscriptions": ["t/+"], "receive": lambda *message: heard.append(message)}
    link = new_link(broker, client_id="both", **hooks)
    async with running(link.run()):
        await link.connected.wait()
        for turn, message in enumerate(sent):
            (link.send if turn % 3 or not message[1] else link.retain)(*message)
        await until(lambda: len(heard) == len(sent))
    assert sorted(heard) == sorted(sent)
    assert [each for each in heard if sent.index(each) % 3] == [
        each for turn, each in enumerate(sent) if turn % 3
    ]


async def test_more_than_the_socket_takes_at_once_is_sent_in_full(broker, new_link):
    heard = []
    hooks = {"subscriptions": [TOPIC], "receive": lambda _, payload: heard.append(payload[:8])}
    link = new_link(broker, client_id="both", **hooks)
    async with running(link.run()):
        await link.connected.wait()
        link._connection.line.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        for number in range(2000):
            link.send(TOPIC, number.to_bytes(8) + bytes(1000))
        await until(lambda: len(heard) == 2000)
    assert list(map(int.from_bytes, heard)) == list(range(2000))


@pytest.mark.slow
async def test_an_idle_link_stays_up_and_a_frozen_broker_is_given_up(
    processes, new_link, monkeypatch, caplog
):
    monkeypatch.setattr(connection, "KEEPALIVE_S", 2)
    port = free_ports()
    processes.start(
        "broker", MOSQUITTO or pytest.skip("Mosquitto is not installed"), "-v", "-p", port
    )
    link = new_link(BrokerSettings(urls=(f"mqtt://127.0.0.1:{port}",)), client_id="idle")
    async with running(link.run()):
        await link.connected.wait()
        link.send(TOPIC, b"x")
        await processes.logged("broker", "Received PINGREQ", 3)
        assert link.connections == 1
        processes["broker"].send_signal(signal.SIGSTOP)
        await until(lambda: "the connection was lost" in caplog.text)


@contextlib.asynccontextmanager
async def scripted(answers, *, hang_up=False):
    """A broker that has one answer to each packet. Gives also the connections that have ended."""
    ended = []

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            for answer in answers:
                await reader.read(1000)
                writer.write(answer)
            if not hang_up:
                await reader.read()
        ended.append(writer)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        yield BrokerSettings(urls=(f"mqtt://127.0.0.1:{port}",)), ended


@pytest.mark.parametrize(
    ("answers", "said"),
    [([b""], "it hung up"), ([CONNACK, b""], "it hung up"), ([b"\x20\2\0\5"], "Not authorized")],
)
async def test_a_hang_up_is_not_waited_out(new_link, monkeypatch, caplog, answers, said):
    monkeypatch.setattr(linking, "TIMEOUT_S", 600)
    async with scripted(answers, hang_up=True) as (broker, ended):
        link = new_link(broker, client_id="c", subscriptions=[TOPIC])
        async with running(link.run()):
            await until(lambda: len(ended) > 2)
    gc.collect()  # A future whose error nobody took is logged only now.
    assert said in caplog.text and not any(each.exc_info for each in caplog.records)


@pytest.mark.parametrize(
    "answers", [[], [CONNACK], [CONNACK, b"\x30\3\0\1\xff"]], ids=["mute", "deaf", "bad topic"]
)
async def test_no_socket_or_task_outlives_its_attempt(new_link, monkeypatch, caplog, answers):
    monkeypatch.setattr(linking, "TIMEOUT_S", 3 * connection.SETTLE_S)
    lines, make, tasks = [], connection.BrokerLine, asyncio.all_tasks()
    monkeypatch.setattr(connection, "BrokerLine", lambda tls: lines.append(make(tls)) or lines[-1])
    async with scripted(answers) as (broker, _):
        async with running(new_link(broker, client_id="c", subscriptions=[TOPIC]).run()):
            await until(lambda: len(lines) > 2 and lines[-1].socket)
        await until(lambda: all(each.socket.fileno() < 0 for each in lines))
    await until(lambda: asyncio.all_tasks() <= tasks, timeout_s=5)
    assert not any(each.exc_info for each in caplog.records)


@pytest.mark.slow
async def test_a_broker_that_sends_messages_need_not_answer_pings(new_link, monkeypatch):
    monkeypatch.setattr(connection, "KEEPALIVE_S", 2)
    heard = []

    async def serve(_, writer):
        with contextlib.closing(writer):
            writer.write(CONNACK)
            while not writer.is_closing():
                await asyncio.sleep(0.1)
                writer.write(b"\x30\3\0\1t")

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = BrokerSettings(urls=(f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}",))
        link = new_link(broker, client_id="c", receive=lambda *message: heard.append(message))
        async with running(link.run()):
            await until(lambda: len(heard) > 70)
    assert link.connections == 1

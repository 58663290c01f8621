from protocol.messages import Status, decode
from rigs.helpers import until
from runtime.broker import BrokerSettings
from runtime.clock import ManualClock
from runtime.embedded_broker import embedded_broker, free_port
from runtime.link import Link
from runtime.process import running


def listener(broker, topic="t/#"):
    heard = []
    link = Link(
        broker,
        ManualClock(),
        client_id="listener",
        subscriptions=[topic],
        receive=lambda *message: heard.append(message),
    )
    return link, heard


async def test_subscriptions_and_retained_messages_come_back_with_the_broker():
    port = free_port()
    reach = BrokerSettings(urls=(f"mqtt://127.0.0.1:{port}",))
    link, heard = listener(reach)
    link.retain("t/bid", b"kept")
    async with running(link.run()):
        for _ in range(2):
            heard.clear()
            async with embedded_broker(port):
                await link.connected.wait()
                link.send("t/price", b"1")
                await until(lambda: len(heard) == 2)
            await until(lambda: not link.connected.is_set())
            assert sorted(heard) == [("t/bid", b"kept"), ("t/price", b"1")]


async def test_a_dead_broker_in_the_list_is_passed_over(broker):
    link, heard = listener(BrokerSettings(urls=(f"mqtt://127.0.0.1:{free_port()}", *broker.urls)))
    async with running(link.run()):
        await link.connected.wait()
        link.send("t/a", b"x")
        assert await until(lambda: heard) == [("t/a", b"x")]


async def test_status_goes_online_and_then_offline(broker):
    monitor, heard = listener(broker)
    gateway = Link(broker, ManualClock(7.0), client_id="gateway", status_topic="t/status")
    async with running(monitor.run()):
        await monitor.connected.wait()
        async with running(gateway.run()):
            await until(lambda: heard)
        await until(lambda: len(heard) >= 2)
    statuses = [decode(payload, Status) for _, payload in heard[:2]]
    assert [(status.status, status.ts) for status in statuses] == [("online", 7), ("offline", 7)]

"""What the controller makes of messages, on a real broker and a clock that the test moves."""

import asyncio
import contextlib
import socket
import threading
from pathlib import Path

import pytest

from controller.batched_mqtt import BATCH_BYTES
from controller.grid.network import load_grid
from controller.host.host import Host
from controller.realtime.feeder.gateways import MUTED_TICKS
from controller.realtime.tick import FIRST_TICK, compile_kernels
from controller.settings import ControllerSettings
from protocol.messages import Claim, Schedule, Slot, State, Telemetry, decode, encode
from protocol.topics import Topics
from rigs.helpers import until
from runtime.clock import ManualClock
from runtime.link import Link
from runtime.process import running

T = Topics("north")
HONEST, ROGUE = T.telemetry("pv-4", "pv-4"), T.telemetry("pv-7", "pv-7")


def reading(seq):
    state = {"state": State.WAITING, "state_code": 1}
    return encode(Telemetry(seq=seq, ts=0, epoch=1, kind="pv", v_pu=1.02, p_kw=10, **state))


@pytest.fixture(scope="module")
def grid():
    grid = load_grid("ieee37")
    compile_kernels(grid, ControllerSettings(feeder="x", network=Path(), state_dir=Path()).control)
    return grid


class Rig:
    def __init__(self, broker, grid, folder):
        settings = ControllerSettings(
            feeder="north", network=Path(), state_dir=folder, broker=broker
        )
        self.clock = ManualClock()
        self.service = Host(settings, grid, self.clock)
        self.field = Link(broker, self.clock, client_id="field")
        self._seq = 0

    def heard(self, topic):
        device = self.service.view.routes.device_of_topic[topic]
        return self.service.feeder.controller.inbox.fresh(self.clock.monotonic())[0][device]

    async def report(self):
        """Send an honest reading and wait for it, and so for all that was sent before it."""
        self._seq += 1
        self.field.send(HONEST, reading(self._seq))
        await until(lambda: self.heard(HONEST) and self.heard(HONEST).seq == self._seq)

    async def tick(self):
        """Gives how many messages were dropped between the tick's time and the tick."""
        service = self.service
        await self.report()
        dropped = service.view.dropped_messages
        self.clock.advance(5.0 if service.view.ticked.count else 5.0 * FIRST_TICK)
        await service.view.ticked.reached(service.view.ticked.count + 1)
        dropped = service.view.dropped_messages - dropped
        await until(lambda: not service.feeder.lease.unanswered)
        return dropped

    @contextlib.asynccontextmanager
    async def steering(self):
        async with running(self.service.run(), self.field.run()):
            await self.service.link.connected.wait()
            await self.field.connected.wait()
            while not self.service.view.steering:
                await self.tick()
            yield


@pytest.fixture
def rig(broker, grid, tmp_path):
    return Rig(broker, grid, tmp_path)


async def test_malformed_and_oversized_messages_are_dropped_and_counted(rig, caplog):
    payloads = [
        b"",
        b"\xff\xfe\x00",
        b"[" * 4000,
        reading(1)[:-1],
        reading(1).replace(b"1.02", b"1e999"),
        reading(1).replace(b"1.02", b'"1.02"'),
        reading(1).ljust(Schedule.MAX_BYTES + 1),
    ]
    bad = [(topic, each) for topic in (ROGUE, T.bid, T.lease) for each in payloads]
    bad += [(T.telemetry("pv-4", "pv-7"), reading(1)), (T.telemetry("who", "who"), reading(1))]
    async with rig.steering():
        for message in bad:
            rig.field.send(*message)
        await rig.tick()
        assert rig.service.feeder.last_tick.state.dropped_messages == len(bad)
        assert rig.heard(ROGUE) is None
        rig.field.send(ROGUE, reading(2))
        await rig.tick()
        assert rig.service.view.steering
        assert all(rig.service.feeder.last_tick.incentives[:2])
    assert not [record for record in caplog.records if record.exc_info]


@pytest.mark.parametrize(
    ("topic", "payload", "kind", "cause"),
    [
        (ROGUE, reading(1).replace(b"1.02", b'"1.02"'), "malformed", "got `str` - at `$.v_pu`"),
        (T.telemetry("pv-4", "pv-7"), reading(1), "misrouted", "'pv-4', and not 'pv-7'"),
    ],
)
async def test_telemetry_that_is_dropped_is_not_called_silence(rig, topic, payload, kind, cause):
    alarms = rig.service.view.alarms
    async with rig.steering():
        for _ in range(4):
            rig.field.send(topic, payload)
            await rig.tick()
        assert "pv-7" in alarms[kind] and cause in alarms[kind]
        assert "pv-7" not in alarms["stale"]
        for _ in range(7):
            await rig.tick()
        assert kind not in alarms and "pv-7" in alarms["stale"]


async def test_the_lease_that_a_crashed_run_left_is_not_blamed_on_another_controller(rig, caplog):
    left = encode(Claim(seq=9, ts=0, epoch=1, holding=True, valid_s=15))
    async with running(rig.field.run()):
        await rig.field.connected.wait()
        rig.field.send(T.lease, left, retained=True)
    async with rig.steering():
        assert rig.service.view.ticked.count > 3
    assert "Another controller" not in caplog.text


@contextlib.asynccontextmanager
async def flooding(broker, topic, payload):
    """Publish from a thread, on a bare socket, as fast as the broker takes it."""

    def packet(kind, body):
        size, header = len(body), [kind]
        while size > 127:
            header.append(size & 127 | 128)
            size >>= 7
        return bytes([*header, size]) + body

    one = packet(0x30, len(topic).to_bytes(2) + topic.encode() + payload)
    stop = threading.Event()

    def flood():
        with socket.create_connection(broker.addresses()[0][:2]) as line:
            line.sendall(packet(0x10, b"\0\4MQTT\4\2\0\0\0\5rogue"))
            line.recv(4)
            while not stop.wait(0.001):
                line.sendall(one * (1 + 100_000 // len(one)))
            line.sendall(packet(0xC0, b""))  # The answer to a ping shows that all has been read.
            line.recv(2)

    thread = asyncio.create_task(asyncio.to_thread(flood))
    try:
        yield
    finally:
        stop.set()
        await thread


@pytest.mark.parametrize(
    ("topic", "payload", "culprit"),
    [
        (ROGUE, reading(1), "pv-7"),
        (ROGUE, bytes(200_000), "pv-7"),
        (T.telemetry("who", "who"), b"x", "unknown gateways"),
        (T.status("pv-7"), b"x", "pv-7"),
    ],
    ids=["repeats", "oversized", "stranger", "statuses"],
)
async def test_a_flood_holds_up_no_tick_and_is_cut_off(rig, broker, topic, payload, culprit):
    service = rig.service
    async with rig.steering():
        async with flooding(broker, topic, payload):
            await until(lambda: service.view.dropped_messages)
            while "flood" not in service.view.alarms:
                assert await rig.tick() <= 5 * (1 + BATCH_BYTES // len(topic.encode() + payload))
                await until(lambda: service.feeder.gateways.floods.muted)
            assert culprit in service.view.alarms["flood"]
            dropped = service.view.dropped_messages
            for _ in range(3):
                await rig.tick()
                assert service.feeder.last_tick.incentives[0]
            assert service.view.dropped_messages == dropped
        for _ in range(MUTED_TICKS):
            await rig.tick()
        assert "flood" not in service.view.alarms
        rig.field.send(ROGUE, reading(2))
        await rig.tick()
        assert service.feeder.last_tick.incentives[1]
        assert (service.view.missed_ticks, service.link.connections) == (0, 1)


async def test_a_newcomer_hears_the_lease_at_once_though_few_claims_are_retained(rig, broker):
    async def retained_claim():
        heard = []
        hooks = {"subscriptions": [T.lease], "receive": lambda _, payload: heard.append(payload)}
        async with running(Link(broker, rig.clock, client_id="newcomer", **hooks).run()):
            return decode((await until(lambda: heard))[0], Claim)

    async with rig.steering():
        first = await retained_claim()
        assert (first.holding, first.valid_s) == (True, 15)
        await rig.tick()
        assert await retained_claim() == first
    assert (await retained_claim()).valid_s == 0


async def test_a_new_bid_file_prevails_over_what_the_broker_has_kept(rig):
    def slots(*quantities_mw):
        return tuple(
            Slot(start_ts=900 * n, end_ts=900 * (n + 1), quantity_mw=mw)
            for n, mw in enumerate(quantities_mw)
        )

    async with running(rig.field.run()):
        await rig.field.connected.wait()
        rig.field.send(T.bid, encode(Schedule(seq=1, ts=0, slots=slots(1, 1))), retained=True)
    rig.service.publish_slots(slots(2))
    async with rig.steering():
        assert rig.service.view.slots == slots(2, 1)
        rig.field.send(T.bid, encode(Schedule(seq=2, ts=0, slots=slots(3))))
        await rig.report()
        assert rig.service.view.slots == slots(3, 1)

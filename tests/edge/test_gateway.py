"""The gateway over a real broker and real Modbus sockets."""

import contextlib
import socket

import pytest
from pytest import approx

from edge.drivers import watch
from edge.gateway import Gateway
from edge.settings import GatewaySettings
from protocol.messages import State, encode
from rigs.gateway import Direct, incentive, settings_for, wired
from runtime.broker import BrokerSettings
from runtime.clock import ManualClock
from runtime.embedded_broker import free_port
from runtime.process import running
from simulator.devices import Battery, Faults, Inverter, Meter, SunSpecBank, serve, serve_banks


def gateway_of(broker, clock, *devices):
    settings = GatewaySettings(feeder="feeder", gateway="gw", broker=broker, devices=devices)
    return Gateway(settings, clock)


@pytest.mark.parametrize(
    ("controls", "model", "rating"),
    [("123", 103, 200), ("123", 113, 1), ("704", 701, 20_000), ("solaredge", 103, 33.3)],
)
async def test_the_wire_agrees_with_direct_calls(broker, controls, model, rating):
    direct = Direct(Inverter("pv", rating, controls=controls), 0.8 * rating)
    bank = SunSpecBank(Inverter("pv", rating, controls=controls), model=model)
    async with wired(broker, bank, 0.8 * rating) as rig:
        for alpha, beta in [(0, 0), (1.2e-3, 4e-4), (3e-3, -6e-4), (0, 1e-3), (0, 0)]:
            expected = direct.price(alpha * rating, beta * rating)
            got = await rig.price(alpha * rating, beta * rating)
            assert got.state == State.CONTROLLED
            assert (got.p_kw, got.q_kvar, got.available_kw) == approx(
                (expected.p_kw, expected.q_kvar, expected.available_kw), abs=5e-4 * rating
            )
            assert bank.device.q_kvar == approx(-500 * beta * rating, abs=5e-4 * rating)


@pytest.mark.parametrize("controls", ["704", "124"])
async def test_a_battery_charges_discharges_and_idles(broker, controls):
    battery = Battery("store", 250, 500, 0.9, controls=controls)
    async with wired(broker, SunSpecBank(battery)) as rig:
        assert (rig.telemetry.p_min_kw, rig.telemetry.available_kw) == (-250, 250)
        assert (await rig.price(0.6, 0.1)).p_kw == approx(-100, abs=0.1)
        assert battery.q_kvar == approx(-50, abs=0.1)
        assert (await rig.price(-0.9)).p_kw == approx(150, abs=0.1)
        assert rig.telemetry.soc == approx(battery.soc, abs=1e-4)
        assert (await rig.tick(7)).state == State.FALLBACK
        assert battery.p_kw == 0
        await rig.price(-0.9, count=4)
        for _ in range(25):  # The gateway hangs.
            battery.advance(0, 5)
        assert battery.p_kw == 0
        await rig.price(-0.9)
    battery.advance(0, 5)
    assert battery.p_kw == 0


@pytest.mark.parametrize(("model", "p_kw"), [(213, -99_999.9), (213, 1.234), (203, 2500)])
async def test_a_meter_reports_export_and_is_never_written(broker, model, p_kw):
    bank = SunSpecBank(Meter("meter"), model=model)
    async with wired(broker, bank) as rig:
        bank.device.p_kw, bank.device.v_pu = p_kw, 1.02
        got = await rig.price()
        assert (got.state, got.p_kw, got.v_pu) == (State.MONITORING, approx(p_kw), approx(1.02))
    assert not bank.written


async def test_a_report_comes_shortly_before_the_controllers_next_tick(broker):
    async with wired(broker, SunSpecBank(Inverter("pv", 10)), 5) as rig:
        rig.clock.advance(3)
        await rig.send(encode(incentive(rig.telemetry)))
        rig.clock.advance(3.9)  # past the gateway's own schedule
        await rig.send(b"not a price")
        assert rig.gateway.reported.count == 1
        assert (await rig.tick(seconds=0.1)).ts == approx(7207)


async def test_malformed_incentives_are_never_acted_on(broker):
    bank = SunSpecBank(Inverter("pv", 10))
    async with wired(broker, bank, 5) as rig:
        good = encode(incentive(rig.telemetry, alpha=0.5))
        for alpha in (b"NaN", b"1e999", b"null", b'"0.5"'):
            await rig.send(good.replace(b'"alpha":0.5', b'"alpha":' + alpha))
        await rig.send(good[:-1])
        assert not bank.written
        await rig.send(good)
        assert bank.written
        assert (await rig.tick()).dropped_messages == 5


@pytest.mark.parametrize(
    ("controls", "settings", "dead_kw", "stopped_kw"),
    [
        ("123", {}, 30, 50),
        ("123", {"unattended": "hold"}, 30, 30),
        ("123", {"unattended": "release"}, 90, 90),
        ("123", {"unattended": "release", "cap_kw": 70}, 10, 70),
        ("704", {"safe_kw": 20}, 20, 20),
        ("704", {"unattended": "hold"}, 30, 30),
        ("704", {"unattended": "release", "cap_kw": 70}, 70, 70),
        ("solaredge", {}, 50, 50),
    ],
)
async def test_what_a_dead_and_a_stopped_gateway_leave(
    broker, controls, settings, dead_kw, stopped_kw
):
    inverter = Inverter("pv", 100, controls=controls)
    async with wired(broker, SunSpecBank(inverter), 90, **settings) as rig:
        await rig.price(0.36, count=2)
        inverter.advance(90, 600)
        assert inverter.p_kw == approx(dead_kw, abs=0.03)
    for seconds in (5, 600):
        inverter.advance(90, seconds)
        assert inverter.p_kw == approx(stopped_kw, abs=0.03)


async def test_an_installers_limit_is_left_alone_and_our_own_is_taken_over(broker, caplog):
    bank = SunSpecBank(Inverter("pv", 100))
    limit, flag = bank.point(123, "WMaxLimPct").address, bank.point(123, "WMaxLim_Ena").address
    bank.write(limit, [7000])
    bank.write(flag, [1])
    async with wired(broker, bank, 90) as rig:
        got = await rig.price(0, 0.02, count=2)
        assert (got.p_kw, got.q_kvar, got.controls_p) == (70, -10, False)
    assert bank.words[limit] == 7000
    assert "limit of 70 kW" in caplog.text

    async with wired(broker, bank, 90, cap_kw=70) as rig:
        assert (await rig.price(0.06)).p_kw == approx(60, abs=0.03)
        assert 69.9 < (await rig.price()).p_kw <= 70
    async with wired(broker, bank, 90) as rig:  # It finds the safe limit that the last run left.
        assert (await rig.price()).p_kw == 90


async def test_with_no_broker_at_all_it_falls_back():
    inverter, clock = Inverter("pv", 100), ManualClock()
    inverter.advance(100, 0)
    inverter.v_pu = 1.07
    nowhere = BrokerSettings(urls=(f"mqtt://127.0.0.1:{free_port()}",))
    async with serve(inverter) as port:
        gateway = gateway_of(nowhere, clock, settings_for(inverter, port))
        async with running(gateway.run()):
            await gateway.ready.reached(1)
            for count in range(1, 16):
                clock.advance(5)
                await gateway.reported.reached(count)
            inverter.advance(100, 5)
            assert inverter.p_kw < 75


async def test_dead_devices_never_delay_a_live_one(broker):
    clock, live = ManualClock(), Inverter("live", 10)
    mute = SunSpecBank(Inverter("mute", 10), Faults(silent=True))
    async with serve_banks({1: mute, 2: SunSpecBank(live)}) as port:
        gateway = gateway_of(
            broker,
            clock,
            settings_for(mute.device, port, timeout_s=500),
            settings_for(live, port, unit=2),
        )
        async with running(gateway.run()):
            for count in range(1, 5):
                await gateway.reported.reached(count)
                clock.advance(5)
            assert gateway.ready.count == 1


async def test_a_device_may_start_late_and_restart():
    inverter, port = Inverter("pv", 10), free_port()
    inverter.advance(4, 0)
    async with watch(settings_for(inverter, port)) as read:
        for _ in range(2):
            assert await read() is None
            async with serve(inverter, port=port):
                assert (await read()).p_kw == 4


async def test_units_may_share_a_devices_only_connection(broker):
    banks = {1: SunSpecBank(Inverter("pv", 10)), 2: SunSpecBank(Meter("meter"))}
    banks[1].faults.single_connection = True
    async with serve_banks(banks) as port:
        devices = [
            settings_for(bank.device, port, unit=unit, share_connection=True)
            for unit, bank in banks.items()
        ]
        gateway = gateway_of(broker, ManualClock(), *devices)
        async with running(gateway.run()):
            await gateway.reported.reached(2)
            assert gateway.ready.count == 2


async def test_systemd_hears_that_it_is_ready_and_alive(broker, tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.setblocking(False)
        async with wired(broker, SunSpecBank(Meter("meter"))) as rig:
            await rig.tick()
        heard = []
        with contextlib.suppress(BlockingIOError):
            while True:
                heard.append(systemd.recv(99))
    assert heard == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1", b"STOPPING=1"]

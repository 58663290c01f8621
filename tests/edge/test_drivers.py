"""Serial lines, register maps, and chains that the simulated devices do not serve."""

import asyncio
import contextlib
import os
import tty
from pathlib import Path

import pytest
from pytest import approx

from edge.device import Command
from edge.drivers import Bus, Driver
from edge.gateway import Gateway
from edge.settings import DeviceSettings, GatewaySettings
from protocol.errors import InputError
from rigs.gateway import driven, settings_for
from runtime.clock import ManualClock
from runtime.process import running
from runtime.settings import load_settings
from simulator.devices import Bank, Inverter, Meter, SunSpecBank, serve_rtu

EXAMPLES = Path(__file__).parents[2] / "deploy" / "edge"


@pytest.fixture
async def cable():
    """The two ends of a null-modem cable, made of pseudo-terminals."""
    loop, pairs = asyncio.get_running_loop(), [os.openpty(), os.openpty()]
    for (near, port), (far, _) in (pairs, pairs[::-1]):
        tty.setraw(port)
        loop.add_reader(near, lambda near=near, far=far: os.write(far, os.read(near, 1024)))
    yield [os.ttyname(port) for _, port in pairs]
    for near, port in pairs:
        loop.remove_reader(near)
        os.close(near)
        os.close(port)


async def test_two_units_share_a_serial_line(cable):
    inverter, meter = Inverter("pv", 100), Meter("meter")
    meter.p_kw = -7
    async with serve_rtu({3: SunSpecBank(inverter), 4: SunSpecBank(meter)}, cable[0], 115200):
        settings = settings_for(inverter, address=cable[1], unit=3, baud=115200)
        with contextlib.closing(Bus(settings)) as bus:
            one = Driver(settings, bus)
            two = Driver(settings_for(meter, address=cable[1], unit=4), bus)
            assert [r.p_kw for r in await asyncio.gather(one.read(), two.read())] == [0, -7]
            assert await one.write(Command(33.33, -12))
            inverter.advance(80, 5)
            reading = await one.read()
            assert (reading.p_kw, reading.q_kvar) == approx((33.33, -12))


async def test_a_dead_unit_is_tried_rarely_so_that_its_line_stays_free(broker, cable, monkeypatch):
    banks = {1: SunSpecBank(Meter("live")), 2: SunSpecBank(Meter("dead"))}
    devices = tuple(
        settings_for(bank.device, address=cable[1], unit=unit, timeout_s=0.3, baud=115200)
        for unit, bank in banks.items()
    )
    clock, tries, read = ManualClock(), [], Driver.read
    monkeypatch.setattr(Driver, "read", lambda it: tries.append(it.settings.name) or read(it))
    settings = GatewaySettings(feeder="feeder", gateway="gw", broker=broker, devices=devices)
    gateway = Gateway(settings, clock)
    async with serve_rtu(banks, cable[0], 115200), running(gateway.run()):
        await gateway.reported.reached(2)
        tries.clear()
        banks[2].faults.silent = True
        for tick in range(2, 12):
            clock.advance(5)
            await gateway.reported.reached(2 * tick)
    assert (tries.count("live"), tries.count("dead")) == (10, 3)


async def test_a_serial_port_that_is_not_there_is_a_fault_and_not_a_crash(tmp_path, caplog):
    assert await Driver(DeviceSettings(name="pv", address=str(tmp_path / "tty"))).read() is None
    assert "cannot be opened" in caplog.text


async def test_the_example_register_map_reads_and_steers():
    words = {5018: 2346, 5030: 0, 5031: 7500, 5032: 0xFFFF, 5033: 0xFF38, 5037: 1}
    bank = Bank(words | dict.fromkeys((6000, 6001, 6010, 6012), 0))
    async with driven(bank, profile_file=EXAMPLES / "register-map.toml") as driver:
        reading = await driver.read()
        assert (reading.v_pu, reading.p_kw, reading.q_kvar) == approx((1.02, 7.5, -0.2))
        assert await driver.write(Command(4.567, -1.5))
        assert [bank.words[cell] for cell in (6000, 6001, 6010, 6012)] == [170, 456, 65386, 2]
        bank.words[5037] = 2
        assert (await driver.read()).asleep


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("sunspec = false", "needs `w`"),
        ("[registers]\nw = {adress = 1}", "Did you mean `address`"),
        ('[registers]\nw = {address = 1, type = "u16"}', "registers.w.type"),
        ("[registers]\nw = {address = 1, scale_address = 300}", "too far"),
        ('[registers.limit]\nsetpoint = {address = 1, table = "input"}', "cannot be written"),
        ("# to do", "sets nothing"),
        ('like = "hauwei"', "huawei"),
        ("[registers.target]\nsetpoint.address = 1\nhold = [{address = 2}]", "`release`"),
        ("[registers.target]\nsetpoint.address = 1\nblocks = [[5, 1]]", "first and last"),
        ('[[variants]]\nname = "any"\nwhen = []', "when"),
        ("daily_writes = 3", "daily_writes"),
        ("registers.w = {address = 1, high_address = 5}", "two registers"),
        ('registers.w = {address = 1, mask = 1, type = "int32"}', "uint16"),
        ("[registers.target]\nsetpoint.address = 1\ncharge_setpoint.address = 2", "`direction`"),
        (
            "[registers.target]\nsetpoint.address = 1\nenable = {address = 2, value = -1}",
            "cannot hold",
        ),
        ("[registers.target]\nsetpoint.address = 1\nrelease = [{address = 2}]", "only registers"),
        (
            "[registers.limit]\nsetpoint.address = 1\n"
            "direction = {address = 2, charge = 1, discharge = 2}",
            "Only `target`",
        ),
    ],
)
def test_a_bad_register_map_is_named_before_anything_runs(tmp_path, text, complaint):
    path = tmp_path / "map.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"map.toml.*{complaint}"):
        Driver(DeviceSettings(name="pv", address="127.0.0.1:1", profile_file=path))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("127.0.0.1:5020", "tcp://host:502", "not an address"),
        ("127.0.0.1:5020", "host:70000", "not an address"),
        ("127.0.0.1:5020", "10..1:502", "not an address"),
        ('gateway = "pv-4"', 'gateway = "controller"', "may not be"),
        ("a = 3", "step_p = 1", "too long"),
        ("unit = 1", "soc_min = 0.99", "soc_max"),
        ("b = 1", '[[devices]]\nname = "pv-4"\naddress = "h:1"', "have the name"),
        ("b = 1", '[[devices]]\nname = "x"\naddress = "127.0.0.1:5020"', "one `address`"),
    ],
)
def test_bad_settings_are_named(tmp_path, old, new, complaint):
    path = tmp_path / "gateway.toml"
    path.write_text((EXAMPLES / "gateway.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=f"gateway.toml.*{complaint}"):
        load_settings(path, GatewaySettings)


@pytest.mark.parametrize(("kind", "p_kw"), [("pv", 80), ("meter", 55)])
async def test_an_inverter_and_a_meter_in_one_chain_are_told_apart(kind, p_kw):
    meter, inverter = Meter("meter"), Inverter("pv", 100)
    meter.p_kw, inverter.p_kw = 55, 80
    first, second = (SunSpecBank(device) for device in (meter, inverter))
    words = first.read(40000, len(first.words) - 2) + second.read(40002, len(second.words) - 2)
    async with driven(Bank(dict(enumerate(words, 40000))), kind=kind) as driver:
        assert (await driver.read()).p_kw == p_kw


@pytest.mark.parametrize(
    ("missing", "controls"),
    [(["WMaxLimPct"], (False, True)), (["VArWMaxPct", "VArMaxPct"], (True, False))],
)
async def test_power_and_var_control_are_detected_apart(missing, controls):
    bank = SunSpecBank(Inverter("pv", 100))
    for point in (bank.point(123, name) for name in missing):
        bank.words[point.address] = 0x8000 if point.type == "int16" else 0xFFFF
    async with driven(bank) as driver:
        await driver.read()
        nameplate = driver.found.steering.nameplate
        assert (nameplate.controls_p, nameplate.controls_q) == controls


async def test_vars_go_by_their_own_rating_where_that_is_the_only_way():
    bank = SunSpecBank(Inverter("pv", 100))
    bank.words[bank.point(123, "VArWMaxPct").address] = 0x8000
    bank.put(bank.point(121, "VArMaxQ4"), -50_000)
    async with driven(bank) as driver:
        await driver.read()
        await driver.write(Command(None, -10))
    assert [bank.get(bank.point(123, name)) for name in ("VArMaxPct", "VArPct_Mod")] == [-20, 2]

"""Reading the models and firmware of one maker, which differ in where and how they keep things."""

import contextlib
import json

import pytest
from pytest import approx

from edge.drivers import Driver
from edge.drivers.driver import RESCAN_READINGS
from edge.tools.probe import in_words, probe
from protocol.messages import State
from protocol.sunspec import INPUT_TABLE
from rigs.devices import TRUSTED, battery, hybrid, inverter
from rigs.gateway import driven, settings_for, stationed, units_of
from simulator.devices import Bank, Faults, Hybrid, Meter, SunSpecBank, serve_banks
from simulator.devices.makers import GoodWe, Growatt, Huawei, Solis, Sungrow

QUICK = "pause_s = 0.001\nconnect_pause_s = 0.001"


@contextlib.asynccontextmanager
async def served(bank, folder, like, more="", **settings):
    """The settings that reach it over a socket, by a built-in profile without its pauses."""
    (folder / "map.toml").write_text(f'like = "{like}"\n{QUICK}\n{more}')
    async with serve_banks(units_of(bank)) as port:
        place = {"unit": getattr(bank, "unit", 1), "profile_file": folder / "map.toml"}
        yield settings_for(bank.device, port, **place, **settings)


async def read(settings):
    with contextlib.closing(Driver(settings)) as driver:
        return await driver.read()


def on_phases(device, *phase_v_pu):
    device.v_pu, device.phase_v_pu = max(phase_v_pu), phase_v_pu
    device.advance(6, 5)
    return device


@pytest.mark.parametrize(
    "firmware",
    [
        {},
        {"zeros_5213": True},
        {"signs_battery": True},
        {"signs_current": True},
        {"signs_current": True, "knows_flow": False},
        {"has_5213": True},
    ],
    ids=str,
)
async def test_a_sungrows_battery_has_its_sign(firmware):
    bank = Sungrow(hybrid(), **firmware)
    async with driven(bank, kind="hybrid", profile="sungrow-sh") as driver:
        for bank.device.load_kw, battery_kw in ((1, -3), (4, 0), (6, 2)):
            bank.device.advance(4, 5)
            assert (await driver.read()).battery_kw == battery_kw


@pytest.mark.parametrize(("make", "name"), [(inverter, "sungrow-sg"), (hybrid, "sungrow-sh")])
async def test_a_sungrows_all_ones_are_not_a_var(make, name):
    async with driven(Sungrow(make(), knows_vars=False), profile=name) as driver:
        assert (await driver.read()).q_kvar is None


async def test_the_real_sungrow_reads_as_its_owner_saw_it(real_data):
    image = json.loads((real_data / "sunspec/sungrow_sh8rt.json").read_text())
    bank = Bank({})
    for table, origin in (("holding", 0), ("input", INPUT_TABLE)):
        for start, words in image[table].items():
            bank.words.update(enumerate(words, origin + int(start)))
    bank.has_input_table, bank.device = True, hybrid()
    async with stationed(bank, profile="sungrow-sh") as rig:
        got = rig.telemetry
    assert (got.v_a_pu, got.battery_kw, got.soc) == approx((227.5 / 230, 0, 0))


async def test_a_battery_that_was_found_held_is_noted_and_gets_its_range_back(caplog):
    bank = Sungrow(hybrid())
    bank.write(33047, [1])
    async with stationed(bank, 4, profile="sungrow-sh", **TRUSTED) as rig:
        assert "discharge at 10 W" in caplog.text
        bank.write(33047, [400])
        await rig.tick(RESCAN_READINGS)
        assert rig.driver.found.steering.nameplate.battery.p_max_kw == 4


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Growatt(inverter(), between_phases=True), "growatt"),
        (lambda: Growatt(inverter(), tlx=True, between_phases=True), "growatt-tlx"),
        (lambda: Solis(inverter(), between_phases=True), "solis"),
        (lambda: Solis(hybrid(), between_phases=True), "solis-hybrid"),
        (lambda: Sungrow(inverter(), between_phases=True), "sungrow-sg"),
        (lambda: Sungrow(hybrid(), between_phases=True), "sungrow-sh"),
    ],
)
async def test_volts_between_phases_are_recognised(make, name, tmp_path):
    bank = make()
    async with served(bank, tmp_path, name) as settings:
        for v_pu in (1.12, 1.016):
            on_phases(bank.device, v_pu, v_pu, v_pu)
            assert (await read(settings)).phase_v_pu == approx([v_pu] * 3, abs=2e-4)
        found = await probe(settings)
    assert (found.v, found.v_line) == (233.7, 404.7)
    assert "233.7 V to neutral, from 404.7 V between phases" in in_words(found)


async def test_a_sunspec_device_may_put_them_in_its_points_to_neutral():
    bank = SunSpecBank(on_phases(inverter(), *[1.02 * 3**0.5] * 3))
    async with driven(bank) as driver:
        assert (await driver.read()).phase_v_pu == approx([1.02] * 3, abs=2e-4)


async def test_a_sungrow_says_that_it_has_three_wires_whatever_the_voltage(tmp_path):
    bank = Sungrow(on_phases(inverter(), 1.2, 1.2, 1.2), between_phases=True)
    async with served(bank, tmp_path, "sungrow-sg") as settings:
        assert (await read(settings)).v_pu == approx(1.2, abs=2e-4)


async def test_no_other_high_voltage_passes_for_them(tmp_path):
    bank = Solis(inverter())
    async with served(bank, tmp_path, "solis") as settings:
        for phases in ((1.73,), (1.73, 1.73), (1.0, 1.0, 1.73), (2.0, 2.0, 2.2)):
            on_phases(bank.device, *phases)
            assert await read(settings) is None


async def test_a_single_phase_huawei_has_its_voltage_elsewhere(tmp_path):
    bank = Huawei(on_phases(inverter(), 248 / 230))
    async with served(bank, tmp_path, "huawei") as settings:
        for bank.stray_v in (0, 124, 141):
            assert (await read(settings)).phase_v_pu == approx([248 / 230])
            assert (await probe(settings)).v == 248


@pytest.mark.slow  # It keeps to the pauses that each maker needs.
async def test_probe_recognises_a_single_phase_huawei():
    bank = Huawei(on_phases(inverter(), 1.0))
    async with serve_banks(bank.units) as port:
        found = await probe(settings_for(bank.device, port, unit=0))
    assert (found.profile, found.v) == ("huawei", 230)


async def test_a_users_own_register_stands_whatever_the_variant(tmp_path):
    bank = Huawei(on_phases(inverter(), 1.0), stray_v=115)
    own = "registers.v = { address = 32069, scale = 0.2 }"
    async with served(bank, tmp_path, "huawei", own) as settings:
        bank.stray_v = 120
        assert (await read(settings)).v_pu == approx(240 / 230)


@pytest.mark.parametrize("phases", [(1.03,), (1.03, 1.01, 1.02)])
async def test_a_huawei_with_an_empty_battery_sleeps_until_the_sun_is_back(phases):
    bank = Huawei(on_phases(hybrid(soc=0.0), *phases), stray_v=141)
    async with stationed(bank, 0, profile="huawei", **TRUSTED) as rig:
        assert (rig.telemetry.state, rig.telemetry.v_pu) == (State.ASLEEP, None)
        rig.sun_kw = 3
        got = await rig.tick()
    assert (got.p_kw, got.v_pu) == approx((3, 1.03)) and got.state != State.ASLEEP


async def test_a_hybrid_whose_pv_sleeps_is_awake_while_it_has_a_voltage():
    device = Hybrid("it", 10, battery(), sleeps=True)
    async with stationed(Huawei(device), 0, profile="huawei", **TRUSTED) as rig:
        assert (await rig.price(-0.018, count=10)).battery_kw > 0.4


async def test_an_island_gives_no_reading_and_gets_its_battery_back(caplog):
    async with stationed(Huawei(hybrid()), 6, profile="huawei", **TRUSTED) as rig:
        assert (await rig.price(0.012, count=2)).battery_kw == approx(-2)
        rig.bank.off_grid = True
        got = await rig.tick(3)
        assert (got.state, got.v_pu, got.p_kw) == (State.UNREACHABLE, None, None)
        assert not rig.device.battery.p_control.enabled and "off the grid" in caplog.text


@pytest.mark.parametrize("two_batteries", [False, True])
async def test_a_goodwes_second_battery_is_not_sun(two_batteries, tmp_path):
    bank = GoodWe(on_phases(hybrid(load_kw=2), 1, 1, 1), two_batteries=two_batteries)
    async with served(bank, tmp_path, "goodwe-et") as settings:
        assert (await read(settings)).battery_kw == -4


async def test_a_single_phase_goodwes_stray_volts_are_no_phases(tmp_path):
    async with served(GoodWe(on_phases(hybrid(), 1.056)), tmp_path, "goodwe-et") as settings:
        assert (await read(settings)).phase_v_pu == approx([1.056], abs=3e-4)


async def test_a_meter_keeps_a_sagging_phase_and_drops_one_that_cannot_be():
    meter = Meter("it")
    meter.phase_v_pu = (1.0, 0.35, 0.7)
    async with driven(SunSpecBank(meter), kind="meter") as driver:
        assert (await driver.read()).phase_v_pu == approx((1.0, None, 0.7))


async def test_a_solaredges_battery_is_not_sun():
    device = Hybrid("it", 10, battery(), controls="solaredge", sensor=False)
    device.load_kw = 5
    async with stationed(SunSpecBank(device), 3) as rig:
        got = await rig.price(count=2)
        assert (got.p_kw, got.battery_kw, got.soc) == approx((5, 2, 0.5), abs=0.01)
        assert (await rig.price(0.012, count=3)).p_kw == approx(3, abs=0.1)


@pytest.mark.parametrize(("code", "words"), [(10, "no way to that unit"), (11, "asleep")])
async def test_a_modbus_gateways_exceptions_name_their_causes(code, words, caplog):
    async with driven(SunSpecBank(inverter(), Faults(gateway_exception=code))) as driver:
        assert await driver.read() is None
    assert words in caplog.text and "`unit`" in caplog.text

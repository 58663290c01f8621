"""A gateway under orders, down to each maker's registers."""

import pytest
from pytest import approx

from edge.drivers.journal import Journal
from edge.holds import SLACK_S
from edge.tools.release import run_release
from protocol.errors import FeederflexError
from rigs.devices import EVERY, battery_of, inverter, made
from rigs.gateway import TICK_S, stationed
from runtime.clock import ManualClock
from runtime.stored import kept_aside
from simulator.devices import Inverter, SunSpecBank
from tests.damage import damaged

STOP = {"limit_kw": 0.0, "hold_kw": 0.0}
REWARD = -1.0  # which makes every battery discharge
NOTHING_KW = 0.11  # a step of the coarsest register


async def peak_kw(rig, ticks):
    return max([await rig.tick() and rig.device.p_kw for _ in range(ticks)])


@pytest.mark.parametrize("name", EVERY)
async def test_a_stop_holds_without_prices_and_across_a_crash_until_it_is_lifted(name, tmp_path):
    bank, settings = made(name)
    settings |= {"state_dir": tmp_path, "unattended": "release"}
    least_kw = NOTHING_KW + 3 * (settings.get("profile") == "solis-hybrid")  # no limit, 5 kW stored
    async with stationed(bank, 8, **settings) as rig:
        await rig.price(REWARD, count=3)
        assert rig.device.p_kw > 4
        await rig.price(REWARD, **STOP)
        assert rig.device.p_kw < least_kw
        assert await peak_kw(rig, 30) < least_kw
    async with stationed(bank, 8, **settings) as rig:
        assert await peak_kw(rig, 30) < least_kw
        assert (await rig.price(REWARD, count=2)).p_kw > 4
    assert not list(tmp_path.glob("*.order.json"))


@pytest.mark.parametrize("name", ["123", "704", "solaredge", "sma", "704 battery", "124 hybrid"])
@pytest.mark.parametrize("unattended", ["limit", "hold", "release"])
@pytest.mark.parametrize("orderly", [True, False])
async def test_a_stop_outlasts_the_gateway(name, unattended, orderly):
    bank, settings = made(name)
    if battery := battery_of(bank.device):
        battery.free_kw = 3  # what its own mode would do
    async with stationed(bank, 8, unattended=unattended, **settings) as rig:
        await rig.price(REWARD, count=2)
        await rig.price(REWARD, **STOP)
        if orderly:
            await rig.station.leave()
    for _ in range(100):
        bank.device.advance(8, TICK_S)
        assert bank.device.p_kw < NOTHING_KW


async def test_an_order_ends_by_running_time_whatever_the_date(tmp_path):
    bank = SunSpecBank(inverter())
    async with stationed(bank, 8, state_dir=tmp_path) as rig:
        await rig.price(**STOP, hold_s=SLACK_S + 100)
        await rig.tick(int(SLACK_S / TICK_S) + 1)
    async with stationed(bank, 8, state_dir=tmp_path, clock=ManualClock(2e9)) as rig:
        assert await peak_kw(rig, 17) == 0
        assert await peak_kw(rig, 30) > 2
    assert not (tmp_path / "it.order.json").exists()


async def test_a_standing_order_is_written_to_the_disk_once(tmp_path):
    async with stationed(SunSpecBank(inverter()), 8, state_dir=tmp_path) as rig:
        await rig.price(limit_kw=5, hold_kw=2, hold_s=3600)
        written = (tmp_path / "it.order.json").stat().st_ino
        for tick in range(1, 20):
            told = await rig.price(limit_kw=5 + tick / 10, hold_kw=2, hold_s=3600 - TICK_S * tick)
        assert told.p_kw == approx(6.9, abs=0.1)
        assert (tmp_path / "it.order.json").stat().st_ino == written
        assert (await rig.tick(5)).p_kw == approx(2, abs=0.1)


async def test_an_inverter_that_a_stop_switches_off_is_not_woken_before_the_lift():
    async with stationed(SunSpecBank(inverter(stops_below=0.05)), 8) as rig:
        assert (await rig.price(**STOP)).state == "asleep"
        assert await peak_kw(rig, 100) == 0
        assert (await rig.price(count=6)).p_kw == approx(8, abs=0.1)


async def test_a_stop_that_comes_at_night_holds_at_dawn():
    async with stationed(SunSpecBank(inverter("704")), 0) as rig:
        await rig.price(count=2)
        await rig.price(**STOP)
        await rig.tick(60)
        rig.sun_kw = 8
        assert await peak_kw(rig, 3) == 0


async def test_a_limit_whose_writes_are_spent_rests_within_the_order(tmp_path):
    bank, settings = made("solis")
    async with stationed(bank, 8, **settings) as rig:
        for tick in range(400):
            limit_kw = 2.0 + tick % 2
            told = await rig.price(limit_kw=limit_kw, hold_kw=limit_kw)
            if rig.driver.found.steering.p.spent:
                break
        assert rig.driver.found.steering.p.spent and told.p_kw <= 3
        assert (await rig.price(**STOP)).p_kw == 0


async def test_the_installers_tools_leave_a_stopped_device_alone(tmp_path, capsys):
    config = tmp_path / "gateway.toml"
    config.write_text(
        'feeder = "f"\ngateway = "g"\n[[devices]]\nname = "it"\naddress = "/dev/null"'
    )
    async with stationed(SunSpecBank(inverter()), 8, state_dir=tmp_path / "gateway.state") as rig:
        await rig.price(**STOP)
    with pytest.raises(FeederflexError):
        run_release(config, device=None)
    assert "an operator's order limits it" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["it.json", "it.order.json"])
async def test_a_damaged_file_is_set_aside_and_reported_and_the_device_is_steered(name, tmp_path):
    bank, path = SunSpecBank(Inverter("it", 10)), tmp_path / name
    async with stationed(bank, 8, state_dir=tmp_path) as rig:
        await rig.price(limit_kw=4, hold_kw=4)
    whole = {each: each.read_bytes() for each in tmp_path.iterdir()}
    for seed in range(18):
        for each, content in whole.items():
            each.write_bytes(damaged(content, seed) if each == path else content)
        async with stationed(bank, 8, state_dir=tmp_path) as rig:
            assert rig.telemetry.state_damaged, seed
            assert (await rig.tick()).p_kw == approx(0 if "order" in name else 4, abs=0.01)
            (aside,) = kept_aside(path)
            aside.unlink()
            told = await rig.price(limit_kw=4, hold_kw=4)
            assert (told.p_kw, told.state_damaged) == (approx(4, abs=0.01), False)


def test_a_folder_in_place_of_a_journal_stops_no_start(tmp_path):
    (tmp_path / "it.json").mkdir()
    assert not Journal(ManualClock(), tmp_path / "it.json").record.found
    assert kept_aside(tmp_path / "it.json")

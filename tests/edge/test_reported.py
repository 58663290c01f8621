"""Behaviour that owners of real devices have reported, and what the gateway must make of it."""

import contextlib
import json

import pytest
from pytest import approx

from edge.device import Command
from edge.drivers import Driver
from edge.drivers.driver import RESCAN_READINGS
from edge.settings import DeviceSettings
from edge.tools.commission import commission
from edge.tools.probe import probe
from edge.tools.release import release
from protocol.messages import State
from rigs.devices import TRUSTED, battery, hybrid, inverter
from rigs.gateway import Site, commissioned, driven, incentive, settings_for, stationed
from simulator.devices import Bank, Faults, Inverter, SunSpecBank, serve_banks
from simulator.devices.makers import Huawei, Sungrow

PRICE_PER_KW = 0.006  # with the default cost


def unchanged(bank, before):
    return bank.written and all(bank.words[cell] == before[cell] for cell in bank.written)


async def test_a_refused_target_is_followed_by_zero_and_the_range_shrinks():
    async with stationed(SunSpecBank(battery(), Faults(refuses_charging=True))) as rig:
        assert (await rig.price(-3 * PRICE_PER_KW)).p_kw == approx(3)
        got = await rig.price(2 * PRICE_PER_KW)
        assert (got.p_kw, got.p_min_kw, got.available_kw, got.controls_p) == (0, 0, 5, True)
        assert (await rig.price(-PRICE_PER_KW)).p_kw == approx(1)
        rig.bank.faults.refuses_charging = False
        assert (await rig.price(2 * PRICE_PER_KW, count=125)).p_kw == approx(-2)


async def test_one_refusal_changes_nothing_for_good():
    bank = SunSpecBank(battery("124"), Faults(refuses_empty_window=True))
    async with stationed(bank) as rig:
        mishaps = iter(["refused"])
        bank.faults.mishaps = lambda function: next(mishaps, None) if function == 16 else None
        assert (await rig.price(-2 * PRICE_PER_KW)).p_kw == approx(2)
        writes = rig.telemetry.writes
        assert (await rig.price(2 * PRICE_PER_KW)).p_kw == approx(-2)
        assert rig.telemetry.writes == writes + 1
        await rig.station.leave()
    assert bank.device.p_control.value == 0


async def test_a_device_without_function_16_gets_no_value_in_halves():
    bank = SunSpecBank(battery(), Faults(refused_functions={16}))
    async with stationed(bank) as rig:
        got = await rig.price(2 * PRICE_PER_KW)
    assert (got.state, got.p_kw) == (State.CONTROL_REFUSED, 0)
    assert not set(bank.written) & set(bank.point(704, "WSet").cells)


@pytest.mark.parametrize("restarts", [False, True])
async def test_an_inverter_that_our_limit_stopped_is_started_again(restarts):
    bank = SunSpecBank(inverter(stops_below=0.015))
    async with stationed(bank, 8) as rig:
        await rig.offer(incentive(rig.telemetry, alpha=9))
        if not restarts:
            assert (await rig.tick()).state == State.ASLEEP
            assert (await rig.tick()).p_kw == approx(1, abs=0.01)
            later = [(await rig.price(9)).p_kw for _ in range(5)]
            assert later == approx([0.2] * 5, abs=0.01)  # It is not stopped again.
            return
    async with stationed(bank, 8) as rig:
        assert rig.telemetry.state == State.ASLEEP
        assert (await rig.tick()).p_kw == approx(1, abs=0.01)


async def test_a_profiles_least_limit_and_huaweis_state_keep_an_inverter_steered():
    async with stationed(
        Sungrow(inverter(stops_below=0.005)), 8, profile="sungrow-sg", **TRUSTED
    ) as rig:
        assert (await rig.price(9, count=2)).p_kw == approx(0.1, abs=0.011)
    async with stationed(
        Huawei(inverter(stops_below=0.005)), 8, profile="huawei", **TRUSTED
    ) as rig:
        got = await rig.price(9, count=2)
        assert (got.p_kw, got.state) == (0, State.CONTROLLED)


async def test_a_solaredge_is_back_within_45_s_and_keeps_its_ramps_until_then(tmp_path):
    bank = SunSpecBank(Inverter("it", 15, controls="solaredge"), Faults(ramps=True))
    before = dict(bank.words)
    async with stationed(bank, 15, state_dir=tmp_path) as rig:
        assert (await rig.price(7.5 * PRICE_PER_KW, count=7)).p_kw == approx(7.5, abs=0.01)
        assert (await rig.price(count=7)).p_kw == approx(15)
        await rig.price(7.5 * PRICE_PER_KW, count=7)
    site = Site(bank.device)
    async with serve_banks({1: bank}) as port:
        await release(settings_for(bank.device, port), site, tmp_path)
    assert (bank.device.p_kw, unchanged(bank, before)) == (12, True) and site.monotonic() < 45


async def test_a_battery_with_its_timer_the_wrong_way_round_fails_and_is_left_off(tmp_path):
    bank = SunSpecBank(battery(soc=0.9), Faults(swaps_revert=True))
    before = dict(bank.words)
    checks = await commissioned(bank, state_dir=tmp_path)
    assert (checks["power"].verdict, checks["lapse"].verdict) == ("FAILED", "FAILED")
    assert unchanged(bank, before) and not bank.device.p_control.enabled
    async with stationed(bank, state_dir=tmp_path) as rig:
        assert not (await rig.price(-3 * PRICE_PER_KW)).controls_p
    assert not bank.device.p_control.enabled


@pytest.mark.parametrize("faults", [{"swaps_revert": True}, {"measures_load_kw": 1.0}])
async def test_a_battery_that_does_not_follow_is_left_with_zeros_and_its_control_off(faults):
    bank = SunSpecBank(battery(), Faults(**faults))
    async with stationed(bank) as rig:
        got = await rig.price(-3 * PRICE_PER_KW, count=12)
        assert (got.state, got.controls_p) == (State.CONTROL_REFUSED, False)
    bank.device.advance(0, 600)
    held = [bank.get(bank.point(704, name)) for name in ("WSet", "WSetRvrt", "WSetEna")]
    assert (bank.device.p_kw, held) == (0, [0, 0, 0])


@pytest.mark.parametrize("crashes", [False, True])
async def test_release_gives_a_battery_with_no_timer_its_own_mode_back(crashes, tmp_path):
    bank = SunSpecBank(battery("124"), Faults(no_timers=True))
    bank.device.free_kw, before = 1.5, dict(bank.words)
    for _ in range(1 + crashes):
        async with stationed(bank, state_dir=tmp_path, unattended="release") as rig:
            assert (await rig.price(2 * PRICE_PER_KW)).p_kw == approx(-2)
    await rig.station.leave()
    bank.device.advance(0, 5)
    assert bank.device.p_kw == 1.5 and unchanged(bank, before)


async def test_a_released_battery_lapses_to_its_own_mode():
    bank = SunSpecBank(battery())
    bank.device.free_kw = 1.5
    async with stationed(bank, unattended="release") as rig:
        await rig.price(2 * PRICE_PER_KW)
    bank.device.advance(0, 600)
    assert bank.device.p_kw == 1.5


@pytest.mark.parametrize("controls", ["123", "704"])
async def test_an_smas_flags_are_not_rewritten_when_dim_light_gives_no_vars(controls):
    bank = SunSpecBank(inverter(controls, vars_above=0.1), maker="SMA")
    async with stationed(bank, 0.5) as rig:
        await rig.price(0, 0.004, count=40)
    flags = ("WMaxLim_Ena", "VArPct_Ena") if controls == "123" else ("WMaxLimPctEna", "VarSetEna")
    assert [bank.written[bank.point(int(controls), flag).address] for flag in flags] == [1, 1]


async def test_a_solaredges_time_out_is_written_once_and_still_never_runs_out():
    bank = SunSpecBank(inverter("solaredge"))
    async with stationed(bank, 8) as rig:
        await rig.price(PRICE_PER_KW, count=60)
        assert rig.device.p_control.remaining_s > 60
    assert {cell for cell, count in bank.written.items() if count > 1} <= set(range(0xF322, 0xF326))


async def test_unlocking_shows_the_old_mode_and_release_restores_it(tmp_path):
    bank = SunSpecBank(inverter("solaredge"), Faults(locked=True))
    async with serve_banks({1: bank}) as port:
        settings, site = settings_for(bank.device, port), Site(bank.device)
        checks = await commission(settings, site, wait_s=5, unlock=True, state_dir=tmp_path)
        words = " ".join(check.detail for check in checks)
        assert "was 3 (Q(U) and Q(P))" in words and "`release`" in words
        assert not bank.faults.locked
        await release(settings, site, tmp_path)
    assert (bank.words[0xF104], bank.words[0xF142], bank.faults.locked) == (3, 0, True)


async def test_a_commit_that_fails_is_a_failure():
    bank = SunSpecBank(inverter("solaredge"), Faults(locked=True, commit_fails=True))
    check = (await commissioned(bank, unlock=True))["unlock"]
    assert check.verdict == "FAILED" and "0x104" in check.detail and bank.words[0xF104] == 3


async def test_a_solaredge_that_never_shows_its_controls_is_monitored(caplog):
    bank = SunSpecBank(inverter("solaredge"), Faults(silent_cells=range(0xF000, 0x10000)))
    async with stationed(bank, 8) as rig:
        got = await rig.price(PRICE_PER_KW)
    assert (got.state, got.p_kw) == (State.MONITORING, 8) and "only be monitored" in caplog.text


async def test_a_rating_that_is_only_a_discharge_rating_is_found():
    async with stationed(SunSpecBank(battery(), Faults(rates_only_discharge=True))) as rig:
        assert (rig.telemetry.available_kw, rig.telemetry.controls_p) == (5, True)


async def test_the_real_franklinwh_is_rated_5_kw(real_data):
    blocks = json.loads((real_data / "sunspec/franklinwh_agate.json").read_text())["holding"]
    words = {cell: word for at, block in blocks.items() for cell, word in enumerate(block, int(at))}
    async with serve_banks({1: Bank(words)}) as port:
        found = await probe(DeviceSettings(name="it", address=f"127.0.0.1:{port}"))
    assert (found.rating_w, found.kind, found.controls_p) == (5000, "battery", True)


async def test_a_hybrid_that_is_given_as_a_battery_is_steered_as_a_hybrid(caplog):
    async with stationed(SunSpecBank(hybrid()), 6, kind="battery") as rig:
        got = await rig.price(count=12)
        assert (got.state, got.p_kw, got.battery_kw) == (State.CONTROLLED, 6, 0)
        got = await rig.price(2 * PRICE_PER_KW, count=2)
        assert (got.p_kw, got.battery_kw) == approx((4, -2), abs=0.02)
    assert 'kind = "hybrid"' in caplog.text


async def test_no_set_point_is_clipped_in_silence(tmp_path, caplog):
    (tmp_path / "map.toml").write_text(
        "sunspec = false\n[registers]\nw = {address = 0}\nsoc = {address = 1}\nrating_w = 5000\n"
        "target.setpoint = {address = 2}"
    )
    bank = Bank({0: 0, 1: 50, 2: 0})
    async with driven(bank, kind="battery", profile_file=tmp_path / "map.toml") as driver:
        await driver.read()
        assert driver.found.steering.nameplate.p_min_kw == 0 and "cannot charge" in caplog.text
        assert await driver.write(Command(3, None)) and not await driver.write(Command(-2, None))
    assert bank.words[2] == 0 and "and not -2" in caplog.text


async def test_a_set_point_that_lapses_unannounced_drops_out_only_once():
    bank = SunSpecBank(battery(), Faults(no_timers=True, lapses_s=60))
    async with stationed(bank) as rig:
        await rig.price(-3 * PRICE_PER_KW, count=20)
        assert {(await rig.price(-3 * PRICE_PER_KW)).p_kw for _ in range(50)} == {3}


@pytest.mark.parametrize(
    ("faults", "framing", "advice"),
    [({"wrong_transaction": True}, "tcp", "meant for another"), ({"echoes": True}, "rtu", "`echo")],
)
async def test_replies_that_do_not_match_are_called_that(faults, framing, advice, caplog):
    bank = SunSpecBank(inverter(), Faults(**faults))
    async with serve_banks({1: bank}, rtu=framing == "rtu") as port:
        settings = settings_for(bank.device, port, framing=framing, timeout_s=0.2)
        with contextlib.closing(Driver(settings)) as driver:
            assert await driver.read() is None
    assert "replies do not match" in caplog.text and advice in caplog.text


@pytest.mark.parametrize("echo", [False, True])
async def test_rtu_over_tcp_reads_and_steers(echo):
    bank = SunSpecBank(inverter(), Faults(echoes=echo))
    async with serve_banks({1: bank}, rtu=True) as port:
        settings = settings_for(bank.device, port, framing="rtu", echo=echo)
        with contextlib.closing(Driver(settings)) as driver:
            assert await driver.read() and await driver.write(Command(3.333, -1))
            bank.device.advance(8, 5)
            reading = await driver.read()
    assert (reading.p_kw, reading.q_kvar) == approx((3.333, -1), abs=0.002)


async def test_one_missed_reading_causes_no_dip():
    async with stationed(SunSpecBank(inverter()), 7) as rig:
        await rig.price(headroom_kw=0.9, count=2)
        rig.bank.faults.silent = True
        blind = await rig.tick()
        rig.bank.faults.silent = False
        await rig.tick()
        await rig.offer(incentive(blind, headroom_kw=0.9))
        assert blind.state == State.UNREACHABLE
        assert rig.device.p_control.value == approx(7.9, abs=0.1)


async def test_looking_for_a_missing_control_does_not_rewrite_a_write_only_flag():
    bank = SunSpecBank(
        Inverter("it", 10, var_share=0), Faults(unreadable_controls=True), maker="SMA"
    )
    async with stationed(bank, 8) as rig:
        await rig.price(PRICE_PER_KW, count=2 * RESCAN_READINGS + 2)
    assert bank.written[bank.point(123, "WMaxLim_Ena").address] == 1

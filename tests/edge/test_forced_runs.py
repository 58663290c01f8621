"""Steering the makers' hybrids, and what else a forced run may do to them."""

import json

import pytest
from pytest import approx

from edge.device import Command, Reversion
from edge.tools.commission import commission as try_out
from edge.tools.release import put_all_back
from rigs.devices import TRUSTED, hybrid, inverter
from rigs.gateway import Line, Site, settings_for, stationed
from simulator.devices import SunSpecBank
from simulator.devices.makers import Growatt, Huawei, Solis, Sungrow

PRICE_PER_KW = 0.006
GROWATT = {"profile": "growatt-tlx", "battery_kw": 5}
SOLIS = {"profile": "solis-hybrid", "rating_kw": 10, "battery_kw": 5}
RELEASE = Command(None, None, battery=Command(None, None, release_p=True))


def target(kw):
    return Command(None, None, battery=Command(kw, None, Reversion(120, None, 0)))


@pytest.fixture
def commission(monkeypatch, tmp_path):
    """`commission` on a line with no pauses. It leaves its journal in `tmp_path`."""

    async def run(bank, **keys):
        settings = settings_for(bank.device, unit=getattr(bank, "unit", 1), **keys)
        monkeypatch.setattr("edge.drivers.driver.Bus", lambda settings: Line(settings, bank))
        checks = await try_out(settings, Site(bank.device, 2e-3), wait_s=20, state_dir=tmp_path)
        return {check.name: check for check in checks}

    return run


async def steers_battery(bank, state_dir, **settings):
    async with stationed(bank, 8, state_dir=state_dir, **settings) as rig:
        return rig.driver.found.steering.battery is not None


@pytest.mark.parametrize("sheds_pv", [False, True])
async def test_a_hybrid_whose_forced_run_costs_its_pv_fails(sheds_pv, commission, tmp_path):
    bank = Huawei(hybrid(), sheds_pv=sheds_pv)
    checks = await commission(bank, profile="huawei")
    assert checks["battery"].verdict == "ok"
    assert checks["PV"].verdict == ("FAILED" if sheds_pv else "ok")
    async with stationed(bank, 8, state_dir=tmp_path, profile="huawei") as rig:
        got = await rig.price(2 * PRICE_PER_KW, count=20)
    assert (got.p_kw, got.battery_kw) == approx((6, 0 if sheds_pv else -2), abs=0.1)


async def test_so_does_one_with_sunspec(commission, tmp_path):
    bank = SunSpecBank(hybrid())
    bank.device.sheds_pv = True
    assert "from 8 kW to 0" in (await commission(bank))["PV"].detail
    assert not await steers_battery(bank, tmp_path)


@pytest.mark.parametrize("sun_kw", [lambda _: 0.0, lambda forced: 3.0 if forced else 8.0])
async def test_neither_darkness_nor_a_cloud_gives_a_verdict(sun_kw, commission, tmp_path):
    bank = Huawei(hybrid())
    advance = bank.device.advance
    bank.device.advance = lambda _, dt_s: advance(sun_kw(bank.written[47100]), dt_s)
    assert (await commission(bank, profile="huawei"))["PV"].verdict == "unknown"
    assert not await steers_battery(bank, tmp_path, profile="huawei")


@pytest.mark.parametrize("soc", [0.2, 0.8])
async def test_a_battery_that_shows_no_sign_fails_whichever_way_it_goes_first(soc, commission):
    bank = Sungrow(hybrid(soc=soc), knows_flow=False)
    bank.device.advance = lambda _, dt_s, advance=bank.device.advance: advance(5, dt_s)
    assert (await commission(bank, profile="sungrow-sh"))["battery"].verdict == "FAILED"


async def test_a_huawei_is_held_still_by_its_bounds_and_keeps_its_pv():
    bank = Huawei(hybrid(load_kw=2), sheds_pv=True)
    bank.write(47075, [0, 4000])  # the owner's
    async with stationed(bank, 6, profile="huawei", **TRUSTED) as rig:
        device, states = rig.device, []
        for command in (target(0), target(-3), target(0), RELEASE):
            assert await rig.driver.write(command)
            device.advance(6, 5)
            states.append((device.p_kw, device.battery.p_kw, device.bounds_kw))
    assert states == [(6, 0, (0, 0)), (0, -3, (-4, 5)), (6, 0, (0, 0)), (2, -4, (-4, 5))]


async def test_a_long_hold_spends_no_writes():
    async with stationed(Huawei(hybrid()), 6, profile="huawei", daily_writes=10, **TRUSTED) as rig:
        assert all([await rig.driver.write(target(0)) for _ in range(10)])
    assert rig.bank.written[47075] == 1


async def test_giving_a_running_huawei_back_spares_its_bounds():
    async with stationed(Huawei(hybrid()), 6, profile="huawei", **TRUSTED) as rig:
        assert await rig.driver.write(target(2)) and await rig.driver.write(RELEASE)
    assert {47075, 47077}.isdisjoint(rig.bank.written)


@pytest.mark.parametrize(("revert_s", "verdict"), [(120, "ok"), (300, "FAILED")])
async def test_the_timer_that_is_tried_is_the_gateways(revert_s, verdict, commission, tmp_path):
    bank = Growatt(hybrid(), tlx=True, longest_timer_s=120)
    check = (await commission(bank, revert_s=revert_s, **GROWATT))["lapse"]
    assert check.verdict == verdict and f"a timer of {revert_s} s" in check.detail
    assert await steers_battery(bank, tmp_path, **GROWATT) == (verdict == "ok")
    assert not await steers_battery(bank, tmp_path, revert_s=300, **GROWATT)


async def test_a_pass_that_names_no_timer_still_holds(tmp_path):
    record = {"version": 1, "passed": {"target": "growatt-tlx 10 kW +1 +1"}}
    (tmp_path / "it.json").write_text(json.dumps(record))
    assert await steers_battery(Growatt(hybrid(), tlx=True), tmp_path, **GROWATT)


@pytest.mark.parametrize("sign", [1, -1])
async def test_a_growatts_vars_get_their_mode_and_the_grid_codes_comes_back(sign):
    bank = Growatt(inverter(), tlx=True)
    bank.write(89, [6])
    async with stationed(bank, 5, var_write_sign=sign, **GROWATT, **TRUSTED) as rig:
        for kvar in (-2, 1):
            assert await rig.driver.write(Command(None, kvar))
            assert rig.device.q_control.value == sign * kvar and rig.device.q_control.enabled
        await put_all_back(rig.driver.found)
    assert (bank.words[89], bank.words[4]) == (6, 255)


@pytest.mark.parametrize("refuses", [False, True])
async def test_a_growatts_grid_charging_is_only_asked_for_and_only_to_charge(refuses):
    bank = Growatt(hybrid(), tlx=True, refuses_30410=refuses)
    async with stationed(bank, 5, **GROWATT, **TRUSTED) as rig:
        asked = []
        for kw in (2, -1, -2):
            rig.requests.clear()
            assert await rig.driver.write(target(kw)) and rig.device.battery.p_control.value == kw
            asked.append(any(at == 30410 and words for _, at, words, _ in rig.requests))
        assert (asked, bank.words[30410]) == ([False, True, False], not refuses)
        assert await rig.driver.write(RELEASE) and bank.words[30410] == 0


@pytest.mark.parametrize("clears", [False, True])
async def test_a_growatts_export_limit_outlives_remote_control(clears, commission, tmp_path):
    bank = Growatt(hybrid(), tlx=True, clears_export_limit=clears)
    await commission(bank, **GROWATT)
    async with stationed(bank, 8, state_dir=tmp_path, **GROWATT) as rig:
        assert (await rig.price(2 * PRICE_PER_KW, count=2)).battery_kw == approx(-2)
    async with stationed(bank, 8, state_dir=tmp_path, **GROWATT) as rig:  # after a crash
        await rig.station.leave()
    assert (bank.words[30100], bank.words[122], bank.written[122]) == (0, 1, 2 * clears)


@pytest.mark.parametrize("clears", [False, True])
async def test_an_export_limit_that_was_set_meanwhile_stays(clears):
    bank = Growatt(hybrid(), tlx=True, clears_export_limit=clears)
    bank.write(122, [0])
    async with stationed(bank, 8, **GROWATT, **TRUSTED) as rig:
        assert await rig.driver.write(target(2))
        bank.write(122, [1])
        assert await rig.driver.write(RELEASE) and bank.words[122] == 1


@pytest.mark.parametrize("dispatches", [False, True])
async def test_a_solis_spares_its_flash(dispatches, commission, tmp_path):
    bank = Solis(hybrid(), dispatches=dispatches)
    assert "will use" in (await commission(bank, **SOLIS))["target"].detail
    async with stationed(bank, 8, state_dir=tmp_path, **SOLIS) as rig:
        for step in range(20):
            got = await rig.price((1 + step % 3) * PRICE_PER_KW, count=2)
            await rig.tick(seconds=3600)
    stored = max(bank.written[cell] for cell in (43129, 43136, 43282))
    if dispatches:
        assert (stored, bank.written[43135], got.battery_kw) == (0, 0, approx(-2))
    else:
        assert 3 < stored <= 10


async def test_a_solis_is_put_back_the_old_way_before_it_is_steered_the_new(tmp_path):
    bank = Solis(hybrid(), dispatches=True)
    for cell, word in ((43135, 1), (43136, 200)):
        bank.write(cell, [word])
    passed = {"target": "solis-hybrid 10 kW +1 +1"}
    record = {"version": 1, "found": {"43135": 0, "43136": 0}, "passed": passed}
    (tmp_path / "it.json").write_text(json.dumps(record))
    async with stationed(bank, 8, state_dir=tmp_path, **SOLIS) as rig:
        assert not rig.driver.journal.record.found
    assert (bank.words[43135], bank.words[43136]) == (0, 0)
    assert not await steers_battery(bank, tmp_path, **SOLIS)  # The new way has not been tried.

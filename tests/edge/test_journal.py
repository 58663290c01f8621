"""The journal on the disk, and `release` as a user runs it."""

import json
import signal

import pytest
from pytest import approx

from edge.drivers.journal import Journal, Record
from edge.tools.release import release
from protocol.errors import InputError
from rigs.devices import battery, inverter
from rigs.gateway import settings_for, stationed
from rigs.helpers import FEEDERFLEX
from runtime.clock import ManualClock
from runtime.stored import sealed
from simulator.devices import Faults, Inverter, SunSpecBank, serve_banks
from tests.edge.test_commands import EDGE, run, started

VERSION_1 = {"version": 1, "device": "it", "found": {"123+5": 7000, "123+9": 1}}


async def released(bank, folder):
    async with serve_banks({1: bank}) as port:
        return await release(settings_for(bank.device, port), ManualClock(), folder)


async def test_a_journal_of_version_1_is_put_back_wherever_the_models_now_are(tmp_path):
    (tmp_path / "it.json").write_text(json.dumps(VERSION_1))
    bank = SunSpecBank(inverter(), Faults(filler=40))
    assert [check.verdict for check in await released(bank, tmp_path)] == ["ok"]
    assert (bank.device.p_control.enabled, bank.device.p_control.value) == (True, 7)
    assert "nothing to put back" in (await released(bank, tmp_path))[0].detail


async def test_one_devices_journal_is_never_put_back_on_another(tmp_path):
    (tmp_path / "it.json").write_text(json.dumps(VERSION_1 | {"device": "older"}))
    bank = SunSpecBank(inverter())
    assert (await released(bank, tmp_path))[0].verdict == "FAILED" and not bank.written


def test_a_damaged_journal_is_set_aside_and_a_later_one_is_refused(tmp_path, caplog):
    path = tmp_path / "it.json"
    path.write_text('{"version": 1, "found": {"123+5": 70')
    assert not Journal(ManualClock(), path).record.found
    assert "damaged" in caplog.text and (tmp_path / "it.json.damaged-1").exists()
    path.write_bytes(sealed(Record(version=3)))
    with pytest.raises(InputError, match="Upgrade"):
        Journal(ManualClock(), path)


async def test_a_folder_that_cannot_be_written_is_said_once_and_stops_nothing(tmp_path, caplog):
    (tmp_path / "file").touch()
    async with stationed(SunSpecBank(inverter()), 8, state_dir=tmp_path / "file") as rig:
        assert (await rig.price(0.018, count=2)).p_kw == approx(5, abs=0.1)
    assert caplog.text.count("`state_dir`") == 1


def test_a_date_that_steps_back_frees_no_writes_and_locks_none_for_long():
    journal = Journal(clock := ManualClock(1e9))
    journal.count_write("3")
    clock.step(-1e8)
    assert journal.writes_today("3") == 1
    clock.advance(86_400)
    assert journal.writes_today("3") == 0


async def test_what_a_gateway_with_no_journal_left_is_not_taken_for_the_owners_choice():
    pv, store = SunSpecBank(inverter()), SunSpecBank(battery())
    for bank in (pv, store):
        async with stationed(bank, 8) as rig:
            await rig.price(0.018)
            await rig.station.leave()
        async with stationed(bank, 8, unattended="release") as rig:
            await rig.price(0.018)
            await rig.station.leave()
        bank.device.advance(8, 5)
    assert (pv.device.p_kw, store.device.p_control.enabled) == (8, False)


async def test_an_installers_cap_is_put_back_by_a_gateway_that_releases():
    bank = SunSpecBank(inverter())
    bank.write(bank.point(123, "WMaxLimPct").address, [7000, 0, 0, 0, 1])
    async with stationed(bank, 8, unattended="release", cap_kw=7) as rig:
        await rig.price(0.018)
        await rig.station.leave()
    assert bank.words[bank.point(123, "WMaxLimPct").address] == 7000


async def test_a_battery_that_this_run_may_not_steer_is_given_back_from_the_last(tmp_path):
    bank = SunSpecBank(battery("124"), Faults(no_timers=True))
    async with stationed(bank, state_dir=tmp_path) as rig:
        await rig.price(-0.018)
    async with stationed(bank, state_dir=tmp_path, kind="pv"):
        assert not bank.device.p_control.enabled


@pytest.mark.slow
@pytest.mark.parametrize("command", [FEEDERFLEX, EDGE])
async def test_release_undoes_a_killed_gateway_and_waits_for_a_live_one(command, tmp_path, broker):
    bank = SunSpecBank(Inverter("pv", 100))
    before = dict(bank.words)
    async with started("edge", bank, tmp_path, broker) as process:
        refused = await run(*command, "release", tmp_path / "gateway.toml")
        assert refused.returncode == 1 and "Stop that first" in refused.stderr
        process.send_signal(signal.SIGKILL)
        await process.wait()
        done = await run(*command, "release", tmp_path / "gateway.toml")
    assert done.returncode == 0 and "as they were found" in done.stdout
    assert all(bank.words[cell] == before[cell] for cell in bank.written)

"""The ledger beside a running controller."""

import asyncio
import contextlib
import subprocess
import threading

import pytest

from controller.grid.cases.ieee37 import ieee37
from controller.grid.network import build_grid
from controller.ledger import gaps, store
from controller.ledger.recorder import keeping_ledger
from controller.ledger.settlement import settle
from controller.settings.ledger import LedgerSettings
from controller.settings.web import WebSettings
from protocol.errors import InputError
from protocol.messages import Slot
from protocol.orders import Action
from rigs.helpers import FEEDERFLEX, until
from tests.ledger.test_store import quarter, rows, sql, write
from tests.web.rig import NOON_TS, Field, midday, order


@pytest.fixture
def field(broker, tmp_path):
    return Field(midday(), broker, tmp_path)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ledger.sqlite"


def count_ticks(path):
    with contextlib.suppress(InputError), store.reading(path) as db:
        return db.execute("SELECT count(*) FROM ticks").fetchone()[0]
    return 0


def steered(service):
    ticks = []
    service.view.tick_observers.append(lambda tick: ticks.append(tick.state))
    return ticks


async def test_todays_spending_outlasts_a_restart(field, path):
    for _ in range(2):
        service = field.service(ledger=LedgerSettings(payments="compensation"))
        async with keeping_ledger(service.view, service) as recorder, field.run(service):
            await field.step(4)
    assert recorder.paid_today == pytest.approx(settle(path).summary["payment"])
    assert recorder.paid_today > 0


async def test_a_write_that_is_under_way_at_the_stop_is_counted(field, path, monkeypatch):
    service = field.service(ledger=LedgerSettings(payments="compensation"))
    begun, released, write = threading.Event(), threading.Event(), store.Ledger.write

    def held_up(*arguments):
        begun.set()
        released.wait(60)
        return write(*arguments)

    async with keeping_ledger(service.view, service) as recorder, field.run(service):
        await field.step(8)
        await until(lambda: count_ticks(path) == 7)
        monkeypatch.setattr(store.Ledger, "write", held_up)
        await field.step()
        await until(begun.is_set)
        assert not service.view.alarms  # whose end would be a last write, with a new total
        take = recorder._take  # Its next call is the last write's.
        monkeypatch.setattr(recorder, "_take", lambda: released.set() or take())
    assert recorder.paid_today == pytest.approx(settle(path).summary["payment"])


async def test_a_standby_goes_on_with_the_same_slot(field, path):
    first, second = (field.whole_service(web=WebSettings(enabled=False)) for _ in range(2))
    ticks = steered(first), steered(second)
    async with field.run(first):
        await field.step(3)
    async with field.run(second):
        await field.step(6)
    day = settle(path)
    assert all(ticks)
    assert len(day.statements) == 18
    export_kwh = sum(state.export_kw for each in ticks for state in each) * 5 / 3600
    assert day.summary["export_kwh"] == pytest.approx(export_kwh)
    assert day.summary["metered_s"] == 5 * count_ticks(path)
    assert day.summary["metered_s"] + day.summary["gap_s"] == 5 * 8


async def test_only_the_one_that_steers_writes(field, path):
    first, second = field.service(), field.service()
    async with keeping_ledger(first.view, first), field.run(first):
        await field.step(2)
        async with keeping_ledger(second.view, second), field.run(second):
            await field.step(4)
            assert "standby" in second.view.alarms
    assert settle(path).summary["metered_s"] == 25


async def test_a_full_disk_raises_an_alarm_and_loses_nothing(field, path, monkeypatch):
    service, connect = field.service(), store.file._connect

    def with_no_room(*arguments):
        db = connect(*arguments)
        db.execute("PRAGMA max_page_count = 1")
        return db

    async with keeping_ledger(service.view, service), field.run(service):
        monkeypatch.setattr(store.file, "_connect", with_no_room)
        await field.step(5)
        await until(lambda: "ledger" in service.view.alarms)
        assert "disk is full" in service.view.alarms["ledger"]
        await field.step()
        assert all(service.feeder.last_tick.incentives)
        monkeypatch.undo()
        await field.step()
        await until(lambda: "ledger" not in service.view.alarms)
    day = settle(path)
    assert (day.summary["metered_s"], count_ticks(path)) == (30, 6)
    assert day.gaps.empty


async def test_what_waits_in_memory_is_bounded(field, path, monkeypatch):
    monkeypatch.setattr("controller.ledger.recorder.MOST_TICKS_HELD", 2)
    monkeypatch.setattr("controller.ledger.recorder.MOST_DELIVERIES_HELD", 2 * 18)
    path.mkdir()
    ticks = steered(service := field.service())
    async with keeping_ledger(service.view, service) as recorder, field.run(service):
        await field.step()
        for _ in range(4):
            field.clock.step(900)
            await field.step()
        await until(lambda: recorder._unwritten.ticks == ticks[-2:])
        assert "unable to open" in service.view.alarms["ledger"]
        path.rmdir()
    assert count_ticks(path) == 2
    assert settle(path).summary["metered_s"] == 10


@pytest.mark.parametrize("fate", ["moved", "moved with its folder", "restored", "garbled"])
async def test_the_file_that_takes_a_ledgers_place_gets_all_that_stands(broker, tmp_path, fate):
    field = Field(midday(), broker, folder := tmp_path / "state")
    service, path, away = field.service(), folder / "ledger.sqlite", tmp_path / "away"
    async with keeping_ledger(service.view, service), field.run(service):
        await field.step(2)
        await until(lambda: count_ticks(path) == 1)
        backup = path.read_bytes()
        service.publish_slots([Slot(start_ts=NOON_TS, end_ts=NOON_TS + 3600, quantity_mw=1.5)])
        service.set_alarm("bid_file", "Not there.")
        service.give(order(field, Action.BALANCING_OFF))
        await field.step()
        await until(lambda: count_ticks(path) == 2 and rows(path, "alarms"))
        if fate.startswith("moved"):
            (path if fate == "moved" else folder).rename(away)
        else:
            path.write_bytes(backup if fate == "restored" else b"no database" * 100)
        await field.step(2)
    assert settle(path).summary["bid_kwh"] == 1500
    assert "bid_file" in [row["kind"] for row in rows(path, "alarms")]
    assert [row["text"] for row in rows(path, "orders")] == ["turn balancing off"]
    if fate == "garbled":
        assert (folder / "ledger.sqlite.damaged-1").read_bytes() == b"no database" * 100
        assert "ledger.sqlite.damaged-1" in service.view.alarms["ledger_damaged"]


@pytest.mark.parametrize("change", ["PRAGMA user_version = 3", "UPDATE feeder SET name = 'south'"])
async def test_a_sound_ledger_that_is_not_ours_is_not_set_aside(field, path, change):
    write(path, [quarter(0)])
    sql(path, change)
    service, before = field.service(), path.read_bytes()
    async with keeping_ledger(service.view, service), field.run(service):
        await field.step(2)
        await until(lambda: "ledger" in service.view.alarms)
    assert path.read_bytes() == before


async def test_a_disk_that_hangs_does_not_hold_up_a_tick(field, path, monkeypatch):
    service, released, write = field.service(), threading.Event(), store.Ledger.write
    monkeypatch.setattr(store.Ledger, "write", lambda *args: released.wait(60) and write(*args))
    async with keeping_ledger(service.view, service) as recorder, field.run(service):
        await field.step(6)
        assert recorder.paid_today is None
        released.set()
    assert settle(path).summary["metered_s"] == 25


async def test_a_reloaded_network_keeps_each_owners_account(field, path):
    service, net = field.service(), ieee37()
    net.sgen.loc[net.sgen.index[0], "in_service"] = False
    paid = dict.fromkeys((device.name for device in field.trial.grid.inverters), 0.0)
    sent = {}

    def follow(tick):
        names = [device.name for device in service.view.grid.inverters]
        for name, reading in zip(names, tick.telemetry, strict=False):
            if price := sent.get(name):
                paid[name] -= (price.alpha * reading.p_kw + price.beta * reading.q_kvar) / 720e3
        sent.update(zip(names, tick.incentives, strict=False))

    service.view.tick_observers.append(follow)
    async with keeping_ledger(service.view, service), field.run(service):
        await field.step(4)
        service.feeder.switch(*service.feeder.prepare(build_grid(net)))
        await field.step(3)
    owners = settle(path).owners.set_index("device")
    assert owners.metered_s.to_dict() == {name: 15 if name == "pv-4" else 30 for name in paid}
    assert owners.payment.to_dict() == pytest.approx(paid)


async def test_jitter_is_no_gap_and_old_ticks_expire(field, path):
    service = field.service(ledger=LedgerSettings(keep_ticks_days=1))
    async with keeping_ledger(service.view, service), field.run(service):
        for jitter_s in (0, 0, -0.7, 1.9, -1.2):
            field.clock.step(jitter_s)
            await field.step()
        await until(lambda: count_ticks(path) == 4)
        first_day = settle(path)
        for _ in range(2):
            field.clock.step(86_400)
            await field.step()
    assert first_day.gaps.empty
    assert count_ticks(path) == 2
    assert settle(path, first_day.day).summary["metered_s"] == pytest.approx(20)


@pytest.mark.slow
async def test_kill_9_keeps_what_was_written_and_a_restart_adds_to_it(broker, tmp_path, path):
    config = tmp_path / "controller.toml"
    config.write_text(
        'feeder = "north"\nnetwork = "ieee37"\nstate_dir = "."\ntick_s = 0.1\n'
        f'[broker]\nurls = ["{broker.urls[0]}"]\n[web]\nport = 0\n'
    )
    held = 0
    for _ in range(2):
        with subprocess.Popen([*FEEDERFLEX, "controller", config]) as process:
            try:
                async with asyncio.timeout(200):
                    while (seen := count_ticks(path)) < held + 10:
                        assert process.poll() is None
                        await asyncio.sleep(0.02)
            finally:
                process.kill()
        held = count_ticks(path)
        assert held >= seen
    with store.reading(path) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        (recorded_s,) = db.execute("SELECT sum(recorded_s) FROM periods").fetchone()
    assert recorded_s == pytest.approx(0.1 * held, rel=0.25)
    assert gaps.SILENT in set(settle(path).gaps.reason)

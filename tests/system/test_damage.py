"""Only the settings and the network can stop a controller from starting."""

import datetime as dt
import os
import random
import shutil
import socket

import pytest
from msgspec.structs import replace

from controller.dayahead.bidfile import read_schedule, write_schedule
from controller.dayahead.nightly.archive import Archive
from controller.host.service import Service
from controller.ledger.store import reading
from controller.settings.nightly import NightlySettings
from controller.settings.web import WebSettings
from controller.web.users import read_users
from protocol.errors import InputError
from protocol.messages import Slot
from rigs.helpers import until
from runtime.stored import kept_aside
from tests.damage import KINDS, damage
from tests.web.rig import NOON_TS, Field, midday, with_users

DAY = dt.date(2026, 6, 21)
HOURS = [
    Slot(start_ts=ts, end_ts=ts + 3600, quantity_mw=1.2, price=40.0)
    for ts in range(int(NOON_TS) - 12 * 3600, int(NOON_TS) + 12 * 3600, 3600)
]
# Each stored file, and the alarms that may tell of its damage.
STORED = {
    "bid.csv": {"bid_file"},
    "users.toml": {"users_file"},
    "ledger.sqlite": {"ledger", "ledger_damaged"},
    f"bids/bid-{DAY}.csv": {"nightly"},
    f"bids/accepted-{DAY}.csv": {"nightly"},
}


@pytest.fixture
def field(broker, tmp_path, monkeypatch):
    field = Field(midday(), broker, tmp_path / "site")
    monkeypatch.setattr(
        "controller.host.service.load_grid", lambda *_: field.trial.grid
    )  # only to save time
    return field


def build(field, **changes):
    folder = field.state_dir
    nightly = NightlySettings(inbox=folder / "in", capacity_mw=4, at="23:00", runner="timer")
    web = WebSettings(port=0, users_file=folder / "users.toml")
    settings = {"bid": folder / "bid.csv", "nightly": nightly, "web": web}
    return Service(field.settings(**settings | changes), field.clock)


async def steer(field, service, settled=lambda: True):
    """Run a few ticks, and give the alarms that then stand."""
    async with field.run(service):
        await field.step(3)
        await until(settled, timeout_s=20)
        assert all(service.feeder.last_tick.incentives)
        return dict(service.view.alarms)


def still_reads(path):
    """A changed digit in a bid or a hash is no damage that anybody could tell from an edit."""
    try:
        read = {".csv": read_schedule, ".toml": read_users}.get(path.suffix)
        return bool(read and read(path))
    except InputError:
        return False


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED)
async def test_a_damaged_file_is_kept_and_raises_an_alarm_and_control_goes_on(field, name):
    site, sound = field.state_dir, field.state_dir.with_name("sound")
    for path in {site / "bid.csv", site / f"bids/bid-{DAY}.csv", site / name}:
        if path.suffix == ".csv":
            write_schedule(HOURS, path)
    with_users(site)
    assert not STORED[name] & (await steer(field, build(field))).keys()
    site.rename(sound)
    alarmed = 0
    for seed in range(5 * len(KINDS)):
        shutil.rmtree(site, ignore_errors=True)
        shutil.copytree(sound, site)
        content = damage(site / name, KINDS[seed % len(KINDS)], random.Random(seed))
        harmless, service = still_reads(site / name), build(field)

        def settled(service=service, harmless=harmless):
            """SQLite notices damage only in the pages that it needs, and else writes on."""
            writes_on = name == "ledger.sqlite" and booked(site / name, service.feeder.last_tick)
            return harmless or writes_on or STORED[name] & service.view.alarms.keys()

        if STORED[name] & (await steer(field, service, settled)).keys():
            alarmed += 1
            assert content in [path.read_bytes() for path in site.glob(f"{name}*")], seed
    assert alarmed >= 15


def booked(ledger, tick):
    try:
        with reading(ledger) as db:
            found = db.execute("SELECT 1 FROM ticks WHERE ts = ?", (tick.state.ts,)).fetchone()
    except InputError:
        return False
    return found and not kept_aside(ledger)


async def test_nor_does_all_else_that_can_be_wrong_at_once(field, tmp_path, monkeypatch):
    def fail(*_):
        raise ZeroDivisionError

    field.state_dir.write_text("A file stands where the folder should be.")
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(Archive, "schedule", fail)
    expected = {"bid_file", "ledger", "nightly", "state", "web"}
    with socket.create_server(("127.0.0.1", 0)) as other:
        service = build(field, bid=tmp_path / "pipe", web=WebSettings(port=other.getsockname()[1]))
        alarms = await steer(field, service, lambda: expected <= service.view.alarms.keys())
    assert "not a regular file" in alarms["bid_file"]
    assert "will be started again" in alarms["nightly"]


async def test_a_bid_that_was_cut_short_is_taken_up_once_it_is_whole(field):
    write_schedule(HOURS, path := field.state_dir / "bid.csv")
    whole = path.read_text()
    path.write_text("".join(whole.splitlines(keepends=True)[:20]))
    service = build(field, nightly=None)
    async with field.run(service):
        await field.step(3)
        assert "bid.csv, row 20: the bid is cut short" in service.view.alarms["bid_file"]
        assert service.feeder.last_tick.state.reference_kw is None
        path.write_text(whole)
        await field.step(3)
        await until(lambda: "bid_file" not in service.view.alarms)
        await field.step()
        assert service.feeder.last_tick.state.reference_kw == 1200


async def test_a_bid_that_is_replaced_while_the_kernels_compile_is_taken_up(field):
    write_schedule(HOURS, path := field.state_dir / "bid.csv")
    service = build(field, nightly=None)
    write_schedule([replace(slot, quantity_mw=0.75) for slot in HOURS], path)
    async with field.run(service):
        await field.step(3)
        await until(lambda: service.view.slots[0].quantity_mw == 0.75)

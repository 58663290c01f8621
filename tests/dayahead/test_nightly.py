"""The nightly job inside the controller and from a timer, with real child processes and brokers."""

import asyncio
import contextlib
import datetime as dt
import getpass
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pandas as pd
import pytest

from controller.dayahead.bidfile import write_schedule
from controller.dayahead.nightly.archive import open_archive
from controller.dayahead.nightly.day_bid import find_inputs
from controller.dayahead.nightly.from_timer import bid_once, publish_schedule
from controller.dayahead.nightly.in_controller import run_nightly
from controller.settings.control import ControlSettings
from controller.settings.file import ControllerSettings
from controller.settings.network import Changes, NetworkSource
from controller.settings.nightly import NightlySettings
from controller.tables import DEFAULT_OPTIONS, TableOptions
from controller.tables.times import day_span
from protocol.errors import FeederflexError, InputError
from protocol.messages import Schedule, Slot, decode
from protocol.topics import Topics
from rigs.helpers import feederflex, until
from runtime.broker import BrokerSettings
from runtime.clock import ManualClock, WallClock
from runtime.embedded_broker import free_port
from runtime.link import Link
from runtime.process import running
from tests.dayahead.reference import frame

ZONE = "Europe/Berlin"
TODAY, TOMORROW = dt.date(2026, 10, 24), dt.date(2026, 10, 25)  # which has 25 hours


def local_ts(text):
    return pd.Timestamp(text, tz=ZONE).timestamp()


def hours_of(day, **columns):
    first_ts, end_ts = day_span(day, ZONE)
    count = round((end_ts - first_ts) / 3600)
    first = pd.Timestamp(first_ts, unit="s", tz="UTC")
    return frame(first, **{name: [value] * count for name, value in columns.items()})


def deliver(inbox, day, pv_mw=3.0):
    (inbox / str(day)).mkdir(parents=True, exist_ok=True)
    hours_of(day, price=50).to_csv(inbox / str(day) / "prices.csv", index=False)
    hours_of(day, pv_mw=pv_mw, load_mw=1).to_csv(inbox / str(day) / "forecast.csv", index=False)


@pytest.fixture
def settings(tmp_path):
    return NightlySettings(inbox=tmp_path / "in", capacity_mw=4, sigma=0.0, deliverable=False)


@pytest.fixture
def archive(settings, tmp_path):
    """An archive that holds a schedule for today."""
    archive = open_archive(settings, tmp_path, ZONE)
    starts = [time.timestamp() for time in hours_of(TODAY, x=0)["start"]]
    slots = [Slot(start_ts=ts, end_ts=ts + 3600, quantity_mw=0.5, price=40) for ts in starts]
    write_schedule(slots, archive.bid_path(TODAY))
    return archive


class WatchedClock(ManualClock):
    """Counts the job's rounds, each of which ends in a sleep."""

    rounds = 0

    async def sleep_until(self, monotonic_s):
        self.rounds += 1
        await super().sleep_until(monotonic_s)

    async def one_round_after(self, seconds):
        rounds = self.rounds
        self.advance(seconds)
        await until(lambda: self.rounds > rounds)


@contextlib.asynccontextmanager
async def job(settings, state_dir, at, *, wait=True):
    seen = SimpleNamespace(clock=WatchedClock(local_ts(at)), published=[], alarms=[])
    hooks = {"clock": seen.clock, "publish": seen.published.append, "alarm": seen.alarms.append}
    async with running(
        run_nightly(
            settings,
            timezone=ZONE,
            network=NetworkSource("ieee37", Changes()),
            state_dir=state_dir,
            **hooks,
        )
    ):
        await until(lambda: seen.clock.rounds or not wait)
        yield seen


async def test_it_bids_at_the_local_time_and_only_once(settings, archive, tmp_path):
    deliver(settings.inbox, TOMORROW)
    async with job(settings, tmp_path, "2026-10-24 09:59") as seen:
        assert [len(slots) for slots in seen.published] == [24]
        await seen.clock.one_round_after(60)
        assert [slot.quantity_mw for slot in seen.published[-1]] == [0.5] * 24 + [2] * 25
        written = archive.bid_path(TOMORROW).stat().st_mtime_ns
        deliver(settings.inbox, TOMORROW, pv_mw=1.0)
        await seen.clock.one_round_after(3600)
        assert (len(seen.published), seen.alarms) == (2, [])
    async with job(settings, tmp_path, "2026-10-24 12:00") as restarted:
        assert restarted.published == seen.published[-1:]
    assert archive.bid_path(TOMORROW).stat().st_mtime_ns == written


async def test_a_missed_run_raises_an_alarm_until_good_inputs_come(settings, tmp_path):
    async with job(settings, tmp_path, "2026-10-25 06:00") as seen:
        assert "No bid for 2026-10-25" in seen.alarms[0]
        assert "forecast.csv; curves.csv or prices.csv" in seen.alarms[0]
        deliver(settings.inbox, TOMORROW, pv_mw=3000)
        await seen.clock.one_round_after(60)
        assert len(seen.alarms) == 1  # It is not time to try again.
        await seen.clock.one_round_after(240)
        assert "forecast.csv, row 2" in seen.alarms[1]
        assert seen.published == []
        deliver(settings.inbox, TOMORROW)
        await seen.clock.one_round_after(300)
        assert (seen.alarms[2:], len(seen.published[0])) == ([None], 25)


async def test_accepted_volumes_replace_the_bid_and_keep_its_prices(settings, archive, tmp_path):
    hours_of(TODAY, quantity_mw=0.3).to_csv(tmp_path / "result.csv", index=False)
    async with job(settings, tmp_path, "2026-10-24 06:00") as seen:
        assert archive.accept(tmp_path / "result.csv", settings, DEFAULT_OPTIONS) == [TODAY]
        await seen.clock.one_round_after(10)
    found = [{(s.quantity_mw, s.price, s.accepted) for s in slots} for slots in seen.published]
    assert found == [{(0.5, 40, False)}, {(0.3, 40, True)}]


@pytest.mark.parametrize(
    ("volumes", "message"),
    [
        (hours_of(TODAY, quantity_mw=1)[1:], "not whole days"),
        (hours_of(TODAY, quantity_mw=150), "looks like kW"),
        (hours_of(TODAY, quantity_mw=-190), "looks like kW"),
    ],
)
def test_doubtful_accepted_volumes_change_nothing(settings, archive, tmp_path, volumes, message):
    volumes.to_csv(tmp_path / "result.csv", index=False)
    with pytest.raises(InputError, match=message):
        archive.accept(tmp_path / "result.csv", settings, DEFAULT_OPTIONS)
    assert archive.ruling_path(TODAY) == archive.bid_path(TODAY)


@pytest.mark.parametrize(("unit", "quantity_mw"), [("kW", 0.15), ("MW", 150)])
@pytest.mark.parametrize("file", ["volumes", "result.csv"])
def test_a_unit_may_be_aimed_at_accepted_volumes(
    settings, archive, tmp_path, file, unit, quantity_mw
):
    hours_of(TODAY, quantity=150).to_csv(tmp_path / "result.csv", index=False)
    archive.accept(tmp_path / "result.csv", settings, TableOptions(files={file: {"unit": unit}}))
    assert archive.schedule(TODAY)[0].quantity_mw == pytest.approx(quantity_mw)


async def test_a_damaged_bid_is_set_aside_with_its_orders_and_made_again(
    settings, archive, tmp_path
):
    archive.bid_path(TOMORROW).write_text("start,quantity_mw\nsoon,1\n")
    archive.orders_path(TOMORROW).write_text("as sent")
    deliver(settings.inbox, TOMORROW)
    async with job(settings, tmp_path, "2026-10-24 11:00") as seen:
        assert "kept as" in seen.alarms[0]
        assert [len(slots) for slots in seen.published] == [24, 49]
        kept = sorted(archive.folder.glob("*.damaged-1"))
        assert [path.read_text() for path in kept] == ["start,quantity_mw\nsoon,1\n", "as sent"]
        kept[0].unlink()
        await seen.clock.one_round_after(10)
        assert seen.alarms[1:] == [None]


async def test_damaged_volumes_stay_in_force_and_after_a_restart_the_bid_is(
    settings, archive, tmp_path
):
    hours_of(TODAY, quantity_mw=0.3).to_csv(tmp_path / "result.csv", index=False)
    archive.accept(tmp_path / "result.csv", settings, DEFAULT_OPTIONS)
    async with job(settings, tmp_path, "2026-10-24 06:00") as seen:
        archive.accepted_path(TODAY).write_bytes(bytes(100))
        await seen.clock.one_round_after(10)
        assert "Run `feederflex accept` again" in seen.alarms[0]
        assert [slots[0].quantity_mw for slots in seen.published] == [0.3]
    async with job(settings, tmp_path, "2026-10-24 06:00") as seen:
        archive.accept(tmp_path / "result.csv", settings, DEFAULT_OPTIONS)
        await seen.clock.one_round_after(10)
        assert [slots[0].quantity_mw for slots in seen.published] == [0.5, 0.3]
        assert seen.alarms[1:] == [None]


async def test_a_later_releases_bid_is_an_alarm_and_is_left_alone(settings, archive, tmp_path):
    hours_of(TOMORROW, quantity_mw=1, format_version=2).to_csv(archive.bid_path(TOMORROW))
    async with job(settings, tmp_path, "2026-10-24 11:00") as seen:
        assert "Upgrade Feederflex" in seen.alarms[0]
        assert len(seen.published[0]) == 24
    assert archive.bid_path(TOMORROW).exists()


async def test_left_to_a_timer_it_watches_and_does_not_bid(settings, archive, tmp_path):
    settings = msgspec.structs.replace(settings, runner="timer")
    deliver(settings.inbox, TOMORROW)
    async with job(settings, tmp_path, "2026-10-24 10:05") as seen:
        assert seen.alarms == []
        await seen.clock.one_round_after(600)
        assert "the timer has not made one" in seen.alarms[0]
        list(bid_once(settings, archive, "ieee37", seen.clock.now()))
        await seen.clock.one_round_after(10)
        assert (seen.alarms[1:], len(seen.published[-1])) == ([None], 49)


async def test_cancelling_ends_the_child_and_its_solver(settings, archive, tmp_path, monkeypatch):
    pids = tmp_path / "pids"
    (tmp_path / "cbc").write_text(
        f'#!/bin/sh\n[ "$1" = -stop ] && exit\necho $PPID $$ > {pids}\nexec sleep 60\n'
    )
    (tmp_path / "cbc").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    deliver(settings.inbox, TOMORROW)
    async with job(settings, tmp_path, "2026-10-24 11:00", wait=False):
        started = await until(lambda: pids.exists() and pids.read_text().split())

    def alive(pid):
        with contextlib.suppress(OSError):
            return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"

    await until(lambda: not any(map(alive, started)), timeout_s=10)
    assert archive.ruling_path(TOMORROW) is None


def test_a_days_own_files_go_before_the_inboxs(settings):
    deliver(settings.inbox, TODAY)
    for name in ("Forecast.xlsx", "curves.csv", "anchor.csv", "history.csv", "notes.txt"):
        (settings.inbox / name).touch()
    found = find_inputs(settings.inbox, TODAY, settings)
    assert {str(path.relative_to(settings.inbox)) for path in found.values()} == {
        "2026-10-24/forecast.csv",
        "2026-10-24/prices.csv",
        "history.csv",
    }


def test_importing_the_job_is_cheap():
    code = "import sys, controller.dayahead.nightly; print({'pandas', 'pyomo'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.slow
async def test_the_timer_form_publishes_retained_and_twice_changes_nothing(broker, tmp_path):
    config = tmp_path / "controller.toml"
    config.write_text(
        f'feeder = "f"\nnetwork = "ieee37"\nstate_dir = "state"\ntimezone = "{ZONE}"\n'
        f'[broker]\nurls = ["{broker.urls[0]}"]\n'
        '[nightly]\ninbox = "in"\ncapacity_mw = 3.74\nsigma = 0.1\nrunner = "timer"\n'
    )

    async def retained_after(*arguments):
        done = await asyncio.to_thread(feederflex, *arguments)
        assert done.returncode == 0, done.stderr
        heard = []
        hooks = {"subscriptions": [Topics("f").bid], "receive": lambda _, p: heard.append(p)}
        async with running(Link(broker, WallClock(), client_id="late", **hooks).run()):
            return decode((await until(lambda: heard))[0], Schedule)

    missing = await asyncio.to_thread(feederflex, "nightly", config)
    assert (missing.returncode, "inputs are missing" in missing.stderr) == (2, True)

    day = pd.Timestamp.now(ZONE).date() + dt.timedelta(days=1)
    deliver(tmp_path / "in", day)
    first = await retained_after("nightly", config, "--day", day)
    assert all(1 < slot.quantity_mw < 2 for slot in first.slots)
    deliver(tmp_path / "in", day, pv_mw=0.0)
    assert await retained_after("nightly", config, "--day", day) == first
    forced = await retained_after("nightly", config, "--day", day, "--force")
    assert all(slot.quantity_mw < -1 for slot in forced.slots)

    hours_of(day, quantity_mw=1.1, price=60).to_csv(tmp_path / "result.csv", index=False)
    slots = (await retained_after("accept", config, tmp_path / "result.csv")).slots
    assert {(s.quantity_mw, s.shortfall_price, s.accepted) for s in slots} == {(1.1, 136, True)}


async def test_a_broker_that_refuses_in_silence_is_found_out(archive, tmp_path):
    if not (mosquitto := shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("Mosquitto is not installed")
    port = free_port()
    (tmp_path / "acl").write_text("topic read #\n")
    (tmp_path / "conf").write_text(
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\n"
        f"acl_file {tmp_path / 'acl'}\n"
    )
    schedule = Schedule(seq=1, ts=0, slots=archive.schedule(TODAY))
    reach = BrokerSettings(urls=(f"mqtt://127.0.0.1:{port}",))
    command = [mosquitto, "-c", tmp_path / "conf"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert any(line.endswith(" running\n") for line in server.stderr)
            with pytest.raises(FeederflexError, match="did not pass it on"):
                await publish_schedule(schedule, reach, "f", WallClock(), timeout_s=2)
        finally:
            server.terminate()


def test_the_inbox_falls_back_on_past_prices_and_a_history_goes_before_sigma(settings, archive):
    deliver(settings.inbox, TOMORROW)
    (settings.inbox / str(TOMORROW) / "prices.csv").unlink()
    past = frame("2026-10-14T00:00Z", pv_mw=[3.0] * 240, actual_mw=2.5, price=40)
    for role in ("history", "past_prices"):
        past.to_csv(settings.inbox / f"{role}.csv", index=False)
    list(bid_once(settings, archive, "ieee37", local_ts("2026-10-24 10:00")))
    assert {(slot.quantity_mw, slot.price) for slot in archive.schedule(TOMORROW)} == {(1.5, 40)}
    assert set(pd.read_csv(archive.orders_path(TOMORROW))["quantity_mw"]) == {-1, 1.5}


def test_the_nightly_bid_keeps_to_the_controllers_export_cap(settings, archive, tmp_path):
    deliver(settings.inbox, TOMORROW)
    controller = ControllerSettings(
        feeder="f",
        network=Path("ieee37"),
        state_dir=tmp_path,
        control=ControlSettings(export_cap_mw=0.5),
    )
    settings = msgspec.structs.replace(settings, deliverable=True)
    list(bid_once(settings, archive, controller.source, local_ts("2026-10-24 10:00")))
    assert {round(slot.quantity_mw, 2) for slot in archive.schedule(TOMORROW)} == {0.5}

"""Alarms and orders in the ledger, and `feederflex alarms`."""

import datetime as dt
import shutil

import pytest
from typer.testing import CliRunner

from controller.grid.network import build_grid
from controller.ledger.recorder import keeping_ledger
from controller.ledger.store import history
from feederflex.cli import app
from protocol.orders import Action
from rigs.helpers import until
from rigs.networks import two_feeders
from tests.ledger.test_recorder import count_ticks
from tests.ledger.test_store import DAY, rows
from tests.web.rig import NOON_TS, Field, midday, order


@pytest.fixture
def field(broker, tmp_path):
    return Field(midday(), broker, tmp_path)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ledger.sqlite"


def spans(path, kind):
    return [
        (row["raised_ts"] - NOON_TS, row["ended_ts"] - NOON_TS, row["ending"])
        for row in rows(path, "alarms")
        if row["kind"] == kind
    ]


def alarms(path, *arguments):
    return CliRunner().invoke(app, ["alarms", str(path), *arguments])


async def test_an_alarm_is_kept_with_its_start_its_end_and_its_first_and_last_words(field, path):
    service = field.service()
    async with keeping_ledger(service.view, service), field.run(service):
        for silent in ({"pv-4"}, {"pv-4", "pv-7"}, set(), {"pv-10"}):
            field.silent = silent
            await field.step(6)
    assert spans(path, "stale") == [(16, 61, "cleared"), (111, 120, "unwatched")]
    first = next(row for row in rows(path, "alarms") if row["kind"] == "stale")
    assert first["first_text"] == "No recent telemetry: pv-4."
    assert first["text"] == "No recent telemetry: pv-4, pv-7."
    assert "unknown, last seen 2026-06-21 12:02:00" in alarms(path, "--day", str(DAY)).stdout
    assert "No alarm stood on 2026-06-22" in alarms(path, "--day", "2026-06-22").stdout


async def test_what_a_crash_left_open_ends_when_it_was_last_seen(field, path, tmp_path):
    first, second = field.service(), field.service()
    first.set_alarm("scada", "A name that is no text: \udcff")
    async with keeping_ledger(first.view, first), field.run(first):
        await field.step(4)
        await until(lambda: count_ticks(path) == 3)
        shutil.copy(path, tmp_path / "at the crash")
    (tmp_path / "at the crash").replace(path)
    (left,) = (row for row in rows(path, "alarms") if row["kind"] == "scada")
    field.clock.advance(600)
    async with keeping_ledger(second.view, second), field.run(second):
        await field.step(6)
    assert left["ended_ts"] is None
    assert spans(path, "scada") == [(0, left["seen_ts"] - NOON_TS, "unwatched")]


@pytest.mark.parametrize(("step_s", "year"), [(5e11, 17870), (1e10, 2343), (-2e9, 1963)])
async def test_an_absurd_date_is_an_alarm_and_stays_out_of_the_ledger(
    field, path, caplog, step_s, year
):
    service = field.service()
    async with keeping_ledger(service.view, service), field.run(service):
        await field.step(3)
        field.clock.step(step_s)
        service.set_alarm("scada", "Silent.")
        await field.step(3)
        assert f"the year is {year}." in await until(lambda: service.view.alarms.get("ledger"))
        field.clock.step(-step_s)
        await field.step()
        await until(lambda: "ledger" not in service.view.alarms)
        await field.step()
    assert [row["ts"] - NOON_TS for row in rows(path, "ticks")] == [6, 11, 31, 36]
    assert spans(path, "scada") == [(31, 40, "unwatched")]
    assert "Silent." in alarms(path, "--day", str(DAY)).stdout
    assert not [record for record in caplog.records if record.exc_info]


async def test_a_name_cannot_split_an_alarm(broker, tmp_path):
    net = two_feeders()
    net.bus["name"] = net.line["name"] = "a\nb\x1b"
    grid = build_grid(net)
    assert grid.node_name(5) == 'bus 14 ("a b ")'
    assert grid.branch_name(5).endswith('("a b ")')
    service = Field(midday(), broker, tmp_path).service()
    service.set_alarm("tap_command", "The command to put a\r\nb on tap 2 was refused.")
    assert service.view.alarms["tap_command"] == "The command to put a  b on tap 2 was refused."


async def test_a_controller_with_no_broker_records_that_and_a_standby_nothing(field, path):
    service, standby = field.service(), field.service(state_dir=path.parent / "standby")
    standby.set_alarm("web", "The port is taken.")
    field.silent = {"pv-4"}
    async with (
        keeping_ledger(service.view, service),
        keeping_ledger(standby.view, standby),
        field.run(service),
    ):
        await field.step(3)
        async with field.run(standby):
            await field.step(3)
        service.link.send = lambda *_, **__: None  # Its claims no longer come back.
        for _ in range(8):
            count = service.view.ticked.count
            field.clock.advance(1)
            await service.view.ticked.reached(count + 1)
            field.clock.advance(4)
    assert [ending for *_, ending in spans(path, "stale")] == ["unwatched"]
    assert len(spans(path, "broker")) == 1
    assert not (path.parent / "standby/ledger.sqlite").exists()


async def test_the_command_acknowledges_and_the_controller_learns_of_it(field, path):
    service = field.service()
    service.set_alarm("scada", "Silent.\x1b[2J")
    async with keeping_ledger(service.view, service), field.run(service):
        await field.step(2)
        await until(lambda: count_ticks(path) and rows(path, "alarms"))
        assert "or the kind `scad`" in str(alarms(path, "--acknowledge", "scad").exception)
        alarms(path, "--acknowledge", "scada", "--by", "O'Hara")
        listed = alarms(path, "--acknowledge", "all", "--by", "too late").stdout
        assert listed.split()[-3:] == ["O'Hara", "Silent.", "[2J"]
        await field.step()
        await until(lambda: service.view.standing_alarms[0].acknowledged_by == "O'Hara")
    assert rows(path, "alarms")[0]["acknowledged_by"] == "O'Hara"


async def test_orders_are_kept_with_how_they_ended(field, path):
    service = field.service()
    async with keeping_ledger(service.view, service), field.run(service):
        await field.step(2)
        service.give(cap := order(field, Action.CAP, device="pv-4", limit_kw=50.0))
        service.give(order(field, Action.STOP, device="pv-7", until_ts=NOON_TS + 18))
        service.give(order(field, Action.BALANCING_OFF))
        await field.step(3)
        service.give(order(field, Action.LIFT, lifts=cap.id, author="bo", reason="Done"))
        await field.step()
    kept = {
        row["text"]: (row["seen_ts"] - NOON_TS, row["ending"], row["lifted_by"], row["lift_reason"])
        for row in rows(path, "orders")
    }
    assert kept.pop("turn balancing off")[1:] == (None, None, None)
    assert kept == {
        "cap pv-4 at 50 kW": (25, "lifted", "bo", "Done"),
        "stop pv-7": (18, "ended", None, None),
    }
    own = history.device_day(path, DAY, dt.UTC, "pv-4")["orders"]
    assert sorted(own["text"]) == ["cap pv-4 at 50 kW", "turn balancing off"]

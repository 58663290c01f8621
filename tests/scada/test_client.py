"""The link and the points, against stations that are slow, odd or unwilling."""

import contextlib
import datetime as dt
import struct

import c104
import pytest

from controller.scada.client import Client
from controller.scada.points import Points
from controller.settings.scada import ScadaPoint
from rigs.helpers import until
from runtime.clock import ManualClock
from runtime.process import running
from tests.scada.raw_station import (
    CONFIRMED,
    FLOAT,
    INTERROGATED,
    NEGATIVE,
    SPONTANEOUS,
    STEP_COMMAND,
    TERMINATED,
    TEST,
    RawStation,
    table,
)

POWER, STEP, TAGGED_FLOAT = ScadaPoint(address=1, meter="substation", unit="MW"), 110, 36
NOON = dt.datetime(2026, 6, 21, 12, tzinfo=dt.UTC)


class Master:
    def __init__(self, scada):
        self.clock, self.points, self.leased = ManualClock(NOON.timestamp()), Points(scada), True
        self.client = Client(scada, self.clock, 1.0, self._hear, lambda: self.leased)

    @property
    def power(self):
        return self.points.fresh(self.clock.monotonic()).get(POWER)

    def _hear(self, value):
        self.points.hear(value, self.clock.monotonic(), self.clock.now())


@contextlib.asynccontextmanager
async def linked(**settings):
    """Gives the first interrogation too, which is not answered yet."""
    scada = table(POWER, **settings)
    master = Master(scada)
    async with RawStation(scada).serving() as station, running(master.client.run()):
        yield master, station, await station.asked()


def measured(value, quality=0):
    return struct.pack("<fB", value, quality)


def tag(hour, minute, second, year=26, month=6):
    return struct.pack("<HBBBBB", 1000 * second, minute, hour, 21, month, year)


@pytest.mark.parametrize(
    ("causes", "after_s", "executed", "failure"),
    [
        ([CONFIRMED], 4.9, 1, ""),
        ([CONFIRMED, CONFIRMED], 0, 1, ""),
        ([CONFIRMED], 5.1, 0, "too late"),
        ([TERMINATED], 0, 0, ""),
        ([CONFIRMED | TEST], 0, 0, ""),
        ([CONFIRMED | NEGATIVE, CONFIRMED], 0, 0, "was refused"),
        ([44], 0, 0, "does not know its type (cause 44)"),
        ([47], 0, 0, "does not know its object address (cause 47)"),
    ],
)
async def test_only_a_timely_positive_confirmation_lets_a_step_be_executed(
    causes, after_s, executed, failure
):
    async with linked(select=True) as (master, station, _):
        master.client.step(STEP, higher=True)
        select = await station.asked(STEP_COMMAND)
        assert select.body == b"\x82"
        master.clock.advance(after_s)
        for cause in causes:
            station.echo(select, cause)
        await station.settled()
        assert station.requests == [(STEP_COMMAND, STEP, b"\x02")] * executed
        said = master.client.failures.get(STEP, "")
        assert failure in said if failure else not said


async def test_a_confirmation_of_another_select_executes_nothing():
    async with linked(select=True) as (master, station, _):
        master.client.step(STEP, higher=True)
        select = await station.asked(STEP_COMMAND)
        for other in ({"body": b"\x81"}, {"body": b"\x02"}, {"address": STEP + 1}):
            station.echo(select._replace(**other), CONFIRMED)
        await station.settled()
        assert station.requests == []


@pytest.mark.parametrize("select", [False, True])
async def test_a_queued_command_does_not_leave_once_the_lease_has_gone(select):
    async with linked(select=select) as (master, station, _):
        master.client.step(STEP, higher=True)
        master.leased = False
        await station.settled()
        assert station.requests == []
        assert "lost its lease" in master.client.failures[STEP]


@pytest.mark.parametrize(
    ("kind", "higher", "value"),
    [
        (c104.Type.C_DC_NA_1, True, c104.Double.ON),
        (c104.Type.C_DC_TA_1, False, c104.Double.OFF),
        (c104.Type.C_RC_TA_1, False, c104.Step.LOWER),
    ],
)
async def test_c104_takes_each_type_of_command(kind, higher, value):
    scada, executed = table(POWER, select=True, command_type=int(kind)), []

    def receive(
        point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
    ) -> c104.ResponseState:
        if not message.is_select_command:
            executed.append(point.value)
        return c104.ResponseState.SUCCESS

    server, master = c104.Server(ip="127.0.0.1", port=scada.endpoint[1]), Master(scada)
    station, mode = server.add_station(scada.station), c104.CommandMode.SELECT_AND_EXECUTE
    station.add_point(io_address=STEP, type=kind, command_mode=mode).on_receive(receive)
    server.start()
    try:
        async with running(master.client.run()):
            await until(lambda: not master.client.trouble)
            master.client.step(STEP, higher=higher)
            assert await until(lambda: executed, 10) == [value]
    finally:
        server.stop()


async def test_a_command_is_tagged_in_the_stations_zone():
    async with linked(command_type=60, timezone="Europe/Berlin") as (master, station, _):
        master.clock.advance(1.5)
        master.client.step(STEP, higher=False)
        summer, sunday = 0x80, 7 << 5
        at = struct.pack("<HBBBBB", 1500, 0, 14 | summer, 21 | sunday, 6, 26)
        assert (await station.asked(60)).body == b"\x01" + at


async def test_what_cannot_be_decoded_costs_neither_the_link_nor_a_value(caplog):
    directory, private, undefined_step, cut_short = 126, 200, STEP_COMMAND, FLOAT
    async with linked() as (master, station, _):
        for round_ in range(3):
            caplog.clear()
            station.send(directory, SPONTANEOUS, 9, bytes(6) + tag(12, 0, 0))
            station.send(private, SPONTANEOUS, 9, b"\x01")
            station.send(undefined_step, CONFIRMED, STEP, b"\x00")
            station.send(cut_short, SPONTANEOUS, 1, b"\x00")
            station.send(FLOAT, SPONTANEOUS, 1, measured(2.5))
            await station.settled()
            assert (master.power, station.connections) == (2.5, 1)
            assert ("cannot be decoded" in caplog.text) == (round_ == 0)


@pytest.mark.parametrize(
    ("timezone", "cause", "tags", "power"),
    [
        (None, SPONTANEOUS, [tag(12, 0, 0, year=20)], 0),
        (None, SPONTANEOUS, [tag(4, 0, 0)], 1),  # The station may be in California.
        (None, SPONTANEOUS, [tag(14, 0, 1), tag(14, 0, 1), tag(14, 0, 0)], 2),
        (None, SPONTANEOUS, [tag(12, 0, 0, month=0)], 1),
        ("Europe/Berlin", SPONTANEOUS, [tag(13, 59, 35)], 1),
        ("Europe/Berlin", SPONTANEOUS, [tag(13, 59, 25)], 0),
        ("Europe/Berlin", SPONTANEOUS, [tag(9, 0 | 0x80, 0)], 1),  # It says that its time is off.
        ("Europe/Berlin", INTERROGATED, [tag(12, 0, 0, year=20)], 1),
    ],
)
async def test_an_old_event_does_not_replace_a_value(timezone, cause, tags, power):
    async with linked(timezone=timezone) as (master, station, _):
        station.send(FLOAT, INTERROGATED, 1, measured(0))
        for number, each in enumerate(tags, 1):
            station.send(TAGGED_FLOAT, cause, 1, measured(number) + each)
        await station.settled()
        assert master.power == power


async def test_an_event_from_the_future_holds_up_others_only_until_the_next_interrogation():
    async with linked(timezone="UTC") as (master, station, _):
        station.send(TAGGED_FLOAT, SPONTANEOUS, 1, measured(1) + tag(12, 0, 0, year=60))
        station.send(FLOAT, INTERROGATED, 1, measured(2))
        station.send(TAGGED_FLOAT, SPONTANEOUS, 1, measured(3) + tag(12, 0, 0))
        await station.settled()
        assert master.power == 3


@pytest.mark.parametrize(
    ("quality", "power"),
    [(0x20, 1), (0x30, 1), (0x10, None), (0xA0, None), (0x40, None), (1, None)],
)
async def test_a_manual_entry_counts_although_it_is_blocked(quality, power):
    async with linked() as (master, station, _):
        station.send(FLOAT, INTERROGATED, 1, measured(1, quality))
        await station.settled()
        assert master.power == power


async def requests_after(seconds, master, station):
    await station.settled()
    master.clock.advance(seconds)
    await station.settled()
    return len(station.requests)


async def test_a_slow_answer_is_waited_for():
    async with linked() as (master, station, interrogation):
        station.echo(interrogation, CONFIRMED)
        for address in range(5):
            assert await requests_after(15, master, station) == 0
            station.send(FLOAT, INTERROGATED, address, measured(1))
        station.echo(interrogation, TERMINATED)
        assert await requests_after(10, master, station) == 1


async def test_a_station_that_never_terminates_is_asked_again_before_its_values_expire():
    async with linked() as (master, station, _):
        station.send(FLOAT, INTERROGATED, 1, measured(1))
        assert await requests_after(19, master, station) == 0
        assert await requests_after(1, master, station) == 1
        assert master.power == 1


async def test_a_refused_interrogation_is_told_and_tried_again():
    async with linked() as (master, station, interrogation):
        station.echo(interrogation, 46)
        assert await requests_after(10, master, station) == 1
        assert "common address (cause 46)" in master.client.interrogation_refusal
        station.echo(interrogation, CONFIRMED)
        await until(lambda: master.client.interrogation_refusal is None)


async def test_a_station_that_starts_no_data_transfer_is_told_from_a_lost_link(monkeypatch):
    monkeypatch.setattr("controller.scada.client.CONNECT_S", 0.6)
    master = Master(scada := table(POWER))
    async with RawStation(scada, starts=False).serving(), running(master.client.run()):
        await until(lambda: "yet" not in master.client.trouble)
        assert "starts no data transfer" in master.client.trouble


@pytest.mark.parametrize(("kind", "tracebacks"), [(TypeError, 1), (TimeoutError, 0), (OSError, 0)])
async def test_an_unexpected_error_is_logged_once(monkeypatch, caplog, kind, tracebacks):
    master, attempts = Master(table(POWER)), []

    async def connect(address, **_):
        attempts.append(address)
        raise kind

    monkeypatch.setattr("hat.drivers.iec104.connect", connect)
    async with running(master.client.run()):
        await until(lambda: master.clock.advance(1.0) or len(attempts) > 2)
    assert sum(bool(record.exc_info) for record in caplog.records) == tracebacks


def test_a_zone_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="`timezone` is 'Berlin'"):
        table(POWER, timezone="Berlin")

"""The alarms in a ledger: `alarms`."""

import datetime as dt
import zoneinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feederflex.cli import terminal
from protocol.errors import InputError
from runtime.clock import WallClock
from runtime.process import login_name
from runtime.text import printable

if TYPE_CHECKING:
    from controller.realtime.alarms.log import Alarm

QUIET_S = 120.0  # A controller that runs has written its standing alarms within this time.


def alarms(
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="SOURCE",
            help="A controller's settings, its ledger, or a folder with either. "
            "By default this folder.",
        ),
    ] = None,
    day: Annotated[
        dt.datetime | None,
        typer.Option(
            formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="All of that day's, ended ones too."
        ),
    ] = None,
    acknowledge: Annotated[
        list[str] | None,
        typer.Option(metavar="WHICH", help="An id, a kind, or `all`, of those listed. Repeatable."),
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who acknowledges. By default your login.")
    ] = None,
) -> None:
    """List the alarms that stand, or those of a day, and acknowledge them."""
    from controller.ledger.locate import find_ledger
    from controller.ledger.store import events
    from controller.pages import PageTable

    ledger, now_ts = find_ledger(source), WallClock().now()
    listed, zone = _read(ledger, day)
    if acknowledge:
        ids = [alarm.id for which in acknowledge for alarm in _matching(listed, which)]
        if ids:
            events.acknowledge(ledger, ids, _name(by), now_ts)
        listed, zone = _read(ledger, day)
    if not listed:
        print(f"No alarm stood on {day:%Y-%m-%d}." if day else "The ledger has no standing alarm.")
        return
    header = ["Id", "Kind", f"Raised ({zone.key})", "Ended", "Acknowledged by", "Text"]
    rows = [_row(alarm, zone, now_ts) for alarm in listed]
    terminal.print_table(PageTable(header, rows, text_columns=len(header)))


def _read(ledger: Path, day: dt.datetime | None) -> tuple[list["Alarm"], zoneinfo.ZoneInfo]:
    from controller.ledger.store import events, history, reading

    with reading(ledger) as db:
        zone = zoneinfo.ZoneInfo(db.execute("SELECT timezone FROM feeder").fetchone()[0])
        if day:
            return history.alarms_of(db, day.date(), zone), zone
        return events.alarms_where(db, "ended_ts IS NULL", ()), zone


def _matching(listed: list["Alarm"], which: str) -> list["Alarm"]:
    found = [alarm for alarm in listed if which in ("all", alarm.id, alarm.kind)]
    if not found and which != "all":
        raise InputError(
            f"No listed alarm has the id or the kind `{which}`. For one that has ended, give --day."
        )
    return found


def _name(given: str | None) -> str:
    name = (login_name() if given is None else given).strip()
    if not (name and name.isprintable()):
        raise InputError("Say who acknowledges, with --by NAME.")
    return name


def _row(alarm: "Alarm", zone: dt.tzinfo, now_ts: float) -> list[str]:
    def shown(ts: float) -> str:
        return f"{dt.datetime.fromtimestamp(ts, zone):%Y-%m-%d %H:%M:%S}"

    if alarm.ending == "cleared":
        ended = shown(alarm.seen_ts)
    elif alarm.ending or now_ts - alarm.seen_ts > QUIET_S:
        ended = f"unknown, last seen {shown(alarm.seen_ts)}"
    else:
        ended = "stands"
    text = printable(alarm.text)
    return [alarm.id, alarm.kind, shown(alarm.raised_ts), ended, alarm.acknowledged_by or "", text]


COMMANDS = (alarms,)

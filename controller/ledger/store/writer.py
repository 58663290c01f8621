"""Adding entries to a ledger.

Writes add to the rows that are there. So a restart, or a standby that shares the file, goes on
with the open slot.
"""

import contextlib
import datetime as dt
import logging
import operator
import sqlite3
import zoneinfo
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from controller.grid.devices import Device
from controller.ledger.entries import DEVICE_SUMS, Entries, Period
from controller.ledger.store import events, retention
from controller.ledger.store.file import NotOurs, blank, columns, day_span, reading, writing
from controller.realtime.alarms.log import Alarm
from controller.settings.ledger import LedgerSettings
from protocol.messages import Slot
from runtime.stored import set_aside

log = logging.getLogger(__name__)

SLOT_COLUMNS = (
    "start_ts", "end_ts", "quantity_mw", "price", "surplus_price", "shortfall_price", "accepted",
)  # fmt: skip

# Failures that say nothing against what the file holds.
_OF_THE_MACHINE = {
    sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM, sqlite3.SQLITE_PROTOCOL,
}  # fmt: skip

_ADD_PERIOD = """
    INSERT INTO periods VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (start_ts, end_ts, payments) DO UPDATE SET
        first_ts = min(first_ts, excluded.first_ts),
        last_ts = max(last_ts, excluded.last_ts),
        recorded_s = recorded_s + excluded.recorded_s,
        metered_s = metered_s + excluded.metered_s,
        export_kwh = export_kwh + excluded.export_kwh,
        paid = paid + excluded.paid,
        energy_price = excluded.energy_price,
        price_cap = excluded.price_cap,
        var_price_cap = excluded.var_price_cap
"""
_ADD_DELIVERY = f"""
    INSERT INTO deliveries (period, device, {", ".join(DEVICE_SUMS)}, soc, v_min_pu, v_max_pu)
    VALUES (?, ?, {"?, " * len(DEVICE_SUMS)} ?, ?, ?)
    ON CONFLICT (period, device) DO UPDATE SET
        {", ".join(f"{name} = {name} + excluded.{name}" for name in DEVICE_SUMS)},
        soc = coalesce(excluded.soc, soc),
        v_min_pu = coalesce(min(v_min_pu, excluded.v_min_pu), v_min_pu, excluded.v_min_pu),
        v_max_pu = coalesce(max(v_max_pu, excluded.v_max_pu), v_max_pu, excluded.v_max_pu)
"""
_NAME_DEVICE = """
    INSERT INTO devices (name, label, kind) VALUES (?, ?, ?)
    ON CONFLICT (name) DO UPDATE SET label = excluded.label, kind = excluded.kind
"""


class Receipt(NamedTuple):
    paid_today: float
    acknowledged: list[Alarm]
    left_open: list[Alarm]  # by another controller, and ended by this write


class Ledger:
    """Writes to a ledger, and makes it if it is not there."""

    def __init__(self, path: Path, feeder: str, timezone: str, settings: LedgerSettings) -> None:
        self.path = path
        self._feeder = feeder
        self._timezone = timezone
        self._settings = settings
        self._schedule: list[tuple[float, Slot]] = []  # what was written of it, and still matters
        self._schedule_rows = 0  # the file's highest id, as of the last write

    def write(self, entries: Entries, ts: float = 0.0, alarm_ids: Sequence[str] = ()) -> Receipt:
        """It blocks, and raises `sqlite3.Error` or `InputError` with nothing written.

        The receipt is for the local day of `ts`, and for those alarms.
        """
        with writing(self.path) as db:
            left_open = self._enter(db, entries)
            receipt = Receipt(self._paid(db, ts), events.acknowledged(db, alarm_ids), left_open)
            schedule_rows = _schedule_rows(db)
        self._schedule_rows = schedule_rows
        self._schedule += entries.slots
        if entries.periods:
            oldest_ts = entries.periods[-1].start_ts - retention.DAY_S
            self._schedule = [each for each in self._schedule if each[1].end_ts > oldest_ts]
        return receipt

    def write_whatever_is_there(
        self, entries: Entries, ts: float, alarm_ids: Sequence[str]
    ) -> Receipt:
        """Like `write`, but a damaged file is set aside, and a new one is begun."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            return self.write(entries, ts, alarm_ids)
        except Exception as error:
            if not self._is_damaged(error, entries):
                raise
            kept = set_aside(self.path)
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.path}-journal").rename(f"{kept}-journal")
            log.warning("%s is damaged (%s), and is kept as %s", self.path, error, kept.name)
        return self.write(entries, ts, alarm_ids)

    def paid_today(self, ts: float) -> float:
        """What has been written as owed to owners, on the local day of that time."""
        with reading(self.path) as db:
            return self._paid(db, ts)

    def days(self) -> list[dt.date]:
        """The local days that have entries."""
        with reading(self.path) as db:
            return sorted({self._day(ts) for (ts,) in db.execute("SELECT start_ts FROM periods")})

    def _enter(self, db: sqlite3.Connection, entries: Entries) -> list[Alarm]:
        self._claim(db)
        # The file was moved away, or a backup took its place. The bid must not go with it.
        forgotten = self._schedule if _schedule_rows(db) < self._schedule_rows else []
        retention.expire(db, entries.periods, self._settings)
        for known_ts, slot in (*forgotten, *entries.slots):
            _add_slot(db, known_ts, slot)
        _add_ticks(db, entries)
        for period in entries.periods:
            self._add_period(db, period)
        return events.enter(db, entries)

    def _is_damaged(self, error: Exception, entries: Entries) -> bool:
        """Damage shows in many ways. The file is to blame if a blank one takes the same entries."""
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if isinstance(error, NotOurs | OSError | MemoryError) or code in _OF_THE_MACHINE:
            return False
        with blank() as db:
            self._enter(db, entries)
        return True

    def _paid(self, db: sqlite3.Connection, ts: float) -> float:
        today = day_span(self._day(ts), zoneinfo.ZoneInfo(self._timezone))
        query = "SELECT total(paid) FROM periods WHERE start_ts >= ? AND start_ts < ?"
        return float(db.execute(query, today).fetchone()[0])

    def _day(self, ts: float) -> dt.date:
        return dt.datetime.fromtimestamp(ts, zoneinfo.ZoneInfo(self._timezone)).date()

    def _claim(self, db: sqlite3.Connection) -> None:
        (name,) = db.execute("SELECT name FROM feeder").fetchone() or (self._feeder,)
        if name != self._feeder:
            raise NotOurs(
                f"{self.path} is the ledger of `{name}`. Give each feeder its own `state_dir`."
            )
        db.execute("REPLACE INTO feeder VALUES (1, ?, ?)", (name, self._timezone))

    def _add_period(self, db: sqlite3.Connection, period: Period) -> None:
        settings = self._settings
        key = period.start_ts, period.end_ts, settings.payments
        sums = (
            period.recorded_s,
            period.metered_s,
            period.export_kwh,
            period.paid(settings.payments),
        )
        terms = period.energy_price, settings.price_cap, settings.var_price_cap
        db.execute(_ADD_PERIOD, (*key, period.first_ts, period.last_ts, *sums, *terms))
        (number,) = db.execute(
            "SELECT id FROM periods WHERE (start_ts, end_ts, payments) = (?, ?, ?)", key
        ).fetchone()
        devices = _device_ids(db, period.devices)
        figures = (each.tolist() for each in (*period.sums, period.soc, *period.v_range_pu))
        rows = zip([number] * len(devices), devices, *figures, strict=True)
        db.executemany(_ADD_DELIVERY, rows)  # SQLite stores nan as NULL.


def _schedule_rows(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(id), 0) FROM schedule").fetchone()[0])


def _add_slot(db: sqlite3.Connection, known_ts: float, slot: Slot) -> None:
    """Add a slot, unless it is the same as the last one of its kind for that time."""
    values = operator.attrgetter(*SLOT_COLUMNS)(slot)
    names = ", ".join(SLOT_COLUMNS)
    last = db.execute(
        f"SELECT max(id), {names} FROM schedule WHERE end_ts > ? AND start_ts < ? AND accepted = ?",
        (slot.start_ts, slot.end_ts, slot.accepted),
    ).fetchone()
    if last[1:] != values:
        db.execute(
            f"INSERT INTO schedule (known_ts, {names}) VALUES (?{', ?' * len(values)})",
            (known_ts, *values),
        )


def _add_ticks(db: sqlite3.Connection, entries: Entries) -> None:
    """The table's columns are named after keys of `ControllerState`."""
    names = columns()["ticks"]
    rows = map(operator.attrgetter(*names), entries.ticks)
    db.executemany(f"INSERT INTO ticks VALUES ({', '.join('?' * len(names))})", rows)


def _device_ids(db: sqlite3.Connection, devices: Sequence[Device]) -> list[int]:
    named = [(device.name, device.label, device.kind) for device in devices]
    ids = {row[1:]: row[0] for row in db.execute("SELECT id, name, label, kind FROM devices")}
    for row in named:
        if row not in ids:
            db.execute(_NAME_DEVICE, row)
            (ids[row],) = db.execute("SELECT id FROM devices WHERE name = ?", row[:1]).fetchone()
    return [ids[row] for row in named]

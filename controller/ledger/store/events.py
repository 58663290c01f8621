"""The rows of alarms and orders.

Those that stand are entered again with every write. So a new file gets them too, and after a crash
each row tells when it was last known to stand.
"""

import sqlite3
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import astuple, replace

from controller.ledger.entries import Entries
from controller.ledger.store.file import writing
from controller.realtime.alarms.log import Alarm
from protocol.errors import InputError
from protocol.orders import OrderEvent

_ALARM = ", ".join(Alarm.__struct_fields__)
_ENTER_ALARM = f"""
    INSERT INTO alarms ({_ALARM}) VALUES ({", ".join("?" * len(Alarm.__struct_fields__))})
    ON CONFLICT (id) DO UPDATE SET
        text = excluded.text,
        seen_ts = excluded.seen_ts,
        ended_ts = excluded.ended_ts,
        ending = excluded.ending,
        acknowledged_ts = coalesce(acknowledged_ts, excluded.acknowledged_ts),
        acknowledged_by = coalesce(acknowledged_by, excluded.acknowledged_by)
"""
_ENTER_ORDER = """
    INSERT INTO orders VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (id) DO UPDATE SET
        seen_ts = excluded.seen_ts,
        ended_ts = excluded.ended_ts,
        ending = excluded.ending,
        lifted_by = excluded.lifted_by,
        lift_reason = excluded.lift_reason
    WHERE coalesce(ending, 'unwatched') = 'unwatched'
"""
_CLOSE = "UPDATE {} SET ended_ts = seen_ts, ending = 'unwatched' WHERE ended_ts IS NULL"


def enter(db: sqlite3.Connection, entries: Entries) -> list[Alarm]:
    """Gives the alarms that another controller had left open, which are now ended."""
    left_open = []
    if entries.steering:  # What this controller does not enter again, a dead one left open.
        left_open = [
            replace(alarm, ended_ts=alarm.seen_ts, ending="unwatched")
            for alarm in alarms_where(db, "ended_ts IS NULL", ())
            if alarm.id not in entries.alarms
        ]
        for table in ("alarms", "orders"):
            db.execute(_CLOSE.format(table))
    db.executemany(_ENTER_ALARM, map(astuple, entries.alarms.values()))
    db.executemany(_ENTER_ORDER, map(_order_row, entries.orders.values()))
    return left_open


def alarms_where(db: sqlite3.Connection, condition: str, values: Sequence[object]) -> list[Alarm]:
    query = f"SELECT {_ALARM} FROM alarms WHERE {condition} ORDER BY raised_ts"
    return [Alarm(*row) for row in db.execute(query, values)]


def acknowledged(db: sqlite3.Connection, ids: Sequence[str]) -> list[Alarm]:
    condition = f"id IN ({', '.join('?' * len(ids))}) AND acknowledged_ts IS NOT NULL"
    return alarms_where(db, condition, ids)


def acknowledge(path: Path, ids: Sequence[str], by: str, ts: float) -> None:
    """From outside the controller, which learns of it at its next write. The first one counts."""
    try:
        with writing(path) as db:
            db.executemany(
                "UPDATE alarms SET acknowledged_ts = ?, acknowledged_by = ? "
                "WHERE id = ? AND acknowledged_ts IS NULL",
                [(ts, by, each) for each in ids],
            )
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}. Check its rights, and those of its folder.") from None


def _order_row(event: OrderEvent) -> tuple[object, ...]:
    what, order, ts, lift = event
    return (
        order.id,
        order.action.value,
        order.device,
        order.limit_kw,
        str(order),
        order.author,
        order.reason,
        order.ts,
        order.until_ts,
        ts,
        *((None, None) if what == "taken" else (ts, what)),
        *((lift.author, lift.reason) if lift else (None, None)),
    )

"""A day read back for people: the feeder's, or one inverter's. None is unknown.

These are the books as they were kept. `settlement` checks them and turns them into money.
"""

import datetime as dt
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from controller.ledger.store import events
from controller.ledger.store.file import day_span, reading
from controller.ledger.store.retention import SUMMARY
from controller.realtime.alarms.log import Alarm
from controller.settings.ledger import Payments

Columns = dict[str, list[Any]]

STEP_S = 60

_PAID = "CASE payments {} END".format(
    " ".join(f"WHEN '{rule}' THEN voltage_{rule} + balancing_{rule}" for rule in get_args(Payments))
)
_THAT_DAY = "start_ts >= :start AND start_ts < :end"
_TREND = f"{SUMMARY} UNION ALL SELECT * FROM quarters WHERE ts >= :start AND ts < :end ORDER BY ts"
_TOTALS = f"""
    SELECT total(recorded_s) AS recorded_s, total(metered_s) AS metered_s,
        sum(CASE WHEN metered_s > 0 THEN export_kwh END) AS export_kwh
    FROM periods WHERE {_THAT_DAY}
"""
_ACCOUNTS = """
    SELECT name, label, kind, total(d.metered_s) AS metered_s,
        sum(injected_kwh) FILTER (WHERE d.metered_s > 0) AS injected_kwh,
        sum(absorbed_kwh) FILTER (WHERE d.metered_s > 0) AS absorbed_kwh,
        sum(max(baseline_kwh - injected_kwh, 0))
            FILTER (WHERE d.metered_s > 0 AND kind = 'pv') AS curtailed_kwh,
        min(v_min_pu) AS v_min_pu, max(v_max_pu) AS v_max_pu, total({paid}) AS paid
    FROM {deliveries} GROUP BY device ORDER BY device
"""
_DELIVERIES = f"""
    periods CROSS JOIN deliveries AS d ON period = periods.id JOIN devices ON device = devices.id
    WHERE {_THAT_DAY}
"""
_OWN_DELIVERIES = f"{_DELIVERIES} AND device = (SELECT id FROM devices WHERE name = :name)"
# A period with no reading divides by 0, which gives NULL.
_OWN_TREND = f"""
    SELECT first_ts AS ts, last_ts, v_min_pu, v_max_pu,
        3600 * (injected_kwh - absorbed_kwh) / d.metered_s AS p_kw,
        CASE kind WHEN 'pv' THEN 3600 * baseline_kwh / d.metered_s END AS available_kw,
        3600 * net_kvarh / d.metered_s AS q_kvar,
        3600 * alpha_h / d.metered_s AS alpha, 3600 * beta_h / d.metered_s AS beta, soc
    FROM {_OWN_DELIVERIES} ORDER BY first_ts
"""
_ORDERS = """
    SELECT * FROM orders WHERE ts < :end AND seen_ts >= :start
        AND (:name IS NULL OR coalesce(device, :name) = :name) ORDER BY ts
"""


def feeder_day(path: Path, day: dt.date, zone: dt.tzinfo) -> dict[str, Any]:
    with reading(path) as db:
        asked = _asked(day, zone, None)
        return {
            "days": _days(db, zone),
            "totals": {key: value for key, (value,) in _columns(db, _TOTALS, asked).items()},
            "trend": _columns(db, _TREND, asked),
            "accounts": _columns(db, _ACCOUNTS.format(paid=_PAID, deliveries=_DELIVERIES), asked),
            "alarms": alarms_of(db, day, zone),
            "orders": _columns(db, _ORDERS, asked),
        }


def device_day(path: Path, day: dt.date, zone: dt.tzinfo, name: str) -> dict[str, Any]:
    """Means over each period, and the extremes of its own voltage reading."""
    with reading(path) as db:
        asked = _asked(day, zone, name)
        accounts = _ACCOUNTS.format(paid=_PAID, deliveries=_OWN_DELIVERIES)
        return {
            "days": _days(db, zone),
            "device": _columns(db, "SELECT label, kind FROM devices WHERE name = :name", asked),
            "trend": _columns(db, _OWN_TREND, asked),
            "accounts": _columns(db, accounts, asked),
            "orders": _columns(db, _ORDERS, asked),
        }


def alarms_of(db: sqlite3.Connection, day: dt.date, zone: dt.tzinfo) -> list[Alarm]:
    """Those that stood at any time of a day."""
    return events.alarms_where(db, "seen_ts >= ? AND raised_ts < ?", day_span(day, zone))


def _asked(day: dt.date, zone: dt.tzinfo, name: str | None) -> dict[str, object]:
    start_ts, end_ts = day_span(day, zone)
    return {"start": start_ts, "end": end_ts, "step_s": STEP_S, "name": name}


def _days(db: sqlite3.Connection, zone: dt.tzinfo) -> list[dt.date]:
    """The first and the last that have entries, if any has."""
    ends = (db.execute(f"SELECT {end}(start_ts) FROM periods").fetchone() for end in ("min", "max"))
    return [dt.datetime.fromtimestamp(ts, zone).date() for (ts,) in ends if ts is not None]


def _columns(db: sqlite3.Connection, query: str, asked: Mapping[str, object]) -> Columns:
    cursor = db.execute(query, asked)
    rows = cursor.fetchall()
    return {name: [row[k] for row in rows] for k, (name, *_) in enumerate(cursor.description)}

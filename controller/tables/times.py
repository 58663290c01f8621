"""Dates and times as people write them, turned into Unix seconds without a guess."""

import contextlib
import datetime as dt
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats
from controller.tables.cells import Cell
from protocol.errors import InputError

Blame = Callable[[int, str], InputError]
"""Makes the error for the cell at an index."""

SLOT_LENGTHS_S = (3600, 1800, 900, 300)

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "jst": 9,
}  # fmt: skip
_UNTIL = re.compile(r"(?<!\s)\s+(?:[-–—]|to)\s+|(?<=:\d\d)\s*[–—]\s*|(?<=[\dZ])/(?=\d{4}-\d\d-)")
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)  # noqa: DTZ001
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-./ ]) ?(?P<b>\d{1,2}|[a-z]{3,9})[-./, ]+(?P<c>\d{1,4})"
    r"(?:(?:t|,? +)(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*\(?(?P<zone>[a-z]{1,4})?\)?\s*(?P<offset>[+-]\d\d?(?::?\d\d)?)?)?"
)


def iso(ts: float) -> str:
    """A time as Feederflex writes it."""
    return dt.datetime.fromtimestamp(ts, dt.UTC).isoformat().replace("+00:00", "Z")


def day_span(day: dt.date, timezone: str) -> tuple[float, float]:
    """When a local day starts and ends. It may have 23, 24 or 25 hours."""
    midnight = dt.datetime.combine(day, dt.time(), ZoneInfo(timezone))
    return midnight.timestamp(), (midnight + dt.timedelta(days=1)).timestamp()


def longest_slot_s(ts: float) -> float:
    """The longest slot that can start or end at a time, or 0 if none can."""
    return next((length_s for length_s in SLOT_LENGTHS_S if ts % length_s == 0), 0)


def split_interval(cell: Cell) -> tuple[Cell, Cell | None]:
    """The start and the end of a cell like `21.06.2026 15:00 - 21.06.2026 16:00`."""
    parts = _UNTIL.split(cell) if isinstance(cell, str) else []
    return (parts[0], parts[1]) if len(parts) == 2 else (cell, None)


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and _match(cell) is not None


def clock_shift(moment: dt.datetime, zone: ZoneInfo) -> float:
    """Positive for a local time that the clocks repeat, negative for one that they skip."""
    if moment.tzinfo is not None:
        return 0.0
    first, second = zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))
    return 0.0 if first is None or second is None else (first - second).total_seconds()


def parse_moments(cells: Sequence[Cell], order: str | None, blame: Blame) -> list[dt.datetime]:
    """Each cell's date and time, with its offset if it has one."""
    distinct = dict.fromkeys(cells)
    order = date_order(cells, order, blame)
    moments = {}
    for cell in distinct:
        try:
            moments[cell] = moment = _moment(cell, order)
            if not 1971 <= moment.year < 2200:
                raise ValueError(cell)
        except (ValueError, OverflowError):
            raise blame(
                cells.index(cell),
                f"{cell!r:.60} is not a date and time. Write it like 2026-06-21T12:00:00+02:00.",
            ) from None
    return [moments[cell] for cell in cells]


def to_timestamps(moments: Sequence[dt.datetime], timezone: str | None, blame: Blame) -> Floats:
    """Place times that have no offset in the zone, clock changes included."""
    zone = ZoneInfo(timezone) if timezone else None
    ts = np.empty(len(moments))
    repeated: dict[float, list[int]] = defaultdict(list)  # by the later reading of the time
    for index, moment in enumerate(moments):
        if moment.tzinfo is not None:
            ts[index] = moment.timestamp()
            continue
        if zone is None:
            raise blame(
                index,
                f"{moment} has no UTC offset. Add Z or an offset to the times, or give "
                "--timezone, such as Europe/Berlin or UTC.",
            )
        ts[index] = moment.replace(tzinfo=zone).timestamp()
        later = ts[index] + clock_shift(moment, zone)
        if later < ts[index]:
            raise blame(index, f"the clocks of {zone} skip {moment}. Check --timezone.")
        if later > ts[index]:
            repeated[later].append(index)
    if repeated and not _unfold(ts, repeated):
        index = next(iter(repeated.values()))[0]
        raise blame(
            index,
            f"{moments[index]} comes twice in {zone}, and the order of the rows does not tell "
            "which is meant. Add UTC offsets to the times.",
        )
    return ts


def _unfold(ts: Floats, repeated: dict[float, list[int]]) -> bool:
    """Move the second pass through autumn's repeated hour. The rows must be in order of time."""
    if any(len(rows) != 2 for rows in repeated.values()):
        return False
    rising = ts[0] <= ts[-1]
    for later, rows in repeated.items():
        ts[rows[1] if rising else rows[0]] = later
    return bool(np.all(np.diff(ts if rising else ts[::-1]) >= 0))


def _match(cell: str) -> re.Match[str] | None:
    return _STAMP.fullmatch(cell.lower()) if len(cell) < 100 else None  # or it could take hours


def date_order(cells: Sequence[Cell], stated: str | None, blame: Blame) -> str:
    """Whether 01/02/2026 has the day first, judging by the other dates of its column."""
    doubtful = None
    for cell in dict.fromkeys(cells):
        found = _match(cell) if isinstance(cell, str) and not cell[:4].isdigit() else None
        if found and found["a"].isdigit() and found["b"].isdigit():
            first, second = int(found["a"]), int(found["b"])
            if first > 12 or second > 12:
                return "dmy" if first > 12 else "mdy"
            if first != second and found["mark"] != ".":  # Nobody writes month.day.year.
                doubtful = doubtful or cell
    if doubtful and not stated:
        raise blame(
            cells.index(doubtful),
            f"{doubtful!r} may have the day or the month first. Give --date-order dmy or mdy.",
        )
    return stated or "dmy"


def _moment(cell: Cell, order: str) -> dt.datetime:
    if not isinstance(cell, str):
        return _from_number(cell)
    if re.fullmatch(r"(\d{5}|\d{8,10}|\d{13})([.,]\d+)?", cell):
        return _from_number(float(cell.replace(",", ".")))
    with contextlib.suppress(ValueError):
        if not re.fullmatch(r"[\d-]{8,10}[+-].*", cell):  # Python would take the offset as a time.
            return dt.datetime.fromisoformat(cell)
    found = _match(cell)
    if found is None:
        raise ValueError(cell)
    return dt.datetime.combine(_date(found, order), dt.time(), _zone(found)) + _time_of_day(found)


def _from_number(value: float) -> dt.datetime:
    """Excel's days since 1900, YYYYMMDD, or Unix seconds or milliseconds."""
    if value < 1e5:
        return _EXCEL_EPOCH + dt.timedelta(seconds=round(value * 86_400))
    if value < 1e8:
        return dt.datetime.fromisoformat(f"{value:.0f}")
    return dt.datetime.fromtimestamp(value / 1000 if value > 1e11 else value, dt.UTC)


def _date(found: re.Match[str], order: str) -> dt.date:
    a, b, c = found["a"], found["b"], found["c"]
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, c
    elif a.isalpha() or (order == "mdy" and b.isdigit()):
        month, day, year = a, b, c
    else:
        day, month, year = a, b, c
    return dt.date(
        int(year) + (2000 if len(year) == 2 else 0),
        int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1,
        int(day),
    )


def _time_of_day(found: re.Match[str]) -> dt.timedelta:
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"] and hour <= 12:
        hour = hour % 12 + (12 if found["half"] == "pm" else 0)
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0):
        raise ValueError(found[0])
    return dt.timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(found: re.Match[str]) -> dt.timezone | None:
    name, offset = found["zone"], found["offset"]
    if name and name not in _ZONE_HOURS:
        raise ValueError(name)
    if offset:
        digits = offset[1:].replace(":", "")
        hours = int(digits[:-2]) + int(digits[-2:]) / 60 if len(digits) > 2 else int(digits)
        return dt.timezone(dt.timedelta(hours=-hours if offset[0] == "-" else hours))
    return dt.timezone(dt.timedelta(hours=_ZONE_HOURS[name])) if name else None

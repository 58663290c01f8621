"""When each row starts, whether a file gives starts, ends or intervals, in one column or two."""

import datetime as dt
import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Flags, Floats
from controller.tables.cells import Cell
from controller.tables.headings import HeaderRow, named_zone, says_end
from controller.tables.options import TableOptions
from controller.tables.sheet import Sheet
from controller.tables.times import (
    Blame,
    clock_shift,
    date_order,
    longest_slot_s,
    parse_moments,
    split_interval,
    to_timestamps,
)

_HOUR, _MINUTE = dt.timedelta(hours=1), dt.timedelta(minutes=1)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_TIMES_OF_DAY = re.compile(r"(\d\d?)(:\d\d)?\s*[-–—]\s*(\d\d?)(:\d\d)?")


@dataclass(frozen=True)
class Stamps:
    """Each row's start as the file has it, and what tells its length."""

    starts: list[dt.datetime]
    ends: list[Cell] | None  # unread, since only a lone row or a mix of lengths needs them
    length_s: float | None  # of every row, if the file gives only their ends
    timezone: str | None
    zone_is_known: bool  # from the file itself
    date_order: str

    def pick(self, rows: list[int]) -> "Stamps":
        ends = [self.ends[row] for row in rows] if self.ends else None
        return replace(self, starts=[self.starts[row] for row in rows], ends=ends)

    def starts_ts(self, blame: Blame) -> Floats:
        return to_timestamps(self.starts, self.timezone, blame)

    def lengths_s(self, blame: Blame) -> Floats | None:
        if self.ends is None:
            return np.full(len(self.starts), self.length_s) if self.length_s else None
        dayless = [_TIME_OF_DAY.match(str(end)) is not None for end in self.ends]
        texts = [
            f"2000-1-1 {end}" if bare else end for end, bare in zip(self.ends, dayless, strict=True)
        ]
        ends = parse_moments(texts, self.date_order, blame)
        minutes = np.array(list(map(self._minutes, self.starts, ends, dayless)))
        for row in np.flatnonzero((minutes <= 0) | (minutes > 60))[:1].tolist():
            raise blame(
                row,
                f"it ends at {self.ends[row]}, which is not within an hour after its start. "
                "Correct the end, or give a row for every slot.",
            )
        return np.asarray(60.0 * minutes)

    def _minutes(self, start: dt.datetime, end: dt.datetime, dayless: bool) -> int:
        if start.tzinfo and end.tzinfo and not dayless:
            return (end - start) // _MINUTE
        zone, start = ZoneInfo(self.timezone or "UTC"), start.replace(tzinfo=None)
        minutes = (end.replace(tzinfo=None) - start) // _MINUTE
        if zone.utcoffset(start - 12 * _HOUR) != zone.utcoffset(start + 12 * _HOUR):
            return minutes % 60 or 60  # The clocks change, so only the minutes tell.
        return minutes % (24 * 60) if dayless else minutes

    def repeated(self) -> Flags:
        zone = ZoneInfo(self.timezone or "UTC")
        return np.array([clock_shift(start, zone) > 0 for start in self.starts])

    def skipped(self) -> list[int]:
        """The rows of an hour that the clocks skip, if the hour after it has rows of its own."""
        if self.timezone is None:
            return []
        zone, all_starts = ZoneInfo(self.timezone), set(self.starts)
        skipped = {s for s in all_starts if clock_shift(s, zone) < 0 and s + _HOUR in all_starts}
        return [row for row, start in enumerate(self.starts) if start in skipped]


def read_stamps(body: Sheet, header: HeaderRow, name: str, options: TableOptions) -> Stamps:
    """The times of a table, in which the column of starts goes by `name`."""
    at, day_at = _time_columns(body, header, name)
    heading = header.headings[at]
    are_ends = says_end(heading) or [at] == header.positions("end")
    cells, ends = _intervals(body.column(at), hours=are_ends and day_at is not None)
    if day_at is not None:
        days = parse_moments(body.column(day_at), options.date_order, body.error)
        cells = [f"{day.date()} {cell or '?'}" for day, cell in zip(days, cells, strict=True)]
    order = date_order(cells, options.date_order, body.error)
    moments = parse_moments(cells, order, body.error)

    named, beyond_doubt = named_zone(heading)
    timezone = body.aim.timezone or (named if beyond_doubt else options.timezone or named)
    length_s = None
    if are_ends and ends is None:
        length_s = _length_s(moments, body, header)
        moments = _starts_from_ends(moments, dt.timedelta(seconds=length_s), timezone)
    elif ends is None and len(others := header.positions("end")) == 1:
        ends = body.column(others[0])
    if timezone and header.positions("repeated"):
        moments = _unfolded(moments, body.column(header.position("repeated")), ZoneInfo(timezone))
    return Stamps(moments, ends, length_s, timezone, timezone == named, order)


def _time_columns(body: Sheet, header: HeaderRow, name: str) -> tuple[int, int | None]:
    """The column of times, and that of their days if they are bare times of day."""
    best = next(each for each in (name, "end", "date") if header.positions(each))
    at = header.position(best)
    cells = [str(cell) for cell in body.column(at)[:2]]
    if header.positions("date") and best != "date" and _is_time_of_day(cells[0], header, at):
        return at, header.position("date")
    if all(":" not in cell or cell.endswith("T00:00:00") for cell in cells):  # perhaps bare days
        for other in (header.positions("hours") + header.positions("end"))[:1]:
            if other != at and _is_time_of_day(str(body.column(other)[0]), header, other):
                return other, at
    return at, None


def _is_time_of_day(cell: str, header: HeaderRow, at: int) -> bool:
    numbered = "hour" in header.headings[at].lower() and says_end(header.headings[at])
    if numbered and re.fullmatch(r"\d\d?(\.0)?", cell):
        return True
    return bool(_TIME_OF_DAY.match(cell) or _TIMES_OF_DAY.fullmatch(cell))


def _intervals(cells: list[Cell], *, hours: bool) -> tuple[list[Cell], list[Cell] | None]:
    """Each cell's time, and its end if all are intervals. With `hours`, 7 stands for 07:00."""

    def split(cell: Cell) -> tuple[Cell, Cell | None]:
        if hours and (hour := re.fullmatch(r"(\d\d?)(\.0)?", str(cell))):
            return f"{hour[1]}:00", None
        if found := _TIMES_OF_DAY.fullmatch(str(cell)):
            return found[1] + (found[2] or ":00"), found[3] + (found[4] or ":00")
        return split_interval(cell)

    parts = {cell: split(cell) for cell in set(cells)}
    ends = [end for cell in cells if (end := parts[cell][1]) is not None]
    return [parts[cell][0] for cell in cells], ends if len(ends) == len(cells) else None


def _length_s(ends: list[dt.datetime], body: Sheet, header: HeaderRow) -> float:
    """From a column of periods like PT30M, or else from the spacing."""
    for at in header.positions("period"):
        if found := re.fullmatch(r"PT(\d\d?)([MH])", str(body.column(at)[0])):
            return int(found[1]) * (60 if found[2] == "M" else 3600)
    seconds = sorted({end.replace(tzinfo=end.tzinfo or dt.UTC).timestamp() for end in ends})
    steps_s = [later - earlier for earlier, later in itertools.pairwise(seconds)]
    return min([*steps_s, 3600]) if steps_s else longest_slot_s(seconds[0])


def _starts_from_ends(
    ends: list[dt.datetime], length: dt.timedelta, timezone: str | None
) -> list[dt.datetime]:
    """Local ends come in two styles, which differ only when the clocks change.

    Most label an interval by its start plus its length, so the hour before the change ends at
    02:00. Others give what the clock then shows, which in spring is 03:00.
    """
    starts = [end - length for end in ends]
    if timezone is None:
        return starts
    zone, counts = ZoneInfo(timezone), Counter(ends)
    for end in counts:
        before, after = clock_shift(end - length, zone), clock_shift(end, zone)
        rows = [row for row, each in enumerate(ends) if each == end] if before != after else []
        if before < 0 == after and end + dt.timedelta(seconds=before) not in counts:
            for row in rows:
                starts[row] += dt.timedelta(seconds=before)
        elif after > 0 == before and counts[end] > min(counts.values()):
            later = rows[len(rows) // 2 :] if ends[0] <= ends[-1] else rows[: len(rows) // 2]
            for row in later:
                starts[row] += dt.timedelta(seconds=after)
    return starts


def _unfolded(moments: list[dt.datetime], flags: list[Cell], zone: ZoneInfo) -> list[dt.datetime]:
    """Give offsets to the times of autumn's repeated hour, whose second pass is flagged."""

    def placed(moment: dt.datetime, flag: Cell) -> dt.datetime:
        second = str(flag).lower() in ("y", "yes", "true")
        return moment.replace(tzinfo=zone, fold=int(second)).astimezone(dt.UTC)

    return [
        placed(moment, flag) if clock_shift(moment, zone) > 0 else moment
        for moment, flag in zip(moments, flags, strict=True)
    ]

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from controller.tables import TableOptions, read_table
from controller.tables.slots import Series, Slots, Timeline
from controller.tables.times import iso
from protocol.errors import InputError


def timeline(stamps, **options):
    frame = pd.DataFrame({"start": stamps, "x": 0})
    return Timeline.of(read_table(frame, ["start"], TableOptions(**options)))


def local_stamps(day, step):
    start = pd.Timestamp(day, tz="Europe/Berlin")
    times = pd.date_range(start, start + pd.DateOffset(days=1), freq=step, inclusive="left")
    return list(times.strftime("%d.%m.%Y %H:%M"))


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-06-21T13:00:00Z",
        "2026-06-21T13:00:00.000z",
        "2026-06-21 15:00:00+02:00",
        "2026-06-21 08:00 -0500",
        "2026-06-21 13:00 UTC",
        "2026-06-21 15:00",
        "20260621T130000Z",
        "2026/6/21 15:00",
        "21.06.2026 15:00",
        "21.06.26 15.00",
        "21.06.2026 15:00 - 21.06.2026 16:00",
        "21/06/2026 15:00:00 CEST",
        "6/21/2026 3:00 PM",
        "21-Jun-26 15:00",
        "June 21, 2026 3:00:00 pm",
        "Sun, 21 Jun 2026 13:00:00 GMT",
        "1782046800",
        1782046800000,
        46194.625,
    ],
)
def test_spellings_of_one_time(stamp):
    assert iso(timeline([stamp], timezone="Europe/Berlin").slots.first_ts) == "2026-06-21T13:00:00Z"


def test_day_and_month_are_never_guessed():
    stamps = ["01/02/2026 10:00Z", "01/02/2026 11:00Z"]
    with pytest.raises(InputError, match=r"row 1: .*--date-order"):
        timeline(stamps)
    assert iso(timeline(stamps, date_order="dmy").slots.first_ts).startswith("2026-02-01")
    assert iso(timeline(stamps, date_order="mdy").slots.first_ts).startswith("2026-01-02")
    told = timeline(["12/02/2026 23:00Z", "13/02/2026 00:00Z"])
    assert iso(told.slots.first_ts).startswith("2026-02-12")


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("step", "per_hour"), [("15min", 4), ("30min", 2), ("60min", 1)])
@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_days_with_a_clock_change(day, hours, step, per_hour, direction):
    found = timeline(local_stamps(day, step)[::direction], timezone="Europe/Berlin")
    first_ts = pd.Timestamp(day, tz="Europe/Berlin").timestamp()
    assert found.slots == Slots(first_ts, 3600 / per_hour, hours * per_hour)
    assert found.order.tolist() == list(range(hours * per_hour))[::direction]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (sorted(local_stamps("2026-10-25", "15min")), "row 9: .*comes twice"),
        (["2026-10-25 01:00", "2026-10-25 02:00", "2026-10-25 03:00"], "row 2: .*comes twice"),
        (["2026-03-29 01:00", "2026-03-29 02:00"], "row 2: the clocks .* skip"),
        (["2026-06-21 10:00", "2026-06-21 08:00Z"], "row 2: .* is already in row 1"),
        ([f"2026-06-21 {h}:00Z" for h in (10, 11, 13, 14)], "row 3: a gap.*T12:00:00Z is due"),
        (["2026-06-21 10:00Z", "2026-06-21 12:00Z"], "row 2: a gap"),
        (["2026-06-21 10:00Z", "2026-06-21 10:07Z"], "row 2: .*does not fit slots"),
        (["31.06.2026 10:00"], "row 1: .*not a date"),
        (["2026-06-21 10:00 PST"], "row 1: .*not a date"),
        ([7], "row 1: .*not a date"),
    ],
)
def test_doubtful_times_are_refused(stamps, message):
    with pytest.raises(InputError, match=message):
        timeline(stamps, timezone="Europe/Berlin")


def test_a_time_without_an_offset_needs_a_zone():
    with pytest.raises(InputError, match=r"row 1: .*--timezone"):
        timeline([dt.date(2026, 6, 21)])


def test_a_series_is_averaged_or_repeated_by_timestamp():
    series = Series("in.csv", Slots(3600, 1800, 4), np.array([1.0, 3.0, 5.0, 9.0]))
    assert series.over(Slots(3600, 3600, 2)).tolist() == [2, 7]
    assert series.over(Slots(6300, 900, 3)).tolist() == [3, 5, 5]
    with pytest.raises(InputError, match=r"in\.csv: nothing for 1970-01-01T03:00:00Z"):
        series.over(Slots(7200, 3600, 2))

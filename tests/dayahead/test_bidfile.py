import csv
import os

import pandas as pd
import pytest

from controller.dayahead.bidfile import read_schedule, to_slots, write_bid, write_schedule
from controller.dayahead.desk import bid
from controller.tables import TableOptions
from protocol.errors import InputError
from tests.dayahead.reference import frame
from tests.released.files import RELEASE


@pytest.fixture(scope="module")
def long_day():
    """The 100 quarter-hours of the day on which the clocks go back, from an hourly forecast."""
    return bid(
        prices=frame("2026-10-24T00:00Z", "15min", price=[50.0] * 288),
        forecast=frame("2026-10-24T00:00Z", pv_mw=[2.0] * 72, load_mw=0.5),
        capacity_mw=4,
        day="2026-10-25",
        day_timezone="Europe/Berlin",
    )


def test_a_bid_is_plain_csv_in_utc_and_reads_back(long_day, tmp_path):
    write_bid(long_day, tmp_path / "bid.csv")
    rows = list(csv.DictReader((tmp_path / "bid.csv").read_text().splitlines()))
    assert list(rows[0].items())[:6] == [
        ("start", "2026-10-24T22:00:00Z"),
        ("end", "2026-10-24T22:15:00Z"),
        ("quantity_mw", "1.5"),
        ("limit_price", "0.0"),
        ("clearing_price", "50.0"),
        ("worst_case_cost", "-18.75"),
    ]
    slots = read_schedule(tmp_path / "bid.csv")
    assert slots == to_slots(long_day)
    assert slots == read_schedule(tmp_path / "bid.csv", TableOptions(unit="kW"))
    assert (len(slots), slots[0].surplus_price, slots[0].shortfall_price) == (100, 24.5, 119)


@pytest.mark.parametrize("write", [write_bid, lambda bid, to: write_schedule(to_slots(bid), to)])
def test_a_bid_that_is_cut_short_anywhere_is_refused(long_day, tmp_path, write):
    write(long_day[:12], path := tmp_path / "bid.csv")
    whole = path.read_text().rstrip()
    near_a_lines_end = [at for at in range(len(whole)) if "\n" in f"{whole}\n"[at - 1 : at + 3]]
    for length in {*near_a_lines_end, *range(0, len(whole), 23)}:
        path.write_text(whole[:length])
        with pytest.raises(InputError):
            read_schedule(path)
    path.write_text(whole[: whole.rindex("\n") + 1])
    with pytest.raises(InputError, match="row 12: the bid is cut short"):
        read_schedule(path)


def test_rows_may_be_left_out_on_purpose(long_day, tmp_path):
    write_bid(long_day, path := tmp_path / "bid.csv")
    rows = pd.read_csv(path)
    assert len(read_schedule(rows[:10])) == 10
    rows[90:][::-1].to_csv(path, index=False)
    assert len(read_schedule(path)) == 10


def test_the_first_releases_bid_is_refused_if_cut_within_a_row(tmp_path):
    (path := tmp_path / "bid.csv").write_bytes((RELEASE / "bid.csv").read_bytes()[:-45])
    with pytest.raises(InputError, match="row 3: the bid is cut short"):
        read_schedule(path)


def test_a_failed_write_leaves_the_old_bid(long_day, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "bid.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(InputError, match="No space left"):
        write_bid(long_day, tmp_path / "bid.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("columns", "minutes"),
    [
        ({"start": "2026-06-21T10:00Z"}, 60),
        ({"start": "2026-06-21T10:30Z"}, 30),
        ({"start": "2026-06-21T10:45Z"}, 15),
        ({"start": "2026-06-21T10:00Z", "end": "2026-06-21T10:15Z"}, 15),
    ],
)
def test_a_lone_slot_is_the_longest_that_fits(columns, minutes):
    (slot,) = read_schedule(pd.DataFrame([columns | {"quantity_mw": 1}]))
    assert (slot.end_ts - slot.start_ts, slot.price) == (60 * minutes, None)


def test_imbalance_prices_follow_from_a_clearing_price_unless_given():
    given = frame(
        quantity_mw=[1, 1, 1], clearing_price=[50, 50, None], surplus_price=[None, 0, None]
    )
    found = [(s.price, s.surplus_price, s.shortfall_price) for s in read_schedule(given)]
    assert found == [(50, 24.5, 119), (50, 0, 119), (None, None, None)]


def test_kilowatts_and_later_versions_are_refused():
    with pytest.raises(InputError, match=r"row 2: .*looks like kW"):
        read_schedule(frame(quantity_mw=[0, -1500]))
    assert read_schedule(frame(quantity_mw=-1500), TableOptions(unit="kW"))[0].quantity_mw == -1.5
    aimed = TableOptions(files={"bid": {"unit": "MW"}})
    assert read_schedule(frame(quantity_mw=-1500), aimed)[0].quantity_mw == -1500
    with pytest.raises(InputError, match="Upgrade"):
        read_schedule(frame(quantity_mw=1, format_version=2))


@pytest.mark.parametrize("first", ["10:30Z", "12:30+02:00", "05:30:00-05:00", "05:30 -0500"])
def test_ends_that_leave_a_gap_are_refused(first):
    with pytest.raises(InputError, match="row 1: `end`"):
        read_schedule(frame(quantity_mw=[1, 1], end=[f"2026-06-21T{first}", "2026-06-21T11:30Z"]))


@pytest.mark.parametrize(
    ("rows", "minutes"),
    [
        ("2026-06-21T11:00Z,2026-06-21T11:15Z,1", 15),
        ("2026-06-21T11:00Z,2026-06-21T17:30+05:30,1", 60),
        ("2026-06-21 23:30,00:00,1", 30),
        ("01/31/2026 23:00,02/01/2026 00:00,1", 60),
        ("2026-03-29 01:00,2026-03-29 03:00,1", 60),
        ("2026-06-21T11:00Z,2026-06-21T11:00Z,1", None),
        ("2026-06-21T11:00Z,2026-06-21T13:00Z,1", None),
        ("2026-06-21 11:00,2026-06-22 11:15,1", None),
        ("2026-06-21 11:00,10:00,1", None),
        ("2026-06-21 11:00,11:15,1\n2026-06-21 12:00,12:15,1", None),
    ],
)
def test_a_slot_lasts_until_its_end_or_is_refused(tmp_path, rows, minutes):
    (path := tmp_path / "bid.csv").write_text(f"start,end,quantity_mw\n{rows}\n")
    options = TableOptions(timezone="Europe/Berlin")
    if minutes:
        (slot,) = read_schedule(path, options)
        assert slot.end_ts - slot.start_ts == 60 * minutes
    else:
        with pytest.raises(InputError, match=r"row 2: .*end.*row for every slot"):
            read_schedule(path, options)

import csv
import os

import pandas as pd
import pytest

from controller.dayahead.bidfile import read_schedule, to_slots, write_bid
from controller.dayahead.desk import bid
from controller.tables import TableOptions
from protocol.errors import InputError
from tests.dayahead.reference import frame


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
    with pytest.raises(InputError, match="Upgrade"):
        read_schedule(frame(quantity_mw=1, format_version=2))


def test_ends_that_leave_a_gap_are_refused():
    with pytest.raises(InputError, match="row 1: `end`"):
        read_schedule(frame(quantity_mw=[1, 1], end=["2026-06-21T10:30Z", "2026-06-21T11:30Z"]))

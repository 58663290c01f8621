"""The `[nightly]` settings: those of a bid, and where and when to make it."""

import datetime as dt
import re
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

import msgspec

from controller.settings.bid import BidSettings
from controller.tables import TableOptions
from runtime.settings import Positive


class NightlySettings(BidSettings, frozen=True, kw_only=True):
    inbox: Path  # holds a folder of inputs for each delivery day, named like 2026-06-21
    outbox: Path | None = None  # where bids are kept; by default `bids` in the state folder
    at: str = "10:00"  # local time on the day before delivery
    runner: Literal["controller", "timer"] = "controller"
    retry_s: Positive = 300.0
    deliverable: bool = True  # count only the power that the network can deliver
    tables: TableOptions = msgspec.field(default_factory=TableOptions)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(r"([01]\d|2[0-3]):[0-5]\d", self.at):
            raise ValueError(f'`at` is {self.at!r}. Write a time of day like "09:30"')

    def due_ts(self, day: dt.date, timezone: str) -> float:
        """When the bid for a delivery day is to be made."""
        eve = day - dt.timedelta(days=1)
        at = dt.time.fromisoformat(self.at)
        return dt.datetime.combine(eve, at, ZoneInfo(timezone)).timestamp()

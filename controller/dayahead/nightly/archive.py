"""The folder of bids and of accepted volumes, one file a delivery day, and what is in force."""

import contextlib
import datetime as dt
import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from controller.dayahead.bidfile import LaterFormat, read_schedule, write_schedule
from controller.dayahead.inputs.forecast import MOST_LOAD, MOST_PV
from controller.settings.bid import BidSettings
from controller.settings.nightly import NightlySettings
from controller.tables import TableOptions
from controller.tables.times import day_span, iso
from protocol.errors import InputError
from protocol.messages import Slot
from runtime.stored import kept_aside, set_aside

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Archive:
    folder: Path
    timezone: str

    def bid_path(self, day: dt.date) -> Path:
        return self.folder / f"bid-{day}.csv"

    def orders_path(self, day: dt.date) -> Path:
        return self.folder / f"orders-{day}.csv"

    def accepted_path(self, day: dt.date) -> Path:
        return self.folder / f"accepted-{day}.csv"

    def day_of(self, ts: float) -> dt.date:
        return dt.datetime.fromtimestamp(ts, ZoneInfo(self.timezone)).date()

    def today_and_tomorrow(self, now_ts: float) -> tuple[dt.date, dt.date]:
        return self.day_of(now_ts), self.day_of(now_ts) + dt.timedelta(days=1)

    def ruling_path(self, day: dt.date) -> Path | None:
        """The file that holds a day's schedule: accepted volumes replace the bid."""
        return next((p for p in (self.accepted_path(day), self.bid_path(day)) if p.exists()), None)

    def schedule(self, day: dt.date) -> tuple[Slot, ...]:
        path = self.ruling_path(day)
        accepted = path == self.accepted_path(day)
        slots = read_schedule(path) if path else ()
        return tuple(msgspec.structs.replace(slot, accepted=accepted) for slot in slots)

    def set_aside_damaged(self, day: dt.date) -> None:
        """Clear the way for a day's next best schedule: the bid, or else a new one.

        A file that cannot be opened or moved, or is of a later release, stays for `schedule` to
        report. A bid's orders go with it, since they may have been sent to the exchange.
        """
        with contextlib.suppress(OSError):
            while (path := self.ruling_path(day)) and (damage := _damage(path)):
                if path == self.bid_path(day) and self.orders_path(day).exists():
                    set_aside(self.orders_path(day))
                log.warning("%s It is set aside as %s.", damage, set_aside(path).name)

    def troubles(self, day: dt.date) -> list[str]:
        """What an operator should do about the files that were set aside."""
        remedies = {self.bid_path(day): "Compare it with the new bid, and then remove it."}
        if not self.accepted_path(day).exists():
            remedies[self.accepted_path(day)] = "Run `feederflex accept` again."
        return [
            f"A damaged file is kept as {kept[-1]}. {remedy}"
            for path, remedy in remedies.items()
            if (kept := kept_aside(path))
        ]

    def accept(self, path: Path, settings: BidSettings, options: TableOptions) -> list[dt.date]:
        """Store the volumes that the exchange accepted, and return their days.

        A slot that comes without a price keeps the prices that its bid expected.
        """
        slots = read_schedule(path, options, settings, "volumes")
        days = sorted({self.day_of(slot.start_ts) for slot in slots})
        first_ts, end_ts = day_span(days[0], self.timezone)[0], day_span(days[-1], self.timezone)[1]
        if (slots[0].start_ts, slots[-1].end_ts) != (first_ts, end_ts):
            raise InputError(
                f"{path}: it runs from {iso(slots[0].start_ts)} to {iso(slots[-1].end_ts)}, which "
                f"is not whole days in {self.timezone}. Give every slot, with 0 where nothing "
                "was accepted, or check --timezone."
            )
        fleet_mw = settings.capacity_mw + settings.battery_mw
        unit = options.aimed_at("volumes", path).unit or options.unit
        for slot in slots if unit is None else ():
            if not -MOST_LOAD * fleet_mw <= slot.quantity_mw <= MOST_PV * fleet_mw:
                raise InputError(
                    f"{path}: {slot.quantity_mw:g} at {iso(slot.start_ts)} is far beyond what the "
                    "feeder can trade, so it looks like kW. Give --unit kW."
                )
        for day in days:
            sound = self.bid_path(day).exists() and not _damage(self.bid_path(day))
            bid = read_schedule(self.bid_path(day)) if sound else ()
            own = [_priced(slot, bid) for slot in slots if self.day_of(slot.start_ts) == day]
            write_schedule(own, self.accepted_path(day))
        return days


def open_archive(settings: NightlySettings, state_dir: Path, timezone: str) -> Archive:
    return Archive(settings.outbox or state_dir / "bids", timezone)


def _damage(path: Path) -> str | None:
    if not (path.is_file() and os.access(path, os.R_OK)):
        return None
    try:
        read_schedule(path)
    except InputError as error:
        return None if isinstance(error, LaterFormat) else str(error)
    return None


def _priced(slot: Slot, bid: Iterable[Slot]) -> Slot:
    expected = next((b for b in bid if b.start_ts <= slot.start_ts < b.end_ts), None)
    if slot.price is not None or expected is None:
        return slot
    return msgspec.structs.replace(
        expected, start_ts=slot.start_ts, end_ts=slot.end_ts, quantity_mw=slot.quantity_mw
    )

"""The nightly job as a task of the controller: bid when it is due, and publish what is in force.

Its only state is the archive. A day is done once its file exists, so a second run changes nothing,
and a run that was missed is due as soon as the controller is back.
"""

import asyncio
import datetime as dt
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

import msgspec

from controller.dayahead.archive import Archive
from controller.dayahead.job import Job, find_inputs
from controller.dayahead.settings import BidSettings
from controller.tables import TableOptions
from protocol.clock import Clock
from protocol.errors import FeederflexError
from protocol.messages import Slot
from protocol.settings import Positive

log = logging.getLogger(__name__)

POLL_S = 10.0
TIMER_GRACE_S = 900.0  # How long after `at` a timer's bid may come before the alarm is raised.


class NightlySettings(BidSettings, frozen=True, kw_only=True):
    """The `[nightly]` table."""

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

    def archive(self, state_dir: Path, timezone: str) -> Archive:
        return Archive(self.outbox or state_dir / "bids", timezone)

    def due_ts(self, day: dt.date, timezone: str) -> float:
        """When the bid for a delivery day is to be made."""
        eve = day - dt.timedelta(days=1)
        at = dt.time.fromisoformat(self.at)
        return dt.datetime.combine(eve, at, ZoneInfo(timezone)).timestamp()

    def job(self, day: dt.date, archive: Archive, network: Path | str) -> Job:
        """The work of bidding a day. Raises InputError if its inputs have not come."""
        return Job(
            day=day,
            timezone=archive.timezone,
            inputs=find_inputs(self.inbox, day, self),
            network=network if self.deliverable else None,
            settings=self,
            options=self.tables,
            out=archive.bid_path(day),
        )


async def run_nightly(
    settings: NightlySettings,
    *,
    timezone: str,
    network: Path | str,
    state_dir: Path,
    clock: Clock,
    publish: Callable[[tuple[Slot, ...]], None],
    alarm: Callable[[str | None], None],
) -> None:
    """Run until cancelled. `publish` and `alarm` are called when their argument changes."""
    watch = _Watch(settings, settings.archive(state_dir, timezone), network, clock, publish)
    raised = None
    while True:
        next_s = clock.monotonic() + POLL_S
        trouble = " ".join(await watch.attend()) or None
        if trouble != raised:
            raised = trouble
            alarm(trouble)
        await clock.sleep_until(next_s)


class _Watch:
    """Files are touched in a thread, since the folders may be on a slow share."""

    def __init__(
        self,
        settings: NightlySettings,
        archive: Archive,
        network: Path | str,
        clock: Clock,
        publish: Callable[[tuple[Slot, ...]], None],
    ) -> None:
        self._settings = settings
        self._archive = archive
        self._network = network
        self._clock = clock
        self._publish = publish
        self._published: tuple[Slot, ...] = ()
        self._failures: dict[dt.date, tuple[float, str]] = {}  # when to retry, and why

    async def attend(self) -> list[str]:
        """Do what is due, and return what is wrong."""
        days = self._archive.today_and_tomorrow(self._clock.now())
        self._failures = {day: self._failures[day] for day in days if day in self._failures}
        missing, troubles = await self._publish_stored(days)  # before any long solve
        for day in missing:
            if trouble := await self._bid(day):
                troubles.append(f"No bid for {day}: {trouble}")
            else:
                await self._publish_stored(days)
        return troubles

    async def _publish_stored(self, days: tuple[dt.date, ...]) -> tuple[list[dt.date], list[str]]:
        """Publish any change. Return the days that are due and have no file, and the bad files."""
        slots: tuple[Slot, ...] = ()
        missing, troubles = [], []
        for day in days:
            try:
                stored = await asyncio.to_thread(self._archive.schedule, day)
            except (FeederflexError, OSError) as error:
                troubles.append(f"The schedule for {day} cannot be read: {error}")
                continue
            slots += stored
            if not stored and self._late_s(day) >= 0:
                missing.append(day)
        if slots and slots != self._published:
            self._published = slots
            self._publish(slots)
        return missing, troubles

    async def _bid(self, day: dt.date) -> str | None:
        """Try to bid a day, and return why there is still no bid."""
        if self._settings.runner == "timer":
            late = self._late_s(day) >= TIMER_GRACE_S
            return (
                "the timer has not made one. See the log of `feederflex nightly`." if late else None
            )
        retry_s, why = self._failures.get(day, (0.0, ""))
        if why and self._clock.monotonic() < retry_s:
            return why
        try:
            job = await asyncio.to_thread(self._settings.job, day, self._archive, self._network)
            solver = await job.run_in_child()
        except (FeederflexError, OSError) as error:
            self._failures[day] = self._clock.monotonic() + self._settings.retry_s, str(error)
            return str(error)
        log.info("bid for %s written to %s, solved with %s", day, job.out, solver)
        if day == self._archive.day_of(self._clock.now()):
            log.warning("the bid for %s came after its auction; import what was accepted", day)
        return None

    def _late_s(self, day: dt.date) -> float:
        return self._clock.now() - self._settings.due_ts(day, self._archive.timezone)

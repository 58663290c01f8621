"""The nightly job as a task of the controller: bid when it is due, and publish what is in force.

Its only state is the archive. A day is done once its file exists, so a second run changes nothing,
and a run that was missed is due as soon as the controller is back.
"""

import asyncio
import datetime as dt
import logging
from collections.abc import Callable
from pathlib import Path

from controller.dayahead.nightly.archive import Archive, open_archive
from controller.dayahead.nightly.day_bid import day_bid
from controller.settings.network import NetworkSource
from controller.settings.nightly import NightlySettings
from protocol.errors import FeederflexError, InputError
from protocol.messages import Slot
from runtime.clock import Clock

log = logging.getLogger(__name__)

POLL_S = 10.0
TIMER_GRACE_S = 900.0  # How long after `at` a timer's bid may come before the alarm is raised.


async def run_nightly(
    settings: NightlySettings,
    *,
    timezone: str,
    network: NetworkSource,
    state_dir: Path,
    clock: Clock,
    publish: Callable[[tuple[Slot, ...]], None],
    alarm: Callable[[str | None], None],
) -> None:
    """Run until cancelled. `publish` and `alarm` are called when their argument changes."""
    watch = _Watch(settings, open_archive(settings, state_dir, timezone), network, clock, publish)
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
        network: NetworkSource,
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
                stored, kept_aside = await asyncio.to_thread(self._read, day)
            except (FeederflexError, OSError) as error:
                troubles.append(f"The schedule for {day} cannot be read: {error}")
                continue
            troubles += kept_aside
            slots += stored
            if not stored and self._late_s(day) >= 0:
                missing.append(day)
        if slots and slots != self._published:
            self._published = slots
            self._publish(slots)
        return missing, troubles

    def _read(self, day: dt.date) -> tuple[tuple[Slot, ...], list[str]]:
        """A day's schedule, and what was set aside. Accepted volumes outlast their file."""
        archive = self._archive
        try:
            stored = archive.schedule(day)
        except InputError:
            archive.set_aside_damaged(day)
            stored = archive.schedule(day)
        if (troubles := archive.troubles(day)) and not archive.accepted_path(day).exists():
            accepted = (slot for slot in self._published if slot.accepted)
            stored = tuple(s for s in accepted if archive.day_of(s.start_ts) == day) or stored
        return stored, troubles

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
            job = await asyncio.to_thread(
                day_bid, self._settings, day, self._archive, self._network
            )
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

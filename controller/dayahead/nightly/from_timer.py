"""The nightly job from a timer or by hand: work once, publish through the broker, and end."""

import asyncio
import datetime as dt
import logging
import secrets
from collections.abc import Iterator

from controller.dayahead.nightly.archive import Archive
from controller.dayahead.nightly.day_bid import day_bid
from controller.settings.network import NetworkSource
from controller.settings.nightly import NightlySettings
from protocol.errors import FeederflexError
from protocol.messages import Schedule, decode, encode
from protocol.topics import Topics
from runtime.broker import BrokerSettings
from runtime.clock import Clock
from runtime.link import Link
from runtime.process import running

log = logging.getLogger(__name__)

CONFIRM_S = 15.0


def bid_once(
    settings: NightlySettings,
    archive: Archive,
    network: NetworkSource,
    now_ts: float,
    *,
    day: dt.date | None = None,
    force: bool = False,
) -> Iterator[str]:
    """Bid a day, and say what was done. With no day: tomorrow, and today if its run was missed."""
    today, tomorrow = archive.today_and_tomorrow(now_ts)
    for each in {today, tomorrow, day or tomorrow}:
        archive.set_aside_damaged(each)
    if day is None and archive.ruling_path(today) is None:
        try:
            yield _bid(settings, archive, network, today)
            log.warning("The bid for %s came after its auction; import what was accepted.", today)
        except FeederflexError as error:  # Today's gate has closed, and tomorrow's has not.
            log.warning("No bid for today, %s: %s", today, error)
    day = day or tomorrow
    if force or archive.ruling_path(day) is None:
        yield _bid(settings, archive, network, day)
    else:
        yield f"{day}: already done, in {archive.ruling_path(day)}"


def _bid(settings: NightlySettings, archive: Archive, network: NetworkSource, day: dt.date) -> str:
    job = day_bid(settings, day, archive, network)
    return f"{day}: solved with {job.run()}, and written to {job.out}"


def schedule_in_force(archive: Archive, now_ts: float) -> Schedule | None:
    """Today's and tomorrow's slots, dated by their files so that a repeat is the same message."""
    days = archive.today_and_tomorrow(now_ts)
    paths = [path for day in days if (path := archive.ruling_path(day))]
    if not paths:
        return None
    slots = tuple(slot for day in days for slot in archive.schedule(day))
    return Schedule(seq=1, ts=max(path.stat().st_mtime for path in paths), slots=slots)


async def publish_schedule(
    schedule: Schedule,
    broker: BrokerSettings,
    feeder: str,
    clock: Clock,
    timeout_s: float = CONFIRM_S,
) -> None:
    """Publish retained, and wait to hear it back: a broker that refuses a message says nothing."""
    topic, heard = Topics(feeder).bid, asyncio.Event()

    def receive(_topic: str, payload: bytes) -> None:
        echo = decode(payload, Schedule)
        if echo and set(schedule.slots) <= set(echo.slots):
            heard.set()

    # An identifier of its own, or the broker would drop the controller to make room for it.
    client_id = f"{feeder}-nightly-{secrets.token_hex(4)}"
    link = Link(broker, clock, client_id=client_id, subscriptions=[topic], receive=receive)
    link.retain(topic, encode(schedule))
    async with running(link.run()):
        try:
            async with asyncio.timeout(timeout_s):
                await heard.wait()
        except TimeoutError:
            fault = (
                f"the broker did not pass it on. Allow this client to read and write {topic}"
                if link.connected.is_set()
                else "no broker let us in. Check `[broker]`"
            )
            raise FeederflexError(
                f"The schedule is stored but not published: {fault}, and run this again."
            ) from None

"""Time, injected so that the bench and the tests can run the deployed services at any speed."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from typing import Protocol


class Clock(Protocol):
    """Dates come from `now`, which may step. Ages and schedules come from `monotonic`."""

    def now(self) -> float:
        """Seconds since 1970, UTC."""

    def monotonic(self) -> float:
        """Seconds since an arbitrary origin."""

    async def sleep_until(self, monotonic_s: float) -> None:
        """Return once `monotonic()` has reached the given value."""


class WallClock:
    """The system's clocks."""

    def now(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    async def sleep_until(self, monotonic_s: float) -> None:
        await asyncio.sleep(max(0.0, monotonic_s - time.monotonic()))


class ManualClock:
    """A clock that moves only when it is told to. `monotonic()` starts at 0."""

    def __init__(self, start_ts: float = 0.0) -> None:
        self._origin_ts = start_ts
        self._elapsed_s = 0.0
        self._sleepers: dict[asyncio.Future[None], float] = {}

    def now(self) -> float:
        return self._origin_ts + self._elapsed_s

    def monotonic(self) -> float:
        return self._elapsed_s

    async def sleep_until(self, monotonic_s: float) -> None:
        if monotonic_s <= self._elapsed_s:
            await asyncio.sleep(0)
            return
        alarm = asyncio.get_running_loop().create_future()
        self._sleepers[alarm] = monotonic_s
        try:
            await alarm
        finally:
            del self._sleepers[alarm]

    def advance(self, seconds: float) -> None:
        """Let time pass, and wake those who slept until then."""
        self._elapsed_s += seconds
        for alarm, due_s in self._sleepers.items():
            if due_s <= self._elapsed_s and not alarm.done():
                alarm.set_result(None)

    def step(self, seconds: float) -> None:
        """Set the date forward or back, as NTP may, with no time passing."""
        self._origin_ts += seconds


async def ticks(clock: Clock, tick_s: float, first_s: float) -> AsyncIterator[int]:
    """Yield at `first_s + k·tick_s` on the monotonic clock: the number of ticks just skipped.

    Due times come from k, so the schedule does not drift. A tick that cannot start within half
    a period of its time is skipped, so that ticks never bunch after an overrun.
    """
    due = 0
    skipped = 0
    while True:
        await clock.sleep_until(first_s + due * tick_s)
        late_ticks = math.floor((clock.monotonic() - first_s) / tick_s + 0.5) - due
        if late_ticks > 0:
            due += late_ticks
            skipped += late_ticks
        else:
            yield skipped
            due += 1
            skipped = 0

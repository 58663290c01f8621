import asyncio

from rigs.helpers import until
from runtime.clock import ManualClock, ticks
from runtime.process import running


async def test_ticks_keep_their_phase_and_an_overrun_is_skipped_not_bunched():
    clock = ManualClock()
    work_s = iter([0.5, 13.0, 0.5, 0.5])
    seen = []

    async def service():
        async for skipped in ticks(clock, 5.0, first_s=5.0):
            seen.append((clock.monotonic(), skipped))
            clock.advance(next(work_s))

    async with running(service()):
        for count, due_s in enumerate([5, 10, 25, 30], start=1):
            clock.advance(due_s - clock.monotonic())
            await until(lambda count=count: len(seen) == count)
    assert seen == [(5, 0), (10, 0), (25, 2), (30, 0)]


async def test_a_step_of_the_date_wakes_no_sleeper():
    clock = ManualClock(1000.0)
    sleeper = asyncio.create_task(clock.sleep_until(5.0))
    await asyncio.sleep(0)
    clock.step(3600.0)
    await asyncio.sleep(0)
    assert (clock.now(), sleeper.done()) == (4600.0, False)
    clock.advance(5.0)
    await sleeper

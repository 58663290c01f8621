"""How often each profile writes each register in a year, if every day were one synthetic day.

The sun, the prices and the headroom are those of the most curtailed inverter of `ieee37` under
broken cloud. They are replayed to a station and a simulated device of 10 kW, with all controls on.

    python -m benchmarks.gateway.wear [DEVICE...]
"""

import asyncio
import logging
import sys
from collections import Counter
from typing import NamedTuple

from controller.realtime.tick import Tick
from edge.settings import CostSettings
from protocol.sunspec import UNIT_STRIDE
from rigs.bench import ieee37
from rigs.devices import EVERY, made
from rigs.gateway import stationed, units_of
from simulator.inputs.profiles import TICK_S, synthetic_day
from simulator.inputs.trial import prepare
from simulator.runs.runner import Watchers, run_trial

RATING_KW = 10.0
DAY_TICKS = round(86_400 / TICK_S)


class Moment(NamedTuple):
    sun_kw: float
    alpha: float
    beta: float
    headroom_kw: float | None


def day() -> tuple[list[Moment], CostSettings]:
    """Dark and free of prices where the profile does not reach."""
    trial, ticks = prepare(ieee37(), synthetic_day(cloudy=True, seed=7)), []

    def note(tick: Tick) -> None:
        ticks.append(list(zip(tick.telemetry, tick.incentives, strict=True)))

    asyncio.run(run_trial(trial, watchers=Watchers(observers=[note])))
    inverters = range(len(trial.grid.inverters))
    index = max(inverters, key=lambda index: sum(tick[index][1].alpha for tick in ticks))
    scale = RATING_KW / ticks[0][index][0].rating_kva
    moments = [
        Moment(
            scale * told.available_kw,
            price.alpha,
            price.beta,
            price.headroom_kw and scale * price.headroom_kw,
        )
        for told, price in (tick[index] for tick in ticks)
    ]
    night = [Moment(0.0, 0.0, 0.0, None)] * (DAY_TICKS - len(moments))
    return moments + night, CostSettings(a=3 / scale, b=1 / scale)


async def wear(name: str, moments: list[Moment], cost: CostSettings) -> str:
    bank, settings = made(name)
    spent_ticks = 0
    async with stationed(bank, cost=cost, **settings) as rig:
        for rig.sun_kw, alpha, beta, headroom_kw in moments:
            await rig.price(alpha, beta, headroom_kw=headroom_kw)
            rig.requests.clear()
            survey, _, steering = rig.driver.found
            spent_ticks += any(each.spent for each in steering.controls.on.values())
    written = sum((each.written for each in units_of(bank).values()), Counter())
    stored = rig.driver.journal.record.written_ts
    groups: dict[bool, list[str]] = {True: [], False: []}
    cells = {point.cells.start for each in steering.controls.on.values() for point in each.points}
    for cell in sorted(cells):
        if count := written[cell % UNIT_STRIDE]:
            label = survey.name_of(cell) if survey.models else str(cell % UNIT_STRIDE)
            yearly = f"{365 * count:,}" if count > 1 else "once"
            groups[survey.name_of(cell) in stored].append(f"{label}: {yearly}")
    return (
        f"{name}\n  may be stored  {', '.join(groups[True]) or 'none'}\n"
        f"  not stored     {', '.join(groups[False]) or 'none'}\n"
        f"  hours with a budget spent: {spent_ticks * TICK_S / 3600:.1f}"
    )


if __name__ == "__main__":
    replayed = day()
    logging.disable(logging.WARNING)
    for profile in sys.argv[1:] or EVERY:
        print(asyncio.run(wear(profile, *replayed)), flush=True)

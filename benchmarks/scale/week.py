"""A synthetic week over real sockets, with the ledger: memory, tasks and descriptors, day by day.

python -m benchmarks.scale.week [DAYS]
"""

import asyncio
import itertools
import resource
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.common import row
from controller.ledger.recorder import keeping_ledger
from protocol.messages import Slot
from rigs.bench import ieee37
from simulator.inputs.profiles import SYNTHETIC_DAY, TICK_S, Profile, synthetic_day, typical_load
from simulator.inputs.trial import prepare
from simulator.runs.runner import Watchers, run_trial

DAY_TICKS = round(86_400 / TICK_S)


def synthetic_week(days):
    """Nights included, with a bid of each hour's mean."""
    seconds = TICK_S * np.arange(days * DAY_TICKS)
    night = np.zeros(DAY_TICKS // 4)
    pv = np.concatenate(
        [(*night, *synthetic_day(cloudy=True, seed=d).pv, *night) for d in range(days)]
    )
    profile = Profile(SYNTHETIC_DAY.timestamp() + seconds, pv, typical_load(seconds / 3600 % 24))
    hourly_mw = (3.74 * pv - 2.457 * profile.load).reshape(-1, 720).mean(axis=1).tolist()
    hours = zip(profile.ts[::720].tolist(), hourly_mw, strict=True)
    return profile, tuple(Slot(start_ts=ts, end_ts=ts + 3600, quantity_mw=mw) for ts, mw in hours)


async def main(days):
    ticks, started_s = itertools.count(1), time.monotonic()
    trial = prepare(ieee37(), *synthetic_week(days))

    def look():
        if (tick := next(ticks)) % DAY_TICKS == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            row(
                tick // DAY_TICKS,
                f"{pages * resource.getpagesize() / 2**20:.1f}",
                len(asyncio.all_tasks()),
                len(list(Path("/proc/self/fd").iterdir())),
                f"{time.monotonic() - started_s:.0f}",
            )

    row("Day", "Resident MiB", "Tasks", "Descriptors", "Seconds")
    watchers = Watchers(look, companion=keeping_ledger)
    done = await run_trial(trial, "lookahead", "wire", watchers=watchers)
    print(f"Time above 1.05 pu: {done.summary['seconds_above_1_05']:.0f} s")


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]) if sys.argv[1:] else 7))

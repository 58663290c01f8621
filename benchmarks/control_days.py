"""How well each strategy holds the voltage and the bid, on the real days and on synthetic ones.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.control_days
"""

import dataclasses

import numpy as np

from benchmarks.common import DAYS, real_day, row
from protocol.messages import Slot
from rigs.bench import ADVERSITIES, ieee37, run, steps, swing
from simulator.inputs.profiles import synthetic_day


def synthetic_days():
    """Broken cloud over the whole feeder at once, and crossing it in a minute and a half."""
    broken = synthetic_day(cloudy=True, seed=7)
    late = {d.name: np.roll(broken.pv, d.bus // 2) for d in ieee37().inverters}
    hourly_mw = (3.74 * broken.pv - 2.457 * broken.load).reshape(12, -1).mean(axis=1).tolist()
    bid = tuple(
        Slot(start_ts=ts, end_ts=ts + 3600, quantity_mw=mw)
        for ts, mw in zip(broken.ts[::720].tolist(), hourly_mw, strict=True)
    )
    yield "synthetic, broken", (broken, bid)
    yield "synthetic, crossing", (dataclasses.replace(broken, overrides=late), bid)


def strategies(days):
    row("Day", "Strategy", "Peak pu", "pu·s", "s > 1.05", "Curtailed kWh", "of available", "Cost")
    for name, (profile, _) in days.items():
        every = ("none", "ieee1547", "gradient") if name in DAYS else ()
        for strategy in (*every, "lookahead", "optimum"):
            s = run(profile, strategy).summary
            row(
                *(name, strategy, f"{s['v_max_pu']:.4f}", f"{s['overvoltage_pu_s']:.2f}"),
                *(f"{s['seconds_above_1_05']:.0f}", f"{s['curtailed_kwh']:.0f}"),
                *(f"{s['curtailed_kwh'] / s['available_kwh']:.2%}", f"{s['owner_cost']:.3f}"),
            )


def balancing(days):
    row("Day, γ = 30", "Peak pu", "s > 1.05", "Total cost", "optimum's", "Above it")
    for name, (profile, bid) in days.items():
        ours, best = (run(profile, s, bid=bid).summary for s in ("lookahead", "optimum"))
        row(
            *(name, f"{ours['v_max_pu']:.4f}", f"{ours['seconds_above_1_05']:.0f}"),
            *(f"{ours['total_cost']:.1f}", f"{best['total_cost']:.1f}"),
            f"{ours['total_cost'] / best['total_cost'] - 1:.1%}",
        )


def adversities(days):
    row("Overvoltage left", *(f"{d}, γ = {g}" for d in DAYS for g in (0, 30)), "Swing")
    before = {day: run(days[day][0], "none").summary["overvoltage_pu_s"] for day in DAYS}
    for name, scenario in ADVERSITIES.items():
        left = [
            run(days[day][0], bid=bid, **scenario).summary["overvoltage_pu_s"] / before[day]
            for day in DAYS
            for bid in ((), days[day][1])
        ]
        steady = run(steps((20, 0.3, 0.4), (100, 0.9, 0.4)), **scenario)
        row(name, *(f"{share:.2%}" for share in left), f"{swing(steady):.1%}")


if __name__ == "__main__":
    all_days = {**{day: real_day(day) for day in DAYS}, **dict(synthetic_days())}
    for table in (strategies, balancing, adversities):
        table(all_days)
        print()

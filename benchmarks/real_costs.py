"""Control where a curtailed MWh costs its owner about 80, on both real days.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.real_costs
"""

import itertools

from benchmarks.common import DAYS, real_data, real_day, row
from benchmarks.real_feeders import ten_minute_excess_pu
from rigs.bench import TARIFFS, run, steps, swing
from rigs.feeders import midday
from simulator.inputs.scenario import Imperfections

if __name__ == "__main__":
    row(
        "c",
        "Vars",
        "Response, s",
        *(f"{day}: s > 1.05, pu·s, curtailed (optimum)" for day in DAYS),
        "Swing",
    )
    days = [real_day(day)[0] for day in DAYS]
    for (name, owners), var_share in itertools.product(TARIFFS.items(), (0.44, 1.0)):
        prompt = Imperfections(var_share=var_share)
        best = [run(day, "optimum", owners=owners, plant=prompt).curtailed_share for day in days]
        for response_s in (0.0, 10.0):
            scenario = {
                "owners": owners,
                "plant": Imperfections(var_share=var_share, response_s=response_s),
            }
            cells = []
            for day, least in zip(days, best, strict=True):
                done = run(day, **scenario)
                s = done.summary
                cells.append(
                    f"{s['seconds_above_1_05']:.0f}, {s['overvoltage_pu_s']:.2f}, "
                    f"{done.curtailed_share:.2%} ({least:.2%})"
                )
            steady = run(steps((20, 0.3, 0.4), (100, 0.9, 0.4)), **scenario)
            row(name, var_share, f"{response_s:g}", *cells, f"{swing(steady):.1%}")
    row("European LV: c", "Outside, s", "Curtailed (optimum)", "10-minute mean", "Alarms")
    for name, owners in TARIFFS.items():
        done, best = (
            midday(real_data(), "European LV", strategy, owners=owners)
            for strategy in ("lookahead", "optimum")
        )
        row(
            *(name, f"{done.summary['seconds_outside_limits']:.0f}"),
            f"{done.curtailed_share:.2%} ({best.curtailed_share:.2%})",
            *(f"{ten_minute_excess_pu(done):+.4f}", done.summary["alarms"]),
        )

"""What 1 MW and 2 MWh over four nodes of `ieee37` do on the real cloudy day, with its bid.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.batteries
"""

from benchmarks.common import real_day, row
from edge.settings import CostSettings
from rigs.bench import TARIFFS, run
from simulator.inputs.scenario import AddedBattery, Owners

PLACES = ((10, 20, 28, 34), (4, 13, 26, 35), (29, 31, 33, 36), (3, 11, 22, 30))
SETTLEMENT = {"balancing": "settlement", "surplus_price": 40.0, "shortfall_price": 160.0}
COSTS = {
    "The paper's, `track`": {},
    "The same, a stored MWh worth 0.1": {
        "owners": Owners(battery=CostSettings(a=0.3, energy_value=0.1))
    },
    "c = 80, `track`": {"owners": TARIFFS["80"]},
    "c = 80, `settlement`": {"owners": TARIFFS["80"], "control": SETTLEMENT},
}
KEYS = ("imbalance_kwh", "curtailed_kwh")

if __name__ == "__main__":
    profile, bid = real_day("cloudy")
    row("Costs", "Nodes", "Imbalance kWh", "Curtailed kWh", "s > 1.05", "State of charge")
    for name, scenario in COSTS.items():
        without = run(profile, bid=bid, **scenario).summary
        row(name, "none", *(f"{without[key]:.0f}" for key in (*KEYS, "seconds_above_1_05")), "")
        for buses in PLACES:
            batteries = tuple(AddedBattery(bus=bus, power_mw=0.25, energy_mwh=0.5) for bus in buses)
            done = run(profile, bid=bid, batteries=batteries, **scenario)
            s = done.summary
            row(
                name,
                ", ".join(map(str, buses)),
                *(f"{s[key]:.0f} ({s[key] / without[key] - 1:+.0%})" for key in KEYS),
                f"{s['seconds_above_1_05']:.0f}",
                f"{done.soc.min():.1%} to {done.soc.max():.1%}",
            )

"""`lookahead`, untuned, on other networks with PV added: 10:00 to 11:00 of the real cloudy day.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.other_networks
"""

import logging
import warnings

from benchmarks.common import real_data, real_day, row
from controller.grid.from_pandapower.file import read_network
from controller.grid.network import build_grid
from rigs.bench import run
from rigs.networks import RISE_PU, STOCK, with_pv

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    day, _ = real_day("cloudy")
    hour = day.between(day.ts[0] + 4 * 3600, day.ts[0] + 5 * 3600)
    nets = {name: make() for name, make in STOCK.items() if name != "ieee37"}
    nets |= {path.stem: read_network(path) for path in sorted(real_data().glob("networks/*"))}
    row(
        "Network",
        "Inverters",
        "pu·s without",
        "with",
        "Removed",
        "Loading without",
        "with",
        "Ticks > 102 %",
    )
    for name, net in nets.items():
        grid = build_grid(with_pv(net, RISE_PU.get(name, 0.14)))
        runs = [run(hour, strategy, grid=grid) for strategy in ("none", "lookahead")]
        before, after = (done.summary["overvoltage_pu_s"] for done in runs)
        row(
            *(
                name,
                len(grid.inverters),
                f"{before:.1f}",
                f"{after:.2f}",
                f"{1 - after / before:.2%}",
            ),
            *(f"{done.loading_max.max():.0%}" for done in runs),
            f"{(runs[1].loading_max > 1.02).mean():.1%}",
        )

"""Three-phase feeders with OpenDSS as the plant, through two real hours of broken cloud.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.real_feeders
"""

import numpy as np

from benchmarks.common import real_data, row
from rigs.feeders import FEEDERS, SENSOR_ALARMS, midday
from simulator.inputs.scenario import Owners


def ten_minute_excess_pu(done):
    """How far the worst customer's mean over any ten minutes is beyond a limit, at most."""
    grid, window = done.trial.grid, 120
    sums = np.cumsum(np.vstack([0 * done.v_pu[:1], done.v_pu]), axis=0, dtype=float)
    means_pu, ports = (sums[window:] - sums[:-window]) / window, grid.inverter_nodes
    return np.maximum(means_pu - grid.v_max_pu[ports], grid.v_min_pu[ports] - means_pu).max()


def show(name, label, done):
    s = done.summary
    blamed = sum(s["alarms"].get(kind, 0) for kind in SENSOR_ALARMS) / s["ticks"]
    row(
        *(name, label, f"{s['seconds_outside_limits']:,.0f}"),
        *(f"{s['curtailed_kwh'] / s['available_kwh']:.2%}", s["tap_steps"], f"{blamed:.1%}"),
        *(f"{ten_minute_excess_pu(done):+.4f}", f"{s['loading_max']:.0%}", s["alarms"]),
    )


if __name__ == "__main__":
    row(
        "Feeder",
        "Control",
        "Outside, s",
        "Curtailed",
        "Tap steps",
        "Sensor alarms",
        "10-minute mean",
        "Loading",
        "Alarms",
    )
    for name in FEEDERS:
        for strategy in ("none", "ieee1547", "fixed-cap", "lookahead", "optimum"):
            show(name, strategy, midday(real_data(), name, strategy))
        half = midday(real_data(), name, owners=Owners(steered_share=0.5))
        show(name, "half steered", half)
        if half.regulators:
            show(name, "taps commanded", midday(real_data(), name, control={"taps": "command"}))

"""The published OpenDSS feeders, with PV added, for tests and benchmarks on real data."""

import functools

from controller.grid.network import load_grid
from controller.settings.network import Changes
from rigs.bench import run
from simulator.inputs.profile_file import read_profile
from simulator.inputs.scenario import Imperfections

FEEDERS = {
    "European LV": ("LVTestCase/Master.dss", 7.0, (0.9, 1.1)),
    "IEEE 123": ("123Bus/IEEE123Master.dss", 1.5, (0.95, 1.05)),
    "IEEE 37": ("37Bus/ieee37.dss", 1.5, (0.95, 1.05)),
}
CIRCUITS = {**FEEDERS, "EPRI circuit 5": ("ckt5/Master_ckt5.dss", 1.5, (0.95, 1.07))}
SENSOR_ALARMS = ("voltage_absurd", "voltage_stuck", "voltage_at_odds", "power_absurd")


@functools.cache
def feeder(real_data, name):
    master, ratio, limits = CIRCUITS[name]
    return load_grid(real_data / "opendss" / master, Changes(add_pv=ratio, voltage_limits=limits))


def midday(real_data, name, strategy="lookahead", **scenario):
    """Two real hours of broken cloud, with vars up to 44 % of the rating."""
    file = "midday_homes.csv" if name == "European LV" else "midday.csv"
    scenario.setdefault("plant", Imperfections(var_share=0.44))
    profile = read_profile(real_data / "profiles" / file)
    return run(profile, strategy, grid=feeder(real_data, name), **scenario)

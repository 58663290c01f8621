"""A day that is bid, run and settled, for tests and benchmarks."""

import asyncio
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from msgspec.structs import replace

from controller.dayahead import desk
from controller.dayahead.bidfile import to_slots
from controller.ledger.settlement import settle
from controller.ledger.store import LEDGER_FILE
from edge.settings import CostSettings
from rigs.bench import ieee37
from simulator.inputs.profiles import TICK_S, Profile, clear_sky, typical_load
from simulator.inputs.scenario import REAL_MONEY, AddedBattery
from simulator.inputs.trial import prepare
from simulator.runs.ledger import open_ledger
from simulator.runs.runner import Watchers, run_trial

BATTERIES = tuple(AddedBattery(bus=bus, power_mw=0.25, energy_mwh=0.5) for bus in (10, 20, 28, 34))
WEAR = 10.0  # for each MWh that is stored and given back
# The bid keeps to the 10 to 90 % of the charge that the gateways do.
PLANNED = {"battery_mw": 1.0, "battery_mwh": 2.0, "battery_reserve": 0.2, "battery_wear": WEAR}


def settled_day(prices, start, hours, *, batteries):
    """The planned and the settled earnings on `ieee37`, less wear, under a synthetic sun that is
    as forecast. Stored energy that is missing at the end is bought at the day's highest price."""
    grid, start = ieee37(), pd.Timestamp(start, tz="UTC")
    ts = start.timestamp() + np.arange(0, 3600 * hours, TICK_S)
    hour = ts % 86_400 / 3600
    profile = Profile(ts, 0.9 * clear_sky(hour), typical_load(hour), label="synthetic day")
    capacity_mw = float(grid.pv_rating_mva.sum())
    forecast = {
        "start": pd.date_range(start, periods=hours, freq="h"),
        "pv_mw": capacity_mw * profile.pv.reshape(hours, -1).mean(axis=1),
        "load_mw": grid.load_mva.real.sum() * profile.load.reshape(hours, -1).mean(axis=1),
    }
    bid = desk.bid(
        prices=prices,
        forecast=pd.DataFrame(forecast),
        capacity_mw=capacity_mw,
        sigma=0.0,
        network="ieee37",
        **(PLANNED if batteries else {}),
    )
    owners = replace(REAL_MONEY.owners, battery=CostSettings(wear=WEAR / 2))
    scenario = replace(REAL_MONEY, owners=owners, batteries=BATTERIES * batteries)
    trial = prepare(grid, profile, to_slots(bid), scenario)
    with tempfile.TemporaryDirectory() as folder, open_ledger(trial, Path(folder)) as ledger:
        done = asyncio.run(run_trial(trial, watchers=Watchers(observers=[ledger.observe])))
        ledger.publish()
        summary = settle(Path(folder, LEDGER_FILE), start.date()).summary
    earned = summary["revenue"] - summary["imbalance_cost"]
    if batteries:
        stores = trial.grid.pv_rating_mva == 0
        earned -= WEAR / 2 * np.abs(done.power_mva.real[:, stores]).sum() * TICK_S / 3600
        missing_mwh = 0.5 * (0.5 - done.soc[-1]).sum()
        earned -= max(missing_mwh, 0.0) * bid["clearing_price"].max()
    return -bid["worst_case_cost"].sum(), earned


def battery_gains(prices, start, hours=24):
    """What batteries add to the plan, and to the settlement with the market."""
    without, with_them = (settled_day(prices, start, hours, batteries=b) for b in (False, True))
    return np.subtract(with_them, without)

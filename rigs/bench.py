"""Short runs on the bench, for tests and benchmarks."""

import asyncio
import functools

import numpy as np

from controller.grid.network import load_grid
from controller.settings.control import ControlSettings
from edge.settings import CostSettings
from protocol.messages import Slot
from simulator.inputs.profiles import SYNTHETIC_DAY, TICK_S, Profile, synthetic_day
from simulator.inputs.scenario import Imperfections, Owners, Scenario
from simulator.inputs.trial import prepare
from simulator.runs.runner import Watchers, run_trial

NOON_TS = SYNTHETIC_DAY.timestamp() + 12 * 3600
ADVERSITIES = {
    "unlike owners": {"owners": Owners(spread=5, linear_share=0.3)},
    "owners of real size": {"owners": Owners(pv=CostSettings(a=300, b=100, c=40))},
    "impedances too low": {"plant": Imperfections(model_impedance=0.7)},
    "impedances too high": {"plant": Imperfections(model_impedance=1.3)},
    "noise": {"plant": Imperfections(meter_noise=0.001)},
    "late set-points": {"plant": Imperfections(delay_ticks=2)},
    "a fifth ignore prices": {"owners": Owners(ignoring_share=0.2)},
}
TARIFFS = {
    "80": Owners(pv=CostSettings(c=80)),
    "40 to 160": Owners(pv=CostSettings(c=80), c_spread=2),
}


@functools.cache
def ieee37():
    return load_grid("ieee37")


def steps(*parts):
    """A profile from noon, of (ticks, pv, load) in turn."""
    ticks, pv, load = np.transpose(parts)
    ticks = ticks.astype(int)
    ts = NOON_TS + TICK_S * np.arange(ticks.sum())
    return Profile(ts, pv.repeat(ticks), load.repeat(ticks), label="synthetic steps")


def broken_cloud(minutes=30):
    return synthetic_day(cloudy=True, seed=1).between(NOON_TS, NOON_TS + 60 * minutes)


def flat_bid(quantity_mw, length_s=86_400, **prices):
    return (Slot(start_ts=NOON_TS, end_ts=NOON_TS + length_s, quantity_mw=quantity_mw, **prices),)


def run(
    profile,
    strategy="lookahead",
    *,
    grid=None,
    bid=(),
    transport="direct",
    control=None,
    **scenario,
):
    """The finished run. `run.decided` holds the controller's scored ticks."""
    settings = Scenario(control=ControlSettings(**(control or {})), **scenario)
    trial = prepare(grid or ieee37(), profile, bid, settings)
    decided = []
    keep = [decided.append] * (trial.ticks * len(trial.grid.inverters) < 100_000)
    done = asyncio.run(run_trial(trial, strategy, transport, watchers=Watchers(observers=keep)))
    done.decided = decided
    return done


def swing(done, ticks=30):
    """The widest range of any inverter's p or q in the last ticks, as a share of its rating."""
    last = done.power_mva[-ticks:] / done.trial.grid.rating_mva
    return max(np.ptp(last.real, axis=0).max(), np.ptp(last.imag, axis=0).max())

"""Seeded short scenarios that mix the bench's faults, and what must hold after each."""

import asyncio
import copy
import datetime as dt
import functools
import random
from pathlib import Path
from typing import get_args

import numpy as np
import pandapower
from msgspec.structs import replace

from controller.grid.network import build_grid, load_grid
from controller.ledger.settlement import settle
from controller.settings.control import ControlSettings
from protocol.messages import Slot
from rigs.bench import TARIFFS
from rigs.networks import STOCK, with_pv
from simulator.inputs.profiles import TICK_S, Profile, synthetic_day
from simulator.inputs.scenario import (
    AddedBattery,
    Fault,
    FaultKind,
    Imperfections,
    Owners,
    Scenario,
)
from simulator.inputs.trial import prepare
from simulator.runs.ledger import open_ledger
from simulator.runs.results import SLACK_PU, TICK_H
from simulator.runs.runner import Watchers, run_trial

FEEDERS = ("ieee37", "european-lv", "cigre_mv", "regulated")
SEEDS = range(1000, 2000)  # Lower ones are for trying changes out.
RECOVERY_TICKS = 12
WATCHED_TICKS = 12  # after those


@functools.cache
def feeder(name):
    return build_grid(with_pv(STOCK[name]())) if name in STOCK else load_grid(name)


@functools.cache
def shifted(name, shift_pu, folder):
    """A file of that feeder with another voltage at its source, as after a tap step upstream."""
    if name == "regulated":
        path = folder / f"{name}{shift_pu}.dss"
        circuit = feeder(name).net.files[0].read_text()
        path.write_text(f"{circuit}\nEdit Vsource.source pu={1 + shift_pu}\n")
    else:
        net, path = copy.deepcopy(feeder(name).net), folder / f"{name}{shift_pu}.json"
        net.ext_grid["vm_pu"] += shift_pu
        pandapower.to_json(net, str(path))
    return path


def bad_day(seed, folder):
    """The trial, and the first tick after its last fault. Clouds pass until then."""
    draw, name = random.Random(seed), FEEDERS[seed % len(FEEDERS)]
    grid, day = feeder(name), synthetic_day(cloudy=draw.random() < 0.6, seed=seed)
    first = draw.randrange(3 * 720, 9 * 720)
    faults, end = [], 0
    for kind in draw.sample(get_args(FaultKind), draw.randint(1, 4)):
        at, ticks = draw.randint(2, 30), draw.randint(1, 30)
        sizes = {"clock_step": (-3600, -20, 20, 3600), "voltage_offset": (-0.05, -0.01, 0.01, 0.05)}
        shift_pu = draw.choice((-0.015, 0.015))
        faults.append(
            Fault(
                kind=kind,
                at=dt.datetime.fromtimestamp(day.ts[first + at], dt.UTC).time(),
                duration_s=ticks * TICK_S,
                share=draw.choice((0.1, 0.3, 0.6, 1.0)),
                size=draw.choice(sizes.get(kind, (0.0,))),
                network=shifted(name, shift_pu, folder) if kind == "network" else None,
            )
        )
        end = max(end, at + ticks)
    rows = first + np.arange(end + RECOVERY_TICKS + WATCHED_TICKS)
    held = np.minimum(rows, first + end)
    profile = Profile(day.ts[rows], day.pv[held], day.load[held], label=day.label)
    slot = Slot(
        start_ts=day.ts[0],
        end_ts=day.ts[-1],
        quantity_mw=draw.uniform(0.1, 0.7) * float(grid.rating_mva.sum()),
        surplus_price=40.0,
        shortfall_price=160.0,
    )
    stores = name == "ieee37" and draw.random() < 0.5
    scenario = Scenario(
        seed=seed,
        control=ControlSettings(balancing=draw.choice(("track", "settlement"))),
        owners=draw.choice((Owners(), Owners(spread=5), *TARIFFS.values())),
        plant=Imperfections(var_share=draw.choice((0.44, 1.0)), response_s=draw.choice((0, 10))),
        batteries=tuple(
            AddedBattery(bus=b, power_mw=0.25, energy_mwh=0.5) for b in (10, 30) * stores
        ),
        faults=tuple(faults),
    )
    if draw.random() < 0.3:
        cap_mw = draw.uniform(0.2, 0.5) * float(grid.rating_mva.sum())
        scenario = replace(scenario, control=replace(scenario.control, export_cap_mw=cap_mw))
    return prepare(grid, profile, (slot,) * (draw.random() < 0.6), scenario), end


def complaints(seed, folder):
    """What did not hold on that day."""
    trial, end = bad_day(seed, folder)
    with open_ledger(trial, folder) as ledger:
        done = asyncio.run(run_trial(trial, watchers=Watchers(observers=[ledger.observe])))
        ledger.publish()
    found = []
    if (outside_pu := done.outside_pu[end + RECOVERY_TICKS :].max()) > SLACK_PU:
        found.append(f"voltage is {outside_pu:.4f} pu outside its limits")

    cap_mw = trial.scenario.control.export_cap_mw
    if (
        cap_mw
        and (over_mw := done.export_mw[end + RECOVERY_TICKS :].max() - cap_mw) > 0.05 * cap_mw
    ):
        found.append(f"export is {over_mw / cap_mw:.0%} over its cap")

    # Until a meter is known to be frozen, the ledger books what it repeats.
    metered_mw = done.export_mw.copy()
    for fault in trial.scenario.faults:
        if fault.kind == "meter_stuck":
            first = trial.tick_at(fault.at, fault.kind)
            metered_mw[first : first + round(fault.duration_s / TICK_S)] = metered_mw[first]
    day = settle(Path(folder, "ledger.sqlite"))
    accounts = {"export": (day.summary, "export_kwh", metered_mw)}
    owners = day.owners.set_index("device")
    for device, power_mva in zip(trial.grid.inverters, done.power_mva.T, strict=True):
        accounts[device.name] = (owners.loc[device.name], "net_kwh", power_mva.real)
    stepped = any(fault.kind == "clock_step" for fault in trial.scenario.faults)
    for name, (booked, key, true_mw) in accounts.items():
        # A step of the date lengthens the ledger's day, and shows as a gap too.
        excess_s = booked["metered_s"] + booked["gap_s"] - trial.ticks * TICK_S
        if (
            booked["metered_s"] > trial.ticks * TICK_S
            or excess_s < -1e-3
            or (excess_s > 1e-3 and not stepped)
        ):
            found.append(f"{name}: metered time and gaps are {excess_s:+g} s off")
        # The booked energy must be that of as many of the plant's ticks as were metered.
        ticks_kwh = np.sort(1e3 * TICK_H * true_mw.astype(float))
        metered = round(booked["metered_s"] / TICK_S)
        least, most = ticks_kwh[:metered].sum(), ticks_kwh[len(ticks_kwh) - metered :].sum()
        slack_kwh = 1e-5 * np.abs(ticks_kwh).sum() + 1e-6
        if not least - slack_kwh <= booked[key] <= most + slack_kwh:
            found.append(f"{name}: {booked[key]:.4f} kWh is not in {least:.4f} to {most:.4f}")
    return found

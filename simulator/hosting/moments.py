"""A profile of any length, cut down to the few steady states that decide how much PV fits."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Flags, Floats
from controller.grid.flow.measurements import sizes
from controller.grid.flow.powerflow import no_load_flow
from controller.grid.flow.sensitivities import spread, voltage_change, whole_legs
from controller.grid.network import Grid
from protocol.errors import InputError
from simulator.inputs.columns import Columns
from simulator.inputs.profiles import TICK_S, Profile

BANDS = 16  # of the sun, equally wide
LOAD_WEIGHTS = (0.0, 0.25, 1.0, 4.0)  # against the sun; the less PV, the more the load matters
HOLD_TICKS = 16
SETTLED_TICKS = 4  # More than one, so that a control that swings is seen to.
LONGEST_DELAY_S = 300.0


@dataclass(frozen=True)
class OperatingPoints:
    """The mean of each band of sun, which stands for its time, and the hardest rows, for none.

    They come in the order of a morning, which leaves each regulator at the top of its band.
    """

    profile: Profile  # with a row for each tick, in which each moment stays for a while
    settled: Flags  # the ticks that count: the last few of each moment
    weights: Floats  # the time that each of those stands for


def moments_of(profile: Profile, grid: Grid) -> OperatingPoints:
    """`grid` has the added PV, in any amount."""
    if not profile.pv.any():
        raise InputError(f"{profile.label}: `pv` is 0 throughout. Give a profile with some sun.")
    table = np.column_stack([profile.pv, profile.load, *profile.overrides.values()])
    lasts_s = np.gradient(profile.ts) if len(table) > 1 else np.ones(1)
    band = np.ceil(BANDS * profile.pv / profile.pv.max())
    members = [band == each for each in np.unique(band)]
    hardest = _hardest_rows(profile, grid)
    means = [np.average(table[rows], axis=0, weights=lasts_s[rows]) for rows in members]
    rows = np.vstack([means, table[hardest]])
    weights = np.array([lasts_s[each].sum() for each in members] + [0.0] * len(hardest))

    order, hold = np.argsort(rows[:, 0], kind="stable"), _hold_ticks(grid)
    pv, load, *others = rows[order].repeat(hold, axis=0).T
    held = dataclasses.replace(
        profile,
        ts=profile.ts[0] + TICK_S * np.arange(len(pv)),
        pv=pv,
        load=load,
        overrides=dict(zip(profile.overrides, others, strict=True)),
    )
    settled = np.arange(len(pv)) % hold >= hold - SETTLED_TICKS
    return OperatingPoints(held, settled, weights[order].repeat(SETTLED_TICKS))


def _hold_ticks(grid: Grid) -> int:
    """Time for the control to come to rest, and for one regulator to answer another."""
    delays_s = [changer.band.delay_s for changer in grid.model.tap_changers if changer.band]
    return HOLD_TICKS + math.ceil(2 * min(max(delays_s, default=0.0), LONGEST_DELAY_S) / TICK_S)


def _hardest_rows(profile: Profile, grid: Grid) -> list[int]:
    """Those with much sun and little load."""
    columns, load = Columns(grid, profile, load_noise=0.0, seed=0), profile.load
    rows, sunlit = set(), np.flatnonzero(profile.pv).tolist()
    if profile.overrides:
        nominal_mw = np.abs(grid.contents.loads.nominal_mva.real)
        load = np.array([(columns.load_share(row) * nominal_mw).sum() for row in range(len(load))])
        load /= nominal_mw.sum()
        rows.add(_first_to_overvolt(profile, grid, columns, sunlit))
    rows |= {sunlit[np.argmax((profile.pv - each * load)[sunlit])] for each in LOAD_WEIGHTS}
    return sorted(rows)


def _first_to_overvolt(profile: Profile, grid: Grid, columns: Columns, rows: list[int]) -> int:
    """Where each load goes its own way, their sum does not tell. The linear model does."""
    circuit, limited = grid.circuit, grid.bus_nodes
    flow, every_port = no_load_flow(circuit), whole_legs(np.arange(len(grid.load_mva), dtype="u4"))
    room_pu = (grid.v_max_pu - sizes(grid.model.voltages, flow.v, flow.ratio))[limited]

    def room_used(row: int) -> float:
        others_mva = grid.fixed_mva - grid.loads_at(columns.load_share(row))
        pv_mva = profile.pv[row] * grid.unsteered_sun_mva
        spread(grid.legs, columns.available_mw(row).astype(complex), pv_mva)
        others_pu, pv_pu = (
            voltage_change(circuit, flow, every_port, mva)[limited] for mva in (others_mva, pv_mva)
        )
        return float((pv_pu / np.maximum(room_pu - others_pu, 1e-3)).max())

    return max(rows, key=room_used)

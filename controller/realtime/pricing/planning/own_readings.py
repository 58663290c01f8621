"""Obeying a reading that is not believed, at the inverter that reports it and at no other.

If the reading is true, the limit holds. If it is a lie, the liar alone pays for it.
"""

import numpy as np

from controller.grid.flow.powerflow import magnitude
from controller.jit import kernel, kernel_in_place
from controller.realtime.pricing.planning.duals import (
    PricingProblem,
    priced_rows,
    row_prices,
    scratch,
)
from controller.realtime.pricing.planning.response import NOTICEABLE, planned_change, predict

NEW_EFFECTS = 16  # worked out in one tick, at the cost of a solve each
ROOM_PU = 0.01  # Vars are rewarded for a low reading only while all others have this much room.
LEAST_PRICE, HALVINGS = 1e-6, 30


@kernel
def obey_own_readings(problem: PricingProblem, ports: int) -> bool:
    """Set each owner's `own_price` for the plan that there is. Says whether any has changed."""
    limits, fleet, owners = problem.limits, problem.fleet, problem.owners
    wanted = False
    for i in range(len(fleet)):
        wanted |= owners[i].recent.own_price != 0 or _excess_pu(problem, i) != 0
    if not wanted:
        return False
    crowded = False
    for r in range(ports):
        row = limits.rows[r]
        crowded |= row.reach != 0 and row.predicted > row.high - ROOM_PU
    common, unknowns = scratch(problem)
    rows, duals = priced_rows(problem, 0, len(limits.rows))
    row_prices(problem, rows, duals, common, unknowns)

    effects, budget = np.empty_like(common), NEW_EFFECTS
    for i in range(len(fleet)):
        owner, inverter = owners[i], fleet[i]
        if owner.scratch.own_effect == 0 and _excess_pu(problem, i) != 0 and budget:
            row_prices(
                problem, np.full(1, np.int64(inverter.own_port)), np.ones(1), effects, unknowns
            )
            owner.scratch.own_effect, budget = effects[i], budget - 1
        if inverter.own_pu > 0 or (inverter.own_pu < 0 and not crowded):
            owner.recent.own_price = _own_price(problem, i, common[i])
        else:
            owner.recent.own_price = 0j
    return True


@kernel_in_place
def _excess_pu(problem: PricingProblem, i: int) -> float:
    """How far the plan leaves an inverter's own reading above its bounds, or below if negative."""
    inverter = problem.fleet[i]
    row = problem.limits.rows[inverter.own_port]
    reading_pu = row.predicted + inverter.own_pu
    if inverter.own_pu > 0:
        return float(max(reading_pu - row.high, 0.0))
    return float(min(reading_pu - row.low, 0.0)) if inverter.own_pu < 0 else 0.0


@kernel
def _own_price(problem: PricingProblem, i: int, common: complex) -> complex:
    """The least price along its own R + jX that brings the reading back, or does all it can."""
    owner, inverter, limits = problem.owners[i], problem.fleet[i], problem.limits
    row, effect = limits.rows[inverter.own_port], owner.scratch.own_effect
    if effect == 0:
        return 0j
    sign = 1.0 if inverter.own_pu > 0 else -1.0
    room_pu = sign * ((row.high if sign > 0 else row.low) - row.predicted - inverter.own_pu)
    unit, planned = sign * effect * (1.0 / magnitude(effect)), owner.recent.plan_mva
    now = planned_change(owner, inverter)

    def rise_pu(price: float) -> float:
        owner.recent.plan_mva = predict(owner, inverter, common + price * unit)
        move = planned_change(owner, inverter) - now
        owner.recent.plan_mva = planned
        return float(sign * (effect.real * move.real + effect.imag * move.imag))

    most = limits.max_charge if sign > 0 else limits.max_reward
    room_pu = max(room_pu, rise_pu(most) + NOTICEABLE * inverter.rating_mva * magnitude(effect))
    if rise_pu(0.0) <= room_pu:
        return 0j
    low, high = LEAST_PRICE, most
    for _ in range(HALVINGS):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if rise_pu(middle) <= room_pu else (middle, high)
    return complex(high * unit)

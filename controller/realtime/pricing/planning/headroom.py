"""How far each output may rise before the next tick. No price can foresee a jump in sun."""

import math

import numpy as np

from controller.arrays import Floats
from controller.grid.flow.elimination import dot
from controller.grid.flow.sensitivities import moved, respond
from controller.jit import kernel
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.pricing.planning.duals import PricingProblem, scratch
from controller.realtime.pricing.planning.limits import (
    BALANCE,
    Limits,
    RowLayout,
    broken,
    row_change,
)
from controller.realtime.pricing.planning.linearisation import read
from controller.realtime.pricing.planning.plan import planned_move
from controller.realtime.pricing.planning.response import NOTICEABLE


@kernel
def headroom(problem: PricingProblem, layout: RowLayout, estimate: Estimate) -> Floats:
    """Each output may rise to its plan, and then by its share of what is left.

    What is left is the largest common share of their unused rating that the uncurtailed
    PV could all take at once, if the sun jumped, with every row still within its limit.

    While a limit is broken, PV is held to its plan even where that is a fall. So the limit does not
    wait for the price to find an owner's threshold. PV whose threshold is still being felt for is
    held in the same way.
    """
    limits, fleet, owners = problem.limits, problem.fleet, problem.owners
    room_mw = np.zeros(len(fleet))
    rises, unknowns = scratch(problem)
    for i in range(len(fleet)):
        inverter, planned_mw = fleet[i], owners[i].recent.plan_mva.real
        uncurtailed = planned_mw >= inverter.p_max_mw - NOTICEABLE * inverter.rating_mva
        if (
            inverter.is_pv
            and inverter.controls_p
            and uncurtailed
            and owners[i].recent.own_price.real <= 0
        ):
            room_mw[i] = max(0.0, inverter.rating_mva - planned_mw)
        rises[i] = room_mw[i]
    respond(problem.slopes, rises, unknowns)

    share = 1.0
    for r in range(len(limits.rows) + BALANCE):
        row, change = limits.rows[r], row_change(limits, r, unknowns)
        if row.reach != 0 and abs(change) > row.tolerance:
            left = row.limit_high - row.predicted if change > 0 else row.predicted - row.limit_low
            left -= max(0.0, row.ahead if change > 0 else -row.ahead)
            if left > -row.margin or change * limits.duals[r] > 0:
                share = min(share, max(0.0, left + row.allowance) / abs(change))
    if len(estimate.currents):
        planned, risen = planned_move(problem, estimate.flow), moved(estimate.flow, unknowns)
        for b in range(len(estimate.currents)):
            row = limits.rows[len(estimate.v_pu) + b]
            if row.reach != 0:
                current = estimate.currents[b] + read(layout, row, planned, estimate.flow)
                share = min(share, _to_the_rating(current, read(layout, row, risen, estimate.flow)))

    cuts, binds = broken(limits, 0.0), _binds(limits)
    for i in range(len(fleet)):
        rise_mw = owners[i].recent.plan_mva.real + share * room_mw[i] - fleet[i].p_mw
        threshold_unknown = (
            binds and owners[i].recent.c_least > 0 and not owners[i].cost.threshold_known
        )
        if not (fleet[i].is_pv and (cuts or threshold_unknown)):
            rise_mw = max(rise_mw, 0.0)
        owners[i].recent.ceiling_mw = fleet[i].p_mw + rise_mw
        room_mw[i] = rise_mw if fleet[i].controls_p else math.nan
    return room_mw


@kernel
def _binds(limits: Limits) -> bool:
    for r in range(len(limits.rows) + BALANCE):
        if limits.duals[r] > limits.rows[r].reserve_dual:
            return True
    return False


@kernel
def _to_the_rating(current: complex, change: complex) -> float:
    """The share of a change that takes a current to 1, in whatever direction."""
    along, square, left = dot(current, change), dot(change, change), 1.0 - dot(current, current)
    if left < 0 or square == 0:  # Its row has had its say.
        return 1.0
    return (math.sqrt(along * along + square * left) - along) / square

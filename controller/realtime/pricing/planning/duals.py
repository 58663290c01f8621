"""The paper's price iteration, run to convergence against a model instead of against the feeder.

It is accelerated proximal ascent on the duals, started from the last tick's. An iteration costs
two solves with the Jacobian and one step for each owner, so it is linear in the feeder's size.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Indices, Integers, Records
from controller.grid.flow.sensitivities import Slopes, carry_back, respond
from controller.jit import kernel, kernel_in_place
from controller.realtime.pricing.planning.limits import Limits, add_row, row_change
from controller.realtime.pricing.planning.linearisation import group_count
from controller.realtime.pricing.planning.response import planned_change, predict

ROUND_ITERATIONS = 30  # between two choices of the rows to work on
STEP_GROWTH = 1.5


class PricingProblem(NamedTuple):
    """All that is needed to predict the feeder's answer to a set of duals."""

    slopes: Slopes
    limits: Limits
    neighbour_rows: Indices
    fleet: Records
    owners: Records


@kernel
def dual_step(dual: float, value: float, step: float, row: np.record) -> float:
    """One proximal step: up if the value is above the row's bounds, down if it is below."""
    upper = dual + step * (value - row.high)
    upper = max(upper, min(upper + step * row.reserve, row.reserve_dual))
    lower = dual + step * (value - row.low)
    moved = (max(upper, 0.0) + min(lower, 0.0)) / (1.0 + step * row.compliance)
    return float(min(max(moved, row.dual_min), row.dual_max))


@kernel
def scratch(problem: PricingProblem) -> tuple[Complexes, Complexes]:
    """Room for a price at each inverter, and for the power flow's unknowns."""
    nodes = len(problem.slopes.jacobian.diagonal)
    return np.empty(len(problem.fleet), dtype=np.complex128), np.empty(nodes, dtype=np.complex128)


@kernel_in_place
def row_prices(
    problem: PricingProblem, rows: Integers, duals: Floats, prices: Complexes, unknowns: Complexes
) -> None:
    """Fill `prices` with the α + jβ that these rows' duals put on each inverter."""
    unknowns[:] = 0.0
    for i in range(len(rows)):
        add_row(problem.limits, rows[i], duals[i], unknowns)
    carry_back(problem.slopes, unknowns, prices)


@kernel_in_place
def _respond(
    problem: PricingProblem, rows: Integers, duals: Floats, prices: Complexes, unknowns: Complexes
) -> None:
    """Plan each owner's step under these duals. `unknowns` gets the power flow's change."""
    fleet, owners, changes = problem.fleet, problem.owners, prices
    row_prices(problem, rows, duals, prices, unknowns)
    for i in range(len(fleet)):
        owner, inverter = owners[i], fleet[i]
        owner.recent.plan_mva = predict(owner, inverter, prices[i] + owner.recent.own_price)
        changes[i] = planned_change(owner, inverter)
    respond(problem.slopes, changes, unknowns)


@kernel
def pick(values: Floats, rows: Integers) -> Floats:
    """`values[rows]`, which numba takes seconds longer to compile."""
    picked = np.empty(len(rows))
    for i in range(len(rows)):
        picked[i] = values[rows[i]]
    return picked


@kernel
def priced_rows(problem: PricingProblem, first: int, last: int) -> tuple[Integers, Floats]:
    """Those of a range that have a dual, and their duals."""
    rows, count = np.empty(last - first, dtype=np.int64), 0
    for r in range(first, last):
        if problem.limits.duals[r] != 0:
            rows[count] = r
            count += 1
    return rows[:count], pick(problem.limits.duals, rows[:count])


@kernel
def _working_rows(problem: PricingProblem) -> Integers:
    """The rows that have a dual, and those that are predicted to break a bound.

    Neighbouring voltages are nearly the same row, and a crowd of them would make each one's step
    tiny. So a voltage row joins only if no neighbour is further out of bounds.
    """
    rows = problem.limits.rows
    excess = np.zeros(len(rows))
    for r in range(len(rows)):
        if rows[r].dual_min < rows[r].dual_max:
            outside = max(rows[r].predicted - rows[r].high, rows[r].low - rows[r].predicted)
            cramped = rows[r].predicted - rows[r].high + rows[r].reserve
            if outside > rows[r].tolerance:
                excess[r] = 1.0 + outside  # A limit goes before any reserve.
            elif cramped > rows[r].tolerance:
                excess[r] = cramped
    outdone = np.zeros(len(rows), dtype=np.bool_)
    for pair in range(len(problem.neighbour_rows)):
        one, other = problem.neighbour_rows[pair, 0], problem.neighbour_rows[pair, 1]
        outdone[one if excess[one] <= excess[other] else other] = True
    working, count = np.empty(len(rows), dtype=np.int64), 0
    for r in range(len(rows)):
        if problem.limits.duals[r] != 0 or (excess[r] > 0 and not outdone[r]):
            working[count] = r
            count += 1
    return working[:count]


@kernel
def _curvatures(
    problem: PricingProblem, working: Integers, prices: Complexes, unknowns: Complexes
) -> Floats:
    """For each working row, a bound on how fast the dual function bends along it.

    It is a weighted row sum of |A|·diag(slopes)·|A|ᵀ. Signs agree within a group of rows and one of
    inverters, so that takes a few solves for each group, and no matrix.
    """
    rows, fleet, owners = problem.limits.rows, problem.fleet, problem.owners
    weights, pressed = np.empty(len(working)), np.zeros_like(prices)
    for group in range(group_count(rows)):
        for i in range(len(working)):
            weights[i] = 1.0 / rows[working[i]].reach if rows[working[i]].group == group else 0.0
        row_prices(problem, working, weights, prices, unknowns)
        for i in range(len(fleet)):
            pressed[i] += complex(abs(prices[i].real), abs(prices[i].imag))
    curvature = np.zeros(len(working))
    for part in range(2 * group_count(fleet)):
        for i in range(len(fleet)):
            by_p, by_q = (
                owners[i].scratch.damped_slope_p * pressed[i].real,
                owners[i].scratch.damped_slope_q * pressed[i].imag,
            )
            prices[i] = (by_q * 1j if part % 2 else by_p) * (fleet[i].group == part // 2)
        respond(problem.slopes, prices, unknowns)
        for i in range(len(working)):
            curvature[i] += abs(
                row_change(problem.limits, working[i], unknowns) * rows[working[i]].reach
            )
    mean_slope = 0.0
    for i in range(len(fleet)):
        mean_slope += min(owners[i].scratch.damped_slope_p, owners[i].scratch.damped_slope_q) / len(
            fleet
        )
    for i in range(len(working)):
        curvature[i] = max(curvature[i], rows[working[i]].reach ** 2 * mean_slope / len(fleet))
    return curvature


@kernel
def _ascend(
    problem: PricingProblem,
    working: Integers,
    prices: Complexes,
    unknowns: Complexes,
    stride: float,
) -> tuple[int, float]:
    """One round on the working rows. Gives the iterations that it took, and the stride after it.

    A stride of 1 is safe when every owner is free to move. Owners on their bounds flatten the
    dual function, so the stride grows for as long as the bend that is met allows.
    """
    limits, count = problem.limits, len(working)
    curvature = _curvatures(problem, working, prices, unknowns)
    duals, trial = pick(limits.duals, working), pick(limits.duals, working)
    last_trial, values = pick(limits.duals, working), np.zeros(count)
    momentum = 0.0
    for iteration in range(ROUND_ITERATIONS):
        _respond(problem, working, trial, prices, unknowns)
        moved, bent, settled = 0.0, 0.0, True
        for i in range(count):
            row = limits.rows[working[i]]
            value = row.value + row_change(limits, working[i], unknowns)
            moved += curvature[i] * (trial[i] - last_trial[i]) ** 2
            bent += (value - values[i]) ** 2 / curvature[i]
            values[i], last_trial[i] = value, trial[i]
            safe = dual_step(trial[i], value, 1.0 / curvature[i], row)
            settled &= abs(safe - trial[i]) * (curvature[i] + row.compliance) <= row.tolerance
        if settled:
            for i in range(count):
                row = limits.rows[working[i]]
                limits.duals[working[i]] = dual_step(trial[i], values[i], 1.0 / curvature[i], row)
            return iteration, stride
        if moved > 0:
            stride = min(stride * STEP_GROWTH, math.sqrt(moved / bent) if bent > 0 else 1e9)

        agreement = 0.0
        for i in range(count):
            row = limits.rows[working[i]]
            stepped = dual_step(trial[i], values[i], stride / curvature[i], row)
            agreement += curvature[i] * (stepped - trial[i]) * (stepped - duals[i])
            trial[i], duals[i] = stepped - duals[i], stepped
        momentum = momentum + 1.0 if agreement >= 0 else 0.0
        for i in range(count):
            trial[i] = duals[i] + trial[i] * momentum / (momentum + 3.0)
    for i in range(count):
        limits.duals[working[i]] = duals[i]
    return ROUND_ITERATIONS, stride


@kernel
def solve_duals(problem: PricingProblem, max_iterations: int) -> int:
    """Find the duals, each owner's plan and each row's predicted value. Gives the iterations."""
    limits = problem.limits
    prices, unknowns = scratch(problem)
    for r in range(len(limits.rows)):
        limits.rows[r].predicted = limits.rows[r].value
    working = _working_rows(problem)
    spent, stride, taken = 0, 1.0, -1
    while True:
        _respond(problem, working, pick(limits.duals, working), prices, unknowns)
        for r in range(len(limits.rows)):
            limits.rows[r].predicted = limits.rows[r].value + row_change(limits, r, unknowns)
        working = _working_rows(problem)
        if taken == 0 or spent + ROUND_ITERATIONS > max_iterations or len(working) == 0:
            return spent
        taken, stride = _ascend(problem, working, prices, unknowns, stride)
        spent += taken + 3  # the evaluations around a round cost as much as iterations

"""One plan for the next tick: the duals that hold every limit, turned into prices and headroom."""

import math

import numpy as np

from controller.arrays import Complexes, Records
from controller.grid.flow.circuit import Flow
from controller.grid.flow.measurements import direction
from controller.grid.flow.powerflow import magnitude
from controller.grid.flow.sensitivities import moved, respond
from controller.jit import kernel, kernel_in_place
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.pricing.balancing import Balance
from controller.realtime.pricing.planning.duals import (
    ROUND_ITERATIONS,
    PricingProblem,
    priced_rows,
    row_prices,
    scratch,
    solve_duals,
)
from controller.realtime.pricing.planning.limits import BALANCE, RowLayout, broken, row_change
from controller.realtime.pricing.planning.linearisation import group_count, linearise_limits, read
from controller.realtime.pricing.planning.own_readings import obey_own_readings
from controller.realtime.pricing.planning.response import (
    has_tariff,
    planned_change,
    saturating_price,
    set_damping,
)

# The share of the worst-case curvature that is used as damping. Over a half is stable.
DAMPING = 0.6
STIFFNESS = 0.1  # the least that a move by the whole rating costs, as a share of the price
STIFFENING, STIFFENING_TICKS = 1.15, 50  # Damping grows so in each calm tick, up to 1,000 times.
CAUTION = 10.0  # times the share that is planned to be curtailed: the chance taken that all is
RESERVE_SHARE = 0.02  # of the mean threshold of the owners on a tariff
REVISIONS = 3  # of a plan, for currents that it turns and for inverters' own readings
FAR_AWAY = 10.0  # An inverter that sees less than this part of a limit's price is of no use to it.


@kernel
def plan(
    problem: PricingProblem,
    layout: RowLayout,
    sources: Records,
    estimate: Estimate,
    balance: Balance,
    max_iterations: int,
    rise: float,
) -> int:
    """Leave the duals in `problem.limits` and the steps in `problem.owners`. Gives the iterations.

    `rise` is the jump in sun to make room for, as a share of the rating.
    """
    most_reward = useful_price(problem.owners, problem.fleet)
    linearise_limits(
        problem.limits, layout, sources, problem.slopes, estimate, balance, most_reward
    )
    _set_var_anchor(problem)
    _reserve(problem, len(estimate.v_pu), rise)
    spent = 0
    for revision in range(REVISIONS + 1):
        level = _price_level(problem)
        _damp(problem, len(estimate.v_pu), len(estimate.loading), level)
        spent += solve_duals(problem, max(max_iterations - spent, max_iterations // 3))
        if revision == REVISIONS:
            break
        obeyed = obey_own_readings(problem, len(estimate.v_pu))
        stiff = spent + ROUND_ITERATIONS > max_iterations and _price_level(problem) > 2.0 * level
        guarded = revision == 0 and _allow_for_unknown_thresholds(problem, len(estimate.v_pu))
        if not (_tighten_current_bounds(problem, layout, estimate) or obeyed or stiff or guarded):
            break
    return spent


@kernel
def useful_price(owners: Records, fleet: Records) -> float:
    return FAR_AWAY * saturating_price(owners, fleet)


@kernel_in_place
def _set_var_anchor(problem: PricingProblem) -> None:
    """While all is calm, a plan for vars starts mostly from the last one and not from the reading.

    Late set-points would otherwise keep up as many rival sequences of plans as they are late.
    """
    upset = broken(problem.limits, 2.0)
    for i in range(len(problem.owners)):
        owner, q_mvar = problem.owners[i], problem.fleet[i].q_mvar
        if upset or math.isnan(owner.recent.ceiling_mw):
            owner.recent.calm_ticks = 0
        kept = 1.0 - 1.0 / _stiffening(owner)
        owner.scratch.from_mvar = q_mvar + kept * (owner.recent.plan_mva.imag - q_mvar)


@kernel
def _stiffening(owner: np.record) -> float:
    return float(STIFFENING ** float(min(owner.recent.calm_ticks, STIFFENING_TICKS)))


@kernel
def _reserve(problem: PricingProblem, ports: int, rise: float) -> None:
    """Where owners are on a tariff, have vars make room for a rise in sun before it comes.

    That room is worth a small part of what a curtailed MWh is, so it curtails nobody.
    """
    rises, unknowns = scratch(problem)
    worth, count = 0.0, 0
    for i in range(len(rises)):
        inverter, rises[i] = problem.fleet[i], 0j
        if inverter.sunny and inverter.controls_p and inverter.p_max_mw > 0:
            unused_mw = max(inverter.rating_mva - inverter.p_max_mw, 0.0)
            rises[i] = min(rise * inverter.rating_mva, unused_mw)
            if has_tariff(
                problem.owners[i], inverter.rating_mva / problem.owners[i].cost.slope_q
            ):  # its last var
                worth, count = worth + problem.owners[i].cost.c_down, count + 1
    if count:
        respond(problem.slopes, rises, unknowns)
    for r in range(ports):
        row = problem.limits.rows[r]
        row.reserve = max(row_change(problem.limits, r, unknowns), 0.0) if count else 0.0
        row.reserve_dual = RESERVE_SHARE * worth / max(count, 1) * row.dual_per_price


@kernel
def planned_move(problem: PricingProblem, flow: Flow) -> Complexes:
    """How each node's voltage moves if the owners follow the plan."""
    changes, unknowns = scratch(problem)
    for i in range(len(changes)):
        changes[i] = planned_change(problem.owners[i], problem.fleet[i])
    respond(problem.slopes, changes, unknowns)
    return moved(flow, unknowns)


@kernel
def _tighten_current_bounds(problem: PricingProblem, layout: RowLayout, estimate: Estimate) -> bool:
    """A row sees only the part of a change that lies along the current, and vars may lie across.

    So where the planned current is too large all the same, the row's bounds close in by that part.
    """
    if len(estimate.currents) == 0:
        return False
    move, ports, narrowed = planned_move(problem, estimate.flow), len(estimate.v_pu), False
    for b in range(len(estimate.currents)):
        row, now = problem.limits.rows[ports + b], estimate.currents[b]
        planned = direction(now) * (now + read(layout, row, move, estimate.flow))
        if row.reach != 0 and magnitude(planned) > row.limit_high - row.margin / 2:
            room = math.sqrt(max((row.limit_high - row.margin) ** 2 - planned.imag**2, 0.0))
            narrowed |= room < row.high - row.tolerance
            row.high = min(row.high, room)
            row.low = -row.high
    return narrowed


@kernel
def _allow_for_unknown_thresholds(problem: PricingProblem, ports: int) -> bool:
    """An owner whose tariff is still being felt for may curtail all where a part was planned.

    That raises the voltage of the other phases, so their bounds close in by as much. What an
    owner gives up only to make room for vars does not count.
    """
    fleet, narrowed = problem.fleet, False
    falls, unknowns = scratch(problem)
    for group in range(group_count(fleet)):
        threshold_unknown = False
        for i in range(len(fleet)):
            owner, p_mw = problem.owners[i], problem.owners[i].recent.plan_mva.real
            falls[i] = 0j
            if (
                fleet[i].group == group
                and owner.recent.c_least > 0
                and not owner.cost.threshold_known
                and p_mw > 0
            ):
                circle_mw = math.sqrt(
                    max(fleet[i].rating_mva ** 2 - owner.recent.plan_mva.imag**2, 0.0)
                )
                most_mw = max(min(fleet[i].p_max_mw, circle_mw), p_mw)
                chance = min(CAUTION * (1.0 - p_mw / most_mw), 1.0)
                falls[i], threshold_unknown = -chance * p_mw, threshold_unknown or chance > 0
        if threshold_unknown:
            respond(problem.slopes, falls, unknowns)
            for r in range(ports):
                row, rise_pu = problem.limits.rows[r], row_change(problem.limits, r, unknowns)
                if row.reach != 0 and rise_pu > row.tolerance:
                    row.high = max(row.high - rise_pu, row.low)
                    narrowed |= row.predicted > row.high
    return narrowed


@kernel
def _price_level(problem: PricingProblem) -> float:
    """The mean size of the prices that the limits' duals now make."""
    prices, unknowns = scratch(problem)
    rows, duals = priced_rows(problem, 0, len(problem.limits.rows) + BALANCE)
    row_prices(problem, rows, duals, prices, unknowns)
    level = 0.0
    for i in range(len(prices)):
        level += magnitude(prices[i]) / len(prices)
    return level


@kernel
def _damp(problem: PricingProblem, ports: int, branches: int, price_level: float) -> None:
    """Charge for moving, by the curvature that the linear model leaves out.

    Losses and loadings are quadratic in the flows. At a high price their gradients alone would
    throw q from one bound to the other each tick. Damping stops that and moves no fixed point.

    An owner on a tariff goes from all to nothing within a sliver of the price, and no iteration
    finds that sliver in time. So it is damped until its whole range spans a part of the price.
    While all is calm that part grows, so that neighbours stop trading a burden for next to no gain.
    Other owners come to rest without that, and would only lag behind a slowly moving sun.
    """
    limits, fleet = problem.limits, problem.fleet
    balance = limits.rows[BALANCE]
    uncurtailed_mw = balance.value
    for i in range(len(fleet)):
        uncurtailed_mw += fleet[i].p_max_mw - fleet[i].p_mw
    shortfall_mw = balance.low - uncurtailed_mw
    coming = min(shortfall_mw / balance.compliance, -balance.dual_min) if shortfall_mw > 0 else 0.0
    balancing_price = max(abs(limits.duals[BALANCE]), coming)

    overloads, bend = priced_rows(problem, ports, ports + branches)
    for i in range(len(overloads)):
        bend[i] = abs(bend[i]) * limits.rows[overloads[i]].reach
    by_loading, unknowns = scratch(problem)
    by_loading[:] = 0.0
    if len(overloads):
        row_prices(problem, overloads, bend, by_loading, unknowns)

    for i in range(len(fleet)):
        port = fleet[i].first_port
        # The losses' Hessian is 2R, and a voltage row's reach bounds the sum of R's row.
        for_losses = DAMPING * 2.0 * balancing_price * abs(limits.rows[port].reach)
        owner = problem.owners[i]
        for_losses_q = for_losses * _stiffening(owner)
        least = STIFFNESS * price_level / max(fleet[i].rating_mva, 1e-9)
        if has_tariff(owner, fleet[i].rating_mva / owner.cost.slope_p):
            least *= _stiffening(owner)
        for_p = max(least - for_losses - 1.0 / owner.cost.slope_p, 0.0)
        for_q = max(
            least - for_losses_q - 1.0 / owner.cost.slope_q, DAMPING * magnitude(by_loading[i])
        )
        owner.scratch.damping_for_losses = complex(for_losses, for_losses_q)
        set_damping(owner, for_losses + for_p, for_losses_q + for_q)


@kernel
def published_prices(problem: PricingProblem) -> tuple[Complexes, Complexes]:
    """Each inverter's α + jβ for the limits and for balancing.

    Balancing carries the loss factors, μ·∂y/∂p and μ·∂y/∂q. The damping is priced in at the
    planned step, so that the owner, who knows nothing of it, chooses that very step.
    """
    limits, fleet = problem.limits, problem.fleet
    prices, unknowns = scratch(problem)
    for_limits = np.empty(len(fleet), dtype=np.complex128)
    for_balancing = np.empty_like(for_limits)

    rows, duals = priced_rows(problem, 0, len(limits.rows) + BALANCE)
    row_prices(problem, rows, duals, prices, unknowns)
    for i in range(len(fleet)):
        owner = problem.owners[i]
        move = owner.recent.plan_mva - complex(fleet[i].p_mw, owner.scratch.from_mvar)
        losses = owner.scratch.damping_for_losses
        for_balancing[i] = complex(losses.real * move.real, losses.imag * move.imag)
        damping = complex(owner.scratch.damping_p * move.real, owner.scratch.damping_q * move.imag)
        price = prices[i] + owner.recent.own_price + damping - for_balancing[i]
        charge, reward = max(price.real, price.imag), -min(price.real, price.imag)
        for_limits[i] = price * (
            1 / max(1.0, charge / limits.max_charge, reward / limits.max_reward)
        )

    rows, duals = priced_rows(problem, len(limits.rows) + BALANCE, len(limits.rows))
    row_prices(problem, rows, duals, prices, unknowns)
    for i in range(len(fleet)):
        for_balancing[i] += prices[i]
    return for_limits, for_balancing

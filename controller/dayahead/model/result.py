"""Solving a day's problems: the rows of its bid, and its orders."""

import logging
from typing import NamedTuple

import msgspec
import numpy as np

from controller.arrays import Floats
from controller.dayahead.model.curves import DayCurves, make_orders, offer_floor
from controller.dayahead.model.one_order import make_order, planned_sale_mw
from controller.dayahead.model.problem import SlotProblem
from controller.dayahead.model.programme import optimise
from controller.dayahead.model.solver import find_solver
from controller.settings.bid import BidSettings
from controller.tables.times import iso

log = logging.getLogger(__name__)

# A slot is far from its forecast if it misses all three of these shares.
FAR_OF_SLOT, FAR_OF_PEAK, FAR_OF_CAPACITY = 0.5, 0.25, 0.005


class Result(NamedTuple):
    rows: list[dict[str, float]]
    orders: DayCurves
    solver: str


def solve(problems: list[SlotProblem], settings: BidSettings, *, capped: bool) -> Result:
    """With `capped`, the rivals' curves are an exchange's own, and run up to its price cap."""
    solver = find_solver(settings.solver, settings.time_limit_s)
    decisions = optimise(problems, settings, solver)
    sales_mw = [planned_sale_mw(*slot, settings) for slot in zip(problems, decisions, strict=True)]
    plan_mw = np.array([decision.discharge_mw for decision in decisions])
    strategic_mw = None if problems[0].market is None else np.array(sales_mw)
    orders = whole = make_orders(problems, plan_mw, settings, strategic_mw)
    if settings.battery_blocks:  # The bid's one order a slot includes the battery all the same.
        in_curves = msgspec.structs.replace(settings, battery_blocks=False)
        whole = make_orders(problems, plan_mw, in_curves, strategic_mw)
    rows = []
    for problem, decision, sale_mw, curve in zip(
        problems, decisions, sales_mw, whole.curves, strict=True
    ):
        cap = problem.market.highest_price if problem.market and capped else None
        order = make_order(problem, sale_mw, curve, decision.discharge_mw, settings, cap)
        wear = settings.battery_wear * max(decision.discharge_mw, 0.0) * problem.hours
        rows.append(
            {
                "quantity_mw": order.quantity_mw,
                "limit_price": order.limit_price,
                "clearing_price": problem.price_for(sale_mw),
                "worst_case_cost": problem.cost(sale_mw, decision.discharge_mw) + wear,
                "surplus_price": problem.surplus_price,
                "shortfall_price": problem.shortfall_price,
                "battery_mw": decision.discharge_mw,
                "stored_mwh": decision.stored_mwh,
            }
        )
    return Result(rows, orders, solver.name)


def warn_if_far(
    result: Result, problems: list[SlotProblem], pv_mw: Floats, settings: BidSettings
) -> None:
    """Say where the bid counts on much more or much less PV than the forecast, and why."""
    positions_mw = np.array([row["quantity_mw"] - row["battery_mw"] for row in result.rows])
    counted_mw = positions_mw - [problem.position_range_mw[0] for problem in problems]
    apart_mw = np.abs(counted_mw - pv_mw)
    least_mw = max(FAR_OF_PEAK * pv_mw.max(), FAR_OF_CAPACITY * settings.capacity_mw)
    far = apart_mw > np.maximum(FAR_OF_SLOT * pv_mw, max(least_mw, settings.lot_mw))
    if far.any():
        worst = int(np.argmax(apart_mw * far))
        log.warning(
            "The bid is far from the forecast in %d of %d slots. At %s it counts on %.3g MW of "
            "PV, where %.3g MW is forecast, because %s.",
            far.sum(),
            len(far),
            iso(problems[worst].start_ts),
            round(counted_mw[worst], 5) + 0.0,
            pv_mw[worst],
            _cause(problems[worst], result.rows[worst]["quantity_mw"], settings),
        )


def _cause(problem: SlotProblem, sale_mw: float, settings: BidSettings) -> str:
    if problem.price < offer_floor(settings):
        return f"the expected price of {problem.price:g} is below the floor"
    if any(abs(sale_mw - limit_mw) <= settings.lot_mw for limit_mw in settings.line_range_mw):
        return "that is the limit of export or import"
    best_mw = problem.best_position_mw(np.array(problem.price_for(sale_mw)))
    if problem.market and sale_mw < best_mw - problem.battery_mw - settings.lot_mw:
        return "selling more would lower the price"
    samples_mw = problem.samples_mw - problem.position_range_mw[0]
    return (
        f"of its samples, which run from {samples_mw.min():.3g} to "
        f"{samples_mw.max():.3g} MW. Check their source, and --risk"
    )

"""From the solver's answer to the bid's one order a slot, confirmed by clearing again."""

import math
from typing import NamedTuple

import numpy as np

from controller.dayahead.market import Market
from controller.dayahead.model.curves import DEFAULT_PRICE_CAP, OrderCurve, offer_floor
from controller.dayahead.model.problem import SlotProblem, round_down, round_up
from controller.dayahead.model.programme import Decision
from controller.dayahead.model.solver import SolverError
from controller.settings.bid import BidSettings
from controller.tables.times import iso

SOLVER_NOISE_MW = 1e-5


class MarketOrder(NamedTuple):
    quantity_mw: float  # net; positive sells
    limit_price: float


def planned_sale_mw(problem: SlotProblem, decision: Decision, settings: BidSettings) -> float:
    """A decision's sale in whole lots. Raise SolverError if the market would differ."""
    _check_decision(problem, decision)
    return _in_lots(problem, decision, settings.lot_mw)


def make_order(
    problem: SlotProblem,
    quantity_mw: float,
    curve: OrderCurve,
    discharge_mw: float,
    settings: BidSettings,
    exchange_cap: float | None,
) -> MarketOrder:
    """The one order that best stands for a slot's curve, given the sale planned for it."""
    price, floor = problem.price_for(quantity_mw), offer_floor(settings)
    near_floor = floor - settings.price_margin <= price <= floor
    if problem.market is None and near_floor and discharge_mw == 0 and curve.at(floor) > 0:
        # The offer lapses by itself if the price does come in lower, and earns if it does not.
        # It then trades a little above the floor, so that is the price to size it for.
        return MarketOrder(curve.at(floor + settings.price_margin / 4), floor)
    if problem.market is None and problem.surplus_price == problem.shortfall_price:
        quantity_mw = curve.at(price)  # Every sale costs the same, so the solver's is arbitrary.
    if quantity_mw < 0:
        limit_price = _purchase_limit(curve, quantity_mw, price, settings, exchange_cap)
    elif problem.market is not None and settings.floor is None:
        limit_price = round_down(price, settings.price_tick)  # as in the paper
    elif quantity_mw > 0 and discharge_mw > 0:
        limit_price = min(_half_traded(curve, quantity_mw), round_down(price, settings.price_tick))
    else:
        limit_price = floor
    order = MarketOrder(quantity_mw, limit_price)
    if problem.market is not None and quantity_mw != 0:
        accepted_mw, cleared_price = clear_order(problem.market, order)
        if abs(accepted_mw - quantity_mw) > 1e-6 or abs(cleared_price - price) > 1e-3:
            raise _refuted(
                problem,
                f"{quantity_mw:g} MW should clear at {price:g}, but {accepted_mw:g} MW clears at "
                f"{cleared_price:g}",
            )
    return order


def clear_order(market: Market, order: MarketOrder) -> tuple[float, float]:
    """The accepted quantity and the price, by merit order. We go first in a tie."""
    quantity_mw, limit_price = order
    low, high = market.with_order(quantity_mw, limit_price).price_range(0.0)
    if quantity_mw > 0:
        return min(quantity_mw, max(0.0, market.most_sold_mw(limit_price))), high
    return max(quantity_mw, min(0.0, market.least_sold_mw(limit_price))), low


def _check_decision(problem: SlotProblem, decision: Decision) -> None:
    """The solver's sale must be within reach, at a price that the merit order gives it."""
    sale_mw, price = decision.sale_mw, decision.price
    noise_mw = _noise_mw(sale_mw)
    low_mw, high_mw = problem.sale_range_mw
    if not low_mw - noise_mw <= sale_mw <= high_mw + noise_mw:
        raise _refuted(problem, f"the solver's {sale_mw:g} MW is out of reach")
    if problem.blocks is not None:
        lowest = problem.blocks.price_range(sale_mw + noise_mw)[0]
        highest = problem.blocks.price_range(sale_mw - noise_mw)[1]
        if not lowest - 1e-3 <= price <= highest + 1e-3:
            raise _refuted(
                problem,
                f"the solver has {sale_mw:g} MW at {price:g}, but it clears at "
                f"{problem.blocks.price_for(sale_mw):g}",
            )


def _in_lots(problem: SlotProblem, decision: Decision, lot_mw: float) -> float:
    """The cheaper of the neighbouring whole lots, within the limits if one of them is."""
    # A sale at the end of a step must not slip onto the next one by the solver's rounding.
    edges_mw = np.concatenate([problem.steps.low_mw, problem.steps.high_mw])
    nearby = edges_mw[np.abs(edges_mw - decision.sale_mw) <= _noise_mw(decision.sale_mw)]
    candidates = {
        rounded(float(sale_mw), lot_mw)
        for sale_mw in (nearby if len(nearby) else [decision.sale_mw])
        for rounded in (round_down, round_up)
    }

    def rank(sale_mw: float) -> tuple[float, ...]:
        position_mw = sale_mw - decision.discharge_mw
        return (
            round(_excess(sale_mw, *problem.sale_range_mw), 9),
            round(_excess(position_mw, *problem.position_range_mw), 5),
            round(problem.cost(sale_mw, decision.discharge_mw), 9),
            abs(sale_mw),
        )

    return min(sorted(candidates), key=rank)


def _purchase_limit(
    curve: OrderCurve,
    quantity_mw: float,
    price: float,
    settings: BidSettings,
    exchange_cap: float | None,
) -> float:
    """Load that PV could serve is bought only while that is cheaper, and the rest at the cap."""
    tick = settings.price_tick
    cap = round_up(max(exchange_cap or DEFAULT_PRICE_CAP, price), tick)
    if settings.price_cap is not None:
        cap = round_down(settings.price_cap, tick)
    pays_up_to = round_down(_half_traded(curve, quantity_mw) - tick, tick)
    return min(cap, max(pays_up_to, round_up(price, tick)))


def _half_traded(curve: OrderCurve, quantity_mw: float) -> float:
    """The price at which the curve passes half of a quantity. It is infinite if it never does."""
    return float(np.append(curve.price, np.inf)[np.searchsorted(curve.mw, quantity_mw / 2)])


def _noise_mw(sale_mw: float) -> float:
    return SOLVER_NOISE_MW + 1e-7 * math.fabs(sale_mw)  # CBC reports eight digits.


def _excess(value: float, low: float, high: float) -> float:
    return max(low - value, value - high, 0.0)


def _refuted(problem: SlotProblem, finding: str) -> SolverError:
    return SolverError(
        f"Clearing {iso(problem.start_ts)} again does not confirm the bid: {finding}. "
        "So there is no bid. Try another --solver or --formulation."
    )

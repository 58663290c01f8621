"""Orders as curves: for each slot, the best net sale at whatever price comes.

A curve is the slot's problem solved at each rung of a ladder of prices, with the imbalance prices
that would follow from that rung. A battery keeps to its plan, within its limit prices, or
else trades it whole as a pair of linked blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Floats
from controller.dayahead.model.battery import limit_prices
from controller.dayahead.model.problem import SlotProblem, round_down, round_up
from controller.dayahead.model.risk import best_share
from controller.settings.bid import FINEST_STEP, FleetSettings

DEFAULT_PRICE_CAP = 4000.0
# The best sale changes fastest at low prices, and with a premium all the way up to zero.
_PREMIUM_SHARES = np.append([0.99, 0.975], np.linspace(0.0, 1.0, 21))
_RUNGS = np.outer(10.0 ** np.arange(-1, 6), [1, 1.5, 2, 3, 5, 7]).ravel()


class OrderCurve(NamedTuple):
    """From each price up to the next, the net sale. Neither ever falls."""

    price: Floats
    mw: Floats

    def at(self, price: float) -> float:
        return float(self.mw[self.price[1:].searchsorted(price, "right")])


@dataclass(frozen=True)
class DayCurves:
    """A day's curves, and the battery's part in them."""

    curves: list[OrderCurve]
    discharge_mw: Floats  # as planned; negative charges
    battery_limit: Floats  # the least price at which it discharges, or the most at which it charges
    linked: bool  # whether the battery is in a pair of linked blocks, and not in the curves

    def sold_mw(self, prices: Floats) -> Floats:
        sold_mw = np.array([curve.at(p) for curve, p in zip(self.curves, prices, strict=True)])
        return sold_mw + self.battery_mw(prices) if self.linked else sold_mw

    def battery_mw(self, prices: Floats) -> Floats:
        if self.linked:
            return self.discharge_mw * bool(self.discharge_mw @ (prices - self.battery_limit) >= 0)
        return _accepted_mw(self.discharge_mw, self.battery_limit, prices)

    def rows(self) -> Iterator[tuple[int, str, float, float]]:
        """Slot, kind of order, price and net sale."""
        for slot, curve in enumerate(self.curves):
            for price, mw in zip(*curve, strict=True):
                yield slot, "curve", price, mw
        for kind, sign in (("charge", -1), ("discharge", 1)) if self.linked else ():
            for slot in np.flatnonzero(sign * self.discharge_mw > 0).tolist():
                yield slot, kind, self.battery_limit[slot], self.discharge_mw[slot]


def offer_floor(settings: FleetSettings) -> float:
    """The least price at which to sell PV: the user's, or else what curtailing would cost."""
    floor = -settings.premium if settings.floor is None else settings.floor
    return round_up(max(floor, settings.lowest_price), settings.price_tick)


def make_orders(
    problems: Sequence[SlotProblem],
    discharge_mw: Floats,
    settings: FleetSettings,
    strategic_mw: Floats | None = None,
) -> DayCurves:
    """The curves around a plan for the battery.

    A price maker's curves pass through `strategic_mw`, its best sales at the prices they bring.
    """
    sales_mw = np.zeros(len(problems)) if strategic_mw is None else strategic_mw
    expected = np.array([p.price_for(mw) for p, mw in zip(problems, sales_mw, strict=True)])
    limit = limit_prices(expected, discharge_mw, settings)
    blocks_mw = np.zeros(len(problems))
    if settings.battery_blocks:
        lot_mw = settings.lot_mw
        blocks_mw = np.sign(discharge_mw) * round_down(np.abs(discharge_mw), lot_mw) + 0.0
        discharge_mw = np.zeros(len(problems))
    ladder, knots = _ladders(expected, discharge_mw, limit, settings)
    own = ladder == knots[:, :1]  # the rung that the expected price stands on
    prices = np.where(own, expected[:, None], ladder)
    battery_mw = _accepted_mw(discharge_mw[:, None], limit[:, None], prices)
    mw = _best_sales_mw(problems, prices, battery_mw, blocks_mw[:, None], settings)

    # The curve must rise, and it is the expected price at which it must be exact.
    taken_mw = mw[np.arange(len(mw)), own.argmax(axis=1)][:, None]
    pinned_mw = taken_mw if strategic_mw is None else (strategic_mw - blocks_mw)[:, None]
    if settings.battery_blocks:  # Without the battery, all that is left is to hold back.
        pinned_mw = np.clip(pinned_mw, np.minimum(taken_mw, 0.0), np.maximum(taken_mw, 0.0))
    higher_mw = np.maximum(mw - np.maximum(taken_mw - pinned_mw, 0.0), pinned_mw)
    mw = np.where(ladder < knots[:, :1], np.minimum(mw, pinned_mw), higher_mw)
    mw = np.maximum.accumulate(np.where(own, pinned_mw, mw), axis=1).round(6) + 0.0
    curves = [_steps(*slot, settings.max_steps) for slot in zip(ladder, mw, knots, strict=True)]
    return DayCurves(curves, discharge_mw + blocks_mw, limit, settings.battery_blocks)


def _accepted_mw(discharge_mw: Floats, limit: Floats, prices: Floats) -> Floats:
    pays = np.where(discharge_mw > 0, prices >= limit, prices <= limit)
    return np.where(pays, discharge_mw, 0.0)


def _ladders(
    expected: Floats, discharge_mw: Floats, battery_limit: Floats, settings: FleetSettings
) -> tuple[Floats, Floats]:
    """Each slot's rising prices, and those of them that matter most, the expected one first."""
    tick = settings.price_tick
    own = round_down(expected, tick)
    battery = np.where(discharge_mw < 0, round_up(battery_limit + tick, tick), battery_limit)
    floor = np.full_like(own, offer_floor(settings))
    cap = own
    if settings.price_cap is not None:
        cap = np.full_like(own, round_up(round_down(settings.price_cap, tick) + tick, tick))
    knots = np.column_stack([own, np.where(discharge_mw == 0, own, battery), floor, cap])
    rungs = np.unique(round_up(np.append(-settings.premium * _PREMIUM_SHARES, _RUNGS), tick))
    lowest = np.minimum(round_up(settings.lowest_price, tick), own)[:, None]
    highest = np.maximum(settings.price_cap or DEFAULT_PRICE_CAP, own)[:, None]
    ladder = np.hstack([lowest, np.where(rungs <= highest, rungs, lowest), knots])
    return np.sort(np.maximum(ladder, lowest), axis=1), knots


def _best_sales_mw(
    problems: Sequence[SlotProblem],
    prices: Floats,
    battery_mw: Floats,
    blocks_mw: Floats,
    settings: FleetSettings,
) -> Floats:
    """A price taker's answer for each slot and each price, in whole lots."""
    surplus, shortfall = settings.prices_at(prices)
    shares = best_share(prices, surplus, shortfall)
    quantiles_mw = [p.outlook.quantile_mw(row) for p, row in zip(problems, shares, strict=True)]
    best_mw = np.where(np.isinf(shares), shares, quantiles_mw)
    low_mw, high_mw = np.array([problem.position_range_mw for problem in problems]).T[:, :, None]
    # The line must hold whether the blocks trade or not.
    least_mw = np.full(prices.shape, settings.line_range_mw[0] + np.maximum(-blocks_mw, 0.0))
    most_mw = np.full(prices.shape, settings.line_range_mw[1] - np.maximum(blocks_mw, 0.0))
    if settings.floor is not None:
        most_mw[(most_mw > 0) & (prices < round_up(settings.floor, settings.price_tick))] = 0.0
    if settings.price_cap is not None:
        cap = round_down(settings.price_cap, settings.price_tick)
        least_mw[(least_mw < 0) & (prices > cap)] = 0.0
    sale_mw = np.clip(np.clip(best_mw, low_mw, high_mw) + battery_mw, least_mw, most_mw)
    if settings.lot_mw == FINEST_STEP:
        return np.asarray(sale_mw)

    lots_mw = np.stack([rounded(sale_mw, settings.lot_mw) for rounded in (round_down, round_up)])
    position_mw = lots_mw - battery_mw
    cost = -prices * lots_mw
    for index, problem in enumerate(problems):
        cost[:, index] += problem.outlook.imbalance_cost(
            position_mw[:, index], surplus[index], shortfall[index]
        )
    # The cheaper of the two neighbouring lots, within the limits if one of them is.
    beyond_line = np.abs(lots_mw - np.clip(lots_mw, least_mw, most_mw)).round(9)
    beyond_reach = np.abs(position_mw - np.clip(position_mw, low_mw, high_mw)).round(5)
    order = np.lexsort((np.abs(lots_mw), cost.round(9), beyond_reach, beyond_line), axis=0)
    return np.asarray(np.where(order[0] == 0, lots_mw[0], lots_mw[1]))


def _steps(ladder: Floats, mw: Floats, knots: Floats, most: int) -> OrderCurve:
    """The rungs at which the sale changes. Of too many, the smallest steps join the one below."""
    changes = np.append(True, mw[1:] > mw[:-1])
    price, mw = ladder[changes], mw[changes]
    while len(price) > most:
        worth = np.append(np.inf, np.diff(mw))
        steps: NDArray[np.intp] = np.searchsorted(price, knots, "right") - 1
        np.add.at(worth, np.maximum(steps, 0), np.ptp(mw) * np.array([4, 2, 1, 3]))
        least = int(worth.argmin())
        price, mw = np.delete(price, least), np.delete(mw, least)
    return OrderCurve(price, mw)

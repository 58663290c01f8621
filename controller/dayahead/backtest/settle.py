"""Clearing a day's orders at the prices that came, delivering them, and counting the money."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Flags, Floats
from controller.dayahead.model.curves import DayCurves
from controller.settings.bid import FleetSettings


class Outcome(NamedTuple):
    """What really happened in each settlement period of a day. A period with a NaN is unscored."""

    hours: float  # of one period
    pv_mw: Floats  # available
    load_mw: Floats
    price: Floats
    imbalance_prices: tuple[Floats, Floats] | None  # of surplus and shortfall, if not by the rule

    @property
    def scored(self) -> Flags:
        known = [self.pv_mw, self.load_mw, self.price, *(self.imbalance_prices or ())]
        return np.asarray(~np.isnan(known).any(axis=0))


class Earnings(NamedTuple):
    revenue: float
    sold_mwh: float  # net
    curtailed_mwh: float


def settle(orders: DayCurves, outcome: Outcome, settings: FleetSettings) -> Earnings:
    """A day's net income. What is done during the day depends on the day-ahead price alone."""
    periods = len(outcome.price) // len(orders.curves)
    sold_mw, asked_mw = (
        np.repeat(part(outcome.price[::periods]), periods)
        for part in (orders.sold_mw, orders.battery_mw)
    )
    battery_mw, battery_cost = _run_battery(asked_mw, outcome, settings)
    surplus_price, shortfall_price = settings.prices_at(outcome.price)
    # A real imbalance price is published after delivery. The day-ahead price stands in for it.
    surplus_expected = outcome.price if outcome.imbalance_prices else surplus_price
    curtails = surplus_expected + settings.premium <= 0
    surplus_price, shortfall_price = outcome.imbalance_prices or (surplus_price, shortfall_price)

    long_mw = outcome.pv_mw + battery_mw - outcome.load_mw - sold_mw
    curtailed_mw = np.where(curtails, np.clip(long_mw, 0.0, outcome.pv_mw), 0.0)
    long_mw = long_mw - curtailed_mw
    income = outcome.price * sold_mw + settings.premium * (outcome.pv_mw - curtailed_mw)
    income += long_mw * np.where(long_mw > 0, surplus_price, shortfall_price)
    revenue, sold_mwh, curtailed_mwh = (
        outcome.hours * float(np.sum(each[outcome.scored]))
        for each in (income, sold_mw, curtailed_mw)
    )
    return Earnings(revenue - battery_cost, sold_mwh, curtailed_mwh)


def _run_battery(
    asked_mw: Floats, outcome: Outcome, settings: FleetSettings
) -> tuple[Floats, float]:
    """The discharge that its charge allows, and the cost of its wear and of what it ends with.

    Where an order has lapsed, the day ends with more or less stored than it began with. That
    difference is traded at the day's mean price, so that each day starts alike.
    """
    if settings.battery_mw == 0:
        return asked_mw, 0.0
    one_way = settings.battery_one_way
    least_mwh, most_mwh = settings.stored_range_mwh
    stored_mwh = first_mwh = settings.first_stored_mwh
    discharge_mw = np.empty_like(asked_mw)
    for period, mw in enumerate(asked_mw):
        drawn_mwh_per_mw = outcome.hours * (1 / one_way if mw > 0 else one_way)
        left_mwh = min(max(stored_mwh - mw * drawn_mwh_per_mw, least_mwh), most_mwh)
        discharge_mw[period], stored_mwh = (stored_mwh - left_mwh) / drawn_mwh_per_mw, left_mwh
    wear = settings.battery_wear * outcome.hours * np.maximum(discharge_mw, 0.0).sum()
    mean_price, spare_mwh = outcome.price.mean(), stored_mwh - first_mwh
    worth = (
        one_way * (mean_price - settings.battery_wear) if spare_mwh > 0 else mean_price / one_way
    )
    return discharge_mw, float(wear - worth * spare_mwh)

"""`lookahead`: each tick, the prices at which the owners' next steps will hold every limit."""

import numpy as np

from controller.arrays import Records
from controller.grid.flow.sensitivities import slopes_at
from controller.grid.network import Grid
from controller.realtime.memory import Rows, Saved, Stateful, Tables, require
from controller.realtime.pricing.planning.duals import PricingProblem
from controller.realtime.pricing.planning.headroom import headroom
from controller.realtime.pricing.planning.learning import learn, value_as_reported, value_as_sent
from controller.realtime.pricing.planning.limits import BALANCE, EXPORT_CAP, build_limits, row_names
from controller.realtime.pricing.planning.plan import plan, published_prices, useful_price
from controller.realtime.pricing.planning.response import new_owners
from controller.realtime.pricing.strategy import Prices, Situation
from controller.settings.control import ControlSettings

# Most ticks need few iterations. A hard one stops here, and the next carries on from there.
LARGE_FEEDER_NODES = 10_000
LARGE_FEEDER_ITERATIONS, SMALL_FEEDER_ITERATIONS = 100, 400
RISE = 0.15  # of the rating


class Lookahead(Stateful):
    def __init__(self, grid: Grid, settings: ControlSettings) -> None:
        self._grid = grid
        self._limits, self._layout = build_limits(grid, settings)
        self._owners = new_owners(grid.pv_rating_mva > 0, settings)
        scaled = LARGE_FEEDER_ITERATIONS * LARGE_FEEDER_NODES // len(grid.circuit.v_no_load)
        self._budget = min(max(scaled, LARGE_FEEDER_ITERATIONS), SMALL_FEEDER_ITERATIONS)
        self._batteries = np.flatnonzero(grid.pv_rating_mva == 0)
        self._row_names = row_names(grid)
        self.iterations = 0
        """How many the last tick took."""

    def prices(self, situation: Situation) -> Prices:
        readings, estimate, balance, taps, bounds, unsettled = situation
        grid, limits, layout = self._grid, self._limits, self._layout
        if taps is not None:
            limits.rows["ahead"][: len(estimate.v_pu)] = taps.ahead_pu
            bands = limits.rows[EXPORT_CAP - len(layout.regulators) : EXPORT_CAP]
            bands["limit_low"], bands["limit_high"] = taps.low_pu, taps.high_pu
        slopes = slopes_at(grid.circuit, estimate.flow, grid.legs)
        value_as_reported(self._owners, self._batteries, readings)
        learn(self._owners, estimate.fleet, readings)
        value_as_sent(self._owners, self._batteries, readings, balance)
        if bounds:
            estimate = estimate._replace(fleet=bounds.narrowed(estimate.fleet))
            self._owners["recent"]["last_preferred_mw"] = estimate.fleet["p_preferred_mw"]
        if unsettled:
            self._owners["recent"]["calm_ticks"] = 0
        problem = PricingProblem(
            slopes, limits, layout.neighbour_rows, estimate.fleet, self._owners
        )
        self.iterations = plan(
            problem, layout, grid.circuit.sources, estimate, balance, self._budget, RISE
        )
        prices = Prices(
            *published_prices(problem),
            headroom(problem, layout, estimate),
            float(self._limits.duals[BALANCE]),
        )
        if bounds:  # What an order does to an output is no disobedience to learn from.
            ceiling_mw = np.minimum(self._owners["recent"]["ceiling_mw"], bounds.most_mw)
            self._owners["recent"]["ceiling_mw"] = np.where(bounds.local, np.nan, ceiling_mw)
        return prices

    def useful_reward(self, fleet: Records) -> float:
        """No higher reward would move anyone."""
        return useful_price(self._owners, fleet)

    def save(self) -> Tables:
        names = self._grid.inverter_names
        return {
            "lookahead.costs": Rows(names, self._owners["cost"].copy()),
            "lookahead.recent": Rows(names, self._owners["recent"].copy()),
            "lookahead.duals": Rows(self._row_names, self._limits.duals.copy()),
        }

    def restore(self, saved: Saved) -> None:
        names, cost, recent = (
            self._grid.inverter_names,
            self._owners["cost"],
            self._owners["recent"],
        )
        saved.fill("lookahead.costs", names, cost)
        require(np.minimum(cost["slope_p"], cost["slope_q"]) > 0, "a slope is not positive")
        if saved.recent:
            saved.fill("lookahead.duals", self._row_names, self._limits.duals)
            saved.fill("lookahead.recent", names, recent, may_be_unknown=("ceiling_mw", "alpha"))
            require(recent["calm_ticks"] >= 0, "a count is negative")
            most_mva = 10 * self._grid.rating_mva.max()
            require(np.abs(recent["offset_mva"]) < most_mva, "an offset is beyond every rating")

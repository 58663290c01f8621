"""Bidding one past day with the desk's own code, from what was known at its gate."""

from typing import NamedTuple, get_args

import msgspec
import numpy as np

from controller.arrays import Floats
from controller.dayahead.inputs.auto.blend import Blend
from controller.dayahead.inputs.samples import History
from controller.dayahead.model.curves import DayCurves, make_orders
from controller.dayahead.model.problem import SlotProblem, day_problems
from controller.dayahead.model.programme import optimise
from controller.dayahead.model.solver import find_solver
from controller.settings.bid import FINEST_STEP, BacktestSettings, BidSettings, RiskModel
from controller.tables.slots import Slots

RISK_MODELS: tuple[RiskModel, ...] = get_args(RiskModel)
FORECAST, PERFECT = "forecast", "perfect"


class Gate(NamedTuple):
    """All that a day's bid may see."""

    slots: Slots
    pv_mw: Floats  # as forecast
    load_mw: Floats
    prices: Floats  # as expected
    history: History


class Bidder:
    """Makes every strategy's orders, day after day."""

    def __init__(self, settings: BacktestSettings) -> None:
        self._settings = {risk: settings.bidding(risk) for risk in RISK_MODELS}
        self._certain = self._settings["empirical"]
        self._blend = Blend(settings)
        # Unless a limit ties it to the PV, a battery's plan follows from the prices alone.
        limits = (settings.floor, settings.price_cap, *settings.line_range_mw)
        self._one_plan = not any(limit is not None and np.isfinite(limit) for limit in limits)

    def orders(self, gate: Gate) -> dict[str, DayCurves]:
        analogues = self._blend.similar(gate.history, gate.slots, gate.pv_mw)
        blended = self._blend.samples(gate.history, gate.slots, gate.pv_mw)
        strategies = {FORECAST: (gate.pv_mw[:, None], self._certain)} | {
            risk: (blended if risk == "auto" else analogues, settings)
            for risk, settings in self._settings.items()
        }
        orders, plan_mw = {}, None
        for name, (samples_mw, settings) in strategies.items():
            problems = day_problems(gate.slots, gate.prices, samples_mw, gate.load_mw, settings)
            if plan_mw is None or not self._one_plan:
                plan_mw = _plan(problems, settings)
            orders[name] = make_orders(problems, plan_mw, settings)
        return orders

    def foreseen(self, slots: Slots, pv_mw: Floats, load_mw: Floats, prices: Floats) -> DayCurves:
        """The orders of one who knows the sun and the prices, and has no floor, cap or lot."""
        settings = msgspec.structs.replace(
            self._certain,
            floor=None,
            price_cap=None,
            lot_mw=FINEST_STEP,
            price_tick=FINEST_STEP,
            battery_blocks=False,
        )
        problems = day_problems(slots, prices, pv_mw[:, None], load_mw, settings)
        return make_orders(problems, _plan(problems, settings), settings)


def _plan(problems: list[SlotProblem], settings: BidSettings) -> Floats:
    if settings.battery_mw == 0:
        return np.zeros(len(problems))
    solver = find_solver(settings.solver, settings.time_limit_s)
    return np.array([decision.discharge_mw for decision in optimise(problems, settings, solver)])

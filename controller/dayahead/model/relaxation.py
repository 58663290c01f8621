"""A lower bound on a day with a battery, and what each step of the market would add to it.

If stored energy has a price in each slot, the slots part, and each step's least cost has a closed
form. Any prices give a bound (Lagrangian relaxation). The best are found by column generation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np

from controller.arrays import Floats
from controller.dayahead.market import Steps
from controller.dayahead.model.problem import SlotProblem
from controller.settings.bid import BidSettings

FIRST_PRICES = 9
MOST_ROUNDS = 30


class Relaxation(NamedTuple):
    bound: float
    regrets: list[Floats]  # A plan that uses a step costs at least the bound plus its regret.
    positions_mw: list[float]  # where each slot is likely to end up


class _StepChoices(NamedTuple):
    """A slot's best use of each step, charging (first row) and discharging (second row)."""

    cost: Floats  # less the worth of the energy gained; infinite where a step is out of reach
    gain_mwh: Floats
    position_mw: Floats


def relax(
    problems: Sequence[SlotProblem], steps: Sequence[Steps], settings: BidSettings, gap: float
) -> Relaxation | None:
    """The bound, to within a small part of `gap`. None if the day seems to have no plan."""
    count = len(problems)
    first_mwh = settings.first_stored_mwh
    stored_mwh = np.tile(settings.stored_range_mwh, (count, 1))
    stored_mwh[-1] = first_mwh
    mix = _Mix(stored_mwh, first_mwh)

    def options_at(worth: Floats) -> list[_StepChoices]:
        found = [_options(*slot, settings) for slot in zip(problems, steps, worth, strict=True)]
        for slot, options in enumerate(found):
            for side, step in enumerate(options.cost.argmin(axis=1)):
                gain_mwh, cost = options.gain_mwh[side, step], options.cost[side, step]
                if np.isfinite(cost):
                    mix.add(slot, gain_mwh, cost + worth[slot] * gain_mwh)
        return found

    prices = np.concatenate([each.price for each in steps])
    for price in (-1e6, *np.quantile(prices, np.linspace(0, 1, FIRST_PRICES)), 1e6):
        options_at(np.full(count, price))
    for _ in range(MOST_ROUNDS):
        if (mixed := mix.solve()) is None:
            return None
        least_cost, worth = mixed
        found = options_at(worth)
        carried = (worth - np.append(worth[1:], 0.0))[:, None] * stored_mwh
        bound = sum(o.cost.min() for o in found) + carried.min(axis=1).sum() - worth[0] * first_mwh
        if least_cost - bound <= gap / 100:
            break
    return Relaxation(
        float(bound),
        [options.cost.min(axis=0) - options.cost.min() for options in found],
        [float(options.position_mw.flat[options.cost.argmin()]) for options in found],
    )


def _options(
    problem: SlotProblem, steps: Steps, worth: float, settings: BidSettings
) -> _StepChoices:
    one_way = settings.battery_one_way
    drawn = np.array([[one_way], [1 / one_way]])  # from the store, for each MWh discharged
    own_price = worth * drawn + [[0.0], [settings.battery_wear]]
    least_mw, most_mw = problem.battery_mw * np.array([[[-1.0], [0.0]], [[0.0], [1.0]]])

    # The battery pushes the sale to one end of the step if it can. While it can, the position
    # trades with the battery at its price, and beyond that with the market at the step's.
    sells = steps.price > own_price
    turn_mw = np.where(sells, steps.high_mw - most_mw, steps.low_mw - least_mw)
    best_mw = problem.best_position_mw(steps.price), problem.best_position_mw(own_price)
    low_mw = np.maximum(steps.low_mw - most_mw, problem.position_range_mw[0])
    high_mw = np.minimum(steps.high_mw - least_mw, problem.position_range_mw[1])
    position_mw = np.clip(turn_mw, np.minimum(*best_mw), np.maximum(*best_mw))
    position_mw = np.clip(position_mw, low_mw, high_mw)
    end_mw = np.where(sells, steps.high_mw, steps.low_mw)
    discharge_mw = np.clip(end_mw - position_mw, least_mw, most_mw)

    cost = problem.imbalance_cost(position_mw) + own_price * discharge_mw
    cost -= steps.price * (position_mw + discharge_mw)
    cost[low_mw > high_mw + 1e-9] = np.inf
    return _StepChoices(problem.hours * cost, -problem.hours * drawn * discharge_mw, position_mw)


class _Mix:
    """The linear programme in which each slot may mix the options that it has been given.

    Each slot has a row that balances its energy, and further down one that sums its shares to 1.
    """

    def __init__(self, stored_mwh: Floats, first_mwh: float) -> None:
        self._count = count = len(stored_mwh)
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        for total in (-first_mwh, *[0.0] * (count - 1), *[1.0] * count):
            self._highs.addRow(total, total, 0, [], [])
        for slot, (least_mwh, most_mwh) in enumerate(stored_mwh):
            rows = list(range(slot, min(slot + 2, count)))
            self._highs.addCol(0.0, least_mwh, most_mwh, len(rows), rows, [-1.0, 1.0][: len(rows)])

    def add(self, slot: int, gain_mwh: float, cost: float) -> None:
        self._highs.addCol(cost, 0.0, math.inf, 2, [slot, self._count + slot], [gain_mwh, 1.0])

    def solve(self) -> tuple[float, Floats] | None:
        """The least cost, and what stored energy is then worth in each slot."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        worth = np.array(self._highs.getSolution().row_dual[: self._count])
        return self._highs.getObjectiveValue(), worth

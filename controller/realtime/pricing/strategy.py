"""What a strategy is given each tick, and what it must return."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Complexes, Flags, Floats, Records
from controller.grid.network import Grid
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.pricing.balancing import Balance
from controller.realtime.pricing.regulators import TapOutlook
from controller.settings.control import ControlSettings

Memory = Mapping[str, NDArray[Any]]
"""Live arrays, by name, that are saved as the controller runs and filled again at its start."""


class OutputBounds(NamedTuple):
    """What an operator's orders leave to the prices. They hold whether or not a strategy looks."""

    most_mw: Floats  # each inverter's limit, or infinity
    local: Flags  # those that will follow no price
    knows: Flags  # those whose owners take their steps within the limit, and not regardless of it

    def narrowed(self, fleet: Records) -> Records:
        """A copy of the fleet, with each range cut to where a price can take it."""
        fleet = fleet.copy()
        most_mw = np.where(fleet["controls_p"], self.most_mw, np.inf)
        for name in ("p_min_mw", "p_preferred_mw", "p_max_mw"):
            fleet[name][self.local] = np.minimum(fleet["p_mw"], most_mw)[self.local]
        for name in ("controls_p", "controls_q", "q_max_mvar"):
            fleet[name][self.local] = 0
        fleet["sunny"] &= most_mw == np.inf  # No vars need make room for sun that is not let in.
        fleet["p_max_mw"] = np.minimum(fleet["p_max_mw"], most_mw)
        np.minimum(fleet["p_preferred_mw"], most_mw, out=fleet["p_preferred_mw"], where=self.knows)
        return fleet


class Situation(NamedTuple):
    """The feeder at one tick. Tables and prices run over `grid.inverters`."""

    readings: Records  # as reported, of `readings.READING`; the meters follow the inverters
    estimate: Estimate
    balance: Balance
    taps: TapOutlook | None = None  # on a feeder that has regulators
    confines: OutputBounds | None = None  # while orders stand
    unsettled: bool = False  # An order or the bid has just come, gone or changed.


class Prices(NamedTuple):
    """Each price is α + jβ, in two parts that add up."""

    limits: Complexes  # for voltage, loading and the export cap
    balancing: Complexes
    headroom_mw: Floats  # how far each output may rise, or if negative must fall; nan for no cap
    balancing_price: float = 0.0  # μ


def no_prices(inverters: int) -> Prices:
    zeros = np.zeros(inverters, dtype=complex)
    return Prices(zeros, zeros, np.full(inverters, np.nan))


class Strategy(Protocol):
    """Turns each tick's situation into prices. It may have a `memory` attribute to be saved."""

    def prices(self, situation: Situation) -> Prices: ...


StrategyFactory = Callable[[Grid, ControlSettings], Strategy]

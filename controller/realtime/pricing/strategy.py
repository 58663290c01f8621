"""What a strategy is given each tick, and what it must return."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Complexes, Flags, Floats, Records
from controller.grid.network import Grid
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.memory import Rows, Saved, Stateful, Tables
from controller.realtime.pricing.balancing import Balance
from controller.realtime.regulators import TapOutlook
from controller.settings.control import ControlSettings


class OutputBounds(NamedTuple):
    """What an operator's orders leave to the prices. They hold whether or not a strategy looks."""

    most_mw: Floats  # each inverter's limit, or infinity
    local: Flags  # those that will follow no price
    accepts_limits: Flags  # those whose owners take their steps within the limit, not regardless

    @property
    def knows(self) -> Flags:
        """The name under which released programs know `accepts_limits`."""
        return self.accepts_limits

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
        np.minimum(
            fleet["p_preferred_mw"], most_mw, out=fleet["p_preferred_mw"], where=self.accepts_limits
        )
        return fleet


class Situation(NamedTuple):
    """The feeder at one tick. Tables and prices run over `grid.inverters`."""

    readings: Records  # as reported, of `readings.READING`; the meters follow the inverters
    estimate: Estimate
    balance: Balance
    taps: TapOutlook | None = None  # on a feeder that has regulators
    confines: OutputBounds | None = None  # while orders stand; released programs know this name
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
    """Turns each tick's situation into prices.

    It may have a `memory`: a mapping of names to arrays, which are saved and filled again.
    """

    def prices(self, situation: Situation) -> Prices: ...


StrategyFactory = Callable[[Grid, ControlSettings], Strategy]


class StrategyMemory(Stateful):
    """The `memory` of a user's strategy. We cannot tell its rows, so it holds on one network."""

    def __init__(self, strategy: Strategy, grid: Grid) -> None:
        self._strategy, self._network = strategy, [grid.digest]

    def save(self) -> Tables:
        return {name: Rows(self._network, live[None].copy()) for name, live in self._arrays()}

    def restore(self, saved: Saved) -> None:
        for name, live in self._arrays() if saved.recent else ():
            rows = saved.tables.get(name)
            if rows and rows.names == self._network and rows.values.shape[1:] == live.shape:
                live[...] = rows.values[0]

    def _arrays(self) -> list[tuple[str, NDArray[Any]]]:
        memory: Mapping[str, NDArray[Any]] = getattr(self._strategy, "memory", {})
        return [(f"strategy.{name}", live) for name, live in memory.items()]

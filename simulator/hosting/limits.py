"""All of a feeder's limits in one row, and how much of its room the PV takes at each."""

from typing import Literal, NamedTuple

import numpy as np

from controller.arrays import Floats
from simulator.hosting.moments import OperatingPoints
from simulator.inputs.profiles import TICK_S
from simulator.inputs.trial import SETTLING_TICKS, Trial
from simulator.loops.yardsticks import ROUNDING
from simulator.plant.feeder import Plant
from simulator.runs.results import SLACK_PU

Kind = Literal["overvoltage", "undervoltage", "loading", "export"]

SLACK_LOADING = 0.01


class Limit(NamedTuple):
    kind: Kind
    bound: float  # in pu, as a share of the rating, or in MW
    place: str

    def __str__(self) -> str:
        if self.kind == "loading":
            return f"the rating of {self.place}"
        if self.kind == "export":
            return f"the export cap of {self.bound:g} MW"
        return f"{self.bound:.4g} pu at {self.place}"


class HostingLimits:
    """A limit's room is what the feeder leaves of it with no sun and no control, at each moment.

    One that is broken even then is not the PV's to mend, but the PV may not make it worse.
    """

    def __init__(self, trial: Trial, moments: OperatingPoints) -> None:
        self._grid = grid = trial.grid
        cap_mw, ports = trial.scenario.control.export_cap_mw, grid.bus_nodes
        parts: dict[Kind, tuple[Floats, float]] = {  # the bounds, and the slack of a broken one
            "overvoltage": (grid.v_max_pu[ports], SLACK_PU),
            "undervoltage": (-grid.v_min_pu[ports], SLACK_PU),
            "loading": (np.where(grid.model.branches.rated, 1.0, np.inf), SLACK_LOADING),
            "export": (np.array([np.inf if cap_mw is None else cap_mw]), ROUNDING),
        }
        self._names = [(kind, k) for kind, (each, _) in parts.items() for k in range(len(each))]
        self._bounds = np.concatenate([bounds for bounds, _ in parts.values()])
        slack = np.array([parts[kind][1] for kind, _ in self._names])
        self._dark = _without_sun(trial, moments)
        room = self._bounds - self._dark
        self._room = np.where(room > ROUNDING, room + ROUNDING, slack)

    def tightest(self, levels: Floats) -> tuple[Limit, float]:
        """From `levels_of` each moment: the limit with most of its room used, and that share."""
        used = ((levels - self._dark) / self._room).max(axis=0)
        return self._limit(int(used.argmax())), float(used.max())

    def broken_without_sun(self) -> list[str]:
        """A sentence for each kind of limit, about the one that is furthest out."""
        worst = self._dark.max(axis=0)
        excess, sentences = worst - self._bounds, []
        for kind in dict.fromkeys(kind for kind, _ in self._names):
            rows = [k for k in np.flatnonzero(excess > ROUNDING) if self._names[k][0] == kind]
            if rows:
                row = rows[excess[rows].argmax()]
                level = {"loading": f"{worst[row]:.0%}", "export": f"{worst[row]:.3g} MW"}
                others = f", and {len(rows) - 1:,} more like it" if len(rows) > 1 else ""
                sentences.append(
                    f"With no PV at all, {level.get(kind, f'{abs(worst[row]):.3f} pu')} already "
                    f"breaks {self._limit(row)}{others}. PV counts as fitting there if it makes "
                    "that no worse."
                )
        return sentences

    def _limit(self, row: int) -> Limit:
        (kind, k), grid, bound = self._names[row], self._grid, float(self._bounds[row])
        if kind == "export":
            return Limit(kind, bound, "the substation")
        if kind == "loading":
            return Limit(kind, bound, grid.element_name(k))
        return Limit(kind, abs(bound), grid.node_name(grid.bus_nodes[k]))


def levels_of(plant: Plant) -> Floats:
    """In the order of the limits, and with signs that make each of them an upper one."""
    v_pu = plant.v_pu[plant.grid.bus_nodes]
    return np.concatenate([v_pu, -v_pu, plant.loadings, [plant.export_mw]])


def _without_sun(trial: Trial, moments: OperatingPoints) -> Floats:
    plant, levels = Plant(trial.grid, trial.scenario.plant), []
    for tick in range(-SETTLING_TICKS, trial.ticks):
        plant.step(trial.available_mw(tick) * ~trial.grid.sunny, trial.load_share(tick), TICK_S)
        if tick >= 0 and moments.settled[tick]:
            levels.append(levels_of(plant))
    return np.array(levels)

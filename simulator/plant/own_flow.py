"""A pandapower network on our own power flow, with its regulators stepping in time."""

import numpy as np

from controller.arrays import Complexes, Floats
from controller.grid.flow.measurements import loadings, sizes
from controller.grid.flow.powerflow import no_load_flow, solve_flow
from controller.grid.network import Grid
from controller.grid.taps import ratios, steps_towards_bands, stored_positions
from simulator.plant.physics import Solution


class OwnFlow:
    def __init__(self, grid: Grid, *, regulating: bool) -> None:
        self._grid, self._changers = grid, grid.model.tap_changers
        self._flow = no_load_flow(grid.circuit)
        self._taps = stored_positions(self._changers)
        self._regulating = regulating and any(changer.band for changer in self._changers)
        self._delay_s = np.array([each.band.delay_s if each.band else 0 for each in self._changers])
        self._wanted, self._waited_s = np.zeros_like(self._taps), np.zeros(len(self._taps))
        self._held, self._terminals = (grid.circuit.sources[each] for each in ("held", "terminal"))

    def solve(
        self, injection_mva: Complexes, load_share: float | Floats, dt_s: float
    ) -> Solution | None:
        model, flow = self._grid.model, self._flow
        powers_mva = model.fixed_mva + injection_mva, self._grid.loads_at(load_share)
        solved = solve_flow(model.circuit, *powers_mva, flow)
        if solved and dt_s and self._regulating and self._regulate(dt_s):
            solved = solve_flow(model.circuit, *powers_mva, flow)
        if not solved:
            return None
        return Solution(
            sizes(model.voltages, flow.v, flow.ratio),
            loadings(model.currents, flow.v, flow.ratio),
            flow.v[self._terminals] * flow.outflow[self._held].conj(),
            self._taps.copy(),
            {
                each.meter: each.powers_mva(
                    each.currents(model, flow.v, flow.ratio), flow.v
                ).tolist()
                for each in self._grid.metered_branches
            },
        )

    def move_tap(self, tap: int, step: int) -> None:
        changer = self._changers[tap]
        self._taps[tap] = min(max(self._taps[tap] + step, changer.lowest), changer.highest)
        self._flow.ratio[:] = ratios(self._changers, self._taps)

    def _regulate(self, dt_s: float) -> bool:
        """Once its delay is over, a regulator steps each time, until it is within its band."""
        shown_pu = sizes(self._grid.model.regulated, self._flow.v, self._flow.ratio)
        wanted = steps_towards_bands(self._changers, self._taps, shown_pu)
        self._waited_s = np.where(wanted == self._wanted, self._waited_s + dt_s, 0.0)
        self._wanted = wanted
        due = np.flatnonzero((wanted != 0) & (self._waited_s >= self._delay_s)).tolist()
        for tap in due:
            self.move_tap(tap, wanted[tap])
        return bool(due)

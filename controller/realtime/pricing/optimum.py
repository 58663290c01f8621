"""The cheapest dispatch on the AC network, with full knowledge and no delay.

It repeats `lookahead`'s plan against a true power flow, with true costs and no margins, until
nothing moves. The bench uses it as a yardstick, and the bid to see what can be delivered.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from controller.arrays import Complexes, Floats, Integers
from controller.grid.flow.measurements import fuller_ends, sizes
from controller.grid.flow.powerflow import export_mw, no_load_flow, solve_flow
from controller.grid.flow.sensitivities import slopes_at, spread
from controller.grid.network import Grid
from controller.grid.taps import ratios, stored_positions
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.estimation.fleet import new_fleet
from controller.realtime.pricing.balancing import Balance
from controller.realtime.pricing.planning.duals import PricingProblem
from controller.realtime.pricing.planning.learning import revalue
from controller.realtime.pricing.planning.limits import BALANCE, EXPORT_CAP, build_limits
from controller.realtime.pricing.planning.plan import plan, published_prices
from controller.realtime.pricing.planning.response import new_owners
from controller.realtime.pricing.strategy import Prices
from controller.settings.control import ControlSettings
from protocol.owner import Cost

MAX_LINEARISATIONS = 40
MAX_ITERATIONS = 300  # for each linearisation
SETTLED = 1e-4  # the largest move that counts as none, as a share of the rating


class Optimum:
    """Each dispatch starts from the last, so a sequence of similar ones is fast."""

    def __init__(
        self,
        grid: Grid,
        settings: ControlSettings,
        costs: Sequence[Cost] = (),
        var_share: float = 1.0,
    ) -> None:
        """Without `costs`, every owner is the settings' typical one."""
        self.grid = grid
        self.flow = no_load_flow(grid.circuit)
        self.taps = stored_positions(grid.model.tap_changers)
        """Where the taps are. A dispatch does not move them."""
        self.bias_pu = np.zeros(len(grid.load_mva))
        """What the true voltages have beyond the model's, as from a capacitor that has switched."""
        self.v_pu = sizes(grid.model.voltages, self.flow.v, self.flow.ratio)
        """The model's, under the last dispatch."""
        exact = msgspec.structs.replace(settings, voltage_margin_pu=0.0, loading_margin=0.0)
        self._limits, self._layout = build_limits(grid, exact)
        self._limits.rows["margin"][EXPORT_CAP] = 0.0
        self._limits.rows["tolerance"] /= 50

        self._fleet, self._owners = new_fleet(grid), new_owners(grid.pv_rating_mva > 0, settings)
        self._fleet["controls_p"] = self._fleet["controls_q"] = True
        self._fleet["q_max_mvar"] = [d.var_limit_mvar(var_share) for d in grid.inverters]
        for owner, cost in zip(self._owners, costs, strict=False):
            owner.cost.slope_p, owner.cost.slope_q = 1 / (2 * cost.a), 1 / (2 * cost.b)
            owner.cost.c_down, owner.cost.c_up = cost.c_down, cost.c_up

    def dispatch(
        self,
        p_min_mw: Floats,
        p_max_mw: Floats,
        others_mva: Complexes,
        load_mva: Complexes,
        balance: Balance,
        linearisations: int = MAX_LINEARISATIONS,
    ) -> Complexes:
        """Each inverter's p + jq, with these injections and loads at the ports.

        Afterwards `flow` is the power flow under that dispatch.
        """
        grid, fleet, owners = self.grid, self._fleet, self._owners
        fleet["p_min_mw"], fleet["p_max_mw"] = p_min_mw, p_max_mw
        fleet["p_preferred_mw"] = np.where(fleet["is_pv"], p_max_mw, 0.0)
        power_mva = np.clip(fleet["p_mw"], p_min_mw, p_max_mw) + 1j * fleet["q_mvar"]
        for _ in range(linearisations):
            estimate = self.solve(power_mva, others_mva, load_mva)
            plan(
                self._problem(),
                self._layout,
                grid.circuit.sources,
                estimate,
                balance,
                MAX_ITERATIONS,
                0.0,
            )
            moved = np.abs(owners["recent"]["plan_mva"] - power_mva) / grid.rating_mva
            power_mva = owners["recent"]["plan_mva"].copy()
            if moved.max() < SETTLED:
                break
        self.solve(power_mva, others_mva, load_mva)
        return np.asarray(power_mva)

    def value_storage(self, batteries: Integers, values: Floats) -> None:
        """Have these inverters' owners go by such a value for a stored MWh."""
        revalue(self._owners, batteries, values)

    def solve(self, power_mva: Complexes, others_mva: Complexes, load_mva: Complexes) -> Estimate:
        """The feeder under a dispatch."""
        model, flow, fleet = self.grid.model, self.flow, self._fleet
        fleet["p_mw"], fleet["q_mvar"] = power_mva.real, power_mva.imag
        if len(self.taps):
            flow.ratio[:] = ratios(model.tap_changers, self.taps)
        injection_mva = others_mva.copy()
        spread(self.grid.legs, power_mva, injection_mva)
        converged = solve_flow(model.circuit, injection_mva, load_mva, flow)
        self.v_pu = sizes(model.voltages, flow.v, flow.ratio)
        currents, ends = fuller_ends(model.currents, flow.v, flow.ratio)
        exported_mw = export_mw(model.circuit, flow)
        return Estimate(
            fleet=fleet,
            v_pu=self.v_pu + self.bias_pu,
            margin_pu=np.zeros_like(self.v_pu),
            loading=np.abs(currents),
            currents=currents,
            current_ends=ends,
            export_mw=exported_mw,
            cautious_export_mw=exported_mw,
            metered=True,
            converged=converged,
            flow=flow,
            v=flow.v,
            taps=self.taps,
            regulated_pu=sizes(model.regulated, flow.v, flow.ratio),
        )

    def prices(self) -> Prices:
        """The prices at which the owners would choose the last dispatch."""
        mu = float(self._limits.duals[BALANCE])
        return Prices(*published_prices(self._problem()), np.full(len(self._fleet), np.nan), mu)

    def _problem(self) -> PricingProblem:
        slopes = slopes_at(self.grid.circuit, self.flow, self.grid.legs)
        return PricingProblem(
            slopes, self._limits, self._layout.neighbour_rows, self._fleet, self._owners
        )

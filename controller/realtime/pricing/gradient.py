"""`gradient`: the paper's controller. One regularised dual step a tick, at the inverters' ports.

It holds voltages and balances. It knows nothing of loadings, losses or headroom.
"""

import numpy as np

from controller.arrays import Floats, Indices, Records
from controller.grid.flow.powerflow import no_load_flow
from controller.grid.flow.sensitivities import (
    slopes_at,
    voltage_change,
    voltage_gradients,
    voltage_prices,
)
from controller.grid.network import Grid
from controller.jit import kernel
from controller.realtime.memory import Rows, Saved, Stateful, Tables
from controller.realtime.pricing.balancing import Balance
from controller.realtime.pricing.planning.duals import dual_step
from controller.realtime.pricing.planning.limits import BALANCE, build_limits, row_names
from controller.realtime.pricing.strategy import Prices, Situation
from controller.settings.control import ControlSettings


class Gradient(Stateful):
    def __init__(self, grid: Grid, settings: ControlSettings) -> None:
        self._grid = grid
        self._flow = no_load_flow(grid.circuit)
        self._slopes = slopes_at(grid.circuit, self._flow, grid.legs)
        self._gradients = voltage_gradients(grid.circuit, self._flow)
        circuit, ports = grid.circuit, np.unique(grid.legs["port"])
        held = np.append(circuit.sources["held"], circuit.generators["node"])
        self._ports = ports[~np.isin(circuit.ports["plus"][ports], held)]
        self._max_price = settings.max_charge

        limits, _ = build_limits(grid, settings)
        rows = self._rows = limits.rows
        rows["low"], rows["high"] = rows["limit_low"], rows["limit_high"]
        rows["dual_min"] = -settings.max_reward * rows["dual_per_price"] / len(grid.inverters)
        rows["dual_max"] = settings.max_charge * rows["dual_per_price"] / len(grid.inverters)
        rows["compliance"] = settings.gradient.regularisation
        self._duals = limits.duals
        self._row_names = row_names(grid)

        slope_p, slope_q = 1 / (2 * settings.typical_a), 1 / (2 * settings.typical_b)
        steps = settings.gradient
        self.dual_step = steps.dual_step or 1 / self._response_norm(slope_p, slope_q)
        # Half of what would be stable alone, since both duals move the same inverters.
        self.balancing_step = steps.balancing_step or 0.5 / (slope_p * len(grid.inverters))
        if steps.direct_balancing:
            self.balancing_step = 1e12  # The step then lands on μ = 2γy.

    def prices(self, situation: Situation) -> Prices:
        grid, estimate = self._grid, situation.estimate
        _step_voltage_duals(self._duals, self._rows, self._ports, estimate.v_pu, self.dual_step)
        mu = self._duals[BALANCE] = _step_balancing_dual(
            self._duals[BALANCE],
            self._rows,
            estimate.export_mw if estimate.metered else 0.0,
            situation.balance,
            self.balancing_step,
            self._max_price,
        )
        limits = voltage_prices(self._slopes, self._gradients, self._duals)
        count = len(grid.inverters)
        return Prices(limits, np.full(count, complex(mu)), np.full(count, np.nan), mu)

    def save(self) -> Tables:
        return {"gradient.duals": Rows(self._row_names, self._duals.copy())}

    def restore(self, saved: Saved) -> None:
        if saved.recent:
            saved.fill("gradient.duals", self._row_names, self._duals)

    def _response_norm(self, slope_p: float, slope_q: float) -> float:
        """‖R·diag(slope_p)·Rᵀ + X·diag(slope_q)·Xᵀ‖ over the priced ports, by power iteration."""
        grid, duals = self._grid, np.zeros(len(self._grid.load_mva))
        duals[self._ports] = norm = 1.0
        for _ in range(30):
            prices = voltage_prices(self._slopes, self._gradients, duals)
            response = slope_p * prices.real + 1j * slope_q * prices.imag
            change = voltage_change(grid.circuit, self._flow, grid.legs, response)
            norm = float(np.linalg.norm(change[self._ports])) or 1.0
            duals[self._ports] = change[self._ports] / norm
        return norm


@kernel
def _step_voltage_duals(
    duals: Floats, rows: Records, ports: Indices, v_pu: Floats, step: float
) -> None:
    for port in ports:
        duals[port] = dual_step(duals[port], v_pu[port], step, rows[port])


@kernel
def _step_balancing_dual(
    mu: float, rows: Records, export_mw: float, balance: Balance, step: float, max_price: float
) -> float:
    """μ as a dual with the fixed point μ = 2γy, which frees the agents' steps from their number."""
    row = rows[BALANCE]
    row.low = row.high = balance.reference_mw
    row.compliance = balance.compliance
    row.dual_min = max(balance.price_min, -max_price)
    row.dual_max = min(balance.price_max, max_price)
    return dual_step(mu, export_mw, step, row)

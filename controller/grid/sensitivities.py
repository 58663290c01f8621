"""Products with R = ∂v/∂p and X = ∂v/∂q at an operating point, without forming either."""

import numpy as np

from controller.arrays import Complexes, Floats, Indices
from controller.grid.elimination import solve, solve_transposed
from controller.grid.powerflow import Circuit, Flow
from controller.jit import kernel


@kernel
def voltage_change(circuit: Circuit, flow: Flow, nodes: Indices, change_mva: Complexes) -> Floats:
    """R·p + X·q at every node, for changes p + jq in the injections at `nodes`."""
    x = np.zeros_like(flow.v)
    for i in range(len(nodes)):
        x[nodes[i]] += change_mva[i]
    solve(circuit.pattern, flow.jacobian, x)
    change_pu = np.empty(len(x))
    for k in range(len(x)):
        change_pu[k] = x[k].imag * circuit.free[k, 1]
    return change_pu


@kernel
def voltage_prices(circuit: Circuit, flow: Flow, duals: Floats) -> Complexes:
    """α + jβ = Rᵀλ + jXᵀλ at every node, where λ = λ_up − λ_low is each node's voltage dual.

    The paper prints λ_low − λ_up, which would reward injection where the voltage is too high.
    """
    x = np.empty_like(flow.v)
    for k in range(len(x)):
        x[k] = complex(0.0, duals[k] * circuit.free[k, 1])
    solve_transposed(circuit.pattern, flow.jacobian, x)
    return x

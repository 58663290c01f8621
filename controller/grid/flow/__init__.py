"""The AC power flow, for one phase or three. Start at `circuit`, which has its data.

`powerflow` solves a circuit by `elimination`, with the `load_models` of its ports.
`measurements` read voltages and currents from a solution, and `sensitivities` reuse its factorised
Jacobian.
"""

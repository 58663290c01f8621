"""Products with R = ∂v/∂p and X = ∂v/∂q at an operating point, without forming either.

An inverter's power is spread over its ports, and enters the Jacobian as currents at their nodes.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Indices, Records, record_type
from controller.grid.flow.circuit import GROUND, Circuit, Flow
from controller.grid.flow.elimination import Blocks, Pattern, solve, solve_transposed
from controller.grid.flow.measurements import direction, on_unknowns
from controller.grid.flow.powerflow import across, reciprocal
from controller.jit import kernel, kernel_in_place

LEG = record_type(device="uint32", port="uint32", share=float)
"""One of a device's ports, with its share of the device's power."""

FEED = record_type(device="uint32", node="uint32", per_mva=complex)
"""Power s from a device injects the current conj(s)·`per_mva` at a node."""

PORT_ENTRY = record_type(port="uint32", node="uint32", weight=complex)


class Slopes(NamedTuple):
    """All that is needed to say how devices move the feeder, at one operating point."""

    pattern: Pattern
    jacobian: Blocks
    feeds: Records


def whole_legs(ports: Indices) -> Records:
    """Devices of one port each."""
    legs = np.zeros(len(ports), LEG)
    legs["device"], legs["port"], legs["share"] = np.arange(len(ports)), ports, 1.0
    return legs


@kernel
def spread(legs: Records, power_mva: Complexes, at_ports_mva: Complexes) -> None:
    """Add the devices' powers to those at the ports."""
    for leg in legs:
        at_ports_mva[leg.port] += leg.share * power_mva[leg.device]


@kernel
def slopes_at(circuit: Circuit, flow: Flow, legs: Records) -> Slopes:
    feeds, count = np.empty(2 * len(legs), FEED), 0
    for leg in legs:
        port = circuit.ports[leg.port]
        per_mva = leg.share * reciprocal(across(port, flow.v)).conjugate()
        for node, sign in ((port.plus, 1.0), (port.minus, -1.0)):
            if node != GROUND:
                feed = feeds[count]
                feed.device, feed.node, feed.per_mva = leg.device, node, sign * per_mva
                count += 1
    return Slopes(circuit.pattern, flow.jacobian, feeds[:count])


@kernel_in_place
def respond(slopes: Slopes, change_mva: Complexes, unknowns: Complexes) -> None:
    """Fill `unknowns` with the power flow's answer to a change in each device's power."""
    unknowns[:] = 0.0
    for feed in slopes.feeds:
        unknowns[feed.node] += change_mva[feed.device].conjugate() * feed.per_mva
    solve(slopes.pattern, slopes.jacobian, unknowns)


@kernel_in_place
def carry_back(slopes: Slopes, weights: Complexes, prices: Complexes) -> None:
    """The transpose of `respond`: each device's α + jβ, from weights that are used up."""
    solve_transposed(slopes.pattern, slopes.jacobian, weights)
    prices[:] = 0.0
    for feed in slopes.feeds:
        prices[feed.device] += weights[feed.node].conjugate() * feed.per_mva


@kernel
def moved(flow: Flow, unknowns: Complexes) -> Complexes:
    """How each node's voltage moves with its unknowns."""
    move = np.empty_like(unknowns)
    for k in range(len(move)):
        move[k] = unknowns[k].real * flow.axes[k, 0] + unknowns[k].imag * flow.axes[k, 1]
    return move


@kernel
def port_changes(circuit: Circuit, flow: Flow, unknowns: Complexes) -> Floats:
    """How the size of each port's voltage moves with the unknowns."""
    move, change_pu = moved(flow, unknowns), np.empty(len(circuit.ports))
    for p in range(len(change_pu)):
        port = circuit.ports[p]
        change_pu[p] = port.scale * (direction(across(port, flow.v)) * across(port, move)).real
    return change_pu


@kernel
def voltage_change(circuit: Circuit, flow: Flow, legs: Records, change_mva: Complexes) -> Floats:
    """R·p + X·q at every port, for a change p + jq in each device's power."""
    unknowns = np.empty_like(flow.v)
    respond(slopes_at(circuit, flow, legs), change_mva, unknowns)
    return port_changes(circuit, flow, unknowns)


@kernel
def voltage_gradients(circuit: Circuit, flow: Flow) -> Records:
    """Of the size of each port's voltage, in the unknowns."""
    entries, count = np.empty(2 * len(circuit.ports), PORT_ENTRY), 0
    for p in range(len(circuit.ports)):
        port = circuit.ports[p]
        factor = port.scale * direction(across(port, flow.v))
        for node, sign in ((port.plus, 1.0), (port.minus, -1.0)):
            if node != GROUND:
                entry, weight = entries[count], on_unknowns(sign * factor, flow.axes, node)
                entry.port, entry.node, entry.weight = p, node, weight
                count += 1
    return entries[:count]


@kernel
def voltage_prices(slopes: Slopes, gradients: Records, duals: Floats) -> Complexes:
    """Each device's α + jβ = Rᵀλ + jXᵀλ, where λ = λ_up − λ_low is each port's voltage dual.

    The paper prints λ_low − λ_up, which would reward injection where the voltage is too high.
    """
    weights = np.zeros(len(slopes.jacobian.diagonal), dtype=np.complex128)
    for entry in gradients:
        dual = duals[entry.port]
        weights[entry.node] += complex(dual * entry.weight.real, dual * entry.weight.imag)
    prices = np.empty(slopes.feeds[-1].device + 1, dtype=np.complex128)
    carry_back(slopes, weights, prices)
    return prices


@kernel_in_place
def tap_current(part: np.record, flow: Flow) -> complex:
    """The current into a tapped part's row that acts as a unit change of its ratio does."""
    per_ratio = part.power * flow.ratio[part.tap] ** (-1.0 - part.power)
    return complex(per_ratio * part.y * flow.v[part.column])


@kernel
def tap_change(circuit: Circuit, flow: Flow, change: Floats) -> Floats:
    """How each port's voltage moves with a small change in each tap's ratio."""
    unknowns = np.zeros_like(flow.v)
    for part in circuit.tapped:
        unknowns[part.row] += change[part.tap] * tap_current(part, flow)
    solve(circuit.pattern, flow.jacobian, unknowns)
    return port_changes(circuit, flow, unknowns)

"""Newton's AC power flow on pandapower's admittances, in per unit of 1 MVA.

It gives `runpp`'s answer in a small part of the time, and leaves its Jacobian factorised, which
is all that sensitivities need. The Jacobian maps a node's two unknowns, normally angle and
voltage, to its P and Q. Where the angle is held (a substation) the unknown in its place is the
active power that leaves the network there. Where the voltage is held it is the reactive power.
"""

import cmath
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Indices
from controller.grid.elimination import Blocks, Pattern, empty_blocks, factorise, solve
from controller.jit import kernel

MAX_ITERATIONS = 25
LAST_STEP_PU = 1e-5  # Newton squares the error, so about 1e-10 remains after such a step.


class Circuit(NamedTuple):
    """The admittance matrix, on the pattern of its own factors."""

    pattern: Pattern
    y_diagonal: Complexes
    y_upper: Complexes
    y_lower: Complexes
    free: Floats  # for each node, 1 or 0: whether its angle, and its voltage, can move
    v_no_load: Complexes  # the solution with no load and no inverter, from which Newton starts


class Branches(NamedTuple):
    """Lines and transformer windings that have a rating. Each array has a column for each end."""

    nodes: Indices
    y_own: Complexes  # loading at an end = |y_own·v(this end) + y_other·v(other end)|
    y_other: Complexes


class Flow(NamedTuple):
    """An operating point, with the factorised Jacobian there."""

    v: Complexes
    outflow: Complexes  # at a substation: the power exported, in MW + j Mvar
    jacobian: Blocks


def no_load_flow(circuit: Circuit) -> Flow:
    v = circuit.v_no_load.copy()
    flow = Flow(v, np.zeros_like(v), empty_blocks(circuit.pattern))
    linearise(circuit, flow)
    return flow


@kernel
def magnitude(z: complex) -> float:
    """`abs`, without the slow guard against overflow."""
    return float(np.sqrt(z.real * z.real + z.imag * z.imag))


@kernel
def linearise(circuit: Circuit, flow: Flow) -> Complexes:
    """Factorise the Jacobian at `flow.v`. Gives the injections that those voltages imply."""
    start, later = circuit.pattern
    v, free = flow.v, circuit.free
    diagonal, upper, lower = flow.jacobian
    per_volt = np.empty(len(v))
    power = np.empty_like(v)
    for k in range(len(v)):
        per_volt[k] = free[k, 1] / magnitude(v[k])
        power[k] = 0.0
    for k in range(len(v)):
        for e in range(start[k], start[k + 1]):
            j = later[e]
            at_k = v[k] * (circuit.y_upper[e] * v[j]).conjugate()
            at_j = v[j] * (circuit.y_lower[e] * v[k]).conjugate()
            power[k] += at_k
            power[j] += at_j
            upper[e, 0], upper[e, 1] = -1j * at_k * free[j, 0], at_k * per_volt[j]
            lower[e, 0], lower[e, 1] = -1j * at_j * free[k, 0], at_j * per_volt[k]
        own = v[k] * (circuit.y_diagonal[k] * v[k]).conjugate()
        diagonal[k, 0] = 1j * power[k] if free[k, 0] else 1.0
        diagonal[k, 1] = (power[k] + 2.0 * own) * per_volt[k] if free[k, 1] else 1j
        power[k] += own
    factorise(circuit.pattern, flow.jacobian)
    return power


@kernel
def solve_flow(circuit: Circuit, injection_mva: Complexes, flow: Flow) -> bool:
    """Move `flow` to the solution for these injections. If there is none, it goes to no load."""
    v, free, step = flow.v, circuit.free, flow.outflow
    for _ in range(MAX_ITERATIONS):
        power = linearise(circuit, flow)
        for k in range(len(v)):
            step[k] = injection_mva[k] - power[k]
        solve(circuit.pattern, flow.jacobian, step)
        settled = True
        for k in range(len(v)):
            turn, rise = step[k].real * free[k, 0], step[k].imag * free[k, 1]
            v[k] *= cmath.rect(1.0 + rise / magnitude(v[k]), turn)
            settled &= abs(turn) + abs(rise) < LAST_STEP_PU
        if settled:
            return True
    for k in range(len(v)):
        v[k], step[k] = circuit.v_no_load[k], 0.0
    linearise(circuit, flow)
    return False


@kernel
def fuller_end(branches: Branches, v: Complexes, branch: int) -> tuple[int, complex]:
    """Which end of a branch is nearer its rating, and the current there as a share of it."""
    one, other = v[branches.nodes[branch, 0]], v[branches.nodes[branch, 1]]
    at_one = branches.y_own[branch, 0] * one + branches.y_other[branch, 0] * other
    at_other = branches.y_own[branch, 1] * other + branches.y_other[branch, 1] * one
    return (0, at_one) if magnitude(at_one) >= magnitude(at_other) else (1, at_other)


@kernel
def loadings(branches: Branches, v: Complexes) -> Floats:
    """Each branch's current, as a share of its limit."""
    loading = np.empty(len(branches.nodes))
    for branch in range(len(loading)):
        loading[branch] = magnitude(fuller_end(branches, v, branch)[1])
    return loading

"""What can be read from a solution. Each measurement is a weighted sum of the nodes' voltages.

That covers the voltage across a port, the current in a conductor as a share of its rating, and the
compensated voltage that a regulator goes by.
"""

from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Indices, Integers, Records, record_type
from controller.grid.flow.circuit import Flow
from controller.grid.flow.powerflow import magnitude
from controller.jit import kernel, kernel_in_place

TERM = record_type(
    weight=complex, node="uint32", tap="uint16", power="uint16", measurement="uint32"
)
"""The weight goes with that tap's ratio to the power −`power`."""


ENTRY = record_type(weight=complex, node="uint32")
"""One entry of a gradient: its weight on a node's two unknowns."""


class LinearMeasurements(NamedTuple):
    """The terms of measurement g are `start[g]` up to `start[g + 1]`."""

    start: Indices
    terms: Records


def terms(measurement: Any, node: Any, weight: Any, tap: Any = 0, power: Any = 0) -> Records:
    """A table of terms, from arrays that broadcast."""
    columns = np.broadcast_arrays(weight, node, tap, power, measurement)
    table = np.zeros(columns[0].size, TERM)
    for name, column in zip(TERM.names or (), columns, strict=True):
        table[name] = column.ravel()
    return table


def gather(table: Records, count: int) -> LinearMeasurements:
    table = table[np.argsort(table["measurement"], kind="stable")]
    return LinearMeasurements(
        np.searchsorted(table["measurement"], np.arange(count + 1)).astype(np.uint32), table
    )


@kernel_in_place
def weight_now(term: np.record, ratio: Floats) -> complex:
    weight = complex(term.weight)
    for _ in range(term.power):
        weight *= 1.0 / ratio[term.tap]
    return weight


@kernel_in_place
def phasor(
    measurements: LinearMeasurements, measurement: int, v: Complexes, ratio: Floats
) -> complex:
    total = 0j
    for t in range(measurements.start[measurement], measurements.start[measurement + 1]):
        total += weight_now(measurements.terms[t], ratio) * v[measurements.terms[t].node]
    return total


@kernel
def sizes(measurements: LinearMeasurements, v: Complexes, ratio: Floats) -> Floats:
    """What each measurement shows."""
    shown = np.empty(len(measurements.start) - 1)
    for measurement in range(len(shown)):
        shown[measurement] = magnitude(phasor(measurements, measurement, v, ratio))
    return shown


@kernel
def fuller_ends(
    branches: LinearMeasurements, v: Complexes, ratio: Floats
) -> tuple[Complexes, Integers]:
    """Each rated conductor is measured at either end. Gives the fuller's phasor and number."""
    count = len(branches.start) // 2
    currents, measurements = np.empty(count, dtype=np.complex128), np.empty(count, dtype=np.int64)
    for b in range(count):
        one, other = phasor(branches, 2 * b, v, ratio), phasor(branches, 2 * b + 1, v, ratio)
        end = magnitude(other) > magnitude(one)
        currents[b], measurements[b] = other if end else one, 2 * b + end
    return currents, measurements


def loadings(branches: LinearMeasurements, v: Complexes, ratio: Floats) -> Floats:
    return np.abs(fuller_ends(branches, v, ratio)[0])


@kernel_in_place
def on_unknowns(factor: complex, axes: Complexes, node: int) -> complex:
    """The gradient of Re(factor·v) in a node's two unknowns."""
    return complex((factor * axes[node, 0]).real, (factor * axes[node, 1]).real)


@kernel
def direction(value: complex) -> complex:
    """The factor d for which the size of `value` changes by Re(d·change)."""
    return value.conjugate() * (1.0 / max(magnitude(value), 1e-12))


@kernel_in_place
def gradient(
    measurements: LinearMeasurements, measurement: int, flow: Flow, along: complex, into: Records
) -> None:
    """Of Re(along·phasor), in the flow's unknowns. Spare entries get no weight."""
    first, count = (
        measurements.start[measurement],
        measurements.start[measurement + 1] - measurements.start[measurement],
    )
    for t in range(len(into)):
        term = measurements.terms[first + min(t, count - 1)]
        factor = along * weight_now(term, flow.ratio) if t < count else 0j
        into[t].node, into[t].weight = term.node, on_unknowns(factor, flow.axes, term.node)


@kernel_in_place
def export_gradient(source: np.record, flow: Flow, part: complex, into: Records) -> None:
    """Of Re(part·S) for a source's export S, in two entries: P for 1, and Q for −j."""
    into[0].node, into[0].weight = source.held, part * flow.v[source.terminal]
    factor = part * flow.outflow[source.held].conjugate()
    into[1].node, into[1].weight = source.terminal, on_unknowns(factor, flow.axes, source.terminal)

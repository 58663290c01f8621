"""What every reader makes of its file: a `Draft` in its own numbering, and from that a `Model`."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from controller.arrays import Complexes, Flags, Floats, Integers, Records
from controller.grid.flow.circuit import GENERATOR, GROUND, TAPPED, Circuit
from controller.grid.flow.elimination import eliminate
from controller.grid.flow.load_models import LOAD_MODEL
from controller.grid.flow.measurements import TERM, LinearMeasurements, gather, terms
from controller.grid.taps import TapChanger

UNRATED_MVA = 1e5

BusId = int | str
"""pandapower's index, or OpenDSS's name."""

Element = tuple[str, Any]
"""A table or class, and the index or name in it."""


class Buses(NamedTuple):
    """Buses that a closed switch joins are one. A hidden one, inside an element, has no id."""

    ids: list[BusId | None]
    names: list[str | None]  # as the user wrote them
    kv: Floats  # between phases
    places: Floats  # east and north; nan where unknown
    edges: Integers  # the two buses of every branch
    edge_impedance_pu: Floats


class Branches(NamedTuple):
    """The conductors of lines, transformers and switches that have a rating or a meter."""

    elements: list[Element]
    phases: list[str]
    impedance_pu: Floats
    nodes: Integers  # From here on there is a column for each end.
    limit_mva: Floats  # at 1 pu; a measurement shows the current as a share of this
    mva_per_ka: Floats

    @property
    def rated(self) -> Flags:
        return np.asarray((self.limit_mva < UNRATED_MVA).any(axis=1))


@dataclass(kw_only=True)
class Description:
    """What a draft and a model have in common."""

    buses: Buses
    port_bus: Integers
    port_phase: list[str]  # like `a` or `bc`; empty on a balanced network
    port_measures_bus: Flags  # one for each phase, as against those that only a device has
    bus_of_id: dict[Any, int]  # energised buses only
    substations: list[tuple[int, ...]]  # the ports of each one's meter
    fixed_mva: Complexes  # at each port: injections that no profile scales
    branches: Branches
    tap_changers: list[TapChanger]
    describe: Callable[[str, Any], str]  # an element, as a message names it
    conductors: list[tuple[str, float]] = field(default_factory=list)  # OpenDSS's names, base kV
    switched_mvar: dict[int, float] = field(default_factory=dict)  # capacitors, by port


@dataclass(kw_only=True)
class Draft(Description):
    """The tables are those of `flow.circuit` and `flow.measurements`."""

    y: scipy.sparse.coo_array  # with an entry, even of zero, for any two nodes of one element
    v_no_load: Complexes
    ports: Records
    sources: Records
    branch_terms: Records  # two measurements for each of `branches`
    regulator_terms: Records = field(default_factory=lambda: np.zeros(0, TERM))
    tapped: Records = field(default_factory=lambda: np.zeros(0, TAPPED))
    generators: Records = field(default_factory=lambda: np.zeros(0, GENERATOR))
    load_models: Records = field(default_factory=lambda: np.zeros(0, LOAD_MODEL))


@dataclass(kw_only=True)
class Model(Description):
    circuit: Circuit
    voltages: LinearMeasurements  # one for each port
    currents: LinearMeasurements  # two for each of `branches`
    regulated: LinearMeasurements  # one for each tap changer
    port_group: Integers  # Ports of one group are in phase, or opposite. There are six at most.
    ports_of_bus: list[list[int]]

    @property
    def balanced(self) -> bool:
        return not self.port_phase[0]

    def bus_id(self, port: int) -> BusId:
        name = self.buses.ids[self.port_bus[port]]
        return "" if name is None else name

    def bus_ports(self, name: BusId) -> tuple[int, ...] | None:
        """The ports, one for each phase, that a device on all of a bus would have."""
        bus = self.bus_of_id.get(name if name in self.bus_of_id else str(name).lower())
        if bus is None:
            return None
        return tuple(port for port in self.ports_of_bus[bus] if self.port_measures_bus[port])


def assemble(draft: Draft) -> tuple[Model, Integers]:
    """Put nodes in the order of elimination, and ports and buses in that of their nodes.

    Gives the model, and the new number of each of the draft's ports.
    """
    ports = draft.ports
    paired = ports[ports["minus"] != GROUND]
    edges = [draft.buses.edges] * (not draft.port_phase[0])  # whose order saved states rely on
    edges += [np.column_stack(draft.y.coords), np.column_stack([paired["plus"], paired["minus"]])]
    order, pattern = eliminate(len(draft.v_no_load), np.concatenate(edges).tolist())
    node = np.argsort(order)
    first_node = np.full(len(draft.buses.ids), len(node))
    np.minimum.at(first_node, draft.port_bus, node[ports["plus"]])
    bus_order = np.argsort(first_node, kind="stable")
    bus = np.argsort(bus_order)
    port_order = np.argsort(bus[draft.port_bus], kind="stable")
    port = np.argsort(port_order)

    ports = _renumbered(ports[port_order], node, "plus")
    ports["minus"] = np.where(ports["minus"] == GROUND, GROUND, node[ports["minus"]])
    y = draft.y.tocsr()[order][:, order]
    circuit = Circuit(
        pattern,
        y.diagonal(),
        entries(y, pattern.earlier, pattern.later),
        entries(y, pattern.later, pattern.earlier),
        draft.v_no_load[order],
        ports,
        draft.load_models,
        _renumbered(draft.sources, node, "held", "terminal"),
        _renumbered(draft.generators, node, "node"),
        _renumbered(draft.tapped, node, "row", "column"),
    )
    port_bus = bus[draft.port_bus][port_order]
    ports_of_bus: list[list[int]] = [[] for _ in bus]
    for number, at in enumerate(port_bus.tolist()):
        ports_of_bus[at].append(number)
    ids, names, kv, places, bus_edges, impedance_pu = draft.buses
    model = Model(
        circuit=circuit,
        voltages=_port_measurements(ports),
        currents=gather(_renumbered(draft.branch_terms, node, "node"), 2 * len(draft.branches[0])),
        regulated=gather(_renumbered(draft.regulator_terms, node, "node"), len(draft.tap_changers)),
        port_group=_groups(circuit) if draft.port_phase[0] else np.zeros(len(ports), np.int64),
        ports_of_bus=ports_of_bus,
        buses=Buses(
            [ids[old] for old in bus_order],
            [names[old] for old in bus_order],
            kv[bus_order],
            places[bus_order],
            bus[bus_edges],
            impedance_pu,
        ),
        port_bus=port_bus,
        port_phase=[draft.port_phase[old] for old in port_order],
        port_measures_bus=draft.port_measures_bus[port_order],
        conductors=[draft.conductors[old] for old in order] if draft.conductors else [],
        bus_of_id={name: int(bus[old]) for name, old in draft.bus_of_id.items()},
        substations=[tuple(port[list(each)].tolist()) for each in draft.substations],
        fixed_mva=draft.fixed_mva[port_order],
        branches=draft.branches._replace(nodes=node[draft.branches.nodes]),
        tap_changers=[dataclasses.replace(t, port=int(port[t.port])) for t in draft.tap_changers],
        describe=draft.describe,
        switched_mvar={int(port[old]): mvar for old, mvar in draft.switched_mvar.items()},
    )
    return model, port


def entries(matrix: Any, rows: Any, columns: Any) -> Complexes:
    return np.asarray(matrix.tocsr()[rows, columns], dtype=np.complex128).ravel()


def tapped_parts(nodes: Integers, y: Complexes, on_winding: Any, tap: int) -> Records:
    """What a tap does to a transformer's own matrix: it divides its winding's rows and columns."""
    power = np.add.outer(on_winding * 1, on_winding * 1)
    rows, columns = np.nonzero((power > 0) & np.outer(nodes != GROUND, nodes != GROUND))
    parts = np.zeros(len(rows), TAPPED)
    parts["row"], parts["column"], parts["tap"] = nodes[rows], nodes[columns], tap
    parts["y"], parts["power"] = y[rows, columns], power[rows, columns]
    return parts


def _renumbered(table: Records, node: Integers, *columns: str) -> Records:
    table = table.copy()
    for column in columns:
        table[column] = node[table[column]]
    return table


def _port_measurements(ports: Records) -> LinearMeasurements:
    paired = np.flatnonzero(ports["minus"] != GROUND)
    both = (
        terms(np.arange(len(ports)), ports["plus"], ports["scale"]),
        terms(paired, ports["minus"][paired], -ports["scale"][paired]),
    )
    return gather(join(both, TERM), len(ports))


def join(tables: Any, kind: np.dtype[np.record]) -> Records:
    """Tables end to end. numpy alone would drop the alignment that kernels are compiled for."""
    return np.concatenate([np.zeros(0, kind), *tables], dtype=kind)


def _groups(circuit: Circuit) -> Integers:
    """Every transformer turns a voltage by a multiple of 30°."""
    v, ports = np.append(circuit.v_no_load, 0.0), circuit.ports
    angle = np.angle((v[ports["plus"]] - v[ports["minus"]]) / v[circuit.sources["held"][0]])
    return np.asarray(np.unique(np.round(angle / (math.pi / 6)) % 6, return_inverse=True)[1])

"""A circuit's conductors and ports, numbered, with the voltages that are their bases."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from controller.arrays import Complexes, Floats, Integers
from controller.grid.flow.circuit import GROUND
from controller.grid.from_opendss.engine import Engine, each, number, select, text
from protocol.errors import InputError

PASSIVE = ("Line", "Transformer", "AutoTrans", "Capacitor", "Reactor")
UNSUPPORTED = ("Isource", "VCCS", "UPFC", "IndMach012", "VSConverter", "GICLine", "GICTransformer")
LIVE_PU = 0.3  # at no load; a conductor below this is a neutral
FLOATING = 1e3  # Zero-sequence impedance this far above the positive one means no ground.
LEAK_MVA = 1e-12  # to ground at every node, so that no winding floats entirely


class Part(NamedTuple):
    """An element's own admittance matrix in siemens, and the node of each of its conductors."""

    kind: str
    name: str
    nodes: Integers
    y: Complexes


class Port(NamedTuple):
    plus: int
    minus: int
    base_kv: float
    load_model: int


class Wiring:
    """Only what a source energises has a number. Each source has hidden nodes, after the rest."""

    def __init__(self, dss: Engine) -> None:
        self._dss = dss
        for kind in UNSUPPORTED:
            for name in each(dss, kind):
                raise InputError(f"{kind}.{name} is of a kind that is not modelled. Disable it.")
        names = [name.lower() for name in dss.Circuit.AllNodeNames()]
        self._node_of = {name: node for node, name in enumerate(names)}
        parts = [self._part(kind, name) for kind in PASSIVE for name in each(dss, kind)]
        sources, source_volts = self._sources(len(names))
        count = len(names) + len(source_volts)
        coupled = _summed([*parts, *sources], count).tocsr()
        _, island = connected_components(_strongly_coupled(coupled), directed=False)
        live = np.isin(island, island[len(names) :])
        number_of = np.append(np.where(live, np.cumsum(live) - 1, GROUND), GROUND)

        self.names = [name for name, kept in zip(names, live, strict=False) if kept]
        self._node_of = {name: node for node, name in enumerate(self.names)}
        self.bus_names = list(dict.fromkeys(name.rpartition(".")[0] for name in self.names))
        bus_of = {name: bus for bus, name in enumerate(self.bus_names)}
        self.bus = np.array([bus_of[name.rpartition(".")[0]] for name in self.names])
        self.sources = [part._replace(nodes=number_of[part.nodes]) for part in sources]
        parts = [part._replace(nodes=number_of[part.nodes]) for part in parts]
        self.parts = [part for part in parts if (part.nodes != GROUND).any()]
        self.base_kv = self._bases_kv(int(live.sum()))
        self.v_no_load, self._floating = self._at_no_load(source_volts)
        self.ports: list[Port] = []
        self._port_of: dict[tuple[int, int], list[int]] = {}

    def per_unit(self, part: Part) -> Complexes:
        base_kv = np.append(self.base_kv, 0.0)[part.nodes]
        return np.asarray(part.y * np.outer(base_kv, base_kv))

    def matrix(self, parts: list[Part]) -> scipy.sparse.coo_array:
        count = len(self.base_kv)
        leak = [Part("", "", np.array([k]), np.array([[LEAK_MVA + 0j]])) for k in range(count)]
        return _summed([*(p._replace(y=self.per_unit(p)) for p in parts), *leak], count)

    def element_nodes(self) -> list[int | None]:
        """Of the selected element. One that is dead is None."""
        element = self._dss.CktElement
        buses = [bus.lower().partition(".")[0] for bus in element.BusNames()]
        return [
            self._node_of.get(f"{buses[k // element.NumConductors()]}.{node}") if node else GROUND
            for k, node in enumerate(element.NodeOrder())
        ]

    def element_ports(self, load_model: Any = None) -> list[int]:
        """Of the selected load or generator; none if it is dead.

        `load_model` makes a load's model from its rated voltage in per unit of the port's.
        """
        dss, nodes = self._dss, self.element_nodes()
        phases, delta = dss.CktElement.NumPhases(), text(dss, "conn").startswith(("d", "ll"))
        rated_kv = number(dss, "kv") / (1.0 if delta or phases == 1 else math.sqrt(3))
        if load_model and not rated_kv > 0:
            raise InputError(f"{dss.CktElement.Name()} has no `kV`. Give its rated voltage.")
        ports = []
        for k in range(phases):
            plus, minus = nodes[k], nodes[(k + 1) % len(nodes) if delta else -1]
            if plus is not None and minus is not None and plus != minus:
                ports.append(self.port(plus, minus, rated_kv, load_model))
        return ports

    def port(self, plus: int, minus: int, rated_kv: float = 0.0, load_model: Any = None) -> int:
        """Loads of unlike models get a port each. Anything else takes the first that there is."""
        if plus == GROUND:
            plus, minus = minus, plus
        known = self._port_of.setdefault((min(plus, minus), max(plus, minus)), [])
        base_kv = self.ports[known[0]].base_kv if known else self._nominal_kv(plus, minus, rated_kv)
        model = load_model(rated_kv / base_kv) if load_model else -1
        for port in known:
            if not load_model or self.ports[port].load_model == model:
                return port
        known.append(len(self.ports))
        self.ports.append(Port(plus, minus, base_kv, model))
        return known[-1]

    def bus_ports(self, nodes: list[int]) -> list[int]:
        """How a bus is measured: each phase to neutral, or to the next if there is no ground."""
        phases = [node for node in nodes if self.is_phase(node)]
        if len(phases) > 1 and self._floating[phases].all():
            pairs = list(zip(phases, [*phases[1:], phases[0]], strict=True))
            return [self.port(*pair) for pair in pairs[: 1 if len(phases) == 2 else None]]
        neutral = next((node for node in nodes if node not in phases), GROUND)
        return [self.port(node, neutral) for node in phases] or [self.port(neutral, GROUND)]

    def node_named(self, name: str) -> int | None:
        return self._node_of.get(".".join(name.split(".")[:2]))

    def is_phase(self, node: int) -> bool:
        return node != GROUND and abs(self.v_no_load[node]) > LIVE_PU

    def phase(self, *nodes: int) -> str:
        numbers = [int(self.names[n].rpartition(".")[2]) for n in nodes if self.is_phase(n)]
        return "".join("abc"[n - 1] if n <= 3 else "x" for n in numbers) or "n"

    def _nominal_kv(self, plus: int, minus: int, rated_kv: float) -> float:
        """The bus's base, unless the device's own rating shows that to be a wrong one."""
        base_kv = float(self.base_kv[plus])
        if self.is_phase(plus) and self.is_phase(minus):
            opposite = abs(np.angle(self.v_no_load[plus] / self.v_no_load[minus])) > 2.9
            base_kv *= 2.0 if opposite and not self._floating[plus] else math.sqrt(3)
        v = np.append(self.v_no_load, 0.0)
        no_load_kv = abs(v[plus] - v[minus]) * self.base_kv[plus]
        misfit = (
            abs(no_load_kv / base_kv - 1) > 0.12 and abs(no_load_kv - rated_kv) < 0.1 * rated_kv
        )
        return rated_kv if misfit else base_kv

    def _part(self, kind: str, name: str) -> Part:
        element = select(self._dss, kind, name)
        nodes = np.array(self.element_nodes())
        y = np.array(element.YPrim()).view(complex).reshape(len(nodes), -1)
        return Part(kind, name, nodes, y.T)  # OpenDSS stores it by columns

    def _sources(self, first_hidden: int) -> tuple[list[Part], Complexes]:
        """Each one's matrix runs from its terminals to its hidden nodes, which have its volts."""
        dss, sources = self._dss, []
        volts: list[complex] = []
        for name in each(dss, "Vsource"):
            part = self._part("Vsource", name)
            phases = dss.CktElement.NumPhases()
            if (part.nodes[phases:] != GROUND).any():
                raise InputError(f"Vsource.{name} is not grounded. Remove its `bus2`.")
            size_kv = number(dss, "basekv") * number(dss, "pu")
            size_kv /= 2 * math.sin(math.pi / phases) if phases > 1 else 1.0
            turn = {"p": -1, "z": 0, "n": 1}[text(dss, "sequence")[0]] * 2 * math.pi / phases
            angles = math.radians(number(dss, "angle")) + turn * np.arange(phases)
            hidden = first_hidden + len(volts) + np.arange(phases)
            sources.append(part._replace(nodes=np.append(part.nodes[:phases], hidden)))
            volts += (1e3 * size_kv * np.exp(1j * angles)).tolist()
        if not sources:
            raise InputError("no `Vsource` is enabled. Enable the circuit's own.")
        return sources, np.array(volts)

    def _bases_kv(self, count: int) -> Floats:
        by_bus = []
        for name in self.bus_names:
            self._dss.Circuit.SetActiveBus(name)
            by_bus.append(self._dss.Bus.kVBase())
        base_kv = np.pad(np.array(by_bus)[self.bus], (0, count - len(self.bus)))
        for source in self.sources:
            terminals, hidden = np.split(source.nodes, 2)
            base_kv[hidden] = base_kv[terminals]
        return base_kv

    def _at_no_load(self, source_volts: Complexes) -> tuple[Complexes, Any]:
        """The voltages, and which nodes have no path to ground."""
        y, free = self.matrix([*self.parts, *self.sources]).tocsc(), len(self.names)
        held = source_volts / (1e3 * self.base_kv[free:])
        factors = splu(y[:free, :free])
        v = factors.solve(-y[:free, free:] @ held)
        common, positive = factors.solve(np.ones(free, dtype=complex)), factors.solve(v)
        return np.append(v, held), np.abs(common) > FLOATING * np.abs(positive)


def _summed(parts: list[Part], count: int) -> scipy.sparse.coo_array:
    values = np.concatenate([part.y.ravel() for part in parts])
    rows = np.concatenate([np.repeat(part.nodes, len(part.nodes)) for part in parts])
    columns = np.concatenate([np.tile(part.nodes, len(part.nodes)) for part in parts])
    kept = (rows != GROUND) & (columns != GROUND)
    return scipy.sparse.coo_array((values[kept], (rows[kept], columns[kept])), (count, count))


def _strongly_coupled(y: Any) -> Any:
    """OpenDSS leaves a tiny admittance across an open switch."""
    return abs(y) > 1e-9

"""A draft of the model, from the matrix that OpenDSS has for each element."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from controller.arrays import Floats, Records
from controller.grid.flow.circuit import GROUND, PORT, SOURCE
from controller.grid.flow.measurements import TERM, terms
from controller.grid.from_opendss.elements import Fixed
from controller.grid.from_opendss.engine import Engine, Script, find_element, number, select, text
from controller.grid.from_opendss.regulators import TapTables, read_regulators
from controller.grid.from_opendss.wiring import Part, Wiring
from controller.grid.model import UNRATED_MVA, Branches, Buses, Draft, Element, join
from controller.settings.network import Changes
from protocol.errors import InputError

DEFAULT_AMPS = 400.0  # OpenDSS gives a line this rating if nobody else does


def draft_of(
    dss: Engine, wiring: Wiring, script: Script, fixed: Fixed, changes: Changes, notes: list[str]
) -> Draft:
    wiring.parts = [
        part._replace(y=part.y / changes.impedance) if part.kind != "Capacitor" else part
        for part in wiring.parts
    ]
    metered = {find_element(dss, meter.branch) for meter in changes.meters if meter.branch}
    regulators = read_regulators(dss, wiring, notes)
    branches, branch_terms = _branches(dss, wiring, script, regulators, metered)
    ports = np.zeros(len(wiring.ports), PORT)
    ports["plus"], ports["minus"], base_kv, ports["load_model"] = zip(*wiring.ports, strict=True)
    ports["scale"] = wiring.base_kv[ports["plus"]] / base_kv
    fixed_mva = np.zeros(len(ports), dtype=complex)
    fixed_mva[list(fixed.injection_mva)] = list(fixed.injection_mva.values())
    sources = [
        (held, terminal, substation)
        for substation, source in enumerate(wiring.sources)
        for terminal, held in source.nodes.reshape(2, -1).T.tolist()
    ]
    return Draft(
        y=wiring.matrix([*wiring.parts, *wiring.sources]),
        v_no_load=wiring.v_no_load,
        ports=ports,
        sources=np.array(sources, dtype=SOURCE),
        load_models=fixed.load_models,
        tapped=regulators.tapped,
        regulator_terms=regulators.terms,
        branch_terms=branch_terms,
        buses=_buses(dss, wiring),
        port_bus=wiring.bus[ports["plus"]],
        port_phase=[wiring.phase(port.plus, port.minus) for port in wiring.ports],
        port_measures_bus=np.isin(np.arange(len(ports)), fixed.bus_ports),
        conductors=list(itertools.zip_longest(wiring.names, wiring.base_kv.tolist(), fillvalue="")),  # type: ignore[arg-type]
        bus_of_id={name: bus for bus, name in enumerate(wiring.bus_names)},
        substations=fixed.substations,
        fixed_mva=fixed_mva,
        branches=branches,
        tap_changers=regulators.changers,
        describe=_describe,
        switched_mvar=fixed.switched_mvar,
    )


def _describe(kind: str, name: str) -> str:
    return f"bus {name}" if kind == "bus" else f"{kind}.{name}"


def _buses(dss: Engine, wiring: Wiring) -> Buses:
    kv = np.zeros(len(wiring.bus_names))
    kv[wiring.bus] = math.sqrt(3) * wiring.base_kv[: len(wiring.bus)]
    places = np.full((len(wiring.bus_names), 2), np.nan)
    for bus, name in enumerate(wiring.bus_names):
        dss.Circuit.SetActiveBus(name)
        if dss.Bus.Coorddefined():
            places[bus] = dss.Bus.X(), dss.Bus.Y()
    strongest: dict[tuple[int, int], float] = defaultdict(float)
    for part in wiring.parts:
        live, y = part.nodes != GROUND, np.abs(wiring.per_unit(part))
        buses, y = wiring.bus[part.nodes[live]], y[np.ix_(live, live)]
        for other in set(buses.tolist()) - {buses[0]}:
            coupling = y[np.ix_(buses == buses[0], buses == other)].max()
            if coupling > 1e-9:
                edge = int(buses[0]), other
                strongest[edge] = max(strongest[edge], coupling)
    if not strongest:
        raise InputError("nothing is connected to the source. Check its bus's name.")
    impedance_pu = 1 / np.array(list(strongest.values()))
    names = wiring.bus_names
    return Buses(list(names), list(names), kv, places, np.array(list(strongest)), impedance_pu)


def _branches(
    dss: Engine, wiring: Wiring, script: Script, regulators: TapTables, metered: set[str]
) -> tuple[Branches, Records]:
    elements: list[Element] = []
    phases, impedance_pu, by_end, tables = [], [], [], []
    for part in wiring.parts:
        limit_ka = _limits_ka(dss, part, script)
        if not limit_ka.any() and f"{part.kind}.{part.name}".lower() in metered:
            limit_ka[:] = np.inf
        y, live = wiring.per_unit(part), part.nodes != GROUND
        tap, on_winding = regulators.windings.get(part.name, (0, 0 * part.nodes))
        on_winding = on_winding * (part.kind == "Transformer")
        for ends in _conductor_pairs(dss, part, limit_ka):
            if not wiring.is_phase(part.nodes[ends[0]]) or not live[list(ends)].all():
                continue
            for end, row in enumerate(ends):
                base_kv = wiring.base_kv[part.nodes[row]]
                limit_mva = min(limit_ka[row] * base_kv, UNRATED_MVA)
                by_end.append((part.nodes[row], limit_mva, base_kv))
                power = on_winding[row] + on_winding[live]
                measurement = 2 * len(elements) + end
                tables.append(
                    terms(measurement, part.nodes[live], y[row, live] / limit_mva, tap, power)
                )
            elements.append((part.kind, part.name))
            phases.append(wiring.phase(part.nodes[ends[0]]))
            impedance_pu.append(1 / max(np.abs(y[ends[0]]).max(), 1e-9))
    nodes, *sizes = np.array(by_end).reshape(-1, 2, 3).transpose(2, 0, 1)
    branches = Branches(elements, phases, np.array(impedance_pu), nodes.astype(np.int64), *sizes)
    return branches, join(tables, TERM)


def _conductor_pairs(dss: Engine, part: Part, limit_ka: Floats) -> Iterator[tuple[int, int]]:
    """Each phase of the selected element, at its first terminal and at each other one."""
    element = dss.CktElement
    for phase in range(element.NumPhases()) if limit_ka.any() else ():
        for terminal in range(1, element.NumTerminals()):
            yield phase, terminal * element.NumConductors() + phase


def _limits_ka(dss: Engine, part: Part, script: Script) -> Floats:
    """For each of an element's conductors, or zeros if it has no rating. It selects the element."""
    element = select(dss, part.kind, part.name)
    amps = element.NormalAmps()
    if part.kind == "Transformer":
        dss.Transformers.Name(part.name)
        per_kva = []
        for winding in range(1, dss.Transformers.NumWindings() + 1):
            dss.Transformers.Wdg(winding)
            per_kva.append(dss.Transformers.kVA() / dss.Transformers.kV())
        dss.Transformers.Wdg(1)
        share = number(dss, "normhkva") / dss.Transformers.kVA()
        lines = {1: 1.0, 2: 2 / math.sqrt(3)}.get(element.NumPhases(), math.sqrt(3))
        return np.repeat(1e-3 * share * np.array(per_kva) / lines, element.NumConductors())
    named = {f"{part.kind}.{part.name}".lower()}
    if part.kind == "Line":
        named.add(f"linecode.{text(dss, 'linecode')}")
    stated = bool(named & script.rated) or (part.kind == "Line" and amps != DEFAULT_AMPS)
    return np.full(len(part.nodes), 1e-3 * amps if stated and amps > 0 else 0.0)

"""A circuit's loads, inverters, other generators and switched capacitors."""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Records
from controller.grid.contents import Contents
from controller.grid.devices import Device, Loads, Names, new_loads
from controller.grid.flow.circuit import GROUND
from controller.grid.flow.load_models import LOAD_MODEL
from controller.grid.from_opendss.engine import Engine, each, number, select, text
from controller.grid.from_opendss.shapes import own_shapes
from controller.grid.from_opendss.wiring import Wiring
from protocol.messages import Kind

INVERTERS: dict[str, Kind] = {"PVSystem": "pv", "Storage": "battery"}

Law = tuple[float, ...]


class Fixed(NamedTuple):
    """What the draft needs to know of these elements."""

    load_models: Records
    injection_mva: dict[int, complex]  # by port
    switched_mvar: dict[int, float]
    substations: list[tuple[int, ...]]
    bus_ports: list[int]


def contents_of(dss: Engine, wiring: Wiring, notes: list[str]) -> tuple[Contents, Fixed]:
    """This makes the ports: first those of the loads, since a port has one load model."""
    models: dict[Any, int] = {}
    loads = _loads(dss, wiring, models)
    inverters = _inverters(dss, wiring, notes)
    injection_mva = _generators(dss, wiring, notes)
    nodes_of = defaultdict(list)
    for node, bus in enumerate(wiring.bus.tolist()):
        nodes_of[bus].append(node)
    bus_ports = {bus: wiring.bus_ports(nodes) for bus, nodes in nodes_of.items()}
    switched_mvar: dict[int, float] = defaultdict(float)
    for name in each(dss, "CapControl"):
        dss.CapControls.Name(name)
        dss.Capacitors.Name(dss.CapControls.Capacitor())
        mvar, at = dss.Capacitors.kvar() / 1e3, wiring.element_nodes()[0]
        ports = [] if at in (None, GROUND) else bus_ports[wiring.bus[at]]
        for port in ports:
            switched_mvar[port] += mvar / len(ports)
    if dead := len(each(dss, "Load")) - len(loads.names):
        notes.append(f"{dead} loads are cut off from the source, and left out.")

    closed, switches = _switch_states(dss)
    contents = Contents(
        inverters=inverters,
        loads=loads,
        v_min_pu=np.array(dss.Settings.NormVminpu()),
        v_max_pu=np.array(dss.Settings.NormVmaxpu()),
        limits_from="`normvminpu` and `normvmaxpu`",
        dead_buses=set(dss.Circuit.AllBusNames()) - set(wiring.bus_names),
        closed=closed,
        switches=switches,
        shapes=own_shapes(dss, loads.names, inverters),
        notes=notes,
    )
    substations = [tuple(bus_ports[wiring.bus[source.nodes[0]]]) for source in wiring.sources]
    table = np.array(list(models), dtype=LOAD_MODEL)
    measuring = [port for ports in bus_ports.values() for port in ports]
    return contents, Fixed(table, injection_mva, dict(switched_mvar), substations, measuring)


def _switch_states(dss: Engine) -> tuple[dict[str, bool], list[str]]:
    closed, switches = {}, []
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        if name.startswith(("line.", "transformer.", "reactor.")):
            element = select(dss, *name.split(".", 1))
            closed[name] = element.Enabled() and not (element.IsOpen(1, 0) or element.IsOpen(2, 0))
            if name.startswith("line.") and text(dss, "switch").startswith(("y", "t")):
                switches.append(name)
    return closed, switches


def _loads(dss: Engine, wiring: Wiring, models: dict[Any, int]) -> Loads:
    names: list[str] = []
    legs = []
    for name in each(dss, "Load"):
        dss.Loads.Name(name)
        if ports := wiring.element_ports(partial(_load_model, dss, models)):
            power_mva = complex(dss.Loads.kW(), dss.Loads.kvar()) / 1e3
            if text(dss, "status") == "variable":
                power_mva *= dss.Solution.LoadMult()
            legs += [(len(names), port, power_mva / dss.CktElement.NumPhases()) for port in ports]
            names.append(name)
    load, port, power = zip(*legs, strict=True) if legs else ((), (), ())
    return new_loads(names, np.array(load, int), np.array(port, int), np.array(power, complex))


def _load_model(dss: Engine, models: dict[Any, int], rated_pu: float) -> int:
    """The number of the selected load's model, which is added if it is new."""
    load, model = dss.Loads, int(dss.Loads.Model())
    w_low, w_min, w_max = number(dss, "vlowpu"), max(load.Vminpu(), 1e-3), load.Vmaxpu()

    def law(z: float = 0.0, i: float = 0.0, k: float = 0.0, n: float = 0.0) -> Law:
        """Models 1, 3 and 4 leave their range at nominal power, and the others with no jump."""
        if model in (1, 3, 4):
            return z, i, k, n, w_max**-2, w_low, 1 / w_min
        at_min = z * w_min + i + k / w_min
        at_low = at_min * w_low / w_min if model in (6, 7) else w_low
        return z, i, k, n, z + i / w_max + k / w_max**2, at_low, at_min

    if model == 8:
        zipv = list(load.ZipV())
        p, q = law(*zipv[:3]), law(*zipv[3:6])
    elif model == 4:
        p, q = law(k=1.0, n=load.CVRwatts()), law(k=1.0, n=load.CVRvars())
    else:
        constant, current, impedance = law(k=1.0), law(i=1.0), law(z=1.0)
        p = {2: impedance, 5: current}.get(model, constant)
        q = {2: impedance, 3: impedance, 5: current, 7: impedance}.get(model, constant)
        if model == 6:  # Outside its range, a fixed Q is that of the nominal impedance.
            q = (*q[:4], 1.0, w_low, w_min)
    row = (round(rated_pu, 9), w_low, w_min, w_max, p, q)
    return models.setdefault(row, len(models))


def _inverters(dss: Engine, wiring: Wiring, notes: list[str]) -> list[Device]:
    names, devices = Names(), []
    for table, kind in INVERTERS.items():
        for count, label in enumerate(each(dss, table)):
            bus = select(dss, table, label).BusNames()[0].lower().partition(".")[0]
            name, rating_mva = names.claim(label, kind, count), number(dss, "kva") / 1e3
            if not (ports := wiring.element_ports()) or not rating_mva > 0:
                notes.append(f"{table}.{label} is cut off or has no `kVA`, and is left out.")
                continue
            capacity_mwh = soc = 0.0
            if kind == "battery":
                capacity_mwh, soc = number(dss, "kwhrated") / 1e3, number(dss, "%stored") / 100
                rating_mva = min(rating_mva, number(dss, "kwrated") / 1e3)
            device = Device(
                name,
                label,
                kind,
                bus,
                first_port=0,
                rating_mva=rating_mva,
                capacity_mwh=capacity_mwh,
                soc=soc,
                p_max_mw=number(dss, "pmpp") / 1e3 if kind == "pv" else rating_mva,
                q_max_mvar=min(number(dss, "kvarmax"), number(dss, "kvarmaxabs")) / 1e3,
            )
            devices.append(device.on(ports))
    return devices


def _generators(dss: Engine, wiring: Wiring, notes: list[str]) -> dict[int, complex]:
    injection_mva: dict[int, complex] = defaultdict(complex)
    for name in each(dss, "Generator"):
        dss.Generators.Name(name)
        power_mva = (
            dss.Solution.GenMult() * complex(dss.Generators.kW(), dss.Generators.kvar()) / 1e3
        )
        for port in wiring.element_ports():
            injection_mva[port] += power_mva / dss.CktElement.NumPhases()
    if count := len(each(dss, "Generator")):
        notes.append(
            f"Its {count} of `Generator` are fixed at their kW. "
            "Only `PVSystem` and `Storage` are steered."
        )
    return dict(injection_mva)

"""The meters of a network: one at each substation, and those that the settings add."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Integers
from controller.grid.contents import Contents
from controller.grid.devices import SUBSTATION, Device
from controller.grid.flow.measurements import phasor
from controller.grid.model import Model
from controller.settings.network import MeterSettings
from protocol.errors import InputError


class MeteredBranch(NamedTuple):
    """One end of a line or a transformer. Arrays have an entry for each of its phases."""

    meter: str
    measurements: Integers  # of `model.currents`
    nodes: Integers
    limit_mva: Floats
    mva_per_ka: Floats

    def currents(self, model: Model, v: Complexes, ratio: Floats) -> Complexes:
        """Into the branch, as shares of its limit."""
        return np.array([phasor(model.currents, g, v, ratio) for g in self.measurements.tolist()])

    def powers_mva(self, currents: Complexes, v: Complexes) -> Complexes:
        """Out of the branch and into the bus, as its meter counts."""
        return np.asarray(-v[self.nodes] * currents.conj() * self.limit_mva)


def substation_meters(model: Model) -> list[Device]:
    names = [SUBSTATION, *(f"{SUBSTATION}-{n + 1}" for n in range(1, len(model.substations)))]
    return [
        Device(name, name, "meter", model.bus_id(ports[0]), 0).on(ports)
        for name, ports in zip(names, model.substations, strict=True)
    ]


def further_meters(
    model: Model, contents: Contents, meters: Sequence[MeterSettings], taken: Iterable[str]
) -> tuple[list[Device], list[MeteredBranch]]:
    """One on a bus that is switched off is left out, and one on an open branch reads its bus."""
    names, devices, branches = set(taken), [], []
    for meter in meters:
        if meter.name in names:
            raise InputError(f"`meters`: the name `{meter.name}` is taken. Choose another.")
        names.add(meter.name)
        ports = model.bus_ports(meter.bus)
        if ports is None and meter.bus not in contents.dead_buses:
            raise InputError(
                f"`meters`: it has no bus {meter.bus}. Give a bus's index, or for OpenDSS its name."
            )
        if ports:
            devices.append(Device(meter.name, meter.name, "meter", meter.bus, 0).on(ports))
            if meter.branch and (branch := _metered(model, meter, ports)):
                branches.append(branch)
    return devices, branches


def _metered(model: Model, meter: MeterSettings, ports: Sequence[int]) -> MeteredBranch | None:
    branches, wanted = model.branches, str(meter.branch).lower()
    rows = [
        row
        for row, (table, index) in enumerate(branches.elements)
        if wanted in (f"{table} {index}", f"{table}.{index}".lower())
    ]
    of_bus = model.circuit.ports[list(ports)]
    row, end = np.nonzero(np.isin(branches.nodes[rows], [of_bus["plus"], of_bus["minus"]]))
    if not len(row):
        ends = model.port_bus[np.isin(model.circuit.ports["plus"], branches.nodes[rows])]
        if rows and all(model.buses.ids[bus] is not None for bus in ends):
            raise InputError(
                f"`meters`: {meter.branch} does not end at bus {meter.bus}. Give one of its ends."
            )
        return None
    _, first = np.unique(branches.nodes[rows][row, end], return_index=True)
    at = np.array(rows)[row[np.sort(first)]], end[np.sort(first)]
    return MeteredBranch(
        meter.name,
        2 * at[0] + at[1],
        branches.nodes[at],
        branches.limit_mva[at],
        branches.mva_per_ka[at],
    )

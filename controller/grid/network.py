"""A feeder as the controller sees it: arrays, made once from a network file."""

import functools
import hashlib
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from controller.arrays import Complexes, Flags, Floats, Indices, Records
from controller.grid import cases, from_opendss
from controller.grid.contents import Contents
from controller.grid.devices import SUN, Device, legs_of
from controller.grid.equipment import at_ports, equip
from controller.grid.flow.circuit import Circuit
from controller.grid.meters import MeteredBranch, further_meters, substation_meters
from controller.grid.model import Model
from controller.grid.voltage_limits import voltage_limits
from controller.settings.network import Changes
from protocol.errors import InputError
from runtime.isolation import Stopped
from runtime.text import printable

log = logging.getLogger(__name__)

_IN_THE_MODEL = ("impedance", "switches", "meters")

Network = Any
"""A pandapower network, or an OpenDSS `Script`."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays run over ports: see `flow.circuit`.

    On a balanced network there is one port for each bus, but the numbers are not pandapower's.
    """

    name: str
    net: Network
    model: Model
    inverters: tuple[Device, ...]
    meters: tuple[Device, ...]  # one at each substation
    load_mva: Complexes  # nominal
    v_min_pu: Floats  # infinite where there is no limit
    v_max_pu: Floats
    contents: Contents = field(default=None)  # type: ignore[assignment]
    changes: Changes = field(default_factory=Changes)
    unsteered: tuple[Device, ...] = ()  # inverters that we neither steer nor see
    further_meters: tuple[Device, ...] = ()
    metered_branches: tuple[MeteredBranch, ...] = ()
    limits_origin: str = ""
    notes: tuple[str, ...] = ()  # what was left out or assumed, and why

    @property
    def circuit(self) -> Circuit:
        return self.model.circuit

    @property
    def devices(self) -> tuple[Device, ...]:
        return self.inverters + self.meters + self.further_meters

    @functools.cached_property
    def digest(self) -> str:
        """It changes with the admittances, with the nodes' order and with the inverters' places."""
        parts = (self.circuit.pattern.later, self.circuit.y_diagonal, self.inverter_nodes)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    @functools.cached_property
    def inverter_names(self) -> list[str]:
        return [device.name for device in self.inverters]

    @functools.cached_property
    def inverter_nodes(self) -> Indices:
        return np.array([device.first_port for device in self.inverters], dtype=np.uint32)

    @functools.cached_property
    def legs(self) -> Records:
        """Each port of each inverter."""
        return legs_of(self.inverters)

    @functools.cached_property
    def rating_mva(self) -> Floats:
        return np.array([device.rating_mva for device in self.inverters])

    @functools.cached_property
    def pv_rating_mva(self) -> Floats:
        """Like `rating_mva`, with 0 for a battery."""
        return np.where([device.kind == "pv" for device in self.inverters], self.rating_mva, 0.0)

    @functools.cached_property
    def sunny(self) -> Flags:
        """Which inverters follow the sun."""
        return np.array([each.kind == "pv" and each.source == SUN for each in self.inverters], bool)

    @functools.cached_property
    def peak_mw(self) -> Floats:
        """What each generator has at a share of 1: in full sun, or else steadily."""
        return np.array([_peak_mw(device) for device in self.inverters])

    @functools.cached_property
    def fixed_mva(self) -> Complexes:
        """At each port: the injections that no profile scales and no price moves."""
        steady = [each for each in self.unsteered if each.kind == "pv" and each.source != SUN]
        return self.model.fixed_mva + at_ports(self.model, steady, [d.steady_mva for d in steady])

    @functools.cached_property
    def unsteered_sun_mva(self) -> Complexes:
        """At each port: what the PV that we do not steer gives in full sun."""
        pv = [each for each in self.unsteered if each.kind == "pv" and each.source == SUN]
        return at_ports(self.model, pv, [_peak_mw(device) for device in pv])

    @functools.cached_property
    def bus_nodes(self) -> Indices:
        """The ports that have limits."""
        return np.flatnonzero(self.v_max_pu < np.inf).astype(np.uint32)

    def loads_at(self, share: float | Floats) -> Complexes:
        """The load at each port, for one share of nominal or one for each of the loads."""
        if isinstance(share, float):
            return share * self.load_mva
        return self.contents.loads.at_ports(share, len(self.load_mva))

    def node_name(self, node: int) -> str:
        model = self.model
        bus = model.buses.ids[model.port_bus[node]]
        name = "a bus inside an element" if bus is None else model.describe("bus", bus)
        return _with_phase(printable(name), model.port_phase[node])

    def phases(self, device: Device) -> str:
        """Like `b`, or `ab bc ca`. It is empty on a balanced network."""
        return " ".join(self.model.port_phase[port] for port in device.ports).strip()

    def branch_name(self, branch: int) -> str:
        return _with_phase(self.element_name(branch), self.model.branches.phases[branch])

    def element_name(self, branch: int) -> str:
        """Of the line, transformer or switch that a branch is a phase of."""
        return printable(self.model.describe(*self.model.branches.elements[branch]))

    def changed(self, **changes: Any) -> "Grid":
        """The same network, with other `Changes`."""
        merged = msgspec.structs.replace(self.changes, **changes)
        if any(getattr(merged, key) != getattr(self.changes, key) for key in _IN_THE_MODEL):
            return build_grid(self.net, self.name, merged)
        return _equipped(self.name, self.net, self.model, self.contents, merged)


def load_grid(source: Path | str | Network, changes: Changes | None = None) -> Grid:
    """A built-in case by its name, a pandapower or OpenDSS file, or a pandapower network."""
    if isinstance(source, Path | str):
        grid = steerable(read_grid(source, changes), source)
    else:
        grid = build_grid(source, changes=changes)
    for note in grid.notes:
        log.warning("%s: %s", grid.name, note)
    return grid


def read_grid(source: Path | str, changes: Changes | None = None) -> Grid:
    """Like `load_grid`, in silence, and also if there is nothing to steer."""
    path, changes = Path(source), changes or Changes()
    if path.name in cases.NAMES and not path.is_file():
        net, changes = cases.load(path.name, changes)
    elif path.is_dir():
        raise InputError(f"{path}: it is a folder. Give the network's file, or its master file.")
    elif not (path.suffix or path.exists()):
        raise InputError(
            f"{path}: there is no such file or case. Give a file, or {', '.join(cases.NAMES)}."
        )
    elif from_opendss.recognises(path):
        net = from_opendss.read_script(path)
    else:
        from controller.grid import from_pandapower  # It takes seconds, which OpenDSS is spared.

        net = from_pandapower.read_network(path)
    try:
        return _equipped(path.name, net, *_to_model(net, changes), changes)
    except (from_opendss.ScriptError, Stopped):
        raise
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def build_grid(net: Network, name: str = "network", changes: Changes | None = None) -> Grid:
    changes = changes or Changes()
    return steerable(_equipped(name, net, *_to_model(net, changes), changes), name)


def steerable(grid: Grid, source: Path | str) -> Grid:
    if not grid.inverters:
        raise InputError(
            f"{source}: it has no inverter to control. Add the PV as static generators (`sgen`) "
            "or as `PVSystem`, or put some beside every load with --add-pv."
        )
    return grid


def _to_model(net: Network, changes: Changes) -> tuple[Model, Contents]:
    if isinstance(net, from_opendss.Script):
        return from_opendss.to_model(net, changes)
    from controller.grid import from_pandapower

    return from_pandapower.to_model(net, changes)


def _equipped(name: str, net: Network, model: Model, contents: Contents, changes: Changes) -> Grid:
    inverters, unsteered = equip(model, contents, changes)
    limits = voltage_limits(model, contents, inverters + unsteered, changes.voltage_limits)
    meters = substation_meters(model)
    taken = (device.name for device in inverters + meters)
    further, branches = further_meters(model, contents, changes.meters, taken)
    return Grid(
        name,
        net,
        model,
        tuple(inverters),
        tuple(meters),
        contents.loads.at_ports(1.0, len(model.port_bus)),
        limits.low_pu,
        limits.high_pu,
        contents,
        changes,
        tuple(unsteered),
        tuple(further),
        tuple(branches),
        limits.origin,
        (*_grouped(contents.notes), *limits.notes),
    )


def _peak_mw(device: Device) -> float:
    if device.kind != "pv":
        return 0.0
    return min(
        device.rating_mva, device.p_max_mw if device.source == SUN else device.steady_mva.real
    )


def _with_phase(name: str, phase: str) -> str:
    return f"{name}, phase {phase}" if phase else name


def _grouped(notes: Sequence[str]) -> Iterator[str]:
    """Notes that differ only in their element are given once."""
    alike: dict[str, list[str]] = {}
    for note in notes:
        alike.setdefault(re.sub(r'\(".*"\) |[\d.]+', "", note), []).append(note)
    for first, *others in alike.values():
        yield first + (f" Likewise {len(others):,} more." if others else "")

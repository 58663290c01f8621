"""The inverters, meters and loads of a network, with names that are safe in a topic."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Integers, Records
from controller.grid.flow.sensitivities import LEG
from controller.grid.model import BusId
from protocol.messages import Kind
from protocol.topics import CONTROLLER

SUBSTATION = "substation"
SUN = "pv"


@dataclass(frozen=True, slots=True)
class Device:
    name: str  # in topics, settings and files
    label: str  # as the user wrote it
    kind: Kind  # `pv` stands for any generator that can be curtailed
    bus: BusId
    first_port: int
    index: int = -1  # its row in pandapower's table
    rating_mva: float = 0.0
    capacity_mwh: float = 0.0
    soc: float = 0.0
    more_ports: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()  # of its power on each port; equal if there are none
    p_max_mw: float = math.inf  # an array's peak, where that is below the rating
    q_max_mvar: float = math.inf
    source: str = SUN  # what drives a generator: `pv`, `wind`, `hydro`, `biomass`, `chp`, `other`
    steady_mva: complex = 0j  # its power in the file, which stands unless the sun drives it

    @property
    def ports(self) -> tuple[int, ...]:
        return (self.first_port, *self.more_ports)

    @property
    def node(self) -> int:
        """The name under which released programs know `first_port`."""
        return self.first_port

    def var_limit_mvar(self, share: float) -> float:
        """The most vars, if no inverter gives more than this share of its rating."""
        return min(self.q_max_mvar, share * self.rating_mva)

    def on(self, ports: Sequence[int]) -> "Device":
        return dataclasses.replace(self, first_port=ports[0], more_ports=tuple(ports[1:]))


class Loads(NamedTuple):
    """Each load's nominal power, spread over its ports by `legs`."""

    names: list[str]
    nominal_mva: Complexes
    legs: Records
    leg_mva: Complexes  # P and Q need not be spread alike

    def at_ports(self, share: float | Floats, count: int) -> Complexes:
        """`share` scales all loads, or each one."""
        power = self.leg_mva * (
            share if np.ndim(share) == 0 else np.take(share, self.legs["device"])
        )
        ports = self.legs["port"]
        return np.bincount(ports, power.real, count) + 1j * np.bincount(ports, power.imag, count)


def new_loads(names: list[str], load: Integers, port: Integers, power_mva: Complexes) -> Loads:
    """From a row for each port of each load."""
    order = np.argsort(load, kind="stable")
    load, port, power_mva = load[order], port[order], power_mva[order]
    nominal_mva = np.zeros(len(names), dtype=complex)
    np.add.at(nominal_mva, load, power_mva)
    legs = np.zeros(len(load), LEG)
    legs["device"], legs["port"], legs["share"] = load, port, 1 / np.bincount(load)[load]
    return Loads(names, nominal_mva, legs, power_mva.astype(complex))


def legs_of(devices: Sequence[Device]) -> Records:
    rows = [
        (number, port, device.shares[rank] if device.shares else 1 / (1 + len(device.more_ports)))
        for number, device in enumerate(devices)
        for rank, port in enumerate(device.ports)
    ]
    return np.array(rows, dtype=LEG)


def slug(text: str) -> str:
    """The topic-safe form of a name: "Müller's Roof" gives `muller-s-roof`."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[^a-z0-9_]+", "-", plain)[:48].strip("-_")


class Names:
    """Hands out distinct device names."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {CONTROLLER, *taken}

    def claim(self, label: str, kind: Kind, number: int) -> str:
        name = slug(label) or f"{kind}-{number}"
        if name.startswith(SUBSTATION):
            name = f"{kind}-{name}"
        while name in self._taken:
            name = f"{name}-{number}"
        self._taken.add(name)
        return name

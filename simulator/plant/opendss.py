"""An OpenDSS circuit on OpenDSS itself, with its load models and its controls.

It shares no equation with the controller. Of our model it takes only which conductors make a port.
"""

from functools import partial
from typing import Any

import numpy as np

from controller.arrays import Complexes, Floats
from controller.grid.flow.circuit import GROUND
from controller.grid.from_opendss import open_circuit
from controller.grid.from_opendss.elements import INVERTERS
from controller.grid.from_opendss.engine import each, new_child, select
from controller.grid.from_opendss.syntax import written
from controller.grid.meters import MeteredBranch
from controller.grid.network import Grid
from simulator.plant.physics import Solution


class IsolatedOpenDss:
    """`OpenDss` in a child process, so that its crash is an error like any other."""

    def __init__(self, grid: Grid, *, regulating: bool) -> None:
        self._child = new_child(grid.net.files[0], __name__)
        self._child.keep(partial(OpenDss, grid, regulating=regulating))

    def solve(
        self, injection_mva: Complexes, load_share: float | Floats, dt_s: float
    ) -> Solution | None:
        return self._child.call(OpenDss.solve, injection_mva, load_share, dt_s)

    def move_tap(self, tap: int, step: int) -> None:
        self._child.call(OpenDss.move_tap, tap, step)


class OpenDss:
    """Inverters are generators of constant power, one on each customer's port."""

    def __init__(self, grid: Grid, *, regulating: bool) -> None:
        self.dss = dss = open_circuit(grid.net, grid.changes.switches)
        self._grid, self._time_s = grid, 0.0
        for kind in INVERTERS:
            dss.Text.Command(f"batchedit {kind}..* enabled=no")
        dss.Text.Command("batchedit load..* status=variable")
        dss.Text.Command("set controlmode=time maxcontroliter=100 maxiterations=200 tolerance=1e-6")
        self._loads = [self._index(dss.Loads, name) for name in grid.contents.loads.names]
        self._shares = np.full(len(self._loads), np.nan)
        self._generators = [self._add_generator(port) for port in grid.bus_nodes.tolist()]
        self._injection_mva = np.zeros(len(self._generators), dtype=complex)
        self._regulators = [self._index(dss.RegControls, c.name) for c in grid.model.tap_changers]
        if not regulating:
            dss.Text.Command("batchedit regcontrol..* maxtapchange=0")

        dss.Text.Command("makebuslist")
        place = {name.lower(): place for place, name in enumerate(dss.Circuit.AllNodeNames())}
        ports, (names, base_kv) = grid.circuit.ports, zip(*grid.model.conductors, strict=True)
        place_of_node = np.array([*(place.get(name, GROUND) for name in names), GROUND])
        self._plus, self._minus = place_of_node[ports["plus"]], place_of_node[ports["minus"]]
        self._per_volt = ports["scale"] / (1e3 * np.array(base_kv)[ports["plus"]])
        place = {name.lower(): place for place, name in enumerate(dss.PDElements.AllNames())}
        branches = [place[f"{kind}.{name}".lower()] for kind, name in grid.model.branches.elements]
        self._branches, self._rated = np.array(branches, np.int64), grid.model.branches.rated
        self._sources = each(dss, "Vsource")

    def solve(
        self, injection_mva: Complexes, load_share: float | Floats, dt_s: float
    ) -> Solution | None:
        dss = self.dss
        self._set_loads(load_share)
        wanted_mva = injection_mva[self._grid.bus_nodes]
        for k in np.flatnonzero(wanted_mva != self._injection_mva).tolist():
            dss.Generators.Idx(self._generators[k])
            dss.Generators.kW(1e3 * wanted_mva[k].real)
            dss.Generators.kvar(1e3 * wanted_mva[k].imag)
        self._injection_mva = wanted_mva
        self._time_s += dt_s
        dss.Solution.Hour(int(self._time_s // 3600))
        dss.Solution.Seconds(self._time_s % 3600)
        try:
            dss.Solution.Solve()
        except dss.DSSException:  # Its controls have not come to rest.
            return None
        if not dss.Solution.Converged():
            return None

        volts = np.append(np.array(dss.Circuit.AllBusVolts()).view(complex), 0.0)
        percent = np.array(dss.PDElements.AllPctNorm(False))  # of an element's fullest phase
        export_kva = []
        for name in self._sources:
            source = select(dss, "Vsource", name)
            export_kva += np.array(source.Powers()).view(complex)[: source.NumPhases()].tolist()
        return Solution(
            np.abs(volts[self._plus] - volts[self._minus]) * self._per_volt,
            np.where(self._rated, percent[self._branches] / 100, 0.0),
            1e-3 * np.array(export_kva),
            np.array(
                [self._tap_number(tap) for tap in range(len(self._regulators))], dtype=np.int64
            ),
            {each.meter: self._metered_mva(each) for each in self._grid.metered_branches},
        )

    def _metered_mva(self, branch: MeteredBranch) -> list[complex]:
        model = self._grid.model
        element = select(self.dss, *model.branches.elements[branch.measurements[0] // 2])
        buses = np.repeat(
            [bus.partition(".")[0] for bus in element.BusNames()], element.NumConductors()
        )
        names = [
            f"{bus}.{node}".lower() for bus, node in zip(buses, element.NodeOrder(), strict=True)
        ]
        into_kva = np.array(element.Powers()).view(complex)
        return [-1e-3 * into_kva[names.index(model.conductors[node][0])] for node in branch.nodes]

    def move_tap(self, tap: int, step: int) -> None:
        changer, position = self._grid.model.tap_changers[tap], self._tap_number(tap) + step
        self.dss.RegControls.TapNumber(min(max(position, changer.lowest), changer.highest))

    def _tap_number(self, tap: int) -> int:
        self.dss.RegControls.Idx(self._regulators[tap])
        return int(self.dss.RegControls.TapNumber())

    def _set_loads(self, share: float | Floats) -> None:
        """One share for all is OpenDSS's multiplier, which spares a call for each load."""
        loads, common = self.dss.Loads, isinstance(share, float)
        self.dss.Solution.LoadMult(share if common else 1.0)
        shares = np.ones(len(self._loads)) if common else np.asarray(share)
        for k in np.flatnonzero(shares != self._shares).tolist():
            power_kva = 1e3 * shares[k] * self._grid.contents.loads.nominal_mva[k]
            loads.Idx(self._loads[k])
            loads.kW(power_kva.real)
            loads.kvar(power_kva.imag)
        self._shares = shares

    def _add_generator(self, number: int) -> int:
        port, conductors = self._grid.circuit.ports[number], self._grid.model.conductors
        plus, base_kv = conductors[port["plus"]]
        minus = "0" if port["minus"] == GROUND else conductors[port["minus"]][0].rpartition(".")[2]
        name, bus = f"feederflex-{number}", written(f"{plus}.{minus}")
        self.dss.Text.Command(
            f"new generator.{name} phases=1 bus1={bus} kv={base_kv / port['scale']} "
            "kw=0 kvar=0 model=1 status=fixed vminpu=0.3 vmaxpu=3"
        )
        return self._index(self.dss.Generators, name)

    @staticmethod
    def _index(elements: Any, name: str) -> int:
        elements.Name(name)
        return int(elements.Idx())

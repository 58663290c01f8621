"""The feeder itself: simulated devices on a network."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from controller.arrays import Complexes, Floats
from controller.grid.devices import legs_of
from controller.grid.flow.sensitivities import spread
from controller.grid.from_opendss import Script
from controller.grid.network import Grid
from controller.grid.taps import stored_positions
from protocol.errors import InputError
from simulator.devices import Battery, Device, Hybrid, Inverter, Meter
from simulator.inputs.scenario import Imperfections
from simulator.plant.opendss import IsolatedOpenDss
from simulator.plant.own_flow import OwnFlow
from simulator.plant.physics import Physics, Solution


class NoSolution(InputError):
    """The network cannot carry these powers."""


class Plant:
    """`power_mva`, `v_pu` and the like are the truth. The devices hold what is measured.

    Unless it is `regulating`, its taps move only by `physics.move_tap`.
    """

    def __init__(
        self,
        grid: Grid,
        imperfections: Imperfections,
        *,
        sensor: bool = True,
        ignoring: frozenset[int] = frozenset(),
        hybrids: Mapping[int, tuple[float, float]] | None = None,
        seed: int = 0,
        regulating: bool = True,
    ) -> None:
        self.inverters: list[Inverter | Battery] = []
        for index, device in enumerate(grid.inverters):
            name, kva = device.name, 1e3 * device.rating_mva
            manner: dict[str, Any] = {
                "delay_ticks": imperfections.delay_ticks,
                "obeys": index not in ignoring,
                "var_share": device.var_limit_mvar(imperfections.var_share) / device.rating_mva,
                "response_s": imperfections.response_s,
            }
            if hybrids and index in hybrids:
                efficiency = imperfections.battery_efficiency
                battery = Battery(name, *hybrids[index], efficiency, controls="124", **manner)
                self.inverters.append(Hybrid(name, kva, battery, sensor=sensor, **manner))
            elif device.kind == "pv":
                self.inverters.append(Inverter(name, kva, sensor=sensor, **manner))
            else:
                store = 1e3 * device.capacity_mwh, imperfections.battery_efficiency, device.soc
                self.inverters.append(Battery(name, kva, *store, **manner))
        self.meters = [Meter(meter.name) for meter in (*grid.meters, *grid.further_meters)]
        self.devices: list[Device] = [*self.inverters, *self.meters]
        self.outside_mva: dict[int, complex] = {}
        """Powers measured at real inverters, which take the place of simulated ones."""

        self.power_mva: Complexes = np.zeros(len(grid.inverters), dtype=complex)
        self.available_mw: Floats = np.zeros(len(grid.inverters))
        self.device_v_pu: Floats = np.ones(len(self.devices))
        """Of each device's highest phase."""
        self.export_mw = self.loading_max = 0.0
        self._imperfections, self.regulating = imperfections, regulating
        self._rng = np.random.default_rng([seed, 2])
        self.grid = self._first_grid = grid
        self._connect(grid, {})

    def connect(self, grid: Grid) -> None:
        """Become another network, with the same devices. Those that it lacks have no voltage."""
        if grid is not self.grid:
            changers = self.grid.model.tap_changers
            taps = zip(changers, self.taps.tolist(), strict=True)
            self._connect(
                grid,
                {
                    changer.name: at
                    for changer, at in taps
                    if changer.band or grid.net is self.grid.net
                },
            )

    def _connect(self, grid: Grid, regulators: dict[str, int]) -> None:
        first = self._first_grid
        index_of = {device.name: index for index, device in enumerate(first.devices)}
        if stranger := next((each for each in grid.inverters if each.name not in index_of), None):
            raise InputError(f"{grid.name}: `{stranger.name}` was not live when the plant started.")
        self.live = np.array([index_of[device.name] for device in grid.inverters], dtype=np.int64)
        """The inverters that the present network has, in its order."""
        self.grid, self._live_devices = grid, [index_of.get(each.name) for each in grid.devices]
        load_of = {name: index for index, name in enumerate(first.contents.loads.names)}
        self._loads = np.array(
            [load_of.get(name, -1) for name in grid.contents.loads.names], dtype=np.int64
        )
        kind = IsolatedOpenDss if isinstance(grid.net, Script) else OwnFlow
        self.physics: Physics = kind(grid, regulating=self.regulating)
        self.v_pu: Floats = np.ones(len(grid.load_mva))
        self.taps = stored_positions(grid.model.tap_changers)
        for tap, changer in enumerate(grid.model.tap_changers):  # Regulators stay where they are.
            if step := regulators.get(changer.name, changer.position) - changer.position:
                self.physics.move_tap(tap, step)
                self.taps[tap] += step
        self._legs = legs_of(grid.devices)
        self._first_legs = np.searchsorted(self._legs["device"], np.arange(len(grid.devices)))
        self._steady_mva = grid.fixed_mva - grid.model.fixed_mva
        unseen_mw = self._imperfections.unseen_pv * np.maximum(grid.load_mva.real, 0.0)
        self._sun_mva = grid.unsteered_sun_mva + unseen_mw
        self._substations = grid.circuit.sources["substation"].tolist()

    def step(
        self, available_mw: Floats, load_share: float | Floats, dt_s: float, sun: float = 0.0
    ) -> None:
        """Let the devices act for `dt_s`, and solve the network. `sun` is for unsteered PV."""
        grid = self.grid
        self.available_mw = available_mw
        for inverter, sun_mw in zip(self.inverters, available_mw.tolist(), strict=True):
            inverter.advance(1e3 * sun_mw, dt_s)
        if len(self.live) < len(self.inverters):
            self._cut_off()
        powers_kva = [complex(inverter.p_kw, inverter.q_kvar) for inverter in self.inverters]
        self.power_mva = 1e-3 * np.array(powers_kva, dtype=complex)
        for index, power_mva in self.outside_mva.items():
            self.power_mva[index] = power_mva

        injection_mva = self.unsteered_mva(sun)
        spread(grid.legs, self.power_mva[self.live], injection_mva)
        solution = self.physics.solve(injection_mva, self.shares(load_share), dt_s)
        if solution is None:
            raise NoSolution(
                f"{grid.name}: the power flow has no solution with {self.power_mva.real.sum():.3g} "
                f"MW from the inverters and {np.mean(load_share):.0%} of nominal load. Check that "
                "ratings and loads are in MVA and MW, or scale the profile down."
            )
        self._show(solution)
        if self._imperfections.meter_noise:
            self._add_noise()

    def shares(self, load_share: float | Floats) -> float | Floats:
        """For the present network's loads. One that the first lacks takes the others' mean."""
        if isinstance(load_share, float) or self.grid is self._first_grid:
            return load_share
        return np.asarray(np.append(load_share, np.mean(load_share))[self._loads])

    def _cut_off(self) -> None:
        self.available_mw = self.available_mw.copy()
        for index in set(range(len(self.inverters))).difference(self.live.tolist()):
            device = self.inverters[index]
            device.p_kw = device.q_kvar = self.available_mw[index] = 0.0
            device.v_pu, device.phase_v_pu, self.device_v_pu[index] = 0.0, (), 0.0

    def unsteered_mva(self, sun: float) -> Complexes:
        """At each port: what the inverters give that the controller does not steer."""
        return self._steady_mva + sun * self._sun_mva

    def _show(self, solution: Solution) -> None:
        self.v_pu, self.loadings, export_mva, self.taps, metered_mva = solution
        self.loading_max = float(self.loadings.max(initial=0.0))
        self.export_mw = float(export_mva.real.sum())
        phases_mva: dict[str, list[complex]] = defaultdict(list, metered_mva)
        for substation, mva in zip(self._substations, export_mva.tolist(), strict=True):
            phases_mva[self.grid.meters[substation].name].append(mva)
        for meter in self.meters:
            kva = [1e3 * mva for mva in phases_mva[meter.name]]
            meter.p_kw, meter.q_kvar = complex(sum(kva)).real, complex(sum(kva)).imag
            meter.phase_kva = tuple(kva) if len(kva) > 1 else ()

        by_leg_pu = self.v_pu[self._legs["port"]]
        highest_pu = np.maximum.reduceat(by_leg_pu, self._first_legs).tolist()
        values, edges = by_leg_pu.tolist(), [*self._first_legs.tolist(), len(by_leg_pu)]
        balanced = self.grid.model.balanced
        for k, index in enumerate(self._live_devices):
            if index is not None:
                device = self.devices[index]
                device.v_pu = self.device_v_pu[index] = highest_pu[k]
                device.phase_v_pu = () if balanced else tuple(values[edges[k] : edges[k + 1]])

    def _add_noise(self) -> None:
        noise = self._imperfections.meter_noise * self._rng.standard_normal((len(self.devices), 3))
        for device, (v, p, q) in zip(self.devices, (1 + noise).tolist(), strict=True):
            show_voltage(device, v * device.v_pu)
            device.p_kw *= p
            device.q_kvar *= q
            if isinstance(device, Meter):
                device.phase_kva = tuple(complex(p * s.real, q * s.imag) for s in device.phase_kva)


def show_voltage(device: Device, v_pu: float) -> None:
    """Have a device read this on its highest phase, and as much more on the others."""
    device.phase_v_pu = tuple(each + (v_pu - device.v_pu) for each in device.phase_v_pu)
    device.v_pu = v_pu

"""The state of the whole feeder, from the few places where it is measured.

An AC power flow takes the inverters' measured powers and a first guess at the `loads`. The
`sensors` are judged against it, and a `fit` then corrects loads and taps. What is left of a
sensor's residual is carried to the ports around it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Integers, Records
from controller.grid.distances import nearest_sensors
from controller.grid.flow.circuit import Flow
from controller.grid.flow.measurements import fuller_ends, sizes
from controller.grid.flow.powerflow import no_load_flow
from controller.grid.network import Grid
from controller.grid.taps import ratios
from controller.realtime.estimation.branch_meters import BranchMeters
from controller.realtime.estimation.fit import STALE_TICKS, fit_readings, new_fit
from controller.realtime.estimation.fleet import new_fleet, update_fleet
from controller.realtime.estimation.frozen_meters import FrozenMeters
from controller.realtime.estimation.loads import cautious_export_mw, share_loads, solve_with_meters
from controller.realtime.estimation.model_mismatch import MismatchDetector
from controller.realtime.estimation.sensors import (
    NEIGHBOURS,
    VERDICT,
    correct,
    judge,
    new_sensors,
    sensor_names,
)
from controller.realtime.estimation.tap_tracking import TapTracker
from controller.realtime.memory import Rows, Saved, Stateful, Tables
from controller.settings.control import ControlSettings

TAP_ROUNDS = 3  # in one tick


class Estimate(NamedTuple):
    fleet: Records  # of `fleet.INVERTER`
    v_pu: Floats  # at each port
    margin_pu: Floats  # what to keep clear of a limit there, for want of a sensor
    loading: Floats  # of each rated branch
    export_mw: float  # over all substations
    metered: bool  # whether that export was measured, and not modelled
    converged: bool  # if not, the model is that of no load, corrected by the voltages
    flow: Flow  # the model's operating point, for sensitivities
    v: Complexes  # at each node, under the fitted loads
    taps: Integers  # each tap changer's position
    regulated_pu: Floats  # and what its regulator sees
    currents: Complexes  # of each rated branch, as a share of its limit
    current_ends: Integers  # and at which end
    cautious_export_mw: float  # what caps go by; more than `export_mw` unless every meter is live


class Estimator(Stateful):
    def __init__(self, grid: Grid, settings: ControlSettings, tick_s: float) -> None:
        self._grid, self._settings = grid, settings
        self._fleet = new_fleet(grid)
        self._flow = no_load_flow(grid.circuit)
        self._loads = share_loads(grid)
        self.sensors = new_sensors(grid.circuit, grid.devices)
        self._nearest = nearest_sensors(grid, self.sensors["port"], NEIGHBOURS)
        self._fit = new_fit(grid, self.sensors, self._loads)
        self._meters = BranchMeters(grid, self._loads.max_export_mva)
        self.frozen_meters = FrozenMeters(grid, self._loads, self.sensors)
        self._changers = changers = grid.model.tap_changers
        self._taps = TapTracker(
            grid, self.sensors, self._nearest, tick_s, regulating=settings.taps == "auto"
        )
        self._solved_taps = self._taps.positions.copy()
        self._earlier_taps = self._solved_taps  # those of the last tick
        self._tap_ports = np.array([changer.port for changer in changers], dtype=np.int64)
        self._names = sensor_names(self.sensors, grid.devices)
        self._zones = [meter.name for meter in grid.meters]
        self._detector = MismatchDetector(grid, self.sensors, self._names, self._nearest)
        self._model_pu = np.ones(len(grid.load_mva))
        self.model_mismatch: str | None = None
        """Why and where the last readings contradict the network file, if they do."""

    def update(self, readings: Records, tap_positions: Mapping[str, int]) -> Estimate:
        sun = update_fleet(self._fleet, readings)
        self.frozen_meters.screen(readings)
        self._earlier_taps = self._solved_taps
        if self._changers:
            self._taps.tell(tap_positions)
            estimate = self._with_taps(readings, sun)
        else:
            estimate = self._estimate(readings, sun)
        observations = self._fit.observations
        self.model_mismatch = self._detector.update(observations, self._model_pu, self._taps)
        hidden_mw = self.frozen_meters.judge(self._flow)
        return estimate._replace(cautious_export_mw=estimate.cautious_export_mw + hidden_mw)

    def save(self) -> Tables:
        verdicts = self.sensors[list(VERDICT.names or ())].astype(VERDICT)
        return {
            "sensors": Rows(self._names, verdicts),
            "loads": Rows(self._zones, self._loads.beyond_nominal_mva.copy()),
            **self.frozen_meters.save(),
            **self._taps.save(),
            **self._detector.save(),
        }

    def restore(self, saved: Saved) -> None:
        if saved.recent:
            saved.fill(
                "sensors",
                self._names,
                self.sensors,
            )
            saved.fill("loads", self._zones, self._loads.beyond_nominal_mva)
        self.frozen_meters.restore(saved)
        self._taps.restore(saved)
        self._detector.restore(saved)

    def _with_taps(self, readings: Records, sun: float) -> Estimate:
        """Whenever the fit moves a tap, the sensors are judged again by the new model."""
        sensors = self.sensors.copy()
        estimate = self._estimate(readings, sun)
        for _ in range(TAP_ROUNDS):
            fitted = self._taps.follow_fit(self._fit.errors[-len(self._changers) :])
            if not (fitted or self._taps.follow_outliers(self._flow, estimate.v_pu)):
                break
            self.sensors[:] = sensors
            estimate = self._estimate(readings, sun)
        self._taps.follow_bands(estimate.regulated_pu)
        return estimate

    def _estimate(self, readings: Records, sun: float) -> Estimate:
        grid, model, fleet, flow = self._grid, self._grid.model, self._fleet, self._flow
        sensors, fit = self.sensors, self._fit
        if self._changers and (self._taps.positions != self._solved_taps).any():
            self._solved_taps, fit.age[0] = self._taps.positions.copy(), STALE_TICKS
            flow.ratio[:] = ratios(self._changers, self._solved_taps)
        export_mw, metered, converged = solve_with_meters(
            model.circuit, flow, self._loads, grid.legs, fleet, sun, readings
        )
        model_pu = self._model_pu = sizes(model.voltages, flow.v, flow.ratio)
        stepped = self._solved_taps.tolist() != self._earlier_taps.tolist()
        tolerance_pu = self._settings.voltage_tolerance_pu
        judge(sensors, self._nearest, readings, model_pu, tolerance_pu, stepped)
        if grid.metered_branches:
            self._meters.observe(flow, readings, fit.observations[len(sensors) :])
        measurements, meters = (model.voltages, model.currents), readings[len(fleet) :]
        v, fitted_pu = fit_readings(
            fit, model.circuit, measurements, flow, self._loads, sensors, meters
        )
        v_pu, margin_pu = correct(sensors, self._nearest, model_pu, fitted_pu, fleet)

        regulated_pu = model_pu[:0]
        if self._changers:
            carried_pu = (v_pu - model_pu - fitted_pu)[self._tap_ports]
            regulated_pu = sizes(model.regulated, v, flow.ratio) + carried_pu
        currents, ends = fuller_ends(model.currents, v, flow.ratio)
        for measurement, current in self._meters.overrule(v, flow, readings):
            currents[measurement // 2], ends[measurement // 2] = current, measurement
        return Estimate(
            fleet=fleet,
            v_pu=v_pu,
            margin_pu=margin_pu,
            loading=np.abs(currents),
            export_mw=export_mw,
            metered=metered,
            converged=converged,
            flow=flow,
            v=v,
            taps=self._solved_taps,
            regulated_pu=regulated_pu,
            currents=currents,
            current_ends=ends,
            cautious_export_mw=cautious_export_mw(self._loads, sun, meters),
        )

"""How much of the sun the feeder can deliver within its limits, for the day-ahead bid."""

import numpy as np

from controller.arrays import Floats
from controller.grid.flow.powerflow import export_mw
from controller.grid.network import Grid
from controller.grid.taps import steps_towards_bands
from controller.realtime.pricing.balancing import NO_BALANCING
from controller.realtime.pricing.optimum import Optimum
from controller.settings.control import ControlSettings

POINTS = 21  # of available power, between which the result is interpolated
MOST_TAP_STEPS = 32
LINEARISATIONS = 4  # Later ones only move the burden between owners, and hardly the export.


def deliverable_pv_mw(
    grid: Grid, pv_mw: Floats, load_mw: float, settings: ControlSettings | None = None
) -> Floats:
    """What remains of each total available power after curtailment and losses.

    The sun is shared out by rating and the load by nominal load, and batteries are idle. Regulators
    settle first. The settings' typical owners are then curtailed as cheaply as the limits and the
    export cap allow. The result less `load_mw` is the export, apart from the generators that the
    sun does not drive.
    """
    nominal_mw = float(grid.load_mva.real.sum())
    load_mva = grid.loads_at(load_mw / nominal_mw if nominal_mw > 0 else 0.0)
    sunny_mw, steady_mw = grid.peak_mw * grid.sunny, grid.peak_mw * ~grid.sunny
    peak_mw = max(sunny_mw.sum() + grid.unsteered_sun_mva.real.sum(), 1e-9)
    aside_mw = load_mva.real.sum() - grid.fixed_mva.real.sum() - steady_mw.sum()
    optimum = Optimum(grid, settings or ControlSettings())
    points_mw = np.unique(np.linspace(np.min(pv_mw), np.max(pv_mw), POINTS))
    delivered_mw = []
    for sun in points_mw / peak_mw:
        available_mw, others_mva = (
            sun * sunny_mw + steady_mw,
            grid.fixed_mva + sun * grid.unsteered_sun_mva,
        )
        for _ in range(MOST_TAP_STEPS if grid.model.tap_changers else 0):
            shown_pu = optimum.solve(available_mw + 0j, others_mva, load_mva).regulated_pu
            if not (
                steps := steps_towards_bands(grid.model.tap_changers, optimum.taps, shown_pu)
            ).any():
                break
            optimum.taps += steps
        optimum.dispatch(
            0 * available_mw, available_mw, others_mva, load_mva, NO_BALANCING, LINEARISATIONS
        )
        delivered_mw.append(export_mw(grid.circuit, optimum.flow) + aside_mw)
    return np.asarray(np.interp(pv_mw, points_mw, delivered_mw))

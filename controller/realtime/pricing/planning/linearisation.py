"""Moving the rows of `limits` to this tick's estimate."""

import math

import numpy as np

from controller.arrays import Complexes, Records
from controller.grid.flow.circuit import Flow
from controller.grid.flow.measurements import direction, export_gradient, gradient, phasor
from controller.grid.flow.powerflow import magnitude
from controller.grid.flow.sensitivities import Slopes, respond
from controller.jit import kernel, kernel_in_place
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.pricing.balancing import Balance
from controller.realtime.pricing.planning.limits import (
    BALANCE,
    EXPORT_CAP,
    Limits,
    RowLayout,
    row_change,
)

NEGLIGIBLE_SWING = 2  # A row that the fleet moves by fewer tolerances than this gets no price.


@kernel_in_place
def linearise_limits(
    limits: Limits,
    layout: RowLayout,
    sources: Records,
    slopes: Slopes,
    estimate: Estimate,
    balance: Balance,
    useful_price: float,
) -> None:
    rows, flow, measurements = limits.rows, estimate.flow, layout.measurements
    ports, branches = len(estimate.v_pu), len(estimate.loading)
    for r in range(len(rows)):
        row = rows[r]
        margin, entries = row.margin, limits.entries[row.first : row.last]
        if r < ports:
            row.value = estimate.v_pu[r]
            margin += estimate.margin_pu[r]
        elif r < ports + branches:
            row.measurement = ports + estimate.current_ends[r - ports]
            row.value = estimate.loading[r - ports]
        elif r < len(rows) + EXPORT_CAP:
            row.value = estimate.regulated_pu[layout.regulators[r - ports - branches]]
        else:
            row.value = estimate.export_mw
            if r == len(rows) + EXPORT_CAP:  # With no meter, limits hold the cap and no price does.
                row.value = estimate.cautious_export_mw if estimate.metered else math.nan
            for s in range(len(sources)):
                export_gradient(sources[s], flow, 1.0 + 0j, entries[2 * s :])
        if len(entries) and r < len(rows) + EXPORT_CAP:
            branch = ports <= r < ports + branches
            along = direction(
                estimate.currents[r - ports] if branch else read(layout, row, estimate.v, flow)
            )
            gradient(measurements, np.int64(row.measurement), flow, along, entries)  # type: ignore[arg-type]
        margin = min(margin, (row.limit_high - row.limit_low) / 2)
        row.low = row.limit_low + margin - min(row.ahead, 0.0)
        row.high = row.limit_high - margin - max(row.ahead, 0.0)
    _find_reach(limits, slopes, estimate.fleet)
    _bound_duals(limits, estimate.fleet, useful_price)

    row = rows[BALANCE]
    row.low = row.high = balance.reference_mw
    row.compliance = balance.compliance
    row.dual_min = max(balance.price_min, -limits.max_charge)
    row.dual_max = min(balance.price_max, limits.max_charge)
    for r in range(len(rows)):
        limits.duals[r] = min(max(limits.duals[r], rows[r].dual_min), rows[r].dual_max)


@kernel_in_place
def read(layout: RowLayout, row: np.record, v: Complexes, flow: Flow) -> complex:
    return phasor(layout.measurements, np.int64(row.measurement), v, flow.ratio)  # type: ignore[arg-type]


@kernel
def group_count(table: Records) -> int:
    count = 0
    for i in range(len(table)):
        count = max(count, table[i].group + 1)
    return count


@kernel
def _find_reach(limits: Limits, slopes: Slopes, fleet: Records) -> None:
    """Power on one phase lowers the voltage of another, so each group's effect counts by its size.

    The sign is that of the strongest group, and `predicted` is left with that group's answer to p.
    """
    rows, change = limits.rows, np.empty(len(fleet), dtype=np.complex128)
    by_p = np.empty(len(slopes.jacobian.diagonal), dtype=np.complex128)
    by_q, strongest = np.empty_like(by_p), np.zeros(len(rows))
    for group in range(group_count(fleet)):
        for unit, unknowns in ((1.0 + 0j, by_p), (1j, by_q)):
            for i in range(len(fleet)):
                change[i] = unit if fleet[i].group == group else 0j
            respond(slopes, change, unknowns)
        for r in range(len(rows)):
            row = rows[r]
            reach = complex(row_change(limits, r, by_p), row_change(limits, r, by_q))
            size, sign = magnitude(reach), row.reach
            if size >= strongest[r]:
                strongest[r], sign, row.predicted = size, reach.real + reach.imag, reach.real
            row.reach = math.copysign(size + (abs(row.reach) if group else 0.0), sign)


@kernel_in_place
def _bound_duals(limits: Limits, fleet: Records, useful_price: float) -> None:
    """So that a hopeless limit has a finite price, and no reward beyond what can move anyone."""
    typical_mva = 0.0
    for i in range(len(fleet)):
        typical_mva += fleet[i].rating_mva / len(fleet)
    for r in range(len(limits.rows) + BALANCE):
        row = limits.rows[r]
        movable = abs(row.reach) * typical_mva > NEGLIGIBLE_SWING * row.tolerance
        if not movable or math.isnan(row.value):
            row.reach = row.dual_min = row.dual_max = 0.0
            continue
        # A dual that sat on its bound starts afresh once its limit holds, instead of unwinding.
        dual = limits.duals[r]
        if (dual == row.dual_max or dual == row.dual_min) and row.low < row.value < row.high:
            limits.duals[r] = 0.0
        charge = limits.max_charge * row.dual_per_price
        reward = min(limits.max_reward, useful_price) * row.dual_per_price
        row.dual_min, row.dual_max = (-reward, charge) if row.predicted > 0 else (-charge, reward)

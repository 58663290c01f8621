"""Every limit, and the bid, as one row of a linear model around the present operating point.

A row is a weighted sum of the power flow's unknowns, with bounds and one signed dual: positive
when it presses on the upper bound. Rows run over ports (voltage), then rated branches (loading),
then regulators (their bands), then the export cap, and last the balance.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Indices, Records, record_type
from controller.grid.distances import from_substations, nearest_sensors
from controller.grid.flow.elimination import dot
from controller.grid.flow.measurements import ENTRY, TERM, LinearMeasurements, gather
from controller.grid.model import join
from controller.grid.network import Grid
from controller.jit import kernel_in_place
from controller.settings.control import ControlSettings

EXPORT_CAP, BALANCE = -2, -1
EXPORT_MARGIN = 0.002  # of the installed rating

NEIGHBOUR_ROWS = 6  # how many of its nearest ports a port is compared with, on three phases

ROW = record_type(
    first=np.uint32,  # its entries are `first` up to `last`
    last=np.uint32,
    measurement=np.uint32,  # what it reads
    group=np.uint32,  # Rows of one group are moved the same way by any one inverter.
    value=float,  # now
    predicted=float,  # under the present duals
    low=float,  # the bounds aimed at, margins included
    high=float,
    limit_low=float,  # the limits themselves
    limit_high=float,
    margin=float,
    ahead=float,  # what a tap that is about to move will add
    allowance=float,  # how far past its limit a jump in sun may carry it
    reserve=float,  # room below `high` that is worth keeping for a rise in sun,
    reserve_dual=float,  # up to this dual
    tolerance=float,
    compliance=float,
    dual_min=float,
    dual_max=float,
    dual_per_price=float,  # roughly, for the inverter that moves the row most
    reach=float,  # its change if every inverter moved p or q by 1 to raise it; 0 if none can
)


class Limits(NamedTuple):
    rows: Records
    entries: Records
    duals: Floats
    max_charge: float
    max_reward: float


class RowLayout(NamedTuple):
    """What the rows are made from, and which are nearly the same."""

    measurements: LinearMeasurements
    regulators: Indices  # the tap changers that have a row
    neighbour_rows: Indices  # pairs of voltage rows


def build_limits(grid: Grid, settings: ControlSettings) -> tuple[Limits, RowLayout]:
    model = grid.model
    regulators = [t for t, changer in enumerate(model.tap_changers) if changer.band]
    ports, branches = len(model.port_bus), len(model.branches.elements)
    measurements = _end_to_end(model.voltages, model.currents, model.regulated)
    rows = np.zeros(ports + branches + len(regulators) + 2, ROW)
    voltage, loading, bands, export = np.split(rows, [ports, ports + branches, len(rows) - 2])
    voltage["measurement"], loading["measurement"] = (
        np.arange(ports),
        ports + 2 * np.arange(branches),
    )
    bands["measurement"] = ports + 2 * branches + np.array(regulators, dtype=np.int64)
    sizes = np.append(np.diff(measurements.start), 0)[rows["measurement"]]
    sizes[:ports] *= grid.v_max_pu < np.inf
    sizes[EXPORT_CAP:] = 2 * len(grid.circuit.sources)
    rows["last"] = np.cumsum(sizes)
    rows["first"] = rows["last"] - sizes

    voltage["limit_low"], voltage["limit_high"] = grid.v_min_pu, grid.v_max_pu
    voltage["margin"] = settings.voltage_margin_pu
    voltage["allowance"] = settings.rise_allowance_pu
    voltage["tolerance"] = 5e-5
    voltage["dual_per_price"] = 1 / np.maximum(from_substations(grid)[0], 1e-9)
    voltage["group"] = model.port_group
    at_regulators = voltage[[model.tap_changers[t].port for t in regulators]]
    for field in ("tolerance", "dual_per_price", "group"):
        bands[field] = at_regulators[field]
    bands["limit_low"], bands["limit_high"], bands["allowance"] = -np.inf, np.inf, np.inf

    # Loading is signed along the present current, so that a reversal meets the lower bound.
    loading["limit_low"], loading["limit_high"] = -1.0, 1.0
    loading["margin"] = settings.loading_margin
    loading["tolerance"] = 2e-4
    heaviest, terms = np.zeros(branches), model.currents.terms
    np.maximum.at(heaviest, terms["measurement"] // 2, np.abs(terms["weight"]))
    loading["dual_per_price"] = 1 / np.maximum(heaviest * model.branches.impedance_pu, 1e-12)

    installed_mva = grid.rating_mva.sum()
    export["limit_low"], export["limit_high"] = -np.inf, np.inf
    export["tolerance"] = 2e-5 * installed_mva
    export["dual_per_price"] = 1.0
    if settings.export_cap_mw is not None:
        rows["limit_high"][EXPORT_CAP] = settings.export_cap_mw
        rows["margin"][EXPORT_CAP] = EXPORT_MARGIN * installed_mva
    entries, prices = np.zeros(rows["last"][-1], ENTRY), (settings.max_charge, settings.max_reward)
    return (
        Limits(rows, entries, np.zeros(len(rows)), *map(float, prices)),
        RowLayout(measurements, np.array(regulators, dtype=np.uint32), _neighbour_rows(grid)),
    )


def row_names(grid: Grid) -> list[str]:
    """What each row is, in terms that hold on another network."""
    model = grid.model
    branches = zip(model.branches.elements, model.branches.phases, strict=True)
    return [
        *(f"bus {model.bus_id(port)} {phase}" for port, phase in enumerate(model.port_phase)),
        *(f"{table} {name} {phase}" for (table, name), phase in branches),
        *(f"band {changer.name}" for changer in model.tap_changers if changer.band),
        "export cap",
        "balance",
    ]


def _end_to_end(*several: LinearMeasurements) -> LinearMeasurements:
    tables, count = [], 0
    for measurements in several:
        tables.append(measurements.terms.copy())
        tables[-1]["measurement"] += count
        count += len(measurements.start) - 1
    return gather(join(tables, TERM), count)


def _neighbour_rows(grid: Grid) -> Indices:
    """Neighbours among the ports that have limits: on a balanced network, along each branch."""
    if grid.model.balanced:
        pairs = grid.model.buses.edges
    else:
        limited = grid.bus_nodes
        nearest = nearest_sensors(grid, limited, NEIGHBOUR_ROWS).sensor[limited]
        own, rank = np.nonzero(nearest >= 0)
        pairs = np.column_stack([limited[own], limited[nearest[own, rank]]])
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0).astype(np.uint32)


@kernel_in_place
def row_change(limits: Limits, row: int, unknowns: Complexes) -> float:
    """How a row moves when the power flow's unknowns move."""
    change = 0.0
    for t in range(limits.rows[row].first, limits.rows[row].last):
        change += dot(limits.entries[t].weight, unknowns[limits.entries[t].node])
    return change


@kernel_in_place
def add_row(limits: Limits, row: int, weight: float, unknowns: Complexes) -> None:
    """The transpose of `row_change`."""
    for t in range(limits.rows[row].first, limits.rows[row].last):
        unknowns[limits.entries[t].node] += weight * limits.entries[t].weight


@kernel_in_place
def broken(limits: Limits, margins: float) -> bool:
    """Whether an upper limit that inverters can move is now passed, by so many of its margins."""
    for r in range(len(limits.rows) + BALANCE):
        row = limits.rows[r]
        if row.reach != 0 and row.value > row.limit_high + margins * row.margin:
            return True
    return False

"""The first guess at the loads: what each substation's meter shows, shared out by nominal load."""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Integers, Records
from controller.grid.distances import from_substations
from controller.grid.flow.circuit import Circuit, Flow
from controller.grid.flow.powerflow import exported_mva, magnitude, solve_flow
from controller.grid.network import Grid
from controller.jit import kernel, kernel_in_place

MAX_EXPORT_RATIO = 3.0  # A meter that shows this times all load and rating is not believed.
PEAK_LOAD = 3.0  # times the network's nominal load


class LoadEstimate(NamedTuple):
    """Arrays run over ports. A zone is all that is nearest to one substation."""

    nominal_mva: Complexes
    fixed_mva: Complexes
    unsteered_sun_mva: Complexes
    zone: Integers
    share: Complexes  # of its zone's P and Q
    beyond_nominal_mva: Complexes  # for each zone; it is held while the meter is silent
    max_export_mva: float
    injection_mva: Complexes  # as last solved
    load_mva: Complexes


def share_loads(grid: Grid) -> LoadEstimate:
    _, zone = from_substations(grid)
    p_weight = np.abs(grid.load_mva.real)
    for ports in grid.model.substations:  # A zone with no load has it at its substation.
        p_weight[list(ports)] += 1e-9
    q_weight = np.abs(grid.load_mva.imag) + 1e-6 * p_weight
    p_share, q_share = (w / np.bincount(zone, w)[zone] for w in (p_weight, q_weight))
    others_mva = grid.load_mva - grid.fixed_mva - grid.unsteered_sun_mva
    return LoadEstimate(
        grid.load_mva,
        grid.fixed_mva,
        grid.unsteered_sun_mva,
        zone,
        p_share + 1j * q_share,
        np.zeros(len(grid.meters), dtype=complex),
        MAX_EXPORT_RATIO * (np.abs(others_mva).sum() + grid.rating_mva.sum()),
        np.zeros_like(grid.load_mva),
        np.zeros_like(grid.load_mva),
    )


@kernel
def solve_with_meters(
    circuit: Circuit,
    flow: Flow,
    loads: LoadEstimate,
    legs: Records,
    fleet: Records,
    sun: float,
    readings: Records,
) -> tuple[float, bool, bool]:
    """Solve, move the loads by what the meters show beyond the model, and solve again.

    Gives the export, whether it was metered, and whether the flow has a solution.
    """
    for p in range(len(loads.zone)):
        loads.injection_mva[p] = loads.fixed_mva[p] + sun * loads.unsteered_sun_mva[p]
    for leg in legs:
        inverter = fleet[leg.device]
        loads.injection_mva[leg.port] += leg.share * complex(inverter.p_mw, inverter.q_mvar)
    export_mw, metered, converged = 0.0, True, False
    for _ in range(4):
        _place_loads(loads)
        converged = solve_flow(circuit, loads.injection_mva, loads.load_mva, flow)
        export_mw, metered, misfit_mva = 0.0, True, 0.0
        for zone in range(len(loads.beyond_nominal_mva)):
            meter, modelled = readings[len(fleet) + zone], 0j
            for source in circuit.sources:
                modelled += exported_mva(source, flow) if source.substation == zone else 0j
            p_known = abs(meter.p_mw) < loads.max_export_mva
            q_known = abs(meter.q_mvar) < loads.max_export_mva
            shown = complex(
                meter.p_mw if p_known else modelled.real, meter.q_mvar if q_known else modelled.imag
            )
            export_mw += shown.real
            metered &= p_known
            misfit_mva += magnitude(modelled - shown)
            loads.beyond_nominal_mva[zone] += modelled - shown
        if not converged:
            _shed_loads(loads)
        elif misfit_mva < 1e-4 * loads.max_export_mva:
            break
    return export_mw if converged or metered else math.nan, metered, converged


@kernel
def cautious_export_mw(loads: LoadEstimate, sun: float, meters: Records) -> float:
    """What the meters show. A zone with none has no load, and full sun where we see none."""
    export_mw = 0.0
    for zone in range(len(loads.beyond_nominal_mva)):
        if abs(meters[zone].p_mw) < loads.max_export_mva:
            export_mw += meters[zone].p_mw
            continue
        load_mw = 0.0
        for p in range(len(loads.zone)):
            if loads.zone[p] == zone:
                export_mw += loads.injection_mva[p].real - min(loads.fixed_mva[p].real, 0.0)
                export_mw += (1.0 - sun) * loads.unsteered_sun_mva[p].real
                load_mw += loads.load_mva[p].real
        export_mw -= min(load_mw, 0.0)  # Generation that the file lacks has shown as such.
    return export_mw


@kernel_in_place
def _place_loads(loads: LoadEstimate) -> None:
    for p in range(len(loads.zone)):
        beyond, share = loads.beyond_nominal_mva[loads.zone[p]], loads.share[p]
        shared = complex(beyond.real * share.real, beyond.imag * share.imag)
        loads.load_mva[p] = loads.nominal_mva[p] + shared


@kernel
def _shed_loads(loads: LoadEstimate) -> None:
    """Start again from no load, where a flow has the best chance of a solution."""
    loads.beyond_nominal_mva[:] = 0.0
    for p in range(len(loads.zone)):
        loads.beyond_nominal_mva[loads.zone[p]] -= loads.nominal_mva[p] - loads.fixed_mva[p]

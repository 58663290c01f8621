"""The errors in loads and taps that best explain every reading.

Observations are the trusted voltages, each substation's P and Q by phase, and the currents that
branch meters show. Two more errors are fitted for each zone and then set aside, so that they are
not mistaken for loads: an offset in its source's voltage, and a factor on its impedances.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Complexes, Floats, Integers, Records, record_type
from controller.grid.flow.circuit import GROUND, Circuit, Flow
from controller.grid.flow.elimination import Blocks, empty_blocks, solve
from controller.grid.flow.measurements import (
    LinearMeasurements,
    direction,
    export_gradient,
    gradient,
    phasor,
)
from controller.grid.flow.powerflow import across, exported_mva, linearise, reciprocal
from controller.grid.flow.sensitivities import moved, port_changes, tap_current
from controller.grid.network import Grid
from controller.jit import kernel, kernel_in_place
from controller.realtime.estimation.least_squares import (
    System,
    explain,
    factorise_system,
    new_system,
    new_vectors,
)
from controller.realtime.estimation.loads import LoadEstimate
from controller.realtime.estimation.sensors import Verdict

# Standard deviations.
SENSOR_PU = 0.003
METER_SHARE = 0.001  # of the most that a meter is believed to show
LOAD_P_SHARE, LOAD_Q_SHARE = 0.7, 0.35  # of a load's nominal size
UNSEEN_SHARE = 0.3  # of a generator that we do not measure
REGULATOR_STEPS, FIXED_TAP_STEPS = 4.0, 1.0
SOURCE_PU, IMPEDANCE_SHARE = 0.03, 0.3
STALE_TICKS = 60  # The factors are renewed this often, or when an observation comes or goes.

OBSERVATION = record_type(
    port="int32",  # of a voltage, or −1
    measurement="int32",  # of a voltage or a current
    along=complex,  # for a current: the part Re(along·current) is observed
    zone="uint32",
    residual=float,  # nan while there is none
    spread=float,
    left=float,  # of the residual, after the fit
)


class Fit(NamedTuple):
    """Observations are the sensors, metered currents, P and Q of each source, and of each zone.

    Unknown errors are P and Q at each of `uncertain_loads`, and then each tap.
    """

    system: System
    observations: Records
    uncertain_loads: Records  # ports, with their spread
    jacobian: Blocks
    errors: Floats
    age: Integers


def new_fit(grid: Grid, sensors: Records, loads: LoadEstimate) -> Fit:
    circuit, changers = grid.circuit, grid.model.tap_changers
    ports = sensors["port"].astype(np.int64)
    ends = [
        each for b in grid.metered_branches for each in zip(b.measurements, b.nodes, strict=True)
    ]
    measurements, nodes = np.repeat(np.array(ends, dtype=np.int64).reshape(-1, 2), 2, axis=0).T
    sources = circuit.sources["substation"].astype(np.int64)
    zones = np.repeat(np.append(sources, np.arange(len(grid.meters))), 2)
    zone_of_node = np.zeros(len(circuit.v_no_load), dtype=np.int64)
    zone_of_node[circuit.ports["plus"]] = loads.zone
    observations = np.zeros(len(ports) + len(measurements) + len(zones), OBSERVATION)
    observations["port"] = np.append(ports, np.full(len(measurements) + len(zones), -1))
    observations["measurement"][: -len(zones)] = np.append(ports, measurements)
    observations["zone"] = np.concatenate([loads.zone[ports], zone_of_node[nodes], zones])
    observations["residual"] = np.nan
    entries = 1 + (circuit.ports["minus"] != GROUND)
    export_entries = np.repeat(np.append(np.full(len(sources), 2), 2 * np.bincount(sources)), 2)

    size_mva = np.abs(grid.load_mva)
    unseen_mva = UNSEEN_SHARE * (np.abs(grid.fixed_mva) + np.abs(grid.unsteered_sun_mva))
    spread_mva = np.hypot(LOAD_P_SHARE * size_mva, unseen_mva) + 1j * LOAD_Q_SHARE * size_mva
    spread_mva[list(grid.model.switched_mvar)] += 1j * np.array(
        [*grid.model.switched_mvar.values()]
    )
    uncertain_loads = np.zeros(
        np.count_nonzero(spread_mva), record_type(port="uint32", spread_mva=complex)
    )
    uncertain_loads["port"] = np.flatnonzero(spread_mva)
    uncertain_loads["spread_mva"] = spread_mva[uncertain_loads["port"]]
    tap_entries = np.bincount(circuit.tapped["tap"], minlength=len(changers))
    unknown_errors = new_vectors(
        np.append(np.repeat(entries[uncertain_loads["port"]], 2), tap_entries)
    )
    unknown_errors.weight[2 * len(uncertain_loads) :] = [
        ((REGULATOR_STEPS if changer.band else FIXED_TAP_STEPS) * changer.step) ** 2
        for changer in changers
    ]
    vectors = new_vectors(
        np.concatenate(
            [entries[ports], np.diff(grid.model.currents.start)[measurements], export_entries]
        )
    )
    return Fit(
        new_system(circuit.pattern, vectors, unknown_errors),
        observations,
        uncertain_loads,
        empty_blocks(circuit.pattern),
        np.zeros(len(unknown_errors.weight)),
        np.array([STALE_TICKS]),
    )


@kernel
def fit_readings(
    fit: Fit,
    circuit: Circuit,
    measurements: tuple[LinearMeasurements, LinearMeasurements],
    flow: Flow,
    loads: LoadEstimate,
    sensors: Records,
    meters: Records,
) -> tuple[Complexes, Floats]:
    """Leave the errors in `fit.errors`, with the `measurements` of voltages and of currents.

    Gives each node's voltage under the fitted loads, and the change that they make at each port.
    """
    _observe(fit.observations, circuit, flow, loads, sensors, meters)
    weights = fit.system.observations.weight
    for i in range(len(weights)):
        observation = fit.observations[i]
        weight = 0.0 if math.isnan(observation.residual) else observation.spread**-2
        if weight != weights[i]:
            weights[i], fit.age[0] = weight, STALE_TICKS
    if fit.age[0] >= STALE_TICKS:
        _renew(fit, circuit, measurements, flow, loads)
        fit.age[0] = 0
    fit.age[0] += 1

    powers_mva = np.empty_like(loads.load_mva)
    for p in range(len(powers_mva)):
        powers_mva[p] = loads.injection_mva[p] - loads.load_mva[p]
    _explain(fit, port_changes(circuit, flow, _answer(circuit, flow, powers_mva)), loads)
    powers_mva[:] = 0.0
    for k in range(len(fit.uncertain_loads)):
        powers_mva[fit.uncertain_loads[k].port] = complex(fit.errors[2 * k], fit.errors[2 * k + 1])
    unknowns = _answer(circuit, flow, powers_mva)
    v = moved(flow, unknowns)
    for k in range(len(v)):
        v[k] += flow.v[k]
    return v, port_changes(circuit, flow, unknowns)


@kernel
def _answer(circuit: Circuit, flow: Flow, powers_mva: Complexes) -> Complexes:
    """How the unknowns move with these injections at the ports."""
    unknowns = np.zeros_like(flow.v)
    for p in range(len(powers_mva)):
        if powers_mva[p] != 0:
            port = circuit.ports[p]
            current = (powers_mva[p] * reciprocal(across(port, flow.v))).conjugate()
            unknowns[port.plus] += current
            if port.minus != GROUND:
                unknowns[port.minus] -= current
    solve(circuit.pattern, flow.jacobian, unknowns)
    return unknowns


@kernel_in_place
def _observe(
    observations: Records,
    circuit: Circuit,
    flow: Flow,
    loads: LoadEstimate,
    sensors: Records,
    meters: Records,
) -> None:
    """A meter's totals count only where it gives no phases."""
    for i in range(len(sensors)):
        trusted = sensors[i].verdict == Verdict.TRUSTED.value
        observations[i].residual = sensors[i].believed_pu if trusted else math.nan
        observations[i].spread = SENSOR_PU * (3.0 if sensors[i].vague else 1.0)
    by_zone = len(observations) - 2 * len(loads.beyond_nominal_mva)
    by_source = by_zone - 2 * len(circuit.sources)
    for zone in range(len(loads.beyond_nominal_mva)):
        meter, phase = meters[zone], 0
        total, shown_mva = complex(meter.p_mw, meter.q_mvar), 0j
        phases = (
            complex(meter.p_a_mw, meter.q_a_mvar),
            complex(meter.p_b_mw, meter.q_b_mvar),
            complex(meter.p_c_mw, meter.q_c_mvar),
        )
        for source in circuit.sources:
            if source.substation == zone:
                shown_mva, phase = shown_mva + phases[phase % 3], phase + 1
        # The phases must add up to the total, and on a balanced network they say no more.
        useful = phase > 1 and abs(shown_mva - total) < 10 * METER_SHARE * loads.max_export_mva
        phase = 0
        for s in range(len(circuit.sources)):
            if circuit.sources[s].substation == zone:
                modelled = exported_mva(circuit.sources[s], flow)
                total -= modelled
                _observe_power(
                    observations, by_source + 2 * s, phases[phase % 3] - modelled, useful, loads
                )
                phase += 1
        _observe_power(observations, by_zone + 2 * zone, total, not useful, loads)


@kernel_in_place
def _observe_power(
    observations: Records, i: int, mva: complex, used: bool, loads: LoadEstimate
) -> None:
    for observation, value in ((observations[i], mva.real), (observations[i + 1], mva.imag)):
        observation.residual = value if used and abs(value) < loads.max_export_mva else math.nan
        observation.spread = METER_SHARE * loads.max_export_mva


@kernel
def _renew(
    fit: Fit,
    circuit: Circuit,
    measurements: tuple[LinearMeasurements, LinearMeasurements],
    flow: Flow,
    loads: LoadEstimate,
) -> None:
    """Take the gradients at this operating point, and factorise."""
    start, entries, _ = fit.system.observations
    by_zone = len(fit.observations) - 2 * len(loads.beyond_nominal_mva)
    by_source = by_zone - 2 * len(circuit.sources)
    for i in range(by_source):
        observation = fit.observations[i]
        table, measurement = (
            measurements[0] if observation.port >= 0 else measurements[1],
            np.int64(observation.measurement),
        )
        if observation.port >= 0:
            observation.along = direction(phasor(table, measurement, flow.v, flow.ratio))  # type: ignore[arg-type]
        gradient(table, measurement, flow, observation.along, entries[start[i] : start[i + 1]])  # type: ignore[arg-type]
    filled = np.zeros(len(loads.beyond_nominal_mva), dtype=np.int64)
    for s in range(len(circuit.sources)):
        source = circuit.sources[s]
        for half, part in ((0, 1.0 + 0j), (1, -1j)):
            in_total = start[by_zone + 2 * source.substation + half] + filled[source.substation]
            export_gradient(source, flow, part, entries[start[by_source + 2 * s + half] :])
            export_gradient(source, flow, part, entries[in_total:])
        filled[source.substation] += 2

    start, entries, weight = fit.system.unknown_errors
    for k in range(2 * len(fit.uncertain_loads)):
        port, spread_mva = (
            circuit.ports[fit.uncertain_loads[k // 2].port],
            fit.uncertain_loads[k // 2].spread_mva,
        )
        weight[k] = spread_mva.imag**2 if k % 2 else spread_mva.real**2
        current = ((1j if k % 2 else 1.0) * reciprocal(across(port, flow.v))).conjugate()
        entries[start[k]].node, entries[start[k]].weight = port.plus, current
        if port.minus != GROUND:
            entries[start[k] + 1].node, entries[start[k] + 1].weight = port.minus, -current
    first = start[2 * len(fit.uncertain_loads)]
    for t in range(len(circuit.tapped)):  # They are in the order of their taps.
        part = circuit.tapped[t]
        entries[first + t].node, entries[first + t].weight = part.row, tap_current(part, flow)
    linearise(circuit, loads.injection_mva, loads.load_mva, flow, fit.jacobian)
    factorise_system(fit.system, circuit.pattern, fit.jacobian)


@kernel
def _explain(fit: Fit, rise_pu: Floats, loads: LoadEstimate) -> None:
    """Generalised least squares for each zone's offset and factor, and then for the rest."""
    count, weights = len(fit.observations), fit.system.observations.weight
    residuals, patterns, left = np.zeros(count), np.zeros((2, count)), np.empty((2, count))
    for i in range(count):
        observation = fit.observations[i]
        if weights[i]:
            residuals[i] = observation.residual
            if observation.port >= 0:
                patterns[0, i], patterns[1, i] = (
                    SOURCE_PU,
                    IMPEDANCE_SHARE * rise_pu[observation.port],
                )
    for k in range(2):
        explain(fit.system, patterns[k], left[k], fit.errors[:0])
    sums = np.zeros((len(loads.beyond_nominal_mva), 2, 3))
    for i in range(count):
        for k in range(2):
            row, weighed = sums[fit.observations[i].zone, k], weights[i] * left[k, i]
            row[0] += weighed * patterns[0, i]
            row[1] += weighed * patterns[1, i]
            row[2] += weighed * residuals[i]
    for i in range(count):
        one, other = sums[fit.observations[i].zone, 0], sums[fit.observations[i].zone, 1]
        determinant = (one[0] + 1.0) * (other[1] + 1.0) - one[1] * other[0]
        offset = (one[2] * (other[1] + 1.0) - one[1] * other[2]) / determinant
        factor = (other[2] * (one[0] + 1.0) - other[0] * one[2]) / determinant
        residuals[i] -= offset * patterns[0, i] + factor * patterns[1, i]
    explain(fit.system, residuals, left[0], fit.errors)
    for i in range(count):
        fit.observations[i].left = left[0, i] if weights[i] else 0.0

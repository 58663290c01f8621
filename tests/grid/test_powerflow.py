import numpy as np
import pytest

from controller.grid.flow.measurements import loadings, sizes
from controller.grid.flow.powerflow import exported_mva, no_load_flow, solve_flow
from controller.grid.flow.sensitivities import (
    slopes_at,
    voltage_change,
    voltage_gradients,
    voltage_prices,
)
from controller.grid.network import build_grid
from rigs.networks import STOCK, run_pandapower, with_pv

LOAD = 0.4
SLOW = {"lv_schutterwald", "mv_oberrhein"}


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in STOCK],
)
def solved(request):
    grid = build_grid(with_pv(STOCK[request.param](), rise_pu=0.05))
    power = grid.rating_mva * (0.7 - 0.1j)
    injection = grid.fixed_mva.copy()
    np.add.at(injection, grid.inverter_nodes, power)
    flow = no_load_flow(grid.circuit)
    assert solve_flow(grid.circuit, injection, LOAD * grid.load_mva, flow)
    return grid, power, flow


def at_buses(grid, values):
    return values[[grid.model.bus_ports(bus)[0] for bus in grid.model.bus_of_id]]


def voltages(grid, net):
    return net.res_bus.vm_pu[list(grid.model.bus_of_id)].to_numpy()


def test_voltages_export_and_loadings_are_pandapowers(solved):
    grid, power, flow = solved
    net = run_pandapower(grid, power, LOAD)
    assert at_buses(grid, sizes(grid.model.voltages, flow.v, flow.ratio)) == pytest.approx(
        voltages(grid, net), abs=1e-7
    )
    export = sum(exported_mva(source, flow) for source in grid.circuit.sources)
    assert export.real == pytest.approx(-net.res_ext_grid.p_mw.sum(), abs=1e-6)
    assert export.imag == pytest.approx(-net.res_ext_grid.q_mvar.sum(), abs=1e-6)

    fullest = {}
    ours = loadings(grid.model.currents, flow.v, flow.ratio)
    for element, loading in zip(grid.model.branches.elements, ours, strict=True):
        fullest[element] = max(loading, fullest.get(element, 0))
    for (table, index), loading in fullest.items():
        theirs = net[f"res_{table}"].loading_percent[index]
        assert 100 * loading == pytest.approx(theirs, abs=1e-3), (table, index)


@pytest.mark.parametrize("axis", [1, 1j])
def test_sensitivities_are_the_finite_differences_of_runpp(solved, axis):
    grid, power, flow = solved
    change = np.zeros_like(power)
    change[-1] = 0.01 * axis * grid.rating_mva[-1]
    above, below = (voltages(grid, run_pandapower(grid, power + s * change, LOAD)) for s in (1, -1))
    predicted = at_buses(grid, voltage_change(grid.circuit, flow, grid.legs, change))
    expected = (above - below) / 2
    assert predicted == pytest.approx(expected, rel=0.002, abs=1e-4 * np.abs(expected).max())


def test_prices_are_the_transpose_of_the_voltage_change(solved):
    grid, power, flow = solved
    duals = np.random.default_rng(0).standard_normal(len(flow.v))
    slopes = slopes_at(grid.circuit, flow, grid.legs)
    prices = voltage_prices(slopes, voltage_gradients(grid.circuit, flow), duals)
    change = voltage_change(grid.circuit, flow, grid.legs, power)
    assert (prices.conj() @ power).real == pytest.approx(duals @ change)


def test_a_radial_feeder_adds_no_entries_to_its_factors():
    circuit = build_grid(STOCK["ieee37"]()).circuit
    assert np.diff(circuit.pattern.start).tolist() == [1] * 35 + [0]


def test_an_impossible_flow_is_reported_and_leaves_a_usable_model():
    grid = build_grid(STOCK["ieee37"]())
    flow = no_load_flow(grid.circuit)
    assert not solve_flow(grid.circuit, grid.fixed_mva, 100 * grid.load_mva, flow)
    assert np.array_equal(flow.v, grid.circuit.v_no_load)
    assert solve_flow(grid.circuit, grid.fixed_mva, grid.load_mva, flow)

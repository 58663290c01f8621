"""Our flow on three phases, against OpenDSS and against pandapower's `runpp_3ph`."""

import copy

import numpy as np
import pandapower
import pytest
from pytest import approx

from controller.grid.flow.measurements import loadings, sizes
from controller.grid.flow.powerflow import export_mw, no_load_flow, solve_flow
from controller.grid.flow.sensitivities import (
    slopes_at,
    spread,
    voltage_change,
    voltage_gradients,
    voltage_prices,
)
from controller.grid.network import build_grid
from controller.grid.taps import ratios
from rigs.feeders import CIRCUITS, feeder
from simulator.plant.opendss import OpenDss
from tests.circuits import STREET, case, circuit


def at_ports(grid, power_mva):
    injection_mva = np.zeros_like(grid.load_mva)
    spread(grid.legs, power_mva, injection_mva)
    return injection_mva


def our_flow(grid, power_mva, load_share, taps=None):
    flow, injection_mva = no_load_flow(grid.circuit), grid.fixed_mva + at_ports(grid, power_mva)
    if taps is not None:
        flow.ratio[:] = ratios(grid.model.tap_changers, taps)
    assert solve_flow(grid.circuit, injection_mva, grid.loads_at(load_share), flow)
    return flow


def assert_agrees_with_opendss(grid, *operating_points):
    """Each inverter and each load at a power of its own, and each tap moved."""
    rng, theirs = np.random.default_rng(0), OpenDss(grid, regulating=False)
    theirs.dss.Text.Command("set controlmode=off")
    for sun, load in operating_points or ((0.0, 1.0), (0.9, 0.3)):
        power_mva = sun * grid.rating_mva * (rng.uniform(0.5, 1, len(grid.inverters)) - 0.2j)
        shares = load * rng.uniform(0.5, 1.5, len(grid.contents.loads.names))
        for tap in range(len(grid.model.tap_changers)):
            theirs.move_tap(tap, int(rng.integers(-3, 5)))
        solution = theirs.solve(at_ports(grid, power_mva), shares, 5.0)
        flow = our_flow(grid, power_mva, shares, solution.taps)
        assert sizes(grid.model.voltages, flow.v, flow.ratio) == approx(solution.v_pu, abs=1e-5)
        assert export_mw(grid.circuit, flow) == approx(solution.export_mva.real.sum(), rel=1e-4)
        first_ends = sizes(grid.model.currents, flow.v, flow.ratio)[::2]  # OpenDSS looks at these.
        assert first_ends.max() == approx(solution.loadings.max(), rel=1e-3)


def test_wye_delta_and_split_phase_behind_regulators():
    assert_agrees_with_opendss(case("regulated"))


@pytest.mark.parametrize("model", [1, 2, 3, 4, 5, 6, 7, "8 zipv=[.3 .3 .4 .6 .1 .3 0]"])
def test_each_load_model_within_its_range_and_on_either_side(tmp_path, model):
    grid = circuit(tmp_path, f"{STREET}batchedit load..* model={model}")
    assert_agrees_with_opendss(grid, (0.0, 1.0), (0.0, 5.0), (1.0, 0.5))


@pytest.mark.parametrize(
    "more",
    [
        "New Load.two bus1=far.1.2.4 phases=2 kv=0.4 kw=3",
        "New Load.welder bus1=far.2.3 phases=1 conn=delta kv=0.4 kw=5",
        "New Load.also bus1=far.1.4 phases=1 kv=0.231 kw=3 model=2",
        "New Capacitor.c bus1=near kv=0.4 kvar=10 conn=delta",
        "New Generator.g bus1=far.3.4 phases=1 kv=0.231 kw=3 pf=1 vmaxpu=2 vminpu=0.5",
        "New Line.ring phases=4 bus1=lv.1.2.3.4 bus2=far.1.2.3.4 linecode=cable length=.5 units=km",
        "New Line.tie bus1=far bus2=beyond switch=yes\nNew Load.cut bus1=beyond\nOpen Line.tie 1",
        "New Line.off bus1=far bus2=beyond enabled=no\nNew Load.cut bus1=beyond",
        "Set loadmult=0.5",
    ],
)
def test_a_four_wire_street_with(tmp_path, more):
    assert_agrees_with_opendss(circuit(tmp_path, f"{STREET}{more}\nCalcVoltageBases"))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("IEEE" not in n)) for n in CIRCUITS]
)
def test_the_published_feeders(real_data, name):
    assert_agrees_with_opendss(feeder(real_data, name))


def test_power_on_one_phase_lowers_another_as_in_opendss(tmp_path):
    grid = circuit(tmp_path)
    theirs, power_mva = OpenDss(grid, regulating=False), 0.3 * grid.rating_mva + 0j
    nudge_mva = np.array([0, 1e-4, 0, 0j])  # the home on phase a
    above, below = (
        theirs.solve(at_ports(grid, power_mva + s * nudge_mva), 1.0, 0) for s in (1, -1)
    )
    flow = our_flow(grid, power_mva, 1.0)
    ours = voltage_change(grid.circuit, flow, grid.legs, nudge_mva)
    limited, (_, a, b, _) = grid.bus_nodes, grid.inverter_nodes
    assert ours[limited] == approx((above.v_pu - below.v_pu)[limited] / 2, rel=0.01, abs=2e-6)
    assert ours[a] > 0 > ours[b]
    duals = np.random.default_rng(0).standard_normal(len(ours))
    slopes = slopes_at(grid.circuit, flow, grid.legs)
    prices = voltage_prices(slopes, voltage_gradients(grid.circuit, flow), duals)
    assert (prices.conj() @ nudge_mva).real == approx(duals @ ours)


def village(zero_sequence=True):
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 4, vn_kv=[20, 0.4, 0.4, 0.4], index=[7, 3, 12, 5])
    pandapower.create_ext_grid(net, 7, 1.02)
    pandapower.create_transformer(net, 7, 3, "0.25 MVA 20/0.4 kV")
    pandapower.create_lines(net, [3, 12], [12, 5], 0.2, "NAYY 4x120 SE")
    pandapower.create_load(net, 12, 0.02, 0.005)
    pandapower.create_asymmetric_load(net, 5, p_a_mw=0.012, p_c_mw=0.003, q_a_mvar=0.004)
    pandapower.create_asymmetric_load(net, 12, p_b_mw=0.01, type="delta")
    pandapower.create_asymmetric_sgen(net, 5, p_b_mw=0.01, p_c_mw=0.005, name="barn")
    pandapower.create_sgen(net, 12, 0.03, name="hall", type="wye")
    if zero_sequence:
        net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 50.0, 0.2, 1.0, 0.1
        net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.8, 0.3, 100.0
        columns = ["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"]
        net.trafo[columns], net.trafo["vector_group"] = (6.0, 1.4, 100.0, 0.0, 0.9), "Dyn"
    return net


def test_asymmetric_loads_and_sgens_take_their_phases_as_in_runpp_3ph():
    net = village()
    grid = build_grid(copy.deepcopy(net))
    assert [(d.name, grid.phases(d)) for d in grid.inverters] == [
        ("hall", "a b c"),
        ("barn", "b c"),
    ]
    flow = our_flow(grid, grid.rating_mva + 0j, 1.0)
    pandapower.runpp_3ph(net, numba=False)
    v_pu = sizes(grid.model.voltages, flow.v, flow.ratio)
    ours = np.array([v_pu[list(grid.model.bus_ports(bus))] for bus in net.bus.index])
    assert ours == approx(net.res_bus_3ph.filter(like="vm_").to_numpy(), abs=1e-5)
    lines = [element[0] == "line" for element in grid.model.branches.elements]
    theirs = net.res_line_3ph.filter(regex="loading_[abc]_").to_numpy().ravel() / 100
    assert loadings(grid.model.currents, flow.v, flow.ratio)[lines] == approx(theirs, abs=1e-4)


def test_missing_zero_sequence_data_are_guessed_and_named():
    grid = build_grid(village(zero_sequence=False))
    assert not grid.model.balanced
    assert "`r0_ohm_per_km`" in grid.notes[0]


def test_with_a_machine_that_has_no_three_phase_model_it_is_balanced_and_says_so():
    net = village()
    pandapower.create_gen(net, 5, 0.001, 1.0)
    grid = build_grid(net)
    assert (grid.model.balanced, grid.load_mva.real.sum()) == (True, approx(0.045))
    assert "`gen`" in grid.notes[0]

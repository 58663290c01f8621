"""Networks for tests and benchmarks: pandapower's own with PV added, and synthetic trees."""

import copy

import numpy as np
import pandapower
import pandapower.control
import pandapower.networks

from controller.grid.cases.ieee37 import ieee37
from controller.grid.flow.powerflow import no_load_flow
from controller.grid.flow.sensitivities import voltage_change
from controller.grid.network import build_grid


def meshed_cigre():
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.switch["closed"] = True
    return net


STOCK = {
    "ieee37": ieee37,
    "case33bw": pandapower.networks.case33bw,
    "cigre_mv": lambda: pandapower.networks.create_cigre_network_mv(with_der="all"),
    "cigre_mv_meshed": meshed_cigre,
    "cigre_lv": pandapower.networks.create_cigre_network_lv,
    "multivoltage": pandapower.networks.example_multivoltage,
    "mv_oberrhein": pandapower.networks.mv_oberrhein,
    "lv_schutterwald": pandapower.networks.lv_schutterwald,
}


# With their high limit and their low source, these need more PV than `with_pv` adds by default.
RISE_PU = {"case33bw": 0.22, "lv_schutterwald": 0.22}


def with_pv(net, rise_pu=0.14):
    """Add equal PV at every load, enough to lift some bus by `rise_pu` on the no-load model."""
    net = copy.deepcopy(net)
    added = pandapower.create_sgens(net, net.load.bus.to_numpy(), p_mw=0.0, sn_mva=1.0)
    grid = build_grid(net)
    unit = np.array([d.kind == "pv" and d.index in added for d in grid.inverters], dtype=complex)
    rise = voltage_change(grid.circuit, no_load_flow(grid.circuit), grid.legs, unit)
    net.sgen.loc[added, "sn_mva"] = rise_pu / rise.max()
    return net


def synthetic_tree(nodes, seed=0):
    """A random radial feeder with a 10 kVA inverter at every node, and 1.09 pu in full sun."""
    rng = np.random.default_rng(seed)
    child = np.arange(1, nodes + 1)
    parent = np.where(rng.random(nodes) < 0.8, child - 1, (rng.random(nodes) * child).astype(int))
    below = np.ones(nodes + 1)
    for node in child[::-1]:
        below[parent[node - 1]] += below[node]
    ohms = rng.uniform(0.5, 1.5, nodes) / below[1:] ** 0.8  # trunks are thicker than twigs
    rise = np.zeros(nodes + 1)
    for node in child:
        rise[node] = rise[parent[node - 1]] + ohms[node - 1] * below[node] * 0.009 / 20**2
    ohms *= 0.08 / rise.max()

    net = pandapower.create_empty_network()
    pandapower.create_buses(net, nodes + 1, vn_kv=20.0)
    pandapower.create_ext_grid(net, 0, vm_pu=1.02)
    pandapower.create_lines_from_parameters(net, parent, child, 1.0, ohms, 0.6 * ohms, 0.0, 99999.0)
    pandapower.create_loads(net, child, p_mw=0.003, q_mvar=0.001)
    pandapower.create_sgens(net, child, p_mw=0.0, sn_mva=0.01)
    return net


def run_pandapower(grid, power_mva, load_share):
    """pandapower's own solution for these inverter powers: the solved network."""
    net = copy.deepcopy(grid.net)
    net.load["scaling"] *= load_share
    for device, power in zip(grid.inverters, power_mva, strict=True):
        table, sign = ("sgen", 1) if device.kind == "pv" else ("storage", -1)
        values = sign * power.real, sign * power.imag, 1.0
        net[table].loc[device.index, ["p_mw", "q_mvar", "scaling"]] = values
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=30)
    return net


def opf_network(grid, pv_share, load_share):
    """The real-time problem with γ = 0, a = 3 and b = 1, for pandapower's `runopp`.

    Its OPF has no apparent-power circle, so compare only where the circle does not bind.
    """
    net = copy.deepcopy(grid.net)
    net.load[["p_mw", "q_mvar"]] *= load_share
    available = pv_share * net.sgen.sn_mva
    net.sgen = net.sgen.assign(
        controllable=True,
        p_mw=available,
        min_p_mw=0.0,
        max_p_mw=available,
        min_q_mvar=-net.sgen.sn_mva,
        max_q_mvar=net.sgen.sn_mva,
    )
    for index, mw in available.items():
        pandapower.create_poly_cost(
            net, index, "sgen", -6 * mw, 3 * mw**2, cp2_eur_per_mw2=3, cq2_eur_per_mvar2=1
        )
    return net


def with_tap_controller():
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 3, vn_kv=[110, 20, 20], max_vm_pu=1.045, min_vm_pu=0.95)
    pandapower.create_ext_grid(net, 0, 1.04)
    pandapower.create_transformer_from_parameters(
        net, 0, 1, 10, 110, 20, 0.4, 14, 0, 0, tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-9,
        tap_max=9, tap_step_percent=1.5, tap_changer_type="Ratio", name="Main",
    )  # fmt: skip
    pandapower.create_line_from_parameters(net, 1, 2, 10, 0.4, 0.35, 0, 0.4)
    pandapower.create_load(net, 2, 1.0, 0.2)
    pandapower.create_sgen(net, 2, 8.0)
    pandapower.control.DiscreteTapControl(net, 0, 1.0, 1.02)
    return net


def two_feeders():
    """Each has eight buses with 300 kW of PV, and a tie between their ends is open."""
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 17, vn_kv=20.0, max_vm_pu=1.1)
    pandapower.create_ext_grid(net, 0)
    starts = [0, *range(1, 8), 0, *range(9, 16), 8]
    pandapower.create_lines_from_parameters(
        net, starts, [*range(1, 17), 16], 2.0, 0.4, 0.15, 0, 0.09
    )
    net.line.loc[16, "in_service"] = False
    pandapower.create_loads(net, range(1, 17), 0.05, 0.01)
    pandapower.create_sgens(net, range(1, 17), 0.3)
    return net

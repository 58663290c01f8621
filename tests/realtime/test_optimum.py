import numpy as np
import pandapower
import pytest
from scipy.optimize import minimize

from controller.dayahead.inputs.deliverable import deliverable_pv_mw
from controller.grid.flow.powerflow import export_mw, no_load_flow, solve_flow
from rigs.bench import flat_bid, ieee37, run, steps
from rigs.networks import opf_network


def hourly_cost(done):
    return done.summary["total_cost"] * 720 / done.trial.ticks


@pytest.mark.parametrize(("pv", "load"), [(0.7, 0.4), (0.9, 0.3)])
def test_its_cost_is_that_of_pandapowers_opf(pv, load):
    net = opf_network(ieee37(), pv, load)
    pandapower.runopp(net, numba=False, PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-9)
    assert (np.hypot(net.res_sgen.p_mw, net.res_sgen.q_mvar) < net.sgen.sn_mva).all()
    theirs = (
        3 * ((net.sgen.max_p_mw - net.res_sgen.p_mw) ** 2).sum() + (net.res_sgen.q_mvar**2).sum()
    )
    assert hourly_cost(run(steps((2, pv, load)), "optimum")) == pytest.approx(theirs, rel=0.005)


@pytest.mark.parametrize("reference_mw", [1.0, 2.6], ids=["long", "short, on the circle"])
def test_with_balancing_and_losses_its_cost_is_that_of_slsqp_on_the_ac_flow(reference_mw):
    grid = ieee37()
    flow, available = no_load_flow(grid.circuit), 0.9 * grid.rating_mva

    def solved(z):
        injection = -0.4 * grid.load_mva
        injection[grid.inverter_nodes] += z[:18] + 1j * z[18:]
        assert solve_flow(grid.circuit, injection, 0 * injection, flow)
        solve_flow(
            grid.circuit, injection, 0 * injection, flow
        )  # once more, for clean finite differences
        return np.abs(flow.v), export_mw(grid.circuit, flow)

    def cost(z):
        owners = 3 * ((available - z[:18]) ** 2).sum() + z[18:] @ z[18:]
        return owners + 30 * (solved(z)[1] - reference_mw) ** 2

    def slack(z):
        return np.append(1.045 - solved(z)[0], grid.rating_mva**2 - z[:18] ** 2 - z[18:] ** 2)

    found = minimize(
        cost,
        np.zeros(36),
        method="SLSQP",
        bounds=[(0, mw) for mw in available] + [(-0.4, 0.4)] * 18,
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-9, "maxiter": 500, "eps": 1e-6},
    )
    assert slack(found.x).min() > -1e-6
    ours = run(steps((2, 0.9, 0.4)), "optimum", bid=flat_bid(reference_mw))
    assert hourly_cost(ours) == pytest.approx(found.fun, rel=0.005)


def test_deliverable_power_is_the_optimums_export_plus_the_load():
    grid, load_mw = ieee37(), 0.4 * 2.457
    delivered = deliverable_pv_mw(grid, 3.74 * np.array([0.3, 0.9]), load_mw)
    exports = run(steps((1, 0.3, 0.4), (1, 0.9, 0.4)), "optimum").export_mw
    assert delivered - load_mw == pytest.approx(exports, abs=1e-3)
    assert delivered[1] < 0.85 * 0.9 * 3.74

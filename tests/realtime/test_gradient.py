"""The paper's controller, and each place where it must differ from the printed one."""

import numpy as np
import pytest
from scipy.optimize import minimize

from controller.grid.flow.powerflow import no_load_flow
from controller.grid.flow.sensitivities import voltage_change, whole_legs
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.pricing.balancing import Balance
from controller.realtime.pricing.gradient import Gradient
from controller.realtime.pricing.strategy import Situation
from controller.settings.control import ControlSettings, GradientSettings
from protocol.owner import Cost, Envelope, owner_step
from rigs.bench import flat_bid, ieee37, run, steps, swing

GAMMA = 30.0


class LinearPlant:
    """v = v₀ + Rp + Xq, with no losses."""

    def __init__(self, pv, load, reference_mw):
        grid = self.grid = ieee37()
        flow, every = no_load_flow(grid.circuit), whole_legs(np.arange(36))
        self.r, self.x = (
            np.transpose([voltage_change(grid.circuit, flow, grid.legs, u * e) for e in np.eye(18)])
            for u in (1 + 0j, 1j)
        )
        self.v0 = 1.02 + voltage_change(grid.circuit, flow, every, -load * grid.load_mva)
        self.available = pv * grid.rating_mva
        self.load_mw, self.reference_mw = load * grid.load_mva.real.sum(), reference_mw

    def v(self, p, q):
        return self.v0 + self.r @ p + self.x @ q

    def cost(self, p, q):
        imbalance = p.sum() - self.load_mw - self.reference_mw
        return 3 * ((self.available - p) ** 2).sum() + q @ q + GAMMA * imbalance**2

    def best_cost(self):
        def slack(z):
            p, q = z[:18], z[18:]
            v = self.v(p, q)
            return np.concatenate([1.045 - v, v - 0.95, self.grid.rating_mva**2 - p**2 - q**2])

        found = minimize(
            lambda z: self.cost(z[:18], z[18:]),
            np.zeros(36),
            method="SLSQP",
            bounds=[(0, mw) for mw in self.available] + [(None, None)] * 18,
            constraints={"type": "ineq", "fun": slack},
            options={"ftol": 1e-10, "maxiter": 1000},
        )
        assert found.success
        return found.fun

    def settle(self, ticks, step_p=1 / 6, **gradient):
        strategy = Gradient(self.grid, ControlSettings(gradient=GradientSettings(**gradient)))
        balance = Balance(self.reference_mw, 1 / (2 * GAMMA), -np.inf, np.inf)
        cost = Cost(3.0, 1.0, 0.0, 0.0, step_p, 0.5)
        envelopes = [
            Envelope(0.0, mw, mw, mva, mva)
            for mw, mva in zip(self.available.tolist(), self.grid.rating_mva.tolist(), strict=True)
        ]
        p, q = self.available, np.zeros(18)
        for _ in range(ticks):
            export_mw = p.sum() - self.load_mw
            estimate = Estimate(None, self.v(p, q), None, None, export_mw, True, True, *[None] * 7)
            self.prices = strategy.prices(Situation(None, estimate, balance))
            price = self.prices.limits + self.prices.balancing
            inputs = p.tolist(), q.tolist(), price.real.tolist(), price.imag.tolist(), envelopes
            p, q = np.transpose([owner_step(*z[:4], cost, z[4]) for z in zip(*inputs, strict=True)])
        return p, q


@pytest.mark.parametrize(("pv", "reference_mw"), [(0.9, 1.0), (0.9, 1.9), (0.7, 1.7)])
def test_it_settles_on_an_independent_solvers_optimum(pv, reference_mw):
    plant = LinearPlant(pv, 0.4, reference_mw)
    p, q = plant.settle(3000)
    assert plant.cost(p, q) == pytest.approx(plant.best_cost(), rel=0.01)
    assert plant.v(p, q).max() < 1.0452


def test_balancing_is_one_price_for_all_and_twice_gamma_times_the_net_imbalance():
    plant = LinearPlant(0.9, 0.4, 1.0)
    p, _ = plant.settle(300)
    mu = 2 * GAMMA * (p.sum() - plant.load_mw - 1.0)
    assert plant.prices.balancing == pytest.approx(np.full(18, mu), rel=1e-3)


def test_the_papers_direct_balancing_price_needs_slow_agents():
    plant = LinearPlant(0.6, 0.4, 0.5)
    best = plant.best_cost()
    slow = plant.settle(3000, step_p=0.9 / (3 + GAMMA * 18), direct_balancing=True)
    assert plant.cost(*slow) == pytest.approx(best, rel=0.01)
    assert plant.cost(*plant.settle(200, direct_balancing=True)) > 10 * best


@pytest.mark.parametrize("strategy", ["gradient", "lookahead"])
def test_overvoltage_makes_alpha_positive_and_output_fall(strategy):
    done = run(steps((2, 0.2, 0.4), (150, 0.9, 0.4)), strategy)
    assert not done.price[0].any()
    assert (done.price[-1].real > 0).all()
    assert (done.power_mva[-1].real < done.available_mw[-1]).all()
    assert (done.power_mva[-1].imag < 0).all()
    assert 1.044 < done.v_max_pu[-1] < 1.046


def test_a_dual_step_far_above_the_networks_own_oscillates():
    own = Gradient(ieee37(), ControlSettings()).dual_step
    sunny = steps((100, 0.8, 0.4))
    assert swing(run(sunny, "gradient")) < 0.02
    hasty = {"gradient": GradientSettings(dual_step=20 * own)}
    assert swing(run(sunny, "gradient", control=hasty)) > 0.1


def test_it_steers_the_metered_export_to_the_bid():
    done = run(steps((50, 0.8, 0.4)), "gradient", bid=flat_bid(0.8))
    assert done.export_mw[-1] == pytest.approx(0.8, abs=0.01)

import copy
import datetime as dt

import numpy as np
import pytest
from msgspec.structs import replace

from controller.grid.network import build_grid, load_grid
from controller.realtime.pricing.lookahead import Lookahead
from controller.realtime.pricing.planning.plan import plan
from edge.settings import CostSettings
from rigs.bench import ADVERSITIES, TARIFFS, broken_cloud, flat_bid, ieee37, run, steps, swing
from rigs.markets import battery_gains
from rigs.networks import RISE_PU, STOCK, synthetic_tree, with_pv
from simulator.inputs.profile_file import read_profile
from simulator.inputs.scenario import AddedBattery, Fault, Imperfections, Owners
from simulator.runs import runner

SUNNY = steps((60, 0.9, 0.4))


def changed(edit):
    net = copy.deepcopy(ieee37().net)
    edit(net)
    return build_grid(net)


def test_a_jump_from_shade_to_full_sun_never_reaches_1_05():
    done = run(steps((10, 0.2, 0.4), (20, 1.0, 0.4)))
    assert done.v_max_pu.max() < 1.047
    assert done.curtailed_mw[14] == pytest.approx(done.curtailed_mw[-1], rel=0.03)


def test_a_rise_that_the_feeder_can_take_is_not_held_back():
    assert run(steps((10, 0.1, 0.6), (10, 0.4, 0.6))).summary["curtailed_kwh"] < 0.01


@pytest.mark.parametrize("bid", [(), flat_bid(1.0), flat_bid(2.6)], ids=["none", "long", "short"])
def test_without_margins_it_settles_at_the_optimums_cost(bid):
    exact = {"voltage_margin_pu": 0.0}
    ours, best = (run(SUNNY, s, bid=bid, control=exact).summary for s in ("lookahead", "optimum"))
    assert ours["total_cost"] == pytest.approx(best["total_cost"], rel=0.005)


@pytest.mark.parametrize("bid", [(), flat_bid(1.8)], ids=["voltage", "balancing"])
@pytest.mark.parametrize("adversity", ADVERSITIES)
def test_it_holds_the_voltage_and_does_not_hunt_under(adversity, bid):
    scenario = ADVERSITIES[adversity]
    uncontrolled = run(broken_cloud(), "none").summary["overvoltage_pu_s"]
    controlled = run(broken_cloud(), bid=bid, **scenario).summary["overvoltage_pu_s"]
    assert controlled < 0.02 * uncontrolled
    steady = run(steps((20, 0.3, 0.4), (100, 0.9, 0.4)), bid=bid, **scenario)
    assert swing(steady) < (0.1 if adversity == "noise" else 0.02)


def test_it_learns_each_owners_cost_from_the_reported_steps():
    made = []

    def strategy(grid, settings):
        made.append(Lookahead(grid, settings))
        return made[-1]

    ramp = steps(*((2, pv, 0.4) for pv in np.linspace(0.4, 1.0, 30)))
    done = run(ramp, strategy, owners=Owners(spread=5, linear_share=0.5, linear_cost=0.02))
    learnt, costs = made[-1].save()["lookahead.costs"].values, done.trial.costs
    assert learnt["slope_p"] == pytest.approx([0.5 / cost.a for cost in costs], rel=1e-3)
    assert learnt["slope_q"] == pytest.approx([0.5 / cost.b for cost in costs], rel=1e-3)
    assert learnt["c_down"] == pytest.approx([cost.c for cost in costs], abs=1e-4)


def test_undervoltage_is_lifted_by_a_reward_for_vars():
    evening = steps((20, 0.05, 1.45))
    assert run(evening, "none").v_min_pu[-1] < 0.945
    done = run(evening)
    assert 0.95 < done.v_min_pu[-1] < 0.952
    assert (done.price[-1].imag < 0).all()


def test_a_line_is_held_to_its_rating():
    def rate(net):
        net.line.loc[net.line.to_bus == 22, "max_i_ka"] = 0.08

    grid = changed(rate)
    assert run(SUNNY, "none", grid=grid).loading_max[-1] > 2
    done = run(steps((10, 0.2, 0.4), (50, 0.9, 0.4)), grid=grid)
    assert 0.97 < done.loading_max[-1] <= 1.0
    assert (done.loading_max > 1.0).sum() <= 2  # The linear model misses the turn of the current.
    assert swing(done) < 0.01


def test_export_stays_under_its_cap_through_clouds():
    done = run(broken_cloud(), control={"export_cap_mw": 1.0})
    assert done.export_mw.max() < 1.02
    assert np.median(done.export_mw) > 0.98


def test_a_hopeless_limit_has_bounded_prices_an_alarm_and_a_prompt_recovery():
    def tighten(net):
        net.bus.loc[24, ["name", "min_vm_pu"]] = "Mill", 1.04

    def settled(profile):
        return run(profile, grid=changed(tighten), control={"max_reward": 50.0})

    done = settled(steps((20, 0.0, 1.6), (20, 0.9, 0.2)))
    assert -50.001 <= min(done.price.real.min(), done.price.imag.min()) < -10
    assert 'bus 24 ("Mill")' in done.decided[19].alarms["undervoltage"]
    assert not done.decided[26].alarms
    assert done.price[26] == pytest.approx(settled(steps((5, 0.9, 0.2))).price[-1], abs=0.05)


def test_an_unreachable_bid_winds_nothing_up():
    done = run(steps((100, 0.1, 0.4), (10, 0.9, 0.4)), bid=flat_bid(1.2))
    assert done.export_mw[104:] == pytest.approx(1.2, abs=0.01)


@pytest.mark.parametrize("then_mw", [1.6, None], ids=["a higher bid", "no bid"])
def test_a_long_calm_does_not_slow_the_way_to_the_next_slot(then_mw):
    (first,), bid = flat_bid(1.0, length_s=300), flat_bid(then_mw) if then_mw else ()
    later = tuple(replace(slot, start_ts=first.end_ts) for slot in bid)
    done = run(steps((72, 0.9, 0.4)), bid=(first, *later))
    at_rest = run(steps((5, 0.9, 0.4)), bid=bid)
    assert done.export_mw[-1] == pytest.approx(at_rest.export_mw[-1], abs=0.02)


@pytest.mark.parametrize("balancing", ["track", "settlement"])
def test_whole_numbers_in_a_bid_do_not_compile_the_planner_again(balancing):
    bid = flat_bid(1, surplus_price=40, shortfall_price=160)
    run(steps((2, 0.9, 0.4)), bid=bid, control={"balancing": balancing, "balancing_price_cap": 9})
    assert len(plan.entry.signatures) == 1


def test_the_price_cap_bounds_the_balancing_price():
    done = run(steps((5, 0.1, 0.4)), bid=flat_bid(2.0), control={"balancing_price_cap": 7.0})
    assert done.decided[-1].state.balancing_price == -7.0


class TestSettlement:
    PRICES = {"surplus_price": 20.0, "shortfall_price": 100.0}  # noqa: RUF012
    OWNERS = Owners(pv=CostSettings(a=300, b=100))

    def settle(self, profile, quantity_mw, **scenario):
        bid = flat_bid(quantity_mw, 900, **self.PRICES)
        return run(profile, bid=bid, control={"balancing": "settlement"}, **scenario)

    def test_a_surplus_earns_its_value_and_is_not_curtailed(self):
        done = self.settle(steps((180, 0.4, 0.4)), 0.0, owners=self.OWNERS)
        assert {tick.state.balancing_price for tick in done.decided} == {-20.0}
        assert done.summary["curtailed_kwh"] < 0.01

    def test_a_shortfall_is_rewarded_at_its_price(self):
        done = self.settle(steps((180, 0.4, 0.4)), 2.0, owners=self.OWNERS)
        assert {tick.state.balancing_price for tick in done.decided} == {-100.0}

    def test_an_early_shortfall_is_made_up_within_the_slot(self):
        battery = CostSettings(a=30, b=100, energy_value=60)
        done = self.settle(
            steps((30, 0.2, 0.4), (150, 0.45, 0.4)),
            0.7,
            owners=Owners(pv=self.OWNERS.pv, battery=battery),
            batteries=(AddedBattery(bus=3, power_mw=0.4, energy_mwh=2),),
        )
        assert done.export_mw[:30].mean() < 0.3
        assert done.export_mw.mean() == pytest.approx(0.7, abs=0.003)


def test_batteries_take_the_imbalance_and_keep_within_their_charge():
    batteries = tuple(AddedBattery(bus=bus, power_mw=0.4, energy_mwh=0.05) for bus in (3, 29))
    clouds = steps((120, 0.6, 0.4), (120, 0.3, 0.4))
    owners = Owners(battery=CostSettings(a=0.3, energy_value=0.3))
    done = run(clouds, bid=flat_bid(0.7), batteries=batteries, owners=owners)
    assert done.export_mw[[10, 125]] == pytest.approx(0.7, abs=0.01)
    assert done.curtailed_mw[10] < 0.001
    assert 0.05 <= done.soc.min() < 0.15
    assert 0.85 < done.soc.max() <= 0.95


@pytest.mark.parametrize("a", [0.03, 0.3, 30.0])
def test_batteries_of_unknown_cost_do_not_hunt_when_a_cloud_first_calls_on_them(a):
    batteries = tuple(AddedBattery(bus=bus, power_mw=0.25, energy_mwh=0.5) for bus in (10, 28, 34))
    owners = Owners(battery=CostSettings(a=a, energy_value=0.3, wear=0.1))
    done = run(
        steps((10, 1.0, 0.4), (50, 0.7, 0.4)), bid=flat_bid(1.7), batteries=batteries, owners=owners
    )
    assert (done.v_max_pu > 1.047).sum() <= 1  # Headroom caps a surprise in p, but not one in q.
    assert swing(done) < 0.02


@pytest.mark.parametrize("seed", range(12))
def test_it_settles_whatever_the_owners_costs(seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-1, 2)
    battery = CostSettings(a=scale * 10 ** rng.uniform(-1.5, 0.5), b=scale, wear=0.1 * scale)
    done = run(
        steps(*((8, pv, 0.4) for pv in rng.uniform(0.1, 1, 4)), (50, rng.uniform(0.5, 1), 0.4)),
        bid=flat_bid(rng.uniform(0, 2.6)),
        seed=seed,
        owners=Owners(pv=CostSettings(a=3 * scale, b=scale), battery=battery, spread=5),
        batteries=tuple(AddedBattery(bus=bus, power_mw=0.25, energy_mwh=5) for bus in (8, 30)),
        plant=Imperfections(delay_ticks=seed % 3),
    )
    assert done.v_max_pu[-12:].max() < 1.0452
    assert np.ptp(done.export_mw[-12:]) < 0.005


@pytest.mark.parametrize(
    "name",
    [
        "case33bw",
        "cigre_mv",
        "cigre_mv_meshed",
        "cigre_lv",
        "multivoltage",
        pytest.param("mv_oberrhein", marks=pytest.mark.slow),
        pytest.param("lv_schutterwald", marks=pytest.mark.slow),
    ],
)
def test_with_no_tuning_it_removes_the_overvoltage_of(name):
    grid = build_grid(with_pv(STOCK[name](), RISE_PU.get(name, 0.14)))
    before, after = (run(broken_cloud(10), s, grid=grid).summary for s in ("none", "lookahead"))
    assert before["overvoltage_pu_s"] > 5
    assert after["overvoltage_pu_s"] < 0.02 * before["overvoltage_pu_s"]


@pytest.mark.slow
def test_it_holds_a_feeder_of_a_thousand_inverters():
    done = run(steps((5, 0.3, 0.4), (20, 1.0, 0.4)), grid=build_grid(synthetic_tree(1000)))
    assert done.v_max_pu.max() < 1.047
    assert 1.044 < done.v_max_pu[-1] < 1.045


@pytest.mark.parametrize("var_share", [0.44, 1.0])
@pytest.mark.parametrize("tariff", TARIFFS)
def test_at_real_costs_it_holds_the_voltage_under_harsh_cloud_and_comes_to_rest(tariff, var_share):
    scenario = {"owners": TARIFFS[tariff], "plant": Imperfections(var_share=var_share)}
    assert run(broken_cloud(15), **scenario).v_max_pu.max() < 1.048
    steady = run(steps((20, 0.3, 0.4), (100, 0.9, 0.4)), **scenario)
    best = run(steps((1, 0.9, 0.4)), "optimum", **scenario)
    assert swing(steady) < 0.02
    assert steady.curtailed_mw[-1] - best.curtailed_mw[-1] < 0.01 * best.available_mw.sum()


@pytest.mark.slow
def test_at_real_costs_a_real_cloudy_day_is_within_a_point_of_the_optimum(real_data):
    day = read_profile(real_data / "profiles" / "cloudy.csv")
    scenario = {"owners": TARIFFS["80"], "plant": Imperfections(var_share=0.44)}
    ours, best = (run(day, strategy, **scenario) for strategy in ("lookahead", "optimum"))
    assert ours.summary["seconds_above_1_05"] == 0
    assert ours.summary["overvoltage_pu_s"] < 1
    assert ours.curtailed_share - best.curtailed_share < 0.01


def test_dear_energy_has_vars_make_room_before_the_sun_rises():
    jump = steps((5, 0.55, 0.4), (1, 0.69, 0.4))
    dear = run(jump, owners=TARIFFS["80"], control={"typical_c": 80.0})
    assert dear.v_max_pu[4] < 1.035
    assert dear.summary["curtailed_kwh"] < 0.01 < run(jump).summary["curtailed_kwh"]


@pytest.mark.parametrize("pv", [0.88, 1.0])
@pytest.mark.parametrize("owners", [Owners(), *TARIFFS.values()], ids=["free", *TARIFFS])
def test_from_a_cold_start_in_full_sun_it_holds_within_three_ticks(owners, pv, monkeypatch):
    monkeypatch.setattr(runner, "SETTLING_TICKS", 0)
    done = run(steps((30, pv, 0.3)), owners=owners, plant=Imperfections(var_share=0.44))
    first_price = np.flatnonzero(np.abs(done.price).sum(axis=1) > 0)[0]
    assert done.v_max_pu[first_price] > 1.07
    assert done.v_max_pu[first_price + 3 :].max() < 1.046


@pytest.mark.parametrize("owners", [Owners(), *TARIFFS.values()], ids=["free", *TARIFFS])
def test_so_it_does_when_the_gateways_have_just_gone_to_local_control(owners, monkeypatch):
    monkeypatch.setattr(runner, "SETTLING_TICKS", 0)
    late = Fault(kind="controller_down", at=dt.time(12), duration_s=20)
    done = run(steps((20, 1.0, 0.3)), owners=owners, faults=(late,))
    first_price = np.flatnonzero(np.abs(np.nan_to_num(done.price)).sum(axis=1) > 0)[0]
    assert done.v_max_pu[first_price] > 1.07
    assert done.v_max_pu[first_price + 3 :].max() < 1.047


@pytest.mark.parametrize("delay_ticks", [0, 2])
def test_vars_come_to_rest_with_cheap_owners_and_a_deep_shortfall(delay_ticks):
    done = run(
        steps((120, 0.3, 0.4)),
        bid=flat_bid(6.0),
        owners=Owners(pv=CostSettings(a=0.03, b=0.01)),
        plant=Imperfections(delay_ticks=delay_ticks),
    )
    assert swing(done) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("tariff", TARIFFS)
def test_homes_on_a_tariff_come_to_rest_on_three_phases(tariff):
    done = run(
        steps((20, 0.3, 0.4), (100, 0.9, 0.4)),
        grid=load_grid("european-lv"),
        owners=TARIFFS[tariff],
        plant=Imperfections(var_share=0.44),
    )
    assert swing(done) < 0.02
    assert 1.099 < done.v_max_pu[-30:].max() < 1.1005


@pytest.mark.slow
def test_homes_that_give_up_power_only_for_vars_cost_the_other_phases_no_room():
    done = run(
        steps((30, 0.95, 0.3)),
        grid=load_grid("european-lv"),
        owners=TARIFFS["80"],
        plant=Imperfections(var_share=0.44),
    )
    assert 1.099 < done.v_max_pu[-1] < 1.1005


@pytest.mark.parametrize("planned_mw", [-0.4, 0.0, 0.4])
@pytest.mark.parametrize("price", [10.0, 150.0])
@pytest.mark.parametrize("strategy", ["lookahead", "optimum"])
def test_batteries_do_what_the_bid_counts_on_whatever_the_price(strategy, price, planned_mw):
    night = steps((12, 0.0, 0.3))
    prices = {"surplus_price": max(0.7 * (price - 15), 0), "shortfall_price": 1.7 * (price + 20)}
    done = run(
        night,
        strategy,
        bid=flat_bid(run(night, "none").export_mw[-1] + planned_mw, 3600, **prices),
        batteries=tuple(AddedBattery(bus=bus, power_mw=0.25, energy_mwh=1) for bus in (10, 28)),
        owners=Owners(battery=CostSettings(wear=5)),
        control={"balancing": "settlement"},
    )
    assert done.power_mva[-1].real.sum() == pytest.approx(planned_mw, abs=0.03)


@pytest.mark.slow
def test_batteries_earn_what_the_bid_planned_on_a_real_day(real_data):
    planned, settled = battery_gains(real_data / "prices" / "Elspotprices.csv", "2023-09-11")
    assert settled > 0.8 * planned > 100

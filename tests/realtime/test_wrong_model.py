"""The plant is not what the network file says, and nobody tells the controller."""

import copy
import datetime as dt

import numpy as np
import pandapower
import pytest
from pytest import approx

from controller.grid.network import build_grid, load_grid
from controller.settings.network import MeterSettings
from edge.settings import CostSettings
from protocol.errors import InputError
from rigs.bench import broken_cloud, ieee37, run, steps
from rigs.networks import RISE_PU, STOCK, two_feeders, with_pv
from simulator.inputs.profile_file import read_profile
from simulator.inputs.scenario import AddedBattery, Fault, Imperfections, Owners
from simulator.runs.study import simulate
from tests.circuits import STREET, circuit, write

AT = 12  # the tick of 12:01
SUNNY = steps((40, 0.9, 0.4))


def becomes(net, folder, edit, at=dt.time(12, 1), **more):
    other = copy.deepcopy(net)
    edit(other)
    pandapower.to_json(other, str(folder / "other.json"))
    return (Fault(kind="network", at=at, network=folder / "other.json", **more),)


def transformer(net, hv_bus, lv_bus, mva, **more):
    kv = net.bus.vn_kv
    return pandapower.create_transformer_from_parameters(
        net, hv_bus, lv_bus, mva, kv[hv_bus], kv[lv_bus], 1, 4, 0, 0, tap_side="hv", tap_neutral=0,
        tap_pos=0, tap_min=-2, tap_max=2, tap_step_percent=2.5, tap_changer_type="Ratio", **more,
    )  # fmt: skip


def step_up(net):
    net.trafo.loc[0, "tap_pos"] = -1


def test_a_tap_step_at_the_substation_is_followed_and_named(tmp_path):
    net = copy.deepcopy(ieee37().net)
    net.ext_grid["bus"], net.ext_grid["vm_pu"] = pandapower.create_bus(net, 20, max_vm_pu=1.1), 1.0
    transformer(net, net.ext_grid.bus[0], 1, 10, name="Main")
    done = run(SUNNY, grid=build_grid(net), faults=becomes(net, tmp_path, step_up, duration_s=90))
    assert done.outside_pu[AT] > 0.02
    assert done.outside_pu[AT + 3 :].max() < 0.001
    assert 'trafo 0 ("Main") on tap -1' in done.decided[AT + 3].alarms["model"]
    assert not done.decided[-1].alarms


def test_a_reading_behind_its_own_transformer_is_obeyed_though_it_is_at_odds(tmp_path):
    net = copy.deepcopy(ieee37().net)
    roof = pandapower.create_bus(net, 0.4, max_vm_pu=1.045)
    transformer(net, 26, roof, 1)
    net.sgen.loc[net.sgen.bus == 26, "bus"] = roof
    done = run(SUNNY, grid=build_grid(net), faults=becomes(net, tmp_path, step_up))
    assert done.outside_pu[AT] > 0.015
    assert done.outside_pu[AT + 3 :].max() < 0.002
    assert "trafo 0" in done.decided[-1].alarms["model"]


@pytest.mark.parametrize("size", [0.004, 0.009, 0.015, 0.04, -0.009, -0.12])
@pytest.mark.parametrize("liar", ["pv-36", "pv-13", "pv-22"])
def test_a_lie_of_any_size_costs_the_others_under_2_percent(liar, size):
    lie = Fault(kind="voltage_offset", at=dt.time(12, 1), devices=(liar,), size=size)
    done = run(SUNNY, faults=(lie,))
    others_mw = done.power_mva.real[:, [device.name != liar for device in ieee37().inverters]].sum(
        axis=1
    )
    assert others_mw[AT:].mean() > 0.98 * others_mw[0]
    assert done.outside_pu.max() < 0.002


def back_feed(net):
    net.line.loc[[8, 16], "in_service"] = False, True


def test_a_back_feed_raises_the_alarm_and_names_the_place(tmp_path):
    net = two_feeders()
    done = run(
        steps((70, 0.9, 0.4)),
        grid=build_grid(net),
        faults=becomes(net, tmp_path, back_feed, dt.time(12, 3)),
    )
    standing = ["model" in tick.alarms for tick in done.decided]
    assert not any(standing[:36])
    assert all(standing[36 + 3 :])
    assert any(f"bus {bus} " in done.decided[-1].alarms["model"] for bus in range(9, 17))


def test_a_metered_line_is_held_whatever_the_model_says(tmp_path):
    net, meter = two_feeders(), MeterSettings(name="head", bus=0, branch="line 0")
    unmetered, metered = (
        run(SUNNY, grid=build_grid(net), faults=becomes(net, tmp_path, back_feed), meters=meters)
        for meters in ((), (meter,))
    )
    assert unmetered.loading_max[-1] > 1.05
    assert metered.decided[AT].telemetry[-1].p_kw == approx(1e3 * metered.export_mw[AT])
    assert metered.decided[AT].state.loading_max == approx(metered.loading_max[AT], abs=0.01)
    assert metered.loading_max[AT + 3 :].max() < 1.02


def test_a_meter_corrects_the_flows_beyond_its_own_line(tmp_path):
    def heavier(net):
        net.load.loc[:7, "p_mw"] *= 2.0
        net.load.loc[8:, "p_mw"] = 0.0

    net = two_feeders()
    faults, night = becomes(net, tmp_path, heavier, dt.time(12, 0)), steps((8, 0.0, 1.0))
    done = run(
        night,
        grid=build_grid(net),
        faults=faults,
        meters=(MeterSettings(name="m", bus=9, branch="line 8"),),
    )
    assert done.decided[-1].state.loading_max == approx(done.loading_max[-1], rel=0.02)


def test_a_meter_on_three_phases_shows_what_opendss_has(tmp_path):
    meters = (MeterSettings(name="head", bus="LV", branch="Line.Near"),)
    grid = circuit(tmp_path, STREET + "Line.near.normamps=50", add_pv=6, voltage_limits=(0.8, 1.2))
    done = run(SUNNY, grid=grid, meters=meters, plant=Imperfections(unseen_pv=1.0))
    head, station = done.decided[-1].telemetry[-1], done.decided[-1].telemetry[-2]
    assert head.p_kw == approx(station.p_kw, rel=0.02)
    assert done.loading_max[-1] == approx(0.99, abs=0.015)


@pytest.mark.parametrize(
    ("meter", "message"),
    [
        ({"bus": 3, "branch": "line 0"}, "line 0 does not end at bus 3"),
        ({"bus": 0, "branch": "line 99"}, "no `line 99`"),
        ({"bus": 99}, "no bus 99"),
        ({"bus": 0, "name": "pv-0"}, "`pv-0` is taken"),
    ],
)
def test_a_meter_that_cannot_be_placed_is_refused(meter, message):
    with pytest.raises(InputError, match=message):
        run(
            SUNNY, grid=build_grid(two_feeders()), meters=(MeterSettings(**{"name": "m", **meter}),)
        )


@pytest.mark.parametrize("plant", [{"load_noise": 0.7}, {"unseen_pv": 0.3}])
def test_loads_and_pv_that_we_do_not_see_raise_no_alarm(plant):
    sky, plant = broken_cloud(20), Imperfections(**plant)
    done = run(sky, plant=plant)
    assert (done.summary["alarms"], done.summary["seconds_outside_limits"]) == ({}, 0)
    assert np.abs(run(sky, "none", plant=plant).export_mw - run(sky, "none").export_mw).max() > 0.05


def test_a_scenario_names_the_network_from_its_own_folder_and_may_cut_inverters_off(tmp_path):
    write(tmp_path, STREET + "Open Line.far 1", "scenarios/opened.dss")
    fault = '[[faults]]\nkind = "network"\nat = 12:00:10\nduration_s = 10\nnetwork = "opened.dss"'
    profile = write(
        tmp_path, "time,pv,load\n2026-06-21 12:00Z,0.5,1\n2026-06-21 12:00:25Z,0.5,1", "p.csv"
    )
    for strategy in ("lookahead", "optimum"):
        done = simulate(
            network=write(tmp_path), add_pv=2, profile=profile, strategy=strategy,
            scenario=write(tmp_path, fault, "scenarios/s.toml"),
        )  # fmt: skip
        assert (done.power_mva[:, 1].real > 0).tolist() == [True, True, False, False, True, True]


def test_a_battery_has_the_same_base_case_under_each_strategy():
    night, battery = steps((5, 0.0, 0.3)), (AddedBattery(bus=3, power_mw=0.4, energy_mwh=2),)
    for owners, p_mw in ((Owners(), 0.0), (Owners(battery=CostSettings(energy_value=0.6)), -0.1)):
        for strategy in ("none", "ieee1547", "lookahead", "optimum"):
            done = run(night, strategy, batteries=battery, owners=owners)
            assert done.power_mva[-1, -1].real == approx(p_mw, abs=1e-3), strategy


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multivoltage", "lv_schutterwald"])
def test_vars_cause_no_overload_on(name):
    grid = build_grid(with_pv(STOCK[name](), RISE_PU.get(name, 0.14)))
    assert run(broken_cloud(15), grid=grid).loading_max.max() < 1.02


@pytest.mark.slow
class TestRealNetworks:
    @pytest.fixture(autouse=True)
    def _folder(self, real_data):
        self.folder = real_data / "faults/networks"

    def run(self, network, profile, then=None, **scenario):
        day = read_profile(self.folder / f"{profile}.csv")
        at = dt.datetime.fromtimestamp(day.ts[0] + 150, dt.UTC).time()
        faults = (
            [Fault(kind="network", at=at, network=self.folder / f"{then}.json")] if then else []
        )
        return run(
            day, grid=load_grid(self.folder / f"{network}.json"), faults=tuple(faults), **scenario
        )

    def test_semiurb4_is_not_overloaded(self):
        assert self.run("semiurb4", "cloudy15").loading_max.max() <= 1.02

    def test_a_tap_step_behind_one_inverter(self):
        done = self.run("own_transformer", "clear10", "own_transformer_tapped")
        assert done.outside_pu[30] > 0.01 > 5 * done.outside_pu[33:].max()

    def test_the_back_feed_of_rural_is_seen(self):
        done = self.run("rural", "clear10", "rural_backfed")
        assert all("model" in tick.alarms for tick in done.decided[30 + 12 :])

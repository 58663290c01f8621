"""`hosting`: its answers are put to pandapower, to OpenDSS and to a whole day on the bench."""

import copy

import numpy as np
import opendssdirect
import pandapower
import pandas as pd
import pytest
from pytest import approx

import feederflex
from rigs import helpers
from simulator.hosting.answer import Capacity
from simulator.hosting.probe import Probe
from simulator.hosting.report import tables, write_results
from simulator.hosting.search import DEFAULT_SCENARIO, LEAST_PV, MOST_PV, next_amount
from tests.circuits import STREET, write

NOON = pd.DataFrame({"time": ["2026-06-21T12:00Z"], "pv": 1.0, "load": 0.2})


def road(max_i_ka=1.0, vm_pu=1.02, name="End"):
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 3, 20.0, name=["Station", "Mill", name], max_vm_pu=1.05)
    pandapower.create_ext_grid(net, 0, vm_pu)
    pandapower.create_lines_from_parameters(net, [0, 1], [1, 2], 5.0, 0.4, 0.35, 0, max_i_ka)
    pandapower.create_loads(net, [1, 2], [1.0, 0.5], 0.1, name=["mill", "farm"])
    return net


def solved(net, pv_share, load_share=0.2):
    """By pandapower, with PV of this times each load beside it."""
    net = copy.deepcopy(net)
    pandapower.create_sgens(net, net.load.bus, pv_share * net.load.p_mw)
    net.load["scaling"] = load_share
    pandapower.runpp(net, numba=False)
    return net


def answer(net, strategy="none", profile=NOON, **keywords):
    found = feederflex.hosting(network=net, profile=profile, strategy=strategy, **keywords)
    return found.summary.iloc[0], found


def v_max_pu(net):
    return net.res_bus.vm_pu.max()


def test_a_voltage_binds_where_pandapower_says():
    row, _ = answer(net := road())
    assert v_max_pu(solved(net, row.add_pv)) <= 1.05 < v_max_pu(solved(net, 1.011 * row.add_pv))
    assert (row.stopped_by, row.limit, row.place) == ("limit", "overvoltage", 'bus 2 ("End")')
    assert row.added_kw == approx(1500 * row.add_pv)


def test_a_rating_binds_where_pandapower_says_and_existing_pv_takes_its_room():
    pandapower.create_sgen(net := road(max_i_ka=0.06), 1, 0.7)
    row, found = answer(net)
    fits, beyond = (solved(net, k * row.add_pv).res_line.loading_percent for k in (1, 1.011))
    assert fits.max() <= 100 < beyond[0]
    assert (row.limit, row.place, found.existing_mw) == ("loading", "line 0", 0.7)


def test_the_fixed_cap_costs_the_allowed_share_and_then_binds_where_pandapower_says():
    times = pd.date_range("2026-06-21 10:00", periods=3, freq="h", tz="UTC")
    day = pd.DataFrame({"time": times, "pv": [0.5, 1.0, 0.5], "load": 0.2})
    row, _ = answer(net := road(), "fixed-cap", day, max_curtailed=0.101)
    assert (row.cap_share, row.curtailed_share) == approx((0.8, 0.1))
    fits, beyond = (solved(net, 0.8 * k * row.add_pv) for k in (1, 1.011))
    assert v_max_pu(fits) <= 1.05 < v_max_pu(beyond)


def test_an_unbalanced_street_binds_where_opendss_says(tmp_path):
    row, _ = answer(write(tmp_path), voltage_limits=(0.9, 1.1))

    def far_a_pu(add_pv):
        dss = opendssdirect.NewContext()
        dss.Text.Commands(f"{STREET}set loadmult=0.2 tolerance=1e-7")
        for name in dss.Loads.AllNames():
            dss.Loads.Name(name)
            dss.Text.Command(
                f"new generator.{name} bus1={dss.CktElement.BusNames()[0]} kv={dss.Loads.kV()} "
                f"phases={dss.Loads.Phases()} kw={add_pv * dss.Loads.kW()} pf=1 vmaxpu=2"
            )
        dss.Solution.Solve()
        dss.Circuit.SetActiveBus("far")
        a, _, _, neutral = np.array(dss.Bus.PuVoltage()).view(complex)
        return abs(a - neutral)

    assert far_a_pu(row.add_pv) <= 1.1 < far_a_pu(1.011 * row.add_pv)
    assert row.place == "bus far, phase a"


def test_a_limit_that_load_breaks_is_named_and_does_not_count_against_pv():
    day = pd.DataFrame({"time": ["2026-06-21T06:00Z", "2026-06-21T12:00Z"], "pv": [0.1, 1.0]})
    row, found = answer(net := road(max_i_ka=0.04), profile=day.assign(load=[1.0, 0.2]))
    before = solved(net, 0, 1.0).res_line.loading_percent[0]
    assert found.notes[0].startswith(f"With no PV at all, {before:.0f}% already breaks the rating")
    assert solved(net, row.add_pv).res_line.loading_percent.max() == approx(99.5, abs=0.6)


def test_a_feeder_that_its_own_pv_overfills_takes_none():
    pandapower.create_sgen(net := road(), 2, 6.0)
    row, found = answer(net)
    assert v_max_pu(solved(net, 0)) > 1.05
    assert (row.add_pv, row.limit) == (0, "overvoltage")
    assert tables(found)[0].rows == [["no control", "none", "0", "–"]]


def test_the_hardest_row_is_found_when_it_has_neither_the_most_sun_nor_the_least_load():
    times = pd.date_range("2026-06-21 11:00", periods=3, freq="h", tz="UTC")
    own = {"load.mill": [0.0, 1.0, 0.0], "load.farm": [1.5, 0.0, 1.5]}
    profile = pd.DataFrame({"time": times, "pv": [1.0, 0.99, 0.98], "load": 1.0, **own})
    row, _ = answer(net := road(), profile=profile)
    fits, beyond = (solved(net, 0.99 * k * row.add_pv, [1.0, 0.0]) for k in (1, 1.011))
    assert v_max_pu(fits) <= 1.05 < v_max_pu(beyond)


def test_an_export_cap_binds_and_a_battery_is_not_counted_on(tmp_path):
    (scenario := tmp_path / "cap.toml").write_text("[control]\nexport_cap_mw = 1.0")
    pandapower.create_storage(net := road(), 2, 0.0, 4.0, sn_mva=1.0)
    row, found = answer(net, scenario=scenario)
    assert -solved(net, row.add_pv).res_ext_grid.p_mw[0] == approx(0.993, abs=0.007)
    assert (row.limit, [each.kind for each in found.grid.unsteered]) == ("export", ["battery"])


@pytest.mark.parametrize("truth", [0.004, 0.0123, 1.0, 7.77, 640.0, 2000.0])
def test_the_search_ends_within_a_percent_in_a_few_probes(truth):
    capacity, amount = Capacity("none"), 1.0
    while amount:
        capacity.probes.append(Probe("none", amount, "fits" if amount <= truth else "limit"))
        amount = next_amount(capacity)
    expected = 0 if truth < LEAST_PV else min(truth, MOST_PV)
    assert 0.99 * expected <= capacity.add_pv <= expected
    assert len(capacity.probes) <= 16


def test_a_name_stays_text(tmp_path):
    write_results(answer(road(name="<b>;=1+1"))[1], tmp_path)
    assert "<b>" not in (tmp_path / "report.html").read_text()
    assert pd.read_csv(tmp_path / "hosting.csv").place[0] == 'bus 2 ("<b>;\'=1+1")'


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_curtailed": 5}, "like 0.05 for 5 %"),
        ({"max_curtailed": float("nan")}, "Give a share"),
        ({"strategy": "best"}, "no strategy `best`"),
        ({"profile": NOON.assign(pv=0.0)}, "`pv` is 0 throughout"),
        ({"scenario": "[hybrids]\nshare = 0.5"}, r"`\[hybrids\]` needs the order of time"),
    ],
)
def test_bad_input_is_named(tmp_path, keywords, message):
    if "scenario" in keywords:
        (tmp_path / "scenario.toml").write_text(keywords["scenario"])
        keywords = {"scenario": tmp_path / "scenario.toml"}
    with pytest.raises(feederflex.InputError, match=message):
        answer(road(), **keywords)


@pytest.mark.slow
def test_the_command_gives_amounts_that_a_whole_day_bears_out(tmp_path):
    pandapower.to_json(net := road(), str(tmp_path / "road.json"))
    done = helpers.feederflex("hosting", "--network", "road.json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "lookahead, --add-pv" in done.stderr
    assert 'Curtailment, to hold 1.05 pu at bus 2 ("End")' in done.stdout
    out = tmp_path / "feederflex-hosting"
    assert (out / "scenario.toml").read_text() == DEFAULT_SCENARIO.read_text()
    rows = pd.read_csv(out / "hosting.csv", index_col="strategy")
    assert rows.add_pv["none"] < rows.add_pv["fixed-cap"] < rows.add_pv["lookahead"]
    for strategy, row in rows.iterrows():
        day = feederflex.simulate(
            network=net, strategy=strategy, add_pv=row.add_pv, scenario=out / "scenario.toml"
        )
        assert day.curtailed_share == approx(row.curtailed_share, abs=0.004)
        assert day.summary["seconds_outside_limits"] == 0
